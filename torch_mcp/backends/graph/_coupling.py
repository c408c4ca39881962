"""What the pairs add to a Newton matrix, with their own variables eliminated where that is safe.

At each step a pair has a small matrix L over its tracks. An own variable is *loose* if its pivot
outweighs the agents' compliance, as that of a slack constraint does. A *sweep* (Goodnight, 1979)
then exchanges it with its row's right-hand side e. Over the swept W and the rest R:

    L (x[R], -e[W]) = (the left-hand sides of R's rows, x[W])

The others are *stiff*, and stay unknowns. Within one agent's states, what the sweeps add goes to
its block. Between two agents' states it goes to the *coupling* C.
"""

from ...solver._arithmetic import Value, inlined, maximum, where
from ...solver._constants import PIN
from ...solver._records import Count, Record
from ..native._lanes import Pointer, any_lane, floats_of, lane_of, prefetch, rows_from
from ..native._pointers import address_of
from ..native._records import Counter, Floats, Words
from ..native._target import WIDTH
from ._blocks import Blocks
from ._pairs import Pairs, slope_of
from ._rows import as_rows, clear, zero_row
from ._schur import Schur, add_link, add_stiff

_AHEAD = 12  # pairs. Those of a large group come from main memory
_RIGID = 1e9  # a stiffer constraint tells no more of a block's curvature, and would round it away

# A block of C is *strong* if its product with the compliance is above these. Among thousands of
# those some are nearly singular, and each would cost GMRES steps. So they join the stiff variables.
_STRONG_CONSTRAINT, _STRONG_COST = 0.25, 0.7


class Coupling(Record):
    width: Count  # tracks of a pair
    count: Counter  # of the pairs that have an own variable which is not pinned
    pairs: Words
    matrices: Floats  # L, for each of their strips
    is_loose: Floats  # for each of their own rows
    vector: Floats  # a row for each track
    weakest: Floats  # one number: a block of C that is weaker is left out
    link_count: Counter
    links: Words  # of each block of C: the rows where its target's and its source's tracks begin
    entries: Floats

    def __init__(self, pairs: Pairs) -> None:
        self.width = 2 * pairs.seen + pairs.own
        strips = pairs.capacity * pairs.strips
        self.pairs = pairs.capacity
        self.matrices = WIDTH * self.width**2 * (strips if pairs.own else 1)
        self.is_loose = WIDTH * pairs.own * strips
        self.vector = WIDTH * self.width
        self.weakest = 1
        self.links = 4 * strips
        self.entries = 2 * WIDTH * pairs.seen**2 * strips

    @inlined
    def matrix(self, strip: int) -> Pointer:
        """Strips are numbered on through the pairs that take part."""
        return rows_from(as_rows(self.matrices), strip * self.width * self.width)


def couple(own: Coupling, pairs: Pairs, blocks: Blocks, schur: Schur, diagonal: Pointer) -> None:
    own.count = 0
    own.link_count = 0
    for pair in range(pairs.count):
        first = blocks.slots[pairs.ends[2 * pair]]
        second = blocks.slots[pairs.ends[2 * pair + 1]]
        if _has_free(pairs, pair, diagonal):
            for strip in range(pairs.strips):
                _sweep_strip(own, pairs, blocks, schur, diagonal, pair, strip)
            own.pairs[own.count] = pair
            own.count += 1
        elif min(first, second) >= 0 and not pairs.is_slack[pair]:
            spare = own.matrix(own.count * pairs.strips)
            for e in range(pairs.within_count, pairs.slope_count):
                prefetch(pairs.outputs(pair + _AHEAD, 0), pairs.slopes[3 * e + 2])
            for strip in range(pairs.strips):
                _load(own, pairs, pair, strip, spare)
                _link(own, pairs, blocks, schur, spare, pair, strip)


def subtract_coupling(
    own: Coupling, pairs: Pairs, states: Pointer, forces: Pointer, transposed: bool
) -> None:
    """forces -= C states, over the awake agents' tracks."""
    seen = pairs.seen
    strips = pairs.strips
    down = 1 if transposed else seen
    along = seen if transposed else 1
    for k in range(own.link_count):
        target = rows_from(as_rows(forces), own.links[2 * k + transposed])
        source = rows_from(as_rows(states), own.links[2 * k + 1 - transposed])
        entries = rows_from(as_rows(own.entries), k * seen * seen)
        for i in range(seen):
            force = target[i * strips]
            for j in range(seen):
                force = force - entries[i * down + j * along] * source[j * strips]
            target[i * strips] = force


def exchange(
    own: Coupling, pairs: Pairs, given: Pointer, vector: Pointer, transposed: bool, recovers: bool
) -> None:
    """Move the loose variables' right-hand sides in `given` to its other rows. Or if it `recovers`,
    set the loose variables in `vector`, which has all others.
    """
    width = own.width
    states = 2 * pairs.seen
    down = 1 if transposed else width
    along = width if transposed else 1
    x = as_rows(own.vector)
    for k in range(own.count):
        pair = own.pairs[k]
        for strip in range(pairs.strips):
            matrix = own.matrix(k * pairs.strips + strip)
            is_loose = rows_from(as_rows(own.is_loose), (k * pairs.strips + strip) * pairs.own)
            for i in range(states if recovers else 0):
                x[i] = as_rows(vector)[pairs.row(pair, i) + strip]
            for j in range(pairs.own):
                row = pairs.own_row(pair, j) + strip
                other = as_rows(vector)[row] if recovers else 0.0
                x[states + j] = where(is_loose[j] > 0.0, -as_rows(given)[row], other)
            for i in range(states if recovers else 0, width):
                product = zero_row()
                for j in range(0 if recovers else states, width):
                    product = product + matrix[i * down + j * along] * x[j]
                row = pairs.row(pair, i) + strip
                swept = is_loose[i - states] if i >= states else zero_row()
                if recovers:
                    as_rows(vector)[row] = where(swept > 0.0, product, x[i])
                else:
                    as_rows(given)[row] -= where(swept > 0.0, 0.0, product)


@inlined
def _has_free(pairs: Pairs, pair: int, diagonal: Pointer) -> bool:
    found = False
    for row in range(pairs.own_row(pair, 0), pairs.own_row(pair + 1, 0)):
        found = found | any_lane(as_rows(diagonal)[row] < PIN)
    return found


@inlined
def _load(own: Coupling, pairs: Pairs, pair: int, strip: int, matrix: Pointer) -> None:
    """All but what is within one agent's states, which its block has already."""
    outputs = pairs.outputs(pair, strip)
    clear(matrix, own.width * (own.width if pairs.own else pairs.sides * pairs.seen))
    for e in range(pairs.within_count, pairs.slope_count):
        matrix[pairs.slopes[3 * e] * own.width + pairs.slopes[3 * e + 1]] = slope_of(
            pairs, outputs, e
        )


@inlined
def _link(
    own: Coupling, pairs: Pairs, blocks: Blocks, schur: Schur, matrix: Pointer, pair: int,
    strip: int,
) -> None:  # fmt: skip
    """List the two blocks of C between its agents, unless one sleeps or they are too weak."""
    seen = pairs.seen
    ends = rows_from(pairs.ends, 2 * pair)
    first = blocks.slots[ends[0]]
    second = blocks.slots[ends[1]]
    for side in range(pairs.sides if min(first, second) >= 0 else 0):
        entries = rows_from(as_rows(own.entries), own.link_count * seen * seen)
        size = zero_row()
        for i in range(seen):
            for j in range(seen):
                entry = matrix[(side * seen + i) * own.width + (1 - side) * seen + j]
                entries[i * seen + j] = entry
                size = size + abs(entry)
        compliance = as_rows(blocks.compliance)[ends[side] * seen * pairs.strips + strip]
        strength = size * compliance / seen
        is_strong = strength > (_STRONG_CONSTRAINT if pairs.multipliers else _STRONG_COST)
        if schur.link_room < WIDTH * seen:
            schur.is_cramped = schur.is_cramped | any_lane(is_strong)
        elif any_lane(is_strong):
            for lane in range(WIDTH):
                if lane_of(where(is_strong, 1.0, 0.0), lane) > 0.0:
                    block = rows_from(floats_of(entries), lane)
                    add_link(schur, block, side, (first, second), WIDTH * strip + lane)
        own.links[2 * own.link_count + side] = first * seen * pairs.strips + strip
        own.links[2 * own.link_count + 1 - side] = second * seen * pairs.strips + strip
        own.link_count += any_lane(strength > own.weakest[0])


def _sweep_strip(
    own: Coupling, pairs: Pairs, blocks: Blocks, schur: Schur, diagonal: Pointer, pair: int,
    strip: int,
) -> None:  # fmt: skip
    width = own.width
    seen = pairs.seen
    number = own.count * pairs.strips + strip
    matrix = own.matrix(number)
    is_loose = rows_from(as_rows(own.is_loose), number * pairs.own)
    is_step = as_rows(pairs.is_step)[strip] > 0.0
    ends = rows_from(pairs.ends, 2 * pair)
    _load(own, pairs, pair, strip, matrix)
    compliance = as_rows(own.vector)
    for side in range(2):
        first = ends[side] * seen * pairs.strips + strip
        for i in range(seen):
            compliance[side * seen + i] = as_rows(blocks.compliance)[first + i * pairs.strips]
    has_room = schur.count + schur.link_room + WIDTH * pairs.own <= schur.capacity
    for j in range(pairs.own):
        added = as_rows(diagonal)[pairs.own_row(pair, j) + strip]
        matrix[(2 * seen + j) * (width + 1)] += where(is_step, added, PIN)
    is_stiff = False
    for j in range(pairs.own):
        k = 2 * seen + j
        pivot = abs(matrix[k * (width + 1)])
        sweeps = pivot > (_reach(matrix, width, k, compliance, seen) if has_room else 0.0)
        is_loose[j] = where(sweeps, 1.0, 0.0)
        is_stiff = is_stiff | any_lane(~sweeps)
        _sweep(matrix, width, k, sweeps)
    for side in range(2):
        if blocks.slots[ends[side]] >= 0:
            first = ends[side] * seen * seen * pairs.strips + strip
            _add_within(own, pairs, matrix, side, rows_from(as_rows(blocks.soft), first))
            hard = rows_from(as_rows(blocks.hard), first)
            _add_within(own, pairs, matrix, side, hard)
            for j in range(pairs.own if is_stiff else 0):
                _add_rigid(own, pairs, matrix, side, 2 * seen + j, is_loose[j] == 0.0, hard)
    slots = blocks.slots[ends[0]], blocks.slots[ends[1]]
    _link(own, pairs, blocks, schur, matrix, pair, strip)
    for lane in range(WIDTH if is_stiff and has_room else 0):
        place = schur.count
        for j in range(pairs.own):
            if lane_of(is_loose[j], lane) == 0.0:
                entry = WIDTH * (pairs.own_row(pair, j) + strip) + lane
                step = WIDTH * strip + lane
                at = address_of(matrix) + 8 * lane
                add_stiff(schur, at, width, 2 * seen + j, place, entry, slots, step)


@inlined
def _reach(matrix: Pointer, width: int, k: int, compliance: Pointer, seen: int) -> Value:
    """About what the agents' yielding would add to pivot k."""
    reach = zero_row()
    for i in range(2 * seen):
        reach = reach + compliance[i] * abs(matrix[k * width + i] * matrix[i * width + k])
    return reach


@inlined
def _sweep(matrix: Pointer, width: int, k: int, mask: Value) -> None:
    inverse = where(mask, 1.0 / matrix[k * (width + 1)], 0.0)
    for i in range(width):
        if i != k:
            factor = matrix[i * width + k] * inverse
            for j in range(width):
                if j != k:
                    matrix[i * width + j] -= factor * matrix[k * width + j]
            matrix[i * width + k] = where(mask, -factor, matrix[i * width + k])
    for j in range(width):
        swept = -inverse * matrix[k * width + j] if j != k else -inverse
        matrix[k * width + j] = where(mask, swept, matrix[k * width + j])


@inlined
def _add_within(own: Coupling, pairs: Pairs, matrix: Pointer, side: int, block: Pointer) -> None:
    seen = pairs.seen
    corner = rows_from(matrix, side * seen * (own.width + 1))
    for i in range(seen):
        for j in range(seen):
            block[(i * seen + j) * pairs.strips] += corner[i * own.width + j]


def _add_rigid(
    own: Coupling, pairs: Pairs, matrix: Pointer, side: int, k: int, mask: Value, block: Pointer
) -> None:
    """What eliminating stiff variable k would add."""
    seen = pairs.seen
    width = own.width
    least = _reach(matrix, width, k, as_rows(own.vector), seen) / _RIGID
    inverse = where(mask & (least > 0.0), 1.0 / maximum(least, matrix[k * (width + 1)]), 0.0)
    for i in range(seen):
        factor = matrix[(side * seen + i) * width + k] * inverse
        for j in range(seen):
            block[(i * seen + j) * pairs.strips] -= factor * matrix[k * width + side * seen + j]
