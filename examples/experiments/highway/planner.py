"""A planner for one car, the ego, which wants the next lane. It can be exported to C.

It plays the learned game with a few cars near it. The network is inside the problem, so the
parameters are only what a car can observe. A neighbour that does not play keeps its velocity.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_mcp import Agent, RecedingHorizon, TrajectoryGame
from torch_mcp.dynamics import Dynamics

from . import game
from .lanes import LOOK_AHEAD, Lane
from .motion import Motion, advance
from .network import Reader
from .scenes import PAST, Cars, Scene
from .vectors import in_frame

_LIMITS = [-8.0, -1.5], [3.0, 1.5]  # of the ego's acceleration along and across its lane, m/s²
_SLOPE = 0.3  # it moves sideways at no more than this share of its speed
_PULL = 4.0  # its price of each metre from the lane that it wants
_DAMPING = 2.0  # of the square of its sideways speed
_EFFORT = 2.0  # of the square of its sideways acceleration
_CAUTION = 2.0  # of a gap below `_SAFE_GAP`
_SAFE_GAP = 0.7  # metres
_SKIN = 0.2  # metres, over which that price sets in
_ELASTIC = 1000.0  # the price of breaking `_steering`, which a car may already do at the start
_HEEDED = 4  # the other players pay only for their nearest neighbours, which keeps the C smaller


class View(NamedTuple):
    """The planner's parameters. The first five are `Cars`, with a row for each player that has
    the player and then its neighbours. The ego is the first player.
    """

    past: Tensor
    heading: Tensor
    size: Tensor
    lane: Tensor  # of the player alone, as is the next
    sides: Tensor
    is_real: Tensor  # `(players, neighbours)`
    plays: Tensor  # `(players, neighbours, players)`: 1 where that neighbour is that player
    goal: Tensor  # a point on the lane that the ego wants, and its direction
    step: Tensor  # 0, 1, 2 and so on

    def cars(self) -> tuple[Cars, Cars]:
        """The players, and their neighbours, whose lanes nothing reads."""
        own = Cars(self.past[:, 0], self.heading[:, 0], self.size[:, 0], self.lane, self.sides)
        return own, own._replace(
            past=self.past[:, 1:], heading=self.heading[:, 1:], size=self.size[:, 1:]
        )

    def directions(self) -> Tensor:
        return Lane(self.lane, self.sides).direction


def choose_players(scene: Scene, ego: int, goal: Lane, count: int) -> Tensor:
    """The ego, and those of its neighbours that are nearest to the place that it wants.

    Where it has too few, it is repeated, and the copies affect nobody.
    """
    rows = scene.neighbours[ego]
    along, across = in_frame(scene.cars.place[rows] - goal.points[0], goal.direction).unbind(-1)
    distances = torch.hypot(along, 5 * across).where(scene.is_real[ego], torch.inf)
    nearest = rows[distances.topk(count - 1, largest=False).indices]
    return torch.cat([torch.tensor([ego]), nearest.sort().values])


def make_view(scene: Scene, players: Tensor, goal: Lane, horizon: int, reacts: bool) -> View:
    """Unless it expects them to react, all of the ego's neighbours keep their velocities."""
    neighbours, is_real = scene.neighbours[players], scene.is_real[players]
    seen = scene.cars.take(torch.cat([players[:, None], neighbours], 1))
    is_copy = (players == players[0]) & (torch.arange(len(players)) > 0)
    plays = (neighbours[..., None] == players) & ~is_copy & reacts
    view = View(
        past=seen.past,
        heading=seen.heading,
        size=seen.size,
        lane=seen.lane[:, 0],
        sides=seen.sides[:, 0],
        is_real=is_real,
        plays=plays,
        goal=torch.stack([goal.points[0], goal.direction]),
        step=torch.arange(horizon),
    )
    return View(*(x.double() for x in view))


def make_planner(
    reader: Reader, motion: Motion, players: int, neighbours: int, **options: Any
) -> RecedingHorizon:
    def cost(
        player: int, states: tuple[Tensor, ...], controls: tuple[Tensor, ...], *view: Tensor
    ) -> Tensor:
        return _cost(reader, motion, player, states, controls[player], View(*view))

    def step(player: int, state: Tensor, control: Tensor, *view: Tensor) -> Tensor:
        return advance(state, control, View(*view).directions()[player], motion.dt)

    moves = [Dynamics(functools.partial(step, k), 4, 2) for k in range(players)]
    costs = [functools.partial(cost, k) for k in range(players)]
    ego = Agent(moves[0], costs[0], control_bounds=_LIMITS, constraints=_steering)
    seen = players, 1 + neighbours
    problem = TrajectoryGame(
        [ego, *map(Agent, moves[1:], costs[1:])],
        motion.horizon,
        params={
            "past": (*seen, PAST + 1, 2),
            "heading": (*seen, 2),
            "size": (*seen, 2),
            "lane": (players, len(LOOK_AHEAD), 2),
            "sides": (players, 2),
            "is_real": (players, neighbours),
            "plays": (players, neighbours, players),
            "goal": (2, 2),
        },
        stage_params={"step": ()},
    )
    return RecedingHorizon(problem, elastic=_ELASTIC, on_failure="ignore", **options)


def _steering(states: tuple[Tensor, ...], _: tuple[Tensor, ...], *view: Tensor) -> Tensor:
    """The ego neither slides sideways nor reverses."""
    speed, drift = in_frame(states[0][2:], View(*view).directions()[0])
    return _SLOPE * speed + torch.stack([drift, -drift]) + 0.01


def _cost(
    reader: Reader, motion: Motion, player: int, states: tuple[Tensor, ...], control: Tensor,
    view: View,
) -> Tensor:  # fmt: skip
    """One player's, at one step."""
    cars, others = (x.take(slice(player, player + 1)) for x in view.cars())
    is_real, plays, state = view.is_real[player], view.plays[player], states[player]
    costs = reader(cars, others, is_real[None])
    is_now = torch.arange(motion.horizon) == view.step
    own = is_now.to(state) @ game.stage_data(cars, costs, motion.dt)[0]
    pairs = game.pair_data(cars, others, costs.care)[0]

    time = motion.dt * (view.step + 1)
    coasting = torch.cat([others.place + time * others.velocity, others.velocity], -1)[0]
    around = plays @ torch.stack(states) + (1 - plays.sum(-1, keepdim=True)) * coasting
    pay = torch.vmap(game.pair_cost, (None, 0, 0))
    if player > 0:
        paid = pay(state, around[:_HEEDED], pairs[:_HEEDED])
        return game.stage_cost(state, control, own) + is_real[:_HEEDED] @ paid

    # The ego keeps the learned costs along its lane. Across it, it has an aim of its own.
    gaps = torch.vmap(game.clearance, (None, 0, 0))(state, around, pairs)
    risks = nn.functional.softplus((_SAFE_GAP - gaps) / _SKIN).square()
    paid = pay(state, around, pairs) + _CAUTION * risks
    along = game.stage_cost(state, control, game.along_only(own))
    offset = in_frame(state[:2] - view.goal[0], view.goal[1])[1]
    drift = in_frame(state[2:], view.goal[1])[1]
    aim = _PULL * (offset.square() + 0.25).sqrt() + _DAMPING * drift**2 + _EFFORT * control[1] ** 2
    return along + aim + is_real @ paid
