"""Cars as rectangles."""

import numpy as np
import torch
from torch import Tensor

from .motion import headings
from .scenes import Cars
from .vectors import from_frame

_CORNERS = torch.tensor([[0.5, 0.5], [-0.5, 0.5], [-0.5, -0.5], [0.5, -0.5]])


def outlines(places: Tensor, directions: Tensor, sizes: Tensor) -> Tensor:
    """`(cars, ticks, 4, 2)`, from places and headings at each tick."""
    return places[..., None, :] + from_frame(
        _CORNERS * sizes[:, None, None], directions[..., None, :]
    )


def distances(corners: Tensor, rows: Tensor, within: float) -> Tensor:
    """From each car in `rows` to the nearest other at each tick, but at most `within`.

    It is zero where two meet. A car whose corners are NaN is not there.
    """
    import shapely  # it comes with commonroad-io, which the other experiments do not need

    centres = corners.mean(2)
    radii = (corners[:, :, 0] - centres).norm(dim=-1)
    at_least = (centres[rows, None] - centres).norm(dim=-1) - radii[rows, None] - radii
    at_least[torch.arange(len(rows)), rows] = torch.inf
    own, other, tick = (at_least < within).nonzero().unbind(1)
    first, second = (shapely.polygons(corners[x, tick].numpy()) for x in (rows[own], other))
    found = np.full((len(rows), corners.shape[1]), within)
    np.minimum.at(found, (own.numpy(), tick.numpy()), shapely.distance(first, second))
    return torch.from_numpy(found)


def overlaps(cars: Cars, paths: Tensor, rows: Tensor) -> Tensor:
    """Whether each car in `rows` ever meets another, if all take these paths."""
    corners = outlines(paths, headings(cars, paths), cars.size)
    return (distances(corners, rows, within=0.01) == 0).any(1)
