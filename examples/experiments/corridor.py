"""A crowd in a corridor: a network reads each person's neighbours, and the whole crowd plays."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_mcp import CrowdLayer
from torch_mcp.dynamics import Dynamics

_LOOKING_AHEAD = 0.0, 0.75, 1.5  # seconds. Neighbours are those who are nearest at any of these
_PAIR_NUMBERS = 6


class Costs(NamedTuple):
    """Positions and directions are complex numbers."""

    start: Tensor
    wish: Tensor  # each person's velocity at each step, if alone
    firmness: Tensor  # the weights of its two components
    pairs: Tensor
    pair_data: Tensor  # see `pair_cost`


def find_neighbours(
    now: Tensor, velocity: Tensor, scenes: Tensor, most: int
) -> tuple[Tensor, Tensor]:
    """`(people, most)`, and which of them are real."""
    places = (torch.view_as_real(now + time * velocity) for time in _LOOKING_AHEAD)
    gaps = torch.stack([torch.cdist(x, x) for x in places]).amin(0).fill_diagonal_(torch.inf)
    nearest = gaps.where(scenes[:, None] == scenes, torch.inf).topk(
        min(most, len(now)), largest=False
    )
    return nearest.indices, nearest.values.isfinite()


def _network(*sizes: int) -> nn.Sequential:
    layers = [
        x for pair in zip(sizes, sizes[1:], strict=False) for x in (nn.Linear(*pair), nn.SiLU())
    ]
    return nn.Sequential(*layers[:-1])


def _real(*parts: Tensor) -> Tensor:
    return torch.view_as_real(torch.cat(parts, -1)).flatten(-2)


class Reader(nn.Module):
    """From positions about the corridor's centre, `(people, history, 2)`, to costs. It turns the
    corridor round for those who walk down it.
    """

    def __init__(self, history: int, horizon: int, hidden: int, neighbours: int, dt: float) -> None:
        super().__init__()
        self.dt, self.neighbours = dt, neighbours
        self.meeting = _network(4 * history + 6, hidden, hidden, hidden + 1)
        self.person = _network(2 * history + 2 * hidden, 2 * hidden, 2 * hidden, 2 * horizon + 2)
        self.care = _network(hidden + 1, hidden, _PAIR_NUMBERS)
        for parameter in (*self.person[-1].parameters(), *self.care[-1].parameters()):
            nn.init.zeros_(parameter)  # it starts at constant velocity

    def forward(self, observed: Tensor, scenes: Tensor) -> Costs:
        points = torch.view_as_complex(observed.contiguous())
        velocities, now = points.diff() / self.dt, points[:, -1:]
        mean = velocities.mean(1, keepdim=True)
        way = torch.where(mean.imag < 0, -1.0, 1.0)
        others, is_real = find_neighbours(now[:, 0], mean[:, 0], scenes, self.neighbours)
        own = way * torch.cat([2 * (velocities - mean)[:, 1:], mean, now / 2], 1)
        offset, drift = (x[others] - x[:, None] for x in (now, mean))
        theirs = torch.cat([offset, drift, velocities[others]], -1) * way[..., None]
        closeness = torch.cat(
            [(-(offset + t * drift).abs().square() / 0.5).exp() for t in (*_LOOKING_AHEAD, 2.25)],
            -1,
        )
        met = self.meeting(
            torch.cat([_real(theirs, own[:, None].expand(-1, others.shape[1], -1)), closeness], -1)
        )
        weights = met[..., -1:].masked_fill(~is_real[..., None], -30.0)
        pooled = [
            (x * met[..., :-1]).sum(1)
            for x in (weights.softmax(1) * is_real[..., None], weights.sigmoid() / 3)
        ]
        found = self.person(torch.cat([_real(own), *pooled], -1))
        change = way * torch.view_as_complex(found[:, 2:].unflatten(1, (-1, 2)).contiguous())
        people = torch.arange(len(now), device=now.device)
        pairs = torch.stack([people[:, None].expand_as(others), others])
        facing = (mean + 0.2j * way).sgn()[:, None].expand_as(offset)
        numbers = _pair_numbers(self.care(met), facing, offset, drift)
        return Costs(
            now[:, 0], mean + change, found[:, :2].tanh().exp(), pairs[:, is_real], numbers[is_real]
        )


def _pair_numbers(raw: Tensor, facing: Tensor, offset: Tensor, drift: Tensor) -> Tensor:
    """Limited to where the game has an equilibrium that is quick to find."""
    care, tie, ahead, length, width, aside = raw.split(1, -1)
    shape = torch.cat([0.6 * (0.6 * length.tanh()).exp(), 0.45 * (0.5 * width.tanh()).exp()], -1)
    centre = 0.4 * torch.complex(ahead.tanh(), aside.tanh()) * facing
    company = (-offset.abs().square() / 3 - drift.abs().square() / 0.15).exp()
    strengths = [(2 * care - 3).sigmoid(), 0.5 * (2 * tie - 3).sigmoid() * company]
    return torch.cat([*strengths, 1 / shape, _real(facing, centre, offset)], -1)


def pair_cost(own: Tensor, other: Tensor, data: Tensor) -> Tensor:
    """A person keeps others out of an ellipse that turns with them, and may keep step with one."""
    (care, tie), sharpness, facing, centre, offset = data.view(5, 2)
    gap = other - own - centre
    turned = torch.stack([gap @ facing, gap[1] * facing[0] - gap[0] * facing[1]])
    crowding = (-(sharpness * turned).square().sum()).exp()
    return care * crowding + tie * (other - own - offset).square().sum()


def stage_cost(state: Tensor, control: Tensor, data: Tensor) -> Tensor:
    return data[2:] @ (control - data[:2]).square()


class Game(nn.Module):
    """From costs to paths. People choose velocities. Those whose game fails follow their wishes."""

    def __init__(self, horizon: int, dt: float, **options: Any) -> None:
        super().__init__()
        walk, self.dt = Dynamics(lambda x, u, _: x + dt * u, 2, 2), dt
        self.layer = CrowdLayer(
            walk, stage_cost, horizon, pair_cost=pair_cost, on_failure="ignore", **options
        )

    def wished(self, costs: Costs) -> Tensor:
        return torch.view_as_real(costs.start[:, None] + self.dt * costs.wish.cumsum(1))

    def forward(self, costs: Costs) -> tuple[Tensor, Tensor]:
        """The paths, and for whom they are an equilibrium."""
        wish, wished = torch.view_as_real(costs.wish), self.wished(costs)
        data = torch.cat([wish, costs.firmness[:, None].expand_as(wish)], -1)
        start, init = torch.view_as_real(costs.start), torch.cat([wished, wish], -1)
        solution = self.layer(start, costs.pairs, data, costs.pair_data, init)
        return solution.states.where(solution.solved[:, None, None], wished), solution.solved
