"""A table's rows as the driver's steps, each with the backend that runs it."""

import contextlib
import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backends.native._job import Backend
from ..backends.native._llvm import finish_compiling
from ..backends.native._tables import Context, take_context
from ..results._status import Status
from ..solver._loop import InteriorPoint, Program
from ..solver._records import Kind
from ..solver._restart import Restart
from ..solver.polish._polish import Polish
from ..solver.rules._descent import Descent
from . import _driver
from ._backends import Backends
from ._choice import Request
from ._driver import Driver, Need, Step, driver, start_compiling_driver
from ._strategies import Row

_SOURCES = {"guess": _driver.NONE, "best": _driver.BEST, "vertex": _driver.OWN, "last": _driver.OWN}
_AMONG = {"all": _driver.ALL, "even": _driver.EVEN, "uneven": _driver.UNEVEN}
_VERDICTS = {
    Need.SUSPECT: _driver.EXAMINATION,
    Need.SADDLE: _driver.ESCAPE,
    **dict.fromkeys((Need.EVERYONE, Need.REJECTED), _driver.CHECK),
}
_STEP = np.dtype(
    [(name, "f8" if kind is Kind.NUMBER else "i8") for name, kind in Step.fields.items()]
)
_ROUGH = 1e5  # an opening's goal, beside the call's
_MOST_LINKED, _MOST_TURNS = 32, 64  # sizes of batch


class Task(NamedTuple):
    """A program for a backend, or the name of what Python works out."""

    row: Row
    program: Program | str
    opens: bool = False  # it runs on the problem's easier one


class Links(NamedTuple):
    context: Context
    steps: NDArray[np.void]
    address: int


class Schedule:
    def __init__(
        self, backends: Backends, rows: Sequence[Row], request: Request, device: torch.device
    ) -> None:
        # By a batch's size: the instance that begins its next call with a deadline.
        self.turns: dict[int, int] = {}
        self.rows = rows
        self.table = rows  # of which they may be a `part`
        self.request = request
        self.device = device
        # They hold this schedule, and a cycle would keep a GPU's memory.
        self._backends = weakref.ref(backends)
        self.tasks = [task for row in rows for task in _tasks(row)]
        self.steps = np.concatenate([_steps(row) for row in rows])
        self.is_on_host = is_host(device)
        self.first_keeping = int(self.steps["keeps"].argmax())
        self._linked: dict[object, Links] = {}
        self._keepers: dict[object, Backend] = {}

    @property
    def backends(self) -> Backends:
        return cast(Backends, self._backends())

    def part(self, rows: Sequence[Row], request: Request, device: torch.device) -> "Schedule":
        found = Schedule(self.backends, rows, request, device)
        found.table = self.table
        return found

    def pass_turn(self, statuses: NDArray[np.int64], iterations: NDArray[np.int64]) -> None:
        """To the first instance that the deadline kept from its first step."""
        waiting = np.flatnonzero((statuses == Status.TIME_LIMIT) & (iterations == 0))
        if len(waiting):
            place = np.searchsorted(waiting, self.turns.get(statuses.size, 0))
            recent = [*self.turns.items()][-_MOST_TURNS:]
            self.turns = dict(recent) | {statuses.size: int(waiting[place % len(waiting)])}

    def context(
        self, idle: list[Context], batch: int, strides: Sequence[int], folds: bool
    ) -> Links:
        """For one call. Links gather as Python performs steps, and serve later calls like it."""
        context = take_context(Driver, idle)
        if (found := self._linked.get(key := (context, batch, folds, *strides))) is None:
            if len(self._linked) > _MOST_LINKED:
                self._linked = {}
            steps = self.steps.copy()
            found = self._linked[key] = Links(context, steps, steps.ctypes.data)
        return found

    def keeper(self, position: int, batch: int, inputs: Sequence[Tensor]) -> Backend:
        """The `backend` of a step that keeps factors, which every differentiable call asks for."""
        key = position, batch, *map(Tensor.numel, inputs)
        if (found := self._keepers.get(key)) is None:
            if len(self._keepers) > _MOST_LINKED:
                self._keepers = {}
            found = self._keepers[key] = self.backend(position, batch, inputs, False)
        return found

    def backend(self, position: int, batch: int, inputs: Sequence[Tensor], folds: bool) -> Backend:
        row, program, _ = self.tasks[position]
        backends = self.backends
        request = self.request
        device = self.device
        if row.on == "condensed":
            return backends.condensed(batch, inputs)
        own = backends.get(request, batch, device)
        if self.tasks[position].opens:
            return backends.opening(own, device)
        if row.on == "folded" and folds and isinstance(program, InteriorPoint):
            return backends.folded(own)
        lacks = {"pivoting": not own.exchanges_rows, "inertia": not own.has_inertia}
        steps = getattr(row.rule, "max_steps", 0) + getattr(row.finish, "rounds", 1)
        return backends.pivoting(own, device, steps) if lacks.get(row.on) else own

    def start_compiling(
        self, batch: int, inputs: Sequence[Tensor], folds: bool, count: int | None = None
    ) -> None:
        """The kernels of the first `count` steps, or of all, side by side and without waiting."""
        for position, (_, program, _) in enumerate(self.tasks[:count]):
            with self._unless_too_big(position):
                if not isinstance(program, str):
                    self.backend(position, batch, inputs, folds).start_compiling(program)
        start_compiling_driver()

    def prepare(self, batch: int, inputs: Sequence[Tensor], folds: bool) -> None:
        """Build all that the steps need."""
        self.start_compiling(batch, inputs, folds)
        context = take_context(Driver, self.backends.contexts)
        for position in range(len(self.tasks)):
            with self._unless_too_big(position):
                self.prepare_step(position, batch, inputs, folds, context)
        self.backends.contexts.append(context)
        driver()

    def _unless_too_big(self, position: int) -> contextlib.suppress:
        """A later step that is too big is refused in its turn."""
        return contextlib.suppress(*[MemoryError] * (position > self.first_keeping))

    def prepare_step(
        self, position: int, batch: int, inputs: Sequence[Tensor], folds: bool, context: Context
    ) -> None:
        if isinstance(program := self.tasks[position].program, str):
            self.backends.points(self.device).prepare(program)
            finish_compiling()
        else:
            self.backend(position, batch, inputs, folds).link(program, context)


def is_host(device: torch.device) -> bool:
    return device.type == "cpu"


def _tasks(row: Row) -> Iterator[Task]:
    yield from (Task(row, program) for program in _starting(row))
    if row.opening is not None:
        yield Task(row, InteriorPoint(row.opening), opens=True)
    if row.rule is not None:
        yield Task(row, InteriorPoint(row.rule))
    yield Task(row, row.finish)


def _starting(row: Row) -> Iterator[Program | str]:
    yield from ["units"] * (row.natural and row.start != "fitted")
    if row.start in ("scattered", "spread"):
        yield Restart(row.seed, row.start == "spread", isinstance(row.rule, Descent))
    if row.start == "fitted":
        yield Polish(rounds=0)  # which fills in the guess
    yield from [row.start] * (row.start in ("fitted", "vertex"))


def _steps(row: Row) -> NDArray[np.void]:
    programs = [task.program for task in _tasks(row)]
    steps = np.zeros(len(programs), _STEP)
    steps["among"] = _driver.SUITED if row.on == "condensed" else _AMONG[row.among]
    steps["escapes"] = row.escapes
    steps["natural"] = row.natural
    steps["competes"] = row.start == "spread"
    steps["scaled"] = [getattr(program, "scaled", False) for program in programs]
    steps["goal_share"] = 0.0 if row.natural else row.goal_share
    steps["source"] = _driver.OWN
    if row.opening is not None:
        steps["goal_share"][-3] = _ROUGH
        steps["reopens"][-2] = True
    steps["source"][: 1 + ("units" in programs)] = _SOURCES.get(row.start, _driver.GIVEN)
    steps["need"][0] = row.need
    steps["keeps"][-1] = row.need in (Need.UNSOLVED, Need.EVERYONE)
    steps["verdict"][-1] = _VERDICTS.get(row.need, _driver.ATTEMPT if row.rule else _driver.POLISH)
    return steps
