"""Lanes, footprints and rotations, for plain PyTorch and for a problem's functions.

Leading dimensions are batch dimensions, and broadcast. Each function is twice differentiable
wherever its value is unique. See docs/geometry.md.
"""

import functools

import torch
from torch import Tensor

from . import _checks
from .problems import _curve, _rotations

__all__ = ["discs", "lane_coordinates", "rotation", "rotation_vector"]


def lane_coordinates(points: Tensor, place: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where a place lies beside a smooth curve, which goes on straight past its ends.

    Args:
        points: `(..., count, 2)`, at least two, through which the curve runs in order. If two
            neighbours are equal, the results are NaN.
        place: `(..., 2)`.

    Returns:
        `(along, offset, heading)`, at the curve's nearest point: the curve's length from the first
        of `points`, the distance to the place, which is positive on the left, and the curve's
        direction in radians, which goes on past ±π as the curve turns.
    """
    _check("points", points, ("count", 2))
    _check("place", place, (2,), "Pass a position, such as state[..., :2].")
    if points.shape[-2] < 2:
        raise ValueError(f"points must have at least two rows, got shape {tuple(points.shape)}.")
    _checks.broadcast({"points": points.shape[:-2], "place": place.shape[:-1]})
    dtype, working = _dtypes(points, place)
    along, offset, heading = _curve.coordinates(points.to(working), place.to(working))
    return along.to(dtype), offset.to(dtype), heading.to(dtype)


def discs(
    pose: Tensor, length: float | Tensor, width: float | Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Equal discs in a row that cover a rectangle, each through the corners of its own slice.

    Args:
        pose: `(..., 3)`, the x and y of the rectangle's centre, and its heading.
        length, width: along the heading and across it. Each is a number, or a tensor of the batch.
        count: of the discs.

    Returns:
        `(centres, radius)`. The centres are `(..., count, 2)`, from the back to the front, and the
        radius is `(...)`.
    """
    _check("pose", pose, (3,), "Pass (x, y, heading), such as state[..., :3].")
    count = _checks.count("count", count, least=1)
    dtype, _ = _dtypes(pose, *(x for x in (length, width) if isinstance(x, Tensor) and x.ndim))
    length, width = (_size(*given, pose, dtype) for given in (("length", length), ("width", width)))
    shapes = {"pose": pose.shape[:-1], "length": length.shape, "width": width.shape}
    batch = _checks.broadcast(shapes)
    pose = pose.to(dtype).expand(*batch, 3)
    spacing = length / count
    axis = spacing[..., None] * torch.stack([pose[..., 2].cos(), pose[..., 2].sin()], -1)
    shifts = torch.arange(count, dtype=dtype, device=pose.device)[:, None] - (count - 1) / 2
    radius = (spacing**2 + width**2).sqrt() / 2
    return pose[..., None, :2] + shifts * axis[..., None, :], radius.expand(batch)


def rotation(vector: Tensor) -> Tensor:
    """The matrix `(..., 3, 3)` that turns about `vector`, `(..., 3)`, by its length in radians."""
    _check("vector", vector, (3,))
    dtype, working = _dtypes(vector)
    return _rotations.exponential(vector.to(working)).to(dtype)


def rotation_vector(matrix: Tensor) -> Tensor:
    """The vector `(..., 3)`, no longer than π, whose `rotation` is this matrix, `(..., 3, 3)`.

    At half a turn it is either of two opposite ones. A matrix that is only nearly a rotation gets
    that of a rotation near it.
    """
    _check("matrix", matrix, (3, 3))
    dtype, working = _dtypes(matrix)
    return _rotations.logarithm(matrix.to(working)).to(dtype)


def _check(name: str, value: object, shape: tuple[int | str, ...], advice: str = "") -> None:
    """A size that is given by a name may be any."""
    if not isinstance(value, Tensor) or value.is_complex():
        found = getattr(value, "dtype", None) if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} must be a real tensor, got {found}. Use torch.as_tensor.")
    sizes = zip(reversed(shape), reversed(value.shape), strict=False)
    if value.ndim < len(shape) or any(isinstance(a, int) and a != b for a, b in sizes):
        expected = ", ".join(map(str, ("...", *shape)))
        message = f"{name} must have shape ({expected}), got {tuple(value.shape)}. {advice}"
        raise ValueError(message.rstrip())


def _size(name: str, value: float | Tensor, pose: Tensor, dtype: torch.dtype) -> Tensor:
    if not isinstance(value, Tensor):
        value = torch.tensor(_checks.positive(name, value, or_zero=True), dtype=dtype)
    _check(name, value, ())
    return value.to(pose.device, dtype)


def _dtypes(*tensors: Tensor) -> tuple[torch.dtype, torch.dtype]:
    """Of the results, and of the work, for which half precision is too coarse."""
    dtype = functools.reduce(torch.promote_types, [x.dtype for x in tensors])
    dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
    return dtype, torch.promote_types(dtype, torch.float32)
