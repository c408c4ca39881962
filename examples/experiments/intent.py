"""Learn when a pedestrian means to cross, from how much a driver who knows it hedges.

The scenes are synthetic. Only the driver's first controls are recorded, and never what the
pedestrian then did, so all that is learned comes through the contingency game.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_mcp import Agent, ContingencyGame, MCPLayer, TrajectoryGame, dynamics

from . import devices, pictures
from .settings import BadSetting, Run, Training
from .training import is_first, own_share, train

PROBLEM = "crossing"
_WISHES = (0.0, 1.2), (0.8, 0.0)  # the pedestrian's velocity: across the road, or along it
_TRUE_WEIGHTS = 2.0, -1.2, 0.3  # of the two cues, and a constant
_SPEED = 4.0


@dataclass
class Settings(Training):
    branch_at: int
    train_scenes: int
    test_scenes: int
    noise: float
    batch: int


def hedging_game(horizon: int, dt: float, branch_at: int) -> ContingencyGame:
    """The car keeps to its lane along x, and chooses only its acceleration."""

    def drive(x: Tensor, u: Tensor, _: Tensor) -> Tensor:
        return x + dt * torch.stack([x[1] + dt / 2 * u[0], u[0]])

    def of_driver(xs: Any, us: Any, _: Tensor) -> Tensor:
        ahead, aside = xs[1][0] - xs[0][0], xs[1][1]
        danger = (-(aside / 1.2).square()).exp() * (3 - ahead).sigmoid()
        return (xs[0][1] - _SPEED) ** 2 + us[0].square().sum() + 60 * danger

    def of_pedestrian(xs: Any, us: Any, wish: Tensor) -> Tensor:
        near = (-((xs[1][0] - xs[0][0]) ** 2 + xs[1][1] ** 2) / 4).exp()
        return (us[1] - wish).square().sum() + 0.3 * near

    agents = [
        Agent(dynamics.Dynamics(drive, 2, 1), of_driver, control_bounds=(-5.0, 2.0)),
        Agent(dynamics.Dynamics(lambda x, u, _: x + dt * u, 2, 2), of_pedestrian),
    ]
    game = TrajectoryGame(agents, horizon, params={"wish": 2})
    return ContingencyGame(game, len(_WISHES), branch_at=branch_at, uncertain=[0], varying=["wish"])


class Model(nn.Module):
    """From cues, such as which way the pedestrian looks, to the driver's first controls."""

    def __init__(self, layer: MCPLayer, branch_at: int) -> None:
        super().__init__()
        self.layer, self.branch_at = layer, branch_at
        self.weights = nn.Parameter(torch.zeros(len(_TRUE_WEIGHTS), dtype=torch.float64))

    def plan(self, start: Tensor, chance: Tensor) -> Any:
        wishes = start.new_tensor(_WISHES, dtype=torch.float64)
        return self.layer(start, wishes, torch.stack([chance, 1 - chance], -1))

    def forward(self, start: Tensor, cues: Tensor, weights: Tensor | None = None) -> Tensor:
        chance = _chance(cues, self.weights if weights is None else weights)
        return self.plan(start, chance).controls[0][:, 0, : self.branch_at]


def _chance(cues: Tensor, weights: Tensor) -> Tensor:
    return 0.01 + 0.98 * (cues @ weights[:-1] + weights[-1]).sigmoid()


def _scenes(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    spread = torch.tensor([[0.0, 0.5], [1.0, 0.3]], dtype=torch.float64)
    start = torch.tensor([[0.0, _SPEED], [12.0, -3.0]]) + spread * (2 * torch.rand(count, 2, 2) - 1)
    cues = torch.randn(count, len(_TRUE_WEIGHTS) - 1, dtype=torch.float64)
    return start.to(device), cues.to(device)


def run(run: Run) -> dict[str, Any]:
    settings, horizon = run.settings, run.problem.horizon
    if settings.branch_at > horizon:
        raise BadSetting(
            f"experiment.branch_at={settings.branch_at} must be at most problem.horizon={horizon}."
        )
    layer = MCPLayer(hedging_game(horizon, run.problem.dt, settings.branch_at), **run.solver)
    model = Model(layer, settings.branch_at).to(run.device)
    truth = torch.tensor(_TRUE_WEIGHTS, device=run.device).double()
    start, cues = _scenes(settings.train_scenes, run.device)
    _, unseen = _scenes(settings.test_scenes, run.device)
    recorded = model(start, cues, truth)
    recorded = recorded + settings.noise * devices.noise_like(recorded)

    def loss(model: nn.Module, generator: torch.Generator) -> Tensor:
        batch = own_share(torch.randint(len(start), (settings.batch,), generator=generator))
        return (model(start[batch], cues[batch]) - recorded[batch]).square().mean()

    train(run, model, loss)
    with torch.no_grad():
        true, learned = (_chance(unseen, weights).cpu() for weights in (truth, model.weights))
        if is_first():
            _draw(run, model, true, learned)
    return {
        "error_in_belief": (learned - true).abs().mean().item(),
        "error_of_an_even_belief": (0.5 - true).abs().mean().item(),
        "weights": model.weights.tolist(),
        "true_weights": truth.tolist(),
    }


def _draw(run: Run, model: Model, true: Tensor, learned: Tensor) -> None:
    figure, (plans, beliefs) = pictures.panels(2, (9.5, 3.6))
    chances = torch.tensor([0.05, 0.3, 0.6, 0.95], dtype=torch.float64)
    start = torch.tensor([[0.0, _SPEED], [12.0, -3.0]], device=run.device)
    speeds = model.plan(start, chances.to(run.device)).states[0][..., 1].cpu()
    times = run.problem.dt * torch.arange(1, 1 + run.problem.horizon)
    for chance, (crosses, stays), colour in zip(chances, speeds, pictures.COLOURS, strict=True):
        plans.plot(times, crosses, color=colour, label=f"{chance:.0%}")
        plans.plot(times, stays, "--", color=colour)
    plans.axvline(run.problem.dt * model.branch_at, color="0.7", zorder=0)
    plans.set(xlabel="seconds", ylabel="the car's speed, m/s")
    plans.set_title("the plan if the pedestrian crosses, and (dashed) if not", fontsize=10)
    plans.legend(title="belief in crossing", fontsize=8)
    beliefs.plot([0, 1], [0, 1], color="0.7")
    beliefs.plot(true, learned, ".")
    beliefs.set(xlabel="true chance of crossing", ylabel="learned")
    beliefs.set_title("held-out cues", fontsize=10)
    figure.savefig(run.folder / "intent.png", dpi=90)
