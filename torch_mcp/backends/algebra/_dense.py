"""A dense QP's F. With the multipliers' rows negated its Jacobian is one panel: P over A over G."""

from typing import Any

from ...compiler._model import BlockModel
from ...solver._arithmetic import Value, minimum, portable
from ..simd._lanes import WIDTH, floats_of
from ..simd._parts import (
    ABSOLUTE,
    ADMIT,
    EVALUATE,
    MULTIPLY,
    TRANSPOSED,
    Part,
    apply_signs,
    inlined,
)
from ..simd._state import State
from ._blocks import constants, values, with_slots
from ._panels import Panel, add_symmetric_product
from ._strips import read_run


def padded(rows: int, lane_count: int) -> int:
    """A distance between columns. It is an odd number of cache lines, which spreads them out."""
    line = WIDTH // lane_count
    return (-(-rows // line) | 1) * line


def dense_function(model: BlockModel, lane_count: int, copies: int) -> Part:
    """`copies` of the matrices are held: one for each lane, or one that they share."""
    problem, n = model.trace.problem, int((~model.is_multiplier).sum())
    names = list(problem.params)
    # P and q lead, and each other matrix is followed by its vector.
    stacks = [
        (names.index(block.parameter), block.row, problem.params[block.parameter][0])
        for block in problem._blocks() or ()
        if block.row >= n and block.column is not None
    ]
    height = padded(model.size, copies)
    fields = {"free_count": n, "dense_height": height, "stacks": stacks, "stack_count": len(stacks)}
    lengths = {"dense": height * n * copies // lane_count, "dense_work": model.size + WIDTH}
    entry = dense_qp if copies == lane_count else shared_dense_qp
    return with_slots(Part(entry, fields, lengths, model.size * n * lane_count / 4), model)


def dense_qp(ws: State, verb: int, vector: Any, result: Any, options: int) -> None:
    if verb == ADMIT and not ws.loaded:
        _load_matrices(ws, ws.dense, ws.dense_work, _instances(ws))
    _perform(ws, ws.dense, verb, vector, result, options)


def shared_dense_qp(ws: State, verb: int, vector: Any, result: Any, options: int) -> None:
    if verb == ADMIT and not ws.loaded:
        _load_matrices(ws, floats_of(ws.dense), floats_of(ws.dense_work), 0.0)
    _perform(ws, floats_of(ws.dense), verb, vector, result, options)


@inlined
def _perform(ws: State, a: Any, verb: int, vector: Any, result: Any, options: int) -> None:
    if verb == ADMIT:
        _load_constants(ws, 1, 0, ws.free_count)
        for k in range(ws.stack_count):
            _load_constants(ws, ws.stacks[3 * k] + 1, ws.stacks[3 * k + 1], ws.stacks[3 * k + 2])
    elif verb == EVALUATE:
        _multiply(ws, a, ws.z, values(ws), 0)
        for i in range(ws.n):
            values(ws)[i] += constants(ws)[i]
    elif verb == MULTIPLY:
        _multiply(ws, a, vector, result, options)


@inlined
def dense_panel(ws: State, entries: Any) -> Panel:
    return entries, ws.dense_height, ws.n, ws.free_count


@inlined
def _instances(ws: State) -> Value:
    """Empty lanes repeat the last."""
    return minimum(ws.instance, ws.batch - 1.0)


@portable
def _read(ws: State, j: int, instances: Value, start: int, count: int, buffer: Any) -> Any:
    return read_run(ws.inputs[2 * j] + 8 * start, ws.inputs[2 * j + 1] * instances, count, buffer)


@portable
def _load_matrices(ws: State, a: Any, buffer: Any, instances: Value) -> None:
    n, height, strides = ws.free_count, ws.dense_height, ws.inputs[1]
    for i in range(n):
        row = _read(ws, 0, instances, i * n, n, buffer)
        for j in range(i, n):
            a[j + i * height] = row[j]
        for j in range(i):
            a[i + j * height] = 0.5 * (a[i + j * height] + row[j])
    for k in range(ws.stack_count):
        given, first = ws.stacks[3 * k], ws.stacks[3 * k + 1]
        strides |= ws.inputs[2 * given + 1]
        for i in range(ws.stacks[3 * k + 2]):
            row = _read(ws, given, instances, i * n, n, buffer)
            for j in range(n):
                a[first + i + j * height] = row[j]
    ws.loaded = strides == 0


@portable
def _load_constants(ws: State, j: int, first: int, count: int) -> None:
    given = _read(ws, j, _instances(ws), 0, count, ws.dense_work)
    for i in range(count):
        constants(ws)[first + i] = given[i]


@portable
def _multiply(ws: State, a: Any, vector: Any, result: Any, options: int) -> None:
    x = ws.dense_work
    for i in range(ws.n):
        signed = ws.signs[i] * vector[i] if options == TRANSPOSED else vector[i]
        x[i], result[i] = abs(signed) if options & ABSOLUTE else signed, 0.0
    if options & ABSOLUTE:
        add_symmetric_product(dense_panel(ws, a), x, result, True)
    else:
        add_symmetric_product(dense_panel(ws, a), x, result, False)
    if options == 0:
        apply_signs(ws, result)
