"""Functions in the kernel language, as C functions of this process."""

import ctypes
import functools
import logging
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from ...kernels import _ir as ir
from ...kernels._frame import Mode
from ...kernels._front_end import FrontEnd
from ...kernels._llvm import ENTRY, print_llvm
from ...kernels._memory import Scalar
from ...kernels._primitives import Primitive
from ...kernels._values import Aggregate
from ...solver._records import Record
from . import _math  # noqa: F401 (it gives `log` its meaning)
from ._code import Code, Symbol, link
from ._intrinsics import PRIMITIVES
from ._llvm import Effort
from ._records import TabledRecords
from ._spans import ON_STRIPS
from ._target import TARGET, WIDTH

logger = logging.getLogger("torch_mcp")

Parameter = ir.Type | type[Record] | tuple  # a record comes as its address. A tuple is a named one
Argument = int | NDArray | tuple
_ARRAYS: dict[object, ir.Type] = {
    np.dtype(np.int64): ir.Pointer(Scalar.WORD),
    np.dtype(np.float64): ir.Pointer(Scalar.FLOAT),
}
_kernels: set[Code] = set()  # their addresses are in use for as long as the process lives


def compile_kernel(
    entry: Callable[..., object], parameters: tuple[Parameter, ...], *, lane_count: int = 1,
    variant: tuple[object, ...] = (), primitives: Mapping[object, Primitive] | None = None,
    effort: Effort = Effort.FULL,
) -> Symbol:  # fmt: skip
    """`variant` has all that `primitives` depend on.

    What a user has written is translated each time, since no cache could see edits to it.
    """
    recipe = entry.__module__, entry.__qualname__, parameters, lane_count, variant
    authors = [x for x in (entry, *parameters, *variant) if callable(x)]
    is_ours = all(x.__module__.startswith("torch_mcp.") for x in authors)

    @functools.cache
    def write() -> str:
        # A user's loop may carry values from row to row, and a plain loop has no lanes.
        has_records = any(isinstance(x, type) for x in parameters)
        has_strips = lane_count == 1 and is_ours and has_records
        meanings = PRIMITIVES | (ON_STRIPS if has_strips else {}) | dict(primitives or {})
        front_end = FrontEnd(meanings, TabledRecords(lane_count), WIDTH * has_strips)
        function = front_end.translate(entry, *map(_argument, parameters), mode=Mode.SERIAL)
        return print_llvm(function, WIDTH, TARGET.has_fma)

    def announce_and_write() -> str:
        _announce()
        return write()

    _kernels.add(code := link(recipe if is_ours else write(), announce_and_write, effort))
    return Symbol(code, ENTRY)


@functools.cache
def callable_kernel(entry: Callable[..., object], *parameters: Parameter) -> Callable[..., int]:
    """It takes integers and addresses, and releases the GIL."""
    count = sum(len(x) if isinstance(x, tuple) else 1 for x in parameters)
    prototype = ctypes.CFUNCTYPE(*[ctypes.c_int64] * (1 + count))
    return prototype(int(compile_kernel(entry, parameters)))


def run_loop(loop: Callable[..., int | None], *arguments: Argument) -> int:
    """Call a function of integers, contiguous arrays of int64 or float64, and tuples of those."""
    return compiled_loop(loop, *arguments)(*_words(arguments))


def compiled_loop(loop: Callable[..., int | None], *arguments: Argument) -> Callable[..., int]:
    """For arguments like these."""
    return callable_kernel(loop, *_mapped(_parameter, arguments))


def _parameter(x: Argument) -> Parameter:
    if isinstance(x, tuple):
        return _mapped(_parameter, x)
    return _ARRAYS[x.dtype] if isinstance(x, np.ndarray) else Scalar.WORD


def _mapped(function: Callable[..., object], parts: tuple) -> tuple:
    """A named tuple keeps its type."""
    return tuple.__new__(type(parts), map(function, parts))


def _words(x: Argument) -> list[int]:
    if isinstance(x, tuple):
        return [word for part in x for word in _words(part)]
    assert not isinstance(x, np.ndarray) or x.flags.c_contiguous
    return [x.ctypes.data if isinstance(x, np.ndarray) else int(x)]


@functools.cache
def _announce() -> None:
    logger.warning("torch_mcp is compiling its kernels. This happens once on a machine.")


def _argument(parameter: Parameter) -> object:
    if isinstance(parameter, tuple):
        return _mapped(_argument, parameter)
    if isinstance(parameter, type):
        return Aggregate(parameter, (ir.Variable("", Scalar.WORD),))
    return ir.Variable("", parameter)
