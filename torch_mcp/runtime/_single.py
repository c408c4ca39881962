"""The driver on one instance at a time, with the programs of its steps compiled into it.

Each step that it hands back, as it would to Python, the same kernel performs. A GPU's kernel and
exported C are both built on it.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from ..backends.block._binding import allocate, front_end
from ..backends.block._fitting import Fitting
from ..backends.block._sparse import SparseAlgebra
from ..backends.block._workspace import Algebra, BlockWorkspace, find_state
from ..backends.native._job import Outcome
from ..backends.native._lanes import rows_from
from ..backends.native._pointers import address_of, floats_at
from ..compiler._model import Model
from ..compiler._problem import CompiledProblem
from ..kernels._frame import Frame
from ..kernels._front_end import FrontEnd
from ..kernels._language import Memory, alone, span
from ..kernels._memory import Array, Scalar, Table
from ..kernels._operators import load
from ..kernels._primitives import Primitive, record_at
from ..kernels._values import Value, expression
from ..solver._loop import InteriorPoint, Program
from ..solver._records import Count, state_of
from ._driver import (
    DONE,
    ENDED,
    WAITING,
    Driver,
    Standing,
    Step,
    line,
    line_length,
    outcome_at,
    standing_at,
    take_rows,
)
from ._schedule import Task


class Performer(Protocol):
    def perform(self, program: Any) -> None: ...


class SingleDriver(Driver):
    """A field that has a value before `__init__` is a constant, and needless code is left out."""

    code: Count  # what the driver last returned
    first_step: Count  # of the schedule in progress, among all its steps
    task: Count  # of the present step
    step: Step

    def __init__(self, steps: NDArray[np.void], problem: CompiledProblem) -> None:
        vars(self).update(
            stride=line_length(problem.cost_count), size=problem.size, players=problem.cost_count,
            clock=0, seconds=0, copies=0, fitted=int(steps["natural"].any()),
        )  # fmt: skip
        self.queue = Array("queue", 1, (), Scalar.WORD, is_hot=True)
        self.member: Memory = Array("member", 1, (), Scalar.WORD, is_hot=True)
        self.step_tables = {name: Table(f"step_{name}", steps[name]) for name in Step.fields}
        self.natural_units: Memory = Array("natural_units", 2 * problem.size)
        self._workspaces: dict[tuple[Algebra, bool], BlockWorkspace] = {}
        self._fitting: Fitting | None = None
        allocate(self, ())

    def performer(self, algebra: Algebra, program: Program | str) -> tuple[Performer, object]:
        """For a `Task`'s program, with what it is to be given."""
        if isinstance(program, str):
            self._fitting = self._fitting or Fitting(cast(SparseAlgebra, algebra), self)
            return self._fitting, program == "units"
        if (kind := (algebra, program.scaled)) not in self._workspaces:
            self._workspaces[kind] = BlockWorkspace(algebra, self, program.scaled)
        return self._workspaces[kind], program

    def set_tasks(self, tasks: Sequence[tuple[Performer, object]]) -> None:
        """One for each step. Those that are alike share their code."""
        keys = [(performer, type(program), repr(program)) for performer, program in tasks]
        distinct = dict(zip(keys, tasks, strict=True))
        self.tasks = list(distinct.values())
        self.task_numbers = np.array(list(map(list(distinct).index, keys)))

    def serve(self) -> None:
        """Take the instance that is `first` through the schedule."""
        with alone():
            self.members = address_of(self.member)
            self.last = self.first + 1
            self.position = 0
            self.phase = WAITING
            self.unsettled = 1
        while self.advance():
            for number, (performer, program) in enumerate(self.tasks):
                if self.task == number:
                    performer.perform(program)
            self.phase = ENDED

    def advance(self) -> bool:
        """Go on to the next step that the instance needs. Returns whether there is one."""
        self.watch_clock()
        with alone():
            self.code = take_rows(self, 0)
        if self.results:
            self.keep_pending()
        return self.code != DONE

    def keep_pending(self) -> None:
        standing, _, _ = line(self, self.first)
        if standing.is_pending:
            best = rows_from(floats_at(self.best), self.size * self.first)
            trial = rows_from(floats_at(self.trial), self.size * self.first)
            for i in span(self.size):
                best[i] = trial[i]
            standing.is_pending = 0.0

    def present_step(self) -> Step:
        self.task = self.task_numbers[self.first_step + self.position]
        _load_step(self, self.first_step + self.position)
        return self.step

    def needs_help(self, step: Step) -> bool:
        return True

    def watch_clock(self) -> None:
        """Between steps of the driver, and before each factorization."""

    def hear_of_step(self, iterations: float) -> None:
        """At least once for each count of Newton steps."""

    def outcome(self) -> Outcome:
        """Of the instance in progress, in the present row."""
        return outcome_at(self.outcomes + 8 * self.stride * self.first)


def driver_front_end(primitives: Mapping[object, Primitive]) -> FrontEnd:
    own: dict[object, Primitive] = {state_of: find_state, _load_step: _write_step}
    views = {standing_at: record_at(Standing), outcome_at: record_at(Outcome)}
    return front_end({**own, **views, **primitives})  # type: ignore[dict-item]


def twin_for(model: Model, task: Task, folds: bool) -> CompiledProblem | None:
    """The folded or opening problem that a task runs on, if any. It is as in `Schedule.backend`."""
    if task.opens:
        return model.opening
    is_folded = task.row.on == "folded" and folds and isinstance(task.program, InteriorPoint)
    return model.folded if is_folded else None


def _load_step(driver: SingleDriver, number: int) -> None:
    """Set each field of `step`, from its table."""
    raise NotImplementedError


def _write_step(frame: Frame, driver: SingleDriver, number: Value) -> None:
    for name, table in driver.step_tables.items():
        frame.write(vars(driver.step)[name], load(table, expression(number)))
