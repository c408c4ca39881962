"""Running a tape's maps: with the lanes across instances or, if few are live, across places."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ...compiler._tape import Map
from ...solver._arithmetic import portable
from ._lanes import ROWS, WIDTH, define, floats_of, lane_of, rows_from
from ._state import State

# The words that describe a map in `State.maps`.
CODE, PLACES, INPUTS, OUTPUTS, FIRST, READS, SEQUENTIAL, HAS_STORES, WORK, WORDS = range(10)
# Moving one row between places and lanes takes as long as this many operations.
_COST_OF_TURNING = 16


def describe_maps(maps: Sequence[Map], addresses: Sequence[int]) -> dict[str, Any]:
    """The state's fields for these maps, whose machine code is at `addresses`."""
    words, start = [], 0
    for (routine, reads, first, sequential), address in zip(maps, addresses, strict=True):
        has_stores = any(matrix.store >= 0 for matrix in routine.matrices)
        work = routine.operations + routine.multiply_adds
        words.append(
            (address, len(reads), *routine.sizes[:2], first, start, sequential, has_stores, work)
        )
        start += reads.size
    reads = np.concatenate([np.zeros(0, dtype=np.int64), *(m.reads for m in maps)], axis=None)
    return {"maps": words, "map_reads": reads, "map_numbers": WIDTH * reads}


def _call(address: int, inputs: Any, outputs: Any, scratch: Any, matrices: Any) -> None:
    """Call a routine. Like its neighbour, it exists only inside kernels."""
    raise NotImplementedError


def _emit_call(builder: Any, address: Any, *arguments: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


define(_call, types.none, (types.int64, ROWS, ROWS, ROWS, types.CPointer(types.int64)), _emit_call)


@portable
def run_map(ws: State, index: int) -> None:
    at, live = WORDS * index, 0
    for lane in range(WIDTH):
        live += lane_of(ws.live, lane) > 0.0
    places, work = ws.maps[at + PLACES], ws.maps[at + WORK]
    together = 1 if ws.maps[at + SEQUENTIAL] else WIDTH
    turning = _COST_OF_TURNING * (ws.maps[at + INPUTS] + ws.maps[at + OUTPUTS]) // WIDTH
    apart = live * (work * ((places + together - 1) // together) + turning * places)
    if apart < places * work or (ws.own_matrices and ws.maps[at + HAS_STORES]):
        for lane in range(WIDTH):
            if lane_of(ws.live, lane) > 0.0:
                _across_places(ws, at, lane, together)
    else:
        _across_instances(ws, at)


@portable
def _find_matrices(ws: State, instance: int) -> None:
    ws.matrices[0] = ws.pool
    for j in range(ws.first_store, ws.input_count):
        ws.matrices[1 + j - ws.first_store] = ws.inputs[2 * j] + 8 * ws.inputs[2 * j + 1] * instance


@portable
def _across_instances(ws: State, at: int) -> None:
    inputs, outputs, read = ws.maps[at + INPUTS], ws.maps[at + OUTPUTS], ws.maps[at + READS]
    slots, given = ws.slots, ws.map_work
    _find_matrices(ws, 0)
    for place in range(ws.maps[at + PLACES]):
        for k in range(inputs):
            given[k] = slots[ws.map_reads[read + inputs * place + k]]
        results = rows_from(slots, ws.maps[at + FIRST] + outputs * place)
        _call(ws.maps[at + CODE], given, results, rows_from(given, inputs), ws.matrices)


@portable
def _across_places(ws: State, at: int, lane: int, together: int) -> None:
    inputs, outputs, places = ws.maps[at + INPUTS], ws.maps[at + OUTPUTS], ws.maps[at + PLACES]
    results = rows_from(ws.map_work, inputs)
    slots, given, found = floats_of(ws.slots), floats_of(ws.map_work), floats_of(results)
    _find_matrices(ws, int(lane_of(ws.instance, lane)))
    for start in range(0, places, together):
        count = min(together, places - start)
        for p in range(WIDTH):  # spare lanes repeat the last place
            read = ws.maps[at + READS] + inputs * (start + min(p, count - 1))
            for k in range(inputs):
                given[WIDTH * k + p] = slots[ws.map_numbers[read + k] + lane]
        _call(ws.maps[at + CODE], ws.map_work, results, rows_from(results, outputs), ws.matrices)
        for p in range(count):
            first = WIDTH * (ws.maps[at + FIRST] + outputs * (start + p)) + lane
            for k in range(outputs):
                slots[first + WIDTH * k] = found[WIDTH * k + p]
