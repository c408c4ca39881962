"""A map of lanes, which says for any car where its lane goes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .vectors import unit

LOOK_AHEAD = 0.0, 6.0, 12.0, 22.0, 36.0  # metres along a lane
_SPACING = 1.0  # metres between the map's samples
_METRES_A_RADIAN = 6.0  # where lanes cross, a car is in the one that runs its way


class Lanelet(NamedTuple):
    """A stretch of one lane. The edges have matching points, `(points, 2)`."""

    left: np.ndarray
    right: np.ndarray
    successors: list[int]
    has_sides: tuple[bool, bool]  # a lane that runs the same way, on the left and on the right

    @property
    def centre(self) -> np.ndarray:
        return (self.left + self.right) / 2


class Lane(NamedTuple):
    """What each of some cars sees of its lane."""

    points: Tensor  # `(cars, len(LOOK_AHEAD), 2)` on its centre line. The first is abreast
    sides: Tensor  # `(cars, 2)`: the distance to the lane on its left and right, or 0 for none

    @property
    def direction(self) -> Tensor:
        return unit(self.points[..., 1, :] - self.points[..., 0, :])


class LaneMap:
    """At a fork a lane takes the straightest way, and past the map's end it goes straight on."""

    def __init__(self, lanelets: Mapping[int, Lanelet]) -> None:
        self.lanelets = list(lanelets.values())
        points = [_sample(lanelet, lanelets) for lanelet in self.lanelets]
        sides = [
            np.tile(_sides(lanelet), (len(own), 1))
            for lanelet, own in zip(self.lanelets, points, strict=True)
        ]
        self._samples = Lane(*(torch.tensor(np.concatenate(x)).float() for x in (points, sides)))
        self._tree = KDTree(_poses(self._samples.points[:, 0], self._samples.direction))

    def find(self, places: Tensor, headings: Tensor) -> Lane:
        """The lanes of cars at these places, which face in these directions."""
        _, nearest = self._tree.query(_poses(places, headings))
        lane = Lane(*(x[nearest] for x in self._samples))
        along = ((places - lane.points[:, 0]) * lane.direction).sum(-1, keepdim=True)
        return lane._replace(points=lane.points + (along * lane.direction)[:, None])


def _poses(places: Tensor, headings: Tensor) -> np.ndarray:
    return torch.cat([places, _METRES_A_RADIAN * headings], -1).numpy()


def _sides(lanelet: Lanelet) -> np.ndarray:
    width = np.linalg.norm(lanelet.left - lanelet.right, axis=1).mean()
    return width * np.array(lanelet.has_sides)


def _distances(line: np.ndarray) -> np.ndarray:
    return np.append(0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())


def _at(line: np.ndarray, distances: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(distances, _distances(line), x) for x in line.T], -1)


def _last_direction(line: np.ndarray) -> np.ndarray:
    chord = line[-1] - _at(line, _distances(line)[-1] - LOOK_AHEAD[1])
    return chord / np.linalg.norm(chord)


def _sample(lanelet: Lanelet, lanelets: Mapping[int, Lanelet]) -> np.ndarray:
    """The points ahead of each place on a lanelet, `(places, len(LOOK_AHEAD), 2)`."""
    route = lanelet.centre
    length = _distances(route)[-1]
    while _distances(route)[-1] < length + LOOK_AHEAD[-1]:
        direction = _last_direction(route)
        if not (ways := [lanelets[k] for k in lanelet.successors if k in lanelets]):
            route = np.vstack([route, route[-1] + 2 * LOOK_AHEAD[-1] * direction])
            break
        lanelet = ways[np.argmax([_last_direction(way.centre) @ direction for way in ways])]
        route = np.vstack([route, lanelet.centre])
    return _at(route, np.arange(0, length, _SPACING)[:, None] + LOOK_AHEAD)
