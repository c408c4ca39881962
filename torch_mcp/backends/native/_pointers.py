"""Addresses inside kernels: calling them, and reading what lies there."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ._lanes import INT64


@intrinsic
def call(_: object, function: types.Type, arguments: types.BaseTuple) -> object:
    """Call a C function with a tuple of integers and pointers. It returns an integer."""

    def emit(_: object, builder: ir.IRBuilder, __: object, values: Any) -> ir.Value:
        words = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(INT64, [word.type for word in words])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), words)

    kinds = [types.int64 if isinstance(x, types.Integer) else x for x in arguments]
    return types.int64(types.int64, types.Tuple(kinds)), emit


@intrinsic
def address_of(_: object, pointer: types.Type) -> object:
    return types.int64(pointer), lambda _, builder, __, values: builder.ptrtoint(values[0], INT64)


def as_pointer(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    return builder.inttoptr(values[-1], context.get_value_type(signature.return_type))


@intrinsic
def rows_at(_: object, ws: Any, address: types.Type) -> object:
    """As the workspace's own."""
    return ws.rows(ws, types.int64), as_pointer


def _pointer(kind: types.Type) -> Callable[[int], Any]:
    return intrinsic(lambda _, address: (types.CPointer(kind)(types.int64), as_pointer))


floats_at, words_at, integers_at = map(_pointer, (types.float64, types.int64, types.int32))
