"""A new start for an instance whose last was a singular point, or in the wrong basin.

Draw k puts variable i at the share frac(k α[i]) of its range, for a fixed random α. That is
Kronecker's sequence, which needs no generator and is the same for every instance.
"""

import math
from typing import NamedTuple

from ._arithmetic import Row, Value, exp, is_finite, largest, rounded, span, total, where
from ._constants import NO_LIMIT, PIN
from ._iterate import load_start
from ._records import Record, Variables, state_of
from ._residual import is_equality, lack, row_error
from ._workspace import Workspace

_DRAWS = 16  # each costs an evaluation of F, and no step
_FACTOR, _SHIFT = 4.0, 3.0  # scattering takes z to z exp(4 a) + 3 b, with a and b up to ±1/2
_FOLLOWING_STEPS = 3
_WEIGHT, _LEAST_PIVOT = 1e24, 1e-30  # these drown the Hessian, and leave a least change


class RestartState(Record):
    origin: Variables
    best: Variables


class Restart(NamedTuple):
    seed: int = 0
    spreads: bool = False  # variables with two bounds over their box. Otherwise all are scattered
    has_cost: bool = False  # so only the constraints say how near a point is
    scaled: bool = False

    @property
    def state_class(self) -> type[RestartState]:
        return RestartState

    def run(self, ws: Workspace) -> None:
        """Move z to the nearest of some draws. Where other variables must first follow the boxed
        ones, as states do controls, nearness says nothing, and it takes the first.
        """
        own = state_of(ws, self)
        while ws.next_group():
            load_start(ws, ws.ones > 0.0)
            unboxed = 0.0 * ws.ones
            for i in span(ws.n):
                own.origin[i] = ws.z[i]
                unboxed = largest(unboxed, ws.primal[i] * (1.0 - ws.boxed[i]) * ws.ones)
            follows = (unboxed > 0.0) & (self.spreads and self.has_cost)
            choose_draw(ws, own, self, ~follows)
            for _ in range(_FOLLOWING_STEPS if ws.any(follows) else 0):
                follow(ws, follows & (ws.iterations < ws.max_iterations))


def choose_draw(ws: Workspace, own: RestartState, settings: Restart, compares: Value) -> None:
    least = math.inf * ws.ones
    for k in range(_DRAWS):
        for i in span(ws.n):
            ws.z[i] = draw(ws, own.origin[i], i, 1 + settings.seed * _DRAWS + k, settings.spreads)
        distance = measure(ws, settings.has_cost)
        is_nearer = (distance < least) & (compares | (least == math.inf))
        least = where(is_nearer, distance, least)
        for i in span(ws.n):
            own.best[i] = where(is_nearer | (k == 0), ws.z[i], own.best[i])
    for i in span(ws.n):  # from zero, the helpers of spectra follow the new point
        ws.z[i] = where(ws.corners.is_spectral(i) * ws.ones > 0.0, 0.0, own.best[i])


def draw(ws: Workspace, z: Value, i: Row, number: int, spreads: bool) -> Value:
    turns = 1e3 * ws.noise[i] * number * ws.ones
    share = turns - rounded(turns)
    width = ws.upper[i] - ws.lower[i]
    if spreads:
        is_boxed = (ws.boxed[i] * width > 0.0) & (width < NO_LIMIT)
        return where(is_boxed, ws.lower[i] + (0.5 + share) * width, z)
    shift = abs(1e2 * turns - rounded(1e2 * turns))
    moved = z * exp(_FACTOR * share) + _SHIFT * where(share < 0.0, -shift, shift)
    return where(ws.follower[i] * ws.ones > 0.0, z, moved)


def measure(ws: Workspace, has_cost: bool) -> Value:
    """It is NaN where F is undefined."""
    ws.evaluate()
    squares = 0.0 * ws.cost
    for i in span(ws.n):
        error = lack(ws, i) if has_cost else row_error(ws, i)
        squares = total(squares, error * error + 0.0 * ws.f[i])
    return squares


def follow(ws: Workspace, mask: Value) -> None:
    """Gauss and Newton's step on the equalities, with the boxed variables held."""
    ws.evaluate()
    ws.differentiate()
    for i in span(ws.n):
        is_free = ws.primal[i] * (1.0 - ws.boxed[i]) * ws.ones > 0.0
        ws.diagonal[i] = where(is_free, _WEIGHT, where(is_equality(ws, i), _LEAST_PIVOT, PIN))
        ws.dz[i] = where(is_equality(ws, i), -ws.f[i], 0.0)
    ws.factorize(mask, 0.0, 0.0, 0.0)
    ws.solve(ws.dz, False)
    for i in span(ws.n):
        ws.z[i] = where(mask & is_finite(ws.dz[i]), ws.z[i] + ws.primal[i] * ws.dz[i], ws.z[i])
    ws.iterations = where(mask, ws.iterations + 1.0, ws.iterations)
