"""Ipopt, as CasADi ships it, with its defaults, on a CUTEst program."""

import casadi as ca
import numpy as np

from ..cutest import Program

_OPTIONS = {"print_level": 0, "sb": "yes"}  # these only silence it


def solve(program: Program) -> tuple[float, int]:
    """Its objective, which is infinite if it failed, and its iterations."""
    x = ca.SX.sym("x", len(program.start))
    f, *rows = ca.vertsplit(program.rows(x))
    nlp = {"x": x, "f": f, "g": ca.vertcat(ca.SX(0, 1), *rows)}
    options = {"print_time": False, "show_eval_warnings": False, "ipopt": _OPTIONS}
    solver = ca.nlpsol("peer", "ipopt", nlp, options)
    upper = [0] * program.equalities + [np.inf] * (len(rows) - program.equalities)
    found = solver(x0=program.start, lbx=program.lower, ubx=program.upper, lbg=0, ubg=upper)
    stats = solver.stats()
    return float(found["f"]) if stats["success"] else np.inf, stats.get("iter_count", 0)
