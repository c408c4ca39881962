"""Attempts, from fast to careful. Only the instances still unsolved pay for the next one."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._status import Status
from ._job import REPORTED, Alternatives, Backend, Job
from ._loop import interior_point
from ._polish import Polish, polish
from ._rungs import Rung
from ._workspace import INEXACT, NO_SOLUTION, RUNNING, UNDEFINED_START


def climb(
    rungs: Sequence[Rung],
    sharpening: Sequence[Rung],
    backend: Backend,
    others: Alternatives,
    job: Job,
) -> Tensor | None:
    """Solve the job in place. Each instance ends with its best point, and a public status or
    INEXACT. Returns which of them needed more than the first attempt, or None if that settled all.
    """
    given = job.z.clone() if job.has_start and len(rungs) > 1 else None
    _attempt(rungs[0], backend, others, job)
    if not job.status.count_nonzero():
        return None
    retried = job.status > Status.SOLVED_TO_ROUNDING
    for rung in rungs[1:]:
        if not (unsolved := _worth_another_try(job)).any():
            break
        members = (unsolved & (job.uneven > 0) if rung.natural else unsolved).nonzero()[:, 0]
        if not len(members):
            continue
        retry = _again(job, members, rung, others)
        retry.has_start = given is not None and rung.start != "guess"
        retry.z = retry.z if given is None else given[members]
        if rung.start == "scattered":
            _scatter(backend, retry, rung.seed)
        elif rung.start == "vertex":
            retry.z, retry.has_start = others.vertices(retry), True
        _attempt(rung, backend, others, retry)
        if rung.rule is None:  # a polish that fails says nothing of why
            retry.status.masked_fill_(retry.status == Status.STALLED, UNDEFINED_START)
        _merge(job, retry, members)
    for rung in sharpening:
        members = (job.status == INEXACT).nonzero()[:, 0]
        if not len(members):
            break
        retry = _again(job, members, rung, others)
        _attempt(rung, backend, others, retry)
        _merge(job, retry, members)
    job.status.masked_fill_(job.status == NO_SOLUTION, Status.DIVERGED)
    job.status.masked_fill_(job.status == UNDEFINED_START, Status.NON_FINITE_INPUT)
    return retried


def _again(job: Job, members: Tensor, rung: Rung, others: Alternatives) -> Job:
    retry = job.select(members)
    retry.status.fill_(RUNNING)
    if rung.natural:
        retry.units, retry.goal = others.units(retry), 0.0
    return retry


def _attempt(rung: Rung, backend: Backend, others: Alternatives, job: Job) -> None:
    backend = others.pivoting(backend, job.z.device) if rung.pivoting else backend
    wants_factors, job.wants_factors = job.wants_factors, False
    if rung.rule is not None:
        if job.options.verbose:
            lines = min(job.options.max_iterations, 2000)
            job.history = torch.full((lines, len(REPORTED)), -1.0, dtype=torch.float64)
        folds = rung.folded and not job.options.smoothing
        (others.folded(backend) if folds else backend).run(interior_point, rung.rule, job)
        job.has_start = True
    job.wants_factors = wants_factors
    backend.run(polish, _loosened(rung.polish) if job.options.is_loose else rung.polish, job)
    if job.options.verbose:
        _print_table(rung, backend, job)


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


def _merge(job: Job, retry: Job, members: Tensor) -> None:
    inexact, was_inexact = retry.status == INEXACT, job.status[members] == INEXACT
    solved = (retry.status <= Status.SOLVED_TO_ROUNDING) | (inexact & ~was_inexact)
    better = solved | ((retry.residual < job.residual[members]) & (inexact | ~was_inexact))
    job.z[members[better]] = retry.z[better]
    job.residual[members[better]] = retry.residual[better]
    job.uneven[members[better]] = retry.uneven[better] if retry.units is None else 1.0
    job.iterations[members] = retry.iterations
    informative = solved | ((retry.status != UNDEFINED_START) & ~was_inexact)
    job.status[members[informative]] = retry.status[informative]


def _print_table(rung: Rung, backend: Backend, job: Job) -> None:
    solved = int((job.status <= Status.SOLVED_TO_ROUNDING).sum())
    print(f"attempt {rung.name!r} on backend {backend.name!r}, first of {len(job)} instances:")
    print(f"{'iteration':>10}{'residual':>12}{'barrier':>12}{'step':>12}{'damping':>12}")
    for iteration, *values in [] if job.history is None else job.history.tolist():
        if iteration >= 0:
            print(f"{iteration:10.0f}" + "".join(f"{value:12.2e}" for value in values))
    print(f"{'polish':>10}{job.residual[0]:12.2e}\nsolved {solved} of {len(job)}")
    job.history = None
