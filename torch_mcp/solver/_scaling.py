"""Natural units for z and F, in which diag(1 / unit_f) |J| diag(unit_z) sums to about 1 both ways.

The matrix is never rescaled, as elimination is indifferent to that. Units enter wherever the
solver would otherwise use a bare number: margins, regularization, centring targets and norms.
"""

import math

from ._arithmetic import Row, Value, clamp, inlined, is_finite, span, sqrt, where
from ._constants import FAR
from ._workspace import Workspace


def unit_z(ws: Workspace, i: Row) -> Value:
    return ws.unit_z[i] if ws.scaled else ws.ones


def unit_f(ws: Workspace, i: Row) -> Value:
    return ws.unit_f[i] if ws.scaled else ws.ones


def stiffness(ws: Workspace, i: Row) -> Value:
    return ws.stiffness[i] if ws.scaled else ws.ones


def weight(ws: Workspace, k: Row) -> Value:
    return ws.weight[k] if is_weighted(ws) else ws.ones


@inlined
def is_weighted(ws: Workspace) -> bool:
    """Otherwise every bound is present, with a `weight` of 1."""
    return ws.scaled != 0 or not ws.plain_bounds


@inlined
def in_solution_units(ws: Workspace, i: Row, entry: Value, transposed: bool) -> Value:
    """The size of an entry of a linear system's solution, or infinity for NaN."""
    entry = abs(entry)
    if ws.scaled:
        entry = entry * ws.unit_f[i] if transposed else entry / ws.unit_z[i]
    return where(is_finite(entry), entry, math.inf)


def is_pinned(ws: Workspace, i: Row) -> Value:
    """Whether a variable is fixed, or pressed on its bound so hard that nothing will lift it.

    The multiplier of a limit that is written as a huge number is, and would swamp every average.
    """
    f, lower, upper = ws.f[i], ws.lower[i], ws.upper[i]
    reach = where(f > 0.0, ws.z[i] - lower, upper - ws.z[i]) / unit_z(ws, i)
    if ws.smoothing > 0.0:
        return lower == upper
    return (lower == upper) | ((abs(f) > FAR * unit_f(ws, i)) & (reach <= 1.0))


def usable(size: Value, otherwise: Value) -> Value:
    return where((size > 0.0) & is_finite(size), clamp(size, 1e-30, 1e30), otherwise)


def equilibrate(ws: Workspace, mask: Value, sweeps: int, share_of_f: float) -> None:
    """Choose units in which the rows and columns of |J| sum to about 1 (Ruiz, in the 1-norm).

    It starts from the units at hand. With `share_of_f`, F counts as one more column, so that one
    unit of z is about as far as the solution lies. The Jacobian must be current.
    """
    of_z, per_f, rows, columns = ws.scratch_a, ws.scratch_b, ws.scratch_c, ws.scratch_d
    for i in span(ws.n):
        of_z[i] = ws.unit_z[i]
        per_f[i] = 1.0 / ws.unit_f[i]
    for _ in range(sweeps):
        ws.multiply(of_z, rows, False, True)
        ws.multiply(per_f, columns, True, True)
        for i in span(ws.n):
            force = where(is_pinned(ws, i), 0.0, share_of_f * abs(ws.f[i]))
            row = per_f[i] * (rows[i] + force)
            column = of_z[i] * columns[i]
            per_f[i] = per_f[i] / sqrt(usable(row, ws.ones))
            of_z[i] = of_z[i] / sqrt(usable(column, ws.ones))
    for i in span(ws.n):
        ws.unit_z[i] = where(mask, of_z[i], ws.unit_z[i])
        ws.unit_f[i] = where(mask, 1.0 / per_f[i], ws.unit_f[i])
        ws.stiffness[i] = ws.unit_f[i] / ws.unit_z[i]
