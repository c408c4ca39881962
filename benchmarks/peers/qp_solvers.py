"""QP solvers with no derivative. The dense ones take one instance of `Gx <= h`, and return x."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..maros_meszaros import with_infinities

Array = NDArray[np.float64]


def daqp(P: Array, q: Array, G: Array, h: Array) -> Array:
    import daqp

    return daqp.solve(P, q, G, h, primal_tol=1e-8)[0]


def piqp(P: Array, q: Array, G: Array, h: Array) -> Array:
    import piqp

    solver = _accurate(piqp.DenseSolver())
    solver.setup(P=P, c=q, G=G, h_u=h)
    solver.solve()
    return solver.result.x


def sparse_piqp(data: dict[str, Any], piqp: Any) -> Array:
    """From a Maros-Meszaros file, whose last rows are the variables' bounds."""
    low, high = with_infinities(data["l"]), with_infinities(data["u"])
    A, general = data["A"], len(low) - len(data["q"])
    is_equal = (low == high)[:general]
    equal, unequal = np.flatnonzero(is_equal), np.flatnonzero(~is_equal)
    solver = _accurate(piqp.SparseSolver())
    solver.setup(
        data["P"].tocsc(), data["q"], A[equal].tocsc(), high[equal],
        A[unequal].tocsc(), low[unequal], high[unequal], low[general:], high[general:],
    )  # fmt: skip
    solver.solve()
    return solver.result.x


def _accurate(solver: Any) -> Any:
    solver.settings.eps_abs, solver.settings.eps_rel = 1e-8, 1e-9
    return solver


DENSE = {"daqp": daqp, "piqp": piqp}
