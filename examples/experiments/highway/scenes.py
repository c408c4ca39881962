"""What a model may know at one step, and what happened next."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .lanes import Lane, LaneMap
from .recordings import TICK, Recording
from .vectors import in_frame

PAST = 10  # ticks before the present
_ACROSS, _BEHIND = 5.0, 1.5  # how much more a metre that way counts than one ahead, for neighbours
_LOOKING_AHEAD = 0.0, 1.0, 2.0, 3.0  # seconds. Neighbours are the nearest at any of these
_SIGHT = 80.0  # in that measure


class Cars(NamedTuple):
    """What is known of each of some cars. They may have any leading dimensions."""

    past: Tensor  # `(cars, PAST + 1, 2)`. The last is the present
    heading: Tensor
    size: Tensor
    lane: Tensor  # this and the next are the fields of a `Lane`
    sides: Tensor

    @property
    def place(self) -> Tensor:
        return self.past[..., -1, :]

    @property
    def velocity(self) -> Tensor:
        return (self.past[..., -1, :] - self.past[..., -2, :]) / TICK

    @property
    def state(self) -> Tensor:
        return torch.cat([self.place, self.velocity], -1)

    @property
    def direction(self) -> Tensor:
        """That of the lane. A car's controls and costs are along and across it."""
        return Lane(self.lane, self.sides).direction

    def take(self, rows: Tensor | slice) -> "Cars":
        return Cars(*(x[rows] for x in self))


class Scene(NamedTuple):
    """All cars in view. A batch is one scene whose parts do not see each other."""

    cars: Cars
    neighbours: Tensor  # `(cars, most)`: rows of the nearest
    is_real: Tensor  # False where a car has fewer

    def to(self, device: torch.device) -> "Scene":
        cars = Cars(*(x.to(device) for x in self.cars))
        return Scene(cars, self.neighbours.to(device), self.is_real.to(device))

    def mirrored(self) -> "Scene":
        flip = torch.tensor([1.0, -1.0])
        past, heading, size, lane, sides = self.cars
        cars = Cars(flip * past, flip * heading, size, flip * lane, sides.flip(-1))
        return self._replace(cars=cars)


class Example(NamedTuple):
    recording: Recording
    step: int
    ids: list[int]
    scene: Scene
    future: Tensor  # `(cars, ticks, 2)`, with NaN once a car has left


def observe(past: Tensor, heading: Tensor, size: Tensor, lanes: LaneMap, most: int) -> Scene:
    cars = Cars(past, heading, size, *lanes.find(past[:, -1], heading))
    along, across = torch.stack([offsets(cars, time) for time in _LOOKING_AHEAD]).unbind(-1)
    distances = torch.hypot(along.where(along > 0, _BEHIND * along), _ACROSS * across).amin(0)
    distances.fill_diagonal_(torch.inf)
    padded = torch.nn.functional.pad(distances, (0, most), value=torch.inf)
    nearest = padded.topk(most, largest=False)
    is_real = nearest.values < _SIGHT
    return Scene(cars, nearest.indices.where(is_real, torch.arange(len(past))[:, None]), is_real)


def offsets(cars: Cars, time: float = 0.0) -> Tensor:
    """Entry (i, j) is how far car j is ahead of car i and to its left, once both have coasted."""
    places = cars.place + time * cars.velocity
    return in_frame(places - places[:, None], cars.direction[:, None])


def cut(recording: Recording, step: int, ticks: int, most: int) -> Example:
    """The scene has every car that is in view at this step and at the one before."""
    padded = torch.nn.functional.pad(recording.places, (0, 0, PAST, ticks), value=torch.nan)
    past, future = padded[:, step : step + PAST + 1 + ticks].split([PAST + 1, ticks], 1)
    rows = past[:, -2:].isfinite().all((1, 2)).nonzero()[:, 0]
    # A recorded heading may have been computed from the next place, so take the one before.
    heading = recording.headings[rows, step - 1]
    scene = observe(_filled(past[rows]), heading, recording.sizes[rows], recording.lanes, most)
    return Example(recording, step, [recording.ids[k] for k in rows.tolist()], scene, future[rows])


def _filled(past: Tensor) -> Tensor:
    """Before a car came into view, it is taken to have kept its velocity."""
    for tick in reversed(range(PAST - 1)):
        guess = 2 * past[:, tick + 1] - past[:, tick + 2]
        past[:, tick] = past[:, tick].where(past[:, tick].isfinite(), guess)
    return past


def join(scenes: Sequence[Scene]) -> Scene:
    cars = Cars(*(torch.cat(x) for x in zip(*(scene.cars for scene in scenes), strict=True)))
    counts = torch.tensor([len(scene.neighbours) for scene in scenes])
    firsts = (counts.cumsum(0) - counts).repeat_interleave(counts)
    neighbours = torch.cat([scene.neighbours for scene in scenes]) + firsts[:, None]
    return Scene(cars, neighbours, torch.cat([scene.is_real for scene in scenes]))
