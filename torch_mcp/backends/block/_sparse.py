"""A problem with a tape, in a kernel: its F, products with its Jacobian, and its factorization.

Hidden unknowns h extend the Jacobian, and each has a row that defines it from z and earlier ones:

    [A  B] [x]   [y]
    [C  T] [h] = [0]          so J = A - B T⁻¹ C, with T triangular and ±1 on its diagonal
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...compiler._problem import LIMITS
from ...compiler.ir._kernels import Indices, distinct
from ...kernels._language import Memory, largest, scheduled, span, total
from ...kernels._memory import Array, LevelSchedule, Owner
from ...solver._arithmetic import Operand, inlined, is_finite
from ...solver._constants import NON_FINITE_INPUT
from ...solver._scaling import stiffness
from .._structure import HIDDEN_DIAGONAL, STEEPEST, Structure
from ..functions._taped import checked_inputs
from ..native._lanes import rows_from
from ..native._pointers import floats_at
from ._binding import stretch
from ._elimination import Factors
from ._tape import Inputs, TapeProgram, run_stage
from ._tape_plan import GUESS_STAGE, TapePlan
from ._workspace import Algebra, BlockWorkspace

# From the Newton matrix's structure, the slots of its entries, and an owner for the memory.
MakeFactors = Callable[[Structure, Indices, Owner], Factors]


def plan_tape(structure: Structure, is_serial: bool = False) -> TapePlan:
    tape = structure.compiled.tape
    assert tape is not None
    wanted = "f", "costs", "jacobian", "whole", *LIMITS
    return TapePlan(tape, [name for name in wanted if name in tape.outputs], structure.n, is_serial)


class _Lines:
    """The Newton matrix by rows, or by columns. A product solves for its hidden unknowns first."""

    def __init__(self, structure: Structure, slots: Indices, transposed: bool) -> None:
        lines = structure.rows
        others = structure.columns
        unknowns = structure.n + np.arange(structure.compiled.hidden.size)
        ends = structure.definitions, unknowns
        if transposed:
            lines, others, ends = others, lines, ends[::-1]
        order = np.argsort(lines, kind="stable")
        self.starts = np.searchsorted(lines[order], np.arange(structure.extended.n + 1))
        self.others = others[order]
        self.slots = slots[order]
        level = np.full(structure.extended.n, -1)
        pairs = list(zip(*ends, strict=True))
        for line, unknown in pairs[::-1] if transposed else pairs:
            level[unknown] = 1 + level[self.others[self.starts[line] : self.starts[line + 1]]].max()
        fields = np.stack([*ends, structure.definition_signs < 0], 1)
        self.definitions = LevelSchedule("definitions", fields, level[ends[1]], ends[1])


class SparseAlgebra(Algebra):
    def __init__(
        self, structure: Structure, plan: TapePlan, factors: MakeFactors, inputs: Inputs,
        label: str = "",
    ) -> None:  # fmt: skip
        """`label` names its memory in a file for users."""
        self.label = label
        problem = structure.compiled
        matrix = structure.extended
        tape = problem.tape
        assert tape is not None
        owner: Owner = (self,)
        self.structure = structure
        self.n = n = structure.n
        checked = checked_inputs(tape, problem.may_be_nan)
        self.tape = TapeProgram(tape, plan, inputs, owner, checked, plan.is_serial)
        self.slots = self.tape.slots
        self.f = stretch(self.slots, n)
        self.computes_guess = bool(plan.stages[GUESS_STAGE])
        self.costs = self.tape.outputs["costs"]
        self.cost_count = len(plan.outputs["costs"])
        self.whole = self.tape.outputs.get("whole")
        self.whole_size = len(plan.outputs["whole"]) if self.whole else n
        for name in LIMITS:
            known = tape.constant_values(name)
            setattr(self, name, self.tape.outputs[name] if np.isnan(known).any() else known)

        entries = plan.outputs["jacobian"]
        is_steep = tape.is_steep & np.isin(tape.outputs["jacobian"], tape.written(2))
        self.steep_slots = distinct(entries[is_steep])
        self.by_rows = _Lines(structure, entries, transposed=False)
        self.by_columns = _Lines(structure, entries, transposed=True)
        self.hidden_count = problem.hidden.size
        self.extended: Memory = Array("extended", matrix.n, owner)

        self.elimination = factors(matrix, entries, owner)
        self.kept_size = self.elimination.factors.length
        self.kind = matrix.kind
        self.inertia_signs = matrix.inertia_signs.astype(np.float64)

    def admit(self, ws: BlockWorkspace) -> None:
        if self.tape.load():
            ws.status = NON_FINITE_INPUT * ws.ones
        run_stage(self.tape.stages[0])
        if ws.job.column_count:
            if ws.job.kept:
                self.copy_factors(self.kept_factors(ws), self.elimination.factors)
        elif self.computes_guess and self.needs_guess(ws):
            run_stage(self.tape.stages[GUESS_STAGE])

    def needs_guess(self, ws: BlockWorkspace) -> bool:
        if not ws.has_start:
            return True
        lacking = 0.0
        for i in span(self.n):
            lacking = largest(lacking, 0.0 if is_finite(ws.z[i]) else 1.0)
        return lacking > 0.0

    def evaluate(self, ws: BlockWorkspace) -> None:
        run_stage(self.tape.stages[1])
        cost = 0.0
        for player in span(self.cost_count):
            cost = total(cost, self.costs[player] if ws.leader in (-1, player) else 0.0)
        ws.cost = cost * ws.ones

    def evaluate_at(self, z: Memory) -> None:
        """Set the bounds and F, with no workspace."""
        for i in span(self.n):
            self.slots[i] = z[i]
        self.tape.load()
        run_stage(self.tape.stages[0])
        run_stage(self.tape.stages[1])

    def differentiate(self) -> None:
        run_stage(self.tape.stages[2])
        for e in span(len(self.steep_slots)):
            slope = self.slots[self.steep_slots[e]]
            if abs(slope) == math.inf:
                self.slots[self.steep_slots[e]] = STEEPEST if slope > 0.0 else -STEEPEST

    def multiply(self, vector: Memory, result: Memory, transposed: bool, absolute: bool) -> None:
        lines = self.by_columns if transposed else self.by_rows
        given = self.extended if self.hidden_count else vector
        if self.hidden_count:
            for i in span(self.n + self.hidden_count):
                given[i] = vector[i] if i < self.n else 0.0
            for line, unknown, is_negated in scheduled(lines.definitions):
                value = self.line_times(lines, line, given, absolute)
                given[unknown] = value if is_negated else -value
        for i in span(self.n):
            result[i] = self.line_times(lines, i, given, absolute)

    @inlined
    def line_times(self, lines: _Lines, line: int, x: Memory, absolute: bool) -> float:
        value = 0.0
        for e in range(lines.starts[line], lines.starts[line + 1]):
            term = self.slots[lines.slots[e]] * x[lines.others[e]]
            value += abs(term) if absolute else term
        return value

    def complete(self) -> None:
        run_stage(self.tape.stages[3])

    def factorize(self, ws: BlockWorkspace, deltas: tuple[float, float, float]) -> None:
        self.elimination.factorize(NewtonMatrix(self.slots, self.kind, ws, deltas, first=0))

    def solve(self, vector: Memory, transposed: bool) -> None:
        self.elimination.solve(vector, self.n, transposed)

    def negative_pivots(self) -> float:
        return self.elimination.negative_pivots(self.inertia_signs)

    def keep(self, ws: BlockWorkspace) -> None:
        self.copy_factors(self.elimination.factors, self.kept_factors(ws))

    def copy_factors(self, source: Memory, target: Memory) -> None:
        for e in span(self.kept_size):
            target[e] = source[e]

    def kept_factors(self, ws: BlockWorkspace) -> Memory:
        return rows_from(floats_at(ws.job.kept), self.kept_size * ws.job.first)


class NewtonMatrix(NamedTuple):
    """For `Elimination`: its rows from `first` on, with a regularization for each `kind`."""

    entries: Memory
    kind: Memory
    ws: BlockWorkspace
    deltas: tuple[float, float, float]
    first: int

    def added(self, row: int) -> Operand:
        i = self.first + row
        diagonal = HIDDEN_DIAGONAL if self.is_hidden(i) else self.ws.diagonal[i]
        primal, equality, inequality = self.deltas
        delta = primal if self.kind[i] == 0 else equality if self.kind[i] == 1 else inequality
        return diagonal + delta * self.unit(i)

    def least(self, row: int) -> Operand:
        """The primal δ, or an inequality's if that is less."""
        i = self.first + row
        primal, _, inequality = self.deltas
        return (min(primal, inequality) if self.kind[i] == 2 else primal) * self.unit(i)

    def unit(self, i: int) -> Operand:
        return 1.0 if self.is_hidden(i) else stiffness(self.ws, i)

    def is_hidden(self, i: int) -> bool:
        return len(self.kind) > self.ws.n and i >= self.ws.n
