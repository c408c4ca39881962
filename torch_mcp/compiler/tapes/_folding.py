"""Turning inequalities on one variable, such as `3 - x >= 0`, into bounds on that variable.

Their multipliers then leave the problem, which more than halves a typical trajectory game. The
folded problem only proposes a point: the original one polishes and judges it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._problem import CompiledProblem
from ..ir import _symbolic as sym
from ..ir._expressions import CONSTANT, VALUES, VARYING, Expressions
from ..ir._kernels import Indices, Numbers, Pool
from ..tracing._helpers import Helpers
from ._assembly import Assembly
from ._pieces import Piece
from ._stages import Staged

# Every term's piece, for a new position of each entry of z and the inputs. Those at -1 are zero.
Pieces = Callable[[Indices, Pool], list[Piece]]


def find_candidates(form: CompiledProblem) -> list[tuple[int, int, float, float]]:
    """Each multiplier that meets one free variable, by constants, and nothing else.

    Returns the multiplier, the variable, the inequality's slope and the multiplier's force.
    """
    if form.tape is None or form.pattern is None or form.hidden.size:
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


def fold(form: CompiledProblem, pieces: Pieces, pieces_of_f: Pieces) -> CompiledProblem | None:
    sizes, pool = form.sizes, Pool()
    moved = np.r_[np.full(form.size, -1), np.arange(sum(sizes))]
    at_zero = _constant_part(pieces_of_f(moved, pool), form.size)
    limits, chosen = np.stack([form.lower, form.upper]), []
    for multiplier, variable, slope, force in find_candidates(form):
        side = int(slope < 0)
        if np.isinf(limits[side, variable]):
            pair = limits[:, variable].copy()
            pair[side] = -at_zero[multiplier] / slope
            if np.isfinite(pair[side]) and pair[0] < pair[1]:
                limits[:, variable] = pair
                chosen.append((multiplier, variable, force, pair[side]))
    if len(chosen) < 0.1 * form.size:
        return None

    gone, variables, forces, bounds = map(np.array, zip(*chosen, strict=True))
    kept = np.setdiff1d(np.arange(form.size), gone)
    moved[kept], moved[form.size :] = np.arange(len(kept)), len(kept) + np.arange(sum(sizes))
    assembly = Assembly(
        [renumbered(piece, moved) for piece in pieces(moved, pool)], len(kept), sizes
    )
    writer, outputs, variables = assembly.writer, assembly.outputs, moved[variables]
    limits = limits[:, kept]
    for name, values in zip(("lower", "upper"), limits, strict=True):
        outputs[name][variables] = writer.constant(values[variables])
    whole = outputs["whole"] = moved[: form.size].copy()
    staged, reads = _multipliers(forces, bounds), np.r_[outputs["f"][variables], variables][None]
    whole[gone] = writer.place(staged, lambda x: reads[:, staged.expressions.b[x]])[-1][0]
    return replace(
        form, source=writer.finish(outputs, pool.values), pattern=assembly.pattern, lower=limits[0],
        upper=limits[1], is_multiplier=form.is_multiplier[kept], player=form.player[kept],
        kept=kept, helpers=Helpers(form.helpers.role[kept], moved[form.helpers.centre[kept]]),
    )  # fmt: skip


def _multipliers(forces: Numbers, bounds: Numbers) -> Staged:
    """For stage 3, from the variables' rows of F and then their values."""
    with sym.building(Expressions(Pool(), {}, False)) as expressions:
        leaves = expressions.leaves(VALUES, 2 * len(forces), VARYING)
        f, z = map(sym.Symbolic, leaves.reshape(2, -1))
        # Far from the bound, the residual is smaller if F is left unbalanced.
        found = sym.maximum(-f / forces, 0) * (abs(z - bounds) < 1)
    return Staged(expressions, [leaves[:0], leaves[:0], found.nodes])


def _constant_part(pieces: Sequence[Piece], size: int) -> Numbers:
    """F, from its pieces at zero, with NaN where that depends on the inputs."""
    total = np.zeros(1 + size)
    for piece in pieces:
        expressions, results = piece.expressions, piece.results
        constants = np.where(
            expressions.op[results] == CONSTANT, expressions.value[results], np.nan
        )
        np.add.at(total, 1 + piece.writes, np.broadcast_to(constants, piece.writes.shape))
    return total[1:]


def renumbered(piece: Piece, moved: Indices) -> Piece:
    writes = np.where(piece.writes < 0, -1, moved[piece.writes])
    return piece if piece.term.output == "costs" else replace(piece, writes=writes)
