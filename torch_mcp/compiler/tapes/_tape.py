"""The tape: a straight-line program held as index arrays, which one fixed kernel can run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..ir._kernels import POOL, Indices, distinct
from ..ir._operations import Op
from ._routine import Buffer, Routine


class Map(NamedTuple):
    """A routine, applied to each row of slots in `reads`. Its results follow each other from slot
    `first` on. A `sequential` one reads results of its own earlier rows.
    """

    routine: Routine
    reads: Indices
    first: int
    sequential: bool

    @property
    def results(self) -> Indices:
        return self.first + np.arange(len(self.reads) * self.routine.sizes[Buffer.OUTPUT])


@dataclass(frozen=True)
class Tape:
    """Instructions over numbered slots. The inputs fill the first slots, then the constants.

    Stages run in order, and each may run again without the ones before it.
    """

    input_sizes: tuple[int, ...]
    first_store: int  # the input that a matrix means by store 0
    constants: NDArray[np.float64]
    pool: NDArray[np.float64]  # the constant matrices and tables
    slot_count: int
    instructions: NDArray[np.uint32]  # (count, 4): the slots of the result, a, b and c
    runs: NDArray[np.uint32]  # (count, 3): an opcode, and the range of instructions that use it
    stages: tuple[int, ...]  # stage s is runs[stages[s]:stages[s + 1]]
    terms: NDArray[np.uint32]  # (count, 2)
    maps: tuple[Map, ...]
    outputs: Mapping[str, Indices]

    def __post_init__(self) -> None:
        """Kernels index with these arrays unchecked."""
        slots = [*self._reads(), self.instructions[:, 0], *(m.results for m in self.maps)]
        assert all(0 <= a.min(initial=0) <= a.max(initial=0) < self.slot_count for a in slots)
        assert self.instructions[self._is("dot"), 1:3].max(initial=0) <= len(self.terms)
        assert (self.instructions[self._is("map"), 1] < len(self.maps)).all()
        sizes = {POOL: len(self.pool), **dict(enumerate(self.input_sizes[self.first_store :]))}
        for routine, reads, _, _ in self.maps:
            assert reads.shape[1] == routine.sizes[Buffer.INPUT]
            assert all(kernel.lies_within(sizes[kernel.store]) for kernel in routine.stored)

    def _is(self, name: str) -> NDArray[np.bool_]:
        return np.repeat(self.runs[:, 0] == Op[name], self.runs[:, 2] - self.runs[:, 1])

    def _reads(self) -> list[NDArray[np.integer]]:
        return [
            self.instructions[~(self._is("dot") | self._is("map")), 1:],
            self.instructions[self._is("dot"), 3],
            self.terms,
            *(m.reads for m in self.maps),
            *self.outputs.values(),
        ]

    @property
    def first_constant(self) -> int:
        return sum(self.input_sizes)

    @property
    def work(self) -> int:
        """Operations in all, at every place of every map."""
        mapped = (
            len(m.reads) * (m.routine.operations + m.routine.multiply_adds) for m in self.maps
        )
        return len(self.instructions) + len(self.terms) + sum(mapped)

    @property
    def is_steep(self) -> bool:
        """Whether a derivative may be infinite where the values are finite."""
        names = {Op(op).name for op in distinct(self.runs[:, 0])}
        names |= {s[0] for m in self.maps for block in m.routine.blocks for s in block.statements}
        return not names.isdisjoint(("strong_mul", "strong_div"))

    def written(self, stage: int) -> Indices:
        """The slots that a stage writes."""
        runs = self.runs[self.stages[stage] : self.stages[stage + 1]]
        span = slice(runs[0, 1], runs[-1, 2]) if len(runs) else slice(0)
        rows = self.instructions[span].astype(np.int64)
        mapped = [self.maps[index].results for index in rows[self._is("map")[span], 1]]
        return np.concatenate([rows[:, 0], *mapped])

    def inputs_read(self) -> Indices:
        """The input slots that some instruction or output reads, in order."""
        slots = np.concatenate([a[a < self.first_constant] for a in self._reads()])
        return distinct(slots.astype(np.int64))

    def stores(self) -> set[int]:
        """The inputs that hold matrices and tables, counted from `first_store`."""
        return {kernel.store for m in self.maps for kernel in m.routine.stored} - {POOL}

    def constant_values(self, output: str) -> NDArray[np.float64]:
        """An output's entries that are constants, with NaN for the others."""
        positions = self.outputs[output] - self.first_constant
        known = (positions >= 0) & (positions < len(self.constants))
        return np.append(self.constants, np.nan)[np.where(known, positions, -1)]

    def __str__(self) -> str:
        lines = [
            f"s{self.first_constant + i} = {c!r}" for i, c in enumerate(self.constants.tolist())
        ]
        for stage, (first, last) in enumerate(zip(self.stages, self.stages[1:], strict=False)):
            lines.append(f"stage {stage}:")
            for op, start, stop in self.runs[first:last]:
                lines += [
                    f"  s{result} = {Op(op).name}({a}, {b}, {c})"
                    for result, a, b, c in self.instructions[start:stop]
                ]
        return "\n".join(lines)
