"""A crowd in a corridor: a network reads each person's neighbours, and the whole crowd plays."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torch_mcp import CrowdLayer
from torch_mcp.dynamics import Dynamics

_LOOKING_AHEAD = 0.0, 0.75, 1.5  # seconds. Neighbours are those who are nearest at any of these
_CLOSENESS_AT = 0.0, 0.75, 1.5, 2.25  # seconds. The network sees how close they are at each
_PAIR_NUMBERS = 6


class View(NamedTuple):
    """What people see. It needs no weights, so several networks may read the same one.

    Positions, velocities and directions are complex numbers.
    """

    now: Tensor  # (people, 1), as are the next two
    velocity: Tensor  # the mean of those observed
    way: Tensor  # 1 up the corridor, and -1 down it
    others: Tensor  # (people, neighbours), as is the next
    is_real: Tensor
    offset: Tensor  # (people, neighbours, 1), each neighbour's relative position
    drift: Tensor  # and relative velocity
    own_features: Tensor  # (people, features)
    pair_features: Tensor  # (people, neighbours, features)


class Costs(NamedTuple):
    """Positions and directions are complex numbers."""

    start: Tensor
    wish: Tensor  # each person's velocity at each step, if alone
    firmness: Tensor  # the weights of its two components
    pairs: Tensor
    pair_data: Tensor  # see `pair_cost`


def look(observed: Tensor, scenes: Tensor, neighbours: int, dt: float) -> View:
    """From positions about the corridor's centre, `(people, history, 2)`. The features turn the
    corridor round for those who walk down it.
    """
    points = torch.view_as_complex(observed.contiguous())
    velocities = points.diff() / dt
    now = points[:, -1:]
    mean = velocities.mean(1, keepdim=True)
    way = torch.where(mean.imag < 0, -1.0, 1.0)
    others, is_real = find_neighbours(now[:, 0], mean[:, 0], scenes, neighbours)
    own = _real(way * torch.cat([2 * (velocities - mean)[:, 1:], mean, now / 2], 1))
    offset, drift = (x[others] - x[:, None] for x in (now, mean))
    theirs = _real(torch.cat([offset, drift, velocities[others]], -1)) * way[..., None]
    closeness = [(-_squared(offset + time * drift) / 0.5).exp() for time in _CLOSENESS_AT]
    features = torch.cat([theirs, own[:, None].expand(-1, others.shape[1], -1), *closeness], -1)
    return View(now, mean, way, others, is_real, offset, drift, own, features)


def find_neighbours(
    now: Tensor, velocity: Tensor, scenes: Tensor, most: int
) -> tuple[Tensor, Tensor]:
    """`(people, most)` in no order, and which of them are real."""
    places = torch.view_as_real(torch.stack([now + time * velocity for time in _LOOKING_AHEAD]))
    gaps = torch.cdist(places, places).amin(0).fill_diagonal_(torch.inf)
    gaps.masked_fill_(scenes[:, None] != scenes, torch.inf)
    nearest = gaps.topk(min(most, len(now)), largest=False, sorted=False)
    return nearest.indices, nearest.values.isfinite()


def _squared(vectors: Tensor) -> Tensor:
    """The squared lengths, without the root that `abs` would take."""
    return (vectors * vectors.conj()).real


def _network(*sizes: int) -> nn.Sequential:
    layers = [
        x for pair in zip(sizes, sizes[1:], strict=False) for x in (nn.Linear(*pair), nn.SiLU())
    ]
    return nn.Sequential(*layers[:-1])


def _real(*parts: Tensor) -> Tensor:
    return torch.view_as_real(torch.cat(parts, -1)).flatten(-2)


class Reader(nn.Module):
    """From a view to costs."""

    def __init__(self, history: int, horizon: int, hidden: int) -> None:
        super().__init__()
        self.meeting = _network(4 * history + 6, hidden, hidden, hidden + 1)
        self.person = _network(2 * history + 2 * hidden, 2 * hidden, 2 * hidden, 2 * horizon + 2)
        self.care = _network(hidden + 1, hidden, _PAIR_NUMBERS)
        for parameter in (*self.person[-1].parameters(), *self.care[-1].parameters()):
            nn.init.zeros_(parameter)  # it starts at constant velocity

    def forward(self, view: View) -> Costs:
        hidden = self.meeting[:-1](view.pair_features)
        wish, firmness = self._wishes(view, hidden)
        people = torch.arange(len(wish), device=wish.device)
        pairs = torch.stack([people[:, None].expand_as(view.others), view.others])
        facing = (view.velocity + 0.2j * view.way).sgn()[:, None].expand_as(view.offset)
        messages = self.meeting[-1](hidden)
        numbers = _pair_numbers(self.care(messages), facing, view.offset, view.drift)
        return Costs(view.now[:, 0], wish, firmness, pairs[:, view.is_real], numbers[view.is_real])

    def wish(self, view: View) -> Tensor:
        """`Costs.wish` alone, which is all that a prediction without the game needs."""
        return self._wishes(view, self.meeting[:-1](view.pair_features))[0]

    def _wishes(self, view: View, hidden: Tensor) -> tuple[Tensor, Tensor]:
        found = self.person(torch.cat([view.own_features, self._pooled(view, hidden)], -1))
        change = view.way * torch.view_as_complex(found[:, 2:].unflatten(1, (-1, 2)).contiguous())
        return view.velocity + change, found[:, :2].tanh().exp()

    def _pooled(self, view: View, hidden: Tensor) -> Tensor:
        """A weighted mean and a weighted sum of the messages that `meeting` gives each person.

        A message's last number is its score. The last layer is linear, so it can follow the sums,
        and run twice for each person instead of once for each neighbour.
        """
        last = cast(nn.Linear, self.meeting[-1])
        weight, score_weight = last.weight.split(last.in_features)
        bias, score_bias = last.bias.split(last.in_features)
        scores = nn.functional.linear(hidden, score_weight, score_bias).squeeze(-1)
        scores = scores.masked_fill(~view.is_real, -30.0)
        shares = torch.stack([scores.softmax(1) * view.is_real, scores.sigmoid() / 3], 1)
        pooled = (shares @ hidden) @ weight.T + shares.sum(-1, keepdim=True) * bias
        return pooled.flatten(1)


def _pair_numbers(raw: Tensor, facing: Tensor, offset: Tensor, drift: Tensor) -> Tensor:
    """Limited to where the game has an equilibrium that is quick to find."""
    care, tie, ahead, length, width, aside = raw.split(1, -1)
    shape = torch.cat([0.6 * (0.6 * length.tanh()).exp(), 0.45 * (0.5 * width.tanh()).exp()], -1)
    centre = 0.4 * torch.complex(ahead.tanh(), aside.tanh()) * facing
    company = (-_squared(offset) / 3 - _squared(drift) / 0.15).exp()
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

    def wished(self, start: Tensor, wish: Tensor) -> Tensor:
        return torch.view_as_real(start[:, None] + self.dt * wish.cumsum(1))

    def forward(self, costs: Costs) -> tuple[Tensor, Tensor]:
        """The paths, and for whom they are an equilibrium."""
        wish, wished = torch.view_as_real(costs.wish), self.wished(costs.start, costs.wish)
        data = torch.cat([wish, costs.firmness[:, None].expand_as(wish)], -1)
        start, init = torch.view_as_real(costs.start), torch.cat([wished, wish], -1)
        solution = self.layer(start, costs.pairs, data, costs.pair_data, init)
        return solution.states.where(solution.solved[:, None, None], wished), solution.solved
