"""A problem in numbers: all that a backend needs to know of it."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .._checks import Shape
from ..problems._base import Block, Layout
from .ir._hidden import Hidden
from .ir._kernels import Indices
from .tapes._affine import Terms, affine_tape
from .tapes._tape import Tape
from .tracing._helpers import Helpers
from .tracing._roles import Role

LIMITS = ("lower", "upper", "guess")


@dataclass(frozen=True, eq=False)
class CompiledProblem:
    """It holds no function of the user's, so it can be pickled.

    The tape takes z and the flat inputs. It computes `lower`, `upper` and `guess` in stage 0, `f`
    and `costs` in stage 1 and `jacobian` in stage 2.
    """

    source: Tape | Terms | None  # terms are written as a tape when one is first needed
    sizes: Sequence[int]  # of the inputs
    pattern: tuple[Indices, Indices] | None  # of the Newton matrix, by rows. None means dense
    lower: NDArray[np.float64]  # NaN where a bound depends on the inputs
    upper: NDArray[np.float64]
    is_multiplier: NDArray[np.bool_]  # the variables that no one minimises over
    player: Indices  # who owns each variable, with -1 for a shared multiplier
    helpers: Helpers
    layout: Layout
    cost_count: int
    affine: bool  # the Jacobian is known to be the same at every z
    symmetric: bool  # the Jacobian is, once the multipliers' rows are negated
    minimises: bool  # F is optimality conditions, so that negative curvature is unwanted
    is_program: bool  # it has constraints, so that having no solution need not mean infeasible
    sums_costs: bool = False  # F is the optimality conditions of the players' summed costs
    corners: Literal["none", "convex", "mixed"] = "none"
    obstacle: str = ""  # why there is no tape, where there is none
    eager_operations: int = 0  # in the graphs, which PyTorch then runs
    eager_size: int = 0  # their values that depend on z
    # Of a sum of parameter blocks: those, the parameters' shapes, and the sparse ones' indices.
    blocks: Sequence[Block] = ()
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    patterns: Mapping[str, Indices] = field(default_factory=dict)
    is_sparse: bool = False  # some matrix is given by its entries, or is known to be nearly empty
    # Of a folded problem: where its variables are in the original z. Stage 3 computes that.
    kept: Indices | None = None
    hidden: Hidden = Hidden()  # the unknowns that follow z in that matrix
    lags: bool = False  # that matrix holds the lagged values fixed
    has_jumps: bool = False  # some operation may make F jump
    may_be_nan: tuple[int, ...] = ()  # inputs whose NaN is masked, or else makes F or a cost NaN
    settles_symmetric: bool = False  # the Jacobian is, once its corners' helpers are eliminated

    @functools.cached_property
    def size(self) -> int:
        return len(self.lower)

    @property
    def extended(self) -> "CompiledProblem":
        """The problem as a factorization sees it, with the hidden unknowns as free variables."""
        if not (count := self.hidden.size):
            return self
        endless = np.full(count, np.inf)
        return replace(
            self, lower=np.r_[self.lower, -endless], upper=np.r_[self.upper, endless],
            is_multiplier=np.r_[self.is_multiplier, self.hidden.is_multiplier],
            player=np.r_[self.player, np.full(count, -1)], hidden=Hidden(),
            helpers=self.helpers.followed_by(Helpers.alike(Role.NONE, count)),
        )  # fmt: skip

    @property
    def has_potential(self) -> bool:
        return self.sums_costs or self.symmetric or self.settles_symmetric

    @property
    def entry_count(self) -> int:
        return self.size**2 if self.pattern is None else len(self.pattern[0])

    @property
    def has_lower(self) -> NDArray[np.bool_]:
        return self.lower != -np.inf

    @property
    def has_upper(self) -> NDArray[np.bool_]:
        return self.upper != np.inf

    @property
    def constant_bounds(self) -> bool:
        return not np.isnan([self.lower, self.upper]).any()

    @property
    def weighted(self) -> tuple[str, ...]:
        """The outputs through which the inputs move a solution."""
        return ("f",) if self.constant_bounds else ("f", "lower", "upper")

    @functools.cached_property
    def plain_bounds(self) -> bool:
        """Constant, and fixing nothing."""
        return bool((self.lower < self.upper).all())

    @property
    def quadratic(self) -> bool:
        """F is a `QP`'s conditions, and the tape has no cost."""
        return bool(self.blocks) and self.minimises

    @property
    def limits(self) -> dict[str, NDArray[np.float64]]:
        """Of a sum of parameter blocks. The leading bounds are NaN if the last inputs give them."""
        return dict(zip(LIMITS, (self.lower, self.upper, np.zeros(self.size)), strict=True))

    @property
    def given_bounds(self) -> int:
        """How many those are."""
        return self.sizes[-1] if "lower" in self.shapes else 0

    @property
    def has_tape(self) -> bool:
        return self.source is not None

    @property
    def terms(self) -> Terms | None:
        return self.source if isinstance(self.source, Terms) else None

    @functools.cached_property
    def tape(self) -> Tape | None:
        if isinstance(self.source, Terms):
            return affine_tape(self.source, list(self.sizes), self.limits)
        return self.source


def is_symmetric(
    pattern: tuple[Indices, Indices], sample: NDArray[np.float64], is_multiplier: NDArray[np.bool_]
) -> bool:
    """Judged by the entries at one random point. A wrong yes costs only speed, as every answer is
    checked against the true matrix.
    """
    rows, columns = pattern
    mirrors = np.lexsort((rows, columns))  # the pattern is row by row
    is_mirrored = np.array_equal(rows[mirrors], columns) and np.array_equal(columns[mirrors], rows)
    if not (is_mirrored and np.isfinite(sample).all()):
        return False
    signed = np.where(is_multiplier[rows], -sample, sample)
    return bool((abs(signed - signed[mirrors]) <= 1e-10 * abs(signed)).all())
