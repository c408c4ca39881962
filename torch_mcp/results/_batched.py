"""Indexing and joining results as if each were a tensor of its batch's shape.

A result's *fields* are tensors with the batch's dimensions in front, and then some of their own.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..compat._pytorch import register_collation

# From the same field of each operand, and how many dimensions are that field's own.
Operation = Callable[[Sequence[Tensor], int], Tensor]


def selection(like: Tensor, index: Any) -> Operation:
    """`like` has the batch's shape."""
    count = like.numel()
    chosen = torch.arange(count, device=like.device).reshape(like.shape)[index]

    def select(fields: Sequence[Tensor], own: int) -> Tensor:
        shape = fields[0].shape[like.ndim :]
        rows = fields[0].reshape((count, *shape)).index_select(0, chosen.flatten())
        return rows.reshape((*chosen.shape, *shape))

    return select


def read_call(
    kind: type, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any] | None
) -> tuple[Sequence[Any], Operation]:
    """The operands of a call of PyTorch's on results of this kind, and what it does to fields."""
    name = getattr(function, "__name__", function)
    if function is torch.where:
        operands, operation = _choice(*args, **kwargs or {})
    elif function in (torch.cat, torch.concat, torch.concatenate, torch.stack):
        operands, operation = _junction(function, *args, **kwargs or {})
    else:
        raise TypeError(
            f"A {kind.__name__} goes into torch.cat, torch.stack and torch.where, but not into "
            f"{name}. Pass one of its tensors."
        )
    for operand in operands:
        if not isinstance(operand, kind):
            raise TypeError(
                f"torch.{name} joins a {kind.__name__} only with another {kind.__name__}, "
                f"got {type(operand).__name__}."
            )
    return operands, operation


def collate_by_stacking(kind: type) -> None:
    """Teach `default_collate`, and so a `DataLoader`."""
    register_collation(kind, lambda batch, **_: torch.stack(list(batch)))


def _junction(
    function: Callable[..., Tensor], tensors: Sequence[Any], dim: int = 0, axis: int | None = None
) -> tuple[Sequence[Any], Operation]:
    place = dim if axis is None else axis
    return tensors, lambda fields, own: function(fields, place - own if place < 0 else place)


def _choice(condition: Tensor, input: Any, other: Any) -> tuple[Sequence[Any], Operation]:
    if not isinstance(condition, Tensor) or condition.dtype != torch.bool:
        found = getattr(condition, "dtype", type(condition).__name__)
        raise TypeError(f"torch.where's condition must be a tensor of booleans, got {found}.")

    def choose(fields: Sequence[Tensor], own: int) -> Tensor:
        return torch.where(condition[(..., *[None] * own)], fields[0], fields[1])

    return (input, other), choose
