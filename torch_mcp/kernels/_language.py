"""The words of the kernel language, for code that runs only in a compiled kernel.

`docs/kernels.md` defines the language.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, cast

from ..solver import _arithmetic
from ._memory import LevelSchedule

Memory = _arithmetic.Memory

# The solver's own, with the types that they have for one instance.
span = cast(Callable[[int], Iterable[int]], _arithmetic.span)
total = cast(Callable[[float, float], float], _arithmetic.total)
largest = cast(Callable[[float, float], float], _arithmetic.largest)
add_at = cast(Callable[[Memory, int, float], None], _arithmetic.add_at)
reciprocal = cast(Callable[[float], float], _arithmetic.reciprocal)


class Untranslatable(ValueError):
    """Code is outside the kernel language. The message has its file and line."""


class Refusal(Exception):
    """The same, on its way to the statement that knows where it is."""


def alone() -> AbstractContextManager[None]:
    """One thread runs the block, while the others wait."""
    raise NotImplementedError


def scheduled(schedule: LevelSchedule) -> Iterable[Any]:
    """Each instruction's fields. The threads share out a level, as they do a `span`."""
    raise NotImplementedError


def is_assigned(name: str) -> bool:
    """Whether any statement so far that can run assigns this local. It is a constant."""
    raise NotImplementedError


def lane_count() -> int:
    """In C, where the compiler's target decides it."""
    raise NotImplementedError


def nanoseconds() -> int:
    """A clock that starts anywhere."""
    raise NotImplementedError
