"""Running a plan. Only the instances that still need an attempt pay for it."""

import functools

import torch
from torch import Tensor

from ..results._status import Status
from ._curvature import Examination, examine
from ._job import REPORTED, Alternatives, Backend, Job
from ._loop import interior_point
from ._polish import Polish, polish
from ._strategies import Attempt, Plan
from ._workspace import INEXACT, RUNNING, UNDEFINED_START, UNSUITED


def carry_out(plan: Plan, backend: Backend, others: Alternatives, job: Job) -> Tensor | None:
    """Solve the job in place. Each instance ends with its best point, and is `bent` only if some
    player is surely not at a minimum there. Returns which of them needed more than the first
    attempt, or None if that settled all.
    """
    given = job.z.clone() if job.has_start and len(plan.solving) > 1 else None
    _attempt(plan.solving[0], backend, others, job)
    if not len(members := job.unsettled()):
        return None
    job.launches = None
    if plan.solving[0].condensed and len(members) == len(job) and (job.status == UNSUITED).all():
        job.status.fill_(RUNNING)
        job.has_start, job.factors, job.condensed = given is not None, None, None
        job.z = job.z if given is None else given
        rest = tuple(attempt for attempt in plan.solving if not attempt.condensed)
        return carry_out(plan._replace(solving=rest), backend, others, job)
    if len(members) == len(job):
        return _go_on(plan, backend, others, job, given)
    left, retried = job.select(members), torch.zeros_like(job.status, dtype=torch.bool)
    retried[members] = _go_on(
        plan, backend, others, left, given if given is None else given[members]
    )
    for name in ("z", "status", "iterations", "residual", "uneven", "bent", "objective"):
        getattr(job, name)[members] = getattr(left, name)
    return retried


def _go_on(
    plan: Plan, backend: Backend, others: Alternatives, job: Job, given: Tensor | None
) -> Tensor:
    """All that follows the first attempt."""
    retried = job.status > Status.SOLVED_TO_ROUNDING
    for attempt in plan.solving[1:]:
        if not (unsolved := _worth_another_try(job)).any():
            break
        if attempt.condensed:
            unsolved &= job.status != UNSUITED
        members = (unsolved & (job.uneven > 0) if attempt.natural else unsolved).nonzero()[:, 0]
        _retry(attempt, backend, others, job, members, given)
    _sharpen(plan, backend, others, job, job.status == INEXACT)
    retried |= _leave_saddles(plan, backend, others, job)
    job.status.masked_fill_(job.status == UNDEFINED_START, Status.NON_FINITE_INPUT)
    return retried


def _sharpen(plan: Plan, backend: Backend, others: Alternatives, job: Job, among: Tensor) -> None:
    for attempt in plan.sharpening:
        if not len(members := (among & (job.status == INEXACT)).nonzero()[:, 0]):
            break
        _retry(attempt, backend, others, job, members, job.z)


def _leave_saddles(plan: Plan, backend: Backend, others: Alternatives, job: Job) -> Tensor:
    """Examine the suspects, and descend from those on a saddle. Returns who has moved."""
    moved, members = torch.zeros_like(job.status, dtype=torch.bool), job.bent.nonzero()[:, 0]
    for count, attempt in enumerate((*plan.escaping, None)):
        if not len(members):
            break
        below = job.select(members)
        below.has_start = True
        others.examining(backend, job.z.device).run(examine, Examination(doubts=not count), below)
        job.bent[members] = below.bent
        able = (below.bent > 0) & (below.iterations < job.options.max_iterations)
        if attempt is None or not able.any():
            break
        members, below = members[able], below.select(able.nonzero()[:, 0])
        _reopen(attempt, others, below)
        _attempt(attempt, backend, others, below)
        _sharpen(plan, backend, others, below, below.status == INEXACT)
        job.iterations[members] = below.iterations
        solved = _rank(below) > 0
        _keep(job, below, members, solved)
        job.status[members[solved]], moved[members[solved]] = below.status[solved], True
        members = members[solved & (below.bent > 0)]
    return moved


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
    _reopen(attempt, others, retry)
    if attempt.start != "best":
        retry.has_start = starts is not None and attempt.start != "guess"
        retry.z = retry.z if starts is None else starts[members]
    if attempt.start == "scattered":
        _scatter(backend, retry, attempt.seed)
    elif attempt.start == "vertex":
        retry.z, retry.has_start = others.points.vertices(retry), True
    _attempt(attempt, backend, others, retry)
    _merge(job, retry, members, tells_why=attempt.rule is not None)


def _reopen(attempt: Attempt, others: Alternatives, job: Job) -> None:
    job.status.fill_(RUNNING)
    if attempt.natural:
        job.units, job.goal = others.points.units(job), 0.0


def _attempt(attempt: Attempt, backend: Backend, others: Alternatives, job: Job) -> None:
    backend = others.pivoting(backend, job.z.device) if attempt.pivoting else backend
    backend = job.condensed if attempt.condensed and job.condensed else backend
    wants_factors, job.wants_factors = job.wants_factors, False
    if attempt.rule is not None:
        if job.options.verbose:
            lines = min(job.options.max_iterations, 2000)
            job.history = torch.full((lines, len(REPORTED)), -1.0, dtype=torch.float64)
        folds = attempt.folded and not job.options.smoothing
        goal, job.goal = job.goal, job.goal * attempt.goal_share
        (others.folded(backend) if folds else backend).run(interior_point, attempt.rule, job)
        job.has_start, job.goal = True, goal
    job.wants_factors = wants_factors
    backend.run(polish, _loosened(attempt.polish) if job.options.is_loose else attempt.polish, job)
    job.has_start = True
    if job.options.verbose:
        _print_table(attempt, backend, job)


@functools.cache
def _loosened(settings: Polish) -> Polish:
    return settings if settings.scaled else settings._replace(is_loose=True, sweeps=2)


def _worth_another_try(job: Job) -> Tensor:
    status = job.status
    failed = (status == Status.STALLED) | (status == Status.DIVERGED) | (status == UNDEFINED_START)
    out_of_steps = job.iterations >= job.options.max_iterations
    return (failed & ~out_of_steps) | (status == UNSUITED)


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
    """A failure's status is kept if it `tells_why`, which a polish alone does not."""
    before, after = _rank(job)[members], _rank(retry)
    better = (after > before) | ((after == before) & (retry.residual < job.residual[members]))
    _keep(job, retry, members, better)
    job.iterations[members] = retry.iterations
    explains = (before == 0) & (retry.status != UNDEFINED_START) & tells_why
    explains |= job.status[members] == UNSUITED
    informative = (after > before) | explains
    job.status[members[informative]] = retry.status[informative]


def _keep(job: Job, retry: Job, members: Tensor, chosen: Tensor) -> None:
    for name in ("z", "residual", "bent", "objective"):
        getattr(job, name)[members[chosen]] = getattr(retry, name)[chosen]
    job.uneven[members[chosen]] = retry.uneven[chosen] if retry.units is None else 1.0


def _rank(job: Job) -> Tensor:
    """2 for an accurate point, 1 for one that only meets `tol`, and 0 for a failure."""
    return 2 * (job.status <= Status.SOLVED_TO_ROUNDING) + (job.status == INEXACT)


def _print_table(attempt: Attempt, backend: Backend, job: Job) -> None:
    solved = int((job.status <= Status.SOLVED_TO_ROUNDING).sum())
    print(f"attempt {attempt.name!r} on backend {backend.name!r}, first of {len(job)} instances:")
    print(f"{'iteration':>10}{'residual':>12}{'barrier':>12}{'step':>12}{'damping':>12}")
    for iteration, *values in [] if job.history is None else job.history.tolist():
        if iteration >= 0:
            print(f"{iteration:10.0f}" + "".join(f"{value:12.2e}" for value in values))
    print(f"{'polish':>10}{job.residual[0]:12.2e}\nsolved {solved} of {len(job)}")
    job.history = None
