"""One batch on its way through schedules: the Python side of the driver."""

import array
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
from ..backends.native._clock import CLOCK, now
from ..backends.native._job import Factors, as_rows
from ..backends.native._tables import Seat, address, address_in, packer, places
from ..backends.native._target import WIDTH
from ..solver.polish._sensitivity import LinearSolve
from ._driver import (
    DONE,
    ENDED,
    HELP,
    STANDING_SIZE,
    Driver,
    Standing,
    driver,
    line_length,
)
from ._schedule import Schedule
from ._steps import Performer, Tensors

_PATIENCE = 20_000_000  # nanoseconds between looks at Ctrl-C
_PACK = packer(
    Driver,
    """tol precision smoothing max_iterations deadline serial batch queue inputs members stride
    column_count columns solutions clock steps step_count ledger results size players given best
    trial copies call_goal has_init has_threads wants_factors factors time_limit most_iterations
    keeps_latest least_window first last patience factors_step is_resumed first_position
    position""".split(),
)
_UNSETTLED, _MAX_ITERATIONS = Driver.positions["unsettled"], Driver.positions["max_iterations"]
_ANY_SOLVE = LinearSolve(transposed=True, keep_held=False, factorizes=False, scaled=False)
_serials = itertools.count(1)


class Settings(NamedTuple):
    tol: float
    precision: float
    smoothing: float
    max_iterations: int
    goal: float
    verbose: bool = False
    warns: bool = False  # of a derivative that is in doubt
    time_limit: float | None = None
    keeps_latest: bool = False  # of an unfinished instance's points
    resumes: bool = False  # the caller acts on those, and goes on from them


class Run:
    """`solve` comes first, once. Inputs are float64 and contiguous, in any shape: each has the
    values of every instance, or of one if all share them.
    """

    factors: Factors = None
    unsettled, is_late = 0, False
    began = 0  # when the call did, on the clock
    _linear: tuple[Tensor | None, Tensor | None] = None, None  # right-hand sides, and solutions

    def __init__(self, schedule: Schedule, settings: Settings, wants_factors: bool = False) -> None:
        self.schedule, self.settings, self._wants_factors = schedule, settings, wants_factors
        self._is_differentiable = wants_factors
        self.backends, self.device = schedule.backends, schedule.device
        self._on_host = schedule.is_on_host
        self.lock = threading.Lock()  # a derivative writes in the ledger, and in some factors

    def load(self, shape: Shape, start: Tensor | None, inputs: Sequence[Tensor]) -> Tensor:
        """Take the batch, and return the tensor that its z will be written to."""
        problem, batch = self.backends.compiled, math.prod(shape)
        self.batch, n, players = batch, problem.size, problem.cost_count
        # A derivative needs these values, even if the caller's tensors have been given others.
        self.inputs = list(map(Tensor.detach, inputs)) if self._wants_factors else inputs
        self._stride = line_length(players)
        self._start = None if start is None else start.expand(batch, -1).contiguous()
        self.results = np.empty((5 + players, *shape), np.int64)
        # The ledger, the members, and on the host a trial z, whose pages only a retry touches.
        self._memory = np.empty(batch * (self._stride + 1 + n * self._on_host))
        if self._on_host:
            self._z = np.empty((*shape, n))
            z = torch.from_numpy(self._z)
        else:
            z = torch.empty((*shape, n), dtype=torch.float64, device=self.device)
            self.z = z.detach().view(batch, n)
        if batch:
            self._at = address_in(self._memory)
            self._best, self._factors_at = z.data_ptr() if self._on_host else 0, 0
            # With a deadline a large batch goes in parts, whose factors are not kept.
            self._window = 2 * WIDTH * torch.get_num_threads() if self._on_host else batch
            self._wants_factors &= self.settings.time_limit is None or batch <= self._window
            if self._is_differentiable or not self.backends.seats:  # set-up does not count
                before = now()
                if not self.backends.seats:
                    self._start_compiling()
                self._make_room(self.schedule.first_keeping)
                driver()
                self.began += now() - before
        return z

    def solve(self, shape: Shape, start: Tensor | None, inputs: Sequence[Tensor]) -> Tensor:
        """Returns z. `results` then has a row for each of `Driver.results` but the objectives."""
        z = self.load(shape, start, inputs)
        if self.batch:
            self.resume(None)
        return z

    def resume(self, position: int | None) -> None:
        """Go on from this step, with z and the ledger as they stand. With none it begins anew."""
        size = self.batch * self.backends.compiled.size
        given = 0 if self._start is None else address(self._start, size)
        self.unsettled = self._drive(self.schedule, address_in(self.results), given, position)

    def differentiate(
        self, schedule: Schedule, columns: Tensor, solutions: Tensor, position: int = 0
    ) -> list[int]:
        """Solve for `(..., batch, n)`. Returns the instances whose solution failed its check."""
        size, self._linear = columns.numel(), (columns, solutions)
        count = size // (self.batch * self.backends.compiled.size)
        linear = count, address(columns, size), address(solutions, size)
        unsettled, self._linear = self._drive(schedule, 0, 0, position, linear), (None, None)
        if not (unsettled or position):
            return []
        return np.flatnonzero(self.lines[:, Standing.positions["is_rejected"]]).tolist()

    @property
    def statuses(self) -> NDArray[np.float64]:
        """The solver's own, which say more than the public ones."""
        return self.lines[:, STANDING_SIZE]

    @functools.cached_property
    def z(self) -> Tensor:
        return torch.from_numpy(self._z.reshape(self.batch, self.backends.compiled.size))

    @functools.cached_property
    def flat(self) -> list[Tensor]:
        """The inputs, each `(batch, size)` or `(1, size)`."""
        pairs = zip(self.inputs, self.backends.compiled.sizes, strict=True)
        return [as_rows(x.detach(), size) for x, size in pairs]

    @property
    def lines(self) -> NDArray[np.float64]:
        """Of the ledger."""
        return self._memory[: self.batch * self._stride].reshape(self.batch, self._stride)

    def _start_compiling(self) -> None:
        """What nearly every call needs: the first row, and for a gradient the linear solve."""
        schedule = self.schedule
        last = schedule.first_keeping
        schedule.start_compiling(self.batch, self.inputs, not self.settings.smoothing, last + 1)
        if self._is_differentiable:
            schedule.backend(last, self.batch, self.inputs, False).start_compiling(_ANY_SOLVE)

    def _make_room(self, position: int) -> None:
        backend = self.schedule.backend(position, self.batch, self.inputs, False)
        if self._wants_factors:
            self.factors = backend.room_for_factors(self.batch, self.inputs)
        self.factors_row = self.schedule.tasks[position].row
        self._factors_at = address_in(self.factors) if isinstance(self.factors, np.ndarray) else 0

    def _drive(
        self, schedule: Schedule, results: int, given: int, resumed: int | None,
        linear: tuple[int, int, int] = (0, 0, 0),
    ) -> int:  # fmt: skip
        batch, stride, problem = self.batch, self._stride, self.backends.compiled
        tol, precision, smoothing, max_iterations, goal, _, _, seconds, latest, _ = self.settings
        limit = int(1e9 * min(seconds, 1e9)) if seconds and results else 0
        first = schedule.turns.get(batch, 0) if limit and not self._wants_factors else 0
        inputs = places(batch, self.inputs, problem.sizes)
        seat, steps, steps_at = schedule.seat(
            self.backends.seats, batch, inputs[1::2], not smoothing
        )
        queue, members = array.array("q", [0, 0, *inputs]), self._at + 8 * batch * stride
        job, at, drive, performer = seat.job, queue.buffer_info()[0], driver(), None
        _PACK(
            job.words, 0, tol, precision, smoothing, max_iterations, limit and self.began + limit,
            next(_serials), batch, at, at + 16, members, stride, *linear, CLOCK, steps_at,
            len(steps), self._at, results, problem.size, problem.cost_count, given, self._best,
            members + 8 * batch, self._on_host, goal, self._start is not None,
            torch.get_num_threads() > 1, self._wants_factors, self._factors_at, limit,
            max_iterations, latest, self._window if limit else batch, first, first, _PATIENCE,
            schedule.first_keeping, resumed is not None, resumed or 0, resumed or 0,
        )  # fmt: skip
        while (code := drive(job.address)) != DONE:
            if code == HELP:
                performer = performer or self._performer(schedule, seat)
                position, is_keeping = job["position"], job["is_keeping"]
                if is_keeping and position > schedule.first_keeping:  # the first backend declined
                    self._make_room(position)
                    job["kept"] = self._factors_at
                performer.perform(steps[position], self.factors if is_keeping else None)
                job["phase"] = ENDED
            if not CLOCK:
                job["nanoseconds"] = now()
        self.is_late = job.words.item(_MAX_ITERATIONS) == 0
        if performer:
            performer.keep_pending()
        unsettled = job.words.item(_UNSETTLED)
        self.backends.seats.append(seat)  # after an error it still holds instances, and is dropped
        return unsettled

    def _performer(self, schedule: Schedule, seat: Seat) -> Performer:
        members, rest = np.split(self._memory[self.batch * self._stride :], [self.batch])
        trial = (
            torch.from_numpy(rest).view_as(self.z) if self._on_host else torch.empty_like(self.z)
        )
        ledger = self.lines, members.view(np.int64)
        linear = (x if x is None else x.view(-1, *self.z.shape) for x in self._linear)
        batch = Tensors(self._start, self.z, trial, self.flat, *ledger, *linear)
        return Performer(schedule, seat, batch, self.settings.verbose and self._linear[0] is None)
