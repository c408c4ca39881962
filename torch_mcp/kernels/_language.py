"""The words of the kernel language that the solver's own vocabulary lacks.

`docs/kernels.md` defines the language. These functions have a meaning only in a compiled kernel.
"""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

from ._memory import LevelSchedule

Memory = Any  # an array, a table or a pointer. In Python it is only a description of those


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


def nanoseconds() -> int:
    """A clock that starts anywhere."""
    raise NotImplementedError
