"""Wide products, tables and linear algebra as users write them, beside Clarabel or Ipopt."""

import functools
import tracemalloc
from collections.abc import Iterator
from typing import Any

import torch

from tests.problems.wide import PROBLEMS, Case, terrain

from ..measure import Table, best_of, threads


def run(config: Any) -> Iterator[Table]:
    with threads(1):
        for name in config.problems:  # which loads the kernels, or compiles them
            _both_passes(_case(name, 0.5))
        rows = [_beside_peer(name, config) for name in config.problems]
        yield Table("wide", "Milliseconds on one core", rows, ["ours each", "peer each"])
        rows = [_growth(name, config.scale) for name in config.problems]
        yield Table("growth", f"At {config.scale} times the size, as ratios", rows)
        yield Table("maps", "A map's size", [_map(side, config) for side in config.map_sides])


def _case(name: str, scale: float = 1.0) -> Case:
    torch.manual_seed(0)
    return PROBLEMS[name](scale)


def _both_passes(case: Case) -> torch.Tensor:
    answers = case.solve(case.given.clone().requires_grad_())
    answers.square().sum().backward()
    return answers.detach()


def _beside_peer(name: str, config: Any) -> dict[str, Any]:
    case = _case(name)
    first, answers = best_of(1, functools.partial(_both_passes, case))
    forward, _ = best_of(config.repeats, functools.partial(case.solve, case.given))
    both, _ = best_of(config.repeats, functools.partial(_both_passes, case))
    set_up, (solve, _) = best_of(1, lambda: ((solve := case.peer(0)), solve()))
    solves = [solve, *map(case.peer, range(1, len(answers)))]
    runs = [min((f() for _ in range(config.repeats)), key=lambda run: run[1]) for f in solves]
    theirs = 1e3 * sum(seconds for _, seconds in runs)
    return {
        "problem": name,
        "batch": len(answers),
        "first call": first,
        "ours each": forward / len(answers),
        "with backward": both / len(answers),
        "peer": case.peer_name,
        "its first": set_up,
        "peer each": theirs / len(answers),
        "peer / ours": theirs / forward,
        "largest difference": float((torch.stack([x for x, _ in runs]) - answers).abs().max()),
    }


def _growth(name: str, scale: float) -> dict[str, Any]:
    """The memory is the peak of what Python and NumPy allocate, the kernels' own included."""
    found = []
    for size in 1.0, scale:
        case = _case(name, size)
        first, _ = best_of(1, functools.partial(_both_passes, case))
        later, _ = best_of(1, functools.partial(_both_passes, case))
        case = _case(name, size)
        tracemalloc.start()
        _both_passes(case)
        found.append((first - later, tracemalloc.get_traced_memory()[1], later))
        tracemalloc.stop()
    ratios = (large / small for small, large in zip(*found, strict=True))
    return {"problem": name, **dict(zip(("set-up", "memory", "a call"), ratios, strict=True))}


def _map(side: int, config: Any) -> dict[str, Any]:
    torch.manual_seed(0)
    case, start = terrain(side=side), torch.tensor([[-4.0, 0, 0, 0.5]], dtype=torch.float64)
    goals = case.given[:1] + 0.2 * torch.randn(config.map_batch, 2, dtype=torch.float64)
    first, _ = best_of(1, functools.partial(case.layer, start, goals))
    later, solution = best_of(config.repeats, functools.partial(case.layer, start, goals))
    each = 1e3 * later / int(solution.iterations.sum())
    return {"side": side, "first call, ms": first, "microseconds a step": each}
