"""The elimination of a front, and its two substitutions, as straight-line code.

    A = (D + L) D⁻¹ (D + U)

L is stored by columns, each after its entry of D⁻¹, and U by rows in the same way. Where A is
symmetric but for the signs of rows, U is read from L. Each entry is summed in a register, and
stored once.

The code reads the vectors `slots` and `vector` through the tables `sources` and `variables`.
`lower` and `upper` start at the front's first column. `all_lower` and `all_upper` start at the
factor's, and are read through the table `targets`.
"""

import abc
from collections.abc import Iterable
from typing import Generic, TypeVar

from ._fronts import Place, Shape

Value = TypeVar("Value")
Address = TypeVar("Address")

_MOST_SUMS = 10  # in registers at once


class FrontWriter(abc.ABC, Generic[Value, Address]):
    """A subclass spells the operations, for its target."""

    zero: Value

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._places: dict[Place, int] = {}
        for j, rows in enumerate(shape.below):
            for i in (j, *rows):
                self._places[i, j] = len(self._places)
        self._reached = {place: k for k, place in enumerate(shape.reached)}
        self._given = {x: k for k, x in enumerate(shape.given)}
        self._begun = set(shape.begun)

    def eliminate(self) -> None:
        shape = self.shape
        columns: list[list[int]] = [[] for _ in range(shape.size)]
        for i, j in (*self._places, *shape.reached):
            columns[j].append(i)
        for j, rows in enumerate(columns):
            earlier = [k for k, others in enumerate(shape.below) if j in others]
            for is_upper in (False, True) if shape.signs is None else (False,):
                own = rows[is_upper:]
                for start in range(0, len(own), _MOST_SUMS):
                    self._update(j, own[start : start + _MOST_SUMS], earlier, is_upper)

    def _update(self, j: int, rows: list[int], earlier: list[int], is_upper: bool) -> None:
        """These entries of column j of L, or of row j of U, less the earlier pivots' products."""
        own, other = ("upper", "lower") if is_upper else ("lower", "upper")
        other = other if self.shape.signs is None else own
        sums = {i: self._start(i, j, own) for i in rows}
        for k in earlier:
            if meeting := [i for i in rows if (i, k) in self._places]:
                factor = self._multiply(self._entry(other, j, k), self._entry("lower", k, k))
                for i in meeting:
                    product = self._entry(own, i, k), factor
                    sums[i] = self._subtract(sums[i], *product, self._sign(j, k))
        for i, value in sums.items():
            if i == j < len(self.shape.below):
                value = self._inverse(j, value)
                if self.shape.signs is None:
                    self._store(value, self._address("upper", j, j))
            self._store(value or self.zero, self._address(own, i, j))

    def _start(self, i: int, j: int, side: str) -> Value | None:
        """The Jacobian's entry plus what earlier fronts left. None is zero."""
        terms = [self._entry(side, i, j)] if (i, j) in self._begun else []
        if (k := self._given.get((j, i) if side == "upper" else (i, j))) is not None:
            terms.append(self._load(self._listed("slots", "sources", k)))
        return self._add(*terms) if len(terms) == 2 else next(iter(terms), None)

    def forward(self) -> None:
        """Solve with (D + L) D⁻¹."""
        below = self.shape.below
        x: dict[int, Value] = {}
        for j, rows in enumerate(below):
            self._fetch(x, (j, *rows))
            self._store(x[j], self._listed("vector", "variables", j))
            scaled = self._multiply(x[j], self._entry("lower", j, j)) if rows else self.zero
            for i in rows:
                x[i] = self._subtract(x[i], self._entry("lower", i, j), scaled)
        for i in range(len(below), self.shape.size):
            self._store(x[i], self._listed("vector", "variables", i))

    def backward(self) -> None:
        """Solve with D + U. The nearest row, solved a moment ago, is needed last."""
        x: dict[int, Value] = {}
        for j, rows in reversed(list(enumerate(self.shape.below))):
            self._fetch(x, (j, *rows))
            for i in reversed(rows):
                x[j] = self._subtract(x[j], self._entry("upper", i, j), x[i], self._sign(i, j))
            x[j] = self._multiply(x[j], self._entry("upper", j, j))
            self._store(x[j], self._listed("vector", "variables", j))

    def _fetch(self, x: dict[int, Value], rows: Iterable[int]) -> None:
        x |= {i: self._load(self._listed("vector", "variables", i)) for i in rows if i not in x}

    def _sign(self, i: int, j: int) -> int:
        return 1 if self.shape.signs is None else self.shape.signs[i] * self.shape.signs[j]

    def _entry(self, side: str, i: int, j: int) -> Value:
        return self._load(self._address(side, i, j))

    def _address(self, side: str, i: int, j: int) -> Address:
        if (i, j) in self._places:
            return self._at(side, self._places[i, j])
        return self._listed(f"all_{side}", "targets", self._reached[i, j])

    @abc.abstractmethod
    def _inverse(self, j: int, value: Value | None) -> Value:
        """Of pivot j, with its `added_diagonal`, and no smaller than its `least_pivot`."""

    @abc.abstractmethod
    def _subtract(self, total: Value | None, a: Value, b: Value, sign: int = 1) -> Value:
        """total - sign a b"""

    @abc.abstractmethod
    def _add(self, a: Value, b: Value) -> Value: ...

    @abc.abstractmethod
    def _multiply(self, a: Value, b: Value) -> Value: ...

    @abc.abstractmethod
    def _at(self, rows: str, k: int) -> Address: ...

    @abc.abstractmethod
    def _listed(self, rows: str, table: str, k: int) -> Address:
        """The row that the table's entry k names."""

    @abc.abstractmethod
    def _load(self, address: Address) -> Value: ...

    @abc.abstractmethod
    def _store(self, value: Value, address: Address) -> None: ...
