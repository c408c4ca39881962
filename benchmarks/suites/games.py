"""The lane-change game beside Fatrop and Ipopt, and games that they cannot take, on one thread."""

import functools
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tests.problems import chicane, judges, junction, merge
from torch_mcp import MCPLayer, check_local_nash, families

from ..measure import Table, best_of, checked_count, threads
from ..peers.fatrop import Solve, make_solver

SAMPLERS = {"road": families.sample_road, "merge": families.sample_merge}
_USUAL_RACE = 25  # steps


def run(config: Any) -> Iterator[Table]:
    with threads(1):
        rows = [_batch(config, T, name) for T in config.horizons for name in SAMPLERS]
        title = f"{config.batch} games at tol {config.tol:g}, microseconds a game"
        yield Table("games", title, rows, ["ours", "Fatrop", "Ipopt"])
        rows = [_single(config, T, name) for T in config.horizons for name in SAMPLERS]
        yield Table("single", "One game at a time, median microseconds", rows, ["ours", "Fatrop"])
        rows = [_backward(config, name, tol) for tol in (config.tol, 1e-8) for name in SAMPLERS]
        yield Table("backward", f"{config.batch} games with a gradient, milliseconds", rows)
        rows = [row for T in config.race_horizons for row in _chicanes(T, config.races)]
        yield Table("chicane", f"{config.races} races through a chicane", rows)
        scenes = merge.sample_scenes(config.races)
        rows = [_tail(lanes, merge.merge_game(lanes), scenes) for lanes in config.ramp_lanes]
        yield Table("ramp", f"{config.races} merges from a ramp", rows)
        title = f"{config.races} scenes, by process time"
        yield Table("lanes", title, _lanes(config.races, config.lane_cars, config.repeats))


def _peer(config: Any, horizon: int, name: str) -> Solve:
    if config.compile and not shutil.which("gcc"):
        raise FileNotFoundError(
            "The peers need gcc. suite.compile=false does without, more slowly."
        )
    return make_solver(horizon, name, config.tol, config.compile)


def _one_by_one(solve: Solve, theta: Tensor) -> tuple[Tensor, Tensor]:
    plans, succeeded = zip(*map(solve, theta.numpy()), strict=True)
    return torch.tensor(np.stack(plans)), torch.tensor(succeeded)


def _batch(config: Any, horizon: int, name: str) -> dict[str, Any]:
    theta = SAMPLERS[name](config.batch)
    layer = MCPLayer(families.lane_change(horizon), tol=config.tol, on_failure="ignore")
    fatrop, ipopt = (_peer(config, horizon, peer) for peer in ("fatrop", "ipopt"))
    some = theta[: config.ipopt_batch]
    works = (layer, theta), (_one_by_one, fatrop, theta), (_one_by_one, ipopt, some)
    solution, (plans, succeeded), _ = (work(*arguments) for work, *arguments in works)
    # In turns, so that a busy spell hits all three.
    rounds = [[best_of(1, functools.partial(*w))[0] for w in works] for _ in range(config.repeats)]
    ours, theirs, slowest = 1e3 * np.min(rounds, 0) / [len(theta), len(theta), len(some)]
    error = judges.lane_change_residual(solution.z, theta)
    # The game is not convex, so the two may stop at different equilibria.
    costs = [_total_cost(x, theta) for x in (torch.stack(solution.primals, 1), plans)]
    return {
        "games": f"{name}, T={horizon}",
        "ours": ours,
        "Fatrop": theirs,
        "Ipopt": slowest,
        "times Fatrop": theirs / ours,
        "solved": checked_count(solution.solved, error, config.tol),
        "Fatrop solved": int(succeeded.sum()),
        "mean cost / Fatrop's": (costs[0][succeeded].mean() / costs[1][succeeded].mean()).item(),
    }


def _total_cost(plans: Tensor, theta: Tensor) -> Tensor:
    return torch.func.vmap(lambda x, t: sum(families._cost(car, tuple(x), t) for car in range(2)))(
        plans, theta
    )


def _single(config: Any, horizon: int, name: str) -> dict[str, Any]:
    theta = SAMPLERS[name](min(config.batch, 64))
    problem, fatrop = families.lane_change(horizon), _peer(config, horizon, "fatrop")
    layer = MCPLayer(problem, tol=config.tol)
    paper = MCPLayer(problem, tol=config.tol, method="homotopy", backend="klu", on_failure="ignore")
    times = []
    for one in theta:
        works = (layer, one), (paper, one), (fatrop, one.numpy())
        spent, results = zip(*(best_of(3, functools.partial(*w)) for w in works), strict=True)
        assert judges.lane_change_residual(results[0].z[None], one[None]).max() <= config.tol
        error = judges.lane_change_residual(results[1].z[None], one[None])
        checked_count(results[1].solved[None], error, config.tol)
        times.append(spent)
    ours, design, theirs = (1e3 * statistics.median(x) for x in zip(*times, strict=True))
    return {
        "games": f"{name}, T={horizon}",
        "ours": ours,
        "paper's design": design,
        "Fatrop": theirs,
        "times Fatrop": theirs / ours,
    }


def _backward(config: Any, name: str, tol: float) -> dict[str, Any]:
    layer, theta = (
        MCPLayer(families.lane_change(config.horizons[0]), tol=tol),
        SAMPLERS[name](config.batch),
    )
    forward, solution = best_of(10, functools.partial(layer, theta.requires_grad_()))
    assert judges.lane_change_residual(solution.z, theta).max() <= tol
    weights = torch.zeros_like(solution.z)
    weights[:, : 12 * config.horizons[0]] = torch.cat(
        [plan.detach().flatten(1) for plan in solution.primals], 1
    )
    backward, _ = best_of(
        10, lambda: torch.autograd.grad(solution.z, theta, weights, retain_graph=True)
    )
    return {
        "games": name,
        "tol": tol,
        "forward": forward,
        "backward": backward,
        "share": backward / forward,
    }


def _chicanes(horizon: int, count: int) -> Iterator[dict[str, Any]]:
    game = chicane.chicane_game(horizon)
    starts, rest = chicane.sample_starts(count)
    yield _tail(f"T={horizon}", game, (starts, rest))
    if horizon == _USUAL_RACE:
        init = game.rollout(starts, chicane.keeping_lane(starts, horizon), rest)
        yield _tail(f"T={horizon}, keeping its lane", game, (starts, rest), init)
        yield _tail(f"T={horizon}, with jumps", chicane.chicane_game(jumps=True), (starts, rest))


def _lanes(count: int, cars: int, repeats: int) -> list[dict[str, Any]]:
    """The merge with splines and with `geometry`, and a junction from each kind of guess."""
    ramps = merge.sample_scenes(count, cars=cars)
    crossings = junction.sample_junctions(count, cars=cars)
    cases = {
        "ramp, splines": (merge.merge_game(cars=cars), ramps),
        "ramp, geometry and a policy": (junction.lane_game(merge.POINTS, cars), ramps),
        "junction, a policy": (junction.lane_game(junction.POINTS, cars), crossings),
        "junction, zero controls": (
            junction.lane_game(junction.POINTS, cars, 15, False),
            crossings,
        ),
    }
    works = [
        functools.partial(MCPLayer(game, on_failure="ignore"), *given)
        for game, given in cases.values()
    ]
    solutions = [work() for work in works]
    seconds = np.min([[_process_time(work) for work in works] for _ in range(repeats)], 0)
    return [
        {
            "games": name,
            "at a minimum": int(solution.at_minimum.sum()),
            "mean steps": solution.iterations.double().mean().item(),
            "most": int(solution.iterations.max()),
            "mean cost": solution.objective.sum(-1).mean().item(),
            "ms a game": 1e3 * taken / count,
            "times splines": taken / seconds[0],
        }
        for name, solution, taken in zip(cases, solutions, seconds, strict=True)
    ]


def _process_time(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def _tail(name: str, game: Any, given: tuple[Tensor, ...], init: Any = None) -> dict[str, Any]:
    layer = MCPLayer(game, on_failure="ignore")
    layer.prepare(*given)
    taken, solution = best_of(1, functools.partial(layer, *given, init=init))
    steps = solution.iterations.double()
    return {
        "games": name,
        "solved": int(solution.solved.sum()),
        "at an equilibrium": int(check_local_nash(layer, solution, *given).passed.sum()),
        "median steps": steps.median().item(),
        "mean": steps.mean().item(),
        "99%": steps.quantile(0.99).item(),
        "most": int(steps.max()),
        "ms a game": taken / len(steps),
    }
