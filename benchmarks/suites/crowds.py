"""How `CrowdLayer` grows with the crowd, on one thread. Each size runs in a new process."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from tests.problems.walkers import crowd_layer, sample_crowd

from ..measure import Table, peak_megabytes


def run(config: Any) -> Iterator[Table]:
    rows = []
    for kind, care, count in ((*x, n) for x in config.kinds for n in config.agents):
        command = [sys.executable, "-m", __name__, kind, str(care), str(count)]
        rows.append(
            json.loads(
                subprocess.check_output(command, cwd=Path(__file__).parents[2]).splitlines()[-1]
            )
        )
    yield Table("crowds", "Eight neighbours each, over eight steps", rows)


def _measure(kind: str, care: float, count: int) -> dict[str, Any]:
    layer = crowd_layer(kind, on_failure="ignore")

    def call(count: int) -> tuple[float, float, Any]:
        start, pairs, wish, cares = sample_crowd(count)
        began = time.process_time()
        solution = layer(start, pairs, wish.requires_grad_(), (care * cares).requires_grad_())
        middle = time.process_time()
        solution.states.square().sum().backward()
        return middle - began, time.process_time() - middle, solution

    call(9)
    before, (new, _, _), (forward, backward, solution) = peak_megabytes(), call(count), call(count)
    return {
        **{"pairs have": kind, "care": care, "agents": count, "solved": int(solution.solved.sum())},
        **{"steps": int(solution.iterations.max()), "forward, s": forward, "backward, s": backward},
        **{"new graph / again": new / forward, "added MB": peak_megabytes() - before},
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps(_measure(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))))
