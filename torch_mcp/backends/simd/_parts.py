"""What a native backend is made of, besides the solver: a function, and linear algebra.

Each part is compiled once, apart from the solver's programs, which call it by its address.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray
from torch import Tensor

from ...compat._numba import INNER_OPTIONS
from ...solver._arithmetic import Value, minimum, portable
from ...solver._scaling import stiffness
from .._native import compile_callee
from ._lanes import rows_from
from ._state import State, StateType

# Both parts hear of admissions. The next four verbs are a function's, and the rest are algebra's.
# The first four are numbered as the stages of a tape.
ADMIT, EVALUATE, DIFFERENTIATE, COMPLETE, MULTIPLY, FACTORIZE, BEND, KEEP, SOLVE = range(9)
TRANSPOSED, ABSOLUTE = 1, 2

inlined = register_jitable(forceinline=True, **INNER_OPTIONS)
fused = register_jitable(fastmath={"contract"}, **INNER_OPTIONS)  # as lanes always are


class Part(NamedTuple):
    """Attributes:
    entry: takes the state, a verb, two vectors and options. It passes over verbs that it lacks.
    constants, lengths: the state's fields that threads share, and the sizes of those they own.
    work: about how many multiply-adds on lanes it adds to a step.
    kept_size: from a job's inputs, how many rows a group of instances keeps for a derivative.
    first_slots: where the function's constants start among the slots, and their values.
    holds: whatever the constants have the addresses of.
    release: frees what a thread's fields point to.
    """

    entry: Callable[..., None]
    constants: Mapping[str, Any]
    lengths: Mapping[str, int]
    work: float
    kept_size: Callable[[Sequence[Tensor]], int] = lambda _: 0
    first_slots: tuple[int, NDArray[np.float64]] = 0, np.zeros(0)
    holds: Any = None
    release: Callable[[dict[str, Any]], None] | None = None


def entry_address(entry: Callable[..., None], lane_count: int) -> int:
    state = StateType(lane_count)
    signature = types.none(state, types.int64, state.rows, state.rows, types.int64)
    return compile_callee(entry, signature, str(lane_count))


@intrinsic
def perform(_: Any, ws: Any, entry: Any, verb: Any, first: Any, second: Any, options: Any) -> Any:
    """Call the part whose entry has this address."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        arguments = values[0], *values[2:]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[1], kind.as_pointer()), arguments)

    return types.none(ws, types.int64, types.int64, first, second, types.int64), emit


@intrinsic
def expect_short_loops(_: Any) -> Any:
    """Keep LLVM from unrolling or vectorizing the calling function's loops."""

    def emit(context: Any, builder: Any, *_: Any) -> None:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")

    return types.none(), emit


@inlined
def is_stopping(ws: State) -> bool:
    """Whether the job has been given up, as on Ctrl-C."""
    return ws.queue[1] != 0


@inlined
def shifted_diagonal(ws: State, i: int) -> Value:
    return ws.diagonal[i] + ws.shifts[ws.shift_kind[i]] * stiffness(ws, i)


@inlined
def least_pivot(ws: State, i: int) -> Value:
    """A pivot that is all but zero is raised to the primal shift, or to an inequality's if less."""
    least = minimum(ws.shifts[0], ws.shifts[2]) if ws.shift_kind[i] == 2 else ws.shifts[0]
    return least * stiffness(ws, i)


@portable
def apply_signs(ws: State, vector: Any) -> None:
    for i in range(ws.n):
        vector[i] *= ws.signs[i]


@inlined
def kept_factors(ws: State) -> Any:
    return rows_from(ws.kept, ws.group // ws.lane_count * ws.factor_size)
