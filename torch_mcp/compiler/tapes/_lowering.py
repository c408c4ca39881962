"""From a program to a routine: blocks of arithmetic, between the dense products."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from ._program import ELEMENT, LEAF, PRODUCT, Program, opcodes
from ._routine import Block, Buffer, Product, Routine
from ._tape import ELEMENTARY, Op

_AS_PRODUCT = {"div": "mul", "strong_div": "strong_mul"}
_CALLS = {int(Op[name]) for name in ELEMENTARY}
_JUMPS = opcodes("floor ceil fmod eq ne")  # these can turn a last digit into a whole unit
_BLOCK_SIZE = 6000  # LLVM's register allocation takes time quadratic in this

_Stores = defaultdict[tuple[int, int], list[tuple[Buffer, int]]]  # by width and node


def lower(program: Program, outputs: Sequence[int]) -> tuple[Routine, list[int]]:
    """The routine that computes these nodes, and the symbols that it takes."""
    lowering = _Lowering(program, outputs)
    return lowering.routine(), lowering.symbols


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
    """Arithmetic runs at even times and products at odd ones.

    A product runs as early as it can, which brings those of one matrix together. Arithmetic runs as
    late as it can, which keeps few values in the scratch.
    """

    def __init__(self, program: Program, outputs: Sequence[int]) -> None:
        self.program, ops, operands = program, program.ops, program.operands
        needed = set(outputs)
        for i in reversed(range(len(ops))):
            if i in needed:
                needed.update(operands[i])
        self.nodes = sorted(needed)
        self.symbols = [i for i in self.nodes if i < program.symbol_count]
        ready: dict[int, int] = {}
        for i in self.nodes:
            ready[i] = max(map(ready.__getitem__, operands[i]), default=0) + 2 * (ops[i] == PRODUCT)
        self.end = max(ready.values())
        self.time = dict.fromkeys(outputs, self.end)
        self.last_read = dict(self.time)
        for i in reversed(self.nodes):
            if ops[i] == PRODUCT:
                self.time[i] = ready[i] - 1
            read_at = self.last_read[i] if ops[i] == ELEMENT else self.time[i] - (ops[i] == PRODUCT)
            for j in operands[i]:
                self.time[j] = min(self.time.get(j, read_at), read_at)
                self.last_read[j] = max(self.last_read.get(j, 0), read_at)
        self.places: dict[int, tuple[Buffer, int]] = {
            i: (Buffer.INPUT, row) for row, i in enumerate(self.symbols)
        }
        self.outputs = outputs
        divisors = Counter(operands[i][1] for i in self.nodes if _name(ops[i]) in _AS_PRODUCT)
        self.inverted = {j for j, count in divisors.items() if count > 1 or j in program.constants}
        if _JUMPS.intersection(ops):
            self.inverted.clear()

    def routine(self) -> Routine:
        program, scratch = self.program, _Scratch()
        at: defaultdict[int, list[int]] = defaultdict(list)
        for i in self.nodes:
            if program.ops[i] not in (LEAF, ELEMENT):
                at[self.time[i]].append(i)
        steps: list[Block | Product] = []
        output_size = 0
        for time in range(0, self.end + 1, 2):
            stores: _Stores = defaultdict(list)
            sources = {}
            for i in at[time + 1]:
                columns, operands = program.matrices[i].columns, program.operands[i]
                sources[i] = scratch.take(columns, time + 1)
                for k, j in enumerate(operands):
                    stores[columns // len(operands), j].append((Buffer.SCRATCH, sources[i] + k))
            for i in self.outputs if time == self.end else ():
                stores[self._width(i), i].append((Buffer.OUTPUT, output_size))
                output_size += self._width(i)
            steps += self._blocks(time, at[time], stores, scratch)
            scratch.release(time)
            steps += self._products(sources, scratch)
            scratch.release(time + 1)
        return Routine((len(self.symbols), output_size, scratch.size), tuple(steps))

    def _width(self, node: int) -> int:
        return self.program.widths.get(node, 1)

    def _products(self, sources: dict[int, int], scratch: _Scratch) -> list[Product]:
        groups = defaultdict(list)
        for i, source in sources.items():
            matrix = self.program.matrices[i]
            self.places[i] = Buffer.SCRATCH, scratch.take(matrix.rows, self.last_read[i])
            groups[matrix].append((source, self.places[i][1]))
        return [Product(matrix, *zip(*pairs, strict=True)) for matrix, pairs in groups.items()]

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
            rounds[i] = latest + (ops[i] in _CALLS)
        early = {i for i in nodes if ops[i] in _CALLS}
        for i in reversed(nodes):
            if i in early:
                early.update(operands[i])
        first = sorted(early & rounds.keys(), key=lambda i: (rounds[i], ops[i] not in _CALLS, i))
        return first + [i for i in nodes if i not in early]

    def _statements(
        self, nodes: list[int], stores: dict[int, list[tuple[Buffer, int]]]
    ) -> tuple[tuple[Any, ...], ...]:
        program = self.program
        numbers: dict[tuple[Any, ...], int] = {}  # of the statements, which also merges them
        values: dict[int, int] = {}

        def state(*statement: Any) -> int:
            return numbers.setdefault(statement, len(numbers))

        def constant(number: float) -> int:
            return state("constant", float(number).hex())

        def value(i: int) -> int:
            if i in values:
                return values[i]
            if i in program.constants:
                return constant(program.constants[i])
            if i in self.places:
                return state("load", *self.places[i])
            if program.ops[i] == ELEMENT:
                buffer, row = self.places[program.operands[i][0]]
                return state("load", buffer, row + program.positions[i])
            name, operands = _name(program.ops[i]), [value(j) for j in program.operands[i]]
            if name in _AS_PRODUCT and program.operands[i][1] in self.inverted:
                name, operands[1] = _AS_PRODUCT[name], state("div", constant(1), operands[1])
            return state(name, *operands)

        for i in nodes:
            values[i] = value(i)
            for buffer, row in stores[i]:
                state("store", buffer, row, values[i])
        return tuple(numbers)


def _name(op: int) -> str:
    return Op(op).name if op >= 0 else ""
