"""The drivers' costs, and the game that they all play.

Alone, a driver would apply the accelerations w that the network wishes for it, and so reach the
speeds v_w along its lane. At each step it pays for its own accelerations u and speed v

    f1 (u_along - w_along)² + f2 (u_across - w_across)² + f3 (v - v_w)²,

and for each neighbour, whose centre is s ahead and d to the left, the sum of

    match (v - v_other - usual)²                                to move as the neighbour does,
    tie (s - lag v - spacing)²                                  to follow it, with a delay,
    keep in_lane(d) ahead(s) softplus((L + room - s) / soft)²   to leave room, also if it cuts in,
    softplus((margin - clearance) / skin)²                      not to touch it.

The network sets the wishes, f1 to f3, and each name in the first three lines. L is the s at which
bumpers touch, and `in_lane` and `ahead` are smooth steps. The last line is fixed.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_mcp import CrowdLayer
from torch_mcp.dynamics import Dynamics

from .motion import REAR_AXLE, Motion, advance
from .network import Costs
from .scenes import Cars, Scene
from .vectors import in_frame

_MARGIN = 0.1  # metres
_SKIN = 0.1  # metres
_ROUNDING = 0.2  # metres, of the corners in `clearance`
_SIDEWAYS_FIRMNESS = 3  # the place of f2 in `stage_data`


def stage_data(cars: Cars, costs: Costs, dt: float) -> Tensor:
    """`(cars, horizon, 8)`: the lane's direction, f1 to f3, w and v_w."""
    speed = in_frame(cars.velocity, cars.direction)[:, None, :1]
    speeds = speed + dt * costs.wish[..., :1].cumsum(1)
    along, across, pace = (1.5 * costs.firmness.tanh()).exp().unbind(-1)
    fixed = torch.stack([*cars.direction.unbind(-1), along, 8 * across, 0.2 * pace], -1)
    return torch.cat([fixed[:, None].expand(-1, speeds.shape[1], -1), costs.wish, speeds], -1)


def along_only(data: Tensor) -> Tensor:
    """One step's `stage_data`, with no wish across the lane."""
    return data * (torch.arange(len(data)) != _SIDEWAYS_FIRMNESS)


def stage_cost(state: Tensor, control: Tensor, data: Tensor) -> Tensor:
    direction, firmness, wished = data.split([2, 3, 3])
    chosen = torch.cat([control, in_frame(state[2:], direction)[:1]])
    return firmness @ (chosen - wished).square()


def pair_data(cars: Cars, others: Cars, care: Tensor) -> Tensor:
    """`(cars, neighbours, 18)`: the two bodies, the lane's direction, and the learned numbers.

    These are limited to where the game has an equilibrium that is quick to find.
    """
    direction = cars.direction[:, None].expand_as(others.heading)
    along, across = in_frame(others.place - cars.place[:, None], direction).unbind(-1)
    speed = in_frame(cars.velocity[:, None], direction)[..., 0]
    closing = speed - in_frame(others.velocity, direction)[..., 0]
    is_parallel = (10 * ((others.heading * direction).sum(-1) - 0.5)).sigmoid()
    leads = along.sigmoid() * (-((across / 2) ** 4) - (along / 50) ** 2).exp()

    match = 2 * (2 * care[..., 0] - 4 + 3 * leads).sigmoid() * is_parallel
    usual = closing * (1 - leads + care[..., 1])
    tie = 2 * (2 * care[..., 2] - 2).sigmoid() * is_parallel * leads
    lag = 1.3 * care[..., 3].tanh().exp()
    spacing = along - lag * speed + 3 * care[..., 4]
    keep = 3 * (care[..., 5] - 2).sigmoid() * is_parallel
    room = (2 + 0.5 * softplus(speed)) * care[..., 6].tanh().exp()
    soft = (1 + 0.3 * room) * (0.7 * care[..., 7].tanh()).exp()

    learned = torch.stack([match, usual, tie, lag, spacing, keep, room, soft], -1)
    bodies = torch.broadcast_tensors(_body(cars)[:, None], _body(others))
    return torch.cat([*bodies, direction, learned], -1)


def _body(cars: Cars) -> Tensor:
    """Half of the length and of the width, and where the rear axle is now."""
    axle = cars.place - REAR_AXLE * cars.size[..., :1] * cars.heading
    return torch.cat([cars.size / 2, axle], -1)


def pair_cost(own: Tensor, other: Tensor, data: Tensor) -> Tensor:
    body, other_body, direction, learned = data.split([4, 4, 2, 8])
    match, usual, tie, lag, spacing, keep, room, soft = learned
    length, width = body[:2] + other_body[:2]
    along, across = in_frame(other[:2] - own[:2], direction)
    speed = in_frame(own[2:], direction)[0]
    other_speed = in_frame(other[2:], direction)[0]
    in_lane = (3 * (1 - (across / width).square())).sigmoid()
    ahead = (3 * along / length).sigmoid()
    return (
        match * (speed - other_speed - usual).square()
        + tie * (along - lag * speed - spacing).square()
        + keep * in_lane * ahead * softplus((length + room - along) / soft).square()
        + softplus((_MARGIN - clearance(own, other, data)) / _SKIN).square()
    )


def clearance(own: Tensor, other: Tensor, data: Tensor) -> Tensor:
    """A smooth stand-in for the gap between two rectangles, which is negative where they overlap.

    Two rectangles are apart if their shadows on one of their four axes are. Each points away from
    where its rear axle was at the start.
    """
    halves = data[:2], data[4:6]
    headings = _unit(own[:2] - data[2:4]), _unit(other[:2] - data[6:8])
    turn = _magnitude(in_frame(*headings), rounding=0.03)
    gaps = []
    for heading, half, far_half in zip(headings, halves, reversed(halves), strict=True):
        shadow = far_half[0] * turn + far_half[1] * turn.flip(0)
        apart = _magnitude(in_frame(other[:2] - own[:2], heading), rounding=0.5)
        gaps.append(apart - half - shadow)
    # Parallel cars have each axis twice.
    return _ROUNDING * ((torch.cat(gaps) / _ROUNDING).logsumexp(0) - math.log(2))


def _unit(vector: Tensor) -> Tensor:
    return vector / (vector.square().sum() + 0.01).sqrt()


def _magnitude(x: Tensor, rounding: float) -> Tensor:
    return (x.square() + rounding**2).sqrt()


class Game(nn.Module):
    """From costs to controls. The drivers of a game that fails follow their wishes."""

    def __init__(self, motion: Motion, **options: Any) -> None:
        super().__init__()
        self.motion = motion
        dt = motion.dt
        moves = Dynamics(lambda state, control, data: advance(state, control, data[:2], dt), 4, 2)
        self.layer = CrowdLayer(
            moves, stage_cost, motion.horizon, pair_cost=pair_cost, on_failure="ignore", **options
        )

    def forward(self, scene: Scene, costs: Costs, given: Tensor) -> tuple[Tensor, Tensor]:
        """The controls, and for whom they are an equilibrium. `given` is NaN for free cars."""
        cars, neighbours, is_real = scene
        rows = torch.arange(len(neighbours), device=neighbours.device)
        pairs = torch.stack([rows[:, None].expand_as(neighbours), neighbours])
        wish = costs.wish.where(given.isnan(), given)
        start = wish.detach()
        solution = self.layer(
            cars.state,
            pairs[:, is_real],
            stage_data(cars, costs, self.motion.dt),
            pair_data(cars, cars.take(neighbours), costs.care)[is_real],
            init=torch.cat([self.motion.states(cars, start), start], -1),
            given_controls=given,
        )
        return solution.controls.where(solution.solved[:, None, None], wish), solution.solved
