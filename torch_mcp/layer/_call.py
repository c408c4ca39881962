"""One call of a layer, below autograd: flat tensors in, a solved job out."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..backends._backends import Backends
from ..backends.tensor._evaluators import over_batch
from ..compiler._trace import Trace
from ..derivatives._linearization import Linearization
from ..problems._affine import LCP
from ..results._status import Certificate, Doubt, Status
from ..solver._attempts import carry_out
from ..solver._certificates import certify, has_ray
from ..solver._job import Backend, Job, Options, filled
from ..solver._residual import violation
from ..solver._strategies import Plan
from ..solver._workspace import INEXACT, RUNNING


class Call:
    job: Job
    doubts: Tensor | None = None  # each instance's `Doubt`; None if all are plainly solved
    linearization: Linearization

    def __init__(
        self,
        backends: Backends,
        request: Any,
        plan: Plan,
        options: Options,
        goal: float,
        device: torch.device,
        differentiable: bool,
    ) -> None:
        self.backends, self.request, self.plan, self.options = backends, request, plan, options
        self.goal, self.device, self.differentiable = goal, device, differentiable

    def solve(
        self, batch: int, start: Tensor | None, inputs: Sequence[Tensor]
    ) -> tuple[Tensor, ...]:
        backends, device, trace = self.backends, self.device, self.backends.model.trace
        backend = backends.get(self.request, batch, device)
        given = [(x.detach() if x.requires_grad else x).resolve_neg().contiguous() for x in inputs]
        if batch:
            backends.model.index_check(given)
        flat = trace.problem._prepare(given, trace.patterns)
        is_plain = flat is given and start is None and not self.options.verbose
        z = torch.empty(batch, backends.model.size, dtype=torch.float64, device=device)
        job = self.job = Job(
            self.options,
            flat,
            z if start is None else z.copy_(start),
            status=filled(batch, int(RUNNING), device),
            iterations=filled(batch, 0, device),
            residual=z.new_empty(batch),
            uneven=z.new_empty(batch),
            bent=z.new_empty(batch),
            objective=z.new_empty(batch, trace.cost_count),
            has_start=start is not None,
            wants_factors=self.differentiable,
            goal=self.goal,
            condensed=backends.condensed(batch, flat) if self.plan.solving[0].condensed else None,
            launches=[] if is_plain and not self.differentiable else None,
        )
        retried = carry_out(self.plan, backend, backends, job) if batch else None
        certificate, doubts = filled(batch, Certificate.NONE, device), filled(batch, 0, device)
        inexact = None
        if retried is not None and len(job.unsettled()):
            job.objective.nan_to_num_(0.0, 0.0, 0.0)  # of an unsolved instance
            if backends.model.affine:
                certificate = self._certify(backend)
            inexact = job.status == INEXACT
            self.doubts = doubts = inexact * int(Doubt.INEXACT) + (job.bent > 0) * int(Doubt.SADDLE)
            job.status.masked_fill_(inexact, Status.SOLVED_TO_ROUNDING)
            _judge_close_calls(trace, job)
        if self.differentiable:
            self.linearization = Linearization(backends, backend, job, retried, inexact)
        return job.z, job.objective, job.status, job.residual, job.iterations, certificate, doubts

    def _certify(self, backend: Backend) -> Tensor:
        """Turns the statuses that hold a ray into the public one."""
        job, model = self.job, self.backends.model
        problem = model.trace.problem
        is_program = model.trace.layout.primal_count is not None or (
            model.minimises and not isinstance(problem, LCP)
        )
        plan = Plan(self.plan.solving)
        certificate = certify(
            job,
            is_program,
            problem._without_cost(job.inputs),
            lambda bare: carry_out(plan, backend, self.backends, bare),
        )
        if model.player.max() > 0:  # a game can lack a solution although no cost is unbounded
            certificate.masked_fill_(certificate == Certificate.UNBOUNDED, Certificate.NONE)
        job.status.masked_fill_(has_ray(job.status), Status.DIVERGED)
        return certificate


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
