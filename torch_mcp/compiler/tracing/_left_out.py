"""Infinite bounds and zero prices that a layout has no rows for, although they may change."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ...compat._pytorch import plain_copy
from ._captured import is_same


class LeftOut:
    def __init__(self, limits: Iterable[object]) -> None:
        tensors = (x for x in limits if isinstance(x, Tensor))
        self._seen = [(x, plain_copy(x)) for x in tensors if _mask(x).any()]

    def are_same(self) -> bool:
        return not self._seen or all(
            is_same(x, old) or torch.equal(_mask(x), _mask(old)) for x, old in self._seen
        )


def _mask(x: Tensor) -> Tensor:
    return torch.stack([x.isinf(), x == 0]).cpu()
