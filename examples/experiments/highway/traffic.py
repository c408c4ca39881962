"""Driving in closed loop among the learned drivers.

At each step every other car applies the first control of the learned game. In that game the ego is
a driver like any other, so they see what it has done, and never its plan.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcp import RecedingHorizon

from .bodies import distances, outlines
from .dataset import Case
from .lanes import LOOK_AHEAD, Lane
from .motion import Motion, headings
from .planner import View, choose_players, make_view
from .predictors import Predictors
from .scenes import PAST, Scene, observe, offsets
from .vectors import from_frame, in_frame, unit

_NEAR, _DENSE = 20.0, 2  # traffic is dense with so many cars of the next lane within so many metres
_SLOWEST = 3.0  # m/s, for the ego at the start
_BEND = 0.25  # radians. A lane that bends more turns off
_CLEAR = 0.5  # metres, from the ego to any other car at the start


class Episode(NamedTuple):
    case: Case
    ego: int
    shift: float  # from its lane to the one that it wants, in metres to the left


class Move(NamedTuple):
    """One call of the planner, and what all cars then did."""

    state: Tensor
    view: View
    is_reset: bool
    action: Tensor  # the ego's
    is_solved: bool
    is_traffic_solved: bool
    controls: Tensor  # `(cars, 2)`
    path: Tensor  # `(cars, ticks, 2)`
    headings: Tensor
    offset: float  # of the ego from the lane that it wants, afterwards


@dataclass
class Drive:
    """An episode as it unfolds."""

    episode: Episode
    scene: Scene
    goal: Lane  # abreast of the ego
    moves: list[Move] = field(default_factory=list)

    def track(self) -> tuple[Tensor, Tensor]:
        """Everyone's places and headings at each tick."""
        places = torch.cat([move.path for move in self.moves], 1)
        return places, torch.cat([move.headings for move in self.moves], 1)


def find_episodes(cases: Sequence[Case], count: int, seconds: float) -> list[Episode]:
    """At most `count`, spread evenly over the test's moving cars that have dense traffic beside."""
    found = [x for case in cases for x in _candidates(case) if _goes_on(x, seconds)]
    chosen = torch.linspace(0, len(found) - 1, min(count, len(found))).round().long()
    return [found[k] for k in chosen.tolist()]


def _candidates(case: Case) -> Iterator[Episode]:
    cars = case.example.scene.cars
    relative = offsets(cars)
    is_moving = in_frame(cars.velocity, cars.direction)[case.rows, 0] > _SLOWEST
    corners = outlines(cars.place[:, None], cars.heading[:, None], cars.size)
    is_clear = distances(corners, case.rows, within=_CLEAR)[:, 0] >= _CLEAR
    for ego in case.rows[is_moving & is_clear].tolist():
        along, across = relative[ego].unbind(-1)
        for shift in filter(None, (cars.sides[ego] * torch.tensor([1, -1])).tolist()):
            is_beside = ((across - shift).abs() < abs(shift) / 2) & (along.abs() < _NEAR)
            if is_beside.sum() >= _DENSE:
                yield Episode(case, ego, shift)


def _goes_on(episode: Episode, seconds: float) -> bool:
    """Whether neither lane turns off within the ego's reach."""
    start = _begin(episode)
    cars, lanes = start.scene.cars, episode.case.example.recording.lanes
    reach = seconds * cars.velocity[episode.ego].norm().item() + _NEAR
    points = torch.stack([cars.lane[episode.ego], start.goal.points])
    for _ in range(math.ceil(reach / LOOK_AHEAD[-1])):
        directions = unit(points[:, -1] - points[:, -2])
        if (directions @ start.goal.direction).min() < math.cos(_BEND):
            return False
        points = lanes.find(points[:, -1], directions).points
    return True


@torch.no_grad()
def drive(
    model: Predictors, planner: RecedingHorizon, episodes: Sequence[Episode], players: int,
    moves: int, reacts: bool,
) -> list[Drive]:  # fmt: skip
    """All episodes are planned as one batch."""
    drives = [_begin(episode) for episode in episodes]
    plan, before = None, None
    for _ in range(moves):
        rows = torch.stack(
            [choose_players(x.scene, x.episode.ego, x.goal, players) for x in drives]
        )
        views = [
            make_view(x.scene, own, x.goal, model.motion.horizon, reacts)
            for x, own in zip(drives, rows, strict=True)
        ]
        states = torch.stack([view.cars()[0].state for view in views])
        # The last plan is no start for a game among other players.
        resets = (
            torch.ones(len(drives), dtype=torch.bool) if before is None else (rows != before).any(1)
        )
        batch = map(torch.stack, zip(*views, strict=True))
        plan = planner.plan(states, *batch, previous=plan, reset=resets)
        before = rows
        forecasts = model.forecast([x.scene for x in drives])
        for k, (own, forecast) in enumerate(zip(drives, forecasts, strict=True)):
            action = plan.action[0][k]
            controls = forecast.game[:, 0].clone()
            controls[own.episode.ego] = action
            call = states[k], views[k], bool(resets[k]), action, bool(plan.solution.solved[k])
            moved = _move(own, controls, model.motion)
            own.moves.append(Move(*call, bool(forecast.solved.all()), *moved))
    return drives


def _begin(episode: Episode) -> Drive:
    scene = episode.case.example.scene
    ego = scene.cars.take(torch.tensor([episode.ego]))
    beside = ego.lane[:, 0] + from_frame(torch.tensor([0.0, episode.shift]), ego.direction)
    goal = episode.case.example.recording.lanes.find(beside, ego.direction)
    return Drive(episode, scene, Lane(*(x[0] for x in goal)))


def _move(own: Drive, controls: Tensor, motion: Motion) -> tuple[Tensor, Tensor, Tensor, float]:
    """Advances the drive by one step, and returns the last fields of a `Move`."""
    cars, lanes = own.scene.cars, own.episode.case.example.recording.lanes
    speeds = in_frame(cars.velocity, cars.direction)[:, 0]
    along = controls[:, 0].maximum(-speeds.relu() / motion.dt)  # brakes do not reverse a car
    controls = torch.stack([along, controls[:, 1]], -1)
    path = motion.path(cars, controls[:, None].expand(-1, motion.horizon, -1))
    path = path[:, : motion.ticks_a_step]
    turned = headings(cars, path)
    past = torch.cat([cars.past, path], 1)[:, -PAST - 1 :]
    own.scene = observe(past, turned[:, -1], cars.size, lanes, own.scene.neighbours.shape[1])

    place, direction = path[own.episode.ego, -1], own.goal.direction
    abreast = own.goal.points[0] + ((place - own.goal.points[0]) @ direction) * direction
    own.goal = Lane(*(x[0] for x in lanes.find(abreast[None], direction[None])))
    offset = in_frame(place - own.goal.points[0], own.goal.direction)[1]
    return controls, path, turned, float(offset)
