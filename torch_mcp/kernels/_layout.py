"""Where a kernel's arrays, cells and tables lie."""

import collections
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ._ir import Function
from ._memory import Array, Cell, Owner, Table

Variable = Array | Cell
_NARROW = np.uint8, np.int8, np.uint16, np.int16, np.int32


def references(functions: Iterable[Function]) -> collections.Counter[Variable]:
    """How often the code names each array and cell."""
    nodes = (node for function in functions for node in function.nodes)
    return collections.Counter(node for node in nodes if isinstance(node, Variable))


class Arena:
    """One stretch of words. An owner's memory follows its parent's, and overlaps its siblings'."""

    def __init__(self) -> None:
        self._sizes: collections.Counter[Owner] = collections.Counter()
        self._places: dict[Variable, int] = {}  # in its owner's own part

    def __contains__(self, variable: Variable) -> bool:
        return variable in self._places

    @property
    def size(self) -> int:
        return max(map(self._end, self._sizes), default=0)

    def size_with(self, owner: Owner, length: int) -> int:
        owners = {*self._sizes, owner}
        return max(self._end(x) + length * (x[: len(owner)] == owner) for x in owners)

    def add(self, variable: Variable, length: int) -> None:
        self._places[variable] = self._sizes[variable.owner]
        self._sizes[variable.owner] += length

    def offset(self, variable: Variable) -> int:
        owner = variable.owner
        return self._end(owner) - self._sizes[owner] + self._places[variable]

    def _end(self, owner: Owner) -> int:
        return sum(self._sizes[owner[:depth]] for depth in range(len(owner) + 1))


def fill(arena: Arena, variables: Sequence[Variable], copies: int = 1) -> Arena:
    """Add them all. A replicated cell has so many copies."""
    for x in variables:
        arena.add(x, x.length if isinstance(x, Array) else copies if x.is_replicated else 1)
    return arena


def narrowest(table: Table) -> NDArray:
    """Its values in the smallest type that holds them exactly, which spares the cache."""
    values = table.values
    for kind in _NARROW:
        with np.errstate(invalid="ignore"):
            narrow: NDArray = values.astype(kind)
        is_same = narrow.astype(values.dtype).tobytes() == values.tobytes()
        if is_same and (narrow < 0).any() == (values < 0).any():
            return narrow
    return values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
