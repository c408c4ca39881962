"""Which of a problem's backends to use, and the facts about its matrix that decide it."""

import functools
from typing import Any

import numpy as np
import torch

from ..compiler._form import Form
from ..compiler._model import Model
from ..compiler._roles import Role
from ..compiler._routine import Indices
from ._costs import factorization_seconds, step_seconds
from ._memory import CHUNK_BYTES, memory_limit
from ._structure import Structure
from .algebra import _klu_library
from .algebra._ldl import MOST_ENTRIES
from .algebra._supernodes import Tree
from .cuda import _cudss
from .simd._ordering import Ordering, choose_order

NAMES = ("auto", "simd", "ldl", "klu", "dense", "cudss")

_BUDGET = 3e7  # multiply-adds, past which the search for an order on lanes gives up
_LEAST_FOR_LDL = 300  # variables. A smaller QP gains too little to be worth compiling more kernels
_WIDEST_CORNER = 100  # entries in its rows. A wider one would fill the factors if it went first
# On a GPU, not measured: cuDSS for a large and sparse matrix.
_CUDSS_SIZE, _CUDSS_DENSITY = 200, 0.1


class Choice:
    def __init__(self, model: Model, structure: Structure) -> None:
        self.model, self.structure = model, structure
        self._last: tuple[Any, str] = None, ""

    def name(self, batch: int, device: torch.device) -> str:
        """That of `fastest`, at no cost when the call is like the last."""
        call, name = self._last
        if call != (batch, device):
            name = self.fastest(batch, device)[0]
            self._last = (batch, device), name
        return name

    def fastest(self, batch: int, device: torch.device) -> tuple[str, str]:
        """The name of the backend expected to be fastest, and the reason."""
        model, n = self.model, self.model.size
        if model.pattern is None:
            return "dense", f"there is no tape and so no sparsity pattern: {model.obstacle}"
        density = model.entry_count / n**2
        if device.type != "cpu":
            if n < _CUDSS_SIZE or density > _CUDSS_DENSITY:
                return "dense", "the tensors are on a GPU, and the matrix is small or dense"
            if missing := _cudss.missing(device):
                return "dense", f"the tensors are on a GPU, and {missing}"
            return "cudss", "the tensors are on a GPU, and the matrix is large and sparse"
        if self._fill is None:
            name = "dense" if density > 0.02 and n <= 5000 else "klu"
            return (
                name,
                f"the factors are too full for SIMD lanes, and the density is {density:.1%}",
            )
        return self._cheapest(max(batch, 1))

    def pivoting(self) -> str:
        """The cheaper of the backends that exchange rows."""
        costs = factorization_seconds(self.model.size, self._fill)
        return "dense" if costs["dense"] < costs["klu"] else "klu"

    def shape(self, request: Any, device: torch.device, smoothing: float) -> Any:
        """See `Traits`."""
        if self._is_large_qp and self.model.trace.patterns:
            return "sparse"
        if not self.condensable or request != "auto" or device.type != "cpu":
            return "other"
        n, m = self.condensable
        return "narrow" if m <= n and not smoothing else "dense"

    def describe(self) -> list[str]:
        model, tape = self.model, None if self._is_large_qp else self.model.tape
        size = model.trace.layout.size
        lines = [f"variables: {size:,}, with {(self.structure.bound_row < size).sum():,} bounds"]
        if corners := self.structure.corner_count:
            lines.append(f"corners: {corners:,}, which add {model.size - size:,} hidden variables")
        lines.append(f"Jacobian: {model.entry_count:,} non-zeros")
        if self._is_large_qp:
            lines.append("evaluation: products with its matrices")
        elif tape is None:
            lines.append(f"evaluation: torch.func, because {model.obstacle}")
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
        if (fill := self._fill) is not None:
            sides = 1 if model.symmetric else 2
            lines.append(
                f"factors: {sides * fill.entries + model.size:,} non-zeros and "
                f"{sides * fill.multiply_adds:,} multiply-adds"
                + (", using symmetry" if model.symmetric else "")
            )
        return lines

    @functools.cached_property
    def condensable(self) -> tuple[int, int] | None:
        """The numbers of variables and of constraints, if this is a dense QP with few of those."""
        model = self.model
        n = len(self.structure.primal_rows)
        is_dense_qp = model.quadratic and not model.trace.patterns
        fits = 32 * model.size**2 <= memory_limit()
        return (n, model.size - n) if is_dense_qp and fits and model.size - n <= 2 * n else None

    @functools.cached_property
    def ordering(self) -> Ordering | None:
        return self.model.pattern and order_for_lanes(self.model)

    @functools.cached_property
    def tree(self) -> Tree:
        return Tree(self.structure.rows, self.structure.columns, _ranks(self.model), MOST_ENTRIES)

    @property
    def is_klu_native(self) -> bool:
        """Otherwise the loop runs in Python, which can hold fewer instances than eight a thread,
        and sees the curvature of corners.
        """
        if self.structure.corner_count or not (self.model.has_tape and _klu_library.load()):
            return False
        needed = _klu_library.analysis(self.structure).bytes_per_instance
        return needed <= CHUNK_BYTES and self.tree.heights is not None

    @property
    def suits_ldl(self) -> bool:
        return self.model.quadratic and self.model.has_tape

    @property
    def _fill(self) -> Ordering | Tree | None:
        """What tells the size of the factors. A large QP is spared the slow search for lanes."""
        if not self._is_large_qp:
            return self.ordering
        return None if self.tree.heights is None else self.tree

    @functools.cached_property
    def _is_large_qp(self) -> bool:
        return self.suits_ldl and self.model.size >= _LEAST_FOR_LDL

    def _cheapest(self, batch: int) -> tuple[str, str]:
        costs = step_seconds(self.model, self._fill, batch)
        if isinstance(self._fill, Tree) and self._fill.multiply_adds > _BUDGET:
            del costs["simd"]
        listed = ", ".join(f"{name} {1e3 * cost:.3g} ms" for name, cost in costs.items())
        reason = f"a Newton step for {batch:,} instances is estimated at {listed}"
        return min(costs, key=costs.__getitem__), reason


def order_for_lanes(form: Form, budget: float = _BUDGET) -> Ordering | None:
    assert form.pattern is not None
    return choose_order(form.size, *form.pattern, _ranks(form), budget)


def _ranks(form: Form) -> Indices:
    assert form.pattern is not None
    rows, columns = form.pattern
    has_diagonal = form.has_lower | form.has_upper
    has_diagonal[rows[rows == columns]] = True
    # A corner that is eliminated first adds its curvature to the Hessian, whose pivots show it.
    is_corner = form.helpers.where(Role.SLOPE, Role.DIRECTION, Role.LENGTH)
    reach = np.bincount(form.helpers.centre[rows], minlength=form.size)[form.helpers.centre]
    rank = np.where(has_diagonal, 1, 2)
    rank[is_corner & (reach <= _WIDEST_CORNER)] = 0
    return rank
