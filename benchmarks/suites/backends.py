"""Each backend on dense QPs of growing size, and how near `auto` comes to the best."""

import functools
from collections.abc import Iterator
from typing import Any

from tests.problems import judges
from torch_mcp import QP, MCPLayer, families

from ..measure import Table, as_standard_qp, best_of


def run(config: Any) -> Iterator[Table]:
    for batch in config.batches:
        rows = [_row(n, batch) for n in config.sizes]
        title = f"Dense QPs with m = n/2, in batches of {batch}, milliseconds"
        yield Table(f"backends_{batch}", title, rows, ["simd", "klu", "dense", "auto"])


def _row(n: int, batch: int) -> dict[str, Any]:
    drawn = families.sample_dense_qp(batch, n, n // 2)
    params, times, row = as_standard_qp(*drawn), {}, {"n": n}
    for backend in ("auto", "simd", "klu", "dense"):
        layer = MCPLayer(QP(n, n // 2), backend=backend)
        try:
            first, _ = best_of(1, functools.partial(layer, *params))
        except ValueError:  # too big for a tape
            continue
        times[backend], solution = best_of(
            2 if first > 1000 else 7, functools.partial(layer, *params)
        )
        assert judges.random_qp_residual(solution.z, *drawn).max() <= 1e-8
        if backend == "auto":
            row["set-up"] = max(first - times[backend], 0.0)
    return row | times | {"auto / best": times["auto"] / min(times.values())}
