"""The step rule for a large group: Newton's steps, with all that guards them kept local.

One step length, barrier or regularization for a thousand agents would be that of the worst
meeting, and the steps would grow in number with the group. Here each agent has its own.

- Only agents whose error is a share of the worst are *awake*, with their neighbours. The rest are
  pinned, and cost next to nothing.
- A block that curves down is shifted until it curves up, and `_steps` has the other damping.
- An agent that makes no progress is *kicked* aside, while all others keep what they have gained.
"""

import math
from typing import NamedTuple

from ...solver._arithmetic import Value, inlined, maximum, rounded
from ...solver._constants import PIN
from ...solver._records import state_of
from ...solver._residual import residual
from ..native._lanes import any_lane
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace
from ._factorization import krylov_at
from ._function import GraphFunction, function_at
from ._pairs import Pairs
from ._rows import as_rows, lane_max, lane_sum, zero_row
from ._slopes import linearize_slopes, restore_slopes
from ._steps import (
    LocalState,
    centre,
    engage_pair,
    limit_step,
    linearize_agent,
    linearize_pair,
    measure,
    move_agent,
    move_pair,
    record_of,
    reset_pair,
)

_MOST_CUTS, _CUT = 12, 0.3
_PROGRESS = 0.9  # a step makes progress if it gets below this share of the best so far
_AWAKE, _WATCHED = 1e-3, 1e-2  # shares of the worst error, from which an agent moves and is judged
_ROUNDING, _STUCK = 1e-13, 1e-7  # errors that no step would lower, and that no kick would
_SLOWER = 3.0  # constraints settle so many times more slowly than costs
_BLOWN = 1e3  # times an agent's least error. Its multipliers then grow without end
_TO_BLAME = 0.3  # of its neighbours' worst error
_KICK = 0.1  # the least, as a share of how far an agent goes
_NUDGE, _NUDGE_AFTER = 1e-3, 3.0  # a length, after so many steps in a row with a curved block
_BINDING = 0.01  # about the distance from a constraint at which a start is on it
_CURVED = 1e-6  # the least error of such an agent


class Local(NamedTuple):
    room: float = 1.0  # how deep inside the bounds it starts, as a share of the usual
    kicks: float = 8.0  # that an agent may have
    gives_agents_up: bool = False  # after those. Otherwise the attempt ends
    patience: float = 15.0  # steps without progress before a kick
    max_steps: float = 500.0
    scaled: bool = False

    @property
    def state_class(self) -> type[LocalState]:
        return LocalState

    def start(self, ws: NativeWorkspace, mask: Value) -> None:
        own = state_of(ws, self)
        function = function_at(ws.function_state)
        ws.evaluate()
        own.stiffness = _mean_curvature(function)
        own.is_lost = 0.0
        for agent in range(function.count):
            centre(ws, function, own, agent, self.room)
            own.trusts[agent] = 1.0
            own.kicks[agent] = own.levels[agent] = 0.0
            own.curved_steps[agent] = 1.0  # so that nobody sleeps on a saddle
            own.least_errors[agent] = math.inf
            own.patience[agent] = self.patience
        ws.evaluate()
        ws.corners.start(ws, mask, self.room)
        krylov = krylov_at(ws.factorization_state)
        krylov.weigh(function)
        near = _BINDING * self.room * math.sqrt(own.stiffness)
        for pair in range(function.shared.count):
            engage_pair(ws, function.shared, krylov.blocks, pair, near)
            reset_pair(ws, function.shared, pair, 1.0)
        ws.corners.evaluate(ws, mask)
        for r in range(ws.n // WIDTH):
            as_rows(ws.diagonal)[r] = PIN
            as_rows(ws.dz)[r] = as_rows(own.is_stepped)[r] = 0.0
        for r in range(function.count * function.agents.record // WIDTH):
            as_rows(function.drift)[r] = 0.0
        _measure_news(ws, function, own)

    def step(self, ws: NativeWorkspace, mask: Value) -> Value:
        own = state_of(ws, self)
        function = function_at(ws.function_state)
        if not mask:
            return ws.error
        _wake(ws, function, own)
        _find_step(ws, function, own)
        is_evaluated = _take_step(ws, function, own)
        is_sharper = ws.corners.sharpen(ws, mask, self.room)
        _pin_all(ws, function, own)
        has_moved = any_lane(is_sharper)
        for agent in range(function.count):
            if is_sharper:
                own.least_errors[agent] = math.inf
            if own.is_awake[agent] > 0.0:
                has_moved = _review(ws, function, own, self, agent) | has_moved
        error = _stay_in_domain(ws, function, own, has_moved | (not is_evaluated))
        return residual(ws) if ws.corners.are_present() else max(error, own.worst) * ws.ones

    def gives_up(self, ws: NativeWorkspace, mask: Value) -> Value:
        own = state_of(ws, self)
        is_spent = (own.is_lost > 0.0) | (ws.steps >= self.max_steps)
        is_done = (own.worst <= _ROUNDING) & (not ws.corners.are_present())
        return mask & (is_spent | is_done | ws.corners.are_sharp(ws, self.room))


def _mean_curvature(function: GraphFunction) -> float:
    """Of the agents' own costs, or with those of their pairs if they have none."""
    rows = function.agents.record // WIDTH
    alone = together = count = zero_row()
    for row in range(function.count * rows):
        primal = as_rows(function.primal)[row % rows]
        alone = alone + primal * as_rows(function.own_curvature)[row]
        together = together + primal * as_rows(function.curvature)[row]
        count = count + primal
    found = (lane_sum(alone) or lane_sum(together)) / lane_sum(count)
    return found if 0.0 < found < math.inf else 1.0


def _measure_news(ws: NativeWorkspace, function: GraphFunction, own: LocalState) -> float:
    """Returns the residual."""
    worst = 0.0
    found = 0.0
    for agent in range(function.count):
        if function.is_news[agent]:
            measure(ws, function, own, agent)
            function.is_news[agent] = False
        worst = max(worst, own.errors[agent], _CURVED * (own.curved_steps[agent] > 0.0))
        found = max(found, own.residuals[agent])
    own.worst = worst
    return found


def _wake(ws: NativeWorkspace, function: GraphFunction, own: LocalState) -> None:
    """With corners all are awake, since their width is the whole group's."""
    least = max(_AWAKE * own.worst, 0.1 * ws.goal / max(own.stiffness, 1.0))
    for agent in range(function.count):
        is_wanted = own.errors[agent] > least or own.curved_steps[agent] > 0.0
        own.is_awake[agent] = 1.0 if is_wanted or ws.corners.are_present() else 0.0
    for pairs in function.paid, function.shared:
        for pair in range(pairs.count):
            first = own.is_awake[pairs.ends[2 * pair]]
            second = own.is_awake[pairs.ends[2 * pair + 1]]
            if first + second == 1.0 and _is_engaged(ws, pairs, pair):  # a 2 wakes nobody
                own.is_awake[pairs.ends[2 * pair + (first > 0.0)]] = 2.0


@inlined
def _is_engaged(ws: NativeWorkspace, pairs: Pairs, pair: int) -> bool:
    found = pairs.multipliers == 0
    count = 0 if pairs.is_slack[pair] else pairs.multipliers
    for row in range(pairs.own_row(pair, 0), pairs.own_row(pair, count)):
        found = found | any_lane(as_rows(ws.z)[row] > 0.0)
    return found


@inlined
def _is_stirred(own: LocalState, pairs: Pairs, pair: int) -> bool:
    return own.is_awake[pairs.ends[2 * pair]] + own.is_awake[pairs.ends[2 * pair + 1]] > 0.0


def _find_step(ws: NativeWorkspace, function: GraphFunction, own: LocalState) -> None:
    krylov = krylov_at(ws.factorization_state)
    shared = function.shared
    for agent in range(function.count):
        if own.is_awake[agent] > 0.0:
            linearize_agent(ws, function, own, agent)
            krylov.blocks.shifts[agent] = 0.0
            if own.curved_steps[agent] >= _NUDGE_AFTER:
                _nudge(ws, function, own, agent)
    for pair in range(shared.count):
        if _is_stirred(own, shared, pair) and not shared.is_slack[pair]:
            linearize_pair(ws, shared, krylov.blocks, pair)
    if ws.corners.are_present():
        for r in range(ws.n // WIDTH):
            as_rows(own.origin)[r] = as_rows(ws.z)[r]
        ws.corners.set_diagonal(ws)
        linearize_slopes(ws, own, function.paid, krylov.blocks)
    krylov.is_local = True
    ws.factorize(ws.ones > 0.0, 0.0, 0.0, 0.0)
    ws.solve(ws.dz, False)
    krylov.is_local = False
    ws.corners.foresee(ws, ws.ones > 0.0, own.origin)
    for agent in range(function.count):
        is_curved = own.is_awake[agent] > 0.0 and krylov.blocks.shifts[agent] > 0.0
        own.curved_steps[agent] = own.curved_steps[agent] + 1.0 if is_curved else 0.0


def _nudge(ws: NativeWorkspace, function: GraphFunction, own: LocalState, agent: int) -> None:
    """A fixed force that shares no symmetry, as of two who meet head on."""
    first = agent * function.agents.record
    for i in range(function.agents.record):
        if ws.diagonal[first + i] < PIN:
            ws.dz[first + i] += _NUDGE * own.stiffness * function.primal[i] * ws.noise[first + i]


def _take_step(ws: NativeWorkspace, function: GraphFunction, own: LocalState) -> bool:
    """An agent backs off while it is outside F's domain, or its dynamics belie their tangent.

    Returns whether F is that of the last move.
    """
    shared = function.shared
    for agent in range(function.count):
        own.lengths[agent] = 1.0
        if own.is_awake[agent] > 0.0:
            limit_step(ws, function, own, agent)
            move_agent(ws, function, own, agent)
    for pair in range(shared.count):
        if _is_stirred(own, shared, pair) and not shared.is_slack[pair]:
            first = own.lengths[shared.ends[2 * pair]]
            move_pair(ws, shared, pair, min(first, own.lengths[shared.ends[2 * pair + 1]]))
    for _ in range(_MOST_CUTS):
        _evaluate(ws, function, own)
        cuts = 0
        for agent in range(function.count):
            if own.is_awake[agent] > 0.0 and _has_strayed(ws, function, own, agent):
                own.lengths[agent] *= _CUT
                move_agent(ws, function, own, agent)
                cuts += 1
        if not cuts:
            return True
    return False


def _evaluate(ws: NativeWorkspace, function: GraphFunction, own: LocalState) -> None:
    ws.corners.evaluate(ws, ws.ones > 0.0)
    if ws.corners.are_present():
        restore_slopes(ws, own, function.paid, ws.corners)
        ws.evaluate()


def _has_strayed(ws: NativeWorkspace, function: GraphFunction, own: LocalState, agent: int) -> bool:
    if not function.is_news[agent]:
        return False
    before = own.defects[agent]
    measure(ws, function, own, agent)
    function.is_news[agent] = False
    size = zero_row()
    for r in range(function.agents.record // WIDTH):
        size = maximum(size, abs(record_of(function, own.move, agent)[r]))
    allowed = before + 0.1 * lane_max(size) + _ROUNDING
    if own.errors[agent] < math.inf and own.defects[agent] <= allowed:
        return False
    own.defects[agent] = before
    return True


def _stay_in_domain(
    ws: NativeWorkspace, function: GraphFunction, own: LocalState, is_stale: bool
) -> float:
    """Whoever has left it goes back to where the step began, which others may then have to.

    Returns the residual. `dz` must be zero.
    """
    while True:
        if is_stale:
            _evaluate(ws, function, own)
        is_stale = True
        error = _measure_news(ws, function, own)
        count = 0
        for agent in range(function.count if error == math.inf else 0):
            if own.is_awake[agent] * own.lengths[agent] > 0.0 and own.errors[agent] == math.inf:
                own.lengths[agent] = 0.0
                move_agent(ws, function, own, agent)
                count += 1
        if not count:
            return error


def _pin_all(ws: NativeWorkspace, function: GraphFunction, own: LocalState) -> None:
    for agent in range(function.count):
        for r in range(function.agents.record // WIDTH if own.is_awake[agent] > 0.0 else 0):
            record_of(function, ws.diagonal, agent)[r] = PIN
            record_of(function, ws.dz, agent)[r] = 0.0
    pairs = function.shared
    for pair in range(pairs.count):
        if _is_stirred(own, pairs, pair):
            for row in range(pairs.own_row(pair, 0), pairs.own_row(pair + 1, 0)):
                as_rows(ws.diagonal)[row] = PIN
                as_rows(ws.dz)[row] = 0.0


def _review(
    ws: NativeWorkspace, function: GraphFunction, own: LocalState, rule: Local, agent: int
) -> bool:
    """Returns whether it may have been moved. Of neighbours who are all stuck, only those with the
    largest errors are to blame.
    """
    error = own.errors[agent]
    is_watched = error >= _WATCHED * own.worst
    if error < _PROGRESS * own.least_errors[agent] or not is_watched:
        own.least_errors[agent] = error if is_watched else math.inf
        own.patience[agent] = rule.patience
        return False
    own.patience[agent] -= 1.0 / _SLOWER if function.has_multipliers() else 1.0
    is_blown = error > _BLOWN * max(own.least_errors[agent], _WATCHED)
    if (own.patience[agent] > 0.0 and not is_blown) or function.is_fixed(ws, agent):
        return False
    around = 0.0
    for pairs in function.paid, function.shared:
        for k in range(pairs.incident_starts[agent], pairs.incident_starts[agent + 1]):
            end = pairs.incident[k]
            around = max(around, own.errors[pairs.ends[end + 1 - 2 * (end % 2)]])
    own.least_errors[agent] = math.inf
    own.patience[agent] = rule.patience
    if error < _TO_BLAME * around:
        return False
    if error < _STUCK or (own.kicks[agent] >= rule.kicks and not rule.gives_agents_up):
        own.is_lost = 1.0
    elif own.kicks[agent] >= rule.kicks:
        function.give_up(ws, agent)
    else:
        own.kicks[agent] += 1.0
        _kick(ws, function, own, agent, _KICK * (1 + 2 * (int(own.kicks[agent] + 1.0) % 3)))
    return True


def _kick(
    ws: NativeWorkspace, function: GraphFunction, own: LocalState, agent: int, share: float
) -> None:
    """It leans one way, by a share of how far it goes, and drops its multipliers."""
    pairs = function.shared
    track = WIDTH * pairs.strips
    first = agent * function.agents.record
    reach = 0.0
    for state in range(pairs.seen):
        for step in range(track):
            offset = ws.z[first + state * track + step] - ws.z[first + state * track]
            reach = max(reach, pairs.is_step[step] * abs(offset))
    for state in range(pairs.seen):
        turns = 1e3 * ws.noise[first + state] * own.kicks[agent]
        lean = share * (reach + 0.3) * (turns - rounded(turns))
        for i in range(first + state * track, first + (state + 1) * track):
            ws.z[i] = min(max(ws.z[i] + lean, ws.lower[i]), ws.upper[i])
    centre(ws, function, own, agent, 1.0)
    for k in range(pairs.incident_starts[agent], pairs.incident_starts[agent + 1]):
        reset_pair(ws, pairs, pairs.incident[k] // 2, 0.0)
