"""The local rule's equations and moves, for one agent and for one pair's constraints.

An agent's bounds have an interior point method of their own: `_iterate`'s equations, with that
agent's barrier and step length. A shared constraint g >= 0 with the multiplier λ has no barrier,
so one that is slack has no part in the step. Otherwise it gives way with the multiplier's step:

    N dx + d dλ = -g          d = g / λ if it holds, and 1 / d = 1 / reach + λ / |g| if not

`reach` is about how far a unit of λ moves g. All damping vanishes at a solution.
"""

import math
from typing import Annotated

from ...solver._arithmetic import Memory, Value, clamp, inlined, maximum, minimum, sqrt, where
from ...solver._constants import PIN
from ...solver._records import Kind, Record, Variables
from ...solver._residual import violation
from ..native._lanes import Pointer, rows_from
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace
from ._blocks import Blocks
from ._function import GraphFunction
from ._pairs import Pairs, slope_of
from ._rows import as_rows, finite_or_zero, lane_max, lane_sum, zero_row

_BOUNDARY = 0.99  # the share of the way to a bound that a step may go
_DAMPING = 2.0
_CAUTION, _MEMORY = 30.0, 0.7  # for a unit of an agent's `levels`, and the share that those keep
_SOFTNESS = 0.6  # of a violated constraint, beside its reach
_BACK = 0.3  # the share of its last step that an agent may undo, and not lose trust
_LEAST_TRUST, _RECOVERY = 1e-4, 1.4
_BENT = 0.02  # a change of its Hessian, beside what pairs add to that
_FASTEST = 0.03  # the least share of a barrier that one step keeps
_MOST_BARRIER = 0.01  # beside the mean curvature

PerGroup = Annotated[float, Kind.INSTANCE]
PerAgent = Annotated[Memory, Kind.VARIABLES]  # only the first entries are used


class LocalState(Record):
    origin: Variables  # of the step
    move: Variables  # the last one of each agent
    below: Variables  # the duals of its lower bounds
    above: Variables
    is_stepped: Variables  # a corner's slope that is not settled: see `_slopes`
    stiffness: PerGroup  # the mean curvature, which turns forces into lengths
    worst: PerGroup  # of the `errors`
    is_lost: PerGroup  # some agent has had all its kicks, or is stuck at rounding
    is_awake: PerAgent
    errors: PerAgent  # in lengths
    levels: PerAgent  # of its recent errors
    residuals: PerAgent  # as `tol` bounds them
    defects: PerAgent  # of its dynamics
    barriers: PerAgent
    trusts: PerAgent  # about the share of Newton's step that it takes
    is_bent: PerAgent  # or its model is right, and only a rough solve would turn it back
    lengths: PerAgent  # of this step
    least_errors: PerAgent
    patience: PerAgent
    kicks: PerAgent
    curved_steps: PerAgent  # in a row


@inlined
def record_of(function: GraphFunction, vector: Pointer, agent: int) -> Pointer:
    return rows_from(as_rows(vector), agent * function.agents.record // WIDTH)


@inlined
def _is_free(ws: NativeWorkspace, function: GraphFunction, row: int, r: int) -> Value:
    """For row r of a record, which is that `row` of z."""
    has_room = as_rows(ws.lower)[row] < as_rows(ws.upper)[row]
    return has_room & (as_rows(function.settled)[r] == 0.0)


@inlined
def _slacks(ws: NativeWorkspace, row: int) -> tuple[Value, Value]:
    z = as_rows(ws.z)[row]
    return maximum(1e-150, z - as_rows(ws.lower)[row]), maximum(1e-150, as_rows(ws.upper)[row] - z)


def centre(
    ws: NativeWorkspace, function: GraphFunction, own: LocalState, agent: int, room: float
) -> None:
    """Move it inside its bounds, and start its barrier."""
    rows = function.agents.record // WIDTH
    barrier = max(_MOST_BARRIER * room * room * own.stiffness, ws.smoothing)
    own.barriers[agent] = barrier
    for r in range(rows):
        row = agent * rows + r
        z = as_rows(ws.z)[row]
        lower = as_rows(ws.lower)[row]
        upper = as_rows(ws.upper)[row]
        margin = 0.05 * room * minimum(1.0, upper - lower)
        is_free = _is_free(ws, function, row, r)
        as_rows(ws.z)[row] = where(is_free, clamp(z, lower + margin, upper - margin), z)
        under, over = _slacks(ws, row)
        as_rows(own.below)[row] = where(is_free, barrier / under, 0.0)
        as_rows(own.above)[row] = where(is_free, barrier / over, 0.0)
        as_rows(own.move)[row] = 0.0


def linearize_agent(
    ws: NativeWorkspace, function: GraphFunction, own: LocalState, agent: int
) -> None:
    """Set its `diagonal` and `dz`, with three kinds of damping.

    - A multiple of the last change of a row of the Hessian, which suggests how wrong the next is.
    - With constraints, up to twice the curvature that pairs add. The step is then a convex
      problem's, which lets a jam settle.
    - A multiple of the whole curvature, which grows while the agent undoes its own steps. Shorter
      steps would tear it from those that it is strongly coupled to.
    """
    rows = function.agents.record // WIDTH
    own.levels[agent] = max(own.errors[agent], _MEMORY * own.levels[agent])
    caution = min(2.0, _CAUTION * own.levels[agent]) if function.has_multipliers() else 0.0
    distrust = 1.0 / own.trusts[agent] - 1.0
    barrier = own.barriers[agent]
    drift = whole = zero_row()
    for r in range(rows):
        row = agent * rows + r
        under, over = _slacks(ws, row)
        is_free = _is_free(ws, function, row, r)
        added = as_rows(own.below)[row] / under + as_rows(own.above)[row] / over
        added = added + _DAMPING * finite_or_zero(as_rows(function.drift)[row])
        of_pairs = as_rows(function.curvature)[row] - as_rows(function.own_curvature)[row]
        added = added + caution * of_pairs + distrust * as_rows(function.curvature)[row]
        drift = drift + as_rows(function.drift)[row]
        whole = whole + abs(of_pairs)
        force = barrier / under - barrier / over - as_rows(ws.f)[row]
        as_rows(ws.diagonal)[row] = where(is_free, added, PIN)
        as_rows(ws.dz)[row] = where(is_free, force, 0.0)
        as_rows(function.drift)[row] = 0.0
        as_rows(own.origin)[row] = as_rows(ws.z)[row]
    is_bent = caution > 0.0 or lane_sum(drift) > _BENT * lane_sum(whole)
    own.is_bent[agent] = 1.0 if is_bent else 0.0


def limit_step(ws: NativeWorkspace, function: GraphFunction, own: LocalState, agent: int) -> None:
    """Set its length and its trust, and move its duals. Its barrier follows the step's work."""
    rows = function.agents.record // WIDTH
    barrier = own.barriers[agent]
    used = along = before = work = bounds = zero_row()
    for r in range(rows):
        row = agent * rows + r
        under, over = _slacks(ws, row)
        is_free = _is_free(ws, function, row, r)
        dz = as_rows(ws.dz)[row] = where(is_free, finite_or_zero(as_rows(ws.dz)[row]), 0.0)
        used = maximum(used, maximum(-dz / under, dz / over))
        primal = as_rows(function.primal)[r]
        last = as_rows(own.move)[row]
        along = along + dz * last
        before = before + last * last
        work = work + primal * dz * dz * as_rows(function.curvature)[row]
        bounds = bounds + where(is_free & (minimum(under, over) < math.inf), 1.0, 0.0)
        below = as_rows(own.below)[row]
        above = as_rows(own.above)[row]
        as_rows(own.below)[row] = maximum(0.01 * below, (barrier - below * dz) / under)
        as_rows(own.above)[row] = maximum(0.01 * above, (barrier + above * dz) / over)
    is_back = own.is_bent[agent] > 0.0 and lane_sum(along) < -_BACK * lane_sum(before)
    own.trusts[agent] = min(
        max((0.5 if is_back else _RECOVERY) * own.trusts[agent], _LEAST_TRUST), 1.0
    )
    # No damping reaches the multipliers, whose active set would go round in a cycle.
    longest = max(0.5, own.trusts[agent]) if function.shared.count else 1.0
    own.lengths[agent] = min(longest, _BOUNDARY / max(lane_max(used), _BOUNDARY))
    share = lane_sum(work) / max(lane_sum(bounds), 1.0)
    barrier = min(_FASTEST * max(barrier, share), max(barrier, _MOST_BARRIER * own.stiffness))
    own.barriers[agent] = max(barrier, ws.smoothing, 1e-20 * own.stiffness)


def move_agent(ws: NativeWorkspace, function: GraphFunction, own: LocalState, agent: int) -> None:
    rows = function.agents.record // WIDTH
    for r in range(rows):
        row = agent * rows + r
        step = own.lengths[agent] * as_rows(ws.dz)[row]
        moved = as_rows(own.origin)[row] + step
        as_rows(ws.z)[row] = clamp(moved, as_rows(ws.lower)[row], as_rows(ws.upper)[row])
        as_rows(own.move)[row] = as_rows(function.primal)[r] * step


def linearize_pair(ws: NativeWorkspace, pairs: Pairs, blocks: Blocks, pair: int) -> None:
    """Set `diagonal` and `dz` for its multipliers."""
    for j in range(pairs.multipliers):
        for strip in range(pairs.strips):
            row = pairs.own_row(pair, j) + strip
            dual = as_rows(ws.z)[row]
            margin = as_rows(ws.f)[row]
            room = as_rows(ws.upper)[row] - dual
            reach = softened(reach_of(pairs, blocks, pair, j, strip))
            violated = damped_pivot(reach, maximum(1e-150, -margin), room, dual)
            give = where(margin < 0.0, violated, margin / dual)
            force = -margin
            if ws.smoothing > 0.0:
                give = maximum(give, ws.smoothing / (dual * dual) + ws.smoothing / (room * room))
                force = force + ws.smoothing / dual - ws.smoothing / room
            is_free = (give < PIN) & (as_rows(ws.upper)[row] > 0.0)
            as_rows(ws.diagonal)[row] = where(is_free, maximum(1e-10 * reach, give), PIN)
            as_rows(ws.dz)[row] = where(is_free, force, 0.0)


def move_pair(ws: NativeWorkspace, pairs: Pairs, pair: int, length: float) -> None:
    kept = 0.1 if ws.smoothing > 0.0 else 0.0  # of the distance to a bound
    for row in range(pairs.own_row(pair, 0), pairs.own_row(pair, pairs.multipliers)):
        dual = as_rows(ws.z)[row]
        is_free = as_rows(ws.diagonal)[row] < PIN
        moved = dual + length * finite_or_zero(as_rows(ws.dz)[row])
        most = dual + (1.0 - kept) * (as_rows(ws.upper)[row] - dual)
        as_rows(ws.z)[row] = where(is_free, clamp(moved, kept * dual, most), dual)


def engage_pair(ws: NativeWorkspace, pairs: Pairs, blocks: Blocks, pair: int, near: float) -> None:
    """A constraint that is about to bind gets a small multiplier, and so a part in the first step.
    Otherwise agents who start from a solution without its multipliers would pass through it.
    """
    for j in range(pairs.multipliers):
        for strip in range(pairs.strips):
            row = pairs.own_row(pair, j) + strip
            reach = reach_of(pairs, blocks, pair, j, strip)
            limit = near * sqrt(abs(reach))
            dual = finite_or_zero((limit - abs(as_rows(ws.f)[row])) / softened(reach))
            as_rows(ws.z)[row] = maximum(as_rows(ws.z)[row], dual)


def reset_pair(ws: NativeWorkspace, pairs: Pairs, pair: int, kept: float) -> None:
    """Keep that share of its multipliers. With smoothing they go inside their bounds."""
    for row in range(pairs.own_row(pair, 0), pairs.own_row(pair, pairs.multipliers)):
        upper = as_rows(ws.upper)[row]
        margin = minimum(math.sqrt(ws.smoothing), 0.1 * upper)
        as_rows(ws.z)[row] = clamp(kept * as_rows(ws.z)[row], margin, upper - margin)


@inlined
def damped_pivot(reach: Value, lack: Value, ahead: Value, behind: Value) -> Value:
    """For a multiplier that is so far from the bound that it moves to, and from the other."""
    return maximum(1.0 / (1.0 / reach + behind / lack), lack / ahead)


@inlined
def softened(reach: Value) -> Value:
    """Where two agents coincide a normal may vanish, so the pair's other steps have a say."""
    return _SOFTNESS * (abs(reach) + 0.03 * lane_max(abs(reach))) + 1e-150


@inlined
def reach_of(pairs: Pairs, blocks: Blocks, pair: int, j: int, strip: int) -> Value:
    """About how far a unit of own variable j moves its row. A concave corner's is negative."""
    seen = pairs.seen
    outputs = pairs.outputs(pair, strip)
    reach = zero_row()
    for e in range(pairs.within_count, pairs.slope_count):
        track = pairs.slopes[3 * e + 1]
        if pairs.slopes[3 * e] == 2 * seen + j and track < 2 * seen:
            side = int(track >= seen)
            state = (pairs.ends[2 * pair + side] - side) * seen + track
            slope = slope_of(pairs, outputs, e)
            push = zero_row()
            for k in range(pairs.within_count, pairs.slope_count):
                if pairs.slopes[3 * k] == track and pairs.slopes[3 * k + 1] == 2 * seen + j:
                    push = slope_of(pairs, outputs, k)
            compliance = as_rows(blocks.compliance)[state * pairs.strips + strip]
            reach = reach - compliance * slope * push
    return reach


def measure(ws: NativeWorkspace, function: GraphFunction, own: LocalState, agent: int) -> None:
    """Set its error, residual and defect. The first two cover its shared constraints."""
    rows = function.agents.record // WIDTH
    residual = error = defect = zero_row()
    for r in range(rows):
        row = agent * rows + r
        found = where(_is_free(ws, function, row, r), _violation(ws, row, 1.0), 0.0)
        is_primal = as_rows(function.primal)[r] > 0.0
        residual = maximum(residual, found)
        error = maximum(error, where(is_primal, found / own.stiffness, found))
        defect = maximum(defect, where(is_primal, 0.0, found))
    pairs = function.shared
    for k in range(pairs.incident_starts[agent], pairs.incident_starts[agent + 1]):
        pair = pairs.incident[k] // 2
        count = 0 if pairs.is_slack[pair] else pairs.multipliers
        for row in range(pairs.own_row(pair, 0), pairs.own_row(pair, count)):
            residual = maximum(residual, _violation(ws, row, 1.0))
            error = maximum(error, _violation(ws, row, own.stiffness))
    pairs = function.paid
    for k in range(pairs.incident_starts[agent], pairs.incident_starts[agent + 1]):
        pair = pairs.incident[k] // 2
        for row in range(pairs.own_row(pair, 0), pairs.own_row(pair + 1, 0)):
            error = maximum(error, as_rows(own.is_stepped)[row] * _violation(ws, row, 1.0))
    is_defined = abs(function.costs[agent]) < math.inf
    own.residuals[agent] = lane_max(residual) if is_defined else math.inf
    own.errors[agent] = lane_max(error) if is_defined else math.inf
    own.defects[agent] = lane_max(defect)


@inlined
def _violation(ws: NativeWorkspace, row: int, unit: float) -> Value:
    """With z counted in that unit."""
    f = as_rows(ws.f)[row]
    lower = as_rows(ws.lower)[row] / unit
    upper = as_rows(ws.upper)[row] / unit
    found = violation(f, as_rows(ws.z)[row] / unit, lower, upper, ws.smoothing / unit)
    return where(abs(f) < math.inf, found, math.inf)
