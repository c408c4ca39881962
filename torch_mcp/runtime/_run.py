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
from ..backends.native._launch import abandon
from ..backends.native._tables import Context, Table, address, address_in, places
from ..backends.native._target import WIDTH
from ..compat._team import TEAM
from ..solver.polish._sensitivity import LinearSolve
from ._driver import (
    DONE,
    ENDED,
    HELP,
    STANDING_SIZE,
    Standing,
    driver,
    line_length,
)
from ._schedule import Links, Schedule
from ._steps import Performer, Tensors

_PATIENCE = 20_000_000  # nanoseconds between looks at Ctrl-C
_SOLVE = LinearSolve(transposed=True, keep_held=False, factorizes=False, scaled=False)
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
    values of every instance, or of one if all share them. A start has those of every instance.
    """

    factors: Factors = None
    unsettled = 0
    is_late = False
    began = 0  # when the call did, on the clock
    _factors_address = 0

    def __init__(self, schedule: Schedule, settings: Settings, wants_factors: bool = False) -> None:
        self.schedule = schedule
        self.settings = settings
        self.backends = schedule.backends
        self.device = schedule.device
        self._wants_factors = self._is_differentiable = wants_factors
        self.lock = threading.Lock()  # a derivative writes in the ledger, and in some factors

    def load(self, shape: Shape, start: Tensor | None, inputs: Sequence[Tensor]) -> Tensor:
        """Take the batch, and return the tensor that its z will be written to."""
        problem = self.backends.compiled
        is_on_host = self.schedule.is_on_host
        self.batch = batch = math.prod(shape)
        # A derivative needs these values, even if the caller's tensors have been given others.
        self.inputs = list(map(Tensor.detach, inputs)) if self._wants_factors else inputs
        self._start = None if start is None else start.contiguous()
        self.results = np.empty((5 + problem.cost_count, *shape), np.int64)
        self._stride = line_length(problem.cost_count)
        # The ledger, the members, and on the host a trial z, whose pages only a retry touches.
        self._memory = np.empty(batch * (self._stride + 1 + problem.size * is_on_host))
        if is_on_host:
            self._z = np.empty((*shape, problem.size))
            z = torch.from_numpy(self._z)
        else:
            z = torch.empty((*shape, problem.size), dtype=torch.float64, device=self.device)
            self.z = z.detach().view(batch, problem.size)
        if batch:
            self._ledger_address = address_in(self._memory)
            self._z_address = z.data_ptr() if is_on_host else 0
            if self._is_differentiable or not self.backends.contexts:
                self._set_up()
        return z

    def solve(self, shape: Shape, start: Tensor | None, inputs: Sequence[Tensor]) -> Tensor:
        """Returns z. `results` then has a row for each of `Driver.results` but the objectives."""
        z = self.load(shape, start, inputs)
        if self.batch:
            self.drive()
        return z

    def drive(self, resumes: bool = False) -> None:
        """If it `resumes`, z and the ledger stand as another schedule left them."""
        links = self._open_job(self.schedule, resumes)
        job = links.context.job
        job.fill(
            results=address_in(self.results),
            call_goal=self.settings.goal,
            keeps_latest=self.settings.keeps_latest,
        )
        if self._start is not None:
            job.fill(has_init=True, given=address(self._start, self.batch * job.named.size))
        if self.settings.time_limit:
            self._set_deadline(job, self.settings.time_limit)
        self.unsettled = self._drive(self.schedule, links)

    def differentiate(
        self, schedule: Schedule, columns: Tensor, solutions: Tensor, resumes: bool = False
    ) -> list[int]:
        """Solve for `(..., batch, n)`. Returns the instances whose solution failed its check."""
        links = self._open_job(schedule, resumes)
        size = columns.numel()
        links.context.job.fill(
            column_count=size // (self.batch * self.backends.compiled.size),
            columns=address(columns, size),
            solutions=address(solutions, size),
        )
        if not (self._drive(schedule, links, (columns, solutions)) or resumes):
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

    @property
    def _window(self) -> int:
        """With a deadline a larger batch goes in parts, whose factors are not kept."""
        return 2 * WIDTH * torch.get_num_threads() if self.schedule.is_on_host else self.batch

    def _set_up(self) -> None:
        """It does not count against a deadline."""
        before = now()
        if self.settings.time_limit and self.batch > self._window:
            self._wants_factors = False
        if not self.backends.contexts:
            self._start_compiling()
        self._make_room(self.schedule.first_keeping)
        driver()
        self.began += now() - before

    def _start_compiling(self) -> None:
        """Nearly every call needs the first row, and the linear solve."""
        keeping = self.schedule.first_keeping
        self.schedule.start_compiling(self.batch, self.inputs, self._folds, keeping + 1)
        if self._is_differentiable:
            self.schedule.keeper(keeping, self.batch, self.inputs).start_compiling(_SOLVE)

    @property
    def _folds(self) -> bool:
        return not self.settings.smoothing

    def _make_room(self, position: int) -> None:
        self.factors_row = self.schedule.tasks[position].row
        if self._wants_factors:
            backend = self.schedule.keeper(position, self.batch, self.inputs)
            self.factors = backend.room_for_factors(self.batch, self.inputs)
            self._factors_address = (
                address_in(self.factors) if isinstance(self.factors, np.ndarray) else 0
            )

    def _open_job(self, schedule: Schedule, resumes: bool) -> Links:
        """A context whose `Driver` has all that a solve and a derivative share."""
        settings = self.settings
        problem = self.backends.compiled
        inputs = places(self.batch, self.inputs, problem.sizes)
        links = schedule.context(self.backends.contexts, self.batch, inputs[1::2], self._folds)
        self._queue = array.array("q", [0, 0, *inputs])
        queue = self._queue.buffer_info()[0]
        members = self._ledger_address + 8 * self.batch * self._stride
        job = links.context.job
        job.words.fill(0)
        job.fill(
            tol=settings.tol,
            precision=settings.precision,
            smoothing=settings.smoothing,
            max_iterations=settings.max_iterations,
            serial=next(_serials),
            batch=self.batch,
            queue=queue,
            inputs=queue + 16,
            members=members,
            stride=self._stride,
            clock=CLOCK,
            steps=links.address,
            step_count=len(links.steps),
            ledger=self._ledger_address,
            size=problem.size,
            players=problem.cost_count,
            best=self._z_address,
            trial=members + 8 * self.batch,
            copies=schedule.is_on_host,
            threads=torch.get_num_threads(),
            team=TEAM.entry(self.batch * problem.size * self._is_differentiable),
            patience=_PATIENCE,
            wants_factors=self._wants_factors,
            factors=self._factors_address,
            factors_step=schedule.first_keeping,
            is_resumed=resumes,
        )
        return links

    def _set_deadline(self, job: Table, seconds: float) -> None:
        limit = max(int(1e9 * min(seconds, 1e9)), 1)
        first = 0 if self._wants_factors else self.schedule.turns.get(self.batch, 0)
        job.fill(
            time_limit=limit,
            deadline=self.began + limit,
            most_iterations=self.settings.max_iterations,
            least_window=self._window,
            first=first,
            last=first,
        )

    def _drive(
        self, schedule: Schedule, links: Links, linear: tuple[Tensor, Tensor] | None = None
    ) -> int:
        """`linear` has right-hand sides and solutions. Returns the number left unsettled."""
        job = links.context.job.named
        drive = driver()
        performer = None
        try:
            while (code := drive(links.context.job.address)) != DONE:
                if code == HELP:
                    performer = performer or self._performer(schedule, links.context, linear)
                    self._help(performer, schedule, links)
                if not CLOCK:
                    job.nanoseconds = now()
        except BaseException:
            abandon(links.context.job)
            raise
        if performer:
            performer.keep_pending()
        self.is_late = job.max_iterations == 0
        unsettled = job.unsettled
        self.backends.contexts.append(links.context)
        return unsettled

    def _help(self, performer: Performer, schedule: Schedule, links: Links) -> None:
        job = links.context.job.named
        if job.is_keeping and job.position > schedule.first_keeping:  # the first backend declined
            self._make_room(job.position)
            job.kept = self._factors_address
        performer.perform(links.steps[job.position], self.factors if job.is_keeping else None)
        job.phase = ENDED

    def _performer(
        self, schedule: Schedule, context: Context, linear: tuple[Tensor, Tensor] | None
    ) -> Performer:
        members, rest = np.split(self._memory[self.batch * self._stride :], [self.batch])
        trial = torch.from_numpy(rest) if schedule.is_on_host else torch.empty_like(self.z)
        columns, solutions = [x.view(-1, *self.z.shape) for x in linear or ()] or (None, None)
        batch = Tensors(
            given=None if self._start is None else self._start.view_as(self.z),
            best=self.z,
            trial=trial.view_as(self.z),
            inputs=self.flat,
            ledger=self.lines,
            members=members.view(np.int64),
            columns=columns,
            solutions=solutions,
        )
        return Performer(schedule, context, batch, self.settings.verbose and linear is None)
