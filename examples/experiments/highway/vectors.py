"""Vectors in the plane. A direction is a unit vector, and leading dimensions broadcast."""

import torch
from torch import Tensor


def in_frame(vector: Tensor, direction: Tensor) -> Tensor:
    """The vector's parts along the direction, and to its left."""
    along = vector[..., 0] * direction[..., 0] + vector[..., 1] * direction[..., 1]
    across = vector[..., 1] * direction[..., 0] - vector[..., 0] * direction[..., 1]
    return torch.stack([along, across], -1)


def from_frame(parts: Tensor, direction: Tensor) -> Tensor:
    """The inverse of `in_frame`."""
    x = parts[..., 0] * direction[..., 0] - parts[..., 1] * direction[..., 1]
    y = parts[..., 0] * direction[..., 1] + parts[..., 1] * direction[..., 0]
    return torch.stack([x, y], -1)


def unit(vector: Tensor) -> Tensor:
    return torch.nn.functional.normalize(vector, dim=-1)
