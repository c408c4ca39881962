"""Predicting a crowd: a network gives each person's costs, and neighbours play a game."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_mcp import CrowdLayer
from torch_mcp.dynamics import Dynamics

ROOM = 0.25  # metres that the game keeps between people
_REACH = 2 * ROOM  # people whose wishes come this near are a pair of the game
_STEADINESS = 0.5  # s², the weight of a wrong velocity beside a wrong position


class Wishes(NamedTuple):
    """People's costs, each `(windows, people, ...)`."""

    start: Tensor
    path: Tensor  # where each would walk if alone
    firmness: Tensor  # the weight of that. Of two people, the less firm gives way more


class View(NamedTuple):
    """What people see, each `(windows, people, ...)`. It needs no weights, so several networks may
    read the same one. The first three are complex numbers.
    """

    now: Tensor
    velocity: Tensor  # the last one observed
    heading: Tensor
    features: Tensor  # in the frame of each person's own heading


def look(observed: Tensor, present: Tensor, dt: float) -> View:
    """From positions, `(windows, people, history, 2)`."""
    points = torch.view_as_complex(observed.contiguous())
    now = points[..., -1]
    velocities = points.diff() / dt
    changes = velocities.diff()
    recent = velocities[..., -3:].mean(-1)
    heading = torch.polar(torch.ones_like(recent.real), recent.angle())[..., None]
    # Companions walk close by, at about the same velocity.
    offsets, drifts = (x[:, None, :] - x[:, :, None] for x in (now, recent))
    ties = (-offsets.abs().square() / 2 - drifts.abs().square() / 0.3).exp()
    ties = ties * (present[:, None, :] & _are_two(present))
    company = ties.sum(-1, keepdim=True)
    pulls = torch.stack([(ties * x).sum(-1) for x in (offsets, drifts)], -1) / (company + 0.2)
    jitter = (changes.abs().mean(-1, keepdim=True) + 0.01).log() / 2 + 1
    own = torch.cat([velocities[..., -1:], 3 * changes, 2 * pulls], -1) / heading
    features = torch.cat([torch.view_as_real(own).flatten(-2), company.tanh(), jitter], -1)
    return View(now[..., None], velocities[..., -1:], heading, features)


class Reader(nn.Module):
    """From a view to wishes."""

    def __init__(self, history: int, horizon: int, hidden: int, dt: float) -> None:
        super().__init__()
        self.dt, last = dt, nn.Linear(hidden, 2 * horizon + 1)
        layers = nn.Linear(2 * history + 4, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU()
        self.network = nn.Sequential(*layers, last)
        self._edges = [horizon, 2 * horizon]
        for parameter in last.parameters():  # it starts as constant velocity
            nn.init.zeros_(parameter)

    def forward(self, view: View) -> Wishes:
        along, across, firmness = self.network(view.features).tensor_split(self._edges, -1)
        steps = view.velocity + view.heading * torch.complex(along, across)
        path = torch.view_as_real(view.now + self.dt * steps.cumsum(-1))
        return Wishes(torch.view_as_real(view.now[..., 0]), path, firmness[..., 0].tanh().exp())


def _stage_cost(state: Tensor, control: Tensor, data: Tensor) -> Tensor:
    """`data` has the wished position and velocity, and the firmness."""
    off, unsteady = state - data[:2], control - data[2:4]
    return data[4] * (off.square() + _STEADINESS * unsteady.square()).sum()


class Games(nn.Module):
    """From wishes to paths. People choose velocities. Someone who meets nobody, or whose game
    fails, follows their wish.
    """

    def __init__(self, horizon: int, dt: float, **options: Any) -> None:
        super().__init__()
        self.layer = CrowdLayer(
            Dynamics(lambda x, u, _: x + dt * u, 2, 2), _stage_cost, horizon,
            pair_constraints=lambda a, b, _: (a - b).square().sum() - ROOM**2,
            on_failure="ignore", **options,
        )  # fmt: skip
        self.dt, self.played, self.solved = dt, 0, 0

    def forward(self, wishes: Wishes, present: Tensor) -> Tensor:
        window, *ends = (
            (closest_approach(wishes.path.detach(), present) < _REACH).triu().nonzero().T
        )
        who, pairs = (torch.stack(ends) + present.shape[1] * window).unique(return_inverse=True)
        start, path, firmness = (x.flatten(0, 1)[who] for x in wishes)
        wish = torch.cat([path, path.diff(dim=1, prepend=start[:, None]) / self.dt], -1)
        data = torch.cat([wish, firmness[:, None, None].expand(-1, path.shape[1], 1)], -1)
        solution = self.layer(start, pairs, data, init=wish)
        self.played, self.solved = self.played + len(who), self.solved + int(solution.solved.sum())
        found = solution.states.where(solution.solved[:, None, None], path)
        return wishes.path.flatten(0, 1).index_copy(0, who, found).view_as(wishes.path)


def closest_approach(paths: Tensor, present: Tensor) -> Tensor:
    """`(windows, people, people)`, at one step. It is infinite but for two who are present."""
    by_step = paths.transpose(1, 2)
    gaps = torch.cdist(by_step, by_step, compute_mode="donot_use_mm_for_euclid_dist").amin(1)
    is_pair = present[:, :, None] & present[:, None] & _are_two(present)
    return gaps.where(is_pair, torch.inf)


def _are_two(present: Tensor) -> Tensor:
    """`(people, people)`, false on the diagonal."""
    return ~torch.eye(present.shape[1], dtype=torch.bool, device=present.device)
