"""Functions that exist only in a CPU's kernels, and whose meaning is LLVM IR."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...kernels import _ir as ir
from ...kernels import _operators
from ...kernels._frame import Frame
from ...kernels._language import Refusal
from ...kernels._memory import Scalar
from ...kernels._primitives import Primitive
from ...kernels._values import Value, expression
from ._builder import Emit

BOOL, _, WORD, FLOAT, MASK, LANES, OFFSET = Scalar
ROWS, FLOATS, OFFSETS = map(ir.Pointer, (LANES, FLOAT, OFFSET))
_FOR_ONE: dict[ir.Type | None, ir.Type] = {LANES: FLOAT, MASK: BOOL, ROWS: FLOATS}

PRIMITIVES: dict[object, Primitive] = {}


class _Meaning(NamedTuple):
    result: ir.Type | None
    arguments: tuple[ir.Type, ...]
    emit: Emit
    writes: bool

    def takes(self, operands: Sequence[ir.Expression]) -> bool:
        return len(operands) == len(self.arguments) and all(map(_fits, operands, self.arguments))


class _Overloads:
    """Of the meanings that fit, it takes the one with the fewest lanes."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.meanings: list[_Meaning] = []

    def __call__(self, frame: Frame, *values: Value) -> Value:
        operands = list(map(expression, values))
        if not (fitting := [x for x in self.meanings if x.takes(operands)]):
            raise Refusal(f"{self._name} has the wrong arguments")
        result, arguments, emit, writes = min(fitting, key=lambda x: x.arguments.count(LANES))
        passed = tuple(map(_operators.convert, operands, arguments))
        if result is not None and not writes:
            return ir.Intrinsic(emit, passed, result, self._name)
        return emit_effect(frame, emit, passed, result)


def emit_effect(
    frame: Frame, emit: Emit, operands: tuple[ir.Expression, ...], result: ir.Type | None
) -> Value:
    results = () if result is None else (frame.temporary(result),)
    frame.emit(ir.Effect(emit, operands, results))
    return next(iter(results), None)


def define(
    function: Callable[..., object], result: ir.Type | None, arguments: tuple[ir.Type, ...],
    emit: Emit, writes: bool = False,
) -> None:  # fmt: skip
    """Give `function` a meaning on these types. With no result it is taken to write memory."""
    overloads = PRIMITIVES.setdefault(function, _Overloads(function.__name__))
    assert isinstance(overloads, _Overloads)
    overloads.meanings.append(_Meaning(result, arguments, emit, writes))


def define_twice(
    function: Callable[..., object], result: ir.Type | None, arguments: tuple[ir.Type, ...],
    emit: Emit, single: Emit | None = None, writes: bool = False,
) -> None:  # fmt: skip
    """On lanes and on one instance's floats. For these `single` writes the IR, if `emit` cannot."""
    plain = tuple(_FOR_ONE.get(kind, kind) for kind in arguments)
    define(function, _FOR_ONE.get(result, result), plain, single or emit, writes)
    define(function, result, arguments, emit, writes)


def _fits(x: ir.Expression, kind: ir.Type) -> bool:
    if isinstance(x.type, Scalar) and isinstance(kind, Scalar):
        return _operators.widest(x.type, kind) == kind
    return x.type == kind
