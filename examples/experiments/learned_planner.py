"""Predict trajectories from a short history: through a game, directly, or at constant velocity.

The scenes are synthetic: drivers with hidden preferences play the game in closed loop.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_mcp import MCPLayer, RecedingHorizon, TrajectoryGame
from torch_mcp.families import SAFE_DISTANCE

from . import devices, pictures, scenes
from .settings import Run, Training
from .training import is_first, own_share, train

PROBLEM = "merge"
_COLLISION = 0.99 * SAFE_DISTANCE


@dataclass
class Settings(Training):
    train_scenes: int
    test_scenes: int
    history: int
    noise: float
    hidden: int
    batch: int


class Scenes(NamedTuple):
    history: Tensor  # noisy states: (scenes, steps, cars, 4)
    state: Tensor  # the present one
    future: Tensor  # positions: (scenes, horizon, cars, 2)


class Predictors(nn.Module):
    """Two networks with the same inputs and hidden layers. They share nothing but the batches."""

    def __init__(self, layer: MCPLayer, data: Scenes, hidden: int, dt: float) -> None:
        super().__init__()
        features, horizon = _features(data.history, data.state), data.future.shape[1]
        self.register_buffer("mean", features.mean(0))
        self.register_buffer("spread", features.std(0, correction=0) + 0.05)
        self.register_buffer("times", dt * torch.arange(1, horizon + 1).view(-1, 1, 1))
        self.layer = layer
        self.to_preferences = _network(features.shape[1], hidden, 4)
        self.to_offsets = _network(features.shape[1], hidden, 4 * horizon)

    def forward(self, history: Tensor, state: Tensor) -> dict[str, Tensor]:
        features = ((_features(history, state) - self.mean) / self.spread).float()
        preferences = features.new_tensor([1.0, 2.0]) + self.to_preferences(features).view(-1, 2, 2)
        coasting = state[:, None, :, :2] + self.times * state[:, None, :, 2:]
        return {
            "game": torch.stack(self.layer(state, preferences).states, dim=2)[..., :2],
            "direct": coasting + self.to_offsets(features).view_as(coasting),
            "constant_velocity": coasting,
        }


def _features(history: Tensor, state: Tensor) -> Tensor:
    """The present state, measured from the first car along the road, and the steps to it."""
    origin = state[:, :1] * state.new_tensor([0, 1, 0, 0])
    steps = torch.diff(history, dim=1, append=state[:, None])
    return torch.cat([(state - origin).flatten(1), steps.flatten(1)], dim=1)


def _network(inputs: int, hidden: int, outputs: int) -> nn.Module:
    layers = nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, hidden), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(hidden, outputs))


def _record(game: TrajectoryGame, count: int, seed: int, run: Run) -> Scenes:
    drawn = [x.to(run.device) for x in scenes.merge_scenes(count, seed, spread=0.5)]
    now = run.settings.history
    states = RecedingHorizon(game)(*drawn, steps=now + game.horizon).states
    history = states[:, :now] + run.settings.noise * devices.noise_like(states[:, :now])
    return Scenes(history, states[:, now], states[:, now + 1 :, :, :2])


def run(run: Run) -> dict[str, Any]:
    settings, game = run.settings, scenes.merge(run.problem.horizon, run.problem.dt)
    data = _record(game, settings.train_scenes, 4 * run.seed, run)
    held_out = _record(game, settings.test_scenes, 4 * run.seed + 2, run)
    model = Predictors(MCPLayer(game, **run.solver), data, settings.hidden, run.problem.dt)
    model.to(run.device)

    def loss(model: nn.Module, generator: torch.Generator) -> Tensor:
        batch = own_share(
            torch.randint(settings.train_scenes, (settings.batch,), generator=generator)
        )
        predictions = model(data.history[batch], data.state[batch])
        return sum(
            (predictions[name] - data.future[batch]).square().mean() for name in ("game", "direct")
        )

    train(run, model, loss)
    with torch.no_grad():
        predictions = model(held_out.history, held_out.state)
    metrics = {
        name: {
            "mean_error": (paths - held_out.future).norm(dim=-1).mean().item(),
            "collision_rate": (scenes.distances(paths).amin((1, 2)) < _COLLISION)
            .double()
            .mean()
            .item(),
        }
        for name, paths in predictions.items()
    }
    if is_first():
        figure, panels = pictures.panels(2, (8, 3.3))
        for panel, key in zip(panels, ("mean_error", "collision_rate"), strict=True):
            bars = panel.bar(
                [name.replace("_", "\n") for name in metrics],
                [row[key] for row in metrics.values()],
            )
            panel.bar_label(bars, fmt="%.3f")
            panel.set(title=key.replace("_", " ") + ", held-out scenes")
            panel.margins(y=0.12)
        figure.savefig(run.folder / "learned_planner.png", dpi=100)
    return metrics
