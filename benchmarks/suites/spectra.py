"""Programs on eigenvalues and singular values as users write them, beside Clarabel."""

import functools
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import torch

from tests.problems.spectral import PROBLEMS
from torch_mcp import MCPLayer

from ..measure import Table, best_of, threads


def run(config: Any) -> Iterator[Table]:
    with threads(1):
        rows = [_beside_clarabel(name, config) for name in config.problems]
    title = f"Milliseconds for each of {config.batch} matrices of {config.size} rows, on one core"
    yield Table("spectra", title, rows, ["ours", "Clarabel"])


def _beside_clarabel(name: str, config: Any) -> dict[str, Any]:
    """Clarabel's time is its own count, without CVXPY's."""
    torch.manual_seed(0)
    case = PROBLEMS[name](config.size)
    layer, given = MCPLayer(case.game, on_failure="raise"), case.sample(config.batch)
    layer(given)
    ours, solution = best_of(config.repeats, functools.partial(layer, given))
    theirs, gaps = 0.0, []
    for one, cost in zip(given.numpy(), solution.objective[:, 0].tolist(), strict=True):
        problem, times = case.peer(one), []
        for _ in range(config.repeats):
            problem.solve(cp.CLARABEL, warm_start=False)
            times.append(1e3 * problem.solver_stats.solve_time)
        theirs += min(times)
        gaps.append(abs(cost - problem.value) / max(1, abs(problem.value)))
    return {
        "problem": name,
        "steps": int(solution.iterations.median()),
        "ours": ours / config.batch,
        "Clarabel": theirs / config.batch,
        "Clarabel / ours": theirs / ours,
        "largest gap in cost": max(gaps),
    }
