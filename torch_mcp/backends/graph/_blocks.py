"""The agents' own blocks of a Newton matrix, factorized in bundles.

An agent is *awake* unless the diagonal pins all that it minimises over. Only those are factorized.
With the rest eliminated, a block gives G: how the states that pairs read yield to a force.
"""

import numpy as np

from ...solver._arithmetic import Value, inlined, maximum, where
from ...solver._constants import PIN
from ...solver._records import Count, Record
from ..native._across import read_block, write_across, write_block
from ..native._lanes import Pointer, any_lane, rows_from
from ..native._pointers import address_of
from ..native._records import Counter, Floats, Positions, Words
from ..native._target import WIDTH
from ..native._transfers import COUNT, FACTORIZE, KEEP, SOLVE, ask_factorization
from ._agents import Agents
from ._arrangement import Arrangement, padded
from ._function import GraphFunction
from ._rows import as_rows, clear, finite_or_zero, lane_sum, lanes_at, zero_row

_LEAST_PIVOTS = 1e-12, 1e-16  # of a primal variable and of a costate, beside the mean curvature
# A block that curves down gets a share of each row's curvature on its diagonal. Twice all of it
# would make the Hessian diagonally dominant.
_LEAST_SHIFT, _DOMINANT, _GROWTH = 2.0**-8, 2.0, 2.0
_FLOOR = 0.03  # a row's curvature counts as at least this share of its agent's mean


class Blocks(Record):
    count: Counter  # of the agents that are awake
    awake: Words  # their numbers. What follows is by their places in this list
    slots: Words  # for each agent its place, or -1
    size: Count  # floats in an agent's tracks
    tracked: Positions  # for each of those, its entry in the agent's own z, or -1
    soft: Floats  # what the pairs add to a block, with their loose variables eliminated
    hard: Floats  # the same, with all eliminated
    factors: Floats
    vector: Floats  # rows, for an agent's own z
    weights: Floats  # the same
    plain: Floats  # the same
    # For each agent, whether awake or not.
    compliance: Floats  # about the diagonal of G, were it alone
    shifts: Floats

    def __init__(self, arrangement: Arrangement, agents: Agents) -> None:
        count = padded(arrangement.capacity.agents)
        self.awake = self.slots = self.shifts = count
        self.size = len(arrangement.seen) * arrangement.track
        spare = (0, 0), (0, arrangement.track - arrangement.horizon)
        self.tracked = np.pad(arrangement.seen_rows, spare, constant_values=-1)
        self.soft = self.hard = count * agents.block_size
        assert agents.backend.factorization is not None
        self.factors = count * agents.backend.factorization.kept_size([])
        self.vector = self.weights = self.plain = WIDTH * agents.size
        self.compliance = count * self.size

    @inlined
    def take(self, agents: Agents, first: int) -> None:
        """The bundle that begins at this place of the list."""
        agents.take(rows_from(self.awake, first), self.count - first)
        inner = agents.inner()
        inner.group = first


def find_awake(own: Blocks, function: GraphFunction, diagonal: Pointer) -> None:
    """It also begins their pairs' parts."""
    rows = function.agents.record // WIDTH
    block_rows = function.agents.block_size // WIDTH
    own.count = 0
    for agent in range(function.count):
        is_awake = False
        for r in range(rows):
            is_free = as_rows(diagonal)[agent * rows + r] < PIN
            is_awake = is_awake | any_lane(is_free & (as_rows(function.primal)[r] > 0.0))
        own.slots[agent] = own.count if is_awake else -1
        own.awake[own.count] = agent
        own.count += is_awake
        for r in range(block_rows if is_awake else 0):
            entry = as_rows(function.blocks)[agent * block_rows + r]
            as_rows(own.soft)[agent * block_rows + r] = entry
            as_rows(own.hard)[agent * block_rows + r] = entry


def weigh_compliance(own: Blocks, function: GraphFunction) -> None:
    """From each agent's own problem, made convex, under a force at every step. No corner holds it.
    A state that does not yield now, as a car's sideways at rest, gets a share of the others'.
    """
    agents = function.agents
    inner = agents.inner()
    seen = function.paid.seen
    track = own.size // seen
    vector = as_rows(own.vector)
    found = as_rows(agents.buffer)
    own.count = function.count
    for agent in range(own.count):
        own.awake[agent] = agent
    for first in range(0, own.count, WIDTH):
        own.take(agents, first)
        agents.read(function.entries, agents.entry_size, _entries(agents))
        _load_weights(own, function, function.own_curvature)
        for i in range(agents.size):
            added = as_rows(own.plain)[i] + _DOMINANT * as_rows(own.weights)[i]
            as_rows(inner.diagonal)[i] = added + PIN * function.settled[agents.places[i]]
        ask_factorization(inner, FACTORIZE, inner.z, 0)
        ask_factorization(inner, KEEP, inner.z, 0)
        mean = zero_row()
        for state in range(seen):
            clear(vector, agents.size)
            for i in range(state * track, (state + 1) * track):
                if own.tracked[i] >= 0:
                    vector[own.tracked[i]] = 1.0
            ask_factorization(inner, SOLVE, own.vector, 0)
            for i in range(state * track, (state + 1) * track):
                found[i] = abs(finite_or_zero(vector[max(own.tracked[i], 0)]))
                mean = (mean if i else 0.0) + found[i] / own.size
        for i in range(own.size):
            found[i] += 0.1 * mean
        agents.write(found, own.size, own.compliance)


def factorize_blocks(own: Blocks, function: GraphFunction, diagonal: Pointer, shifts: bool) -> None:
    """If it `shifts`, each is made to curve up along its constraints, with a margin."""
    agents = function.agents
    inner = agents.inner()
    for first in range(0, own.count, WIDTH):
        own.take(agents, first)
        _load_diagonal(own, function, diagonal)
        shift = zero_row()
        if shifts:
            shift = _GROWTH * _find_shift(own, function)
        _load_block(function, own.soft)
        _factorize(own, agents, shift)
        ask_factorization(inner, KEEP, inner.z, 0)


def count_curved(own: Blocks, function: GraphFunction, diagonal: Pointer) -> float:
    """How many more negative pivots the blocks have than minima would."""
    agents = function.agents
    found = 0.0
    for first in range(0, own.count, WIDTH):
        own.take(agents, first)
        _load_diagonal(own, function, diagonal)
        _load_block(function, own.hard)
        _factorize(own, agents, zero_row())
        found += lane_sum(where(agents.are_live(), maximum(0.0, _negative_pivots(agents)), 0.0))
    return found


def solve_records(own: Blocks, agents: Agents, given: Pointer, vector: Pointer, way: int) -> None:
    """Solve each block for its record in `given`, and write that to `vector`."""
    inner = agents.inner()
    buffer = as_rows(agents.buffer)
    rows = as_rows(own.vector)
    for first in range(0, own.count, WIDTH):
        own.take(agents, first)
        agents.read_records(given, rows)
        ask_factorization(inner, SOLVE, own.vector, way)
        for i in range(agents.record):
            buffer[i] = buffer[i] * (1.0 / PIN)  # the padding's
        for i in range(agents.size):
            buffer[agents.places[i]] = rows[i]
        agents.write(buffer, agents.record, vector)


def yield_to(own: Blocks, agents: Agents, forces: Pointer, way: int) -> None:
    """Overwrite the forces on the awake agents' tracks with G times them."""
    for first in range(0, own.count, WIDTH):
        yield_bundle(own, agents, first, rows_from(forces, first * own.size), way)


def yield_bundle(own: Blocks, agents: Agents, first: int, forces: Pointer, way: int) -> None:
    """The same for one bundle. The memory must have room for a whole one."""
    inner = agents.inner()
    inner.group = first
    buffer = as_rows(agents.buffer)
    rows = as_rows(own.vector)
    offsets = own.size * as_rows(agents.numbers)[0]
    is_live = offsets < own.size * (own.count - first)
    for i in range(0, own.size, WIDTH):
        read_block(address_of(forces) + 8 * i, offsets, offsets >= 0.0, rows_from(buffer, i))
    clear(rows, agents.size)
    for i in range(own.size):
        if own.tracked[i] >= 0:
            rows[own.tracked[i]] = buffer[i]
    ask_factorization(inner, SOLVE, own.vector, way)
    for i in range(own.size):
        buffer[i] = finite_or_zero(rows[own.tracked[i]]) if own.tracked[i] >= 0 else 0.0
    for i in range(0, own.size, WIDTH):
        write_block(address_of(forces) + 8 * i, offsets, is_live, rows_from(buffer, i))


@inlined
def _entries(agents: Agents) -> Pointer:
    return rows_from(agents.slots(), agents.first_entry)


def _load_block(function: GraphFunction, of_pairs: Pointer) -> None:
    agents = function.agents
    entries = _entries(agents)
    buffer = as_rows(agents.buffer)
    agents.read(function.entries, agents.entry_size, entries)
    agents.read(of_pairs, agents.block_size, buffer)
    for k in range(agents.block_size):
        if agents.block_entries[k] >= 0:
            entries[agents.block_entries[k]] += buffer[k]


def _load_weights(own: Blocks, function: GraphFunction, curvature: Pointer) -> None:
    """Set the `weights` of a shift, and `plain` to what keeps fixed pivots from zero."""
    agents = function.agents
    weights = as_rows(own.weights)
    agents.read_records(curvature, weights)
    mean = zero_row()
    for i in range(agents.size):
        mean = mean + weights[i] / agents.size
    mean = where(mean > 0.0, mean, 1.0)
    for i in range(agents.size):
        is_primal = function.primal[agents.places[i]] > 0.0
        weights[i] = maximum(weights[i], _FLOOR * mean) if is_primal else 0.0
        least = _LEAST_PIVOTS[0] * mean if is_primal else _LEAST_PIVOTS[1] / mean
        as_rows(own.plain)[i] = least


def _load_diagonal(own: Blocks, function: GraphFunction, diagonal: Pointer) -> None:
    agents = function.agents
    rows = as_rows(own.vector)
    _load_weights(own, function, function.curvature)
    agents.read_records(diagonal, rows)
    for i in range(agents.size):
        as_rows(own.plain)[i] += rows[i]


def _factorize(own: Blocks, agents: Agents, shift: Value) -> None:
    inner = agents.inner()
    for i in range(agents.size):
        as_rows(inner.diagonal)[i] = as_rows(own.plain)[i] + shift * as_rows(own.weights)[i]
    ask_factorization(inner, FACTORIZE, inner.z, 0)


@inlined
def _negative_pivots(agents: Agents) -> Value:
    inner = agents.inner()
    ask_factorization(inner, COUNT, inner.z, 0)
    return lanes_at(agents.negative)[0]


def _find_shift(own: Blocks, function: GraphFunction) -> Value:
    """About the least that makes each block of the bundle convex. It is noted in `shifts`."""
    agents = function.agents
    _load_block(function, own.hard)
    shift = zero_row()
    is_wanting = agents.are_live()
    while any_lane(is_wanting):
        _factorize(own, agents, shift)
        is_wanting = is_wanting & (_negative_pivots(agents) > 0.0) & (shift < _DOMINANT)
        shift = where(is_wanting, maximum(_LEAST_SHIFT, _GROWTH * shift), shift)
    write_across(address_of(own.shifts), lanes_at(agents.instance)[0], agents.are_live(), shift)
    return shift
