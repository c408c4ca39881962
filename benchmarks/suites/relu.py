"""Optimal control through random ReLU networks, whose optima mostly lie on corners."""

import functools
from collections.abc import Iterator
from typing import Any

import torch

from tests.problems.corners import largest_gain, network_task, stage_cost
from torch_mcp import MCPLayer

from ..measure import Table, best_of, threads


def run(config: Any) -> Iterator[Table]:
    with threads(1), torch.no_grad():
        rows = [_row(smoothing, config) for smoothing in config.smoothing]
    title = f"ReLU dynamics with layers of {list(config.widths)} over {config.horizon} steps"
    yield Table("relu", title, rows)


def _row(smoothing: float, config: Any) -> dict[str, Any]:
    solved, steps, time, gain = 0, 0, 0.0, 0.0
    for seed in range(config.networks):
        torch.manual_seed(seed)
        _, step, game = network_task(list(config.widths), config.horizon)
        layer = MCPLayer(game, smoothing=smoothing, on_failure="ignore")
        start = torch.randn(config.batch, 1, 2, dtype=torch.float64)
        taken, solution = best_of(2, functools.partial(layer, start))  # the first includes set-up
        found = solution.solved
        solved, steps = solved + int(found.sum()), steps + int(solution.iterations.sum())
        time += taken
        if not smoothing and found.any():
            controls = solution.controls[0][found]
            gain = max(gain, float(largest_gain(step, stage_cost, start[found], controls)))
    count = config.networks * config.batch
    return {
        "smoothing": smoothing,
        "count": count,
        "solved": solved,
        "mean iterations": steps / count,
        "milliseconds each": time / count,
        "largest gain from moving a control by 1e-6": "" if smoothing else gain,
    }
