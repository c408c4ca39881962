"""Turning inequalities on one variable, such as `3 - x >= 0`, into bounds on that variable.

Their multipliers then leave the problem, which more than halves a typical trajectory game. The
folded problem only proposes a point: the original one polishes and judges it.
"""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from .._problem import CompiledProblem
from ..tracing._helpers import Helpers
from ._assembly import Assembly
from ._links import Numbers
from ._pieces import ZERO, Piece, select
from ._program import Program
from ._routine import Indices


def find_candidates(form: CompiledProblem) -> list[tuple[int, int, float, float]]:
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


def fold(
    form: CompiledProblem, pieces: Sequence[Piece], sizes: Sequence[int], pool: Numbers
) -> CompiledProblem | None:
    at_zero = _constant_part(pieces, form.size)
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
    moved = np.full(form.size + sum(sizes), ZERO)
    moved[kept], moved[form.size :] = np.arange(len(kept)), len(kept) + np.arange(sum(sizes))
    assembly = Assembly([_renumbered(piece, moved) for piece in pieces], len(kept), sizes)
    writer, outputs, variables = assembly.writer, assembly.outputs, moved[variables]
    limits = limits[:, kept]
    for name, values in zip(("lower", "upper"), limits, strict=True):
        outputs[name][variables] = writer.constant(values[variables])
    # Far from the bound, the residual is smaller if F is left unbalanced.
    f, z = ca.SX.sym("f", len(gone)), ca.SX.sym("z", len(gone))
    groups = [ca.SX(0, 1), ca.SX(0, 1), ca.fmax(-f / forces, 0) * (ca.fabs(z - bounds) < 1)]
    program = Program(ca.vertcat(f, z), 2 * len(gone), [], groups)
    whole = outputs["whole"] = moved[: form.size].copy()
    whole[gone] = writer.place(program, np.r_[outputs["f"][variables], variables][None])[-1][0]
    return replace(
        form, source=writer.finish(outputs, pool), pattern=assembly.pattern, lower=limits[0],
        upper=limits[1], is_multiplier=form.is_multiplier[kept], player=form.player[kept],
        kept=kept, helpers=Helpers(form.helpers.role[kept], moved[form.helpers.centre[kept]]),
    )  # fmt: skip


def _constant_part(pieces: Sequence[Piece], size: int) -> Numbers:
    """F at zero, with NaN where that depends on the inputs."""
    total = np.zeros(1 + size)
    for piece in (piece for piece in pieces if piece.term.output == "f"):
        rest = _at_zero([piece.results], piece, np.arange(piece.value_count))[0]
        constants = [float(x) if x.is_constant() else np.nan for x in rest.nonzeros()]
        reads_input = (piece.reads[:, : piece.value_count] >= size).any(1, keepdims=True)
        np.add.at(total, 1 + piece.writes, np.where(reads_input, np.nan, constants))
    return total[1:]


def _at_zero(expressions: list[ca.SX], piece: Piece, positions: Indices) -> list[ca.SX]:
    symbols, zeros = select(piece.symbols, positions), ca.SX.zeros(len(positions))
    return list(map(ca.densify, ca.substitute(expressions, [symbols], [zeros])))


def _renumbered(piece: Piece, moved: Indices) -> Piece:
    reads, writes = moved[piece.reads], np.where(piece.writes < 0, -1, moved[piece.writes])
    writes = piece.writes if piece.term.output == "costs" else writes
    expressions = [piece.results, *(link.source for link in piece.links)]
    results, *sources = _at_zero(expressions, piece, np.flatnonzero((reads == ZERO).all(0)))
    links = [link._replace(source=x) for link, x in zip(piece.links, sources, strict=True)]
    return replace(piece, links=links, results=results, reads=reads, writes=writes)
