"""Cells in which every two features, options and ways meet, and the pairs that are refused."""

import functools
import itertools
import random

from .games import FEATURES
from .projections import KINDS
from .ways import WAYS

OPTIONS = {
    "tol": {"tol": 1e-6},
    "max_iterations": {"max_iterations": 900},
    "homotopy": {"method": "homotopy"},
    **{name: {"backend": name} for name in ("simd", "ldl", "klu", "dense")},
    "smoothing": {"smoothing": 1e-5},
    "elastic": {"elastic": 0.6},
    "time_limit": {"time_limit": 1e3},
    "verbose": {"verbose": True},
    "on_failure": {"on_failure": "ignore"},  # and the last instance has NaN
    "init": {},
    "float32": {},
}
_WITH_ROWS = "constraints", "terminal_constraints", "shared_constraints", "pair_constraints"
_NOT_WITH_FEEDBACK = (
    *("leader", "previous_control", "rate_cost", "rate_bounds", "equalities", "held_controls"),
    *("terminal_equalities", "initial_cost", "state_bound_cost", "implicit", "ContingencyGame"),
    *("periodic", "control_horizon"),
    *("elastic", "corner", "state_bounds", *_WITH_ROWS),
)
REFUSED = {
    *(("feedback", name) for name in _NOT_WITH_FEEDBACK),
    ("leader", "elastic"),
    *((kind, "elastic") for kind in ("MCP", "LCP")),
    *((kind, "RecedingHorizon") for kind in KINDS),
    *((kind, "check_local_nash") for kind in ("MCP", "primal_dual", "LCP", "QP", "SparseValues")),
    ("verbose", "cuda"),
}
# No program can ask for both.
_APART = {
    ("implicit", "joint"),
    ("state_bounds", "state_bound_cost"),
    ("control_bounds", "moving_bounds"),
    ("init", "find_equilibria"),
    ("init", "RecedingHorizon"),
    ("init", "export_c"),
    ("init", "reset"),
    *((kind, "reset") for kind in KINDS),
    ("feedback", "export_c"),  # with a gradient. test_export.py has it without
}
_SLOW = "cuda", "export_c"
# What a refusal calls these.
WORDS = {
    "corner": "abs",
    "primal_dual": "PrimalDual",
    "SparseValues": "QP",
    "names": "Program",
    "eigvalsh": "Program",
}


def pairs_in(names):
    return {frozenset(pair) for pair in itertools.combinations(names, 2)}


@functools.cache
def cells():
    """Each is the features, an option and a way. They are chosen greedily, as a covering array."""
    shunned, draw = set(map(frozenset, REFUSED | _APART)), random.Random(0)
    problems = [*itertools.combinations(FEATURES, 2), *((x,) for x in (*FEATURES, *KINDS))]
    allowed = [
        (*features, option, way)
        for features, option, way in itertools.product(problems, OPTIONS, WAYS)
        if not pairs_in((*features, option, way)) & shunned
    ]
    draw.shuffle(allowed)
    pairs = {cell: pairs_in(cell) for cell in allowed}
    unmet, found = set().union(*pairs.values()), []
    for least in range(6, 0, -1):
        # A cell that a C compiler builds takes ten times as long, so it must add to its own way.
        for cell in allowed:
            new = pairs[cell] & unmet
            if len(new) >= least and (cell[-1] not in _SLOW or any(cell[-1] in x for x in new)):
                found.append(cell)
                unmet -= new
    assert not unmet
    return sorted(found)
