"""QPs beside the fastest solvers, which have no derivative: forward only, on one core."""

import functools
import importlib
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcp import QP, MCPLayer

from . import maros_meszaros
from .measure import Table, best_of, threads
from .peers import qp_solvers

_ALONE = 8  # instances that are also solved one a call


def run(config: Any) -> Iterator[Table]:
    peers = {name: module for name in config.get("solvers", ()) if (module := _installed(name))}
    with threads(1):
        if config.get("solver_sizes"):
            rows = [_dense(*size, list(peers), config.repeats) for size in config.solver_sizes]
            title = "Dense QPs on one core. A ratio below 1 is a loss"
            yield Table("solvers", title, rows, [f"{name} / ours" for name in peers])
        if config.get("maros_meszaros") and "piqp" in peers:
            yield _sparse(Path(config.maros_meszaros), peers["piqp"])


def _installed(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"Skipping {name}, which is not installed.")


def _in_turns(repeats: int, works: dict[str, Callable[[], Any]]) -> dict[str, float]:
    """The least time of each. They take turns, so that a busy spell hits all."""
    rounds = [[best_of(2, work)[0] for work in works.values()] for _ in range(repeats)]
    return dict(zip(works, np.min(rounds, axis=0).tolist(), strict=True))


def _each(solve: Callable[..., Any], instances: Sequence[Sequence[Any]]) -> list[Any]:
    return [solve(*instance) for instance in instances]


def _dense(n: int, m: int, batch: int, peers: list[str], repeats: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    root, G = rng.normal(size=(batch, n, n)), rng.normal(size=(batch, m, n))
    P = root @ root.transpose(0, 2, 1) / n + 0.1 * np.eye(n)
    arrays = P, rng.normal(size=(batch, n)), G, rng.random((batch, m))
    params, layer = [torch.tensor(x) for x in arrays], MCPLayer(QP(n, m), on_failure="raise")
    instances, few = list(zip(*arrays, strict=True)), list(zip(*params, strict=True))[:_ALONE]
    works = {
        "ours": functools.partial(layer, *params),
        "alone": functools.partial(_each, layer, few),
        "shared": functools.partial(layer, params[0][0], params[1], params[2][0], params[3]),
    }
    for name in peers:
        works[name] = functools.partial(_each, qp_solvers.DENSE[name], instances)
        assert np.allclose(layer(*params).x, works[name](), atol=1e-3)
    times = _in_turns(repeats, works)
    row = {"QPs": f"{batch} of {n}x{m}", "ours, ms": times["ours"]}
    row |= {f"{name} / ours": times[name] / times["ours"] for name in peers}
    alone = times["alone"] / len(few)
    row |= {f"{name} / ours, alone": times[name] / batch / alone for name in peers}
    row["gain from sharing P and G"] = times["ours"] / times["shared"]
    return row | {"backward / forward": _backward_share(layer, params, repeats)}


def _backward_share(layer: MCPLayer, params: list[Tensor], repeats: int) -> float:
    """With a gradient for every parameter."""
    leaves, times = [x.clone().requires_grad_() for x in params], []
    for _ in range(2 * repeats):
        forward, x = best_of(1, lambda: layer(*leaves).x)
        backward = functools.partial(torch.autograd.grad, x, leaves, x.detach())
        times.append((forward, best_of(1, backward)[0]))
    forward, backward = np.min(times, axis=0).tolist()
    return backward / forward


def _sparse(folder: Path, piqp: Any) -> Table:
    """PIQP gets the variables' limits as bounds. We get them as rows of G, and then as bounds."""
    rows, ratios = [], ["ours / piqp", "with bounds=True"]
    for path in sorted(folder.glob("*.mat")):
        forms = [maros_meszaros.load(path, bounds=bounds) for bounds in (False, True)]
        theirs, x = best_of(2, functools.partial(qp_solvers.sparse_piqp, forms[0].data, piqp))
        row: dict[str, Any] = {"QP": path.stem, "piqp, ms": theirs, "agrees": True}
        for name, instance in zip(ratios, forms, strict=True):
            ours, solution = best_of(2, functools.partial(_set_up_and_solve, instance))
            instance.optimum = instance.objective(x)
            gap, violation = instance.errors(solution.x)
            row[name] = ours / theirs
            row["agrees"] &= bool(solution.solved and gap <= 1e-5 and violation <= 1e-6)
        rows.append(row)
    if not rows:
        raise FileNotFoundError(f"maros_meszaros must be a folder of .mat files, got {folder}.")
    means = {name: statistics.geometric_mean(row[name] for row in rows) for name in ratios}
    title = "Sparse QPs on one core, set-up included. A ratio above 1 is a loss"
    return Table("sparse", title, [*rows, {"QP": "geometric mean", **means}], ratios)


def _set_up_and_solve(instance: maros_meszaros.Instance) -> Any:
    return MCPLayer(instance.problem, on_failure="ignore")(**instance.params)
