"""Part 2: give one car's recorded future, and see how much better its followers are predicted."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import drawing
from .dataset import Case
from .intervals import Scores
from .predictors import Predictors
from .recordings import TICK
from .scenes import Cars, offsets

_REACH, _HALF_LANE = 40.0, 1.8  # metres ahead and to either side, within which a car leads another
_RANKS = "first_follower", "second_follower"
_KEYS = "ade", "without_game_ade", "given_ade", "without_game_given_ade"


class Queue(NamedTuple):
    case: Case
    leader: int
    followers: list[tuple[str, int]]  # the rank and the row of those that are scored


def find_leaders(cars: Cars) -> list[int | None]:
    """The nearest car ahead of each in its lane, at present."""
    along, across = offsets(cars).unbind(-1)
    leads = (along > 0) & (along < _REACH) & (across.abs() < _HALF_LANE)
    leads &= cars.direction @ cars.direction.T > 0.8
    nearest = along.where(leads, torch.inf).argmin(1).tolist()
    return [row if has else None for row, has in zip(nearest, leads.any(1), strict=True)]


def _queues(case: Case) -> Iterator[Queue]:
    leaders = find_leaders(case.example.scene.cars)
    followers = defaultdict(list)
    for row in case.rows.tolist():
        ahead = row
        for rank in _RANKS:
            if (ahead := leaders[ahead]) is None:
                break
            followers[ahead].append((rank, row))
    for leader, own in followers.items():
        if case.example.future[leader].isfinite().all():
            yield Queue(case, leader, own)


def _paths(model: Predictors, queues: Sequence[Queue]) -> Iterator[tuple[Tensor, bool]]:
    """For queues of one case: everyone's paths in the order of `_KEYS`, and if the game solved."""
    scene, future = queues[0].case.example.scene, queues[0].case.example.future
    recorded = model.motion.controls(scene.cars, future)
    given = [model.nothing_given(scene) for _ in range(1 + len(queues))]
    for own, queue in zip(given[1:], queues, strict=True):
        own[queue.leader] = recorded[queue.leader]
    plain, *told = model.forecast([scene] * len(given), given)
    for forecast in told:
        controls = plain.game, plain.without_game, forecast.game, forecast.without_game
        paths = torch.stack([model.motion.path(scene.cars, x) for x in controls])
        yield paths, bool(forecast.solved.all())


def judge(model: Predictors, cases: Sequence[Case], folder: Path, credit: str) -> dict[str, Any]:
    errors, groups = defaultdict(list), defaultdict(list)
    solved, every = [], []
    for queues in filter(None, (list(_queues(case)) for case in cases)):
        every += queues
        for queue, (paths, is_solved) in zip(queues, _paths(model, queues), strict=True):
            solved.append(is_solved)
            misses = (paths - queue.case.example.future).norm(dim=-1).mean(-1)
            for rank, row in queue.followers:
                errors[rank].append(misses[:, row])
                groups[rank].append(queue.case.group)
    if not every:
        return {"games": 0}
    _draw(model, max(every, key=_braking), credit, folder / "highway_react.png")
    ranks = {rank: _summary(torch.stack(errors[rank]), groups[rank]) for rank in errors}
    return {"games": len(solved), "solved_share": sum(solved) / len(solved)} | ranks


def _summary(errors: Tensor, groups: list[str]) -> dict[str, Any]:
    scores = Scores(dict(zip(_KEYS, errors.T, strict=True)), groups)
    return scores.means() | {
        "windows": len(groups),
        "gain": scores.gain("given_ade", "ade"),
        "without_game_gain": scores.gain("without_game_given_ade", "without_game_ade"),
        "gain_over_twin": scores.gain("given_ade", "without_game_given_ade"),
    }


def _braking(queue: Queue) -> tuple[int, float]:
    """The picture has the full queue whose leader falls furthest short of its present speed."""
    cars, future = queue.case.example.scene.cars, queue.case.example.future[queue.leader]
    coasted = cars.velocity[queue.leader].norm() * TICK * len(future)
    driven = (future[-1] - cars.place[queue.leader]).norm()
    return len(dict(queue.followers)), float(coasted - driven)


def _draw(model: Predictors, queue: Queue, credit: str, path: Path) -> None:
    ((paths, _),) = _paths(model, [queue])
    followers = {rank.replace("_", " "): row for rank, row in sorted(queue.followers)}
    drawing.draw_reaction(queue.case.example, queue.leader, followers, paths, credit, path)
