"""A tape as tables for a kernel to loop over, so that its code does not grow with the tape.

The operations are sorted into *levels*. None reads or overwrites what another of its level writes,
so threads can share a level out: most often, the same routine at every step of a horizon.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...compiler.ir._operations import EXPRESSIONS, Op, operand_count
from ...compiler.tapes._routine import Buffer
from ...compiler.tapes._tape import Tape

# An address is `element * ARRAYS + array`. These arrays are followed by the tape's inputs.
ARRAYS = 128
SLOTS, OUTPUT, NUMBERS, POOL, FIRST_INPUT = range(5)
MAX_ELEMENTS = 2**31 // ARRAYS
NOWHERE = -1  # the address of a result that nothing reads
# These opcodes follow the tape's own. Routine j has `FIRST_ROUTINE + j`.
COPY, FIRST_ROUTINE = len(Op), len(Op) + 1


class Tables(NamedTuple):
    """`words` has the number of levels, where each starts among the operations and where the last
    ends, then where each operation starts in `words`. An operation is its opcode, its number of
    operands, their addresses, and those of its results.
    """

    words: NDArray[np.int32]
    slot_count: int


class _Operation(NamedTuple):
    opcode: int
    operands: list[int]  # addresses, and slots that are each written once
    results: Sequence[int]


def tabulate(tape: Tape, outputs: Sequence[str]) -> Tables:
    """What writes these outputs, one after another, to the array `OUTPUT`."""
    everything, held = _single_assignments(tape)
    addresses: dict[int, int] = {}
    wanted = (held[slot] for name in outputs for slot in tape.outputs[name].tolist())
    for place, value in zip(itertools.count(OUTPUT, ARRAYS), wanted):
        if value % ARRAYS == SLOTS and value not in addresses:
            addresses[value] = place  # it is computed straight into the output
        else:
            everything.append(_Operation(COPY, [value], [place]))
    levels = _levels(everything, addresses)
    slot_count = _share_slots(levels, addresses)
    operations = [
        [opcode, len(operands), *(addresses.get(x, x) for x in (*operands, *results))]
        for level in levels
        for opcode, operands, results in level
    ]
    edges = list(itertools.accumulate(map(len, levels), initial=0))
    first = 1 + len(edges) + len(operations)
    *starts, _ = itertools.accumulate(map(len, operations), initial=first)
    words = [len(levels), *edges, *starts, *itertools.chain.from_iterable(operations)]
    return Tables(np.array(words, dtype=np.int32), slot_count)


def _single_assignments(tape: Tape) -> tuple[list[_Operation], list[int]]:
    """The tape reuses its slots. Here each result has a new one. Also returns what each of the
    tape's holds at the end.
    """
    held = [i * ARRAYS + FIRST_INPUT + j for j, n in enumerate(tape.input_sizes) for i in range(n)]
    held += [i * ARRAYS + NUMBERS for i in range(len(tape.constants))]
    held += [NOWHERE] * (tape.slot_count - len(held))
    fresh, operations = itertools.count(SLOTS, ARRAYS), []

    def add(opcode: int, reads: Sequence[int], first: int, count: int = 1) -> None:
        operands = [held[slot] for slot in reads]
        held[first : first + count] = results = list(itertools.islice(fresh, count))
        operations.append(_Operation(opcode, operands, results))

    for op, start, stop in tape.runs.tolist():
        arity = operand_count(EXPRESSIONS[Op(op).name])
        for result, a, b, c in tape.instructions[start:stop].tolist():
            if op == Op["map"]:
                routine, reads, first, _ = tape.maps[a]
                size = routine.sizes[Buffer.OUTPUT]
                for place, slots in enumerate(reads.tolist()):
                    add(FIRST_ROUTINE + a, slots, first + size * place, size)
            elif op == Op["dot"]:
                add(op, [c, *tape.terms[a:b].ravel().tolist()], result)
            else:
                add(op, (a, b, c)[:arity], result)
    return operations, held


def _levels(operations: list[_Operation], outputs: Iterable[int]) -> list[list[_Operation]]:
    """Those that an output needs, each as late as it can be, which keeps few values alive."""
    read_at = dict.fromkeys(outputs, 0)  # each value's earliest level, counted from the end
    levels: defaultdict[int, list[_Operation]] = defaultdict(list)
    for opcode, operands, results in reversed(operations):
        depth = 0
        if opcode != COPY:
            results = [x if x in read_at else NOWHERE for x in results]
            depth = 1 + max((read_at[x] for x in results if x != NOWHERE), default=-1)
            if not depth:
                continue
        levels[depth].append(_Operation(opcode, operands, results))
        for x in operands:
            read_at[x] = max(read_at.get(x, 0), depth)
    return [levels[depth][::-1] for depth in sorted(levels, reverse=True)]


def _share_slots(levels: list[list[_Operation]], addresses: dict[int, int]) -> int:
    """Give each value that lacks one an address, which is free again after its last level. Returns
    how many slots that takes.
    """
    last = {x: k for k, level in enumerate(levels) for _, operands, _ in level for x in operands}
    ending: defaultdict[int, list[int]] = defaultdict(list)
    free: list[int] = []
    count = 0
    for k, level in enumerate(levels):
        for x in (x for operation in level for x in operation.results):
            if x in addresses or x not in last:
                continue
            addresses[x] = free.pop() if free else count * ARRAYS + SLOTS
            count = max(count, addresses[x] // ARRAYS + 1)
            ending[last[x]].append(addresses[x])
        free += ending.pop(k, ())
    return count
