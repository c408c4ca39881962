"""A network that reads each car's past, its lane and its neighbours, and gives its costs."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .lanes import LOOK_AHEAD
from .recordings import TICK
from .scenes import PAST, Cars
from .vectors import in_frame

_OWN = 2 * PAST + len(LOOK_AHEAD) + 6
_MET = PAST + 13
_ACROSS = 3.0  # motion across a lane is so much smaller than along it


class Costs(NamedTuple):
    """Each car's. `game.py` says what they mean."""

    wish: Tensor  # `(cars, horizon, 2)`
    firmness: Tensor  # `(cars, 3)`
    care: Tensor  # `(cars, neighbours, 8)`


def _layers(*sizes: int) -> nn.Sequential:
    layers = [x for pair in itertools.pairwise(sizes) for x in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


def _stretched(parts: Tensor) -> Tensor:
    """`(..., count, 2)` as features of like size."""
    return torch.cat([parts[..., 0], _ACROSS * parts[..., 1]], -1)


def _describe_own(cars: Cars) -> Tensor:
    direction = cars.direction[:, None]
    velocities = in_frame(cars.past[:, 1:] - cars.past[:, :-1], direction) / TICK
    speed, drift = velocities[:, -1:].unbind(-1)
    changes = _stretched(velocities[:, :-1] - velocities[:, -1:])
    lane = in_frame(cars.lane - cars.place[:, None], direction)[..., 1]
    bends = (lane[:, 2:] - lane[:, :1]) / 4
    turn = in_frame(cars.heading, cars.direction)[:, 1:]
    parts = [
        2 * (changes / 2).tanh(),
        speed / 8 - 1,
        (-speed.square() / 2).exp(),
        (-speed.square() / 20).exp(),
        drift.tanh(),
        drift / 3,
        (lane[:, :1] / 1.5).tanh(),
        bends.tanh(),
        (3 * turn).tanh(),
        (cars.size[:, :1] / 5 - 1).tanh(),
        cars.sides.tanh() / 2,
    ]
    return torch.cat(parts, -1)


def _describe_others(cars: Cars, others: Cars) -> tuple[Tensor, Tensor]:
    """The features of each pair, and how squarely the other is ahead in the lane, from 0 to 1."""
    direction = cars.direction[:, None]
    along, across = in_frame(others.place - cars.place[:, None], direction).split(1, -1)
    moves = others.past[..., 1:, :] - others.past[..., :-1, :]
    speeds, drifts = (in_frame(moves, direction[:, None]) / TICK).unbind(-1)
    own = in_frame(cars.velocity[:, None], direction)
    closing = own[..., :1] - speeds[..., -1:]
    gap = along - (cars.size[:, None, :1] + others.size[..., :1]) / 2
    in_lane = (-(across / 2).square().square()).exp()
    leads = in_lane * along.sigmoid()
    room = nn.functional.softplus(gap) + 2
    parts = [
        2 * ((speeds[..., :-1] - speeds[..., -1:]) / 2).tanh(),
        along / 25,
        (along / 5).tanh(),
        (across / 4).tanh(),
        in_lane,
        leads,
        leads * (room / 12).log(),
        leads * (own[..., :1] / room).tanh(),
        leads * (3 * closing / room).tanh(),
        2 * (closing / 5).tanh(),
        (closing / 1.5).tanh(),
        (drifts[..., -1:] - own[..., 1:]).tanh(),
        (speeds[..., -1:] / 10).tanh(),
        (-speeds[..., -1:].square() / 2).exp(),
        (others.heading * direction).sum(-1, keepdim=True),
    ]
    return torch.cat(parts, -1), leads * (-room / 30).exp()


class Reader(nn.Module):
    """It starts out wishing for constant velocity."""

    def __init__(self, horizon: int, hidden: int) -> None:
        super().__init__()
        self.own = _layers(_OWN, hidden, hidden)
        self.other = nn.Linear(_MET, hidden)
        self.told = nn.Linear(2 * horizon + 1, hidden, bias=False)
        self.context = nn.Linear(hidden, hidden, bias=False)
        self.meeting = _layers(hidden, hidden, hidden + 1)
        self.driver = _layers(3 * hidden, 2 * hidden, 2 * horizon + 3)
        self.care = nn.Linear(hidden, 8)
        for parameter in (*self.driver[-1].parameters(), *self.care.parameters()):
            nn.init.zeros_(parameter)

    def forward(
        self, cars: Cars, others: Cars, is_real: Tensor, told: Tensor | None = None
    ) -> Costs:
        """`others` has each car's neighbours. `told` has their controls, or NaN where unknown."""
        own = self.own(_describe_own(cars))
        features, leads = _describe_others(cars, others)
        seen = self.other(features) + self.context(own)[:, None]
        if told is not None:
            is_told = told[..., :1, 0].isfinite()
            changes = _stretched(told.nan_to_num().cumsum(-2)) / 3
            seen = seen + self.told(torch.cat([2 * (changes / 2).tanh(), is_told], -1))
        met, interest = self.meeting(nn.functional.silu(seen)).split([seen.shape[-1], 1], -1)
        around = _mean(met, is_real[..., None] * interest.sigmoid())
        ahead = _mean(met, is_real[..., None] * 10 * leads.square())
        found = self.driver(torch.cat([own, around, ahead], -1))
        along, across = found[:, 3:].chunk(2, -1)
        return Costs(torch.stack([along, across / _ACROSS], -1), found[:, :3], self.care(met))


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """Over neighbours. It fades to zero where they have little weight."""
    return (weights * values).sum(1) / (weights.sum(1) + 0.5)
