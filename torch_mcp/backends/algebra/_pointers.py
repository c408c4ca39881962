"""Addresses inside kernels: calling them, and reading what lies there."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..simd._lanes import FLOATS, INT64


@intrinsic
def call(_: Any, function: Any, arguments: Any) -> Any:
    """Call a C function with a tuple of integers. Pointers travel as those."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        words = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(INT64, [INT64] * len(words))
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), words)

    return types.int64(types.int64, types.UniTuple(types.int64, len(arguments))), emit


@intrinsic
def address_of(_: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, __, values: builder.ptrtoint(values[0], INT64)


def _pointer(kind: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    return intrinsic(lambda _, address: (kind(types.int64), emit))


floats_at, integers_at = _pointer(FLOATS), _pointer(types.CPointer(types.int32))
