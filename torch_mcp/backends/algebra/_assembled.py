"""A sparse QP's F for one instance, from its Jacobian's entries in compressed rows."""

from typing import Any

import numpy as np

from ...compiler._model import BlockModel
from ...solver._arithmetic import portable, where
from ...solver._workspace import NON_FINITE_INPUT
from ..simd._across import read_across
from ..simd._parts import (
    ABSOLUTE,
    ADMIT,
    EVALUATE,
    MULTIPLY,
    TRANSPOSED,
    Part,
    apply_signs,
    expect_short_loops,
    fused,
)
from ..simd._state import State
from ._blocks import constants, values, with_slots


def assembled_function(model: BlockModel) -> Part:
    (rows, columns), coefficients, sources, factors = model.terms
    starts = np.cumsum([0, *model.sizes])
    inputs = np.searchsorted(starts, sources, "right") - 1
    fields = {
        "term_count": len(sources),
        "term_places": np.stack([inputs, sources - starts[inputs], coefficients], axis=1),
        "term_factors": factors,
        "entry_count": len(rows),
        "row_starts": np.searchsorted(rows, np.arange(model.size + 1)),
        "entry_columns": columns,
    }
    lengths = {"entries": len(rows) + model.size}
    return with_slots(Part(sparse_qp, fields, lengths, 2 * len(rows)), model)


def sparse_qp(ws: State, verb: int, vector: Any, result: Any, options: int) -> None:
    if verb == ADMIT:
        _load(ws)
    elif verb == EVALUATE:
        _multiply(ws, ws.z, values(ws))
        for i in range(ws.n):
            values(ws)[i] += constants(ws)[i]
    elif verb == MULTIPLY and options & ABSOLUTE:
        for i in range(ws.n):
            value = 0.0
            for e in range(ws.row_starts[i], ws.row_starts[i + 1]):
                value += abs(ws.entries[e] * vector[ws.entry_columns[e]])
            result[i] = value
    elif verb == MULTIPLY and options == TRANSPOSED:  # which differs only by signs
        apply_signs(ws, vector)
        _multiply(ws, vector, result)
        apply_signs(ws, vector)
        apply_signs(ws, result)
    elif verb == MULTIPLY:
        _multiply(ws, vector, result)


@portable
def _load(ws: State) -> None:
    for e in range(ws.entry_count + ws.n):
        ws.entries[e] = 0.0
    has_nan = False
    for t in range(ws.term_count):
        j, position = ws.term_places[3 * t], ws.term_places[3 * t + 1]
        offset = ws.inputs[2 * j + 1] * ws.instance
        value = read_across(ws.inputs[2 * j] + 8 * position, offset, True, 0.0)
        ws.entries[ws.term_places[3 * t + 2]] += ws.term_factors[t] * value
        has_nan |= value != value
    for i in range(ws.n):
        constants(ws)[i] = ws.entries[ws.entry_count + i]
    ws.status = where(has_nan, NON_FINITE_INPUT, ws.status)


@fused
def _multiply(ws: State, vector: Any, result: Any) -> None:
    expect_short_loops()
    for i in range(ws.n):
        value = 0.0
        for e in range(ws.row_starts[i], ws.row_starts[i + 1]):
            value += ws.entries[e] * vector[ws.entry_columns[e]]
        result[i] = value
