"""One kind of pair: which agents each joins, and its functions' results at every step.

A pair's *tracks* are numbered: the first agent's states, the second's, and then its own variables.
A *strip* is the steps that one row of lanes holds.
"""

import math

import numpy as np

from ...compiler.ir._expressions import VALUES
from ...compiler.tapes._places import Place
from ...compiler.tapes._routine import Buffer
from ...compiler.tracing._roles import Role
from ...kernels._llvm import ENTRY
from ...solver._arithmetic import Value, inlined, where
from ...solver._records import Count, Record
from ..codegen._routines import link_routine
from ..native._code import Symbol
from ..native._job import Job
from ..native._lanes import Pointer, any_lane, rows_from
from ..native._pointers import call, floats_at
from ..native._records import Counter, Entry, Floats, Positions, Weights, Words
from ..native._target import WIDTH
from ._arrangement import COUNTS, ENDS, Arrangement
from ._rows import as_rows, finite_or_zero


class Routine(Record):
    """A `Place`, as a kernel calls it."""

    code: Entry
    inputs: Count
    outputs: Count
    value_count: Count
    values: Positions  # of each: its input, and the track that it reads
    datum_count: Count
    data: Positions  # of each: its input, the problem's input, and the entry of that
    pool: Count  # an address
    stores: Words  # the addresses of the pool and of the problem's inputs, for the pair at hand
    work: Floats  # the inputs, and then the scratch

    def __init__(
        self, place: Place | None = None, tracks: np.ndarray | None = None, input_count: int = 0
    ) -> None:
        """`tracks` has the number of each of the term's values."""
        if place is None or tracks is None:
            return
        self.place = place
        self.code = Symbol(link_routine(place.routine), ENTRY)
        self.inputs = place.routine.sizes[Buffer.INPUT]
        self.outputs = place.routine.sizes[Buffer.OUTPUT]
        values = np.flatnonzero(place.sources == VALUES)
        self.values = np.stack([values, tracks[place.entries[values]]], 1)
        self.value_count = len(values)
        data = np.flatnonzero(place.sources != VALUES)
        self.data = np.stack([data, place.sources[data], place.entries[data]], 1)
        self.datum_count = len(data)
        self.pool = place.pool.ctypes.data
        self.stores = 1 + input_count
        self.work = WIDTH * sum(place.routine.sizes)


class Pairs(Record):
    kind: Count
    sides: Count  # how many of its agents it pushes. The one who pays comes first
    count: Counter  # that the instance has
    capacity: Count
    ends: Words  # both agents of each. An *end* is a position in this
    incident: Words  # the ends, agent by agent
    incident_starts: Words
    # Sizes, in rows of lanes: of a track, and of an agent's record. The own variables' first row.
    strips: Count
    record: Count
    first: Count
    seen: Count  # tracks of each agent
    own: Count  # tracks of its own. The multipliers come first
    multipliers: Count
    limits: Weights  # of each of those: its lower and its upper bound
    roles: Positions  # of each of those
    corner_count: Count  # of those that are slopes
    first_input: Count  # among the job's
    input_count: Count
    strides: Positions
    is_checked: Positions  # for each input, whether a NaN in it fails the instance
    addresses: Words
    conditions: Routine
    cost: Routine
    forces: Positions  # for each track: the output that adds to its F, or -1
    # Each derivative has two tracks and an output. Those within one agent's states come first.
    slopes: Positions
    within_count: Count
    slope_count: Count
    results: Floats  # the outputs, for each strip of each pair
    costs: Floats  # for each pair, a row of partial sums
    is_stale: Words  # for each pair, whether those are for an earlier z
    is_slack: Words  # its constraints all hold with no multiplier, so it pushes nobody
    is_step: Floats  # for each strip, 1 in the lanes that lie within the horizon

    def __init__(self, arrangement: Arrangement, kind: int) -> None:
        self.kind = kind
        self.capacity = capacity = arrangement.capacity.pairs[kind]
        self.ends = self.incident = 2 * capacity
        self.is_stale = self.is_slack = capacity
        self.incident_starts = arrangement.capacity.agents + 2
        self.strips = arrangement.track // WIDTH
        self.record = arrangement.record // WIDTH
        self.first = arrangement.starts[1 + kind] // WIDTH
        self.seen = len(arrangement.seen)
        self.is_step = arrangement.track
        own = arrangement.own_rows(kind)[:, 0]
        self.own = len(own)
        if (pairing := arrangement.pairings[kind]) is None:
            return
        problem, conditions, cost = pairing
        self.sides = 2 if cost is None else 1
        self.multipliers = int((own < problem.layout.size).sum())
        self.limits = np.stack([problem.lower[own], problem.upper[own]], 1)
        self.roles = problem.helpers.role[own]
        self.corner_count = int((self.roles == Role.SLOPE).sum())
        self.first_input = arrangement.inputs[1 + kind].start
        self.input_count = self.addresses = len(problem.sizes)
        self.strides = arrangement.strides(1 + kind)
        self.is_checked = [i not in problem.may_be_nan for i in range(self.input_count)]
        read = arrangement.local_numbers(kind, conditions.reads[0])
        written = arrangement.local_numbers(kind, conditions.writes[0])
        self.conditions = Routine(conditions, read, self.input_count)
        if cost is not None:
            self.cost = Routine(
                cost, arrangement.local_numbers(kind, cost.reads[0]), len(self.strides)
            )
        self.forces = np.full(2 * self.seen + self.own, -1)
        self.forces[written[written >= 0]] = conditions.results[written >= 0]
        rows, columns, outputs = conditions.slopes.T
        slopes = np.stack([written[rows], read[columns], outputs], 1)
        sides = slopes[:, :2] // self.seen
        is_within = (sides[:, 0] == sides[:, 1]) & (sides[:, 0] < 2)
        self.slopes = np.r_[slopes[is_within], slopes[~is_within]]
        self.within_count = int(is_within.sum())
        self.slope_count = len(slopes)
        self.results = capacity * arrangement.track * self.conditions.outputs
        self.costs = WIDTH * capacity

    @inlined
    def own_row(self, pair: int, j: int) -> int:
        """The first row of own track j in z."""
        return self.first + (pair * self.own + j) * self.strips

    @inlined
    def row(self, pair: int, track: int) -> int:
        if track >= 2 * self.seen:
            return self.own_row(pair, track - 2 * self.seen)
        side = int(track >= self.seen)
        return self.ends[2 * pair + side] * self.record + (track - side * self.seen) * self.strips

    @inlined
    def outputs(self, pair: int, strip: int) -> Pointer:
        first = (pair * self.strips + strip) * self.conditions.outputs
        return rows_from(as_rows(self.results), first)


@inlined
def input_of(job: Job, j: int, instance: int) -> int:
    """The address of an instance's values."""
    return job.inputs[2 * j] + 8 * job.inputs[2 * j + 1] * instance


def read_pairs(own: Pairs, job: Job, instance: int, agents: int) -> bool:
    """Load the instance's graph. Returns whether its data have a NaN that they may not."""
    own.count = int(floats_at(input_of(job, COUNTS, instance))[1 + own.kind])
    given = floats_at(input_of(job, ENDS + own.kind, instance))
    starts = own.incident_starts
    for agent in range(agents + 2):
        starts[agent] = 0
    for end in range(2 * own.count):
        own.ends[end] = int(given[end])
        starts[own.ends[end] + 2] += 1
    for agent in range(agents):
        starts[agent + 2] += starts[agent + 1]
    for end in range(2 * own.count):
        own.incident[starts[own.ends[end] + 1]] = end
        starts[own.ends[end] + 1] += 1
    has_nan = False
    for j in range(own.input_count):
        own.addresses[j] = input_of(job, own.first_input + j, instance)
        values = floats_at(own.addresses[j])
        for k in range(own.count * own.strides[j] * own.is_checked[j]):
            has_nan = has_nan | (values[k] != values[k])
    return has_nan


def evaluate_pair(own: Pairs, pair: int, z: Pointer, f: Pointer) -> None:
    """Set its outputs, its cost and its own rows of F."""
    _load_data(own, own.conditions, pair)
    is_slack = 0 < own.multipliers == own.own
    for strip in range(own.strips):
        outputs = own.outputs(pair, strip)
        _run(own, own.conditions, pair, strip, z, outputs)
        for j in range(own.own):
            row = own.own_row(pair, j) + strip
            margin = f[row] = outputs[own.forces[2 * own.seen + j]]
            is_idle = (z[row] == 0.0) & (margin >= 0.0) & (margin < math.inf)
            is_slack = is_slack & (not any_lane(~is_idle))
    own.is_slack[pair] = is_slack
    own.is_stale[pair] = False
    if own.cost.code:
        _load_data(own, own.cost, pair)
        value = rows_from(as_rows(own.cost.work), own.cost.inputs)
        paid = 0.0
        for strip in range(own.strips):
            _run(own, own.cost, pair, strip, z, value)
            paid = paid + value[0]
        as_rows(own.costs)[pair] = paid


@inlined
def _load_data(own: Pairs, routine: Routine, pair: int) -> None:
    routine.stores[0] = routine.pool
    for j in range(own.input_count):
        routine.stores[1 + j] = own.addresses[j] + 8 * own.strides[j] * pair
    given = as_rows(routine.work)
    for k in range(routine.datum_count):
        source = floats_at(routine.stores[1 + routine.data[3 * k + 1]])
        given[routine.data[3 * k]] = source[routine.data[3 * k + 2]]


@inlined
def _run(own: Pairs, routine: Routine, pair: int, strip: int, z: Pointer, outputs: Pointer) -> None:
    given = as_rows(routine.work)
    for k in range(routine.value_count):
        given[routine.values[2 * k]] = z[own.row(pair, routine.values[2 * k + 1]) + strip]
    scratch = rows_from(given, routine.inputs + routine.outputs)
    call(routine.code, (given, outputs, scratch, routine.stores))
    if strip == own.strips - 1:
        is_step = as_rows(own.is_step)[strip] > 0.0
        for k in range(routine.outputs):
            outputs[k] = where(is_step, outputs[k], 0.0)


@inlined
def slope_of(own: Pairs, outputs: Pointer, k: int) -> Value:
    """An undefined one counts as zero, since F tells of it."""
    return finite_or_zero(outputs[own.slopes[3 * k + 2]])
