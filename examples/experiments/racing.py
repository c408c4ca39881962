"""Learn one car's cost weights through a closed-loop race, and then race against a deadline."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_mcp import Agent, RecedingHorizon, TrajectoryGame, dynamics, interpolate

from . import devices, pictures
from .settings import BadSetting, Run, Training
from .training import is_first, own_share, train

PROBLEM = "circuit"
_CLEARANCE, _WHEELBASE, _GRIP = 0.4, 0.3, 5.0  # metres, and metres a second squared
_WEIGHTS = {"centre line": 3.0, "steering": 3.0, "throttle": 2.0}  # the rival's, beside progress
_SAMPLES, _NOISE = 128, 0.005


@dataclass
class Settings(Training):
    track: Any
    half_width: float
    time_limit: float
    moves: int
    batch: int
    training_moves: int


class Track:
    """A closed spline through the points, as tables over the distance along it."""

    def __init__(self, points: Any, device: torch.device) -> None:
        try:
            table = torch.tensor(points, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError):
            table = torch.zeros(0)
        if table.ndim != 2 or len(table) < 4 or table.shape[1] != 2 or not table.isfinite().all():
            raise BadSetting(f"experiment.track must be four or more points [x, y], got {points}.")
        table = table if table[0].equal(table[-1]) else torch.cat([table, table[:1]])
        shares = torch.linspace(0, 1, 64 * _SAMPLES + 1, dtype=torch.float64)[:, None]
        fine = interpolate(table, shares, lower=0, upper=1, periodic=True)
        distances = nn.functional.pad(fine.diff(dim=0).norm(dim=1).cumsum(0), (1, 0))
        self.length = distances[-1].item()
        even = fine[torch.searchsorted(distances, shares[:-1:64, 0] * self.length)]
        centre = torch.view_as_complex(even)
        ahead, behind = centre.roll(-1) - centre, centre - centre.roll(1)
        bends = (ahead / behind).angle() * _SAMPLES / self.length
        frames = torch.view_as_real(torch.stack([centre, 1j * (ahead + behind).sgn()], 1))
        self._bends = torch.cat([bends, bends[:1]]).to(device)  # for the dynamics
        self._frames = torch.cat([frames, frames[:1]])  # for pictures
        self.least_radius = 1 / bends.abs().max().item()

    def bend(self, distance: Tensor) -> Tensor:
        return self._read(self._bends, distance)

    def place(self, distance: Tensor, offset: Tensor | float) -> Tensor:
        centre, normal = self._read(self._frames, distance).unbind(-2)
        return centre + torch.as_tensor(offset)[..., None] * normal

    def _read(self, table: Tensor, distance: Tensor) -> Tensor:
        return interpolate(table, distance[..., None], lower=0, upper=self.length, periodic=True)


def bicycle(track: Track, dt: float) -> dynamics.Dynamics:
    """A state is the distance along the track, the offset, the heading and the speed."""

    def rate(x: Tensor, u: Tensor) -> Tensor:
        (_, offset, heading, speed), bend = x, track.bend(x[0])
        along = speed * heading.cos() / (1 - bend * offset)
        turn = speed * u[0].tan() / _WHEELBASE - bend * along
        return torch.stack([along, speed * heading.sin(), turn, u[1] - 0.15 * speed**2])

    return dynamics.Dynamics(lambda x, u, _: x + dt * rate(x + dt / 2 * rate(x, u), u), 4, 2)


def race(motion: dynamics.Dynamics, half_width: float, horizon: int) -> TrajectoryGame:
    def car(i: int) -> Agent:
        def cost(xs: Any, us: Any, weights: Tensor) -> Tensor:
            return weights[i] @ torch.cat([xs[i][1:2], us[i]]).square()

        def grip(xs: Any, us: Any, weights: Tensor) -> Tensor:
            sideways = xs[i][3] ** 2 * us[i][0] / _WHEELBASE
            return torch.stack([_GRIP - sideways, _GRIP + sideways])

        limit = torch.tensor([math.inf, half_width, math.inf, math.inf], dtype=torch.float64)
        return Agent(
            motion,
            cost,
            terminal_cost=lambda xs, _: -10 * xs[i][0],
            rate_cost=lambda change, _: change.square().sum(),
            constraints=grip,
            control_bounds=([-0.5, -3.0], [0.5, 2.0]),
            state_bounds=(-limit, limit),
            state_bound_cost=200.0,
        )

    return TrajectoryGame(
        [car(0), car(1)],
        horizon,
        pair_cost=lambda a, b, _: 3 * (-(a[:2] - b[:2]).square().sum() / _CLEARANCE**2).exp(),
        params={"weights": (2, len(_WEIGHTS))},
        previous_control=True,
    )


class Driver(nn.Module):
    """The first car's weights. It is paid for distance, and pays for what it uses of the road."""

    def __init__(self, planner: RecedingHorizon, half_width: float) -> None:
        super().__init__()
        self.planner, self.half_width = planner, half_width
        self.log_factors = nn.Parameter(torch.zeros(len(_WEIGHTS), dtype=torch.float64))

    def weights(self) -> Tensor:
        usual = self.log_factors.new_tensor(list(_WEIGHTS.values()))
        return torch.stack([usual * self.log_factors.exp(), usual])

    def forward(self, start: Tensor, moves: int) -> Tensor:
        rollout = self.planner(start, self.weights(), steps=moves)
        own = rollout.states[:, :, 0]
        risk = (own[..., 1] / self.half_width).pow(4).mean() + 0.1 * rollout.controls[
            0
        ].square().mean()
        return risk - (own[:, -1, 0] - own[:, 0, 0]).mean()


def _starts(track: Track, count: int, generator: torch.Generator) -> Tensor:
    """The first car is a metre behind."""
    draws = torch.rand(count, 2, 3, generator=generator, dtype=torch.float64)
    distance = track.length * draws[:, :1, 0] + torch.tensor([0.0, 1.0])
    return torch.stack(
        [distance, 0.5 * draws[..., 1] - 0.25, 0 * distance, 1.5 + draws[..., 2] / 2], -1
    )


def run(run: Run) -> dict[str, Any]:
    settings = run.settings
    track = Track(settings.track, run.device)
    if not settings.half_width < track.least_radius:
        raise BadSetting(
            f"experiment.half_width={settings.half_width} must be below the radius of "
            f"experiment.track's tightest bend, {track.least_radius:.2f}."
        )
    motion = bicycle(track, run.problem.dt)
    game = race(motion, settings.half_width, run.problem.horizon)
    driver = Driver(RecedingHorizon(game, on_failure="ignore", **run.solver), settings.half_width)
    driver.to(run.device)

    def loss(model: nn.Module, generator: torch.Generator) -> Tensor:
        starts = own_share(_starts(track, settings.batch, generator))
        return model(starts.to(run.device), settings.training_moves)

    held_out = _starts(track, 32, torch.Generator().manual_seed(run.seed * 1_000_003 + 999_999))
    held_out = held_out.to(run.device)
    with torch.no_grad():
        before = driver(held_out, settings.training_moves).item()
    train(run, driver, loss)
    with torch.no_grad():
        after = driver(held_out, settings.training_moves).item()
        timed = RecedingHorizon(
            game, time_limit=settings.time_limit, on_failure="ignore", **run.solver
        )
        states, latency, solved = _timed_race(
            timed, motion.step, held_out[0], driver.weights(), settings.moves
        )
    if is_first():
        _draw(run, track, states, latency)
    return {
        "held_out_loss": {"before": before, "after": after},
        "weights": dict(zip(_WEIGHTS, driver.weights()[0].tolist(), strict=True)),
        "lead": (states[-1, 0, 0] - states[-1, 1, 0]).item(),
        "furthest_off_track": (states[..., 1].abs().max() - settings.half_width).relu().item(),
        "finished_share": solved,
        "latency_ms": {"median": latency.median().item(), "largest": latency.max().item()},
    }


def _timed_race(
    planner: RecedingHorizon,
    step: Callable[..., Tensor],
    state: Tensor,
    weights: Tensor,
    moves: int,
) -> tuple[Tensor, Tensor, float]:
    """One plan at a time, in a world with noise."""
    planner.prepare(state, weights)
    plan, states, latency, solved = None, [state], [], 0
    for _ in range(moves):
        began = devices.now(state.device)
        plan = planner.plan(states[-1], weights, previous=plan)
        latency.append(1e3 * (devices.now(state.device) - began))
        solved += int(plan.solution.solved)
        moved = [step(x, u, None) for x, u in zip(states[-1], plan.action, strict=True)]
        states.append(torch.stack(moved) + _NOISE * devices.noise_like(state))
    return torch.stack(states).cpu(), torch.tensor(latency), solved / moves


def _draw(run: Run, track: Track, states: Tensor, latency: Tensor) -> None:
    figure, (road, times) = pictures.panels(2, (10, 3.6))
    around = torch.linspace(0, track.length, 400, dtype=torch.float64)
    for side in (-1, 1):
        road.plot(*track.place(around, side * run.settings.half_width).T, color="0.6", linewidth=1)
    for own, name, colour in zip(
        states.unbind(1), ("learned", "rival"), pictures.COLOURS, strict=False
    ):
        points = track.place(own[:, 0], own[:, 1])
        road.plot(*points.T, color=colour, label=name, marker="o", markevery=[-1])
    road.set(aspect="equal", title="the race, with a dot at each car's end")
    road.legend(loc="center")
    times.hist(latency, 30)
    times.axvline(1e3 * run.settings.time_limit, color="tab:red", label="time limit")
    times.set(xlabel="milliseconds", ylabel="plans", title="latency")
    times.legend()
    figure.savefig(run.folder / "racing.png", dpi=90)
