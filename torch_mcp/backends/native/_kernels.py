"""The solver's programs as C functions. Each is built on first use and cached on disk."""

import ctypes
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload_method
from numpy.typing import NDArray

from ...compat._numba import INNER_OPTIONS
from ...solver._arithmetic import exp, log
from ...solver._loop import Program
from ...solver._records import Record
from ..codegen import _math
from ._cache import awaits_caching, compile_callee, memoized
from ._lanes import DOUBLE, INT64, LANES, define_twice, lane_by_lane, llvm, represent
from ._records import record_type
from ._workspace import NativeWorkspace

RAISED, FINISHED, PAUSED = range(3)  # numba's C functions return zero after an exception


class Kernel(NamedTuple):
    address: int
    call: Callable[[int, int], int]  # with the addresses of a workspace and of the settings
    settings: NDArray[np.int64]
    settings_address: int


class _Packed(types.Type):
    """A pointer to a tuple's numbers, one to a word."""

    def __init__(self, unpacked: types.Type) -> None:
        self.unpacked = unpacked
        super().__init__(f"Packed{unpacked.name}")

    @property
    def key(self) -> types.Type:
        return self.unpacked


@intrinsic
def _unpack(_: object, packed: _Packed) -> object:
    def emit(context: Any, builder: ir.IRBuilder, _: object, values: Any) -> ir.Value:
        positions = map(INT64, range(1 << 16))

        def read(kind: Any) -> ir.Value:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [read(item) for item in kind])
            word = builder.load(builder.gep(values[0], [next(positions)]))
            if isinstance(kind, types.Float):
                return context.cast(builder, builder.bitcast(word, DOUBLE), types.float64, kind)
            return context.cast(builder, word, types.int64, kind)

        return read(packed.unpacked)

    return packed.unpacked(packed), emit


def _words(item: Any) -> Iterator[int]:
    if isinstance(item, tuple):
        yield from (word for part in item for word in _words(part))
    elif isinstance(item, float | np.floating):
        yield from struct.unpack("q", struct.pack("d", item))
    elif isinstance(item, int | np.integer | np.bool_):
        yield int(item)
    else:
        raise TypeError(f"A step rule may hold only numbers, got {type(item).__name__}.")


def _run(ws: NativeWorkspace, settings: _Packed) -> int:
    _unpack(settings).run(ws)
    return FINISHED if ws.job.fuel >= 0 else PAUSED


def kernel(program: Program, workspace: type[NativeWorkspace], lane_count: int) -> Kernel:
    return _kernel(program, _source(program), workspace, lane_count)


@memoized
def _kernel(program: Program, source: type, workspace: type[Record], lane_count: int) -> Kernel:
    """Tuples of different classes compare equal, so `source` is part of the key."""
    words = np.fromiter(_words(program), np.int64)
    record_type(program.state_class, lane_count)
    signature = types.int64(record_type(workspace, lane_count), _Packed(numba.typeof(program)))
    address = compile_callee(_run, signature, source, kernel_name(program, workspace, lane_count))
    call = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(address)
    return Kernel(address, call, words, words.ctypes.data)


def kernel_name(program: Program, workspace: type[Record], lane_count: int) -> str:
    return (
        f"{_source(program).__name__}{'' if workspace is NativeWorkspace else 'Corner'}{lane_count}"
    )


def is_uncached(name: str) -> bool:
    """Whether the disk cache lacks this kernel, and could take it."""
    return awaits_caching(_run, name)


def _source(program: Program) -> type:
    return type(getattr(program, "rule", program))


def _add_rule_method(name: str) -> None:
    @overload_method(types.BaseNamedTuple, name, strict=False, jit_options=INNER_OPTIONS)
    def resolve(self: Any, ws: object, mask: object) -> object:
        return getattr(self.instance_class, name, None)


@overload_method(types.BaseNamedTuple, "run", strict=False, jit_options=INNER_OPTIONS)
def _resolve_run(self: Any, ws: object) -> object:
    return getattr(self.instance_class, "run", None)


represent(_Packed, INT64.as_pointer())
define_twice(exp, LANES, (LANES,), lane_by_lane("exp"), llvm("exp"))
define_twice(log, LANES, (LANES,), _math.log, llvm("log"))
for _name in ("start", "step", "gives_up"):
    _add_rule_method(_name)
