"""Which of a problem's backends to use, and the facts about its matrix that decide it."""

import functools

import numpy as np
import scipy
import torch

from ..backends._memory import CHUNK_BYTES, memory_limit
from ..backends._structure import Structure
from ..backends.linalg import _klu_library
from ..backends.linalg._ldl import MOST_ENTRIES
from ..backends.linalg._ordering import Ordering, choose_order
from ..backends.linalg._supernodes import Tree
from ..compiler._problem import CompiledProblem
from ..compiler.ir._kernels import Indices
from ..compiler.tracing._roles import SPECTRAL_ROLES, Role
from ._costs import factorization_seconds, step_seconds
from ._strategies import Trait

NAMES = ("auto", "simd", "ldl", "klu", "dense", "cuda", "cudss")
Request = str | type  # one of those, or a subclass of `System` or `Factorization`

_BUDGET = 3e7  # multiply-adds, past which the search for an order on lanes gives up
LARGE = 300  # variables. A smaller QP gains too little to be worth compiling more kernels
# From this size, with this much work, the search for an order on lanes is too slow.
_HUGE = 5_000  # variables
_HEAVY = 2e6  # multiply-adds
_WIDEST_CORNER = 100  # entries in its rows. A wider one would fill the factors if it went first
_KLU_BYTES = 80  # for each entry of L, with U's and room to exchange rows
_DEARER = 100  # row exchanges may cost so many times a step,
_LONG = 10.0  # or so many seconds an attempt
_MOST_PRODUCTS = 3e7  # in forming J'J, which is otherwise taken to be dense


class Choice:
    def __init__(self, structure: Structure) -> None:
        self.problem = structure.compiled
        self.structure = structure
        self._last: tuple[object, str] = None, ""

    def name(self, batch: int, device: torch.device) -> str:
        """That of `fastest`, at no cost when the call is like the last."""
        call, name = self._last
        if call != (batch, device):
            name = self.fastest(batch, device)[0]
            self._last = (batch, device), name
        return name

    def fastest(self, batch: int, device: torch.device) -> tuple[str, str]:
        """The name of the backend expected to be fastest, and the reason."""
        problem = self.problem
        n = self.problem.size
        if problem.pattern is None:
            return "dense", f"there is no tape and so no sparsity pattern: {problem.obstacle}"
        density = problem.entry_count / n**2
        if self.fill is None:
            name = "dense" if density > 0.02 and n <= 5000 else "klu"
            return (
                name,
                f"the factors are too full for SIMD lanes, and the density is {density:.1%}",
            )
        return self._cheapest(max(batch, 1))

    def pivoting(self) -> str:
        """The cheaper of the backends that exchange rows."""
        costs = factorization_seconds(self.problem.size, self.fill)
        return "dense" if costs["dense"] < costs["klu"] else "klu"

    def can_pivot(self, steps: float) -> bool:
        """Whether so many steps with row exchanges are sure to be affordable. Those can fill the
        factors as far as J'J's, which one full row makes dense.
        """
        n = self.structure.extended.n
        if self.fill is None or steps * factorization_seconds(n, None)["dense"] <= _LONG:
            return True
        own = min(step_seconds(self.problem, self.fill, 1).values())
        return self._worst_pivoting <= max(_DEARER * own, _LONG / steps)

    @functools.cached_property
    def _worst_pivoting(self) -> float:
        matrix = self.structure.extended
        tree = None
        starts, columns, _, _ = matrix.matrix
        if np.square(np.diff(starts), dtype=float).sum() <= _MOST_PRODUCTS:
            ones = scipy.sparse.csr_array((np.ones(len(columns), bool), columns, starts))
            pairs = (ones.T @ ones).tocoo()
            tree = Tree(pairs.row, pairs.col, np.ones(matrix.n, np.int64), MOST_ENTRIES)
        fill = None if tree is None or tree.heights is None else tree
        return factorization_seconds(matrix.n, fill)[self.pivoting()]

    def traits(self, request: Request, device: torch.device, smoothing: float) -> Trait:
        found = self._own_traits
        condenses = request == "cuda" or (request == "auto" and device.type == "cpu")
        if Trait.SPARSE in found or not (condenses and self.condensable):
            return found
        n, m = self.condensable
        found = found if smoothing else found | Trait.PIVOTS
        return found | Trait.NARROW if m <= 2 * n else found

    @functools.cached_property
    def _own_traits(self) -> Trait:
        problem = self.problem
        if problem.lags:
            return Trait.LAGGED | Trait.OPENS
        found = Trait.LINEAR if problem.affine else Trait.EQUATIONS
        if problem.minimises:
            curved = {"none": Trait.PROGRAM, "convex": Trait.CONVEX, "mixed": Trait.MIXED}
            found = Trait.QUADRATIC if problem.affine else curved[problem.corners]
            if found == Trait.CONVEX and len(self.structure.spectral_rows):
                found = Trait.SPECTRAL
            found |= Trait.EQUALITIES if (self.structure.kind == 1).any() else found
        found |= found if problem.layout.primal_count is None else Trait.PLAYERS
        if Trait.PROGRAM in found and problem.cost_count > 1 and not problem.symmetric:
            found |= Trait.RIVALS
        found |= Trait.OPENS if problem.layout.opening else found
        found |= Trait.BOXED if self.structure.boxed.any() else found
        return found | Trait.SPARSE if self._is_large_qp and problem.is_sparse else found

    def describe(self) -> list[str]:
        problem = self.problem
        tape = None if self._is_large_qp else self.problem.tape
        size = problem.layout.size
        lines = [f"variables: {size:,}, with {(self.structure.bound_row < size).sum():,} bounds"]
        if corners := self.structure.corner_count:
            lines.append(
                f"corners: {corners:,}, which add {problem.size - size:,} hidden variables"
            )
        if problem.hidden.size:
            lines.append(f"wide linear maps: {problem.hidden.size:,} more unknowns in each step")
        lines.append(f"Jacobian: {problem.entry_count:,} non-zeros")
        if self._is_large_qp:
            lines.append("evaluation: products with its matrices")
        elif tape is None:
            lines.append(f"evaluation: torch.func, because {problem.obstacle}")
        else:
            lines.append(
                f"evaluation: a tape of {tape.work:,} operations in {len(tape.runs):,} runs"
            )
        if tape is not None and tape.maps:
            products = sum(len(m.reads) * m.routine.multiply_adds for m in tape.maps)
            places = sum(len(m.reads) for m in tape.maps)
            lines.append(
                f"machine code: {len(tape.maps)} routines, run at {places:,} places"
                + (f", with {products:,} multiply-adds in dense products" if products else "")
            )
        if (fill := self.fill) is not None:
            sides = 1 if problem.symmetric else 2
            lines.append(
                f"factors: {sides * fill.entries + problem.size:,} non-zeros and "
                f"{sides * fill.multiply_adds:,} multiply-adds"
                + (", using symmetry" if problem.symmetric else "")
            )
        return lines

    @functools.cached_property
    def condensable(self) -> tuple[int, int] | None:
        """The numbers of variables and of constraints, if this is a dense QP with few of those."""
        problem = self.problem
        n = len(self.structure.primal_rows)
        is_dense_qp = problem.quadratic and not (problem.is_sparse or problem.given_bounds)
        fits = 32 * problem.size**2 <= memory_limit()
        return (n, problem.size - n) if is_dense_qp and fits and problem.size - n <= 6 * n else None

    @functools.cached_property
    def ordering(self) -> Ordering | None:
        return self.problem.pattern and order_for_lanes(self.problem)

    @functools.cached_property
    def tree(self) -> Tree:
        return Tree(self.structure.rows, self.structure.columns, ranks(self.problem), MOST_ENTRIES)

    @property
    def is_klu_native(self) -> bool:
        """Otherwise SuperLU stands in, with the loop in Python. That can hold fewer instances than
        a vector's worth a thread, and sees the curvature of corners.
        """
        if self.structure.corner_count or not (self.problem.has_tape and _klu_library.load()):
            return False
        return self.tree.heights is not None and _KLU_BYTES * self.tree.entries <= CHUNK_BYTES

    @functools.cached_property
    def fill(self) -> Ordering | Tree | None:
        """What tells the size of the factors. Large ones are spared the slow search for lanes."""
        if not self.problem.has_tape:
            return self.ordering
        if not self._is_large_qp:
            is_huge = self.problem.size >= _HUGE
            is_heavy = is_huge and (self.tree.heights is None or self.tree.multiply_adds > _HEAVY)
            if not is_heavy and self.ordering is not None:
                return self.ordering
        return None if self.tree.heights is None else self.tree

    @functools.cached_property
    def _is_large_qp(self) -> bool:
        return self.problem.quadratic and self.problem.has_tape and self.problem.size >= LARGE

    def _cheapest(self, batch: int) -> tuple[str, str]:
        costs = step_seconds(self.problem, self.fill, batch)
        if isinstance(self.fill, Tree) and self.fill.multiply_adds > _BUDGET:
            del costs["simd"]
        listed = ", ".join(f"{name} {1e3 * cost:.3g} ms" for name, cost in costs.items())
        reason = f"a Newton step for {batch:,} instances is estimated at {listed}"
        return min(costs, key=costs.__getitem__), reason


def order_for_lanes(problem: CompiledProblem, budget: float = _BUDGET) -> Ordering | None:
    assert problem.pattern is not None
    return choose_order(problem.extended.size, *problem.pattern, ranks(problem), budget)


def ranks(problem: CompiledProblem) -> Indices:
    problem = problem.extended
    assert problem.pattern is not None
    rows, columns = problem.pattern
    has_diagonal = problem.has_lower | problem.has_upper
    has_diagonal[rows[rows == columns]] = True
    # A corner that is eliminated first adds its curvature to the Hessian, whose pivots show it.
    is_corner = problem.helpers.where(Role.SLOPE, Role.DIRECTION, Role.LENGTH)
    reach = np.bincount(problem.helpers.centre[rows], minlength=problem.size)[
        problem.helpers.centre
    ]
    rank = np.where(has_diagonal, 1, 2)
    rank[is_corner & (reach <= _WIDEST_CORNER)] = 0
    # The pivots of a spectrum's helpers mean nothing in another order.
    rank[problem.helpers.where(Role.EXCESS, *SPECTRAL_ROLES)] = 0
    return rank
