"""A factorization for one thread, with a function for each shape of front."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ...compiler.ir._kernels import Indices
from ...kernels import _ir as ir
from ...kernels._language import Memory
from ...kernels._memory import Array, Owner, Scalar, Table
from ...kernels._operators import binary, constant, load, mathematical, negative, offset, select
from ...solver._arithmetic import inlined
from .._structure import Structure
from ..linalg._front_writer import FrontWriter
from ..linalg._fronts import Fronts, Shape
from ..native._lanes import rows_from
from ._elimination import Entries

FrontFunction = Callable[..., None]
_FLOATS = ir.Pointer(Scalar.FLOAT)
# Where a front begins in each of its tables.
_STARTS = {x: ir.Variable(x, Scalar.INT) for x in ("variables", "sources", "targets")}
_VECTORS = {x: ir.Variable(x, _FLOATS) for x in ("lower", "upper", "slots", "vector")}
_PARAMETERS = {
    "eliminate": "variables sources targets lower upper slots",
    "forward": "variables lower vector",
    "backward": "variables upper vector",
}


class FrontalElimination:
    """See `Fronts`, and `linalg/_front_writer.py` for the equations."""

    def __init__(self, plan: Fronts, matrix: Structure, sources: Indices, owner: Owner) -> None:
        length = int(plan.pivot_places[-1])
        self.n = matrix.n
        self.twin = 0 if matrix.compiled.symmetric else length
        self.order = plan.order
        self.starts = plan.pivot_places
        self.factors: Memory = Array("factors", self.twin + length, owner)
        self.added: Memory = Array("added", self.n, owner)
        self.spare: Memory = self.added  # once it is factorized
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
            lower = rows_from(self.factors, self.columns[front])
            upper = rows_from(lower, self.twin)
            for shape, eliminate in enumerate(self.eliminations):
                if self.shapes[front] == shape:
                    eliminate(variables, sources, targets, lower, upper, matrix.entries)

    def solve(self, vector: Memory, transposed: bool) -> None:
        for front in range(len(self.shapes)):
            self.substitute(self.forward, front, self.twin * transposed, vector)
        for front in range(len(self.shapes) - 1, -1, -1):
            self.substitute(self.backward, front, self.twin * (not transposed), vector)

    @inlined
    def substitute(
        self, functions: Sequence[FrontFunction], front: int, side: int, vector: Memory
    ) -> None:
        triangle = rows_from(self.factors, side + self.columns[front])
        for shape, function in enumerate(functions):
            if self.shapes[front] == shape:
                function(self.variables[front], triangle, vector)


def _write(own: FrontalElimination, shape: Shape, name: str) -> FrontFunction:
    writer = _Writer(own, shape)
    getattr(writer, name)()
    body = [*writer.body, ir.Return(())]
    parameters = tuple((_STARTS | _VECTORS)[x] for x in _PARAMETERS[name].split())
    return cast(FrontFunction, ir.Function(f"{name}_front", parameters, (), body, is_long=True))


class _Address(NamedTuple):
    pointer: ir.Expression
    position: ir.Expression


class _Writer(FrontWriter[ir.Expression, _Address]):
    zero = constant(0.0)

    def __init__(self, own: FrontalElimination, shape: Shape) -> None:
        super().__init__(shape)
        self.body: ir.Body = []
        self._tables = own.tables
        self._known: dict[object, ir.Expression] = {}  # what tables hold, and the latest stores
        self._rows: dict[str, ir.Expression] = dict(_VECTORS)
        self._rows |= {"added": ir.Address(own.added), "least": ir.Address(own.least)}
        self._rows["all_lower"] = ir.Address(own.factors)
        self._rows["all_upper"] = offset(ir.Address(own.factors), constant(own.twin))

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
        if value != self._load(address):
            self._known[address] = value = self._name(value)
            self.body.append(ir.Store(*address, value))

    def _name(self, value: ir.Expression) -> ir.Expression:
        if isinstance(value, ir.Variable):
            return value
        own = ir.Variable(f"${len(self.body)}", value.type)
        self.body.append(ir.Assign(own, value, is_final=True))
        return own
