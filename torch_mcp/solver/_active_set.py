"""The problem as smooth equations near a solution.

z[i] = its bound, where that bound holds it          F[i](z) = 0, elsewhere
"""

from typing import NamedTuple

from ._arithmetic import Operand, Row, Value, Vector, is_finite, largest, maximum, span, where
from ._constants import EPSILON, PIN
from ._scaling import unit_z
from ._workspace import Workspace


class Regularization(NamedTuple):
    """What the factorization adds to the diagonal, in natural units. Refinement takes it out.

    Inequalities get far more than equalities. Where the two repeat each other, as a speed limit
    does an initial state, the equality then takes the whole derivative.
    """

    primal: float = 1e-9
    equality: float = 1e-13
    inequality: float = 1e-7


def least_regularization(ws: Workspace) -> float:
    """Of a constraint. Rows that repeat each other but for the rounding of their
    data leave a pivot of that rounding squared, which this outweighs.
    """
    return 0.1 * ws.precision if ws.precision > EPSILON else 0.0


def factorize_regularized(ws: Workspace, mask: Value, added: Regularization, lead: float) -> None:
    """An inequality's least regularization is `lead` times an equality's."""
    least = least_regularization(ws)
    equality, inequality = max(added.equality, least), max(added.inequality, lead * least)
    ws.factorize(mask, added.primal, equality, inequality)


def factorize_held(ws: Workspace, mask: Value, added: Regularization) -> None:
    factorize_regularized(ws, mask, added, 1e2)


def pressed_side(
    z: Value, pressure: Value, lower: Value, upper: Value, release_force: Operand
) -> Value:
    """1 where z is held by its lower bound, -1 by its upper, else 0.

    `pressure` is F, as a length. A variable leaves its bound where F pulls with `release_force`.
    """
    rounding = 4.0 * EPSILON * abs(z)
    on_lower = z - lower <= where(pressure >= -release_force, maximum(rounding, pressure), pressure)
    on_upper = upper - z <= where(
        pressure <= release_force, maximum(rounding, -pressure), -pressure
    )
    side = where(on_upper & ~(on_lower & (pressure >= 0.0)), -1.0, where(on_lower, 1.0, 0.0))
    return where(lower == upper, where(pressure < 0.0, -1.0, 1.0), side)


def hold_active_set(
    ws: Workspace, point: Vector, sides: Vector, trust: Value, release_force: float
) -> None:
    """Set `diagonal` for the active set that `point` and F suggest, and its `sides`.

    Where `trust` is zero F has no say, and the variables that are on their bounds are held.
    With smoothing only fixed variables are held, and the diagonal is the barrier's slope.
    """
    for i in span(ws.n):
        z, lower, upper = point[i], ws.lower[i], ws.upper[i]
        slope = 0.0 * ws.ones
        if ws.smoothing > 0.0:
            side = where(lower == upper, 1.0, 0.0)
            below, above = z - lower, upper - z
            slope = ws.smoothing / (below * below) + ws.smoothing / (above * above)
        else:
            pressure = where(trust > 0.0, ws.f[i] / ws.stiffness[i] if ws.scaled else ws.f[i], 0.0)
            side = pressed_side(z, pressure, lower, upper, release_force * unit_z(ws, i))
        sides[i] = side
        ws.diagonal[i] = where((side != 0.0) | ~is_finite(slope), PIN, slope)


def release_small(ws: Workspace, sides: Vector) -> None:
    """Free the held variables whose F would change sign on the way to their bounds. They are not
    pressed but small, whatever their units.
    """
    way, move, change = 0.0 * ws.ones, ws.scratch_a, ws.scratch_b
    for i in span(ws.n):
        side, z = sides[i], ws.z[i]
        move[i] = where(side == 0.0, 0.0, where(side > 0.0, ws.lower[i], ws.upper[i]) - z)
        way = largest(way, abs(move[i]))
    if not ws.any(way > 0.0):
        return
    ws.multiply(move, change, False, False)
    for i in span(ws.n):
        freed = (move[i] != 0.0) & (sides[i] * (ws.f[i] + change[i]) < 0.0)
        sides[i] = where(freed, 0.0, sides[i])
        ws.diagonal[i] = where(freed, 0.0, ws.diagonal[i])


def is_open(ws: Workspace, i: Row, player: int) -> Value:
    """Whether a variable moves while all other players are held."""
    return (ws.player[i] == player) | (ws.player[i] < 0.0)
