"""One call of a layer, below autograd: flat tensors in, a solved job out."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._status import Status
from .backends._choice import Backends
from .backends.tensor._evaluators import over_batch
from .compiler._trace import Trace
from .derivatives._linearization import Linearization
from .solver._job import Job, Options
from .solver._ladder import climb
from .solver._residual import violation
from .solver._rungs import Rung, sharpening
from .solver._workspace import INEXACT, RUNNING


class Call:
    job: Job
    inexact: Tensor | None = None  # who is solved but not accurate; None if all is well
    linearization: Linearization

    def __init__(
        self,
        backends: Backends,
        request: Any,
        rungs: Sequence[Rung],
        options: Options,
        goal: float,
        device: torch.device,
        differentiable: bool,
    ) -> None:
        self.backends, self.request, self.rungs, self.options = backends, request, rungs, options
        self.goal, self.device, self.differentiable = goal, device, differentiable

    def solve(
        self, batch: int, start: Tensor | None, inputs: Sequence[Tensor]
    ) -> tuple[Tensor, ...]:
        backends, device, trace = self.backends, self.device, self.backends.model.trace
        backend = backends.get(self.request, batch, device)
        flat = [x.detach().resolve_neg().contiguous() for x in inputs]
        if batch:
            backends.model.index_check(flat)
        z = torch.empty(batch, backends.model.size, dtype=torch.float64, device=device)
        job = self.job = Job(
            self.options,
            trace.problem._prepare(flat, trace.patterns),
            z if start is None else z.copy_(start),
            status=torch.full((batch,), int(RUNNING), device=device),
            iterations=torch.zeros(batch, dtype=torch.int64, device=device),
            residual=z.new_empty(batch),
            uneven=z.new_empty(batch),
            has_start=start is not None,
            wants_factors=self.differentiable,
            goal=self.goal,
        )
        last = sharpening(backends.model.minimises)
        retried = climb(self.rungs, last, backend, backends, job) if batch else None
        if retried is not None:
            self.inexact = job.status == INEXACT
            job.status.masked_fill_(self.inexact, Status.SOLVED_TO_ROUNDING)
            _judge_close_calls(trace, job)
        if self.differentiable:
            self.linearization = Linearization(backends, backend, job, retried, self.inexact)
        return job.z, job.status, job.residual, job.iterations


def _judge_close_calls(trace: Trace, job: Job) -> None:
    """Where rounding decides whether the residual is within `tol`, PyTorch's rounding counts."""
    members = (job.status == Status.SOLVED_TO_ROUNDING).nonzero()[:, 0]
    if not len(members):
        return
    close = job.select(members)
    f = over_batch(trace.function, close.z, close.inputs)
    lower, upper = over_batch(trace.bounds, close.z, close.inputs)
    error = violation(f, close.z, lower, upper, job.options.smoothing).amax(1).abs()
    job.residual[members] = error = error.where(error.isfinite(), close.residual)
    job.status[members[error <= job.options.tol]] = Status.SOLVED
