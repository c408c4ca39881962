"""The algebra of a dense QP whose P is positive definite.

P is factorized, and the constraints' Schur complement formed, when an instance is admitted, or
once if the batch shares them. A step then factorizes a matrix of the constraints alone. So a
diagonal on the variables themselves is left out, and damped rules need another backend.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...solver._arithmetic import portable, where
from ...solver._workspace import UNSUITED
from ..simd._lanes import WIDTH, floats_of, rows_from
from ..simd._parts import (
    ADMIT,
    FACTORIZE,
    SOLVE,
    TRANSPOSED,
    Part,
    apply_signs,
    inlined,
    kept_factors,
    least_pivot,
    shifted_diagonal,
)
from ..simd._state import State
from ._dense import dense_panel, padded
from ._panels import (
    BLOCK,
    Panel,
    copy_panel,
    factorize_panel,
    solve_backward,
    solve_forward,
    subtract_outer,
)
from ._products import dgemm_address
from ._strips import strip_length

_LEAST_PIVOT = 1e-9  # of its entry of P. Below it, the complement has too few digits


def condensed_algebra(n: int, m: int, lane_count: int, copies: int) -> Part:
    """For n variables and m constraints, and as many `copies` as `dense_function` has. The factors
    are P's panel, the complement, and P's inverse pivots.
    """
    size = padded(n + m, copies) * n + padded(m, copies) * m + padded(n, 1)
    fields = {
        "complement_height": padded(m, copies),
        "schur_height": padded(m, lane_count),
        "factor_size": size,
        "dgemm": dgemm_address(),
    }
    if copies > 1:
        fields["admission_cost"] = 3 * WIDTH
    lengths = {
        "factors": size * copies // lane_count,
        "schur_factors": (padded(m, lane_count) + 1) * m + WIDTH,
        "scratch": (BLOCK + 1) * max(n, m) + WIDTH,
    }
    entry = condensed if copies == lane_count else shared_condensed
    work = ((n + m) ** 3 * copies + m**3 * lane_count) / 100
    return Part(entry, fields, lengths, work, lambda inputs: 0 if shares_matrices(inputs) else size)


def shares_matrices(inputs: Sequence[Tensor]) -> bool:
    return all(x.shape[0] == 1 for x in inputs[::2])


def condensed(ws: State, verb: int, vector: Any, _: Any, options: int) -> None:
    factors = kept_factors(ws) if ws.writes_kept or ws.reads_kept else ws.factors
    if verb == ADMIT and not (ws.condensed or ws.reads_kept):
        _condense(ws, ws.dense, factors, ws.scratch)
    _perform(ws, factors, verb, vector, options == TRANSPOSED)


def shared_condensed(ws: State, verb: int, vector: Any, _: Any, options: int) -> None:
    if verb == ADMIT and not ws.condensed:
        _condense(ws, floats_of(ws.dense), floats_of(ws.factors), floats_of(ws.scratch))
    _perform(ws, floats_of(ws.factors), verb, vector, options == TRANSPOSED)


@inlined
def _perform(ws: State, factors: Any, verb: int, vector: Any, transposed: bool) -> None:
    own, complement, inverses = _pieces(ws, factors)
    n, m = ws.free_count, ws.n - ws.free_count
    schur, floors = (ws.schur_factors, ws.schur_height, m, m), ws.scratch
    if verb == ADMIT:
        ws.status = where((ws.chosen > 0.0) & ~(inverses[0] > 0.0), UNSUITED, ws.status)
    elif verb == FACTORIZE:
        copy_panel(complement, ws.schur_factors, ws.schur_height)
        for j in range(m):
            ws.schur_factors[j * (ws.schur_height + 1)] -= shifted_diagonal(ws, n + j)
            floors[j] = -least_pivot(ws, n + j)
        factorize_panel(ws, schur, floors, _end(schur), rows_from(floors, m))
    elif verb == SOLVE:
        if not transposed:
            apply_signs(ws, vector)
        solve_forward(own, vector)
        solve_forward(schur, rows_from(vector, n))
        solve_backward(schur, _end(schur), rows_from(vector, n))
        solve_backward(own, inverses, vector)
        if transposed:
            apply_signs(ws, vector)


@inlined
def _pieces(ws: State, factors: Any) -> tuple[Panel, Panel, Any]:
    """The first inverse is negative if P is not positive definite."""
    own, m = dense_panel(ws, factors), ws.n - ws.free_count
    complement = _end(own), ws.complement_height, m, m
    return own, complement, _end(complement)


@inlined
def _end(panel: Panel) -> Any:
    return rows_from(panel[0], panel[1] * panel[3])


@portable
def _condense(ws: State, matrix: Any, factors: Any, floors: Any) -> None:
    own, (complement, height, m, _), inverses = _pieces(ws, factors)
    n, buffer = ws.free_count, rows_from(floors, ws.free_count)
    copy_panel(dense_panel(ws, matrix), factors, ws.dense_height)
    for j in range(n):
        floors[j] = -_LEAST_PIVOT * abs(matrix[j * (ws.dense_height + 1)]) - 1e-100
    factorize_panel(ws, own, floors, inverses, buffer)
    for j in range(n):
        inverses[0] = where(inverses[j] > 0.0, inverses[0], -1.0)
    block = 4 * strip_length(factors)  # a block's upper half is wasted
    for first in range(0, m, block):
        count, corner = min(block, m - first), rows_from(complement, first * (height + 1))
        for j in range(count):
            for i in range(m - first):
                corner[i + j * height] = 0.0
        subtract_outer(ws, own, n + first, count, corner, height, buffer)
    ws.condensed = ws.loaded
