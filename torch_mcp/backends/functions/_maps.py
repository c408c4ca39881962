"""Running a tape's maps: with the lanes across instances or, if few are live, across places."""

import numpy as np

from ...compiler.tapes._routine import Buffer
from ...compiler.tapes._tape import Tape
from ...kernels._llvm import ENTRY
from ...solver._records import Count, Record
from ..codegen._routines import link_routine
from ..native._code import Symbol
from ..native._lanes import floats_of, lane_of, rows_from
from ..native._pointers import address_of, call, rows_at
from ..native._protocols import Function
from ..native._records import Counter, Floats, Integers, Offsets, Positions, Words, viewer
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace

# Moving one row between places and lanes takes as long as this many operations.
_COST_OF_TURNING = 16


class MapWords(Record):
    """A `Map`, as a kernel reads it."""

    code: Count  # the address of its routine
    places: Count
    inputs: Count  # of each place, as are the outputs
    outputs: Count
    first_result: Count  # a slot
    first_read: Count  # in `Maps.map_reads`
    together: Count  # places of one instance that the lanes may take at once
    has_stores: Count
    work: Count  # at one place


_map_at = viewer(MapWords)
_MAP_BYTES = 8 * len(MapWords.fields)


class Maps(Function):
    maps: Integers  # the `MapWords` of each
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
        self.tape = tape
        self.code = [link_routine(m.routine) for m in tape.maps]
        self.maps = []
        start = 0
        for (routine, reads, first, sequential), code in zip(tape.maps, self.code, strict=True):
            words = {
                "code": Symbol(code, ENTRY),
                "places": len(reads),
                "inputs": routine.sizes[Buffer.INPUT],
                "outputs": routine.sizes[Buffer.OUTPUT],
                "first_result": first,
                "first_read": start,
                "together": 1 if sequential else WIDTH,
                "has_stores": any(kernel.store >= 0 for kernel in routine.stored),
                "work": routine.operations + routine.multiply_adds,
            }
            self.maps += map(words.get, MapWords.fields)
            start += reads.size
        self.map_reads = np.concatenate([[], *(m.reads for m in tape.maps)], axis=None)
        self.map_numbers = lane_count * self.map_reads
        self.pool = tape.pool.ctypes.data
        self.map_work = WIDTH * max((sum(m.routine.sizes) for m in tape.maps), default=0)
        self.input_count = len(tape.input_sizes) - first_input
        self.first_store = tape.first_store - first_input
        self.matrices = 1 + self.input_count


def run_map(own: Maps, ws: NativeWorkspace, index: int) -> None:
    site = _map_at(address_of(own.maps) + _MAP_BYTES * index)
    live = 0
    for lane in range(ws.lane_count):
        live += lane_of(ws.live, lane) > 0.0
    turning = _COST_OF_TURNING * (site.inputs + site.outputs) // WIDTH
    calls = (site.places + site.together - 1) // site.together
    apart = live * (site.work * calls + turning * site.places)
    are_unlike = own.own_matrices and site.has_stores
    if ws.lane_count == 1 or apart < site.places * site.work or are_unlike:
        for lane in range(ws.lane_count):
            if lane_of(ws.live, lane) > 0.0:
                _across_places(own, ws, site, lane)
    else:
        _across_instances(own, ws, site)


def _find_matrices(own: Maps, ws: NativeWorkspace, instance: int) -> None:
    own.matrices[0] = own.pool
    for j in range(own.first_store, own.input_count):
        own.matrices[1 + j - own.first_store] = (
            ws.job.inputs[2 * j] + 8 * ws.job.inputs[2 * j + 1] * instance
        )


def _across_instances(own: Maps, ws: NativeWorkspace, site: MapWords) -> None:
    given = rows_at(ws.slots, address_of(own.map_work))
    _find_matrices(own, ws, instance=0)
    for place in range(site.places):
        for k in range(site.inputs):
            given[k] = ws.slots[own.map_reads[site.first_read + site.inputs * place + k]]
        results = rows_from(ws.slots, site.first_result + site.outputs * place)
        call(site.code, (given, results, rows_from(given, site.inputs), own.matrices))


def _across_places(own: Maps, ws: NativeWorkspace, site: MapWords, lane: int) -> None:
    slots = floats_of(ws.slots)
    results = rows_from(own.map_work, WIDTH * site.inputs)
    _find_matrices(own, ws, int(lane_of(ws.instance, lane)))
    for start in range(0, site.places, site.together):
        count = min(site.together, site.places - start)
        for p in range(WIDTH):  # spare lanes repeat the last place
            read = site.first_read + site.inputs * (start + min(p, count - 1))
            for k in range(site.inputs):
                own.map_work[WIDTH * k + p] = slots[own.map_numbers[read + k] + lane]
        scratch = rows_from(results, WIDTH * site.outputs)
        call(site.code, (own.map_work, results, scratch, own.matrices))
        for p in range(count):
            first = ws.lane_count * (site.first_result + site.outputs * (start + p)) + lane
            for k in range(site.outputs):
                slots[first + ws.lane_count * k] = results[WIDTH * k + p]
