"""The solver's programs as C functions. Each is built on first use and cached on disk."""

import itertools
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...kernels import _ir as ir
from ...kernels import _operators
from ...kernels._memory import Scalar
from ...kernels._primitives import on_expressions
from ...kernels._values import Aggregate, Value
from ...solver._loop import Program
from ._compile import compile_kernel
from ._job import FINISHED, PAUSED
from ._lanes import Pointer
from ._llvm import Effort
from ._workspace import NativeWorkspace


class Kernel:
    """One serves all settings of a form. Making it starts the compiler, and does not wait."""

    def __init__(self, program: Program, workspace: type[NativeWorkspace], lane_count: int) -> None:
        self.settings = np.fromiter(_words(program), np.int64)
        self.settings_address = self.settings.ctypes.data
        form = tuple(_form(program))
        unpack = on_expressions(lambda words: _read(iter(form), words, itertools.count()))
        self.entry = compile_kernel(
            _run, (workspace, ir.Pointer(Scalar.WORD)), lane_count=lane_count, variant=form,
            primitives={_unpack: unpack}, effort=Effort.LEAN,
        )  # fmt: skip


def _run(ws: NativeWorkspace, settings: Pointer) -> int:
    _unpack(settings).run(ws)
    return FINISHED if ws.job.passes_left >= 0 else PAUSED


def _unpack(settings: Pointer) -> Program:
    raise NotImplementedError


def _words(item: object) -> Iterator[int]:
    if isinstance(item, tuple):
        yield from (word for part in item for word in _words(part))
    elif isinstance(item, float | np.floating):
        yield from struct.unpack("q", struct.pack("d", item))
    elif isinstance(item, int | np.integer | np.bool_):
        yield int(item)
    else:
        raise TypeError(f"A step rule may hold only numbers, got {type(item).__name__}.")


def _form(item: object) -> Iterator[object]:
    """Of settings: each tuple's class and length, and each number's type."""
    if isinstance(item, tuple):
        yield from (type(item), len(item))
        yield from (token for part in item for token in _form(part))
    elif isinstance(item, bool | np.bool_):
        yield Scalar.BOOL
    else:
        yield Scalar.FLOAT if isinstance(item, float | np.floating) else Scalar.WORD


def _read(form: Iterator[Any], words: ir.Expression, positions: Iterator[int]) -> Value:
    kind = next(form)
    if isinstance(kind, type):
        return Aggregate(kind, tuple(_read(form, words, positions) for _ in range(next(form))))
    stored = max(kind, Scalar.WORD)
    pointer = _operators.convert(words, ir.Pointer(stored))
    word = ir.Load(pointer, _operators.constant(next(positions)), stored, is_invariant=True)
    return _operators.truth(word) if kind == Scalar.BOOL else word
