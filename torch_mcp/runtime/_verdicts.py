"""What is left to decide after the driver, for a batch that is not plainly solved."""

import numpy as np
from torch import Tensor

from ..backends.native._job import select
from ..backends.tensor._evaluators import over_batch
from ..results._status import Certificate, Status
from ..solver._constants import DIVERGED, FEASIBLE_ONLY, INEXACT, INFEASIBLE, NO_SOLUTION, SOLVED
from ..solver._residual import has_ray, violation
from ._driver import Need
from ._run import Run
from ._schedule import Schedule


def certify(run: Run) -> None:
    """Set each instance's `Certificate`, from the rays that its attempts found.

    A quadratic program that has a feasible point but no solution is unbounded (Frank and Wolfe,
    1956). Where feasibility is still open, a QP is solved again without its cost.
    """
    problem = run.backends.compiled
    status = run.statuses
    model = run.backends.model
    ray = has_ray(status)
    infeasible = status == INFEASIBLE
    feasible = status == FEASIBLE_ONLY
    members = np.flatnonzero(np.isin(status, (NO_SOLUTION, DIVERGED)))
    if not problem.is_program:
        infeasible = ray
    elif problem.quadratic and len(members):
        rows = [x for x in run.schedule.table if x.need == Need.UNSOLVED and x.on != "condensed"]
        request = run.backends.resolve(run.schedule.request, run.batch, run.device)
        bare = Run(Schedule(run.backends, rows, request, run.device), run.settings)
        bare.began = run.began
        inputs = select(model.problem._without_cost(run.flat), members)
        bare.solve((len(members),), None, inputs)
        infeasible[members] = has_ray(bare.statuses)
        feasible[members] = np.isin(bare.statuses, (SOLVED, INEXACT))
    unbounded = ray & feasible & (problem.player.max() == 0)  # a game can lack a solution anyway
    found = np.where(infeasible, Certificate.INFEASIBLE, Certificate.UNBOUNDED * unbounded)
    run.results[2] = found.reshape(run.results.shape[1:])


def judge_close_calls(run: Run, given: list[Tensor]) -> None:
    """Where rounding decides whether the residual is within `tol`, PyTorch's rounding counts."""
    status, residual = (run.results[k, ...].reshape(-1) for k in (0, 4))
    if not len(members := np.flatnonzero(status == Status.SOLVED_TO_ROUNDING)):
        return
    model = run.backends.model
    z = run.z[members]
    inputs = select(given, members)
    f = over_batch(model.function, z, inputs)
    lower, upper = over_batch(model.bounds, z, inputs)
    error = violation(f, z, lower, upper, run.settings.smoothing).amax(1).abs().cpu().numpy()
    residual = residual.view(np.float64)
    residual[members] = np.where(np.isfinite(error), error, residual[members])
    status[members[residual[members] <= run.settings.tol]] = Status.SOLVED
