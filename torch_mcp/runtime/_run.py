"""One batch on its way through schedules: the Python side of the driver."""

import array
import ctypes
import functools
import itertools
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._checks import Shape
from ..backends._job import Factors
from ..backends.native._kernels import RAISED
from ..backends.native._machine import RULE_RAISED
from ..backends.native._tables import Seat, address, packer, places, take_seat
from ._driver import (
    CLOCK,
    DONE,
    ENDED,
    HELP,
    OUTCOME_SIZE,
    STANDING_SIZE,
    Driver,
    Standing,
    driver,
)
from ._schedule import Schedule
from ._steps import Performer, Tensors, is_on_host

_PATIENCE = 20_000_000  # nanoseconds between looks at Ctrl-C
_PACK = packer(
    Driver,
    """tol precision smoothing max_iterations serial batch queue inputs members stride column_count
    columns solutions steps step_count ledger results size players given best trial call_goal
    has_init has_threads wants_factors factors clock patience factors_step""".split(),
)
_UNSETTLED = Driver.positions["unsettled"]
_serials = itertools.count(1)


class Settings(NamedTuple):
    """The first four are the workspace's."""

    tol: float
    precision: float
    smoothing: float
    max_iterations: int
    goal: float
    verbose: bool = False
    warns: bool = False  # of a derivative that is in doubt


class Run:
    """`solve` comes first, once. Inputs are float64 and contiguous, in any shape: each has the
    values of every instance, or of one if all share them.
    """

    def __init__(self, schedule: Schedule, settings: Settings, wants_factors: bool = False) -> None:
        self.schedule, self.settings, self._wants_factors = schedule, settings, wants_factors
        self.backends, self.device = schedule.backends, schedule.device
        self.lock = threading.Lock()  # a derivative writes in the ledger, and in some factors
        self.factors: Factors = None
        self.factors_row, self.unsettled = schedule.rows[0], 0

    def solve(self, shape: Shape, start: Tensor | None, inputs: Sequence[Tensor]) -> Tensor:
        """Returns z. `results` then has a row for each of `Driver.results` but the objectives."""
        problem, batch = self.backends.compiled, math.prod(shape)
        self.batch, self.inputs, self._players = batch, inputs, problem.cost_count
        z = torch.empty((*shape, problem.size), dtype=torch.float64, device=self.device)
        self._z, self._stride = z.detach(), STANDING_SIZE + 2 * (OUTCOME_SIZE + self._players)
        self._ledger = np.empty(batch * (self._stride + 1))  # and then the members
        self.results = np.empty((5 + self._players, *shape), np.int64)
        self._start = None if start is None else start.expand(batch, -1).contiguous()
        if batch:
            self._places = places(batch, inputs, problem.sizes)
            if self._wants_factors:
                self._make_room(self.schedule, self.schedule.first_keeping)
            self._trial = torch.empty_like(z)  # whose pages only a retry touches
            self.unsettled = self._drive(self.schedule, None, None)
            del self._trial, self._start
        return z

    def differentiate(self, schedule: Schedule, columns: Tensor, solutions: Tensor) -> list[int]:
        """Solve for `(count, batch, n)`. Returns the instances whose solution failed its check."""
        if not self._drive(schedule, columns, solutions):
            return []
        return np.flatnonzero(self.standing("is_rejected")).tolist()

    def standing(self, name: str) -> NDArray[np.float64]:
        return self._lines[:, Standing.positions[name]]

    @property
    def statuses(self) -> NDArray[np.float64]:
        """The solver's own, which say more than the public ones."""
        return self._lines[:, STANDING_SIZE]

    @functools.cached_property
    def z(self) -> Tensor:
        return self._z.view(self.batch, self.backends.compiled.size)

    @functools.cached_property
    def flat(self) -> list[Tensor]:
        """The inputs, each `(batch, size)` or `(1, size)`."""
        pairs = zip(self.inputs, self.backends.compiled.sizes, strict=True)
        return [as_rows(x.detach(), size) for x, size in pairs]

    @property
    def _lines(self) -> NDArray[np.float64]:
        return self._ledger[: self.batch * self._stride].reshape(self.batch, self._stride)

    def _make_room(self, schedule: Schedule, position: int) -> None:
        backend = schedule.backend(position, self.batch, self.inputs, False)
        self.factors = backend.room_for_factors(self.batch, self.inputs)
        self.factors_row = schedule.tasks[position].row

    def _drive(self, schedule: Schedule, columns: Tensor | None, solutions: Tensor | None) -> int:
        batch, settings, n = self.batch, self.settings, self.backends.compiled.size
        seat, queue = (
            take_seat(Driver, self.backends.seats),
            array.array("q", (0, 0, *self._places)),
        )
        steps, steps_at = schedule.steps(seat, (batch, *self._places[1::2], not settings.smoothing))
        at, ledger, on_host = queue.buffer_info()[0], _address(self._ledger), is_on_host(self._z)
        linear, results, given, trial, has_init = (0, 0, 0), 0, 0, 0, False
        if columns is None or solutions is None:
            results, has_init = _address(self.results), self._start is not None
            given = address(self._start, batch * n) if self._start is not None and on_host else 0
            trial = self._trial.data_ptr() * on_host
        else:
            size = len(columns) * batch * n
            linear = columns.shape[0], address(columns, size), address(solutions, size)
        _PACK(
            seat.job.words, 0, *settings[:4], next(_serials), batch, at, at + 16,
            ledger + 8 * batch * self._stride, self._stride, *linear, steps_at, len(steps), ledger,
            results, n, self._players, given, self._z.data_ptr() * on_host, trial, settings.goal,
            has_init, torch.get_num_threads() > 1, self._wants_factors, _address(self.factors),
            CLOCK, _PATIENCE, schedule.first_keeping,
        )  # fmt: skip
        drive, performer = driver(), None
        while (code := drive(seat.job.address)) != DONE:
            if code == RAISED:
                raise RuntimeError(RULE_RAISED)
            if code == HELP:
                performer = performer or self._performer(schedule, seat, columns, solutions)
                position, is_keeping = seat.job["position"], seat.job["is_keeping"]
                if is_keeping and position > schedule.first_keeping:  # the first backend declined
                    self._make_room(schedule, position)
                    seat.job["kept"] = _address(self.factors)
                performer.perform(steps[position], self.factors if is_keeping else None)
                seat.job["phase"] = ENDED
        if performer:
            performer.keep_pending()
        unsettled = int(seat.job.words[_UNSETTLED])
        self.backends.seats.append(seat)  # after an error it still holds instances, and is dropped
        return unsettled

    def _performer(
        self, schedule: Schedule, seat: Seat, columns: Tensor | None, solutions: Tensor | None
    ) -> Performer:
        is_forward, members = columns is None, self._ledger[self._lines.size :].view(np.int64)
        given, trial = (self._start, self._trial.view_as(self.z)) if is_forward else (None, self.z)
        batch = Tensors(given, self.z, trial, self.flat, self._lines, members, columns, solutions)
        return Performer(schedule, seat, batch, self.settings.verbose and is_forward)


def as_rows(x: Tensor, size: int) -> Tensor:
    return x.reshape(x.numel() // size if size else 1, size)


def _address(memory: object) -> int:
    """Quicker than NumPy's own way. Factors that are not an array have none."""
    return (
        ctypes.addressof(ctypes.c_char.from_buffer(memory.data))
        if isinstance(memory, np.ndarray)
        else 0
    )
