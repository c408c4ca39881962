"""What a native backend is made of, besides the solver: a function, and a factorization.

Each is a record with methods. It is compiled once, apart from the solver's programs, which call it
by its address. So a new one compiles in seconds, and adds no loop.
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ...compiler.ir._kernels import Indices
from ...solver._arithmetic import Value, inlined, minimum, span
from ...solver._records import Record
from ...solver._scaling import stiffness
from ._code import Symbol
from ._compile import compile_kernel
from ._intrinsics import FLOATS, ROWS, WORD
from ._lanes import Pointer, rows_from
from ._llvm import Effort
from ._pointers import rows_at
from ._tables import Table
from ._target import WIDTH
from ._transfers import (
    ADMIT,
    COUNT,
    DIFFERENTIATE,
    EVALUATE,
    FACTORIZE,
    KEEP,
    MULTIPLY,
    PIVOT,
    SOLVE,
)
from ._workspace import ABSOLUTE, TRANSPOSED, NativeWorkspace


class Function(Record):
    """F and its Jacobian, in the workspace's `slots`. Methods act on the `live` lanes at least."""

    effort: ClassVar[Effort] = Effort.FULL
    slot_count: int
    outputs: Mapping[str, Indices]  # the slots of "f", "jacobian", the limits and any "costs"
    constants: tuple[int, NDArray[np.float64]]  # the first slot of those, and their values
    work: float  # about how many multiply-adds on lanes it adds to a step

    def admit(self, ws: NativeWorkspace) -> None:
        """Load the parameters, and set the limits."""

    def evaluate(self, ws: NativeWorkspace) -> None:
        """As the workspace's verb, like the next two."""

    def differentiate(self, ws: NativeWorkspace) -> None:
        pass

    def multiply(
        self,
        ws: NativeWorkspace,
        vector: Pointer,
        result: Pointer,
        transposed: bool,
        absolute: bool,
    ) -> None:
        pass

    def complete(self, ws: NativeWorkspace) -> None:
        """Set `whole`, if the problem is folded."""


class Factorization(Record):
    """Of the Newton matrix plus `added_diagonal`, with `ws.order` rows.

    It is built as `cls(structure, function)`.
    """

    effort: ClassVar[Effort] = Effort.FULL
    exchanges_rows: ClassVar[bool] = False  # or its pivots are fixed, and may fail
    calls_blas: ClassVar[bool] = True  # which is slow to import
    work: float = 0.0
    admission_cost: int = 3 * WIDTH // 2  # see `Transfers`

    def kept_size(self, inputs: Sequence[Tensor]) -> int:
        """How many rows a group of instances keeps for a derivative. With none it starts anew."""
        return 0

    def set_up(self, table: Table) -> None:
        """Called in Python, with each thread's copy."""

    def admit(self, ws: NativeWorkspace, mask: Value) -> None:
        """Hear of new instances. It may decline one, by setting its status to UNSUITED."""

    def factorize(self, ws: NativeWorkspace, mask: Value) -> None:
        raise NotImplementedError

    def solve(self, ws: NativeWorkspace, vector: Pointer, transposed: bool) -> None:
        raise NotImplementedError

    def negative_pivots(self, ws: NativeWorkspace, mask: Value) -> Value:
        """The inertia: the sum of `inertia_signs` over the pivots that are negative. It is positive
        where the curvature along the constraints is negative.
        """
        raise NotImplementedError

    def keep(self, ws: NativeWorkspace, mask: Value) -> None:
        """Copy the factors to `kept_factors`."""

    def pivot(self, ws: NativeWorkspace, mask: Value) -> None:
        """As the workspace's verb."""


def _serve_function(
    own: Function, ws: NativeWorkspace, verb: int, vector: Pointer, result: Pointer, options: int
) -> int:
    if verb == MULTIPLY:
        own.multiply(ws, vector, result, options & TRANSPOSED != 0, options & ABSOLUTE != 0)
    elif verb == EVALUATE:
        own.evaluate(ws)
    elif verb == DIFFERENTIATE:
        own.differentiate(ws)
    elif verb == ADMIT:
        own.admit(ws)
    else:
        own.complete(ws)
    return 0


def _serve_factorization(
    own: Factorization, ws: NativeWorkspace, verb: int, vector: Pointer, options: int
) -> int:
    if verb == SOLVE:
        own.solve(ws, vector, options == TRANSPOSED)
    elif verb == FACTORIZE:
        own.factorize(ws, ws.chosen > 0.0)
    elif verb == COUNT:
        ws.negative = own.negative_pivots(ws, ws.chosen > 0.0)
    elif verb == PIVOT:
        own.pivot(ws, ws.chosen > 0.0)
    elif verb == KEEP:
        own.keep(ws, ws.chosen > 0.0)
    else:
        own.admit(ws, ws.live > 0.0)
    return 0


def entry_address(part: type[Function | Factorization], lane_count: int) -> Symbol:
    rows = ROWS if lane_count > 1 else FLOATS
    is_function = issubclass(part, Function)
    entry = _serve_function if is_function else _serve_factorization
    vectors = [rows] * (1 + is_function)
    parameters = part, NativeWorkspace, WORD, *vectors, WORD
    return compile_kernel(entry, parameters, lane_count=lane_count, effort=part.effort)


@inlined
def added_diagonal(ws: NativeWorkspace, i: int) -> Value:
    return ws.diagonal[i] + ws.deltas[ws.kind[i]] * stiffness(ws, i)


@inlined
def least_pivot(ws: NativeWorkspace, i: int) -> Value:
    """A pivot that is all but zero is raised to the primal δ, or to an inequality's if less."""
    least = minimum(ws.deltas[0], ws.deltas[2]) if ws.kind[i] == 2 else ws.deltas[0]
    return least * stiffness(ws, i)


def apply_signs(ws: NativeWorkspace, signs: Pointer, vector: Pointer) -> None:
    for i in span(ws.order):
        vector[i] *= signs[i]


@inlined
def reads_kept(ws: NativeWorkspace) -> bool:
    return ws.job.kept != 0 and ws.job.column_count > 0


@inlined
def kept_factors(ws: NativeWorkspace, size: int) -> Pointer:
    return rows_from(rows_at(ws.z, ws.job.kept), ws.group // ws.lane_count * size)
