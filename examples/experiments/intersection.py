"""Four unicycles cross an intersection: a game with no potential, and its local Nash check."""

from dataclasses import dataclass
from typing import Any

import torch
from tqdm import tqdm

from torch_mcp import MCPLayer, check_local_nash

from . import pictures, scenes
from .settings import Run

PROBLEM = "intersection"


@dataclass
class Settings:
    name: str
    scenes: int


def run(run: Run) -> dict[str, Any]:
    layer = MCPLayer(scenes.intersection(run.problem.horizon, run.problem.dt), **run.solver)
    params = [x.to(run.device) for x in scenes.intersection_scenes(run.settings.scenes, run.seed)]
    results = []
    for chunk in tqdm(list(zip(*(x.split(32) for x in params), strict=True)), run.settings.name):
        solution = layer(*chunk)
        passed = check_local_nash(layer, solution, *chunk).passed
        results.append((solution.solved, passed, torch.stack(solution.states, dim=2)))
    solved, passed, states = (torch.cat(x).cpu() for x in zip(*results, strict=True))

    figure, panels = pictures.panels(min(3, len(states)), (10, 3.8))
    for panel, scene in zip(panels, states, strict=False):
        closest = int(scenes.distances(scene).amin(-1).argmin())
        pictures.draw_paths(panel, list(scene.transpose(0, 1)), at=closest)
        panel.set(aspect="equal", xlim=(-8, 8), ylim=(-8, 8))
    figure.suptitle("Equilibria at the intersection, with the cars at their closest")
    figure.savefig(run.folder / "intersection.png", dpi=100)
    return {
        "solved_share": solved.double().mean().item(),
        "local_nash_share": passed.double().mean().item(),
        "least_distance": scenes.distances(states[solved]).min().item() if solved.any() else None,
    }
