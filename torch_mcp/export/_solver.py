"""The driver of exported C. Between calls its memory holds the last solution."""

import math

import numpy as np

from ..backends._structure import Structure
from ..backends.block._serial import serial_algebra
from ..backends.block._sparse import SparseAlgebra
from ..backends.native._pointers import address_of, floats_at, words_at
from ..compiler._model import Model
from ..compiler._problem import CompiledProblem
from ..kernels._language import Memory
from ..kernels._memory import Array, Scalar
from ..layer._batch import Outline
from ..layer._prepared import LOOSE, SETTLED, Choices
from ..results._status import Doubt, Status
from ..runtime._choice import order_for_lanes
from ..runtime._driver import finish, line
from ..runtime._schedule import Task
from ..runtime._single import Performer, SingleDriver, twin_for
from ..solver._constants import NON_FINITE_INPUT
from ..solver._records import Count, Number
from ._inputs import ProblemInputs
from ._pivoting import Pivoting
from ._schedules import Schedules, pivoting_capacity

_WARM, _LOOSE, _DERIVATIVE = map(Schedules._fields.index, ("warm", "loose_cold", "derivative"))
_SHARPENING_STEPS = 100.0


def should_stop(options: int) -> int:
    """What the caller's function says."""
    raise NotImplementedError


class Solver(SingleDriver):
    """All of its memory is zero after a reset."""

    has_solution: Count  # of any status
    is_loose: Count
    options: Count  # the address of the caller's, if they have a `should_stop`
    asked_at: Number  # the count of steps at which that was last called
    # Of the last solution.
    status: Count
    iterations: Count
    usable: Count
    exact: Count
    at_minimum: Count
    residual: Number

    def __init__(
        self, outline: Outline, schedules: Schedules, choices: Choices, inputs: ProblemInputs
    ) -> None:
        model = outline.backends.model
        problem = model.compiled
        vars(self).update(
            precision=outline.precision, smoothing=choices.smoothing, batch=1, first=0,
            deadline=0, nanoseconds=0, wants_factors=0, factors=0, is_resumed=0,
        )  # fmt: skip
        super().__init__(np.concatenate([x.steps for x in schedules]), problem)
        self.first_steps = np.cumsum([0, *(len(x.steps) for x in schedules)])
        self.resumes = choices.resumes
        self.has_own_rule = choices.method != "auto"
        self.shown = problem.layout.size  # of z, before any helpers
        self.problem_inputs = inputs
        self.start: Memory = Array("start", self.size)
        self.z: Memory = Array("z", self.size)
        self.trial_z: Memory = Array("trial_z", self.size)
        self.line: Memory = Array("line", self.stride)
        self.report: Memory = Array("report", 5 + self.players, element=Scalar.WORD)
        self.objective: Memory = Array("objective", self.players)

        self._algebras: dict[CompiledProblem, SparseAlgebra | None] = {}
        self.algebra = self._algebra(problem, "problem")
        tasks = [task for schedule in schedules for task in schedule.tasks]
        self._pivoting = Pivoting(self.algebra, self, pivoting_capacity(problem))
        self.set_tasks([self._performer(model, task) for task in tasks])
        inputs.operands.serve(x.tape for x in self._algebras.values() if x)

    def _algebra(self, problem: CompiledProblem, label: str) -> SparseAlgebra:
        if problem not in self._algebras:
            operands = self.problem_inputs.operands
            ordering = order_for_lanes(problem)
            self._algebras[problem] = ordering and serial_algebra(
                Structure(problem), ordering, operands, label
            )
        return self._algebras[problem] or self.algebra

    def _performer(self, model: Model, task: Task) -> tuple[Performer, object]:
        if task.program == "vertex":
            return self._pivoting, None
        twin = twin_for(model, task, folds=not self.smoothing) or model.compiled
        algebra = self._algebra(twin, "opening" if task.opens else "folded")
        return self.performer(algebra, task.program)

    def is_usable(self) -> bool:
        """As `Solution._is_usable`."""
        last = Status.ITERATION_LIMIT if self.resumes else Status.SOLVED_TO_ROUNDING
        return self.status <= last or self.status == Status.TIME_LIMIT

    def start_at_the_last(self) -> None:
        """NaN asks for the guess."""
        for i in range(self.size):
            self.start[i] = self.z[i] if i < self.shown and self.is_usable() else math.nan

    def solve(self, max_iterations: float, tol: float, options: int) -> None:
        """From `start`, unless it has been reset."""
        self.tol = tol
        self.is_loose = tol > LOOSE
        self.attempt(max_iterations, options)
        self.has_solution = True

    def sharpen(self) -> None:
        """Find a loose solution's active set, which a gradient needs."""
        self.start_at_the_last()
        self.is_loose = False
        self.attempt(max(self.most_iterations, _SHARPENING_STEPS), 0)

    def attempt(self, max_iterations: float, options: int) -> None:
        self.max_iterations = self.most_iterations = max_iterations
        self.call_goal = self.tol if self.is_loose or self.has_own_rule else min(self.tol, SETTLED)
        self.options = options
        self.asked_at = 0.0
        self.keeps_latest = self.resumes or options != 0
        self.has_init = self.has_solution
        self.results = address_of(self.report)
        self.column_count = 0
        self.ledger = address_of(self.line)
        if self.problem_inputs.prepare():
            self.follow(_WARM * self.has_init + _LOOSE * self.is_loose)
        else:
            self.refuse()
        finish(self)
        self.read_report()

    def follow(self, schedule: int) -> None:
        self.first_step = self.first_steps[schedule]
        self.step_count = self.first_steps[schedule + 1] - self.first_step
        self.given = address_of(self.start)
        self.best = address_of(self.z)
        self.trial = address_of(self.trial_z)
        self.serve()

    def refuse(self) -> None:
        for k in range(self.stride):
            self.line[k] = 0.0
        for i in range(self.size):
            self.z[i] = 0.0
        _, best, _ = line(self, 0)
        best.status = NON_FINITE_INPUT
        best.error = math.inf
        self.last = 1

    def read_report(self) -> None:
        words = words_at(self.results)
        self.residual = floats_at(self.results)[4]
        is_within = words[0] == Status.SOLVED_TO_ROUNDING and self.residual <= self.tol
        self.status = Status.SOLVED if is_within else words[0]
        self.iterations = words[1]
        self.usable = self.is_usable()
        self.exact = self.is_solved() and words[3] & Doubt.INEXACT == 0
        self.at_minimum = self.is_solved() and words[3] & Doubt.SADDLE == 0
        for k in range(self.players):
            self.objective[k] = floats_at(self.results)[5 + k]

    def is_solved(self) -> bool:
        return self.status <= Status.SOLVED_TO_ROUNDING

    def solve_transposed(self, rhs: Memory, solution: Memory) -> bool:
        """At the last solution. Returns whether the result passed its check."""
        self.options = 0
        self.results = 0
        self.column_count = 1
        self.columns = address_of(rhs)
        self.solutions = address_of(solution)
        self.ledger = address_of(self.line)
        self.follow(_DERIVATIVE)
        return self.unsettled == 0

    def hear_of_step(self, iterations: float) -> None:
        if self.options and self.max_iterations > 0.0 and iterations > self.asked_at:
            self.asked_at = iterations
            if should_stop(self.options):
                self.max_iterations = 0.0
