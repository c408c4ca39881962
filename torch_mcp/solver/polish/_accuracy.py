"""Whether a point is accurate, by measures that no change of units alters.

    terms = |J| |z|          backward error = max over i of (what no bound takes of F[i]) / terms[i]

The residual cannot tell: it is small wherever F is small, and on a bound it is a product.
"""

import math

from .._arithmetic import (
    Row,
    Value,
    Vector,
    is_finite,
    largest,
    maximum,
    minimum,
    reciprocal,
    span,
    sqrt,
    total,
    where,
)
from .._constants import ACCURATE, EPSILON, NEGLIGIBLE
from .._residual import barrier_force, is_equality, row_error
from .._scaling import unit_z
from .._workspace import Workspace

_EVEN = 1e5
_SHARED = 0.25  # of the mean size of the equalities' terms
_CANCELLING = 1e3  # forces over their sum, up to which multipliers are ordinary


def rounding(ws: Workspace) -> float:
    """The share of a row's terms that rounding may leave. Coarse data was itself computed."""
    return (16.0 if ws.precision > EPSILON else 4.0) * ws.precision


def attainable(ws: Workspace) -> float:
    """The backward error that counts as accurate, for data of this precision."""
    return max(ACCURATE, rounding(ws))


def size_in_units(ws: Workspace) -> Value:
    size = 0.0 * ws.ones
    for i in span(ws.n):
        size = largest(size, abs(ws.z[i]) / ws.unit_z[i] if ws.scaled else abs(ws.z[i]))
    return size


def weigh_terms(ws: Workspace, terms: Vector, first_size: Value) -> None:
    """A row whose true terms are all zero holds only the rounding error of earlier steps, and never
    balances. So a `NEGLIGIBLE` variable weighs so much that it may be wholly wrong.
    """
    typical, sizes = minimum(1.0, size_in_units(ws) + 1e-4 * first_size), ws.scratch_a
    for i in span(ws.n):
        size, usual = abs(ws.z[i]), typical * unit_z(ws, i)
        sizes[i] = where(size <= NEGLIGIBLE * usual, 1e3 / ACCURATE * size, size)
    if ws.precision > EPSILON:  # a variable that constraints hold at zero shares their rounding
        typical = ws.corners.without_helpers(ws, typical)
        for i in span(ws.n):
            usual = ws.primal[i] * typical * unit_z(ws, i)
            is_free = (ws.lower[i] == -math.inf) & (ws.upper[i] == math.inf)
            sizes[i] = where(is_free & (abs(ws.z[i]) < rounding(ws) * usual), usual, sizes[i])
    if ws.has_spectra:
        ws.corners.share_sizes(ws, sizes)
    ws.multiply(sizes, terms, False, True)
    for i in span(ws.n if ws.has_spectra else 0):
        terms[i] = terms[i] + ws.corners.is_spectral(i) * sizes[i]
    if ws.precision > EPSILON and ws.scaled:
        share_rounding(ws, terms)


def share_rounding(ws: Workspace, terms: Vector) -> None:
    """Equalities that repeat each other, as a transport's marginals do, disagree by the rounding of
    all their data. Each is left with a like part of that, however small its own terms, and so is
    an inequality that they hold on its limit.
    """
    size = 0.0 * ws.ones
    count = 1e-300 * ws.ones
    for i in span(ws.n):
        size = total(size, where(is_equality(ws, i), terms[i] / ws.unit_f[i], 0.0))
        count = total(count, where(is_equality(ws, i), 1.0, 0.0))
    for i in span(ws.n):
        is_constraint = (ws.primal[i] + ws.helper[i]) * ws.ones == 0.0
        least = where(is_constraint, _SHARED * ws.unit_f[i] * size / count, 0.0)
        terms[i] = maximum(terms[i], least)


def unbalanced(ws: Workspace, i: Row, f: Value) -> Value:
    """The part of a row that no bound takes. Only a variable that is on its bound has one."""
    z, lower, upper = ws.z[i], ws.lower[i], ws.upper[i]
    if ws.smoothing > 0.0:
        return where(lower == upper, 0.0, abs(f - barrier_force(ws.smoothing, z, lower, upper)))
    return where(where(f > 0.0, z - lower, upper - z) <= 4.0 * EPSILON * abs(z), 0.0, abs(f))


def row_size(ws: Workspace, terms: Vector, i: Row) -> Value:
    if ws.smoothing > 0.0:
        gap = minimum(ws.z[i] - ws.lower[i], ws.upper[i] - ws.z[i])
        return terms[i] + where(gap > 0.0, ws.smoothing / gap * (1.0 + abs(ws.z[i]) / gap), 0.0)
    return terms[i]


def backward_error(ws: Workspace, terms: Vector, f: Vector) -> Value:
    worst = 0.0 * ws.ones
    for i in span(ws.n):
        left = unbalanced(ws, i, f[i])
        share = left * reciprocal(1e-300 + minimum(1e300, row_size(ws, terms, i)))
        worst = largest(worst, where(is_finite(left), share, math.inf))
    return worst


def size_up_rows(ws: Workspace, terms: Vector) -> tuple[Value, Value]:
    """Whether the rows that no bound takes are all of a size near 1, and whether a variable's is
    flat. If they are uneven, what looks negligible may be a real variable, and the norms that end
    a refinement overlook whole rows. A flat row is zero, or has no terms in a problem with corners
    or jumps, which may be a guard's.
    """
    ones, sums = ws.scratch_a, ws.scratch_b
    for i in span(ws.n):
        ones[i] = ws.ones
    ws.multiply(ones, sums, False, True)
    most = ws.ones
    least = -ws.ones
    flat = 0.0 * ws.ones
    may_guard = ws.has_jumps > 0 or ws.corners.are_present()
    for i in span(ws.n):
        is_free = (ws.lower[i] < ws.z[i]) & (ws.z[i] < ws.upper[i])
        counts = (is_free | (unbalanced(ws, i, ws.f[i]) > 0.0)) & (sums[i] > 0.0)
        most = largest(most, where(counts, sums[i], 0.0))
        least = largest(least, where(counts, -sums[i], -math.inf))
        is_flat = (sums[i] == 0.0) | ((terms[i] == 0.0) & may_guard)
        flat = largest(flat, where(is_free & is_flat, ws.primal[i] * ws.ones, 0.0))
    return most <= -_EVEN * least, flat > 0.0


def inflation(ws: Workspace, terms: Vector) -> Value:
    """The factor by which multipliers that cancel swell `terms`, and so flatter the point.

    It is 1 unless they are far larger than the force that they exert together, as they become when
    rows that repeat each other are told apart by their rounding.
    """
    multipliers, sizes, forces = ws.scratch_a, ws.scratch_b, ws.scratch_c
    for i in span(ws.n):
        multipliers[i] = (1.0 - ws.primal[i]) * ws.z[i]
    ws.multiply(multipliers, sizes, False, True)
    ws.multiply(multipliers, forces, False, False)
    apart = 0.0 * ws.ones
    together = 1e-300 * ws.ones
    for i in span(ws.n):
        size = ws.primal[i] * abs(ws.z[i])
        apart = total(apart, size * sizes[i])
        together = total(together, size * (abs(forces[i]) + abs(terms[i] - sizes[i])))
    return maximum(1.0, apart / (_CANCELLING * together))


def relative_gap(ws: Workspace, terms: Vector) -> Value:
    """The work that the unbalanced forces could do, over that of all terms: a duality gap."""
    gap = 1e-300 * ws.ones
    work = 0.0 * ws.ones
    for i in span(ws.n):
        z, f = ws.z[i], ws.f[i]
        room = where(f > 0.0, z - ws.lower[i], ws.upper[i] - z)
        gap = total(gap, unbalanced(ws, i, f) * minimum(abs(z), room))
        work = total(work, minimum(terms[i], 1e300) * abs(z))
    return gap / work


def is_at_rounding(ws: Workspace, terms: Vector) -> Value:
    """Whether each row is within `tol`, or within the rounding of its own terms and of their data.

    A diverging iterate has huge terms too. It is told apart by F's constant part, which the
    error of a real solution is tiny against. Multipliers that cancel may be huge, and then excuse
    the rounding of their constraints, but no error in a primal row: there, their work is summed
    with its signs. The Jacobian must be current.
    """
    linear = ws.scratch_a
    ws.multiply(ws.z, linear, False, False)
    excess = errors = constants = 0.0 * ws.ones
    primal_errors = primal_constants = work = 0.0 * ws.ones
    for i in span(ws.n):
        error, constant, size = row_error(ws, i), ws.f[i] - linear[i], abs(ws.z[i])
        noise = maximum(rounding(ws), 0.5 * EPSILON * sqrt(ws.length[i] * ws.ones)) * terms[i]
        excess = largest(excess, where(error <= ws.tol, 0.0, error - noise))
        left = unbalanced(ws, i, ws.f[i]) * size
        errors = total(errors, left)
        constants = total(constants, abs(constant) * size)
        primal_errors = total(primal_errors, ws.primal[i] * left)
        primal_constants = total(primal_constants, ws.primal[i] * abs(constant) * size)
        work = total(work, (1.0 - ws.primal[i]) * constant * ws.z[i])
    tiny = 1e-9 + 1e2 * ws.precision
    is_stationary = primal_errors <= tiny * (primal_constants + abs(work))
    return (excess <= 0.0) & (errors <= tiny * constants) & is_stationary
