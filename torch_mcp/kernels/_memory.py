"""What a kernel keeps its numbers in. A printer decides where each lies, and skips unused ones."""

import functools
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

# Memory of two owners may overlap, unless one's path leads to the other's.
Owner = tuple[object, ...]


class Scalar(IntEnum):
    """In arithmetic, the later of two types wins, and a mask with a number gives lanes."""

    BOOL = 0
    INT = 1  # 32 bits, for indices
    WORD = 2  # 64 bits, for addresses and for what grows with the batch
    FLOAT = 3  # 64 bits
    MASK = 4  # a truth for each of the instances in a CPU's register
    LANES = 5  # a float for each
    OFFSET = 6  # an index times the size of an entry in bytes. It takes no arithmetic


@dataclass(frozen=True, eq=False)
class Array:
    """Floats or words that the threads of one instance share."""

    name: str
    length: int
    owner: Owner = ()
    element: Scalar = Scalar.FLOAT
    is_hot: bool = False  # a GPU runs fewer blocks at once, to keep it in shared memory


@dataclass(frozen=True, eq=False)
class Cell:
    """One float or word, which reads and is assigned as an attribute."""

    name: str
    type: Scalar
    owner: Owner = ()
    is_replicated: bool = False  # every thread computes it. Otherwise one does, for all


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers that are known when the kernel is compiled."""

    name: str
    values: NDArray

    @functools.cached_property
    def element(self) -> Scalar:
        if self.values.dtype.kind == "f":
            return Scalar.FLOAT
        if self.values.dtype.kind == "b":
            return Scalar.BOOL
        return Scalar.INT if abs(self.values).max(initial=0) < 2**31 else Scalar.WORD

    @functools.cached_property
    def is_uniform(self) -> bool:
        return self.values.tobytes() == self.values[:1].tobytes() * len(self.values)

    @functools.cached_property
    def by_entry(self) -> "LevelSchedule":
        """Each position once, with those that hold the same number in one chain."""
        positions = np.arange(len(self.values))
        return LevelSchedule(self.name, positions[:, None], 0 * positions, self.values)


@dataclass(frozen=True, eq=False)
class LevelSchedule:
    """Instructions, each a row of integers that are not negative, and what may run at once.

    Levels run in rising order. Within a level, the instructions of one *chain* run in the order
    given, and different chains must not depend on each other.
    """

    name: str
    fields: NDArray[np.int64]
    levels: NDArray[np.int64]
    chains: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.fields)

    @functools.cached_property
    def order(self) -> NDArray[np.int64]:
        """By level and then by chain."""
        return np.lexsort((self.chains, self.levels))

    @functools.cached_property
    def columns(self) -> list[Table]:
        """Each field, in an order for one thread."""
        return [Table(self.name, column) for column in self.fields[self.order].T]
