"""The layer's tables of strategies, as exported C has them."""

from typing import NamedTuple

import numpy as np

from ..compiler._problem import CompiledProblem
from ..derivatives._linearization import linear_schedule
from ..layer._batch import Outline
from ..layer._prepared import LOOSE, Choices, PreparedCall
from ..runtime._schedule import Schedule
from ..runtime._strategies import Row, Trait
from ..solver._lemke import MAX_SIZE

_LARGEST_PIVOTED_QP = 64  # as an LCP. Pivoting seldom helps one, and its memory is size² · 24 bytes


class Schedules(NamedTuple):
    """A loose one is for a `tol` at which the exact active set is not sought."""

    cold: Schedule
    warm: Schedule
    loose_cold: Schedule
    loose_warm: Schedule
    derivative: Schedule


def make_schedules(outline: Outline, choices: Choices) -> Schedules:
    """Those of the backend whose factorization the C has."""
    outline = outline._replace(request="simd")
    problem = outline.backends.compiled
    loose = choices._replace(tol=max(choices.tol, 10 * LOOSE))
    found = []
    for own in choices, loose:
        for start in Trait(0), Trait.INIT | Trait.WARM:
            whole, _ = PreparedCall(outline._replace(start=start), own)._plan(own is choices)
            rows = [row for row in whole.rows if not _lacks(problem, row)]
            found.append(Schedule(outline.backends, rows, whole.request, whole.device))
    keeps_held = not problem.constant_bounds
    return Schedules(*found, linear_schedule(found[0], True, keeps_held, False, is_lost=True))  # type: ignore[call-arg]


def pivoting_capacity(problem: CompiledProblem) -> int:
    """The size of its LCP at most, or 0 if that would take too much memory."""
    is_constant = ~(np.isnan(problem.lower) | np.isnan(problem.upper))
    has_one_bound = is_constant & (problem.has_lower != problem.has_upper)
    size = 2 * problem.size - int(has_one_bound.sum())
    return size if size <= (_LARGEST_PIVOTED_QP if problem.minimises else MAX_SIZE) else 0


def _lacks(problem: CompiledProblem, row: Row) -> bool:
    return row.start == "vertex" and not pivoting_capacity(problem)


def describe_lacks(outline: Outline, choices: Choices) -> list[str]:
    """A sentence for each thing that the layer may do for this problem, and the C does not."""
    problem = outline.backends.compiled
    rows = PreparedCall(outline._replace(request="auto"), choices)._plan(True)[0].rows
    exchanging = ", ".join(dict.fromkeys(row.name for row in rows if row.on == "pivoting"))
    sentences = {
        "Row exchanges, which the layer takes from KLU or LAPACK. Its late attempts that use them "
        f"({exchanging}), and those of the gradient, run here with fixed pivots.": exchanging,
        "Condensing a dense QP, and dual pivoting, which need BLAS. The C takes Newton's steps on "
        "the whole matrix.": any(row.on == "condensed" for row in rows),
        "Complementary pivoting, the last resort, whose tableau would be too large.": any(
            _lacks(problem, row) for row in rows
        ),
        "Certificates: an infeasible or unbounded problem gets a failure's status, and no proof.": (
            problem.affine
        ),
    }
    return [sentence for sentence, applies in sentences.items() if applies]
