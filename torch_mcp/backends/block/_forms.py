"""What a kernel needs to know of a problem before any code is written, and what that will cost."""

import functools
from typing import NamedTuple

from ...compiler.ir._kernels import Indices, InPlace
from ...compiler.tapes._routine import Block
from ...kernels._cuda import WARP, rounds_of
from ...kernels._memory import LevelSchedule, Owner
from .._structure import Structure
from ._condensed import INPUT_COUNT, CondensedAlgebra, plan_complement
from ._elimination import Elimination, EliminationPlan
from ._ordering import choose_shallow_order
from ._sparse import SparseAlgebra, plan_tape
from ._tape import Inputs
from ._tape_plan import PlacedMap
from ._workspace import Algebra

MOST_UPDATES = 4_000_000  # multiply-adds in a factorization, each of which is a word or two
# In a typical step.
_SOLVES = 2
_EVALUATIONS = 1.5
_PASSES = 25  # over a vector


class Effort(NamedTuple):
    """Of one Newton step for one instance."""

    rounds: float = 0.0  # one after another, each of which waits for memory
    chained: float = 0.0  # arithmetic in one thread's longest stretches
    operations: float = 0.0  # of whole warps

    def __add__(self, other: object) -> "Effort":
        assert isinstance(other, Effort)
        return Effort(*(a + b for a, b in zip(self, other, strict=True)))

    def times(self, count: float) -> "Effort":
        return Effort(*(count * x for x in self))


class Form:
    """A problem, or its folded or opening twin, as a kernel holds it."""

    elimination: EliminationPlan
    input_count: int

    def __init__(self, structure: Structure, threads: int) -> None:
        self.structure = structure
        self.threads = threads

    def algebra(self, inputs: Inputs) -> Algebra:
        raise NotImplementedError

    @property
    def hot_bytes(self) -> int:
        """About what its hot arrays take."""
        return 8 * (self.elimination.size + self.elimination.n)

    @functools.cached_property
    def effort(self) -> Effort:
        plan = self.elimination
        sweeps = self._of_schedule(plan.forward) + self._of_schedule(plan.backward)
        passes = self._of_loop(plan.n).times(_PASSES) + self._of_loop(plan.size)
        return (
            self._of_schedule(plan.updates) + sweeps.times(_SOLVES) + passes + self._of_function()
        )

    def _of_function(self) -> Effort:
        raise NotImplementedError

    def _of_schedule(self, schedule: LevelSchedule) -> Effort:
        count = rounds_of(schedule, self.threads).count if len(schedule) else 0
        return Effort(rounds=count, operations=2 * (count + len(schedule) / WARP))

    def _of_loop(self, rows: int, length: float = 0.0) -> Effort:
        """Over rows that each take about `length` operations besides a pass's own few."""
        turns = -(-rows // self.threads)
        return Effort(
            rounds=3 * turns, chained=turns * length, operations=-(-rows // WARP) * (8 + length)
        )


class SparseForm(Form):
    def __init__(self, structure: Structure, threads: int, elimination: EliminationPlan) -> None:
        super().__init__(structure, threads)
        self.elimination = elimination
        self.tape = plan_tape(structure)
        self.input_count = len(structure.compiled.sizes)

    def algebra(self, inputs: Inputs) -> Algebra:
        return SparseAlgebra(self.structure, self.tape, self._factors, inputs)

    def _factors(self, matrix: Structure, sources: Indices, owner: Owner) -> Elimination:
        signs = matrix.signs if matrix.compiled.symmetric else None
        return Elimination(self.elimination, (matrix.rows, matrix.columns), sources, signs, owner)

    def _of_function(self) -> Effort:
        values, slopes = (
            sum(map(self._of_segment, stage), Effort()) for stage in self.tape.stages[1:3]
        )
        return values.times(_EVALUATIONS) + slopes

    def _of_segment(self, segment: LevelSchedule | PlacedMap) -> Effort:
        if isinstance(segment, LevelSchedule):
            return self._of_schedule(segment)
        together = segment.together
        found = Effort()
        for step in segment.routine.steps:
            if isinstance(step, Block):
                found += self._of_loop(together * step.width, len(step.statements))
                continue
            rows = 1 if isinstance(step.kernel, InPlace) else step.kernel.sizes[1]
            # Each of these operations reads memory twice.
            found += self._of_loop(together * rows * len(step.sources), 3 * step.kernel.work / rows)
        return found.times(-(-len(segment.reads) // together))


class CondensedForm(Form):
    input_count = INPUT_COUNT

    def __init__(self, structure: Structure, threads: int) -> None:
        super().__init__(structure, threads)
        self.elimination = plan_complement(len(structure.multiplier_rows))

    def algebra(self, inputs: Inputs) -> Algebra:
        return CondensedAlgebra(self.structure, self.elimination, inputs)

    def _of_function(self) -> Effort:
        return self._of_loop(self.structure.n, 3 * self.structure.n).times(_EVALUATIONS + _SOLVES)


def sparse_form(structure: Structure, ranks: Indices, threads: int) -> SparseForm | None:
    """None if its factorization is too long."""
    problem = structure.compiled
    assert problem.pattern is not None
    budget = MOST_UPDATES / (1 if problem.symmetric else 2)
    ordering = choose_shallow_order(problem.pattern, ranks, threads, budget)
    return ordering and SparseForm(structure, threads, EliminationPlan(ordering, problem.symmetric))


def condensed_form(structure: Structure, threads: int) -> CondensedForm | None:
    fits = len(structure.multiplier_rows) ** 3 / 6 <= MOST_UPDATES
    return CondensedForm(structure, threads) if fits else None
