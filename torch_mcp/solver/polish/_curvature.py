"""Whether each player of a stationary point is at a minimum, and if not, the way down.

With the others held, a player's matrix has a minimum's inertia exactly if d'Hd >= 0 for every move
d that keeps the active constraints. Inverse iteration on H + δ I finds the d where that fails most.
On a concave corner, the point must also be a minimum of each piece that meets there.
"""

import math
from typing import NamedTuple

from .._active_set import Regularization, factorize_held, hold_active_set, is_open
from .._arithmetic import (
    Value,
    clamp,
    is_finite,
    largest,
    maximum,
    minimum,
    span,
    total,
    where,
)
from .._constants import EPSILON, PIN, RELEASE_FORCE
from .._iterate import load_start
from .._records import Record, Variables, state_of
from .._residual import residual
from .._workspace import Workspace

_GROWTH, _RAISES = 4.0, 24  # of δ, which is enough at 1 but for corners
_FLAT = 1e-8  # curvature below this share of a row's terms counts as none
_SWEEPS = 20
_ON_BOUND = 1e-9
_STEP = 1e-3  # beside each variable's own size
_LENGTHS = 3  # of step, each `_STEP` of the last. In small units the first leaps past the descent
_PIECES, _RELEASES = 6, 3  # that are tried, and rounds of letting go on each
_NOISE = 1e2 * EPSILON  # of a row's terms
_EXACT = Regularization(1e-14, 1e-11, 1e-11)


class ExaminationState(Record):
    origin: Variables  # the stationary point
    origin_f: Variables
    sides: Variables  # of its active set
    held: Variables  # the diagonal that holds what is pressed on its bound
    terms: Variables  # the size of each row's, at the stationary point
    scales: Variables  # of the curvature in each primal variable


class Examination(NamedTuple):
    scaled: bool = False

    @property
    def state_class(self) -> type[ExaminationState]:
        return ExaminationState

    def run(self, ws: Workspace) -> None:
        """Set `suspect` where a player can gain alone, and there move z a little that way."""
        own = state_of(ws, self)
        while ws.next_group():
            take_stock(ws, own)
            flat = maximum(max(_FLAT, 30.0 * ws.precision), 10.0 * ws.error)
            found = ws.ones < 0.0
            is_tied = ws.corners.are_concave(ws)
            for player in range(ws.players):
                ws.corners.weigh(ws, player)
                suspect = curves_down(ws, own, ~found, player, flat)
                if ws.surely(suspect):
                    find_direction(ws, own, suspect, player, flat)
                    found = found | confirm(ws, own, suspect, player, flat)
                if not ws.has_spectra:  # whose helpers would not follow a finite step
                    found = found | falls_from_flat(ws, own, ~found, player)
                for piece in range(_PIECES if ws.corners.has_pieces(ws, is_tied) else 0):
                    if ws.any(is_tied & ~found):
                        found = found | falls_on_piece(ws, own, is_tied & ~found, player, piece)
            ws.suspect = where(found, 1.0, 0.0)


def take_stock(ws: Workspace, own: ExaminationState) -> None:
    load_start(ws, ws.ones > 0.0)
    ws.evaluate()
    ws.differentiate()
    ws.error = residual(ws)
    hold_active_set(ws, ws.z, own.sides, ws.ones, min(ws.tol, RELEASE_FORCE))
    sizes, terms = ws.scratch_a, ws.scratch_b
    for i in span(ws.n):  # a bound that nothing presses on does not hold
        is_weak = (ws.primal[i] * abs(own.sides[i]) > 0.0) & (abs(ws.f[i]) <= ws.tol)
        own.held[i] = where(is_weak & (ws.lower[i] < ws.upper[i]), 0.0, ws.diagonal[i])
        own.origin[i], own.origin_f[i], sizes[i] = ws.z[i], ws.f[i], ws.primal[i] + abs(ws.z[i])
    ws.multiply(sizes, terms, False, True)
    ws.multiply(ws.z, own.terms, False, True)
    for i in span(ws.n):
        own.scales[i] = ws.primal[i] * terms[i] / (1.0 + abs(ws.z[i]))


def curves_down(
    ws: Workspace, own: ExaminationState, mask: Value, player: int, delta: Value
) -> Value:
    """Factorize with the others held."""
    for i in span(ws.n):
        added = own.held[i] + delta * own.scales[i] + ws.corners.concavity(i)
        ws.diagonal[i] = where(is_open(ws, i, player), added, PIN)
    factorize_held(ws, mask, _EXACT)
    return ws.has_negative_curvature(mask)


def find_direction(
    ws: Workspace, own: ExaminationState, mask: Value, player: int, delta: Value
) -> None:
    """Set `dz` by inverse iteration, with just enough regularization to make the matrix convex."""
    wanting = mask
    for _ in range(_RAISES):
        delta = where(wanting, _GROWTH * delta, delta)
        wanting = curves_down(ws, own, wanting, player, delta)
        if not ws.surely(wanting):
            break
    for i in span(ws.n):
        ws.dz[i] = where(own.sides[i] == 0.0, ws.noise[i], own.sides[i] * abs(ws.noise[i]))
    for _ in range(_SWEEPS):
        for i in span(ws.n):
            ws.dz[i] = own.scales[i] * ws.dz[i]
        ws.solve(ws.dz, False)
        size = 1e-300 * ws.ones
        for i in span(ws.n):
            dz = where(ws.diagonal[i] < PIN, ws.primal[i] * ws.dz[i], 0.0)
            room = where(dz < 0.0, own.origin[i] - ws.lower[i], ws.upper[i] - own.origin[i])
            ws.dz[i] = where(room > _ON_BOUND, dz, 0.0)
            size = largest(size, abs(ws.dz[i]) / (1.0 + abs(own.origin[i])))
        for i in span(ws.n):
            ws.dz[i] = ws.dz[i] * (_STEP / size)


def falls_from_flat(ws: Workspace, own: ExaminationState, mask: Value, player: int) -> Value:
    """A variable whose row has no terms may be where a guard flattens a formula, and derivatives
    say nothing. So move those a finite way, and stay if it is downhill there.
    """
    size = 0.0 * ws.ones
    for i in span(ws.n):
        is_flat = (own.terms[i] == 0.0) & (own.held[i] == 0.0) & (ws.player[i] == player)
        step = _STEP * ws.primal[i] * ws.noise[i] * (1.0 + abs(own.origin[i]))
        ws.dz[i] = where(is_flat, step, 0.0)
        size = largest(size, abs(ws.dz[i]))
    untested = tried = mask & (size > 0.0)
    ceiling = ws.cost if ws.sums_costs else math.inf * ws.ones  # F does not show a jump upwards
    for _ in range(2):
        if ws.any(untested):
            is_allowed = untested & keeps_constraints(ws, own, player)
            untested = untested & ~falls_along_step(ws, own, is_allowed, 0.0 * ws.ones, ceiling)
            ws.differentiate()
            for i in span(ws.n):
                ws.dz[i] = -ws.dz[i]
    return tried & ~untested


def falls_on_piece(
    ws: Workspace, own: ExaminationState, tried: Value, player: int, piece: int
) -> Value:
    """Move along Newton's step on one of the pieces that meet at z, and stay if it is downhill."""
    mask = tried & step_on_piece(ws, own, tried, player, piece)
    mask = mask & keeps_constraints(ws, own, player)
    for i in span(ws.n):
        moved = clamp(ws.z[i] + ws.dz[i], ws.lower[i], ws.upper[i])
        ws.z[i] = where(mask & is_finite(ws.dz[i]), moved, ws.z[i])
    ws.corners.settle(ws, mask)
    slope = 0.0 * ws.ones
    for i in span(ws.n):
        step = ws.primal[i] * (ws.z[i] - own.origin[i])
        noise = where(own.sides[i] == 0.0, abs(own.origin_f[i]), 0.0) + _NOISE * own.terms[i]
        slope = total(slope, step * ws.f[i] + abs(step) * noise)
    falls = mask & (slope < 0.0)
    for i in span(ws.n):
        ws.z[i] = where(tried & ~falls, own.origin[i], ws.z[i])
    ws.evaluate()
    ws.differentiate()
    return falls


def step_on_piece(
    ws: Workspace, own: ExaminationState, mask: Value, player: int, piece: int
) -> Value:
    """Set `dz`. Constraints and convex corners hold for as long as their multipliers can, and are
    then left out. Returns who has a step that is more than the regularization's doing.
    """
    ws.corners.weigh(ws, player)
    for i in span(ws.n):
        is_tight = (ws.primal[i] == 0.0) & (abs(own.origin_f[i]) <= ws.tol)
        held = where(is_tight & (ws.lower[i] < ws.upper[i]), 0.0, own.held[i])
        ws.diagonal[i] = where(is_open(ws, i, player), held + _FLAT * own.scales[i], PIN)
    ws.corners.choose_piece(ws, mask, piece)
    for _ in range(_RELEASES):
        ws.evaluate()
        ws.differentiate()
        for i in span(ws.n):
            is_pulled = is_open(ws, i, player) & (ws.primal[i] * own.sides[i] * ws.f[i] < 0.0)
            is_pulled = is_pulled & (ws.lower[i] < ws.upper[i])
            ws.diagonal[i] = where(is_pulled, _FLAT * own.scales[i], ws.diagonal[i])
        factorize_held(ws, mask, _EXACT)
        for i in span(ws.n):
            ws.dz[i] = where(ws.diagonal[i] < PIN, -ws.f[i], 0.0)
        ws.solve(ws.dz, False)
        for i in span(ws.n):
            target = ws.z[i] + ws.dz[i]
            inside = clamp(target, ws.lower[i], ws.upper[i])
            lets_go = mask & (ws.primal[i] == 0.0) & (inside != target) & (ws.diagonal[i] < PIN)
            ws.z[i] = where(lets_go, inside, ws.z[i])
            ws.diagonal[i] = where(lets_go, PIN, ws.diagonal[i])
    for i in span(ws.n):
        ws.dz[i] = where(ws.diagonal[i] < PIN, ws.primal[i] * ws.dz[i], 0.0)
    change = ws.scratch_a
    ws.multiply(ws.dz, change, False, False)
    gain = curvature = 0.0 * ws.ones
    size = 1e-300 * ws.ones
    for i in span(ws.n):
        dz = ws.dz[i]
        gain = total(gain, -dz * ws.f[i])
        curvature = total(curvature, dz * (change[i] + _FLAT * own.scales[i] * dz))
        size = largest(size, abs(dz) / (1.0 + abs(own.origin[i])))
    for i in span(ws.n):
        ws.dz[i] = ws.dz[i] * minimum(_STEP / size, 0.5)
    return (gain > 0.0) & (abs(curvature) > 0.1 * gain)


def confirm(ws: Workspace, own: ExaminationState, mask: Value, player: int, flat: Value) -> Value:
    """Move along `dz`, and stay only where the constraints allow that and F itself has turned
    downhill. Rounding can bend the Hessian of a flat problem, but not that.
    """
    mask = mask & keeps_constraints(ws, own, player)
    untested = mask
    for _ in range(_LENGTHS):
        if not ws.any(untested):
            break
        untested = untested & ~falls_along_step(ws, own, untested, flat, math.inf * ws.ones)
        for i in span(ws.n):
            ws.dz[i] = _STEP * ws.dz[i]
    return mask & ~untested


def falls_along_step(
    ws: Workspace, own: ExaminationState, mask: Value, flat: Value, ceiling: Value
) -> Value:
    for i in span(ws.n):
        moved = clamp(ws.z[i] + ws.dz[i], ws.lower[i], ws.upper[i])
        ws.z[i] = where(mask & is_finite(ws.dz[i]), moved, ws.z[i])
    ws.corners.turn(ws, mask, own.sides, own.origin)
    falls = mask & has_turned_down(ws, own, flat)
    falls = falls & ~(ws.cost > ceiling)
    if ws.has_spectra:  # a spectrum's slope has been held so far, which hides a concave corner
        for i in span(ws.n):
            ws.z[i] = (
                ws.z[i] - where(mask & ~falls, ws.corners.is_spectral(i) * ws.f[i], 0.0) / _STEP
            )
        falls = falls | (mask & has_turned_down(ws, own, flat))
    for i in span(ws.n):
        ws.z[i] = where(mask & ~falls, own.origin[i], ws.z[i])
    ws.evaluate()
    return falls


def has_turned_down(ws: Workspace, own: ExaminationState, flat: Value) -> Value:
    ws.evaluate()
    curvature = 0.0 * ws.ones
    for i in span(ws.n):
        step = ws.primal[i] * (ws.z[i] - own.origin[i])
        turn = ws.f[i] - own.origin_f[i] + 0.5 * flat * own.scales[i] * step
        noise = 2.0 * abs(own.origin_f[i]) + _NOISE * own.scales[i] * (1.0 + abs(ws.z[i]))
        curvature = total(curvature, step * turn + abs(step) * noise)
    return curvature < 0.0


def keeps_constraints(ws: Workspace, own: ExaminationState, player: int) -> Value:
    """Whether `dz` keeps the player's active constraints, to first order. If only its opposite
    does, as it may where a multiplier is zero, it is turned round.
    """
    slopes, terms = ws.scratch_a, ws.scratch_b
    ws.multiply(ws.dz, slopes, False, False)
    ws.multiply(ws.dz, terms, False, True)
    forward = backward = 0.0 * ws.ones
    for i in span(ws.n):
        is_constraint = is_open(ws, i, player) & (ws.primal[i] + ws.helper[i] == 0.0)
        is_active = is_constraint & (abs(own.origin_f[i]) <= ws.tol)
        slope, slack = slopes[i], 1e-3 * terms[i] + _ON_BOUND
        falls, rises = is_active & (slope < -slack), is_active & (slope > slack)
        binds = (own.sides[i] == 0.0) & (ws.diagonal[i] < PIN)
        forward = largest(forward, where(falls | (rises & binds), 1.0, 0.0))
        leaves_bound = own.sides[i] * ws.dz[i] > 0.0
        backward = largest(backward, where(rises | (falls & binds) | leaves_bound, 1.0, 0.0))
    for i in span(ws.n):
        ws.dz[i] = where(forward > 0.0, -ws.dz[i], ws.dz[i])
    return (forward == 0.0) | (backward == 0.0)
