"""The driver inside a GPU's kernel, where a block of threads takes one instance after another.

One thread runs the driver itself, on a window of one instance. Each step that it hands back, as it
would to Python, the whole block performs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends.block._binding import allocate, front_end
from ..backends.block._forms import Form
from ..backends.block._tape import Inputs
from ..backends.block._workspace import BlockWorkspace, find_state
from ..backends.native._clock import read_clock
from ..backends.native._job import Outcome
from ..backends.native._lanes import fetch_and_add, rows_from
from ..backends.native._pointers import address_of, floats_at, words_at
from ..kernels import _ir as ir
from ..kernels._frame import Frame, Mode
from ..kernels._language import Memory, alone, nanoseconds, span
from ..kernels._memory import Array, Cell, Scalar
from ..kernels._primitives import Primitive, record_at
from ..kernels._values import Aggregate, expression
from ..solver._loop import Program
from ..solver._records import Count, state_of
from ._driver import (
    DONE,
    ENDED,
    WAITING,
    Driver,
    Standing,
    Step,
    finish,
    line,
    outcome_at,
    standing_at,
    step_at,
    take_rows,
)

NEXT, UNSETTLED, COUNTER_COUNT = range(3)  # the words that a launch's blocks share


class Arguments(NamedTuple):
    """Of a launch, for the instances from `start` to `stop`. The rest are as the `Driver`'s."""

    counters: int
    start: int
    stop: int
    turn: int  # how many after `start` the first to be taken is
    batch: int
    ledger: int
    results: int
    given: int
    best: int
    trial: int
    factors: int
    column_count: int
    columns: int
    solutions: int
    deadline: int  # in nanoseconds from the launch's start
    tol: float
    precision: float
    smoothing: float
    max_iterations: float
    call_goal: float
    keeps_latest: int


class Variant(NamedTuple):
    """What a kernel is compiled for. The code of what it lacks is left out."""

    differentiates: bool
    smooths: bool
    has_deadline: bool


class BlockDriver(Driver):
    code: Count  # what the driver last returned
    began: Count  # the clock at the launch

    def __init__(
        self, steps: NDArray[np.void], tasks: Sequence[tuple[Form, Program]], variant: Variant,
        stride: int,
    ) -> None:  # fmt: skip
        """Each of the driver's `steps` has a task. `stride` is the length of a ledger's line."""
        problem = tasks[-1][0].structure.compiled
        vars(self).update(
            step_count=len(steps), stride=stride, size=problem.size, players=problem.cost_count,
            clock=0, seconds=0, fitted=0, copies=0, is_resumed=0,
        )  # fmt: skip
        absent = {"results" if variant.differentiates else "column_count": 0}
        absent |= {} if variant.smooths else {"smoothing": 0}
        absent |= {} if variant.has_deadline else {"deadline": 0}
        vars(self).update(absent)
        self.variant = variant
        self.queue = Array("queue", 1, (), Scalar.WORD, is_hot=True)
        self.member: Memory = Array("member", 1, (), Scalar.WORD, is_hot=True)
        self.step_words = steps.view(np.int64)
        self.own_steps: Memory = Array("steps", len(self.step_words), (), Scalar.WORD)
        allocate(self, ())
        self.tensors = Inputs(tasks[0][0].input_count)
        algebras = {form: form.algebra(self.tensors) for form in dict(tasks)}
        kinds = dict.fromkeys((form, program.scaled) for form, program in tasks)
        workspaces = {kind: BlockWorkspace(algebras[kind[0]], self, kind[1]) for kind in kinds}
        self.tasks = [(workspaces[form, program.scaled], program) for form, program in tasks]
        self.kept_size = algebras[tasks[-1][0]].kept_size

    def translate(self) -> ir.Function:
        """Its parameters are the `Arguments`, and then each input's address and stride."""
        kinds = Arguments.__annotations__.values()
        words = (ir.Variable("", Scalar.FLOAT if x is float else Scalar.WORD) for x in kinds)
        views = {step_at: Step, standing_at: Standing, outcome_at: Outcome}
        primitives: dict[object, Primitive] = {x: record_at(kind) for x, kind in views.items()}
        return front_end(
            primitives | {state_of: find_state, _copy_fields: _write_fields}
        ).translate(self.run, Arguments._make(words), self.tensors.parameters, mode=Mode.TEAM)

    def run(self, given: Arguments, inputs: Sequence[tuple[int, int]]) -> None:
        self.receive(given)
        self.tensors.receive(inputs)
        counters = words_at(given.counters)
        while self.take_instance(given, rows_from(counters, NEXT)):
            while self.advance():
                for position, (ws, program) in enumerate(self.tasks):
                    if self.position == position:
                        ws.perform(program)
                self.phase = ENDED
            with alone():
                if not self.variant.differentiates:
                    finish(self)
                if self.unsettled:
                    fetch_and_add(rows_from(counters, UNSETTLED), 1)

    def receive(self, given: Arguments) -> None:
        for k in span(len(self.step_words)):
            self.own_steps[k] = self.step_words[k]
        with alone():
            self.steps = address_of(self.own_steps)
            self.members = address_of(self.member)
            _copy_fields(self, given)
            self.has_init = given.given != 0
            self.wants_factors = given.factors != 0
            self.most_iterations = given.max_iterations
            self.nanoseconds = 0
            if self.variant.has_deadline:
                self.began = nanoseconds()

    def take_instance(self, given: Arguments, queue: Memory) -> bool:
        count = given.stop - given.start
        with alone():
            self.served = fetch_and_add(queue, 1)
            self.first = given.start + (given.turn + self.served) % count
            self.last = self.first + 1
            self.position = 0
            self.phase = WAITING
            self.unsettled = 1
        self.tensors.select(self.first)
        return self.served < count

    def advance(self) -> bool:
        """Go on to the next step that the instance needs. Returns whether there is one."""
        self.watch_clock()
        with alone():
            self.code = take_rows(self, 0)
        if not self.variant.differentiates:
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

    def needs_help(self, step: Step) -> bool:
        return True

    def watch_clock(self) -> None:
        if self.variant.has_deadline:
            with alone():
                self.nanoseconds = nanoseconds() - self.began
                read_clock(self)

    def outcome(self) -> Outcome:
        """Of the instance in progress, in the present row."""
        return outcome_at(self.outcomes + 8 * self.stride * self.first)


def _copy_fields(driver: BlockDriver, given: Arguments) -> None:
    """Each argument from `batch` on, unless the kernel's variant has made that field a constant."""
    raise NotImplementedError


def _write_fields(frame: Frame, driver: BlockDriver, given: Aggregate) -> None:
    for k in range(Arguments._fields.index("batch"), len(given.items)):
        if isinstance(cell := vars(driver)[Arguments._fields[k]], Cell):
            frame.write(cell, expression(given.items[k]))
