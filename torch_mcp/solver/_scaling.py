"""Natural units for z and F.

The matrix is never rescaled, as elimination is indifferent to that. Units enter wherever the
solver would otherwise use a bare number: margins, shifts, centring targets and norms.
"""

from typing import Any

from ._arithmetic import Value, clamp, is_finite, portable, span, sqrt, where
from ._workspace import Workspace

FAR = 1e8  # units, beyond which a limit is taken to be none


@portable
def unit_z(ws: Workspace, i: Any) -> Value:
    return ws.unit_z[i] if ws.scaled else ws.ones


@portable
def unit_f(ws: Workspace, i: Any) -> Value:
    return ws.unit_f[i] if ws.scaled else ws.ones


@portable
def stiffness(ws: Workspace, i: Any) -> Value:
    return ws.stiffness[i] if ws.scaled else ws.ones


@portable
def weight(ws: Workspace, k: Any) -> Value:
    return ws.weight[k] if ws.weighted else ws.ones


@portable
def is_pinned(ws: Workspace, i: Any) -> Value:
    """Whether a variable is fixed, or pressed on its bound so hard that nothing will lift it.

    The multiplier of a limit that is written as a huge number is, and would swamp every average.
    """
    f, lower, upper = ws.f[i], ws.lower[i], ws.upper[i]
    reach = where(f > 0.0, ws.z[i] - lower, upper - ws.z[i]) / unit_z(ws, i)
    if ws.smoothing > 0.0:
        return lower == upper
    return (lower == upper) | ((abs(f) > FAR * unit_f(ws, i)) & (reach <= 1.0))


@portable
def usable(size: Value, otherwise: Value) -> Value:
    return where((size > 0.0) & is_finite(size), clamp(size, 1e-30, 1e30), otherwise)


@portable
def equilibrate(ws: Workspace, mask: Value, sweeps: int, share_of_f: float) -> None:
    """Choose units in which the rows and columns of |J| sum to about 1 (Ruiz, in the 1-norm).

    It starts from the units at hand. With `share_of_f`, F counts as one more column, so that one
    unit of z is about as far as the solution lies. The Jacobian must be current.
    """
    for i in span(ws.n):
        ws.dz[i] = ws.unit_z[i]
        ws.rhs[i] = 1.0 / ws.unit_f[i]
    for _ in range(sweeps):
        ws.multiply(ws.dz, ws.work, False, True)
        ws.multiply(ws.rhs, ws.spare, True, True)
        for i in span(ws.n):
            force = where(is_pinned(ws, i), 0.0, share_of_f * abs(ws.f[i]))
            row = ws.rhs[i] * (ws.work[i] + force)
            column = ws.dz[i] * ws.spare[i]
            ws.rhs[i] = ws.rhs[i] / sqrt(usable(row, ws.ones))
            ws.dz[i] = ws.dz[i] / sqrt(usable(column, ws.ones))
    for i in span(ws.n):
        ws.unit_z[i] = where(mask, ws.dz[i], ws.unit_z[i])
        ws.unit_f[i] = where(mask, 1.0 / ws.rhs[i], ws.unit_f[i])
        ws.stiffness[i] = ws.unit_f[i] / ws.unit_z[i]
