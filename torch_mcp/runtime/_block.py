"""The driver inside a GPU's kernel, where a block of threads takes one instance after another.

One thread runs the driver itself, on a window of one instance. The whole block performs each step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends.block._forms import Form
from ..backends.block._tape import Inputs
from ..backends.native._clock import read_clock
from ..backends.native._lanes import fetch_and_add, rows_from
from ..backends.native._pointers import words_at
from ..kernels import _ir as ir
from ..kernels._frame import Frame, Mode
from ..kernels._language import Memory, alone, nanoseconds
from ..kernels._memory import Cell, Scalar
from ..kernels._values import Aggregate, expression
from ..solver._loop import Program
from ..solver._records import Count
from ._driver import finish
from ._single import SingleDriver, driver_front_end

NEXT, UNSETTLED, COUNTER_COUNT = range(3)  # the words that a launch's blocks share


class Arguments(NamedTuple):
    """Of a launch, for the instances from `start` to `stop`. The rest are as the `Driver`'s."""

    counters: int
    start: int
    stop: int
    turn: int  # how many after `start` the first to be taken is
    instances: int  # if it `resumes`, their list, and `start` and `stop` are places in that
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
    resumes: bool = False  # from another kernel's ledger. It keeps no factors


class BlockDriver(SingleDriver):
    began: Count  # the clock at the launch

    def __init__(
        self, steps: NDArray[np.void], tasks: Sequence[tuple[Form, Program | str]], variant: Variant
    ) -> None:
        """Each of the driver's `steps` has a task."""
        absent = {"results" if variant.differentiates else "column_count": 0}
        absent |= {} if variant.smooths else {"smoothing": 0}
        absent |= {} if variant.has_deadline else {"deadline": 0}
        vars(self).update(absent, step_count=len(steps), first_step=0, is_resumed=variant.resumes)
        super().__init__(steps, tasks[-1][0].structure.compiled)
        self.variant = variant
        self.tensors = Inputs(tasks[0][0].input_count)
        algebras = {form: form.algebra(self.tensors) for form in dict(tasks)}
        self.set_tasks([self.performer(algebras[form], x) for form, x in tasks])
        self.kept_size = algebras[tasks[-1][0]].kept_size

    def translate(self) -> ir.Function:
        """Its parameters are the `Arguments`, and then each input's address and stride."""
        kinds = Arguments.__annotations__.values()
        words = (ir.Variable("", Scalar.FLOAT if x is float else Scalar.WORD) for x in kinds)
        arguments = Arguments._make(words), self.tensors.parameters
        front_end = driver_front_end({_copy_fields: _write_fields})
        return front_end.translate(self.run, *arguments, mode=Mode.TEAM)

    def run(self, given: Arguments, inputs: Sequence[tuple[int, int]]) -> None:
        self.receive(given)
        self.tensors.receive(inputs)
        counters = words_at(given.counters)
        while self.take_instance(given, rows_from(counters, NEXT)):
            self.serve()
            with alone():
                if not self.variant.differentiates:
                    finish(self)
                if self.unsettled:
                    fetch_and_add(rows_from(counters, UNSETTLED), 1)

    def receive(self, given: Arguments) -> None:
        with alone():
            _copy_fields(self, given)
            self.has_init = given.given != 0
            self.wants_factors = given.factors != 0 and not self.variant.resumes
            self.most_iterations = given.max_iterations
            self.nanoseconds = 0
            if self.variant.has_deadline:
                self.began = nanoseconds()

    def take_instance(self, given: Arguments, queue: Memory) -> bool:
        count = given.stop - given.start
        with alone():
            self.served = fetch_and_add(queue, 1)
            self.first = given.start + (given.turn + self.served) % count
            if self.variant.resumes:
                self.first = words_at(given.instances)[self.first]
        self.tensors.select(self.first)
        return self.served < count

    def watch_clock(self) -> None:
        if self.variant.has_deadline:
            with alone():
                self.nanoseconds = nanoseconds() - self.began
                read_clock(self)


def _copy_fields(driver: BlockDriver, given: Arguments) -> None:
    """Each argument from `batch` on, unless the kernel's variant has made that field a constant."""
    raise NotImplementedError


def _write_fields(frame: Frame, driver: BlockDriver, given: Aggregate) -> None:
    for k in range(Arguments._fields.index("batch"), len(given.items)):
        if isinstance(cell := vars(driver)[Arguments._fields[k]], Cell):
            frame.write(cell, expression(given.items[k]))
