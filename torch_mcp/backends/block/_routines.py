"""A tape's map in a kernel. Each step of its routine is one loop, over places and rows at once.

The scratch holds `together` places side by side, so that neighbouring threads use neighbouring
addresses.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar, cast

import numpy as np

from ...compiler.ir._kernels import COMPUTED, GaussJordan, Jacobi, Kernel, Matrix, Shuffle, Table
from ...compiler.tapes._routine import Block, Buffer, Loop
from ...kernels import _ir as ir
from ...kernels import _memory
from ...kernels._language import Memory, span
from ...kernels._memory import Scalar
from ...kernels._operators import binary, constant, load
from ..codegen._instructions import write_block
from ..codegen._matrices import gauss_jordan, jacobi
from ..native._lanes import rows_from
from ._tape_plan import PlacedMap

K = TypeVar("K", bound=Kernel)
_PLACE, _COPY, _ROW = (ir.Variable(name, Scalar.INT) for name in ("place", "copy", "row"))


class MapProgram:
    def __init__(
        self, placed: PlacedMap, slots: Memory, scratch: Memory, stores: Sequence[Memory]
    ) -> None:
        """`stores` ends with the pool."""
        self.places = len(placed.reads)
        self.together = placed.together
        self.slots = slots
        self.scratch = scratch
        self.tables = {
            Buffer.INPUT: _memory.Table("reads", placed.reads.T.ravel()),
            Buffer.OUTPUT: _memory.Table("writes", placed.writes.T.ravel()),
        }
        self.steps = [
            _Arithmetic(self, step)
            if isinstance(step, Block)
            else _KINDS[type(step.kernel)](step.kernel, step, stores)
            for step in placed.routine.steps
        ]

    @staticmethod
    def scratch_size(placed: PlacedMap) -> int:
        return placed.together * placed.routine.sizes[Buffer.SCRATCH]

    def run(self) -> None:
        for first in range(0, self.places, self.together):
            for step in self.steps:
                for k in span(self.together * step.width):
                    copy = k % self.together
                    if first + copy < self.places:
                        step.perform(self, first + copy, copy, k // self.together)


class _Arithmetic:
    def __init__(self, site: MapProgram, block: Block) -> None:
        self.width = block.width
        body = write_block(block, Scalar.FLOAT, functools.partial(_locate, site))
        function = ir.Function("routine", (_PLACE, _COPY, _ROW), (), [*body, ir.Return(())])
        self.body = cast(Callable[[int, int, int], None], function)

    def perform(self, site: MapProgram, place: int, copy: int, row: int) -> None:
        self.body(place, copy, row if self.width > 1 else 0)


def _locate(site: MapProgram, buffer: Buffer, row: int) -> tuple[ir.Expression, ir.Expression]:
    """A pointer and an index."""
    stride, own = (site.together, _COPY) if buffer == Buffer.SCRATCH else (site.places, _PLACE)
    first = binary("add", binary("mul", _ROW, constant(stride)), own)
    position = binary("add", first, constant(row * stride))
    if buffer == Buffer.SCRATCH:
        return ir.Address(site.scratch), position
    return ir.Address(site.slots), load(site.tables[buffer], position)


class _Kernel(Generic[K]):
    """Of a `Loop`. A row of it is one of the `count` results for one of the vectors."""

    def __init__(self, kernel: K, loop: Loop, stores: Sequence[Memory]) -> None:
        self.kernel = kernel
        self.sources = np.array(loop.sources)
        self.results = np.array(loop.results)
        self.count = 1 if isinstance(kernel, GaussJordan | Jacobi) else kernel.sizes[1]
        self.width = self.count * len(loop.sources)
        store = getattr(kernel, "store", COMPUTED)
        self.store: Memory = None if store == COMPUTED else stores[store]

    def perform(self, site: MapProgram, place: int, copy: int, row: int) -> None:
        own = rows_from(site.scratch, copy)
        vector = row // self.count
        given = rows_from(own, self.sources[vector] * site.together)
        r = row % self.count
        own[(self.results[vector] + r) * site.together] = self.result(own, given, site.together, r)

    def result(self, scratch: Memory, given: Memory, stride: int, r: int) -> float:
        raise NotImplementedError


class _Product(_Kernel[Matrix]):
    def result(self, scratch: Memory, given: Memory, stride: int, r: int) -> float:
        matrix = self.kernel
        value = 0.0
        for c in range(matrix.columns):
            position = matrix.offset + r * matrix.row_stride + c * matrix.column_stride
            entry = scratch[position * stride] if self.store is None else self.store[position]
            value += entry * given[c * stride]
        return value


class _TableRead(_Kernel[Table]):
    def result(self, scratch: Memory, given: Memory, stride: int, r: int) -> float:
        is_inside = 0.0 <= given[0] < self.kernel.length
        return self.store[self.kernel.offset + int(given[0])] if is_inside else math.nan


class _Shuffled(_Kernel[Shuffle]):
    def __init__(self, kernel: Shuffle, loop: Loop, stores: Sequence[Memory]) -> None:
        super().__init__(kernel, loop, stores)
        self.positions = np.array(kernel.positions)

    def result(self, scratch: Memory, given: Memory, stride: int, r: int) -> float:
        return given[self.positions[r] * stride]


class _Eliminated(_Kernel[GaussJordan]):
    def perform(self, site: MapProgram, place: int, copy: int, row: int) -> None:
        rows = rows_from(site.scratch, self.sources[row] * site.together + copy)
        gauss_jordan(rows, site.together, self.kernel.order, self.kernel.exchanges_rows)


class _Rotated(_Kernel[Jacobi]):
    def perform(self, site: MapProgram, place: int, copy: int, row: int) -> None:
        rows = rows_from(site.scratch, self.sources[row] * site.together + copy)
        jacobi(rows, site.together, self.kernel.order)


_KINDS: dict[type, Callable[..., _Kernel]] = {
    Matrix: _Product, Table: _TableRead, Shuffle: _Shuffled, GaussJordan: _Eliminated,
    Jacobi: _Rotated,
}  # fmt: skip
