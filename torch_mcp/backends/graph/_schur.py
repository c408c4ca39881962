"""The pairs' stiff variables w, such as the multipliers of active constraints.

They push on the states by U w, and their rows are V y + D w = e. With each agent yielding alone,

    S = D - V G U

Two meet in S only if they share an agent. Its factors drop what is small (Saad's ILUT, 1994).
"""

from ...solver._arithmetic import inlined
from ...solver._records import Count, Record
from ..native._job import Job, is_stopping
from ..native._lanes import Pointer, rows_from
from ..native._pointers import address_of, floats_at
from ..native._records import Counter, Floats, Words, viewer
from ..native._target import WIDTH
from ._agents import Agents
from ._arrangement import Arrangement, padded
from ._blocks import Blocks, yield_bundle
from ._heap import pop, push

_SPARE = 256  # stiff variables, beyond a multiple of the controls, which bound the independent ones
_PER_END, _PER_ROW = 32, 64  # entries, on average, in the agents' parts of S and in its factors
_DROPPED = 1e-4  # beside the diagonal
_LEAST_PIVOT = 1e-13


class Stiff(Record):
    is_mutable = True
    matrix: Count  # the address of its lane of its pair's matrix
    width: Count
    track: Count
    place: Count  # the first stiff variable of the same pair and step
    entry: Count  # in z, or -1
    step: Count
    first_slot: Count  # of each agent among those that are awake, or -1
    second_slot: Count

    @inlined
    def at(self, i: int, j: int, transposed: bool) -> float:
        k = j * self.width + i if transposed else i * self.width + j
        return floats_at(self.matrix)[WIDTH * k]

    @inlined
    def slot(self, side: int) -> int:
        return self.second_slot if side else self.first_slot


_stiff_at = viewer(Stiff)
_STIFF_SIZE = len(Stiff.fields)


class Schur(Record):
    seen: Count  # tracks of an agent
    track: Count  # floats in each
    capacity: Count  # any further variables are taken as loose
    count: Counter
    variables: Words
    most_links: Count  # of those, for strong blocks of the coupling
    link_room: Counter  # how many of those are left
    link_matrices: Floats
    is_cramped: Counter  # something had no room, and the factors may be far off
    scales: Floats  # of each: how far a unit of it moves the states
    # An *end* is twice a variable's number, plus the side of one of its agents.
    ends: Words  # by the awake agents
    end_starts: Words
    ranks: Words  # of each end among its agent's
    part_starts: Words  # for each of those agents, or -1 if only its diagonal has room
    parts: Floats  # -V G U, for each agent's ends
    part_room: Count
    sizes: Floats  # of S's diagonal
    bundle: Floats  # tracks
    # The factors, by rows: L's entries, the pivot's reciprocal, and U's entries.
    row_starts: Words
    pivot_places: Words
    columns: Words
    entries: Floats
    room: Count
    row: Floats  # the one in progress, in full
    earlier: Words  # its columns before the diagonal, as a heap
    earlier_count: Counter
    later: Words
    later_count: Counter
    marks: Words

    def __init__(self, arrangement: Arrangement) -> None:
        agents = arrangement.capacity.agents
        self.seen = len(arrangement.seen)
        self.track = arrangement.track
        own = arrangement.starts[-1] - arrangement.starts[1]
        freedom = int((~arrangement.agent.is_multiplier).sum())
        self.most_links = 8 * self.seen * agents
        self.link_matrices = padded(8 * agents) * (3 * self.seen) ** 2
        self.capacity = count = padded(min(own, agents * freedom // 2) + _SPARE + self.most_links)
        self.variables = _STIFF_SIZE * count
        self.scales = self.sizes = self.row = self.earlier = self.later = self.marks = count
        self.pivot_places = count
        self.row_starts = count + 1
        self.ends = self.ranks = 2 * count
        self.end_starts = self.part_starts = agents + 2
        self.parts = self.part_room = 2 * _PER_END * count
        self.columns = self.entries = self.room = _PER_ROW * count
        self.bundle = WIDTH * self.seen * self.track

    @inlined
    def variable(self, k: int) -> Stiff:
        return _stiff_at(address_of(self.variables) + 8 * _STIFF_SIZE * k)

    @inlined
    def push(self, k: int, side: int, size: float, tracks: Pointer, transposed: bool) -> None:
        """Add so much of its column of U to one agent's tracks."""
        own = self.variable(k)
        for i in range(self.seen):
            force = own.at(side * self.seen + i, own.track, transposed)
            tracks[i * self.track + own.step] += size * force

    @inlined
    def sense(self, k: int, side: int, tracks: Pointer, transposed: bool) -> float:
        """Its row of V, times one agent's tracks."""
        own = self.variable(k)
        found = 0.0
        for i in range(self.seen):
            slope = own.at(own.track, side * self.seen + i, transposed)
            found += slope * tracks[i * self.track + own.step]
        return found


def add_stiff(
    own: Schur, matrix: int, width: int, track: int, place: int, entry: int,
    slots: tuple[int, int], step: int,
) -> None:  # fmt: skip
    new = own.variable(own.count)
    new.matrix = matrix
    new.width = width
    new.track = track
    new.place = place
    new.entry = entry
    new.step = step
    new.first_slot = slots[0]
    new.second_slot = slots[1]
    own.count += 1


def add_link(own: Schur, block: Pointer, side: int, slots: tuple[int, int], step: int) -> None:
    """Move one lane of a block of C here. Each state that it reads gets a copy as a variable."""
    seen = own.seen
    width = 3 * seen
    number = own.link_room // seen - 1
    matrix = rows_from(
        own.link_matrices, (number - number % WIDTH) * width * width + number % WIDTH
    )
    own.link_room -= seen
    for k in range(width * width):
        matrix[WIDTH * k] = 0.0
    for j in range(seen):
        track = 2 * seen + j
        matrix[WIDTH * (track * width + track)] = 1.0
        matrix[WIDTH * (track * width + (1 - side) * seen + j)] = -1.0
        for i in range(seen):
            matrix[WIDTH * ((side * seen + i) * width + track)] = block[WIDTH * (i * seen + j)]
            block[WIDTH * (i * seen + j)] = 0.0
        add_stiff(own, address_of(matrix), width, track, own.count, -1, slots, step)


def subtract_pushes(own: Schur, w: Pointer, forces: Pointer, transposed: bool) -> None:
    """forces -= U w, over the awake agents' tracks."""
    for k in range(own.count):
        for side in range(2):
            slot = own.variable(k).slot(side)
            if slot >= 0:
                own.push(k, side, -w[k], rows_from(forces, slot * own.seen * own.track), transposed)


def subtract_rows(own: Schur, states: Pointer, w: Pointer, e: Pointer, transposed: bool) -> None:
    """e -= V states + D w."""
    for k in range(own.count):
        stiff = own.variable(k)
        for side in range(2):
            if stiff.slot(side) >= 0:
                tracks = rows_from(states, stiff.slot(side) * own.seen * own.track)
                e[k] -= own.sense(k, side, tracks, transposed)
        j = stiff.place
        while j < own.count and own.variable(j).place == stiff.place:
            e[k] -= stiff.at(stiff.track, own.variable(j).track, transposed) * w[j]
            j += 1


def factorize_schur(own: Schur, blocks: Blocks, agents: Agents, job: Job) -> None:
    """If the job is to stop, the variables that are left are dropped."""
    if own.count:
        _list_ends(own, blocks.count)
        for k in range(own.count):
            stiff = own.variable(k)
            own.sizes[k] = abs(stiff.at(stiff.track, stiff.track, False)) + 1e-150
            own.scales[k] = 1e-150
            own.marks[k] = -1
        for first in range(0, blocks.count, WIDTH):
            _form_parts(own, blocks, agents, first)
        own.row_starts[0] = 0
        for k in range(own.count):
            if is_stopping(job):
                own.count = k
                break
            _load_row(own, k)
            _eliminate_row(own, k)


def solve_schur(own: Schur, w: Pointer, transposed: bool) -> None:
    columns = own.columns
    entries = own.entries
    for k in range(own.count):
        pivot = own.pivot_places[k]
        if transposed:
            w[k] *= entries[pivot]
            for e in range(pivot + 1, own.row_starts[k + 1]):
                w[columns[e]] -= entries[e] * w[k]
        else:
            for e in range(own.row_starts[k], pivot):
                w[k] -= entries[e] * w[columns[e]]
    for k in range(own.count - 1, -1, -1):
        pivot = own.pivot_places[k]
        if transposed:
            for e in range(own.row_starts[k], pivot):
                w[columns[e]] -= entries[e] * w[k]
        else:
            for e in range(pivot + 1, own.row_starts[k + 1]):
                w[k] -= entries[e] * w[columns[e]]
            w[k] *= entries[pivot]


def _list_ends(own: Schur, awake: int) -> None:
    starts = own.end_starts
    for slot in range(awake + 2):
        starts[slot] = 0
    for end in range(2 * own.count):
        slot = own.variable(end // 2).slot(end % 2)
        if slot >= 0:
            own.ranks[end] = starts[slot + 1]
            starts[slot + 1] += 1
    used = 0
    for slot in range(awake):
        size = starts[slot + 1] * starts[slot + 1]
        own.part_starts[slot] = used if used + size <= own.part_room else -1
        used += size if used + size <= own.part_room else 0
        starts[slot + 1] += starts[slot]
    for end in range(2 * own.count):
        slot = own.variable(end // 2).slot(end % 2)
        if slot >= 0:
            own.ends[starts[slot] + own.ranks[end]] = end


def _form_parts(own: Schur, blocks: Blocks, agents: Agents, first: int) -> None:
    """In each round, every agent of the bundle yields to one of its variables."""
    size = blocks.size
    starts = rows_from(own.end_starts, first)
    count = min(WIDTH, blocks.count - first)
    rounds = 0
    for lane in range(count):
        rounds = max(rounds, starts[lane + 1] - starts[lane])
    for rank in range(rounds):
        for i in range(WIDTH * size):
            own.bundle[i] = 0.0
        for lane in range(count):
            if starts[lane] + rank < starts[lane + 1]:
                end = own.ends[starts[lane] + rank]
                own.push(end // 2, end % 2, -1.0, rows_from(own.bundle, lane * size), False)
        yield_bundle(blocks, agents, first, own.bundle, 0)
        for lane in range(count):
            if starts[lane] + rank < starts[lane + 1]:
                _sense_all(own, first + lane, rank, rows_from(own.bundle, lane * size))


@inlined
def _sense_all(own: Schur, slot: int, rank: int, tracks: Pointer) -> None:
    """From how an agent has yielded to one of its variables: that column of its part."""
    ends = rows_from(own.ends, own.end_starts[slot])
    count = own.end_starts[slot + 1] - own.end_starts[slot]
    k = ends[rank] // 2
    own.sizes[k] += abs(own.sense(k, ends[rank] % 2, tracks, False))
    for i in range(own.seen):
        own.scales[k] += abs(tracks[i * own.track + own.variable(k).step])
    for other in range(count if own.part_starts[slot] >= 0 else 0):
        entry = own.sense(ends[other] // 2, ends[other] % 2, tracks, False)
        own.parts[own.part_starts[slot] + other * count + rank] = entry


@inlined
def _add_entry(own: Schur, k: int, j: int, entry: float) -> None:
    """To row k."""
    if own.marks[j] == k:
        own.row[j] += entry
        return
    own.marks[j] = k
    own.row[j] = entry
    if j < k:
        push(own.earlier, own.earlier_count, j)
        own.earlier_count += 1
    elif j > k:
        own.later[own.later_count] = j
        own.later_count += 1


def _load_row(own: Schur, k: int) -> None:
    stiff = own.variable(k)
    own.earlier_count = own.later_count = 0
    j = stiff.place
    while j < own.count and own.variable(j).place == stiff.place:
        _add_entry(own, k, j, stiff.at(stiff.track, own.variable(j).track, False))
        j += 1
    for side in range(2):
        slot = stiff.slot(side)
        if slot >= 0 and own.part_starts[slot] < 0:
            own.row[k] += own.sizes[k]
            own.is_cramped = True
        elif slot >= 0:
            ends = rows_from(own.ends, own.end_starts[slot])
            count = own.end_starts[slot + 1] - own.end_starts[slot]
            part = rows_from(own.parts, own.part_starts[slot] + own.ranks[2 * k + side] * count)
            for other in range(count):
                _add_entry(own, k, ends[other] // 2, part[other])


@inlined
def _matters(own: Schur, k: int, j: int) -> bool:
    return own.row[j] * own.row[j] > _DROPPED * _DROPPED * own.sizes[k] * own.sizes[j]


def _eliminate_row(own: Schur, k: int) -> None:
    """Where the factors run short of room, the row drops whatever comes last."""
    used = own.row_starts[k]
    limit = min(own.room - (own.count - k), used + 4 * (own.room - used) // (own.count - k))
    while own.earlier_count and used < limit:
        j = pop(own.earlier, own.earlier_count)
        own.earlier_count -= 1
        if _matters(own, k, j):
            factor = own.row[j] * own.entries[own.pivot_places[j]]
            own.columns[used] = j
            own.entries[used] = factor
            used += 1
            for e in range(own.pivot_places[j] + 1, own.row_starts[j + 1]):
                _add_entry(own, k, own.columns[e], -factor * own.entries[e])
    least_pivot = _LEAST_PIVOT * own.sizes[k]
    own.pivot_places[k] = used
    own.entries[used] = 1.0 / (own.row[k] if abs(own.row[k]) > least_pivot else least_pivot)
    used += 1
    for place in range(own.later_count):
        j = own.later[place]
        if _matters(own, k, j) and used < limit:
            own.columns[used] = j
            own.entries[used] = own.row[j]
            used += 1
    own.row_starts[k + 1] = used
    if used >= limit:
        own.is_cramped = True
