"""A supernodal L D L' of one instance, with fixed pivots. The multipliers' rows are negated."""

from typing import Any

import numpy as np

from ...solver._arithmetic import portable
from .._memory import refuse_above_limit
from .._structure import Structure
from ..simd._lanes import rows_from
from ..simd._parts import (
    BEND,
    FACTORIZE,
    KEEP,
    SOLVE,
    TRANSPOSED,
    Part,
    expect_short_loops,
    fused,
    inlined,
    is_stopping,
    kept_factors,
    least_pivot,
    shifted_diagonal,
)
from ..simd._state import FIELDS, State
from ._panels import BLOCK, Panel, factorize_panel, solve_backward, solve_forward, subtract_outer
from ._products import dgemm_address
from ._supernodes import Supernodes, Tree

MOST_ENTRIES = 2**28  # of the factor, and of its lists


def ldl_algebra(structure: Structure, tree: Tree) -> Part:
    """It factorizes the symmetric part of the Jacobian's `entries`."""
    n, rows, columns = structure.n, structure.rows, structure.columns
    plan = Supernodes(tree) if tree.heights is not None else None
    if plan is None or max(plan.place_count, plan.node_offsets[-1]) > MOST_ENTRIES:
        raise MemoryError(
            f"A sparse L D L' may have {MOST_ENTRIES:,} entries, and this problem's "
            f"({n:,} variables) needs more. Make it smaller or sparser."
        )
    size = int(plan.node_offsets[-1]) + n
    refuse_above_limit(8 * size + 12 * plan.place_count, "A sparse L D L'", n, "Make it sparser.")
    used = np.flatnonzero((rows >= columns) | (not structure.form.symmetric))
    halved = (rows != columns)[used] & (not structure.form.symmetric)
    fields = {name: value for name, value in vars(plan).items() if name in FIELDS} | {
        "node_places": plan.places(),
        "source_count": len(used),
        "source_places": np.stack([used, plan.locate(rows[used], columns[used])], axis=1),
        "source_weights": structure.signs[rows[used]] * np.where(halved, 0.5, 1.0),
        "factor_size": size,
        "dgemm": dgemm_address(),
    }
    tallest = int(plan.heights.max())
    lengths = {"panels": size, "pivot_added": n, "pivot_floors": n}
    lengths |= {"ldl_work": n + BLOCK * tallest, "ldl_buffer": BLOCK * int(plan.widths.max())}
    return Part(supernodal, fields, lengths, 8 * size + tree.multiply_adds / 8, lambda _: size)


def supernodal(ws: State, verb: int, vector: Any, _: Any, options: int) -> None:
    """BEND with `options` is for other algebras, which have set the pivots' fields themselves."""
    if verb == FACTORIZE:
        for k in range(ws.n):
            set_pivot(
                ws, k, shifted_diagonal(ws, ws.pivot_order[k]), least_pivot(ws, ws.pivot_order[k])
            )
    if verb == FACTORIZE or (verb == BEND and options):
        _factorize(ws)
    if verb == FACTORIZE:
        ws.negative = ws.negative_pivots
    elif verb == SOLVE:
        _solve(ws, kept_factors(ws) if ws.reads_kept else ws.panels, vector, options == TRANSPOSED)
    elif verb == KEEP and ws.chosen:
        for e in range(ws.factor_size):
            kept_factors(ws)[e] = ws.panels[e]


@inlined
def set_pivot(ws: State, k: int, diagonal: float, least: float) -> None:
    sign = ws.signs[ws.pivot_order[k]]
    ws.pivot_added[k], ws.pivot_floors[k] = sign * diagonal, sign * least


@inlined
def _panel(ws: State, panels: Any, node: int) -> Panel:
    height = ws.node_starts[node + 1] - ws.node_starts[node]
    width = ws.node_columns[node + 1] - ws.node_columns[node]
    return rows_from(panels, ws.node_offsets[node]), height, height, width


@fused
def _factorize(ws: State) -> None:
    expect_short_loops()
    panels, size, cursor = ws.panels, ws.node_offsets[ws.node_count], 0
    inverses = rows_from(panels, size)
    for e in range(size):
        panels[e] = 0.0
    for e in range(ws.source_count):
        entry = ws.entries[ws.source_places[2 * e]]
        panels[ws.source_places[2 * e + 1]] += ws.source_weights[e] * entry
    for node in range(ws.node_count):
        panel, first = _panel(ws, panels, node), ws.node_columns[node]
        a, height, _, width = panel
        if width == 1:
            pivot, floor = a[0] + ws.pivot_added[first], ws.pivot_floors[first]
            inverse = inverses[first] = 1.0 / (floor if abs(pivot) < abs(floor) else pivot)
            cursor = _eliminate_column(ws, a, height, ws.node_starts[node], inverse, cursor)
            continue
        for j in range(width):
            a[j * (height + 1)] += ws.pivot_added[first + j]
        floors = rows_from(ws.pivot_floors, first)
        factorize_panel(ws, panel, floors, rows_from(inverses, first), ws.ldl_buffer)
        cursor = _update_later(ws, panel, ws.node_starts[node], cursor)
        if is_stopping(ws):
            return
    negative = 0.0
    for k in range(ws.n):
        i = ws.pivot_order[k]
        negative += ws.inertia_signs[i] if ws.signs[i] * inverses[k] < 0.0 else 0.0
    ws.negative_pivots = int(negative)


@inlined
def _eliminate_column(
    ws: State, a: Any, height: int, start: int, inverse: float, cursor: int
) -> int:
    node = shift = -1
    for j in range(1, height):
        row = ws.node_rows[start + j]
        if ws.node_of[row] != node:
            node, shift, cursor = ws.node_of[row], cursor - j, cursor + height - j
        target, high, _, _ = _panel(ws, ws.panels, node)
        column, factor = rows_from(target, ws.node_places[shift + j] * high), a[j] * inverse
        for i in range(j, height):
            column[ws.node_places[shift + i]] -= a[i] * factor
        a[j] = factor
    return cursor


@portable
def _update_later(ws: State, panel: Panel, start: int, cursor: int) -> int:
    """Subtract the panel's products from the nodes that own its rows."""
    _, height, _, width = panel
    node, shift, products = -1, 0, ws.ldl_work
    for first in range(width, height, BLOCK):
        if is_stopping(ws):
            break
        count, tall = min(BLOCK, height - first), height - first
        for e in range(count * tall):
            products[e] = 0.0
        subtract_outer(ws, panel, first, count, products, tall, ws.ldl_buffer)
        for j in range(first, first + count):
            row = ws.node_rows[start + j]
            if ws.node_of[row] != node:
                node, shift, cursor = ws.node_of[row], cursor - j, cursor + height - j
            target, high, _, _ = _panel(ws, ws.panels, node)
            column = rows_from(target, ws.node_places[shift + j] * high)
            source = rows_from(products, (j - first) * tall - first)
            for i in range(j, height):
                column[ws.node_places[shift + i]] += source[i]
    return cursor


@fused
def _solve(ws: State, panels: Any, vector: Any, transposed: bool) -> None:
    expect_short_loops()
    x, part, rows = ws.ldl_work, rows_from(ws.ldl_work, ws.n), ws.node_rows
    inverses = rows_from(panels, ws.node_offsets[ws.node_count])
    for k in range(ws.n):
        i = ws.pivot_order[k]
        x[k] = vector[i] if transposed else ws.signs[i] * vector[i]
    for node in range(ws.node_count):
        panel, start = _panel(ws, panels, node), ws.node_starts[node]
        a, height, _, width = panel
        if width == 1:
            value = x[rows[start]]
            for i in range(1, height):
                x[rows[start + i]] -= a[i] * value
            continue
        for i in range(height):
            part[i] = x[rows[start + i]]
        solve_forward(panel, part)
        for i in range(height):
            x[rows[start + i]] = part[i]
    for node in range(ws.node_count - 1, -1, -1):
        panel, start, first = _panel(ws, panels, node), ws.node_starts[node], ws.node_columns[node]
        a, height, _, width = panel
        if width == 1:
            value = x[first] * inverses[first]
            for i in range(height - 1, 0, -1):
                value -= a[i] * x[rows[start + i]]
            x[first] = value
            continue
        for i in range(height):
            part[i] = x[rows[start + i]]
        solve_backward(panel, rows_from(inverses, first), part)
        for i in range(width):
            x[first + i] = part[i]
    for k in range(ws.n):
        i = ws.pivot_order[k]
        vector[i] = ws.signs[i] * x[k] if transposed else x[k]
