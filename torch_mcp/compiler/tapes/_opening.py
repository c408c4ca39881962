"""Compiling a problem's `Opening`."""

from dataclasses import replace

import numpy as np

from .._problem import CompiledProblem
from ..ir._kernels import Pool
from ..tracing._helpers import Helpers
from ..tracing._roles import Role
from ._assembly import Assembly
from ._folding import Pieces, renumbered


def write_opening(form: CompiledProblem, pieces: Pieces) -> CompiledProblem:
    assert form.layout.opening is not None
    kept, primal_count = np.array(form.layout.opening.rows), form.layout.opening.primal_count
    size, pool, rows = len(kept), Pool(), np.arange(len(kept))
    moved = np.r_[np.full(form.size, -1), size + np.arange(sum(form.sizes))]
    moved[kept] = rows
    assembly = Assembly([renumbered(x, moved) for x in pieces(moved, pool)], size, form.sizes)
    whole = assembly.writer.constant(np.full(form.size, np.nan))  # which asks for the guess
    whole[kept] = rows
    tape = assembly.writer.finish(assembly.outputs | {"whole": whole}, pool.values)
    return replace(
        form, source=tape, pattern=assembly.pattern, lower=tape.constant_values("lower"),
        upper=tape.constant_values("upper"), is_multiplier=rows >= primal_count, kept=kept,
        player=form.player[kept], helpers=Helpers.alike(Role.NONE, size), corners="none",
        symmetric=False, sums_costs=form.cost_count == 1, lags=False, hidden=assembly.hidden,
        layout=replace(form.layout, leader=None), settles_symmetric=False,
    )  # fmt: skip
