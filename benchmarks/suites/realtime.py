"""Planners in a control loop, on one thread."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tests.problems import racing
from torch_mcp import (
    Agent,
    Game,
    MCPLayer,
    Player,
    RecedingHorizon,
    TrajectoryGame,
    dynamics,
    families,
)
from torch_mcp.backends.native._target import WIDTH

from ..measure import Table, best_of, threads


def run(config: Any) -> Iterator[Table]:
    with threads(1):
        rows = [_overrun(*case, config.calls) for case in config.deadlines]
        yield Table("deadlines", "Milliseconds past time_limit, on the lane change at T=50", rows)
        rows = [row for races, moves in config.races for row in _few_steps(races, moves)]
        yield Table("few_steps", "Racing with soft track limits", rows)
        yield Table(
            "implicit", "A stiff pendulum by backward Euler steps", [_implicit(config.batch)]
        )


def _tail(name: str, values: Any) -> dict[str, float]:
    shares = {"median": 50, "90%": 90, "99%": 99, "most": 100}
    return {f"{name}, {key}": float(np.percentile(values, x)) for key, x in shares.items()}


def _overrun(backend: str, batch: int, limit: float, calls: int) -> dict[str, Any]:
    theta = families.sample_merge(batch).double()
    layer = MCPLayer(
        families.lane_change(50), time_limit=limit / 1e3, on_failure="ignore", backend=backend
    )
    layer.prepare(theta)
    late = [best_of(1, functools.partial(layer, theta))[0] - limit for _ in range(1 + calls)]
    layer.time_limit = 1e-9
    start, _ = best_of(3, functools.partial(layer, theta))
    layer.time_limit = None
    whole, solution = best_of(3, functools.partial(layer, theta[:WIDTH]))
    return {
        "backend": backend,
        "batch": batch,
        "time_limit": limit,
        **_tail("late", late[1:]),
        "a step": whole / solution.iterations.max().item(),  # of the instances that go together
        "a start": start,
    }


def closed_loop(config: Any) -> dict[str, Any]:
    planner, found = RecedingHorizon(racing.racing_game(), on_failure="ignore"), []
    planner.prepare(racing.grid(1, 0)[0])
    for seed in range(config.latency_races):
        _, solutions, times = racing.race(
            planner, racing.grid(1, seed)[0], config.latency_moves, seed
        )
        found += [
            (x.solved.item(), x.iterations.item(), t) for x, t in zip(solutions, times, strict=True)
        ][1:]
    solved, steps, times = np.array(found).T
    return {
        "plans": len(found),
        "solved": int(solved.sum()),
        **_tail("steps", steps),
        **_tail("ms", times),
    }


def _few_steps(races: int, moves: int) -> Iterator[dict[str, Any]]:
    game, start, converged = racing.racing_game(100.0), racing.grid(races, 1), 0.0
    for iterations in (None, 3):
        states, _, _ = racing.race(
            RecedingHorizon(game, iterations, on_failure="ignore"), start, moves
        )
        off, inside, distance = racing.judge(states)
        converged = converged or distance
        yield {
            "races": races,
            "moves": moves,
            "iterations": iterations or "",
            "off the track, cm": 100 * off,
            "inside the clearance, cm": 100 * inside,
            "distance": distance / converged,
        }


def _residual(x: Tensor, u: Tensor, after: Tensor) -> Tensor:
    angle, rate, torque = after.unbind(-1)
    return (
        after - x - 0.1 * torch.stack([rate, torque - angle.sin(), 200 * (u[..., 0] - torque)], -1)
    )


def _implicit(batch: int, horizon: int = 30) -> dict[str, Any]:
    def cost(x: Tensor, u: Tensor) -> Tensor:
        return x.square().sum() + 0.1 * u.square().sum()

    def defects(xs: Any, start: Tensor) -> Tensor:
        return _residual(torch.cat([start, xs[0]["x"][:-1]]), xs[0]["u"], xs[0]["x"])

    agent = Agent(
        dynamics.implicit(_residual, 3, 1),
        lambda xs, us: cost(xs[0], us[0]),
        control_bounds=(-1, 1),
    )
    player = Player(
        {"x": (horizon, 3), "u": (horizon, 1)},
        lambda xs, _: cost(**xs[0]),
        defects,
        lower={"u": -1},
        upper={"u": 1},
    )
    by_hand = Game(
        [player],
        params={"start": (1, 3)},
        initial_guess=lambda start: {"x": start.expand(horizon, 3)},
    )
    start = (
        4 * torch.rand(batch, 1, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        - 2
    )
    layers = MCPLayer(TrajectoryGame([agent], horizon)), MCPLayer(by_hand)
    (ours, own), (theirs, other) = (best_of(8, functools.partial(x, start)) for x in layers)
    gap = (own.objective - other.objective).abs().max().item()
    return {"ms": ours, "over a Game by hand": ours / theirs, "largest gap in cost": gap}
