"""A problem in numbers: all that a backend needs to know of it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._helpers import Helpers
from ._routine import Indices
from ._tape import Tape

LIMITS = ("lower", "upper", "guess")


@dataclass
class Form:
    """The tape takes z and the flat inputs. It computes `lower`, `upper` and `guess` in stage 0,
    `f` and `costs` in stage 1 and `jacobian` in stage 2.
    """

    source: Tape | Callable[[], Tape] | None  # the tape, or what writes it when it is first needed
    sizes: Sequence[int]  # of the inputs
    pattern: tuple[Indices, Indices] | None  # of the Jacobian, row by row. None means dense
    lower: NDArray[np.float64]  # NaN where a bound depends on the inputs
    upper: NDArray[np.float64]
    is_multiplier: NDArray[np.bool_]  # the variables that no one minimises over
    affine: bool  # the Jacobian is known to be the same at every z
    symmetric: bool  # the Jacobian is, once the multipliers' rows are negated
    player: Indices  # who owns each variable, with -1 for a shared multiplier
    sums_costs: bool  # F is the optimality conditions of the players' summed costs
    helpers: Helpers
    quadratic = False  # F is a `QP`'s conditions, and the tape has no cost

    def __post_init__(self) -> None:
        self.size = len(self.lower)
        self.entry_count = self.size**2 if self.pattern is None else len(self.pattern[0])
        self.has_lower, self.has_upper = self.lower != -np.inf, self.upper != np.inf
        self.constant_bounds = not np.isnan([self.lower, self.upper]).any()
        self.plain_bounds = bool((self.lower < self.upper).all())  # constant, and fixing nothing
        self.has_tape = self.source is not None

    @functools.cached_property
    def tape(self) -> Tape | None:
        return self.source() if callable(self.source) else self.source


def is_symmetric(
    pattern: tuple[Indices, Indices], sample: NDArray[np.float64], is_multiplier: NDArray[np.bool_]
) -> bool:
    """Judged by the entries at one random point. A wrong yes costs only speed, as every answer is
    checked against the true matrix.
    """
    shape = (len(is_multiplier),) * 2
    ones = scipy.sparse.csr_matrix((np.ones(len(sample)), pattern), shape)
    if not np.isfinite(sample).all() or (ones != ones.T).nnz:
        return False
    signed = np.where(is_multiplier[pattern[0]], -sample, sample)
    matrix = scipy.sparse.csr_matrix((signed, pattern), shape)
    return not ((abs(matrix - matrix.T) - 1e-10 * abs(matrix)).data > 0).any()
