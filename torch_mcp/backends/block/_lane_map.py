"""A tape's map for one thread. Its routine is the CPU's own, with a place in each lane."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from ...compiler.tapes._routine import Buffer
from ...kernels import _ir as ir
from ...kernels._c_lanes import MOST_LANES
from ...kernels._language import Memory, lane_count
from ...kernels._memory import Scalar, Table
from ...kernels._operators import constant, convert, offset
from ..codegen._loops import Registers
from ..codegen._routines import BUFFERS, write_routine
from ._tape_plan import PlacedMap

_REGISTERS = Registers(MOST_LANES, sums=12, tile=4)


class LaneMap:
    def __init__(
        self, placed: PlacedMap, slots: Memory, scratch: Memory, stores: Sequence[Memory]
    ) -> None:
        """`stores` has a pointer to each, and then the pool's numbers."""
        self.slots = slots
        self.places = len(placed.reads)
        self.is_sequential = placed.is_sequential
        self.read_count, self.write_count, _ = sizes = placed.routine.sizes
        self.reads = placed.reads.ravel()
        self.writes = placed.writes.ravel()
        starts = MOST_LANES * np.cumsum([0, *sizes[:-1]])
        floats = [offset(ir.Address(scratch), constant(int(start))) for start in starts]
        self.given: Memory = floats[Buffer.INPUT]
        self.results: Memory = floats[Buffer.OUTPUT]
        self.buffers = [convert(x, ir.Pointer(Scalar.LANES)) for x in floats]
        pointers = [*stores[:-1], ir.Address(Table("pool", stores[-1]))]
        body = write_routine(placed.routine, pointers.__getitem__, _REGISTERS)
        self.routine = cast(Callable[..., None], ir.Function("routine", BUFFERS, (), body))

    @staticmethod
    def scratch_size(placed: PlacedMap) -> int:
        return MOST_LANES * sum(placed.routine.sizes)

    def run(self) -> None:
        """Spare lanes repeat a place."""
        width = lane_count()
        together = 1 if self.is_sequential else width
        given, results, scratch = self.buffers
        for first in range(0, self.places, together):
            count = min(together, self.places - first)
            for lane in range(width):
                start = (first + min(lane, count - 1)) * self.read_count
                for row in range(self.read_count):
                    self.given[row * width + lane] = self.slots[self.reads[start + row]]
            self.routine(given, results, scratch)
            for lane in range(count):
                start = (first + lane) * self.write_count
                for row in range(self.write_count):
                    self.slots[self.writes[start + row]] = self.results[row * width + lane]
