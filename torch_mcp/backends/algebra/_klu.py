"""KLU's pivoting LU for each lane, on a tape's Jacobian.

Row exchanges hide the curvature, so that is read from an L D L' of the symmetric part.
"""

import functools
from typing import Any

import numpy as np

from ...solver._arithmetic import portable, where
from .._structure import Structure
from ..simd._lanes import WIDTH, floats_of, lane_of, with_lane
from ..simd._parts import (
    ADMIT,
    BEND,
    FACTORIZE,
    SOLVE,
    TRANSPOSED,
    Part,
    entry_address,
    is_stopping,
    least_pivot,
    perform,
    shifted_diagonal,
)
from ..simd._state import State
from . import _klu_library as klu
from ._klu_library import DEFAULTS
from ._ldl import ldl_algebra, set_pivot
from ._pointers import address_of, call
from ._supernodes import Tree


def klu_algebra(structure: Structure, tree: Tree) -> Part:
    analysis, ldl, n = klu.analysis(structure), ldl_algebra(structure, tree), structure.n
    _, columns, jacobian_targets, diagonal_targets = structure.matrix
    fields = {
        **ldl.constants,
        "ldl": entry_address(ldl.entry, 1),
        "klu": analysis.table,
        "entry_count": structure.form.entry_count,
        "matrix_size": len(columns),
        "jacobian_targets": jacobian_targets,
        "diagonal_targets": diagonal_targets,
    }
    lengths = {"klu_common": klu.COMMON.itemsize // 8, "klu_handles": WIDTH, "klu_vector": n}
    lengths |= {**ldl.lengths, "entries": len(columns), "factors": n}
    work = 50 * analysis.entries + 8 * tree.multiply_adds
    return Part(pivoting_lu, fields, lengths, work, release=functools.partial(_release, analysis))


def _release(analysis: klu.Analysis, fields: dict[str, Any]) -> None:
    klu.release(analysis.functions, "numeric", fields["klu_handles"].view(np.int64))


def pivoting_lu(ws: State, verb: int, vector: Any, _: Any, options: int) -> None:
    """`factors` holds the diagonal that was last added."""
    common, handles = address_of(ws.klu_common), ws.klu_handles
    if verb == ADMIT:
        call(ws.klu[DEFAULTS], (common,))
    elif verb == FACTORIZE:
        for i in range(ws.n):
            ws.factors[i] = where(ws.chosen > 0.0, shifted_diagonal(ws, i), ws.factors[i])
    for lane in range(WIDTH):
        if verb == SOLVE:
            if lane_of(ws.live, lane):
                _solve(ws, lane, floats_of(vector), options == TRANSPOSED)
        elif lane_of(ws.chosen, lane) and not is_stopping(ws):
            if verb == ADMIT:  # so that no result depends on the instance before it
                klu.forget(ws.klu, common, handles, address_of(handles), lane)
            elif verb == FACTORIZE:
                _factorize(ws, lane)
            elif verb == BEND:
                _count_negative_pivots(ws, lane)


@portable
def _factorize(ws: State, lane: int) -> None:
    for e in range(ws.matrix_size):
        ws.entries[e] = 0.0
    for e in range(ws.entry_count):
        ws.entries[ws.jacobian_targets[e]] = lane_of(ws.slots[ws.jacobian_slots[e]], lane)
    for i in range(ws.n):
        ws.entries[ws.diagonal_targets[i]] += floats_of(ws.factors)[WIDTH * i + lane]
    common, at = address_of(ws.klu_common), address_of(ws.klu_handles)
    klu.factorize(
        ws.klu, common, ws.klu_handles, at, lane, address_of(ws.entries), address_of(ws.klu_vector)
    )


@portable
def _solve(ws: State, lane: int, vector: Any, transposed: bool) -> None:
    for i in range(ws.n):
        ws.klu_vector[i] = vector[WIDTH * i + lane]
    common, handle = address_of(ws.klu_common), ws.klu_handles[lane]
    klu.solve(ws.klu, common, handle, address_of(ws.klu_vector), 1, transposed)
    for i in range(ws.n):
        vector[WIDTH * i + lane] = ws.klu_vector[i]


@portable
def _count_negative_pivots(ws: State, lane: int) -> None:
    for e in range(ws.entry_count):
        ws.entries[e] = lane_of(ws.slots[ws.jacobian_slots[e]], lane)
    for k in range(ws.n):
        i = ws.pivot_order[k]
        set_pivot(ws, k, lane_of(ws.factors[i], lane), lane_of(least_pivot(ws, i), lane))
    perform(ws, ws.ldl, BEND, ws.entries, ws.entries, 1)
    ws.negative = with_lane(ws.negative, lane, float(ws.negative_pivots))
