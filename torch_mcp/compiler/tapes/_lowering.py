"""From a program to a routine: blocks of arithmetic, between the calls."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np

from ..ir._expressions import CONSTANT, LEAF
from ..ir._kernels import COMPUTED, Indices, InPlace, Kernel, Matrix
from ..ir._operations import ELEMENTARY, IS_BINARY, Op, opcodes
from ._program import CALL, ELEMENT, Call, Program
from ._routine import Block, Buffer, Loop, Routine

_AS_PRODUCT = {"div": "mul", "strong_div": "strong_mul"}
_SLOW = {int(Op[name]) for name in ELEMENTARY}
_JUMPS = {*opcodes("floor ceil fmod eq ne")}  # these can turn a last digit into a whole unit
_BLOCK_SIZE = 6000  # LLVM's register allocation takes time quadratic in this

_Stores = defaultdict[tuple[int, int], list[tuple[Buffer, int]]]  # by width and value


def lower(program: Program) -> tuple[Routine, Indices]:
    """The routine that computes the program's outputs, and the leaves that it takes."""
    lowering = _Lowering(program)
    leaves = [program.details[i] for i in lowering.leaves]
    return lowering.routine(), np.array(leaves, dtype=np.int64)


def around(kernel: Kernel, count: int) -> Routine:
    """The routine that applies a kernel to `count` vectors, which follow any computed matrix."""
    (given, made), shared = kernel.sizes, _shared_size(kernel)
    size = shared + count * given
    first = shared if isinstance(kernel, InPlace) else size

    def copy(width: int, source: tuple[Buffer, int], target: Buffer) -> Block:
        return Block(width, (("load", *source), ("store", target, 0, 0)))

    steps = (
        copy(size, (Buffer.INPUT, 0), Buffer.SCRATCH),
        Loop(kernel, _rows(shared, count, given), _rows(first, count, made)),
        copy(count * made, (Buffer.SCRATCH, first), Buffer.OUTPUT),
    )
    return Routine((size, count * made, first + count * made), steps)


def _shared_size(kernel: Kernel) -> int:
    return kernel.work if isinstance(kernel, Matrix) and kernel.store == COMPUTED else 0


def _rows(first: int, count: int, size: int) -> tuple[int, ...]:
    return tuple(range(first, first + count * size, size))


class _Scratch:
    """Rows for values that pass between steps. A freed span is reused by one of its size."""

    def __init__(self) -> None:
        self.size = 0
        self._free: defaultdict[int, list[int]] = defaultdict(list)
        self._held: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)

    def take(self, size: int, until: int) -> int:
        if self._free[size]:
            row = self._free[size].pop()
        else:
            row, self.size = self.size, self.size + size
        self._held[until].append((row, size))
        return row

    def release(self, time: int) -> None:
        for row, size in self._held.pop(time, ()):
            self._free[size].append(row)


class _Lowering:
    """Arithmetic runs at even times and calls at odd ones.

    A call runs as early as it can, which brings the products of one matrix together. Arithmetic
    runs as late as it can, which keeps few values in the scratch.
    """

    def __init__(self, program: Program) -> None:
        self.program, ops, operands = program, program.ops, program.operands
        needed = set(program.outputs)
        for i in reversed(range(len(ops))):
            if i in needed:
                needed.update(operands[i])
        self.nodes = sorted(needed)
        self.leaves = [i for i in self.nodes if ops[i] == LEAF]
        ready: dict[int, int] = {}
        for i in self.nodes:
            ready[i] = max(map(ready.__getitem__, operands[i]), default=0) + 2 * (ops[i] == CALL)
        self.end = max(ready.values())
        self.time = dict.fromkeys(program.outputs, self.end)
        self.last_read = dict(self.time)
        for i in reversed(self.nodes):
            if ops[i] == CALL:
                self.time[i] = ready[i] - 1
            read_at = self.last_read[i] if ops[i] == ELEMENT else self.time[i] - (ops[i] == CALL)
            for j in operands[i]:
                self.time[j] = min(self.time.get(j, read_at), read_at)
                self.last_read[j] = max(self.last_read.get(j, 0), read_at + self._reads_in_place(i))
        self.places: dict[int, tuple[Buffer, int]] = {
            i: (Buffer.INPUT, row) for row, i in enumerate(self.leaves)
        }
        divisors = Counter(operands[i][1] for i in self.nodes if _name(ops[i]) in _AS_PRODUCT)
        self.inverted = {j for j, count in divisors.items() if count > 1 or ops[j] == CONSTANT}
        if _JUMPS.intersection(ops):
            self.inverted.clear()

    def routine(self) -> Routine:
        program, scratch = self.program, _Scratch()
        at: defaultdict[int, list[int]] = defaultdict(list)
        for i in self.nodes:
            if program.ops[i] not in (CONSTANT, LEAF, ELEMENT):
                at[self.time[i]].append(i)
        steps: list[Block | Loop] = []
        for time in range(0, self.end + 1, 2):
            stores: _Stores = defaultdict(list)
            sources = {i: self._gather(i, stores, scratch) for i in at[time + 1]}
            if time == self.end:
                self._lay_out(program.outputs, (Buffer.OUTPUT, 0), stores)
            steps += self._blocks(time, at[time], stores, scratch)
            scratch.release(time)
            steps += self._loops(sources, scratch)
            scratch.release(time + 1)
        return Routine((len(self.leaves), len(program.nodes), scratch.size), tuple(steps))

    def _width(self, node: int) -> int:
        return self.program.widths[node]

    def _overwrites(self, call: int) -> bool:
        return isinstance(cast(Call, self.program.details[call]).kernel, InPlace | None)

    def _reads_in_place(self, i: int) -> bool:
        """Whether this is a call whose operands already lie together."""
        ops, operands = self.program.ops, self.program.operands[i]
        is_lone = ops[i] == CALL and len(operands) == 1 and ops[operands[0]] == ELEMENT
        return is_lone and not self._overwrites(i)

    def _row_of(self, element: int) -> int:
        first = self.places[self.program.operands[element][0]][1]
        return first + cast(int, self.program.details[element])

    def _gather(self, call: int, stores: _Stores, scratch: _Scratch) -> int:
        """The row at which its operands will start."""
        operands = self.program.operands[call]
        if self._reads_in_place(call):
            return self._row_of(operands[0])
        until = self.last_read[call] if self._overwrites(call) else self.time[call]
        row = scratch.take(sum(map(self._width, operands)), until)
        self._lay_out(operands, (Buffer.SCRATCH, row), stores)
        return row

    def _lay_out(self, values: Iterable[int], start: tuple[Buffer, int], stores: _Stores) -> None:
        buffer, row = start
        for i in values:
            stores[self._width(i), i].append((buffer, row))
            row += self._width(i)

    def _loops(self, sources: dict[int, int], scratch: _Scratch) -> list[Loop]:
        loops: dict[tuple[type, Kernel], Loop] = {}
        for i, first in sources.items():
            (kernel, count), row = cast(Call, self.program.details[i]), first
            if kernel is not None:
                (given, made), shared = kernel.sizes, _shared_size(kernel)
                row = row if self._overwrites(i) else scratch.take(count * made, self.last_read[i])
                kernel = cast(Matrix, kernel)._replace(offset=first) if shared else kernel
                _, read, written = loops.get((type(kernel), kernel), (None, (), ()))
                read, written = (
                    read + _rows(first + shared, count, given),
                    written + _rows(row, count, made),
                )
                loops[type(kernel), kernel] = Loop(kernel, read, written)
            self.places[i] = Buffer.SCRATCH, row
        return list(loops.values())

    def _blocks(
        self, time: int, computed: list[int], stores: _Stores, scratch: _Scratch
    ) -> Iterator[Block]:
        members, unstored = defaultdict(list), set(computed)
        for width, i in sorted({*stores, *((self._width(i), i) for i in computed)}):
            members[width].append(i)
        for width, nodes in members.items():
            nodes = self._calls_first(nodes)
            size = math.ceil(len(nodes) / math.ceil(len(nodes) / _BLOCK_SIZE))
            last_user = {j: k for k, i in enumerate(nodes) for j in self.program.operands[i]}
            for end in range(size, len(nodes) + size, size):
                part = nodes[end - size : end]
                kept = {
                    i: (Buffer.SCRATCH, scratch.take(width, self.last_read[i]))
                    for i in part
                    if i in unstored and (self.last_read[i] > time or last_user.get(i, 0) >= end)
                }
                targets = {i: stores[width, i] + ([kept[i]] if i in kept else []) for i in part}
                yield Block(width, self._statements(part, targets))
                self.places |= kept

    def _calls_first(self, nodes: list[int]) -> list[int]:
        """Elementary functions are slow to finish, and each call empties the registers. So they
        come first, with the independent ones side by side.
        """
        ops, operands = self.program.ops, self.program.operands
        rounds: dict[int, int] = {}
        for i in nodes:
            latest = max((rounds.get(j, 0) for j in operands[i]), default=0)
            rounds[i] = latest + (ops[i] in _SLOW)
        early = {i for i in nodes if ops[i] in _SLOW}
        for i in reversed(nodes):
            if i in early:
                early.update(operands[i])
        first = sorted(early & rounds.keys(), key=lambda i: (rounds[i], ops[i] not in _SLOW, i))
        return first + [i for i in nodes if i not in early]

    def _statements(
        self, nodes: list[int], stores: dict[int, list[tuple[Buffer, int]]]
    ) -> tuple[tuple[object, ...], ...]:
        program = self.program
        numbers: dict[tuple[object, ...], int] = {}  # of the statements, which also merges them
        values: dict[int, int] = {}

        def state(*statement: object) -> int:
            return numbers.setdefault(statement, len(numbers))

        def value(i: int) -> int:
            op = program.ops[i]
            if i in values:
                return values[i]
            if op == CONSTANT:
                return state("constant", program.details[i])
            if i in self.places:
                return state("load", *self.places[i])
            if op == ELEMENT:
                return state("load", Buffer.SCRATCH, self._row_of(i))
            name, operands = _name(op), [value(j) for j in program.operands[i][: 1 + IS_BINARY[op]]]
            if name in _AS_PRODUCT and program.operands[i][1] in self.inverted:
                one = state("constant", float.hex(1.0))
                name, operands[1] = _AS_PRODUCT[name], state("div", one, operands[1])
            return state(name, *operands)

        for i in nodes:
            values[i] = value(i)
            for buffer, row in stores[i]:
                state("store", buffer, row, values[i])
        return tuple(numbers)


def _name(op: int) -> str:
    return Op(op).name if 0 <= op < CONSTANT else ""
