"""The driving games of the experiments, and synthetic scenes for them."""

import functools
import itertools
import math

import torch
from torch import Tensor

from torch_mcp import Agent, TrajectoryGame, dynamics
from torch_mcp.families import ROAD_WIDTH, SAFE_DISTANCE, sample_merge

Tensors = tuple[Tensor, ...]


def distances(positions: Tensor) -> Tensor:
    """Between each pair of players, from `(..., players, 2 or more)`."""
    players = positions.shape[-2]
    first, second = torch.triu_indices(players, players, 1, device=positions.device)
    return (positions[..., first, :2] - positions[..., second, :2]).norm(dim=-1)


def _keep_apart(states: Tensors, controls: Tensors, *_: Tensor) -> Tensor:
    pairs = itertools.combinations(states, 2)
    return torch.stack([(a[:2] - b[:2]).square().sum() - SAFE_DISTANCE**2 for a, b in pairs])


def merge(horizon: int, dt: float) -> TrajectoryGame:
    """Two cars on a straight road. `preferences` holds each one's lane centre and speed."""

    def cost(car: int, states: Tensors, controls: Tensors, preferences: Tensor) -> Tensor:
        (px, _, vx, vy), (lane, speed) = states[car], preferences[car]
        return (
            (px - lane) ** 2
            + 0.5 * (vx**2 + (vy - speed) ** 2)
            + 0.1 * controls[car].square().sum()
        )

    agents = [
        Agent(
            dynamics.double_integrator(dt),
            functools.partial(cost, car),
            state_bounds=([0, -math.inf, -10, 0], [ROAD_WIDTH, math.inf, 10, 10]),
            control_bounds=(-5, 3),
        )
        for car in range(2)
    ]
    return TrajectoryGame(
        agents, horizon, shared_constraints=_keep_apart, params={"preferences": (2, 2)}
    )


def merge_scenes(count: int, seed: int, spread: float = 0.0) -> tuple[Tensor, Tensor]:
    """Cars side by side that want one lane at speed 2, give or take `spread`."""
    states = sample_merge(count, seed)[..., :4]
    noise = torch.rand(
        count, 2, 2, generator=torch.Generator().manual_seed(seed + 1), dtype=torch.float64
    )
    return states, states.new_tensor([1.0, 2.0]) + spread * (
        noise - states.new_tensor([0.25, 0.5])
    ) * 2


def intersection(horizon: int, dt: float) -> TrajectoryGame:
    """Four unicycles cross from four sides. `drivers` holds each one's speed and caution.

    Each dislikes nearness to the others by its own caution, and the car to its right twice as
    much, so no one function generates the costs: this is not a potential game.
    """

    def cost(car: int, states: Tensors, controls: Tensors, drivers: Tensor) -> Tensor:
        own, (speed, caution), angle = states[car], drivers[car], car * math.pi / 2
        off_lane = own[0] * math.sin(angle) - own[1] * math.cos(angle) - _LANE_OFFSET
        nearness = sum(
            (2 if turn == 1 else 1) / (1 + (own[:2] - states[(car + turn) % 4][:2]).square().sum())
            for turn in (1, 2, 3)
        )
        tracking = off_lane**2 + (own[2] - angle) ** 2 + 0.5 * (own[3] - speed) ** 2
        return tracking + caution * nearness + 0.3 * controls[car].square().sum()

    agents = [
        Agent(
            dynamics.unicycle(dt),
            functools.partial(cost, car),
            state_bounds=([-math.inf] * 3 + [0], [math.inf] * 3 + [8]),
            control_bounds=([-1, -5], [1, 3]),
        )
        for car in range(4)
    ]
    return TrajectoryGame(
        agents, horizon, shared_constraints=_keep_apart, params={"drivers": (4, 2)}
    )


_LANE_OFFSET = 1.5


def intersection_scenes(count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Cars 5 to 8 from the centre at speeds of 2 to 4. Each can stop short of the others."""
    u = torch.rand(6, count, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    angle = torch.arange(4) * math.pi / 2
    along, across = -5 - 3 * u[0], _LANE_OFFSET + 0.6 * (u[1] - 0.5)
    px, py = along * angle.cos() + across * angle.sin(), along * angle.sin() - across * angle.cos()
    states = torch.stack([px, py, angle + 0.1 * (u[2] - 0.5), 2 + 2 * u[3]], dim=-1)
    return states, torch.stack([3 + u[4], 0.5 + 2.5 * u[5]], dim=-1)
