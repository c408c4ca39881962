"""Turning inequalities on one variable, such as `3 - x >= 0`, into bounds on that variable.

Their multipliers then leave the problem, which more than halves a typical trajectory game. The
folded problem only proposes a point: the original one polishes and judges it.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ._form import Form, differentiate
from ._schedule import schedule
from ._tape import Indices


@dataclass
class Folded(Form):
    """Stage 3 of its tape computes `whole`, the original problem's z."""

    kept: Indices  # where its variables are in the original z


def find_candidates(form: Form) -> list[tuple[int, int, float, float]]:
    """Each multiplier that meets one free variable, by constants, and nothing else.

    Returns the multiplier, the variable, the inequality's slope and the multiplier's force.
    """
    if form.tape is None or form.pattern is None:
        return []
    (rows, columns), n = form.pattern, form.size
    values = form.tape.constant_values("jacobian")
    alone = (np.bincount(rows, minlength=n) == 1) & (np.bincount(columns, minlength=n) == 1)
    alone &= (form.lower == 0) & ~form.has_upper
    in_column = np.zeros(n, dtype=np.int64)
    in_column[columns] = np.arange(len(columns))
    entries = np.flatnonzero(alone[rows] & ~(form.has_lower | form.has_upper)[columns])
    mirrors = in_column[rows[entries]]
    good = (rows[mirrors] == columns[entries]) & (values[entries] * values[mirrors] < 0)
    found = rows[entries], columns[entries], values[entries], values[mirrors]
    return list(zip(*(a[good].tolist() for a in found), strict=True))


def fold(form: Form, inputs: list[ca.SX], outputs: list[ca.SX]) -> Folded | None:
    """`outputs` are F, the bounds and the guess, as expressions of `inputs`."""
    z, (f, lower, upper, guess) = inputs[0], outputs
    at_zero = ca.substitute(f, z, ca.SX.zeros(form.size))
    limits, chosen = np.stack([form.lower, form.upper]), []
    for multiplier, variable, slope, force in find_candidates(form):
        side = int(slope < 0)
        if at_zero[multiplier].is_constant() and np.isinf(limits[side, variable]):
            pair = limits[:, variable].copy()
            pair[side] = -float(at_zero[multiplier]) / slope
            if np.isfinite(pair[side]) and pair[0] < pair[1]:
                limits[:, variable] = pair
                chosen.append((multiplier, variable, force, pair[side]))
    if len(chosen) < 0.1 * form.size:
        return None

    gone, variables, forces, bounds = map(list, zip(*chosen, strict=True))
    kept = np.setdiff1d(np.arange(form.size), gone)
    f = ca.substitute(f, z[gone], ca.SX.zeros(len(gone)))
    lower, upper, whole = ca.SX(lower), ca.SX(upper), ca.SX(z)
    lower[variables], upper[variables] = limits[:, variables]
    # Far from the bound, the residual is smaller if F is left unbalanced.
    whole[gone] = ca.fmax(-f[variables] / forces, 0) * (ca.fabs(z[variables] - bounds) < 1)
    z, f, lower, upper, guess = (x[kept.tolist()] for x in (z, f, lower, upper, guess))
    jacobian, pattern = differentiate(f, z)
    values = {"f": f, "lower": lower, "upper": upper, "guess": guess}
    tape = schedule([z, *inputs[1:]], 1, [values, {"jacobian": jacobian}, {"whole": whole}])
    traits = form.is_multiplier[kept], form.affine, form.symmetric
    return Folded(tape, pattern, limits[0, kept], limits[1, kept], *traits, kept)
