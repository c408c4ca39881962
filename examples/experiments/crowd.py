"""Predicting a crowd: a network gives each person's costs, and neighbours play a game."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_mcp import Agent, MCPLayer, TrajectoryGame
from torch_mcp.dynamics import Dynamics

ROOM = 0.25  # metres that the game keeps between people
_REACH = 2 * ROOM  # people whose wishes come this near play together
_GROUP_SIZES = 2, 4, 8  # each has its own game, and a smaller group leaves some agents absent
_STEADINESS = 0.5  # s², the weight of a wrong velocity beside a wrong position


class Wishes(NamedTuple):
    """People's costs, each `(windows, people, ...)`."""

    start: Tensor
    path: Tensor  # where each would walk if alone
    firmness: Tensor  # the weight of that. Of two people, the less firm gives way more


class Reader(nn.Module):
    """From observed positions to wishes. It sees each person in the frame of their own heading."""

    def __init__(self, history: int, horizon: int, hidden: int, dt: float) -> None:
        super().__init__()
        self.dt, last = dt, nn.Linear(hidden, 2 * horizon + 1)
        layers = nn.Linear(2 * history + 4, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU()
        self.network = nn.Sequential(*layers, last)
        for parameter in last.parameters():  # it starts as constant velocity
            nn.init.zeros_(parameter)

    def forward(self, observed: Tensor, present: Tensor) -> Wishes:
        points = torch.view_as_complex(observed.contiguous())
        velocities, now = points.diff() / self.dt, points[..., -1]
        recent = velocities[..., -3:].mean(-1)
        heading = torch.polar(torch.ones_like(recent.real), recent.angle())[..., None]
        # Companions walk close by, at about the same velocity.
        offsets, drifts = (x[:, None, :] - x[:, :, None] for x in (now, recent))
        ties = (-offsets.abs().square() / 2 - drifts.abs().square() / 0.3).exp()
        ties = ties * (present[:, None, :] & ~torch.eye(present.shape[1], dtype=torch.bool))
        company = ties.sum(-1, keepdim=True)
        pulls = torch.stack([(ties * x).sum(-1) for x in (offsets, drifts)], -1) / (company + 0.2)
        jitter = (velocities.diff().abs().mean(-1, keepdim=True) + 0.01).log() / 2 + 1
        own = torch.cat([velocities[..., -1:], 3 * velocities.diff(), 2 * pulls], -1) / heading
        features = torch.cat([torch.view_as_real(own).flatten(-2), company.tanh(), jitter], -1)
        along, across, firmness = self.network(features).tensor_split(self._edges, -1)
        steps = velocities[..., -1:] + heading * torch.complex(along, across)
        path = torch.view_as_real(now[..., None] + self.dt * steps.cumsum(-1))
        return Wishes(observed[..., -1, :], path, firmness[..., 0].tanh().exp())

    @property
    def _edges(self) -> list[int]:
        horizon = self.network[-1].out_features // 2
        return [horizon, 2 * horizon]


def walking_game(count: int, horizon: int, dt: float) -> TrajectoryGame:
    """People choose velocities. `wish` has a position and a velocity for each, at every step."""

    def walker(i: int) -> Agent:
        def cost(states: Any, controls: Any, firmness: Tensor, wish: Tensor) -> Tensor:
            off, unsteady = states[i] - wish[i, :2], controls[i] - wish[i, 2:]
            return firmness[i] * (off.square() + _STEADINESS * unsteady.square()).sum()

        return Agent(Dynamics(lambda x, u, *_: x + dt * u, 2, 2), cost)

    return TrajectoryGame(
        [walker(i) for i in range(count)],
        horizon,
        pair_constraints=lambda a, b, *_: (a - b).square().sum() - ROOM**2,
        params={"firmness": count},
        stage_params={"wish": (count, 4)},
        maskable=True,
    )


class Games(nn.Module):
    """From wishes to paths. Someone who meets nobody, or whose game fails, follows their wish."""

    def __init__(self, horizon: int, dt: float, **options: Any) -> None:
        super().__init__()
        games = (walking_game(size, horizon, dt) for size in _GROUP_SIZES)
        self.layers = nn.ModuleList(MCPLayer(g, on_failure="ignore", **options) for g in games)
        self.dt, self.played, self.solved = dt, 0, 0

    def forward(self, wishes: Wishes, present: Tensor) -> Tensor:
        start, path, firmness = (x.flatten(0, 1) for x in wishes)
        wish = torch.cat([path, path.diff(dim=1, prepend=start[:, None]) / self.dt], -1)
        groups = find_groups(wishes.path.detach(), present)
        for layer, fewer, size in zip(self.layers, (1, *_GROUP_SIZES), _GROUP_SIZES, strict=False):
            rows = [g + [-1] * (size - len(g)) for g in groups if fewer < len(g) <= size]
            if not rows:
                continue
            who = torch.tensor(rows)
            here, own = who >= 0, wish[who]
            init = own.unflatten(-1, (2, 2)).transpose(2, 3).flatten(2).unbind(1)
            solution = layer(start[who], firmness[who], own.transpose(1, 2), here, init=init)
            self.played += len(rows)
            self.solved += int(solution.solved.sum())
            here = here & solution.solved[:, None]
            path = path.index_put((who[here],), torch.stack(solution.states, 1)[here])
        return path.view_as(wishes.path)


def closest_approach(paths: Tensor, present: Tensor) -> Tensor:
    """`(windows, people, people)`, at one step. It is infinite but for two who are present."""
    by_step = paths.transpose(1, 2)
    gaps = torch.cdist(by_step, by_step, compute_mode="donot_use_mm_for_euclid_dist").amin(1)
    is_pair = present[:, :, None] & present[:, None] & ~torch.eye(len(gaps[0]), dtype=torch.bool)
    return gaps.where(is_pair, torch.inf)


def find_groups(paths: Tensor, present: Tensor) -> list[list[int]]:
    """People within reach of each other, numbered across windows. The closest are joined first,
    for as long as a game has room.
    """
    gaps = closest_approach(paths, present)
    window, i, j = (gaps < _REACH).triu().nonzero().T
    pairs = torch.stack([i, j], 1) + paths.shape[1] * window[:, None]
    group_of: dict[int, list[int]] = {}
    for a, b in pairs[gaps[window, i, j].argsort(stable=True)].tolist():
        first, second = group_of.get(a, [a]), group_of.get(b, [b])
        if first is not second and len(joined := first + second) <= _GROUP_SIZES[-1]:
            group_of |= dict.fromkeys(joined, joined)
    return [group for person, group in group_of.items() if person == group[0]]
