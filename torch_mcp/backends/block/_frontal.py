"""A factorization for one thread, with a function for each shape of front."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ...compiler.ir._kernels import Indices
from ...kernels import _ir as ir
from ...kernels._language import Memory
from ...kernels._memory import Array, Owner, Scalar, Table
from ...kernels._operators import binary, constant, load, mathematical, negative, offset, select
from .._structure import Structure
from ..linalg._front_writer import FrontWriter
from ..linalg._fronts import Fronts, Shape
from ..native._lanes import rows_from
from ._elimination import Entries

FrontFunction = Callable[..., None]
_FLOATS = ir.Pointer(Scalar.FLOAT)
# Where a front begins in each of its tables, and in the factors.
_STARTS = {x: ir.Variable(x, Scalar.INT) for x in ("variables", "sources", "targets", "column")}
_VECTORS = {x: ir.Variable(x, _FLOATS) for x in ("slots", "vector", "triangle")}
_PARAMETERS = {
    "eliminate": (*_STARTS.values(), _VECTORS["slots"]),
    "forward": (_STARTS["variables"], _VECTORS["triangle"], _VECTORS["vector"]),
    "backward": (_STARTS["variables"], _VECTORS["triangle"], _VECTORS["vector"]),
}


class FrontalElimination:
    """See `Fronts`, and `linalg/_front_writer.py` for the equations."""

    def __init__(self, plan: Fronts, matrix: Structure, sources: Indices, owner: Owner) -> None:
        length = int(plan.pivot_places[-1])
        self.n = matrix.n
        self.twin = 0 if matrix.compiled.symmetric else length
        self.signs = matrix.signs
        self.order = plan.order
        self.pivot_places = plan.pivot_places
        self.factors: Memory = Array("factors", self.twin + length, owner)
        self.added: Memory = Array("added", self.n, owner)
        self.least: Memory = Array("least", self.n, owner)
        self.shapes, self.variables, self.sources, self.targets, self.columns = np.array(
            plan.calls
        ).T
        self.tables = {
            "variables": Table("front_variables", plan.variables),
            "sources": Table("front_sources", sources[np.array(plan.sources, np.int64)]),
            "targets": Table("front_targets", np.array(plan.targets, np.int64)),
        }
        self.eliminations, self.forward, self.backward = (
            [_write(self, shape, name) for shape in plan.shapes] for name in _PARAMETERS
        )

    def factorize(self, matrix: Entries) -> None:
        for i in range(self.n):
            self.added[i] = matrix.added(i)
            self.least[i] = matrix.least(i)
        for front in range(len(self.shapes)):
            variables = self.variables[front]
            sources = self.sources[front]
            targets = self.targets[front]
            for shape, eliminate in enumerate(self.eliminations):
                if self.shapes[front] == shape:
                    eliminate(variables, sources, targets, self.columns[front], matrix.entries)

    def solve(self, given: Memory, count: int, transposed: bool) -> None:
        vector = given if count == self.n else self.added
        for i in range(0 if count == self.n else self.n):
            vector[i] = given[i] if i < count else 0.0
        if transposed and not self.twin:
            self.apply_signs(vector)
        for front in range(len(self.shapes)):
            self.substitute(self.forward, front, self.twin * transposed, vector)
        for front in range(len(self.shapes) - 1, -1, -1):
            self.substitute(self.backward, front, self.twin * (not transposed), vector)
        if transposed and not self.twin:
            self.apply_signs(vector)
        for i in range(0 if count == self.n else count):
            given[i] = vector[i]

    def substitute(
        self, functions: Sequence[FrontFunction], front: int, side: int, vector: Memory
    ) -> None:
        triangle = rows_from(self.factors, side + self.columns[front])
        for shape, function in enumerate(functions):
            if self.shapes[front] == shape:
                function(self.variables[front], triangle, vector)

    def apply_signs(self, vector: Memory) -> None:
        for i in range(self.n):
            vector[i] *= self.signs[i]

    def negative_pivots(self, weights: Memory) -> float:
        found = 0.0
        for k in range(self.n):
            found += weights[self.order[k]] if self.factors[self.pivot_places[k]] < 0.0 else 0.0
        return found


def _write(own: FrontalElimination, shape: Shape, name: str) -> FrontFunction:
    writer = _Writer(own, shape, name == "eliminate")
    getattr(writer, name)()
    body = [*writer.body, ir.Return(())]
    return cast(FrontFunction, ir.Function(f"{name}_front", _PARAMETERS[name], (), body, True))


class _Address(NamedTuple):
    pointer: ir.Expression
    position: ir.Expression


class _Writer(FrontWriter[ir.Expression, _Address]):
    zero = constant(0.0)

    def __init__(self, own: FrontalElimination, shape: Shape, eliminates: bool) -> None:
        super().__init__(shape)
        self.body: ir.Body = []
        self._tables = own.tables
        self._known: dict[object, ir.Expression] = {}  # what tables hold, and the latest stores
        self._rows: dict[str, ir.Expression] = dict(_VECTORS)
        self._rows |= {"added": ir.Address(own.added), "least": ir.Address(own.least)}
        for side, start in ("lower", 0), ("upper", own.twin):
            self._rows[f"all_{side}"] = whole = offset(ir.Address(own.factors), constant(start))
            self._rows[side] = (
                offset(whole, _STARTS["column"]) if eliminates else _VECTORS["triangle"]
            )

    def _inverse(self, j: int, value: ir.Expression | None) -> ir.Expression:
        added, least = (self._load(self._listed(x, "variables", j)) for x in ("added", "least"))
        pivot = self._add(value, added) if value else added
        is_small = binary("lt", mathematical("fabs", pivot), least)
        return self._name(binary("truediv", constant(1.0), select(is_small, least, pivot, "where")))

    def _subtract(
        self, total: ir.Expression | None, a: ir.Expression, b: ir.Expression, sign: int = 1
    ) -> ir.Expression:
        product = binary("mul", a, b)
        if total is None:
            return self._name(negative(product) if sign > 0 else product)
        return self._name(binary("sub" if sign > 0 else "add", total, product))

    def _add(self, a: ir.Expression, b: ir.Expression) -> ir.Expression:
        return self._name(binary("add", a, b))

    def _multiply(self, a: ir.Expression, b: ir.Expression) -> ir.Expression:
        return self._name(binary("mul", a, b))

    def _at(self, rows: str, k: int) -> _Address:
        return _Address(self._rows[rows], constant(k))

    def _listed(self, rows: str, table: str, k: int) -> _Address:
        if (table, k) not in self._known:
            position = binary("add", _STARTS[table], constant(k))
            self._known[table, k] = self._name(load(self._tables[table], position))
        return _Address(self._rows[rows], self._known[table, k])

    def _load(self, address: _Address) -> ir.Expression:
        return self._known.get(address) or load(*address)

    def _store(self, value: ir.Expression, address: _Address) -> None:
        self._known[address] = value = self._name(value)
        self.body.append(ir.Store(*address, value))

    def _name(self, value: ir.Expression) -> ir.Expression:
        if isinstance(value, ir.Variable):
            return value
        own = ir.Variable(f"${len(self.body)}", value.type)
        self.body.append(ir.Assign(own, value, is_final=True))
        return own
