"""Running a plan. Only the instances that still need an attempt pay for it."""

import functools

import torch
from torch import Tensor

from .._status import Status
from ._curvature import Examination, examine
from ._job import REPORTED, Alternatives, Backend, Job
from ._loop import interior_point
from ._polish import Polish, polish
from ._strategies import Attempt, Plan
from ._workspace import INEXACT, RUNNING, UNDEFINED_START


def carry_out(plan: Plan, backend: Backend, others: Alternatives, job: Job) -> Tensor | None:
    """Solve the job in place. Each instance ends with its best point, and is `bent` only if some
    player is surely not at a minimum there. Returns which of them needed more than the first
    attempt, or None if that settled all.
    """
    given = job.z.clone() if job.has_start and len(plan.solving) > 1 else None
    _attempt(plan.solving[0], backend, others, job)
    if not job.status.count_nonzero() and not (plan.escaping and job.bent.count_nonzero()):
        return None
    retried = job.status > Status.SOLVED_TO_ROUNDING
    for attempt in plan.solving[1:]:
        if not (unsolved := _worth_another_try(job)).any():
            break
        members = (unsolved & (job.uneven > 0) if attempt.natural else unsolved).nonzero()[:, 0]
        _retry(attempt, backend, others, job, members, given)
    retried |= _leave_saddles(plan, backend, others, job)
    for attempt in plan.sharpening:
        _retry(attempt, backend, others, job, (job.status == INEXACT).nonzero()[:, 0], job.z)
    job.status.masked_fill_(job.status == UNDEFINED_START, Status.NON_FINITE_INPUT)
    return retried


def _leave_saddles(plan: Plan, backend: Backend, others: Alternatives, job: Job) -> Tensor:
    """Returns the instances that were found on one."""
    found = torch.zeros_like(job.status, dtype=torch.bool)
    members, below = job.bent.nonzero()[:, 0], job.z.clone()
    for attempt in (*plan.escaping, None):
        if not len(members):
            break
        probe = job.select(members)
        others.examining(backend, job.z.device).run(examine, Examination(), probe)
        job.bent[members], below[members] = probe.bent, probe.z
        members = members[probe.bent > 0]
        found[members] = True
        if attempt is not None:
            members = members[job.iterations[members] < job.options.max_iterations]
            saddles = job.z[members]
            _retry(attempt, backend, others, job, members, below)
            members = members[(job.bent[members] > 0) & (job.z[members] != saddles).any(1)]
    return found


def _retry(
    attempt: Attempt,
    backend: Backend,
    others: Alternatives,
    job: Job,
    members: Tensor,
    starts: Tensor | None,
) -> None:
    """Make the attempt on these members of the job, and keep what is better."""
    if not len(members):
        return
    retry = job.select(members)
    retry.has_start = True
    retry.status.fill_(RUNNING)
    if attempt.natural:
        retry.units, retry.goal = others.units(retry), 0.0
    if attempt.start != "best":
        retry.has_start = starts is not None and attempt.start != "guess"
        retry.z = retry.z if starts is None else starts[members]
    if attempt.start == "scattered":
        _scatter(backend, retry, attempt.seed)
    elif attempt.start == "vertex":
        retry.z, retry.has_start = others.vertices(retry), True
    _attempt(attempt, backend, others, retry)
    _merge(job, retry, members, tells_why=attempt.rule is not None)


def _attempt(attempt: Attempt, backend: Backend, others: Alternatives, job: Job) -> None:
    backend = others.pivoting(backend, job.z.device) if attempt.pivoting else backend
    wants_factors, job.wants_factors = job.wants_factors, False
    if attempt.rule is not None:
        if job.options.verbose:
            lines = min(job.options.max_iterations, 2000)
            job.history = torch.full((lines, len(REPORTED)), -1.0, dtype=torch.float64)
        folds = attempt.folded and not job.options.smoothing
        (others.folded(backend) if folds else backend).run(interior_point, attempt.rule, job)
        job.has_start = True
    job.wants_factors = wants_factors
    backend.run(polish, _loosened(attempt.polish) if job.options.is_loose else attempt.polish, job)
    if job.options.verbose:
        _print_table(attempt, backend, job)


@functools.cache
def _loosened(settings: Polish) -> Polish:
    return settings if settings.scaled else settings._replace(is_loose=True, sweeps=2)


def _worth_another_try(job: Job) -> Tensor:
    status = job.status
    failed = (status == Status.STALLED) | (status == Status.DIVERGED) | (status == UNDEFINED_START)
    out_of_steps = job.iterations >= job.options.max_iterations
    return failed & ~out_of_steps


def _scatter(backend: Backend, job: Job, seed: int) -> None:
    """Move the start at random, in the same way for every instance."""
    backend.run(polish, Polish(rounds=0), job)  # fills in the guess
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(2, job.z.shape[1], generator=generator, dtype=torch.float64).to(
        job.z.device
    )
    job.z = job.z * noise[0].exp() + noise[1].abs() * noise[0].sign() * 3.0 ** (seed % 3 - 1)
    job.has_start = True
    job.status.fill_(RUNNING)


def _merge(job: Job, retry: Job, members: Tensor, tells_why: bool) -> None:
    """A minimum comes before a saddle, then an accurate point, then one that meets `tol`, then the
    least residual. A failure's status is kept if it `tells_why`, which a polish alone does not.
    """
    old = job.select(members)
    before, after = _rank(old), _rank(retry)
    solved = after > before
    better = solved | ((after == before) & ((retry.residual < old.residual) | (retry.bent > 0)))
    for name in ("z", "residual", "bent"):
        getattr(job, name)[members[better]] = getattr(retry, name)[better]
    job.uneven[members[better]] = retry.uneven[better] if retry.units is None else 1.0
    job.iterations[members] = retry.iterations
    explains = (before == 0) & (retry.status != UNDEFINED_START) & tells_why
    informative = (better & (after > 0)) | explains
    job.status[members[informative]] = retry.status[informative]


def _rank(job: Job) -> Tensor:
    accuracy = 2 * (job.status <= Status.SOLVED_TO_ROUNDING) + (job.status == INEXACT)
    return accuracy + 2 * ((accuracy > 0) & (job.bent == 0))


def _print_table(attempt: Attempt, backend: Backend, job: Job) -> None:
    solved = int((job.status <= Status.SOLVED_TO_ROUNDING).sum())
    print(f"attempt {attempt.name!r} on backend {backend.name!r}, first of {len(job)} instances:")
    print(f"{'iteration':>10}{'residual':>12}{'barrier':>12}{'step':>12}{'damping':>12}")
    for iteration, *values in [] if job.history is None else job.history.tolist():
        if iteration >= 0:
            print(f"{iteration:10.0f}" + "".join(f"{value:12.2e}" for value in values))
    print(f"{'polish':>10}{job.residual[0]:12.2e}\nsolved {solved} of {len(job)}")
    job.history = None
