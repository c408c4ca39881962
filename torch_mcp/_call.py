"""One call of a layer, below autograd: flat tensors in, a solved job out."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .backends._choice import Backends
from .derivatives._linearization import Linearization
from .solver._job import Job, Options
from .solver._ladder import Rung, climb
from .solver._workspace import RUNNING


class Call:
    job: Job
    linearization: Linearization

    def __init__(
        self,
        backends: Backends,
        request: Any,
        rungs: Sequence[Rung],
        options: Options,
        device: torch.device,
        differentiable: bool,
        verbose: bool,
    ) -> None:
        self.backends, self.request, self.rungs, self.options = backends, request, rungs, options
        self.device, self.differentiable, self.verbose = device, differentiable, verbose

    def solve(self, batch: int, start: Tensor | None, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        backends, device, trace = self.backends, self.device, self.backends.model.trace
        backend = backends.get(self.request, batch, device)
        flat = [x.detach().resolve_neg().contiguous() for x in inputs]
        z = torch.empty(batch, backends.model.size, dtype=torch.float64, device=device)
        job = self.job = Job(
            self.options,
            trace.problem._prepare(flat, trace.patterns),
            z if start is None else z.copy_(start),
            status=torch.full((batch,), int(RUNNING), device=device),
            iterations=torch.zeros(batch, dtype=torch.int64, device=device),
            residual=z.new_empty(batch),
            has_start=start is not None,
            wants_factors=self.differentiable,
        )
        if batch:
            climb(self.rungs, backend, lambda: backends.pivoting(backend, device), job, self.verbose)
        if self.differentiable:
            self.linearization = Linearization(backends, backend, job)
        return job.z, job.status, job.residual, job.iterations
