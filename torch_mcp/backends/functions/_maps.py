"""Running a tape's maps: with the lanes across instances or, if few are live, across places."""

import numpy as np

from ...compiler.tapes._tape import Tape
from ...kernels._llvm import ENTRY
from ...solver._records import Count
from ..codegen._routines import link_routine
from ..native._code import Symbol
from ..native._lanes import floats_of, lane_of, rows_from
from ..native._pointers import address_of, call, rows_at
from ..native._protocols import Function
from ..native._records import Counter, Floats, Integers, Offsets, Positions, Words
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace

# The words that describe a map in `Maps.maps`.
CODE, PLACES, INPUTS, OUTPUTS, FIRST, READS, SEQUENTIAL, HAS_STORES, WORK, WORDS = range(10)
# Moving one row between places and lanes takes as long as this many operations.
_COST_OF_TURNING = 16


class Maps(Function):
    maps: Integers
    map_reads: Offsets
    map_numbers: Positions  # the same reads, counted in floats
    map_work: Floats  # rows of `WIDTH`, however many lanes the slots have
    pool: Count  # an address
    input_count: Count
    first_store: Count  # among the job's inputs
    own_matrices: Counter  # whether a store differs between instances
    matrices: Words  # the addresses of the pool and of each store, for the instance at hand

    def __init__(self, tape: Tape, first_input: int, lane_count: int) -> None:
        """A job brings the tape's inputs from `first_input` on."""
        self.tape, self.code = tape, [link_routine(m.routine) for m in tape.maps]
        self.maps, start = [], 0
        for (routine, reads, first, sequential), code in zip(tape.maps, self.code, strict=True):
            has_stores = any(kernel.store >= 0 for kernel in routine.stored)
            work, sizes = routine.operations + routine.multiply_adds, routine.sizes[:2]
            self.maps += (
                Symbol(code, ENTRY),
                len(reads),
                *sizes,
                first,
                start,
                sequential,
                has_stores,
                work,
            )
            start += reads.size
        self.map_reads = np.concatenate([[], *(m.reads for m in tape.maps)], axis=None)
        self.map_numbers, self.pool = lane_count * self.map_reads, tape.pool.ctypes.data
        self.map_work = WIDTH * max((sum(m.routine.sizes) for m in tape.maps), default=0)
        self.input_count = len(tape.input_sizes) - first_input
        self.first_store, self.matrices = tape.first_store - first_input, 1 + self.input_count


def run_map(own: Maps, ws: NativeWorkspace, index: int) -> None:
    at, live = WORDS * index, 0
    for lane in range(ws.lane_count):
        live += lane_of(ws.live, lane) > 0.0
    places, work = own.maps[at + PLACES], own.maps[at + WORK]
    together = 1 if own.maps[at + SEQUENTIAL] else WIDTH
    turning = _COST_OF_TURNING * (own.maps[at + INPUTS] + own.maps[at + OUTPUTS]) // WIDTH
    apart = live * (work * ((places + together - 1) // together) + turning * places)
    are_unlike = own.own_matrices and own.maps[at + HAS_STORES]
    if ws.lane_count == 1 or apart < places * work or are_unlike:
        for lane in range(ws.lane_count):
            if lane_of(ws.live, lane) > 0.0:
                _across_places(own, ws, at, lane, together)
    else:
        _across_instances(own, ws, at)


def _find_matrices(own: Maps, ws: NativeWorkspace, instance: int) -> None:
    own.matrices[0] = own.pool
    for j in range(own.first_store, own.input_count):
        own.matrices[1 + j - own.first_store] = (
            ws.job.inputs[2 * j] + 8 * ws.job.inputs[2 * j + 1] * instance
        )


def _across_instances(own: Maps, ws: NativeWorkspace, at: int) -> None:
    inputs, outputs, read = own.maps[at + INPUTS], own.maps[at + OUTPUTS], own.maps[at + READS]
    slots, given = ws.slots, rows_at(ws.slots, address_of(own.map_work))
    _find_matrices(own, ws, 0)
    for place in range(own.maps[at + PLACES]):
        for k in range(inputs):
            given[k] = slots[own.map_reads[read + inputs * place + k]]
        results = rows_from(slots, own.maps[at + FIRST] + outputs * place)
        call(own.maps[at + CODE], (given, results, rows_from(given, inputs), own.matrices))


def _across_places(own: Maps, ws: NativeWorkspace, at: int, lane: int, together: int) -> None:
    inputs, outputs, places = own.maps[at + INPUTS], own.maps[at + OUTPUTS], own.maps[at + PLACES]
    slots = floats_of(ws.slots)
    given = own.map_work
    found = rows_from(given, WIDTH * inputs)
    _find_matrices(own, ws, int(lane_of(ws.instance, lane)))
    for start in range(0, places, together):
        count = min(together, places - start)
        for p in range(WIDTH):  # spare lanes repeat the last place
            read = own.maps[at + READS] + inputs * (start + min(p, count - 1))
            for k in range(inputs):
                given[WIDTH * k + p] = slots[own.map_numbers[read + k] + lane]
        call(own.maps[at + CODE], (given, found, rows_from(found, WIDTH * outputs), own.matrices))
        for p in range(count):
            first = ws.lane_count * (own.maps[at + FIRST] + outputs * (start + p)) + lane
            for k in range(outputs):
                slots[first + ws.lane_count * k] = found[WIDTH * k + p]
