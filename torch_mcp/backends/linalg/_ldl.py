"""A supernodal factorization of one instance, with fixed pivots.

L D L' = the symmetric part of diag(signs) (J + diagonal), in the order of a `Tree`
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...solver._arithmetic import Operand, Value, inlined, portable
from ...solver._records import Count
from .._memory import refuse_above_limit
from .._structure import Structure
from ..functions._blocks import matrix
from ..native._lanes import Pointer, rows_from
from ..native._protocols import (
    Factorization,
    added_diagonal,
    expect_short_loops,
    fused,
    kept_factors,
    least_pivot,
    reads_kept,
)
from ..native._records import Counter, Floats, Integers, Positions, Weights
from ..native._workspace import NativeWorkspace, is_stopping
from ._panels import BLOCK, Panel, factorize_panel, solve_backward, solve_forward, subtract_outer
from ._supernodes import Supernodes, Tree

MOST_ENTRIES = 2**28  # of the factor, and of its lists


class Supernodal(Factorization):
    """See `Supernodes`."""

    node_count: Count
    node_columns: Positions
    node_starts: Positions
    node_offsets: Integers
    node_rows: Positions
    node_of: Positions
    node_places: Positions
    pivot_order: Positions
    source_count: Count
    source_places: Integers  # of each: an entry of the Jacobian, and where it goes in `panels`
    source_weights: Weights
    size: Count
    panels: Floats
    pivot_added: Floats  # to the diagonal, by column
    pivot_floors: Floats
    products: Floats
    buffer: Floats
    negative: Counter

    def __init__(self, structure: Structure, tree: Tree) -> None:
        n, rows, columns = structure.n, structure.rows, structure.columns
        plan = Supernodes(tree) if tree.heights is not None else None
        if plan is None or max(plan.place_count, plan.node_offsets[-1]) > MOST_ENTRIES:
            raise MemoryError(
                f"A sparse L D L' may have {MOST_ENTRIES:,} entries, and this problem's "
                f"({n:,} variables) needs more. Make it smaller or sparser."
            )
        self.size = self.panels = int(plan.node_offsets[-1]) + n
        needed = 8 * self.size + 12 * plan.place_count
        is_lopsided = not structure.compiled.symmetric
        refuse_above_limit(needed, "A sparse L D L'", n, "Make it sparser.")
        vars(self).update((name, x) for name, x in vars(plan).items() if name in self.fields)
        used = np.flatnonzero((rows >= columns) | is_lopsided)
        halved = (rows != columns)[used] & is_lopsided
        self.node_places, self.source_count = plan.places(), len(used)
        self.source_places = np.stack([used, plan.locate(rows[used], columns[used])], axis=1)
        self.source_weights = structure.signs[rows[used]] * np.where(halved, 0.5, 1.0)
        self.pivot_added = self.pivot_floors = n
        self.products, self.buffer = n + BLOCK * plan.heights.max(), BLOCK * plan.widths.max()
        self.work = 8 * self.size + tree.multiply_adds / 8

    def kept_size(self, inputs: Sequence[Tensor]) -> int:
        return self.size

    def set_pivot(self, ws: NativeWorkspace, k: int, diagonal: Operand, least: Operand) -> None:
        sign = ws.signs[self.pivot_order[k]]
        self.pivot_added[k], self.pivot_floors[k] = sign * diagonal, sign * least

    def factorize(self, ws: NativeWorkspace, mask: Value) -> None:
        for k in range(ws.order):
            i = self.pivot_order[k]
            self.set_pivot(ws, k, added_diagonal(ws, i), least_pivot(ws, i))
        factorize_entries(self, ws, matrix(ws), self.panels)

    def solve(self, ws: NativeWorkspace, vector: Pointer, transposed: bool) -> None:
        panels = kept_factors(ws, self.size) if reads_kept(ws) else self.panels
        solve_with(self, ws, panels, vector, transposed)

    def negative_pivots(self, ws: NativeWorkspace, mask: Value) -> Value:
        return self.negative * ws.ones

    def keep(self, ws: NativeWorkspace, mask: Value) -> None:
        for e in range(self.size if mask else 0):
            kept_factors(ws, self.size)[e] = self.panels[e]


@inlined
def _panel(own: Supernodal, panels: Pointer, node: int) -> Panel:
    height = own.node_starts[node + 1] - own.node_starts[node]
    width = own.node_columns[node + 1] - own.node_columns[node]
    return rows_from(panels, own.node_offsets[node]), height, height, width


@fused
def factorize_entries(
    own: Supernodal, ws: NativeWorkspace, entries: Pointer, panels: Pointer
) -> None:
    expect_short_loops()
    size, cursor = own.node_offsets[own.node_count], 0
    inverses = rows_from(panels, size)
    for e in range(size):
        panels[e] = 0.0
    for e in range(own.source_count):
        entry = entries[own.source_places[2 * e]]
        panels[own.source_places[2 * e + 1]] += own.source_weights[e] * entry
    for node in range(own.node_count):
        panel, first = _panel(own, panels, node), own.node_columns[node]
        a, height, _, width = panel
        if width == 1:
            pivot, floor = a[0] + own.pivot_added[first], own.pivot_floors[first]
            inverse = inverses[first] = 1.0 / (floor if abs(pivot) < abs(floor) else pivot)
            cursor = _eliminate_column(own, panels, panel, own.node_starts[node], inverse, cursor)
            continue
        for j in range(width):
            a[j * (height + 1)] += own.pivot_added[first + j]
        floors = rows_from(own.pivot_floors, first)
        factorize_panel(ws, panel, floors, rows_from(inverses, first), own.buffer)
        cursor = _update_later(own, ws, panels, panel, own.node_starts[node], cursor)
        if is_stopping(ws):
            return
    negative = 0.0
    for k in range(ws.order):
        i = own.pivot_order[k]
        negative += ws.inertia_signs[i] if ws.signs[i] * inverses[k] < 0.0 else 0.0
    own.negative = int(negative)


@inlined
def _eliminate_column(
    own: Supernodal, panels: Pointer, panel: Panel, start: int, inverse: float, cursor: int
) -> int:
    a, height, _, _ = panel
    node = shift = -1
    for j in range(1, height):
        row = own.node_rows[start + j]
        if own.node_of[row] != node:
            node, shift, cursor = own.node_of[row], cursor - j, cursor + height - j
        target, high, _, _ = _panel(own, panels, node)
        column, factor = rows_from(target, own.node_places[shift + j] * high), a[j] * inverse
        for i in range(j, height):
            column[own.node_places[shift + i]] -= a[i] * factor
        a[j] = factor
    return cursor


@portable
def _update_later(
    own: Supernodal, ws: NativeWorkspace, panels: Pointer, panel: Panel, start: int, cursor: int
) -> int:
    """Subtract the panel's products from the nodes that own its rows."""
    _, height, _, width = panel
    node, shift, products = -1, 0, own.products
    for first in range(width, height, BLOCK):
        if is_stopping(ws):
            break
        count, tall = min(BLOCK, height - first), height - first
        for e in range(count * tall):
            products[e] = 0.0
        subtract_outer(ws, panel, first, count, products, tall, own.buffer)
        for j in range(first, first + count):
            row = own.node_rows[start + j]
            if own.node_of[row] != node:
                node, shift, cursor = own.node_of[row], cursor - j, cursor + height - j
            target, high, _, _ = _panel(own, panels, node)
            column = rows_from(target, own.node_places[shift + j] * high)
            source = rows_from(products, (j - first) * tall - first)
            for i in range(j, height):
                column[own.node_places[shift + i]] += source[i]
    return cursor


@fused
def solve_with(
    own: Supernodal, ws: NativeWorkspace, panels: Pointer, vector: Pointer, transposed: bool
) -> None:
    expect_short_loops()
    x, part, rows = own.products, rows_from(own.products, ws.order), own.node_rows
    inverses = rows_from(panels, own.node_offsets[own.node_count])
    for k in range(ws.order):
        i = own.pivot_order[k]
        x[k] = vector[i] if transposed else ws.signs[i] * vector[i]
    for node in range(own.node_count):
        panel, start = _panel(own, panels, node), own.node_starts[node]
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
    for node in range(own.node_count - 1, -1, -1):
        panel = _panel(own, panels, node)
        start = own.node_starts[node]
        first = own.node_columns[node]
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
    for k in range(ws.order):
        i = own.pivot_order[k]
        vector[i] = ws.signs[i] * x[k] if transposed else x[k]
