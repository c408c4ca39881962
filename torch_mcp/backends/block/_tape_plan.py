"""A tape rearranged for threads: its instructions in levels, and its values in few slots.

A stage is a series of *phases*. Each runs instructions, and then the maps that waited for them.
Every instruction runs as late in its phase as it can, which keeps few values alive.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...compiler.ir._kernels import Indices
from ...compiler.ir._operations import EXPRESSIONS, Op, operand_count
from ...compiler.tapes._routine import Buffer, Routine
from ...compiler.tapes._tape import Map, Tape
from ...kernels._memory import LevelSchedule

GUESS_STAGE = 4  # after the tape's own. It has what only the guess needs, such as a rollout
_MOST_SCRATCH = 1 << 17  # floats, past which a map takes its places in turns


class PlacedMap(NamedTuple):
    """As `Map`. `reads` and `writes` have a row of slots for each place."""

    routine: Routine
    reads: Indices
    writes: Indices
    together: int  # places that run at once
    is_sequential: bool


@dataclass
class _Step:
    """An instruction, a sum of products or a map, on values that are each written once."""

    name: str
    operands: list[int]
    results: Sequence[int]
    stage: int
    map: Map | None = None
    phase: int = 0
    level: int = 0  # counted back from the maps of its phase, which have 0

    @property
    def time(self) -> tuple[int, int, int]:
        return self.stage, self.phase, self.level


class TapePlan:
    """
    Attributes:
        stages: the schedules and maps of each. An instruction is its position in `names`, and the
            slots of its result and of three operands.
        outputs: the slots of each, once its stage has run.
        loaded: the tape's own slots of the inputs and constants that are read,
        loaded_slots: and ours.
    """

    def __init__(
        self, tape: Tape, outputs: Sequence[str], resident: int = 0, is_serial: bool = False
    ) -> None:
        """With `resident`, the first slots hold so many of the first input, and then "f"."""
        self.is_serial = is_serial
        steps, held = _single_assignments(tape)
        wanted = {name: [held[slot] for slot in tape.outputs[name].tolist()] for name in outputs}
        self._slots = {value: value for value in range(resident)}
        if resident:
            wanted["f"] = self._gather(wanted["f"], steps)
        kept = set(itertools.chain(*wanted.values()))
        steps = _needed(steps, kept)
        _set_guess_apart(steps, wanted)
        _arrange(steps)
        read = kept.union(*(step.operands for step in steps))
        self.loaded = np.array(sorted(x for x in read if resident <= x < tape.slot_count), np.int64)
        self.slot_count = len(self._slots) + len(self.loaded)
        self.loaded_slots = np.arange(len(self._slots), self.slot_count)
        self._slots.update(zip(self.loaded.tolist(), self.loaded_slots.tolist(), strict=True))
        self._allocate(steps, kept)
        self.outputs = {name: self._slots_of(values) for name, values in wanted.items()}
        names = {"multiply_add" if x.name == "dot" else x.name for x in steps if x.map is None}
        self.names = sorted(names)
        self.stages = [
            list(self._segments([step for step in steps if step.stage == stage]))
            for stage in range(GUESS_STAGE + 1)
        ]

    def _gather(self, values: list[int], steps: list[_Step]) -> list[int]:
        """Give these values the next slots. Stage 1 copies those that it does not compute there."""
        computed = {x for step in steps if step.stage == 1 for x in step.results}
        found = []
        for value in values:
            if value not in computed or value in self._slots:
                steps.append(_Step("copy", [value], [-len(self._slots)], 1))
                value = -len(self._slots)
            self._slots[value] = len(self._slots)
            found.append(value)
        return found

    def _allocate(self, steps: list[_Step], kept: set[int]) -> None:
        """A slot is free again after its last reader, unless another stage reads it: a stage may
        run again without those before it.
        """
        born = {x: step.stage for step in steps for x in step.results}
        kept = kept | {x for step in steps for x in step.operands if born.get(x) != step.stage}
        last = {x: step.time for step in steps for x in step.operands}
        ending = defaultdict(list)
        free: list[int] = []
        for time, group in itertools.groupby(steps, lambda step: step.time):
            for x in (x for step in group for x in step.results if x not in self._slots):
                self._slots[x] = free.pop() if free and x not in kept else self.slot_count
                self.slot_count = max(self.slot_count, self._slots[x] + 1)
                if x not in kept:
                    ending[last.get(x, time)].append(self._slots[x])
            free += ending.pop(time, ())

    def _slots_of(self, values: Sequence[int]) -> Indices:
        return np.array([self._slots[x] for x in values], np.int64)

    def _segments(self, steps: list[_Step]) -> Iterator[LevelSchedule | PlacedMap]:
        for are_maps, group in itertools.groupby(steps, lambda step: step.map is not None):
            own = list(group)
            yield from map(self._placed, own) if are_maps else [self._schedule(own)]

    def _placed(self, step: _Step) -> PlacedMap:
        assert step.map is not None
        reads = self._slots_of(step.operands).reshape(step.map.reads.shape)
        writes = self._slots_of(step.results).reshape(len(reads), -1)
        most = _MOST_SCRATCH // (1 + step.map.routine.sizes[Buffer.SCRATCH])
        together = 1 if self.is_serial or step.map.sequential else min(max(most, 1), len(reads))
        return PlacedMap(step.map.routine, reads, writes, together, step.map.sequential)

    def _schedule(self, steps: list[_Step]) -> LevelSchedule:
        """A sum of products is a chain. Like instructions are adjacent, to share a warp."""
        rows = []
        times = itertools.groupby(steps, lambda step: step.time)
        for level, (_, group) in enumerate(times):
            for chain, step in enumerate(sorted(group, key=lambda step: step.name)):
                result = self._slots[step.results[0]]
                operands = [self._slots[x] for x in step.operands]
                if step.name != "dot":
                    code = self.names.index(step.name)
                    rows.append((level, chain, code, result, *(operands * 3)[:3]))
                    continue
                code = self.names.index("multiply_add")
                sums = itertools.chain(operands[:1], itertools.repeat(result))
                terms = zip(operands[1::2], operands[2::2], sums, strict=False)
                rows += [(level, chain, code, result, *term) for term in terms]
        table = np.array(rows, np.int64)
        return LevelSchedule("instructions", table[:, 2:], table[:, 0], table[:, 1])


def _single_assignments(tape: Tape) -> tuple[list[_Step], list[int]]:
    """The tape reuses its slots. Here each result is a new value, numbered after them. Also returns
    what each slot holds at the end.
    """
    held = list(range(tape.slot_count))
    fresh = itertools.count(tape.slot_count)
    steps = []
    stages = np.repeat(np.arange(len(tape.stages) - 1), np.diff(tape.stages))
    for stage, (op, start, stop) in zip(stages.tolist(), tape.runs.tolist(), strict=True):
        name = Op(op).name
        count = operand_count(EXPRESSIONS[name])
        for result, a, b, c in tape.instructions[start:stop].tolist():
            if name == "map":  # which may read its own results
                own = tape.maps[a]
                results = list(itertools.islice(fresh, len(own.results)))
                held[own.first : own.first + len(results)] = results
                operands = [held[slot] for slot in own.reads.ravel().tolist()]
                steps.append(_Step(name, operands, results, stage, own))
                continue
            slots = [c, *tape.terms[a:b].ravel().tolist()] if name == "dot" else [a, b, c][:count]
            operands = [held[slot] for slot in slots]
            held[result] = next(fresh)
            is_empty = name == "dot" and a == b
            steps.append(_Step("copy" if is_empty else name, operands, [held[result]], stage))
    return steps, held


def _needed(steps: list[_Step], outputs: set[int]) -> list[_Step]:
    needed = set(outputs)
    found = []
    for step in reversed(sorted(steps, key=lambda step: step.stage)):
        if not needed.isdisjoint(step.results):
            needed.update(step.operands)
            found.append(step)
    return found[::-1]


def _set_guess_apart(steps: list[_Step], wanted: dict[str, list[int]]) -> None:
    others = {x for name, values in wanted.items() if name != "guess" for x in values}
    staying = set(map(id, _needed(steps, others)))
    for step in steps:
        if id(step) not in staying:
            step.stage = GUESS_STAGE


def _arrange(steps: list[_Step]) -> None:
    """Set each step's phase and level, and sort them by time."""
    ready: dict[int, tuple[int, int]] = {}  # the stage and phase from which each value can be read
    for step in steps:
        start = step.stage, 0
        step.phase = max([start, *(ready.get(x, start) for x in step.operands)])[1]
        ready.update(dict.fromkeys(step.results, (step.stage, step.phase + (step.map is not None))))
    first_read: dict[tuple[int, int, int], int] = {}  # of a value, in a stage and phase
    for step in reversed(steps):
        if step.map is None:
            step.level = first_read.get((step.stage, step.phase, step.results[0]), 0) - 1
            for x in step.operands:
                key = step.stage, step.phase, x
                first_read[key] = min(first_read.get(key, 0), step.level)
    steps.sort(key=lambda step: step.time)
