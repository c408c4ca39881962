"""One call on a GPU: a launch and a wait, and the rest of the table for any who need it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._checks import Shape
from ..backends._memory import chunk_bytes, kept_bytes
from ..backends.block._condensed import bytes_to_condense, condense
from ..backends.block._forms import CondensedForm, Form
from ..backends.cuda._launch import places
from ..backends.linalg._condensed import shares_matrices
from ..backends.native._clock import now
from ..backends.native._job import Outcome, as_rows, select
from ..compiler.ir._kernels import Indices
from ..results._status import Status
from ..solver._constants import (
    CROSSED_BOUNDS,
    INEXACT,
    ITERATION_LIMIT,
    JUMPING,
    NON_FINITE_INPUT,
    RUNNING,
    SOLVED,
    UNSUITED,
)
from ._block import COUNTER_COUNT, UNSETTLED, Arguments, Variant
from ._call import Call
from ._driver import FAILED, STANDING_SIZE, Standing, line_length
from ._kernel import Kernels, ScheduleKernel
from ._run import Settings
from ._schedule import Schedule

_SUSPECT = STANDING_SIZE + Outcome.positions["suspect"]
_STALE, _REJECTED = Standing.positions["is_stale"], Standing.positions["is_rejected"]
_OPEN = *FAILED, JUMPING, RUNNING, UNSUITED, INEXACT  # some row may take these
_FINAL = SOLVED, ITERATION_LIMIT, NON_FINITE_INPUT, CROSSED_BOUNDS  # and these need no verdict

Picked = TypeVar("Picked")


def new_call(schedule: Schedule, settings: Settings, wants_factors: bool = False) -> Call:
    return (KernelCall if schedule.request == "cuda" else Call)(schedule, settings, wants_factors)


class KernelCall(Call):
    """The ledger and the results stay on the device, unless some instance is unsettled."""

    _kept: Tensor | None = None
    _condensed: list[Tensor] | None = None

    def prepare(self, schedule: Schedule, batch: int, inputs: Sequence[Tensor]) -> None:
        found = self._kernels(schedule)
        _ = found.second
        found.on_the_host.prepare(batch, inputs, not self.settings.smoothing)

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
            found = self._compiled(lambda x: x.first)
            self.factors_row = found.factors_row
            if self._wants_factors and self._can_keep(batch):
                self._kept = empty(batch, found.kept_size)
                self.factors = [self._kept]
            unsettled = self._launch(found, empty(batch, problem.size))
        self._read_results()  # while the kernel runs
        self.unsettled = int(unsettled)
        return z

    def settle(self, given: Sequence[Tensor]) -> None:
        """The second kernel goes on with the instances that another row may help, and the host
        with those that are left, or that need a verdict.
        """
        lines = self._download()
        is_suspect = lines[:, _SUSPECT] > 0
        members = self._in_time(np.isin(lines[:, STANDING_SIZE], _OPEN) | is_suspect)
        if len(members) and (second := self._compiled(lambda x: x.second)):
            self._launch(second, torch.empty_like(self.z), members=members)
            self._ledger[members, _STALE] = 1.0
            lines = self._download()
            is_suspect[:] = False
        members = self._in_time(~np.isin(lines[:, STANDING_SIZE], _FINAL) | is_suspect)
        if len(members):
            self._settle_on_the_host(members, lines, given)
        self._read_results()
        self._statuses = lines[:, STANDING_SIZE]
        self.unsettled = int(np.count_nonzero(self.results[0] | self.results[3]))

    def differentiate(
        self, schedule: Schedule, columns: Tensor, solutions: Tensor, resumes: bool = False
    ) -> list[int]:
        found = self._kernels(schedule)
        linear = columns, solutions = tuple(x.view(-1, *self.z.shape) for x in (columns, solutions))
        if not self._launch(found.first, self.z, linear):
            return []
        members = np.flatnonzero(self._ledger[:, _REJECTED].cpu().numpy())
        if found.second:
            self._launch(found.second, self.z, linear, members)
        lines = self._ledger.cpu().numpy()
        if not len(members := np.flatnonzero(lines[:, _REJECTED])):
            return []
        own = [x.cpu() for x in select(self.flat, members)]
        host = self._on_the_host(members, lines, own)
        part = solutions[:, members].cpu().contiguous()
        rhs = columns[:, members].cpu().contiguous()
        failed = host.differentiate(found.on_the_host, rhs, part, resumes=True)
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

    def _download(self) -> NDArray[np.float64]:
        """Set `results`. Returns the ledger."""
        self.results = self._results.cpu().numpy()
        self.is_late = bool((self.results[0] == Status.TIME_LIMIT).any())
        return self._ledger.cpu().numpy()

    def _in_time(self, mask: NDArray[np.bool_]) -> Indices:
        return np.flatnonzero(mask & (self.results[0, ...].ravel() != Status.TIME_LIMIT))

    def _settle_on_the_host(
        self, members: Indices, lines: NDArray[np.float64], given: Sequence[Tensor]
    ) -> None:
        model = self.backends.model
        own = [x.cpu() for x in select(list(map(as_rows, given, model.sizes)), members)]
        host = self._on_the_host(members, lines, model.compressed(own))
        host.drive(resumes=True)
        host.settle(own)
        self.is_late |= host.is_late
        lines[members] = host.lines
        lines[members, _STALE] = 1.0
        players = self.backends.compiled.cost_count
        self.results[:5].reshape(5, -1)[:, members] = host.results[:5]
        costs = self.results[5:].reshape(self.batch, players)
        costs[members] = host.results[5:].reshape(len(members), players)
        self.z[members] = host.z.to(self.device)
        self._ledger.copy_(torch.from_numpy(lines))
        self._results.copy_(torch.from_numpy(self.results))

    def _compiled(self, pick: Callable[[Kernels], Picked]) -> Picked:
        """One of this call's kernels. Compiling it does not count against a deadline."""
        before = now()
        found = pick(self._kernels(self.schedule))
        self.began += now() - before
        return found

    def _kernels(self, schedule: Schedule) -> Kernels:
        is_forward = schedule is self.schedule
        has_deadline = is_forward and self.settings.time_limit is not None
        variant = Variant(not is_forward, self.settings.smoothing > 0, has_deadline)
        return self.backends.once((schedule, variant), lambda: Kernels(schedule, variant))

    def _can_keep(self, batch: int) -> bool:
        size = self._kernels(self.schedule).first.kept_size
        return 0 < 8 * batch * size <= kept_bytes(self.device)

    def _launch(
        self, found: ScheduleKernel, trial: Tensor, linear: Sequence[Tensor] = (),
        members: Indices | None = None,
    ) -> Tensor:  # fmt: skip
        """Returns how many instances are unsettled. Reading that is the one wait for the device."""
        settings = self.settings
        counts = []
        listed = None if members is None else torch.from_numpy(members).to(self.device)
        count = self.batch if listed is None else len(listed)
        for start, stop, inputs in self._chunks(found.form, count):
            counters = torch.zeros(COUNTER_COUNT, dtype=torch.int64, device=self.device)
            left = self.began + int(1e9 * min(settings.time_limit or 0.0, 1e9)) - now()
            arguments = Arguments(
                counters=counters.data_ptr(),
                start=start,
                stop=stop,
                turn=max(self.schedule.turns.get(self.batch, 0) - start, 0),
                instances=0 if listed is None else listed.data_ptr(),
                batch=self.batch,
                ledger=self._ledger.data_ptr(),
                results=self._results.data_ptr(),
                given=self._address(self._start),
                best=self.z.data_ptr(),
                trial=trial.data_ptr(),
                factors=self._address(self._kept),
                column_count=len(linear[0]) if linear else 0,
                columns=self._address(linear[0]) if linear else 0,
                solutions=self._address(linear[1]) if linear else 0,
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

    def _chunks(self, form: Form, count: int) -> Iterator[tuple[int, int, list[int]]]:
        """Runs of instances, each with its inputs' addresses and strides."""
        problem = self.backends.compiled
        if not isinstance(form, CondensedForm):
            yield 0, count, places(self.device, self.batch, self.inputs, problem.sizes)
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
        self, members: Indices, lines: NDArray[np.float64], inputs: Sequence[Tensor]
    ) -> Call:
        """A call that has got as far as this one, for some of its instances."""
        host = Call(self._kernels(self.schedule).on_the_host, self.settings)
        host.began = self.began
        start = None if self._start is None else self._start[members].cpu()
        host.load((len(members),), start, inputs).copy_(self.z[members])
        host.lines[:] = lines[members]
        return host
