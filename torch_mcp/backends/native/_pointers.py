"""Addresses inside kernels: calling them, and reading what lies there."""

from typing import SupportsIndex

from llvmlite import ir

from ...kernels import _operators, _primitives
from ...kernels._frame import Frame
from ...kernels._memory import Scalar
from ...kernels._primitives import Primitive, on_expressions, pointer_to
from ...kernels._values import Value, expression, items_of, leaves
from ._builder import INT64
from ._intrinsics import PRIMITIVES, WORD, emit_effect
from ._lanes import Pointer, fetch_and_add, rows_from


def call(function: SupportsIndex, arguments: tuple[object, ...]) -> int:
    """Call a C function with integers, pointers, records and tuples of those."""
    raise NotImplementedError


def address_of(pointer: object) -> int:
    raise NotImplementedError


def floats_at(address: int) -> Pointer:
    raise NotImplementedError


def words_at(address: int) -> Pointer:
    raise NotImplementedError


def integers_at(address: int) -> Pointer:
    """Of 32 bits."""
    raise NotImplementedError


def rows_at(like: Pointer, address: int) -> Pointer:
    raise NotImplementedError


def _emit_call(builder: ir.IRBuilder, function: ir.Value, *words: ir.Value) -> ir.Value:
    kind = ir.FunctionType(INT64, [word.type for word in words])
    return builder.call(builder.inttoptr(function, kind.as_pointer()), words)


def _call(frame: Frame, function: Value, arguments: Value) -> Value:
    parts = (expression(x) for item in (function, *items_of(arguments)) for x in leaves(item))
    words = (_operators.number(x, WORD) if isinstance(x.type, Scalar) else x for x in parts)
    return emit_effect(frame, _emit_call, tuple(words), WORD)


# A GPU's kernels have these too.
ADDRESSES: dict[object, Primitive] = {
    address_of: _primitives.address_of,
    floats_at: pointer_to(Scalar.FLOAT),
    words_at: pointer_to(Scalar.WORD),
    rows_from: on_expressions(_operators.offset),
    fetch_and_add: _primitives.fetch_and_add,
}
PRIMITIVES.update(ADDRESSES)
PRIMITIVES[call] = _call
PRIMITIVES[integers_at] = pointer_to(Scalar.INT)
PRIMITIVES[rows_at] = on_expressions(lambda like, address: _operators.convert(address, like.type))
