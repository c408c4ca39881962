"""`CrowdLayer` on one thread: how it grows with the crowd, and small scenes beside a game."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tests.problems.walkers import as_game, crowd_layer, sample_crowd, side_by_side
from torch_mcp import MCPLayer

from ..measure import Table, best_of, peak_megabytes, threads


def run(config: Any) -> Iterator[Table]:
    rows = []
    for kind, care, count in ((*x, n) for x in config.kinds for n in config.agents):
        command = [sys.executable, "-m", __name__, kind, *map(str, (care, count, config.seeds))]
        printed = subprocess.check_output(command, cwd=Path(__file__).parents[2])
        rows.append(json.loads(printed.splitlines()[-1]))
    yield Table("crowds", "Eight neighbours each, over eight steps. Times are means", rows)
    with threads(1):
        rows = [
            _beside_a_game(kind, size, config.scenes)
            for kind in ("costs", "constraints")
            for size in config.scene_sizes
        ]
    yield Table("scenes", f"{config.scenes} scenes, forward and backward", rows)


def _measure(kind: str, care: float, count: int, seeds: int) -> dict[str, Any]:
    """Each seed is a new graph. It runs in a new process, for the memory's sake."""
    layer = crowd_layer(kind, on_failure="ignore")

    def call(count: int, seed: int) -> tuple[float, float, int, int]:
        start, pairs, wish, cares = sample_crowd(count, seed=seed)
        began = time.process_time()
        solution = layer(start, pairs, wish.requires_grad_(), (care * cares).requires_grad_())
        middle = time.process_time()
        solution.states.square().sum().backward()
        times = middle - began, time.process_time() - middle
        return *times, int(solution.solved.sum()), int(solution.iterations.max())

    call(9, 0)
    before = peak_megabytes()
    first = call(count, seeds)
    forward, backward, solved, steps = zip(*(call(count, k) for k in range(seeds)), strict=True)
    row: dict[str, Any] = {"pairs have": kind, "care": care, "agents": count}
    row |= {"fewest solved": min(solved), "most steps": max(steps)}
    row["forward, ms"] = 1e3 * statistics.mean(forward)
    row["backward, ms"] = 1e3 * statistics.mean(backward)
    return row | {"first of its size, ms": 1e3 * first[0], "added MB": peak_megabytes() - before}


def _beside_a_game(kind: str, size: int, count: int) -> dict[str, Any]:
    """Everyone in a scene meets everyone else."""
    scenes = [sample_crowd(size, size - 1, seed=seed) for seed in range(count)]
    start, pairs, wish, care = side_by_side(scenes)
    groups, places = pairs[0] // size, pairs % size
    cares = care.new_zeros(count, size, size).index_put((groups, *places), care)
    crowd = crowd_layer(kind, on_failure="ignore")
    game = MCPLayer(as_game(kind, size), on_failure="ignore")
    wish.requires_grad_()

    def of_crowd() -> Tensor:
        solution = crowd(start, pairs, wish, care)
        solution.states.square().sum().backward()
        return solution.solved[::size]

    def of_game() -> Tensor:
        wishes = wish.unflatten(0, (count, size)).transpose(1, 2)
        solution = game(start.view(count, size, 2), cares, wishes)
        torch.stack(solution.states).square().sum().backward()
        return solution.solved

    (ours, solved), (theirs, games_solved) = best_of(5, of_crowd), best_of(5, of_game)
    row = {"pairs have": kind, "agents": size, "crowd, ms": ours, "over a game's": ours / theirs}
    return row | {"solved": int(solved.sum()), "games solved": int(games_solved.sum())}


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps(_measure(sys.argv[1], float(sys.argv[2]), *map(int, sys.argv[3:]))))
