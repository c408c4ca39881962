"""F and its Jacobian for a group, added up from its agents and its pairs.

It remembers the last z, and evaluates again only the agents that have moved, and their pairs. So a
step that moves a few agents of many is cheap. Each evaluation also forms their Jacobian.
"""

import functools

import numpy as np

from ...compiler.ir._kernels import Indices
from ...solver._arithmetic import inlined, where
from ...solver._constants import NON_FINITE_INPUT, RUNNING
from ...solver._records import Count, Variables
from ..native._across import write_across
from ..native._lanes import Pointer, any_lane, rows_from
from ..native._llvm import Effort
from ..native._pointers import address_of, floats_at
from ..native._protocols import Function
from ..native._records import Counter, Floats, Words, viewer
from ..native._target import WIDTH
from ..native._transfers import ADMIT, COMPLETE, ask_function
from ..native._workspace import NativeWorkspace
from ._agents import Agents
from ._arrangement import COLOURS, COUNTS, FOLLOWS, Arrangement
from ._pairs import Pairs, evaluate_pair, input_of, read_pairs, slope_of
from ._rows import as_rows, clear, copy, finite_or_zero, lane_sum, lanes_at, zero_row

_F, _LOWER, _UPPER, _GUESS = range(4)  # see `Agents.outputs`


class GraphFunction(Function):
    effort = Effort.LEAN
    agents: Agents
    paid: Pairs
    shared: Pairs
    count: Counter  # of the instance's agents
    capacity: Count
    flag: Count  # see `Arrangement`
    follows: Counter  # the address of that input
    is_stale: Counter  # nothing has been evaluated for this instance
    last: Variables  # z, as it was evaluated
    player: Variables  # the workspace's, which here are the agents' colours
    primal: Floats  # a record, with 1 for the variables that its agent minimises over
    settled: Floats  # the same, for its corners' helpers
    # For each agent.
    own_f: Floats  # without the pairs' forces
    own_costs: Floats
    costs: Floats
    entries: Floats  # of its block, without the pairs' part
    blocks: Floats  # that part
    curvature: Floats  # for each primal variable, the size of its row of the agent's own Hessian
    own_curvature: Floats  # without the pairs' part
    drift: Floats  # the sizes of the changes of that row, added up until someone clears them
    has_moved: Words
    is_touched: Words  # in this evaluation: it or a neighbour has moved
    is_news: Words  # the same, in any since someone cleared this
    moved: Words  # a list
    sums: Floats  # a block, while it is added up
    spare: Floats

    def __init__(self, arrangement: Arrangement, agents: Agents) -> None:
        self.agents = agents
        self.paid = Pairs(arrangement, 0)
        self.shared = Pairs(arrangement, 1)
        self.capacity = count = arrangement.capacity.agents
        self.flag = arrangement.flag
        self.primal = self.settled = agents.record
        self.own_f = self.curvature = self.own_curvature = self.drift = count * agents.record
        self.own_costs = self.costs = count
        self.has_moved = self.is_touched = self.is_news = self.moved = count
        self.entries = count * agents.entry_size
        self.blocks = count * agents.block_size
        self.sums = agents.block_size
        self.spare = WIDTH * agents.entry_size
        self.size = arrangement.starts[-1]
        self.slot_count = 5 * self.size
        self.constants = 0, np.zeros(0)
        self.work = self.size + sum(x.results for x in (self.paid, self.shared) if x.capacity)

    @functools.cached_property
    def outputs(self) -> dict[str, Indices]:  # type: ignore[override]
        names = "f", "lower", "upper", "guess"
        return {x: self.size * k + np.arange(self.size) for k, x in enumerate(names, 1)}

    def admit(self, ws: NativeWorkspace) -> None:
        instance = int(ws.instance)
        self.count = int(floats_at(input_of(ws.job, COUNTS, instance))[0])
        self.follows = input_of(ws.job, FOLLOWS, instance)
        self.is_stale = True
        for vector in ws.f, ws.lower, ws.upper, ws.guess:
            clear(as_rows(vector), ws.n // WIDTH)
        has_nan = _admit_agents(self, ws, instance)
        colours = floats_at(input_of(ws.job, COLOURS, instance))
        rows = self.agents.record // WIDTH
        for r in range(ws.n // WIDTH):
            as_rows(self.player)[r] = colours[r // rows] if r < self.count * rows else -1.0
        for pairs in self.paid, self.shared:
            has_nan = read_pairs(pairs, ws.job, instance, self.count) | has_nan
            for pair in range(pairs.count):
                _set_limits(self, pairs, pair, ws)
        for agent in range(self.count):
            if ws.has_start and ws.z[agent * self.agents.record + self.flag] == 1.0:
                self.give_up(ws, agent)
        if has_nan:
            ws.status = NON_FINITE_INPUT * ws.ones

    @inlined
    def is_fixed(self, ws: NativeWorkspace, agent: int) -> bool:
        """Whether it follows given controls, or has been given up."""
        is_given_up = any_lane(ws.lower[agent * self.agents.record + self.flag] > 0.0)
        return is_given_up or floats_at(self.follows)[agent] > 0.0

    @inlined
    def has_multipliers(self) -> bool:
        """Whether its pairs do: those of constraints, or the slopes of corners in their costs."""
        return self.shared.count + self.paid.corner_count > 0

    def give_up(self, ws: NativeWorkspace, agent: int) -> None:
        """Fix it where it is. The flag carries that to every later program."""
        first = agent * self.agents.record
        ws.z[first + self.flag] = 1.0
        for i in range(first, first + self.agents.record):
            ws.lower[i] = ws.upper[i] = ws.z[i]
        pairs = self.shared
        for k in range(pairs.incident_starts[agent], pairs.incident_starts[agent + 1]):
            _set_limits(self, pairs, pairs.incident[k] // 2, ws)

    def evaluate(self, ws: NativeWorkspace) -> None:
        rows = self.agents.record // WIDTH
        count = 0
        for agent in range(self.count):
            has_moved = _remember(self, ws, agent * rows, rows)
            self.has_moved[agent] = self.is_touched[agent] = has_moved
            self.moved[count] = agent
            count += has_moved
        for first in range(0, count, WIDTH):
            self.agents.take(rows_from(self.moved, first), count - first)
            _evaluate_bundle(self, ws)
        for pairs in self.paid, self.shared:
            _find_stale(self, pairs, ws)
        cost = 0.0
        for agent in range(self.count):
            if self.is_touched[agent]:
                _add_up(self, ws, agent)
                self.is_news[agent] = True
            cost += self.costs[agent]
        ws.cost = cost * ws.ones
        self.is_stale = False

    def multiply(
        self,
        ws: NativeWorkspace,
        vector: Pointer,
        result: Pointer,
        transposed: bool,
        absolute: bool,
    ) -> None:
        clear(as_rows(result), ws.n // WIDTH)
        if absolute:
            _multiply(self, vector, result, transposed, True)
        else:
            _multiply(self, vector, result, transposed, False)


function_at = viewer(GraphFunction)


def _admit_agents(own: GraphFunction, ws: NativeWorkspace, instance: int) -> bool:
    """Set their limits. Returns whether their data have a NaN that they may not."""
    agents = own.agents
    inner = agents.inner()
    for j in range(agents.input_count):
        agents.inputs[2 * j] = input_of(ws.job, agents.first_input + j, instance)
        agents.inputs[2 * j + 1] = agents.strides[j]
    for agent in range(own.count):
        own.moved[agent] = agent
    lanes_at(agents.status)[0] = RUNNING
    for first in range(0, own.count, WIDTH):
        agents.take(rows_from(own.moved, first), own.count - first)
        ask_function(inner, ADMIT, inner.z, inner.z, 0)
        agents.write_output(_LOWER, ws.lower)
        agents.write_output(_UPPER, ws.upper)
        agents.write_output(_GUESS, ws.guess)
    return any_lane(lanes_at(agents.status)[0] != RUNNING)


def _set_limits(own: GraphFunction, pairs: Pairs, pair: int, ws: NativeWorkspace) -> None:
    """Two agents that are both fixed share no constraint."""
    ends = rows_from(pairs.ends, 2 * pair)
    is_void = own.is_fixed(ws, ends[0]) and own.is_fixed(ws, ends[1])
    for j in range(pairs.own):
        is_dropped = is_void and j < pairs.multipliers
        for strip in range(pairs.strips):
            is_free = (as_rows(pairs.is_step)[strip] > 0.0) & (not is_dropped)
            row = pairs.own_row(pair, j) + strip
            as_rows(ws.lower)[row] = where(is_free, pairs.limits[2 * j], 0.0)
            as_rows(ws.upper)[row] = where(is_free, pairs.limits[2 * j + 1], 0.0)


@inlined
def _remember(own: GraphFunction, ws: NativeWorkspace, first: int, count: int) -> bool:
    """Copy these rows of z. Returns whether they are new."""
    z = rows_from(as_rows(ws.z), first)
    last = rows_from(as_rows(own.last), first)
    is_new = own.is_stale != 0
    for r in range(count):
        is_new = is_new | any_lane(z[r] != last[r])
    if is_new:
        copy(z, last, count)
    return is_new


def _evaluate_bundle(own: GraphFunction, ws: NativeWorkspace) -> None:
    agents = own.agents
    inner = agents.inner()
    slots = agents.slots()
    agents.read_records(ws.z, slots)
    for stage in range(ADMIT, COMPLETE):
        ask_function(inner, stage, inner.z, inner.z, 0)
    agents.write_output(_F, own.own_f)
    bundle = lanes_at(agents.instance)[0]
    write_across(address_of(own.own_costs), bundle, agents.are_live(), slots[agents.cost])
    old = as_rows(own.spare)
    new = rows_from(slots, agents.first_entry)
    agents.read(own.entries, agents.entry_size, old)
    clear(new, agents.entry_size)
    for k in range(agents.own_count):
        new[agents.own_entries[2 * k + 1]] = finite_or_zero(slots[agents.own_entries[2 * k]])
    agents.write(new, agents.entry_size, own.entries)
    buffer = as_rows(agents.buffer)
    agents.read(own.drift, agents.record, buffer)
    for k in range(agents.hessian_count):
        e = agents.hessian_entries[k]
        buffer[agents.entry_rows[e]] += abs(new[e] - old[e])
    agents.write(buffer, agents.record, own.drift)
    clear(buffer, agents.record)
    for k in range(agents.hessian_count):
        e = agents.hessian_entries[k]
        buffer[agents.entry_rows[e]] += abs(new[e])
    agents.write(buffer, agents.record, own.own_curvature)


def _find_stale(own: GraphFunction, pairs: Pairs, ws: NativeWorkspace) -> None:
    for pair in range(pairs.count):
        first = pairs.ends[2 * pair]
        second = pairs.ends[2 * pair + 1]
        is_new = _remember(own, ws, pairs.own_row(pair, 0), pairs.own * pairs.strips)
        if is_new or own.has_moved[first] or own.has_moved[second]:
            pairs.is_stale[pair] = own.is_touched[first] = own.is_touched[second] = True


def _add_up(own: GraphFunction, ws: NativeWorkspace, agent: int) -> None:
    """An agent's F, cost and Hessian."""
    rows = own.agents.record // WIDTH
    block_rows = own.agents.block_size // WIDTH
    f = rows_from(as_rows(ws.f), agent * rows)
    sums = as_rows(own.sums)
    copy(rows_from(as_rows(own.own_f), agent * rows), f, rows)
    clear(sums, block_rows)
    cost = own.own_costs[agent]
    for pairs in own.paid, own.shared:
        cost += _add_pairs(pairs, ws, agent, f, sums)
    own.costs[agent] = cost
    block = rows_from(as_rows(own.blocks), agent * block_rows)
    drift = rows_from(as_rows(own.drift), agent * rows)
    curvature = rows_from(as_rows(own.curvature), agent * rows)
    copy(rows_from(as_rows(own.own_curvature), agent * rows), curvature, rows)
    seen = own.paid.seen
    strips = own.paid.strips
    for i in range(seen):
        for j in range(seen):
            for strip in range(strips):
                e = (i * seen + j) * strips + strip
                drift[i * strips + strip] += abs(sums[e] - block[e])
                curvature[i * strips + strip] += abs(sums[e])
                block[e] = sums[e]


def _add_pairs(pairs: Pairs, ws: NativeWorkspace, agent: int, f: Pointer, sums: Pointer) -> float:
    """Returns what it pays. That is NaN too where another's cost for it is not finite.

    A pair is evaluated only here, so that its results are read while they are in the cache.
    """
    seen = pairs.seen
    strips = pairs.strips
    paid = zero_row()
    for k in range(pairs.incident_starts[agent], pairs.incident_starts[agent + 1]):
        pair = pairs.incident[k] // 2
        side = pairs.incident[k] % 2
        first = side * seen
        if pairs.is_stale[pair]:
            evaluate_pair(pairs, pair, as_rows(ws.z), as_rows(ws.f))
        if pairs.cost.code:
            paid = paid + (1 - side) * as_rows(pairs.costs)[pair]
        for strip in range(0 if pairs.is_slack[pair] or side >= pairs.sides else strips):
            outputs = pairs.outputs(pair, strip)
            for i in range(seen):
                if pairs.forces[first + i] >= 0:
                    f[i * strips + strip] += outputs[pairs.forces[first + i]]
            for e in range(pairs.within_count):
                i = pairs.slopes[3 * e] - first
                if 0 <= i < seen:
                    j = pairs.slopes[3 * e + 1] - first
                    sums[(i * seen + j) * strips + strip] += slope_of(pairs, outputs, e)
    return lane_sum(paid)


@inlined
def _multiply(
    own: GraphFunction, vector: Pointer, result: Pointer, transposed: bool, absolute: bool
) -> None:
    agents = own.agents
    targets = agents.entry_columns if transposed else agents.entry_rows
    sources = agents.entry_rows if transposed else agents.entry_columns
    for agent in range(own.count):
        entries = rows_from(own.entries, agent * agents.entry_size)
        given = rows_from(vector, agent * agents.record)
        sums = rows_from(result, agent * agents.record)
        for k in range(agents.own_count):
            e = agents.own_entries[2 * k + 1]
            term = entries[e] * given[sources[e]]
            sums[targets[e]] += abs(term) if absolute else term
    for pairs in own.paid, own.shared:
        for pair in range(pairs.count):
            for e in range(pairs.slope_count):
                target = pairs.row(pair, pairs.slopes[3 * e + transposed])
                source = pairs.row(pair, pairs.slopes[3 * e + 1 - transposed])
                for strip in range(pairs.strips):
                    slope = slope_of(pairs, pairs.outputs(pair, strip), e)
                    terms = slope * as_rows(vector)[source + strip]
                    as_rows(result)[target + strip] += abs(terms) if absolute else terms
