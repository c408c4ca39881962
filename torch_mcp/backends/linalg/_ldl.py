"""A supernodal factorization of one instance, with fixed pivots.

L D U' = diag(signs) (J + diagonal), in the order of a `Tree`

U is L if that matrix is symmetric, or if only its symmetric part is wanted.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...solver._arithmetic import Operand, Value, compact, inlined
from ...solver._records import Count
from .._memory import refuse_above_limit
from .._structure import Structure
from ..functions._blocks import matrix
from ..native._job import is_stopping
from ..native._lanes import Pointer, rows_from
from ..native._protocols import (
    Factorization,
    added_diagonal,
    kept_factors,
    least_pivot,
    reads_kept,
)
from ..native._records import Counter, Floats, Integers, Positions, Weights
from ..native._workspace import NativeWorkspace
from ..panels._panels import (
    BLOCK,
    Panel,
    factorize_panel,
    side_of,
    solve_backward,
    solve_forward,
    subtract_outer,
)
from ._supernodes import Supernodes, Tree, inverse_of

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
    twin: Count  # where U's panels begin
    panels: Floats
    pivot_added: Floats  # to the diagonal, by column
    pivot_floors: Floats
    products: Floats
    buffer: Floats
    negative: Counter

    def __init__(self, structure: Structure, tree: Tree, symmetrises: bool = False) -> None:
        n = structure.n
        rows = structure.rows
        columns = structure.columns
        is_symmetric = structure.compiled.symmetric
        sides = 1 if is_symmetric or symmetrises else 2
        plan = None if tree.heights is None else Supernodes(tree)
        if plan is None or max(plan.place_count, sides * plan.node_offsets[-1]) > MOST_ENTRIES:
            raise MemoryError(
                f"A sparse L D L' may have {MOST_ENTRIES:,} entries, and this problem's "
                f"({n:,} variables) needs more. Make it smaller or sparser."
            )
        self.twin = (sides - 1) * int(plan.node_offsets[-1])
        self.size = self.panels = self.twin + int(plan.node_offsets[-1]) + n
        needed = 8 * self.size + 12 * plan.place_count
        refuse_above_limit(needed, "A sparse L D L'", n, "Make it sparser.")
        vars(self).update((name, x) for name, x in vars(plan).items() if name in self.fields)
        used = np.flatnonzero((rows >= columns) | (not is_symmetric))
        rows = rows[used]
        columns = columns[used]
        position = inverse_of(tree.order)
        places = plan.locate(rows, columns) + self.twin * (position[rows] < position[columns])
        halved = (rows != columns) & (sides == 1) & (not is_symmetric)
        self.node_places = plan.places()
        self.source_count = len(used)
        self.source_places = np.stack([used, places], axis=1)
        self.source_weights = structure.signs[rows] * np.where(halved, 0.5, 1.0)
        self.pivot_added = self.pivot_floors = n
        self.products = n + BLOCK * plan.heights.max()
        self.buffer = BLOCK * plan.widths.max()
        self.work = 8 * self.size + sides * tree.multiply_adds / 8

    def kept_size(self, inputs: Sequence[Tensor]) -> int:
        return self.size

    def set_pivot(self, ws: NativeWorkspace, k: int, diagonal: Operand, least: Operand) -> None:
        sign = ws.signs[self.pivot_order[k]]
        self.pivot_added[k] = sign * diagonal
        self.pivot_floors[k] = sign * least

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
    return Panel(rows_from(panels, own.node_offsets[node]), height, height, width)


@inlined
def _column(own: Supernodal, panels: Pointer, node: int, j: int) -> Pointer:
    panel = _panel(own, panels, node)
    return rows_from(panel.entries, j * panel.height)


@compact
def factorize_entries(
    own: Supernodal, ws: NativeWorkspace, entries: Pointer, panels: Pointer
) -> None:
    size = own.twin + own.node_offsets[own.node_count]
    cursor = 0  # in `node_places`
    inverses = rows_from(panels, size)
    for e in range(size):
        panels[e] = 0.0
    for e in range(own.source_count):
        entry = entries[own.source_places[2 * e]]
        panels[own.source_places[2 * e + 1]] += own.source_weights[e] * entry
    for node in range(own.node_count):
        panel = _panel(own, panels, node)
        first = own.node_columns[node]
        a, height, _, width = panel
        if width == 1:
            pivot = a[0] + own.pivot_added[first]
            floor = own.pivot_floors[first]
            inverse = inverses[first] = 1.0 / (floor if abs(pivot) < abs(floor) else pivot)
            start = own.node_starts[node]
            if own.twin:  # the first pass scales L, which the second needs as it was
                for i in range(1, height):
                    own.products[i] = a[i]
                twins = rows_from(panels, own.twin)
                b = rows_from(a, own.twin)
                _eliminate_column(own, panels, a, b, height, start, inverse, cursor)
                cursor = _eliminate_column(
                    own, twins, b, own.products, height, start, inverse, cursor
                )
            else:
                cursor = _eliminate_column(own, panels, a, a, height, start, inverse, cursor)
            continue
        for j in range(width):
            a[j * (height + 1)] += own.pivot_added[first + j]
        floors = rows_from(own.pivot_floors, first)
        factorize_panel(ws, panel, own.twin, floors, rows_from(inverses, first), own.buffer)
        before = cursor
        for side in range(2 if own.twin else 1):
            part, other = side_of(panel, own.twin, side)
            later = rows_from(panels, side * own.twin)
            cursor = _update_later(own, ws, later, part, other, own.node_starts[node], before)
        if is_stopping(ws.job):
            return
    negative = 0.0
    for k in range(ws.order):
        i = own.pivot_order[k]
        negative += ws.inertia_signs[i] if ws.signs[i] * inverses[k] < 0.0 else 0.0
    own.negative = int(negative)


@inlined
def _eliminate_column(
    own: Supernodal, panels: Pointer, a: Pointer, mirror: Pointer, height: int, start: int,
    inverse: float, cursor: int,
) -> int:  # fmt: skip
    node = shift = -1
    for j in range(1, height):
        row = own.node_rows[start + j]
        if own.node_of[row] != node:
            node = own.node_of[row]
            shift = cursor - j
            cursor += height - j
        column = _column(own, panels, node, own.node_places[shift + j])
        factor = mirror[j] * inverse
        for i in range(j, height):
            column[own.node_places[shift + i]] -= a[i] * factor
        a[j] *= inverse
    return cursor


def _update_later(
    own: Supernodal, ws: NativeWorkspace, panels: Pointer, panel: Panel, twin: int, start: int,
    cursor: int,
) -> int:  # fmt: skip
    """Subtract the panel's products from the nodes that own its rows."""
    _, height, _, width = panel
    node = -1
    shift = 0
    products = own.products
    for first in range(width, height, BLOCK):
        if is_stopping(ws.job):
            break
        count = min(BLOCK, height - first)
        tall = height - first
        for e in range(count * tall):
            products[e] = 0.0
        subtract_outer(ws, panel, twin, first, count, products, tall, own.buffer)
        for j in range(first, first + count):
            row = own.node_rows[start + j]
            if own.node_of[row] != node:
                node = own.node_of[row]
                shift = cursor - j
                cursor += height - j
            column = _column(own, panels, node, own.node_places[shift + j])
            source = rows_from(products, (j - first) * tall - first)
            for i in range(j, height):
                column[own.node_places[shift + i]] += source[i]
    return cursor


@compact
def solve_with(
    own: Supernodal, ws: NativeWorkspace, panels: Pointer, vector: Pointer, transposed: bool
) -> None:
    x = own.products
    part = rows_from(own.products, ws.order)
    rows = own.node_rows
    inverses = rows_from(panels, own.twin + own.node_offsets[own.node_count])
    lower = rows_from(panels, own.twin if transposed else 0)
    upper = rows_from(panels, 0 if transposed else own.twin)
    for k in range(ws.order):
        i = own.pivot_order[k]
        x[k] = vector[i] if transposed else ws.signs[i] * vector[i]
    for node in range(own.node_count):
        panel = _panel(own, lower, node)
        start = own.node_starts[node]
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
        panel = _panel(own, upper, node)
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
