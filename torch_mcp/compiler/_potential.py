"""Whether a game has a *potential*: one cost that all its players act as if they shared.

Descent then has a downhill, and the pivots' signs show the curvature. A wrong yes costs only speed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from numpy.typing import NDArray

from .ir._expressions import LEAF
from .ir._kernels import Indices, Numbers
from .tapes._assembly import Assembly
from .tapes._audit import Audit
from .tapes._pieces import Piece
from .tracing._roles import Role
from .tracing._trace import Trace

_ROUNDING = 1e-10


class Potential(NamedTuple):
    """The signs of one, besides a symmetric Jacobian."""

    is_separable: bool = False  # no cost depends on another player's variables
    is_settled: bool = False  # there are corners, and the Jacobian is symmetric but for them


def find_potential(
    trace: Trace, pieces: Sequence[Piece], assembly: Assembly, audit: Audit, player: Indices
) -> Potential:
    if trace.cost_count < 2 or trace.layout.leader is not None:
        return Potential()
    is_separable = all(_is_own(x, player) for x in pieces if x.term.output == "costs")
    if not trace.helpers.corner_count:
        return Potential(is_separable)
    point = audit.example.copy()
    # There the values of corners agree with their slopes, whatever those are.
    point[np.flatnonzero(trace.helpers.where(Role.WIDTH, Role.LENGTH))] = 0.0
    sample = assembly.asymmetric_part(point, audit.stores)
    hidden = assembly.hidden
    is_primal = trace.layout.is_primal(torch.arange(trace.size)).numpy()
    is_multiplier = np.r_[~is_primal, hidden.is_multiplier]
    is_helper = np.r_[trace.helpers.role != Role.NONE, np.zeros(hidden.size, bool)]
    return Potential(is_separable, _settles(assembly.pattern, sample, is_multiplier, is_helper))


def _settles(
    pattern: tuple[Indices, Indices], sample: Numbers, is_multiplier: NDArray[np.bool_],
    is_helper: NDArray[np.bool_],
) -> bool:  # fmt: skip
    """Eliminating a helper adds its column times its row, so those two must be parallel."""
    if not np.isfinite(sample).all():
        return False
    signed = np.where(is_multiplier[pattern[0]], -sample, sample)
    matrix = scipy.sparse.csr_array((signed, pattern), shape=(len(is_helper),) * 2)
    own = matrix[~is_helper][:, ~is_helper]
    columns = matrix[~is_helper][:, is_helper].T
    rows = matrix[is_helper][:, ~is_helper]
    inner, of_columns, of_rows = (
        (a * b).sum(1) for a, b in ((columns, rows), (columns, columns), (rows, rows))
    )
    are_parallel = inner**2 >= (1 - _ROUNDING) * of_columns * of_rows
    return bool(are_parallel.all() and abs(own - own.T).max() <= _ROUNDING * abs(own).max())


def _is_own(costs: Piece, player: Indices) -> bool:
    """Whether each of its results reads no other player's variables than its payer's."""
    expressions = costs.expressions
    is_leaf = expressions.op[: expressions.count] == LEAF
    for result, payers in zip(costs.results, costs.writes.T, strict=True):
        read = costs.locate(np.flatnonzero(expressions.needed(result[None]) & is_leaf))
        is_variable = (read >= 0) & (read < len(player))
        owners = np.where(is_variable, player[read * is_variable], -1)
        if ((owners >= 0) & (owners != payers[:, None]))[payers >= 0].any():
            return False
    return True
