"""One call on a GPU: a launch, a wait, and the host's table for any instance that needs more."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._checks import Shape
from ..backends._memory import chunk_bytes, kept_bytes
from ..backends.block._condensed import bytes_to_condense, condense
from ..backends.cuda._launch import places
from ..backends.linalg._condensed import shares_matrices
from ..backends.native._clock import now
from ..backends.native._job import Outcome, as_rows, select
from ..results._status import Status
from ..solver._constants import CROSSED_BOUNDS, ITERATION_LIMIT, NON_FINITE_INPUT, SOLVED
from ._block import COUNTER_COUNT, UNSETTLED, Arguments, Variant
from ._call import Call
from ._driver import STANDING_SIZE, Standing, line_length
from ._kernel import ScheduleKernel
from ._run import Settings
from ._schedule import Schedule

_SUSPECT = STANDING_SIZE + Outcome.positions["suspect"]
_FINAL = ITERATION_LIMIT, NON_FINITE_INPUT, CROSSED_BOUNDS  # no row takes these


def new_call(schedule: Schedule, settings: Settings, wants_factors: bool = False) -> Call:
    return (KernelCall if schedule.request == "cuda" else Call)(schedule, settings, wants_factors)


class KernelCall(Call):
    """The ledger and the results stay on the device, unless some instance is unsettled."""

    _kept: Tensor | None = None
    _condensed: list[Tensor] | None = None

    def prepare(self, schedule: Schedule, batch: int, inputs: Sequence[Tensor]) -> None:
        found = self._kernel(schedule)
        found.rest.prepare(batch, inputs, not self.settings.smoothing)

    def derivative_kinds(self, batch: int) -> list[tuple[bool, bool]]:
        is_condensed = self.backends.placer.is_condensed
        return [(is_condensed, not (is_condensed or self._can_keep(batch)))]

    def solve(self, shape: Shape, start: Tensor | None, inputs: Sequence[Tensor]) -> Tensor:
        problem = self.backends.compiled
        self.batch = batch = math.prod(shape)
        self.inputs = list(map(Tensor.detach, inputs))
        self._start = None if start is None else start.reshape(batch, problem.size).contiguous()
        empty = functools.partial(torch.empty, dtype=torch.float64, device=self.device)
        z = empty((*shape, problem.size))
        self.z = z.detach().view(batch, problem.size)
        self._ledger = empty(batch, line_length(problem.cost_count))
        self._results = empty((5 + problem.cost_count, *shape), dtype=torch.int64)
        unsettled: Tensor | int = 0
        if batch:
            before = now()
            found = self._kernel(self.schedule)
            self.began += now() - before
            self.factors_row = found.factors_row
            if self._wants_factors and self._can_keep(batch):
                self._kept = empty(batch, found.kept_size)
                self.factors = [self._kept]
            unsettled = self._launch(found, empty(batch, problem.size))
        self._read_results()  # while the kernel runs
        self.unsettled = int(unsettled)
        return z

    def settle(self, given: Sequence[Tensor]) -> None:
        """The host goes on with the instances that another row or a verdict may help."""
        lines = self._ledger.cpu().numpy()
        shape = self._results.shape
        self.results = self._results.cpu().numpy()
        is_late = self.results[0, ...].ravel() == Status.TIME_LIMIT
        self.is_late = bool(is_late.any())
        is_done = (lines[:, STANDING_SIZE] == SOLVED) & (lines[:, _SUSPECT] == 0)
        members = np.flatnonzero(~(is_done | is_late | np.isin(lines[:, STANDING_SIZE], _FINAL)))
        if len(members):
            found = self._kernel(self.schedule)
            rows = list(map(as_rows, given, self.backends.model.sizes))
            own = [x.cpu() for x in select(rows, members)]
            host = self._on_the_host(
                found.rest, members, lines, self.backends.model.compressed(own)
            )
            host.resume(found.resumes_at)
            host.settle(own)
            self.is_late |= host.is_late
            lines[members] = host.lines
            lines[members, Standing.positions["is_stale"]] = 1.0
            self.results[:5].reshape(5, -1)[:, members] = host.results[:5]
            costs = self.results[5:].reshape(self.batch, shape[0] - 5)
            costs[members] = host.results[5:].reshape(len(members), shape[0] - 5)
            self.z[members] = host.z.to(self.device)
            self._ledger.copy_(torch.from_numpy(lines))
            self._results.copy_(torch.from_numpy(self.results))
            self._read_results()
        self._statuses = lines[:, STANDING_SIZE]
        self.unsettled = int(np.count_nonzero(self.results[0] | self.results[3]))

    def differentiate(
        self, schedule: Schedule, columns: Tensor, solutions: Tensor, position: int = 0
    ) -> list[int]:
        found = self._kernel(schedule)
        columns, solutions = (x.view(-1, *self.z.shape) for x in (columns, solutions))
        if not self._launch(found, self.z, (columns, solutions)):
            return []
        lines = self._ledger.cpu().numpy()
        members = np.flatnonzero(lines[:, Standing.positions["is_rejected"]])
        own = [x.cpu() for x in select(self.flat, members)]
        host = self._on_the_host(self._kernel(self.schedule).rest, members, lines, own)
        part = solutions[:, members].cpu().contiguous()
        rhs = columns[:, members].cpu().contiguous()
        failed = host.differentiate(found.rest, rhs, part, found.resumes_at)
        solutions[:, members] = part.to(self.device)
        return members[failed].tolist()

    @property
    def statuses(self) -> NDArray[np.float64]:
        return self._statuses if self.unsettled else np.full(self.batch, SOLVED)

    def fields(self) -> list[Tensor]:
        return self._fields

    def costs(self, shape: Shape) -> Tensor:
        return self._costs.detach()  # autograd's output must not be held by its own node

    def _read_results(self) -> None:
        *words, residual = self._results[:5].unbind()
        self._fields = [*words, residual.view(torch.float64)]
        costs = self._results[5:].view(torch.float64)
        self._costs = costs.view(*residual.shape, len(costs)).clone()

    def _kernel(self, schedule: Schedule) -> ScheduleKernel:
        is_forward = schedule is self.schedule
        has_deadline = is_forward and self.settings.time_limit is not None
        variant = Variant(not is_forward, self.settings.smoothing > 0, has_deadline)
        return self.backends.once((schedule, variant), lambda: ScheduleKernel(schedule, variant))

    def _can_keep(self, batch: int) -> bool:
        return 0 < 8 * batch * self._kernel(self.schedule).kept_size <= kept_bytes(self.device)

    def _launch(
        self, found: ScheduleKernel, trial: Tensor, linear: tuple[Tensor, Tensor] | None = None
    ) -> Tensor:
        """Returns how many instances are unsettled. Reading that is the one wait for the device."""
        settings = self.settings
        counts = []
        for start, stop, inputs in self._chunks():
            counters = torch.zeros(COUNTER_COUNT, dtype=torch.int64, device=self.device)
            left = self.began + int(1e9 * min(settings.time_limit or 0.0, 1e9)) - now()
            arguments = Arguments(
                counters=counters.data_ptr(),
                start=start,
                stop=stop,
                turn=max(self.schedule.turns.get(self.batch, 0) - start, 0),
                batch=self.batch,
                ledger=self._ledger.data_ptr(),
                results=self._results.data_ptr(),
                given=self._address(self._start),
                best=self.z.data_ptr(),
                trial=trial.data_ptr(),
                factors=self._address(self._kept),
                column_count=len(linear[0]) if linear else 0,
                columns=self._address(linear and linear[0]),
                solutions=self._address(linear and linear[1]),
                deadline=max(left, 1),
                tol=settings.tol,
                precision=settings.precision,
                smoothing=settings.smoothing,
                max_iterations=settings.max_iterations,
                call_goal=settings.goal,
                keeps_latest=settings.keeps_latest,
            )
            found.kernel.launch(stop - start, [*arguments, *inputs])
            counts.append(counters[UNSETTLED])
        return functools.reduce(torch.add, counts)

    def _chunks(self) -> Iterator[tuple[int, int, list[int]]]:
        """Runs of instances, each with its inputs' addresses and strides."""
        problem = self.backends.compiled
        if not self.backends.placer.is_condensed:
            yield 0, self.batch, places(self.device, self.batch, self.inputs, problem.sizes)
            return
        size = max(1, chunk_bytes(self.device) // bytes_to_condense(problem))
        size = self.batch if shares_matrices(self.inputs, problem.sizes[::2]) else size
        for start in range(0, self.batch, size):
            stop = min(start + size, self.batch)
            parts = self._condensed or condense(problem, select(self.flat, slice(start, stop)))
            if self._wants_factors and size >= self.batch:
                self._condensed = parts
            found = places(self.device, stop - start, parts, [x.shape[1] for x in parts])
            # The kernel counts instances from the batch's first.
            found[::2] = (
                x - 8 * start * stride for x, stride in zip(found[::2], found[1::2], strict=True)
            )
            yield start, stop, found

    def _address(self, x: Tensor | None) -> int:
        return 0 if x is None else places(self.device, 1, [x], [x.numel()])[0]

    def _on_the_host(
        self, schedule: Schedule, members: NDArray[np.int64], lines: NDArray[np.float64],
        inputs: Sequence[Tensor],
    ) -> Call:  # fmt: skip
        """A call that has got as far as this one, for some of its instances."""
        host = Call(schedule, self.settings)
        host.began = self.began
        start = None if self._start is None else self._start[members].cpu()
        host.load((len(members),), start, inputs).copy_(self.z[members])
        host.lines[:] = lines[members]
        return host
