"""Nonlinear dynamics and networks beside Fatrop, on one thread each."""

import functools
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_mcp import Agent, MCPLayer, TrajectoryGame, dynamics

from ..control_tasks import TASKS, Task, as_game, cost, linear
from ..measure import Table, best_of, checked_count, peak_megabytes, threads
from ..peers.control import is_large, make_solver
from .realtime import closed_loop

_TOL = 1e-8
_RATIOS = ["a step", "a batch", "a step alone", "alone"]


def run(config: Any) -> Iterator[Table]:
    with threads(1):
        rows = [{"task": name, **_compare(TASKS[name], config)} for name in config.tasks]
        if compiled := [row for row in rows if row["compiled"]]:
            means = {k: statistics.geometric_mean(row[k] for row in compiled) for k in _RATIOS}
            rows.append({"task": "geometric mean", **means})
        yield Table("control", "Fatrop's time over ours", rows, _RATIOS)
        yield Table(
            "lq",
            "Bounded linear-quadratic control, with Fatrop's time over ours",
            [_compare(linear(), config)],
        )
        yield Table("latency", "One race at a time, from warm starts", [closed_loop(config)])
        rows = [_learned(width, config) for width in config.widths]
        yield Table("learned", "Two hidden layers as dynamics, milliseconds an instance", rows)
    rows = [_cold(name, times) for name in config.tasks for times in config.horizon_factors]
    yield Table("cold", "A new process, with no cached stage", rows)


def _problem(task: Task, count: int) -> tuple[MCPLayer, Tensor, Tensor]:
    layer = MCPLayer(as_game(task), tol=_TOL, on_failure="ignore")
    return layer, task.sample(count)[:, None], torch.tensor(task.weights, dtype=torch.float64)


def count_solved(
    layer: MCPLayer, z: Tensor, solved: Tensor, states: Tensor, *shared: Tensor
) -> int:
    """How many pass by the eager function. Its own rounding may add a little."""
    game = layer.problem
    z = z.detach()
    lower, upper = game._bounds(game._layout(states[0], *shared), states[0], *shared)
    f = torch.func.vmap(lambda z, state: game.F(z, state, *shared))(z, states).detach()
    error = torch.maximum(f * (z - lower).clamp(max=1), -f * (upper - z).clamp(max=1)).amax(1)
    return checked_count(solved, error, 1.01 * _TOL)


def _compare(task: Task, config: Any) -> dict[str, Any]:
    compiled = config.compile and not is_large(task) and shutil.which("gcc") is not None
    layer, states, weights = _problem(task, config.batch)
    fatrop, few = make_solver(task, _TOL, compiled), states[: config.peer_batch]
    solution, results = layer(states, weights), np.array([fatrop(x[0].numpy()) for x in few])
    works = [
        lambda: layer(states, weights),
        lambda: [layer(x, weights) for x in few],
        lambda: [fatrop(x[0].numpy()) for x in few],
    ]
    layer(few[0], weights)
    # In turns, so that a busy spell hits all three. Every call after the first counts.
    rounds = [[best_of(1, work)[0] for work in works] for _ in range(config.repeats)]
    batch, alone, theirs = np.mean(rounds, 0) / [len(states), len(few), len(few)]
    steps, their_steps = solution.iterations.double(), results[:, 2].mean()
    costs = cost(task, solution.states[0], solution.controls[0])[: len(few)].numpy()
    learned = weights.clone().requires_grad_()
    forward, again = best_of(2, functools.partial(layer, states, learned))
    backward, _ = best_of(3, lambda: again.controls[0].sum().backward(retain_graph=True))
    return {
        "a step": theirs / their_steps / (batch / steps.mean().item()),
        "a batch": theirs / batch,
        "a step alone": theirs / their_steps / (alone / steps[: len(few)].mean().item()),
        "alone": theirs / alone,
        "steps": steps.mean().item(),
        "Fatrop's steps": their_steps,
        "unsolved": len(states) - count_solved(layer, solution.z, solution.solved, states, weights),
        "worse": int((results[:, 1] * (costs > results[:, 0] * (1 + 1e-5))).sum()),
        "better": int((results[:, 1] * (costs < results[:, 0] * (1 - 1e-5))).sum()),
        "backward / forward": backward / forward,
        "compiled": compiled,
    }


def _learned(width: int, config: Any) -> dict[str, Any]:
    """With weights that train, and the gradient to all of them."""
    torch.manual_seed(0)
    hidden = nn.Linear(6, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    network = nn.Sequential(*hidden, nn.Linear(width, 4)).double()

    def step(x: Tensor, u: Tensor) -> Tensor:
        return x + 0.1 * (torch.cat([x[2:], u]) + network(torch.cat([x, u])))

    agent = Agent(
        dynamics.Dynamics(step, 4, 2),
        lambda xs, us: xs[0].square().sum() + 0.05 * us[0].square().sum(),
        control_bounds=(-2.0, 2.0),
    )
    layer = MCPLayer(TrajectoryGame([agent], 20), tol=_TOL)
    states = TASKS["network_16"].sample(config.learned_batch)[:, None]
    forward, solution = best_of(1 + config.repeats, functools.partial(layer, states))
    loss = solution.controls[0].square().sum()
    backward, _ = best_of(1 + config.repeats, functools.partial(loss.backward, retain_graph=True))
    return {
        "width": width,
        "forward": forward / len(states),
        "backward": backward / len(states),
        "steps": solution.iterations.double().mean().item(),
        "solved": count_solved(layer, solution.z, solution.solved, states),
    }


def _cold(name: str, factor: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as empty:
        printed = subprocess.check_output(
            [sys.executable, "-m", __name__, name, str(factor)],
            cwd=Path(__file__).parents[2],
            env={**os.environ, "TORCH_MCP_CACHE_DIR": empty},
        )
    return json.loads(printed.splitlines()[-1])


def _measure_cold(name: str, factor: int) -> dict[str, Any]:
    """The longer horizon covers the same time, so that the task stays the same."""
    task = TASKS[name]._replace(horizon=factor * TASKS[name].horizon, dt=TASKS[name].dt / factor)
    layer, states, weights = _problem(task, 8)
    layer.max_iterations = 12  # as the first attempt's steps are timed, none may be retried
    before = peak_megabytes()
    start = time.process_time()
    layer(states[0], weights.clone().requires_grad_()).controls[0].sum().backward()
    first = time.process_time() - start
    warm, solution = best_of(20, functools.partial(layer, states, weights))
    return {
        "task": name,
        "horizon": task.horizon,
        "first result and backward, s": first,
        "step, microseconds": 1e3 * warm / solution.iterations.sum().item(),
        "added MB": peak_megabytes() - before,
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps(_measure_cold(sys.argv[1], int(sys.argv[2]))))
