"""Telling the caller, once a call, of instances that failed or are in doubt."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._checks import Shape, warn
from ..backends.native._job import select
from ..compat._pytorch import transforms_suspended
from ..compiler.tracing._jumps import TABLE_READ
from ..compiler.tracing._trace import CPU
from ..results._solution import Solution, SolveError, SolveWarning
from ..results._status import Certificate, Doubt, Status
from ..runtime._run import Run
from ..solver._residual import violation

_INEXACT = (
    "They meet tol, but could not be sharpened, so z and its gradient may be off. This happens "
    "where F is flat at the solution, or only tends to zero, and where constraints leave no room. "
    "Add a small strictly convex cost, or smoothing."
)
_SADDLE = (
    "They are stationary points at which some player could still gain by a small move, and no "
    "attempt found a better one. Check that each cost has a minimum, or pass another init."
)
DOUBTS = {Doubt.INEXACT: ("inexact", _INEXACT), Doubt.SADDLE: ("not at a minimum", _SADDLE)}
_JUMPS = (
    "F may jump at these operations, and then may have no zero. Write them with abs, clamp, "
    "maximum or a smooth function instead: see docs/corners.md."
)
_TABLES = "To read a table smoothly, use torch_mcp.interpolate."
_PROVED = {
    Certificate.INFEASIBLE: "infeasible, since the constraints cannot all hold",
    Certificate.UNBOUNDED: "unbounded, since the cost falls without limit",
}
_MOST_JUMPS, _MOST_NAMED = 8, 3


class Share(NamedTuple):
    """Some instances of a call, and the run that solved them."""

    run: Run
    places: NDArray[np.int64]  # of each of the run's instances, in the call's flat batch


def report(shares: Sequence[Share], batch: Shape, solution: Solution, on_failure: str) -> None:
    """The shares make up the call."""
    if on_failure != "ignore" and any(run.unsettled for run, _ in shares):
        with transforms_suspended():
            _report(shares, batch, solution, raises=on_failure == "raise")


def _report(shares: Sequence[Share], batch: Shape, solution: Solution, raises: bool) -> None:
    """Where the caller resumes, an unfinished instance is no failure."""
    words = np.zeros((4, 1 + max(places.max() for _, places in shares)), np.int64)
    for run, places in shares:
        words[:, places] = run.results[:4].reshape(4, -1) if run.unsettled else 0
    status, _, proofs, flags = words
    is_late = any(run.is_late for run, _ in shares)
    jumps = shares[0].run.backends.model.jumps
    failed, lines = status > Status.SOLVED_TO_ROUNDING, []
    if shares[0].run.settings.resumes:
        failed &= (status != Status.ITERATION_LIMIT) & (status != Status.TIME_LIMIT)
    if failed.any():
        lines += [
            f"{failed.sum()} of {len(status)} instances were not solved. Their gradient is zero."
        ]
    for kind in map(Status, np.unique(status[failed])):
        among = status == kind
        lines += [f"{among.sum()} {kind.name}, first at {_first(among, batch)}: {kind.message}"]
    for proof, text in _PROVED.items():
        if (among := failed & (proofs == proof)).any():
            lines += [f"{among.sum()} proved {text}, first at {_first(among, batch)}."]
    for among, template, find in (
        (status == Status.NON_FINITE_INPUT, "In instance {}, {}.", _not_finite),
        (failed & (not is_late), "Furthest off in instance {}: {}.", _furthest_off),
        (failed & (status <= Status.DIVERGED) & (not is_late), "In instance {}, {}.", _broken),
    ):
        for instance in np.flatnonzero(among)[:1].tolist():
            if found := _ask(find, shares, instance):
                (place,) = _first(np.arange(len(status)) == instance, batch)
                lines += [template.format(place, found)]
    if (failed & (status <= Status.DIVERGED)).any():
        lines += advice_on_jumps(jumps)
    for flag, (doubt, advice) in DOUBTS.items():
        if (among := flags & flag > 0).any():
            count = f"{among.sum()} of {len(status)} instances"
            lines += [f"{count} are solved but {doubt}, first at {_first(among, batch)}. {advice}"]
    if raises and failed.any():
        raise SolveError("\n".join(lines), solution)
    if lines:
        warn("\n".join(lines), SolveWarning)


def advice_on_jumps(jumps: Sequence[str]) -> list[str]:
    lines = [_TABLES] * any(jump.startswith(TABLE_READ) for jump in jumps)
    return lines + [_JUMPS] * bool(jumps) + [f"  {jump}" for jump in jumps[:_MOST_JUMPS]]


def _ask(find: Callable[[Run, int], str], shares: Sequence[Share], instance: int) -> str:
    run, places = next(share for share in shares if instance in share.places)
    return find(run, int(np.argmax(places == instance)))


def _inputs_of(run: Run, instance: int) -> list[Tensor]:
    return [x.cpu() for x in select(run.flat, slice(instance, instance + 1))]


def _not_finite(run: Run, instance: int) -> str:
    """An infinity may well be meant, so it is named only if there is no NaN."""
    model = run.backends.model
    named = list(zip(model.input_names(), _inputs_of(run, instance), strict=False))
    for what, test in ("NaN", torch.isnan), ("an infinity", torch.isinf):
        if names := [name for name, x in named if test(x).any()]:
            return f"there is {what} in {' and '.join(names)}"
    return ""


def _broken(run: Run, instance: int) -> str:
    return run.backends.model.broken_at_start([x[0] for x in _inputs_of(run, instance)])


def _furthest_off(run: Run, instance: int) -> str:
    """The constraints with the largest residuals, and then the variables."""
    layout, evaluator = run.backends.compiled.layout, run.backends.evaluator(CPU)
    z, inputs = run.z[instance : instance + 1].cpu(), _inputs_of(run, instance)
    lower, upper, _ = evaluator.limits(z, inputs)
    errors = violation(
        evaluator.values(z, inputs)[0], z, lower, upper, run.settings.smoothing
    ).abs()
    error = errors.where(lower <= upper, lower - upper)[0, : layout.size].detach().numpy()
    order = np.argsort(-np.nan_to_num(error, nan=np.inf), kind="stable")
    order = order[~(error[order] <= run.settings.tol)]
    is_constraint = order >= (layout.primal_count or layout.size)
    rows = [*order[is_constraint][:_MOST_NAMED], *order[~is_constraint][:_MOST_NAMED]]
    return "; ".join(f"{layout.label(int(row))} by {error[row]:.2g}" for row in rows)


def _first(among: NDArray[np.bool_], batch: Shape) -> list[int] | list[tuple[int, ...]]:
    places = np.flatnonzero(among)[:5].tolist()
    if len(batch) > 1 and math.prod(batch) == len(among):
        return [tuple(map(int, np.unravel_index(place, batch))) for place in places]
    return places
