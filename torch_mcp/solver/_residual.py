"""How far a point is from a solution, and what more can be said when it is not one.

residual = max over i of max(F min(1, z - lower), -F min(1, upper - z))
"""

import math
from typing import Any

from ._arithmetic import (
    Row,
    Value,
    Vector,
    is_finite,
    largest,
    maximum,
    minimum,
    span,
    total,
    where,
)
from ._constants import FEASIBLE_ONLY, INFEASIBLE, NO_SOLUTION
from ._workspace import Workspace


def barrier_force(smoothing: float, z: Value, lower: Value, upper: Value) -> Value:
    """What F equals when every complementarity product is `smoothing`."""
    return smoothing / (z - lower) - smoothing / (upper - z)


def violation(f: Value, z: Value, lower: Value, upper: Value, smoothing: float) -> Value:
    """One row of the residual. z is always within its bounds."""
    if smoothing > 0.0:
        error = abs(f - barrier_force(smoothing, z, lower, upper))
        error = error * minimum(1.0, minimum(z - lower, upper - z))
        return where(lower == upper, 0.0, where(is_finite(error), error, math.inf))
    return maximum(f * minimum(1.0, z - lower), -f * minimum(1.0, upper - z))


def row_error(ws: Workspace, i: Row) -> Value:
    return violation(ws.f[i], ws.z[i], ws.lower[i], ws.upper[i], ws.smoothing)


def residual(ws: Workspace) -> Value:
    """The error that `tol` bounds. It is infinite where F or a cost is not finite."""
    worst = 0.0 * ws.ones
    for i in span(ws.n):
        worst = largest(worst, row_residual(ws, i))
    return unless_undefined(ws, worst)


def row_residual(ws: Workspace, i: Row) -> Value:
    error = where(abs(ws.f[i]) < math.inf, row_error(ws, i), math.inf)
    if ws.plain_bounds:
        return error
    return maximum(error, ws.lower[i] - ws.z[i])  # only crossed bounds leave z outside


def unless_undefined(ws: Workspace, worst: Value) -> Value:
    """A logarithm's slope is finite where its value is not."""
    return where(abs(ws.cost) < math.inf, abs(worst), math.inf)


def magnitude(ws: Workspace, vector: Vector) -> Value:
    """The largest entry, or infinity if one is NaN."""
    worst = 0.0 * ws.ones
    for i in span(ws.n):
        worst = largest(worst, where(is_finite(vector[i]), abs(vector[i]), math.inf))
    return worst


def rules_out_solution(ws: Workspace, primal_share: float) -> Value:
    """Whether the step `dz` of an affine problem is, numerically, a Farkas ray.

    If d points to where the box is endless and d'F < 0 all over the box, nothing solves the
    problem. Here that is shown for a box of radius 1e8 or more, and only to rounding. With no
    share for the primal variables, d shows that the constraints themselves cannot all hold.
    """
    ray, ones, sums, slopes = ws.scratch_a, ws.scratch_b, ws.scratch_c, ws.scratch_d
    for i in span(ws.n):
        d = (1.0 - (1.0 - primal_share) * ws.primal[i]) * ws.dz[i]
        d = where(ws.lower[i] > -math.inf, maximum(0.0, d), d)
        ray[i] = where(ws.upper[i] < math.inf, minimum(0.0, d), d)
        ones[i] = ws.ones
    size = magnitude(ws, ray)
    ws.multiply(ones, sums, True, True)
    ws.multiply(ray, slopes, True, False)
    terms = ones
    ws.multiply(ray, terms, True, True)
    apart = 0.0 * ws.ones  # the terms of the slopes, before they cancel
    highest = 0.0 * ws.ones  # of d'F over the finite sides of the box
    noise = 0.0 * ws.ones
    leak = 0.0 * ws.ones  # how fast d'F rises along the endless sides
    relative_leak = 0.0 * ws.ones
    for i in span(ws.n):
        d, slope = ray[i], slopes[i]
        bound = where(slope > 0.0, ws.upper[i], ws.lower[i])
        endless = ~is_finite(bound)
        highest = total(highest, d * ws.f[i] + slope * (where(endless, 0.0, bound) - ws.z[i]))
        noise = total(noise, ws.tol * abs(d) + 8.0 * ws.precision * size * sums[i] * abs(ws.z[i]))
        apart = total(apart, terms[i])
        leak = total(leak, where(endless, abs(slope), 0.0))
        relative_leak = largest(relative_leak, where(endless, abs(slope) / sums[i], 0.0))
    radius = where(leak <= 1e-3 * apart, 1e8, 1e13)  # slopes may be small only by their units
    return (-highest > noise + radius * leak) & (relative_leak <= 1e-9 * size)


def is_feasible(ws: Workspace) -> Value:
    """Whether every constraint holds at z, to `tol`."""
    worst = 0.0 * ws.ones
    for i in span(ws.n):
        worst = largest(worst, abs(lack(ws, i)))
    return worst <= ws.tol


def is_equality(ws: Workspace, i: Row) -> Value:
    is_free = (ws.lower[i] == -math.inf) & (ws.upper[i] == math.inf)
    return is_free & (ws.primal[i] + ws.helper[i] == 0.0)


def lack(ws: Workspace, i: Row) -> Value:
    """The part of a constraint's value that violates it. It is zero for a primal variable."""
    is_constraint = (ws.primal[i] + ws.helper[i] == 0.0) & (ws.lower[i] != ws.upper[i])
    value = where(is_constraint, ws.f[i], 0.0)
    value = where(ws.lower[i] > -math.inf, minimum(0.0, value), value)
    return where(ws.upper[i] < math.inf, maximum(0.0, value), value)


def has_ray(status: Any) -> Any:
    return (status == NO_SOLUTION) | (status == INFEASIBLE) | (status == FEASIBLE_ONLY)
