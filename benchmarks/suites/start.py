"""The time to a first result and that of one game, each in a new process, beside a checkout."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..measure import Table

_PROGRAM = """
import json, sys, time
import torch
found, horizon, calls = {}, int(sys.argv[2]), int(sys.argv[3])
began = time.perf_counter()
from torch_mcp import MCPLayer, families
found["import, s"] = time.perf_counter() - began
layer = MCPLayer(families.lane_change(horizon), on_failure="raise")
theta = families.sample_merge(1024).double().requires_grad_()
layer.prepare(theta) if sys.argv[1] == "prepare" else layer(theta).z.sum().backward()
found["whole, s"] = time.perf_counter() - began
one = theta[0].detach()
leaf, last = one.clone().requires_grad_(), layer(1.001 * one) if calls else None
for name, init in ("cold", None), ("warm", last):
    for mode, work in (
        ("", lambda: layer(one, init=init)),
        (" with backward", lambda: layer(leaf, init=init).z.sum().backward()),
    ):
        times = []
        for _ in range(calls):
            began = time.perf_counter()
            work()
            times.append(1e3 * (time.perf_counter() - began))
        found[f"One game, {name}{mode}, ms"] = sorted(times)[calls // 2] if calls else None
print(json.dumps(found))
"""


def run(config: Any) -> Iterator[Table]:
    checkouts = [Path(x) for x in (Path(__file__).parents[2], config.beside) if x]
    rounds = [[_measure(checkout, config) for checkout in checkouts] for _ in range(config.rounds)]
    ours, *others = (
        {name: min(own[name] for own in runs) for name in runs[0]}
        for runs in zip(*rounds, strict=True)
    )
    rows: list[dict[str, Any]] = [{"what": name, "ours": x} for name, x in ours.items()]
    for theirs in others:
        for row in rows:
            row |= {"beside": theirs[row["what"]], "ratio": row["ours"] / theirs[row["what"]]}
    yield Table("start", "The lane change, from the import of torch_mcp on", rows)


def _measure(checkout: Path, config: Any) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        cold = _in_a_process(checkout, first, "solve", config.horizon, 0)
        prepared = _in_a_process(checkout, second, "prepare", config.horizon, 0)
        warm = _in_a_process(checkout, first, "solve", config.horizon, config.calls)
    return {
        "1,024 games and their gradient, empty cache, s": cold["whole, s"],
        "prepare, empty cache, s": prepared["whole, s"],
        "1,024 games and their gradient, full cache, s": warm.pop("whole, s"),
        **warm,
    }


def _in_a_process(checkout: Path, cache: str, *arguments: object) -> dict[str, float]:
    caches = dict.fromkeys(("TORCH_MCP_CACHE_DIR", "NUMBA_CACHE_DIR"), cache)
    command = [sys.executable, "-c", _PROGRAM, *map(str, arguments)]
    printed = subprocess.check_output(command, cwd=checkout, env=os.environ | caches, text=True)
    found: dict[str, float] = json.loads(printed)
    return found
