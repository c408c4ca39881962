"""The factorization of a dense QP whose P is positive definite.

    [P  C'] = [L      ] [D      ] [L'  X']          S = -X D X', less the step's diagonal
    [C   0]   [X    I ] [      S] [     I]

P is factorized, and the Schur complement S formed, when an instance is admitted, or once if the
batch shares them. Pivots and Newton steps then work on the constraints alone. So a diagonal on the
variables themselves is left out, and rules that regularize them need another backend.
"""

from collections.abc import Sequence

from torch import Tensor

from ...solver._arithmetic import Value, clamp, inlined, is_finite, where
from ...solver._constants import UNSUITED
from ...solver._records import Count
from .._structure import Structure
from ..functions._blocks import constants, limits, matrix
from ..functions._dense import DenseQp, padded, serial_if_shared
from ..native._lanes import Pointer, floats_of, rows_from
from ..native._protocols import (
    Factorization,
    added_diagonal,
    apply_signs,
    kept_factors,
    least_pivot,
    reads_kept,
)
from ..native._records import Counter, Rows
from ..native._strips import strip_length
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace
from ..panels._panels import (
    BLOCK,
    Panel,
    copy_panel,
    factorize_panel,
    solve_backward,
    solve_forward,
    subtract_outer,
)
from ._tableau import Limits, Tableau, pivot

LEAST_PIVOT = 1e-9  # of its entry of P. Below it, the complement has too few digits


class Condensed(Factorization):
    """With as many copies of the factors as its function has of the matrices."""

    free_count: Count
    stack_count: Count
    height: Count  # between columns, as are the next two
    complement_height: Count
    schur_height: Count
    size: Count
    factors: Rows  # P's panel, the complement, and P's inverse pivots
    schur_factors: Rows
    scratch: Rows
    tableau: Tableau
    condensed: Counter  # the job whose factors, which all its instances share, are in place

    def __init__(self, structure: Structure, function: DenseQp, lanes: int, copies: int) -> None:
        n = function.free_count
        m = structure.n - function.free_count
        self.free_count = n
        self.height = function.height
        self.stack_count = function.stack_count
        self.complement_height = padded(m, copies)
        self.schur_height = padded(m, lanes)
        self.size = self.height * n + self.complement_height * m + padded(n, 1)
        self.factors = self.size * copies // lanes
        self.scratch = (BLOCK + 1) * max(n, m) + WIDTH
        self.schur_factors = (self.schur_height + 1) * m + WIDTH
        self.tableau = Tableau(n, m, self.schur_height)
        self.work = ((n + m) ** 3 * copies + m**3 * lanes) / 100
        self.admission_cost = 3 * WIDTH if copies > 1 else self.admission_cost
        self._matrix_sizes = structure.compiled.sizes[::2]

    def kept_size(self, inputs: Sequence[Tensor]) -> int:
        return 0 if shares_matrices(inputs, self._matrix_sizes) else self.size

    def entries(self, rows: Pointer) -> Pointer:
        return rows

    def pieces(self, ws: NativeWorkspace) -> tuple[Panel, Panel, Pointer]:
        """The first inverse is negative if P is not positive definite."""
        factors = self.entries(kept_factors(ws, self.size) if ws.job.kept else self.factors)
        m = ws.n - self.free_count
        first = Panel(factors, self.height, ws.n, self.free_count)
        complement = Panel(_end(first), self.complement_height, m, m)
        return first, complement, _end(complement)

    def admit(self, ws: NativeWorkspace, mask: Value) -> None:
        if self.condensed != ws.job.serial and not reads_kept(ws):
            _condense(self, ws, self.entries(matrix(ws)), self.entries(self.scratch))
        ws.status = where(mask & ~(self.pieces(ws)[2][0] > 0.0), UNSUITED, ws.status)

    def pivot(self, ws: NativeWorkspace, mask: Value) -> None:
        first, complement, inverses = self.pieces(ws)
        vector = ws.dz
        mask = mask & (ws.iterations < ws.max_iterations)
        ws.iterations = where(mask, ws.iterations + 1.0, ws.iterations)
        for i in range(ws.n):
            vector[i] = -ws.signs[i] * constants(ws)[i]
        solve_forward(first, vector)
        lower = rows_from(limits(ws), self.free_count)
        values = rows_from(vector, self.free_count)
        pivot(self.tableau, ws, complement, Limits(lower, rows_from(lower, ws.n)), values, mask)
        solve_backward(first, inverses, vector)
        for i in range(ws.n):
            found = clamp(vector[i], ws.lower[i], ws.upper[i])
            ws.z[i] = where(mask & is_finite(vector[i]), found, ws.z[i])

    def factorize(self, ws: NativeWorkspace, mask: Value) -> None:
        n = self.free_count
        m = ws.n - self.free_count
        floors = self.scratch
        schur = Panel(self.schur_factors, self.schur_height, m, m)
        copy_panel(self.pieces(ws)[1], self.schur_factors, self.schur_height)
        for j in range(m):
            self.schur_factors[j * (self.schur_height + 1)] -= added_diagonal(ws, n + j)
            floors[j] = -least_pivot(ws, n + j)
        factorize_panel(ws, schur, 0, floors, _end(schur), rows_from(floors, m))

    def solve(self, ws: NativeWorkspace, vector: Pointer, transposed: bool) -> None:
        first, complement, inverses = self.pieces(ws)
        schur = Panel(self.schur_factors, self.schur_height, complement.rows, complement.rows)
        rest = rows_from(vector, self.free_count)
        if not transposed:
            apply_signs(ws, ws.signs, vector)
        solve_forward(first, vector)
        solve_forward(schur, rest)
        solve_backward(schur, _end(schur), rest)
        solve_backward(first, inverses, vector)
        if transposed:
            apply_signs(ws, ws.signs, vector)

    def negative_pivots(self, ws: NativeWorkspace, mask: Value) -> Value:
        return 0.0 * ws.ones


class SharedCondensed(Condensed):
    def entries(self, rows: Pointer) -> Pointer:
        return floats_of(rows)


def shares_matrices(inputs: Sequence[Tensor], sizes: Sequence[int]) -> bool:
    return [x.numel() for x in inputs[::2]] == list(sizes)


@inlined
def _end(panel: Panel) -> Pointer:
    return rows_from(panel.entries, panel.height * panel.columns)


def _condense(own: Condensed, ws: NativeWorkspace, given: Pointer, floors: Pointer) -> None:
    panel, (complement, height, m, _), inverses = own.pieces(ws)
    n = own.free_count
    buffer = rows_from(floors, own.free_count)
    copy_panel(Panel(given, own.height, ws.n, n), panel.entries, own.height)
    for j in range(n):
        floors[j] = -LEAST_PIVOT * abs(given[j * (own.height + 1)]) - 1e-100
    factorize_panel(ws, panel, 0, floors, inverses, buffer)
    for j in range(n):
        inverses[0] = where(inverses[j] > 0.0, inverses[0], -1.0)
    block = 4 * strip_length(panel.entries)  # a block's upper half is wasted
    for first in range(0, m, block):
        count = min(block, m - first)
        corner = rows_from(complement, first * (height + 1))
        for j in range(count):
            for i in range(m - first):
                corner[i + j * height] = 0.0
        subtract_outer(ws, panel, 0, n + first, count, corner, height, buffer)
    own.condensed = serial_if_shared(ws, own.stack_count)
