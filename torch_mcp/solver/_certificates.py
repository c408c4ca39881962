"""Telling an infeasible affine problem from an unbounded one."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..results._status import Certificate, Status
from ._job import Job
from ._workspace import FEASIBLE_ONLY, INEXACT, INFEASIBLE, NO_SOLUTION, RUNNING


def has_ray(status: Tensor) -> Tensor:
    return (status == NO_SOLUTION) | (status == INFEASIBLE) | (status == FEASIBLE_ONLY)


def certify(
    job: Job, is_program: bool, costless: list[Tensor] | None, solve: Callable[[Job], object]
) -> Tensor:
    """Each instance's `Certificate`, from the rays that its attempts found.

    A quadratic program that has a feasible point but no solution is unbounded (Frank and Wolfe,
    1956). Where feasibility is still open it is settled with the `costless` inputs, if there are.
    """
    ray, infeasible = has_ray(job.status), job.status == INFEASIBLE
    if not is_program:
        return Certificate.INFEASIBLE * ray
    feasible = job.status == FEASIBLE_ONLY
    undecided = (job.status == NO_SOLUTION) | (job.status == Status.DIVERGED)
    if costless is not None and len(members := undecided.nonzero()[:, 0]):
        bare = replace(job, inputs=costless, has_start=False).select(members)
        bare.status.fill_(RUNNING)
        bare.iterations.zero_()
        solve(bare)
        infeasible[members] = has_ray(bare.status)
        feasible[members] = (bare.status == Status.SOLVED) | (bare.status == INEXACT)
    return torch.where(infeasible, Certificate.INFEASIBLE, Certificate.UNBOUNDED * (ray & feasible))
