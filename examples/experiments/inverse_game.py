"""Recover drivers' lane and speed preferences from some noisy positions, through the layer."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_mcp import MCPLayer, Solution

from . import devices, pictures, scenes
from .settings import BadSetting, Run, Training
from .training import is_first, train

PROBLEM = "merge"


@dataclass
class Settings(Training):
    pairs: int
    scenes: int
    noise: list[float]
    every: int


class Estimate(nn.Module):
    """Preferences for each noise level and pair of drivers. The estimates do not interact."""

    def __init__(self, layer: MCPLayer, levels: int, pairs: int, every: int) -> None:
        super().__init__()
        self.layer, self.every = layer, every
        neutral = torch.tensor([1.5, 2.0], dtype=torch.float64)
        self.preferences = nn.Parameter(neutral.repeat(levels, pairs, 1, 2, 1))

    def forward(self, states: Tensor, init: tuple[Tensor, ...]) -> Tensor:
        return self.observe(self.layer(states, self.preferences, init=init))

    def observe(self, solution: Solution) -> Tensor:
        return torch.stack(solution.states, dim=-2)[..., self.every - 1 :: self.every, :, :2]


def _plans_through(
    states: Tensor, seen: Tensor, every: int, horizon: int, dt: float
) -> tuple[Tensor, ...]:
    """Plans of straight lines between the observed positions, with zero controls.

    Either car may go first, so the game has several equilibria. Starting the solver here finds
    the one that was played, and keeps the loss smooth.
    """
    start = states[..., None, :, :2].expand_as(seen[..., :1, :, :])
    knots = torch.cat([start, seen], dim=-3)
    steps = torch.arange(1, horizon + 1, device=seen.device)
    segment = (steps // every).clamp(max=seen.shape[-3] - 1)
    slope = torch.diff(knots, dim=-3)[..., segment, :, :] / every
    positions = knots[..., segment, :, :] + (steps - every * segment).view(-1, 1, 1) * slope
    plans = torch.cat([positions, slope / dt], dim=-1)
    return tuple(F.pad(own.flatten(-2), (0, 2 * horizon)) for own in plans.unbind(-2))


def run(run: Run) -> dict[str, Any]:
    settings = run.settings
    if settings.every > run.problem.horizon:
        raise BadSetting(f"experiment.every={settings.every} must not exceed problem.horizon.")
    layer = MCPLayer(scenes.merge(run.problem.horizon, run.problem.dt), **run.solver)
    drawn = scenes.merge_scenes(settings.pairs * settings.scenes, run.seed, spread=0.5)
    states, preferences = (
        x.unflatten(0, (settings.pairs, settings.scenes)).to(run.device) for x in drawn
    )
    truth = preferences[:, :1]
    model = Estimate(layer, len(settings.noise), settings.pairs, settings.every).to(run.device)
    exact = model.observe(layer(states, truth))
    noise = exact.new_tensor(settings.noise).view(-1, *[1] * exact.ndim)
    seen = exact + noise * devices.noise_like(exact)
    init = _plans_through(states, seen, settings.every, run.problem.horizon, run.problem.dt)

    def loss(model: nn.Module, _: torch.Generator) -> Tensor:
        # Now and then the solver still finds the other equilibrium: ignore such a scene.
        misfits = (model(states, init) - seen).square().sum((-1, -2, -3))
        return misfits.clamp(max=0.5 + 3 * misfits.detach().median(-1, keepdim=True).values).sum()

    train(run, model, loss)

    errors = (model.preferences.detach() - truth).abs().flatten(2).amax(-1).cpu()
    if is_first():
        _plot(run, errors)
    return {
        "noise": settings.noise,
        "median_error": errors.median(1).values.tolist(),
        "largest_error": errors.amax(1).tolist(),
    }


def _plot(run: Run, errors: Tensor) -> None:
    figure, (panel,) = pictures.panels(1, (5.5, 3.8))
    noise = run.settings.noise
    panel.plot(noise, errors.numpy(), ".", color="0.7")
    panel.plot(noise, errors.median(1).values.numpy(), "o-", label="median over pairs of drivers")
    panel.set_xscale("symlog", linthresh=min((n for n in noise if n), default=1))
    panel.set(yscale="log", xlabel="noise in the observed positions (standard deviation)")
    panel.set(ylabel="largest error in a preference", title="Recovering hidden preferences")
    panel.legend()
    figure.savefig(run.folder / "inverse_game.png", dpi=100)
