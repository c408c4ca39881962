"""Two cars merge into one lane, planning afresh at every step."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from torch_mcp import RecedingHorizon
from torch_mcp.families import ROAD_WIDTH, SAFE_DISTANCE

from . import devices, pictures, scenes
from .settings import Run

PROBLEM = "merge"


@dataclass
class Settings:
    name: str
    scenes: int
    steps: int
    timed_scenes: int


def run(run: Run) -> dict[str, Any]:
    settings = run.settings
    planner = RecedingHorizon(scenes.merge(run.problem.horizon, run.problem.dt), **run.solver)
    states, preferences = (x.to(run.device) for x in scenes.merge_scenes(settings.scenes, run.seed))
    rollout = planner(states, preferences, steps=settings.steps)

    seconds, shown = [], []
    for scene in tqdm(range(min(settings.timed_scenes, settings.scenes)), settings.name):
        plans = [planner.plan(states[scene], preferences[scene])]
        for state in rollout.states[scene, 1:]:
            start = devices.now(run.device)
            plans.append(planner.plan(state, preferences[scene], previous=plans[-1]))
            seconds.append(devices.now(run.device) - start)
        shown.append(torch.stack([torch.stack(plan.solution.states) for plan in plans]).cpu())
    _animate(rollout.states.cpu(), shown[:3], run.problem.dt, run.folder / "lane_change.gif")
    return {
        "solved_share": rollout.solved.double().mean().item(),
        "least_distance": scenes.distances(rollout.states).min().item(),
        "safe_distance": SAFE_DISTANCE,
        "final_lane_error": (rollout.states[:, -1, :, 0] - preferences[..., 0]).abs().max().item(),
        "mean_warm_iterations": rollout.iterations[:, min(1, settings.steps - 1) :]
        .double()
        .mean()
        .item(),
        "warm_solve_ms_median": 1e3 * float(np.median(seconds)),
        "warm_solve_ms_p99": 1e3 * float(np.percentile(seconds, 99)),
    }


def _animate(states: Tensor, plans: list[Tensor], dt: float, path: Path) -> None:
    figure = Figure((7, 0.3 + 1.2 * len(plans)), layout="constrained")
    panels = figure.subplots(len(plans), squeeze=False)[:, 0]

    def draw(step: int) -> list[Any]:
        figure.suptitle(f"Merges in closed loop, with each car's plan: t = {step * dt:.1f} s")
        for panel, scene, planned in zip(panels, states, plans, strict=False):
            panel.clear()
            pictures.draw_road(panel, along_x=True)
            paths = torch.cat([scene[step][:, None], planned[step]], dim=1)[..., [1, 0]]
            pictures.draw_paths(panel, list(paths), at=0)
            panel.set(xlim=(-1, 26), ylim=(ROAD_WIDTH + 0.3, -0.3))
        return []

    frames = range(0, min(len(plans[0]), round(7 / dt)), 2)
    FuncAnimation(figure, draw, frames).save(path, PillowWriter(fps=8), dpi=90)
