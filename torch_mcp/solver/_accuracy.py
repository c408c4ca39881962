"""Whether a point is accurate, by measures that no change of units alters.

The residual cannot tell: it is small wherever F is small, and on a bound it is a product.
"""

import math
from typing import Any

from ._arithmetic import (
    EPSILON,
    Value,
    is_finite,
    largest,
    maximum,
    minimum,
    portable,
    reciprocal,
    span,
    total,
    where,
)
from ._residual import barrier_force, row_error
from ._scaling import unit_z
from ._workspace import Workspace

ACCURATE = 1e-10  # the largest defect that counts as accurate
# A row whose true terms are all zero holds only the debris of earlier steps, and never balances.
# A variable this small, beside one unit and beside the largest, may be such debris.
DEBRIS = 1e-16
_EVEN = 1e5
_CANCELLING = 1e3  # forces over their sum, up to which multipliers are ordinary


@portable
def rounding(ws: Workspace) -> float:
    """The share of a row's terms that rounding may leave. Coarse data was itself computed."""
    return (16.0 if ws.precision > EPSILON else 4.0) * ws.precision


@portable
def size_in_units(ws: Workspace) -> Value:
    size = 0.0 * ws.ones
    for i in span(ws.n):
        size = largest(size, abs(ws.z[i]) / ws.unit_z[i] if ws.scaled else abs(ws.z[i]))
    return size


@portable
def weigh_terms(ws: Workspace) -> None:
    """Set `row_terms` to |J||z|, in which debris weighs so much that it may be wholly wrong."""
    typical = minimum(1.0, size_in_units(ws) + 1e-4 * ws.start_size)
    for i in span(ws.n):
        size, usual = abs(ws.z[i]), typical * unit_z(ws, i)
        ws.work[i] = where(size <= DEBRIS * usual, 1e3 / ACCURATE * size, size)
    if ws.precision > EPSILON:  # a variable that constraints hold at zero shares their rounding
        if ws.corners:  # a slope is about 1 in any units
            own = 0.0 * ws.ones
            for i in span(ws.n):
                own = largest(own, where(ws.role[i] > 0.0, 0.0, abs(ws.z[i]) / unit_z(ws, i)))
            typical = minimum(typical, own)
        for i in span(ws.n):
            usual = ws.primal[i] * typical * unit_z(ws, i)
            is_free = (ws.lower[i] == -math.inf) & (ws.upper[i] == math.inf)
            ws.work[i] = where(is_free & (abs(ws.z[i]) < rounding(ws) * usual), usual, ws.work[i])
    ws.multiply(ws.work, ws.row_terms, False, True)


@portable
def unbalanced(ws: Workspace, i: Any, f: Value) -> Value:
    """The part of a row that no bound takes. Only a variable that is on its bound has one."""
    z, lower, upper = ws.z[i], ws.lower[i], ws.upper[i]
    if ws.smoothing > 0.0:
        return where(lower == upper, 0.0, abs(f - barrier_force(ws.smoothing, z, lower, upper)))
    return where(where(f > 0.0, z - lower, upper - z) <= 4.0 * EPSILON * abs(z), 0.0, abs(f))


@portable
def row_size(ws: Workspace, i: Any) -> Value:
    if ws.smoothing > 0.0:
        gap = minimum(ws.z[i] - ws.lower[i], ws.upper[i] - ws.z[i])
        return ws.row_terms[i] + where(
            gap > 0.0, ws.smoothing / gap * (1.0 + abs(ws.z[i]) / gap), 0.0
        )
    return ws.row_terms[i]


@portable
def defect(ws: Workspace, f: Any) -> Value:
    """The largest share of a row's terms that is unbalanced: a componentwise backward error."""
    worst = 0.0 * ws.ones
    for i in span(ws.n):
        left = unbalanced(ws, i, f[i])
        share = left * reciprocal(1e-300 + minimum(1e300, row_size(ws, i)))
        worst = largest(worst, where(is_finite(left), share, math.inf))
    return worst


@portable
def has_even_rows(ws: Workspace) -> Value:
    """Whether the rows that no bound takes are all of a size near 1. If not, what looks like debris
    may be a real variable, and the norms that end a refinement overlook whole rows.
    """
    for i in span(ws.n):
        ws.rhs[i] = ws.ones
    ws.multiply(ws.rhs, ws.work, False, True)
    most = ws.ones
    least = -ws.ones
    for i in span(ws.n):
        is_free = (ws.lower[i] < ws.z[i]) & (ws.z[i] < ws.upper[i])
        counts = (is_free | (unbalanced(ws, i, ws.f[i]) > 0.0)) & (ws.work[i] > 0.0)
        most = largest(most, where(counts, ws.work[i], 0.0))
        least = largest(least, where(counts, -ws.work[i], -math.inf))
    return most <= -_EVEN * least


@portable
def inflation(ws: Workspace) -> Value:
    """The factor by which multipliers that cancel swell `row_terms`, and so flatter the defect.

    It is 1 unless they are far larger than the force that they exert together, as they become when
    rows that repeat each other are told apart by their rounding.
    """
    for i in span(ws.n):
        ws.dz[i] = (1.0 - ws.primal[i]) * ws.z[i]
    ws.multiply(ws.dz, ws.work, False, True)
    ws.multiply(ws.dz, ws.rhs, False, False)
    apart = 0.0 * ws.ones
    together = 1e-300 * ws.ones
    for i in span(ws.n):
        size = ws.primal[i] * abs(ws.z[i])
        apart = total(apart, size * ws.work[i])
        together = total(together, size * (abs(ws.rhs[i]) + abs(ws.row_terms[i] - ws.work[i])))
    return maximum(1.0, apart / (_CANCELLING * together))


@portable
def relative_gap(ws: Workspace) -> Value:
    """The work that the unbalanced forces could do, over that of all terms: a duality gap."""
    gap = 1e-300 * ws.ones
    work = 0.0 * ws.ones
    for i in span(ws.n):
        z, f = ws.z[i], ws.f[i]
        room = where(f > 0.0, z - ws.lower[i], ws.upper[i] - z)
        gap = total(gap, unbalanced(ws, i, f) * minimum(abs(z), room))
        work = total(work, minimum(ws.row_terms[i], 1e300) * abs(z))
    return gap / work


@portable
def is_at_rounding(ws: Workspace) -> Value:
    """Whether each row is within `tol`, or within the rounding of its own terms and of their data.

    A diverging iterate has huge terms too. It is told apart by F's constant part, which the
    error of a real solution is tiny against. The Jacobian and `row_terms` must be current.
    """
    ws.multiply(ws.z, ws.work, False, False)
    excess = 0.0 * ws.ones
    errors = 0.0 * ws.ones
    constants = 0.0 * ws.ones
    for i in span(ws.n):
        error, constant, size = row_error(ws, i), abs(ws.f[i] - ws.work[i]), abs(ws.z[i])
        noise = rounding(ws) * ws.row_terms[i]
        excess = largest(excess, where(error <= ws.tol, 0.0, error - noise))
        errors = total(errors, unbalanced(ws, i, ws.f[i]) * size)
        constants = total(constants, constant * size)
    return (excess <= 0.0) & (errors <= (1e-9 + 1e2 * ws.precision) * constants)
