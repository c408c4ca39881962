"""Telling the caller, once a call, of instances that failed or are in doubt."""

import math

import numpy as np
from numpy.typing import NDArray

from .._checks import Shape, warn
from ..compiler.tracing._jumps import TABLE_READ
from ..results._solution import Solution, SolveError, SolveWarning
from ..results._status import Doubt, Status

_INEXACT = (
    "They meet tol, but could not be sharpened, so z and its gradient may be off. This happens "
    "where F is flat at the solution, or only tends to zero, and where constraints leave no room. "
    "Add a small strictly convex cost, or smoothing."
)
_SADDLE = (
    "They are stationary points at which some player could still gain by a small move, and no "
    "attempt found a better one. Check that each cost has a minimum, or pass another init."
)
_JUMPS = (
    "F may jump at these operations, and then may have no zero. Write them with abs, clamp, "
    "maximum or a smooth function instead: see docs/corners.md."
)
_TABLES = "To read a table smoothly, use torch_mcp.interpolate."
_MOST_JUMPS = 8


def report(
    status: NDArray[np.int64],
    flags: NDArray[np.int64],
    batch: Shape,
    solution: Solution,
    raises: bool,
    jumps: list[str],
) -> None:
    failed, lines = status > Status.SOLVED_TO_ROUNDING, []
    if failed.any():
        lines += [
            f"{failed.sum()} of {len(status)} instances were not solved. Their gradient is zero."
        ]
    for kind in map(Status, np.unique(status[failed])):
        among = status == kind
        lines += [f"{among.sum()} {kind.name}, first at {_first(among, batch)}: {kind.message}"]
    if jumps and (failed & (status <= Status.DIVERGED)).any():
        lines += [_TABLES] * any(jump.startswith(TABLE_READ) for jump in jumps)
        lines += [_JUMPS, *(f"  {jump}" for jump in jumps[:_MOST_JUMPS])]
    for among, doubt, advice in (
        (flags & Doubt.INEXACT > 0, "inexact", _INEXACT),
        (flags & Doubt.SADDLE > 0, "not at a minimum", _SADDLE),
    ):
        if among.any():
            count = f"{among.sum()} of {len(status)} instances"
            lines += [f"{count} are solved but {doubt}, first at {_first(among, batch)}. {advice}"]
    if raises and failed.any():
        raise SolveError("\n".join(lines), solution)
    if lines:
        warn("\n".join(lines), SolveWarning)


def _first(among: NDArray[np.bool_], batch: Shape) -> list[int] | list[tuple[int, ...]]:
    places = np.flatnonzero(among)[:5].tolist()
    if len(batch) > 1 and math.prod(batch) == len(among):
        return [tuple(map(int, np.unravel_index(place, batch))) for place in places]
    return places
