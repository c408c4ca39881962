"""Choosing and building a problem's backends."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._status import Role
from ..compiler._captured import Opaque
from ..compiler._form import Form
from ..compiler._model import Model
from ..compiler._tape import Tape
from ..cuda import _launch
from ..solver._job import Backend, Job
from ._costs import step_seconds
from ._points import find_by_pivoting, find_units
from ._structure import Structure, memory_limit
from .simd._backend import SimdBackend
from .simd._lanes import WIDTH
from .simd._machine import TapeRunner
from .simd._ordering import Ordering, choose_order
from .tensor import _cudss, _klu_library
from .tensor._backend import TensorBackend
from .tensor._dense import DenseSystem
from .tensor._evaluators import Evaluator, FuncEvaluator, Runner, TapeEvaluator
from .tensor._klu import KluSystem
from .tensor._superlu import SuperLuSystem
from .tensor._system import System

NAMES = ("auto", "simd", "klu", "dense", "cudss")

# The ordering gives up past this many multiply-adds: when choosing, and when told to use SIMD.
_AUTO_BUDGET, _FORCED_BUDGET = 3e7, 4e8
_WIDEST_CORNER = 100  # entries in its rows. A wider one would fill the factors if it went first
# On a GPU, not measured: cuDSS for a large and sparse matrix.
_CUDSS_SIZE, _CUDSS_DENSITY = 200, 0.1


class Backends(Opaque):
    """A model's backends, each built on first use."""

    def __init__(self, model: Model) -> None:
        self.model, self.structure = model, Structure(model)
        self._built: dict[Any, Any] = {}
        self._last_choice: tuple[Any, str] = None, ""

    def get(self, request: Any, batch: int, device: torch.device) -> Backend:
        """`request` is one of `NAMES`, or a subclass of `System`."""
        name = request
        if request == "auto":
            call, name = self._last_choice
            if call != (batch, device):
                name = self.choose(batch, device)[0]
                self._last_choice = (batch, device), name
        return self._once((name, device), lambda: self._build(name, device))

    def pivoting(self, backend: Backend, device: torch.device) -> Backend:
        """Where instances go when `backend`'s fixed pivots fail them."""
        if backend.name == "cudss":  # its pivoting is static too
            fits = 32 * self.model.size**2 <= memory_limit() / 8
            return self.get("dense", 1, device) if fits else backend
        if backend.name != "simd":
            return backend
        costs = step_seconds(self.model, self._ordering, WIDTH)
        return self.get("dense" if costs["dense"] < costs["klu"] else "klu", 1, device)

    def examining(self, backend: Backend, device: torch.device) -> Backend:
        """Where a suspected saddle is looked into. That takes the inertia, which cuDSS lacks."""
        return self.pivoting(backend, device) if backend.name == "cudss" else backend

    def folded(self, backend: Backend) -> Backend:
        """A quicker stand-in for `backend`'s interior point loop, if there is one."""

        def build() -> Backend:
            form = self.model.folded
            ordering = form and _order(form, _AUTO_BUDGET)
            return SimdBackend(Structure(form), ordering) if form and ordering else backend

        return self._once("folded", build) if backend.name == "simd" else backend

    def units(self, job: Job) -> Tensor:
        return find_units(self.structure, self.evaluator(job.z.device), job)

    def vertices(self, job: Job) -> Tensor:
        return find_by_pivoting(self.structure, self.evaluator(job.z.device), job)

    def choose(self, batch: int, device: torch.device) -> tuple[str, str]:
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
        if self._ordering is None:
            name = "dense" if density > 0.02 and n <= 5000 else "klu"
            return (
                name,
                f"the factors are too full for SIMD lanes, and the density is {density:.1%}",
            )
        return self._cheapest(max(batch, 1))

    def runner(self, tape: Tape, device: torch.device) -> Runner | None:
        """What runs a tape on this device, if anything can."""
        build = (
            TapeRunner if device.type == "cpu" else functools.partial(_launch.runner, device=device)
        )
        return self._once((id(tape), device), lambda: build(tape))

    def describe(self) -> list[str]:
        model, tape = self.model, self.model.tape
        size = model.trace.layout.size
        lines = [f"variables: {size:,}, with {(self.structure.bound_row < size).sum():,} bounds"]
        if corners := self.structure.corner_count:
            lines.append(f"corners: {corners:,}, which add {model.size - size:,} hidden variables")
        lines.append(f"Jacobian: {model.entry_count:,} non-zeros")
        if tape is None:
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
        if self._ordering is not None:
            sides = 1 if model.symmetric else 2
            lines.append(
                f"factors: {sides * self._ordering.entries + model.size:,} non-zeros and "
                f"{sides * self._ordering.multiply_adds:,} multiply-adds"
                + (", using symmetry" if model.symmetric else "")
            )
        return lines

    def _once(self, key: Any, build: Callable[[], Any]) -> Any:
        if key not in self._built:
            self._built.setdefault(key, build())
        return self._built[key]

    @functools.cached_property
    def _ordering(self) -> Ordering | None:
        return self.model.pattern and _order(self.model, _AUTO_BUDGET)

    def _cheapest(self, batch: int) -> tuple[str, str]:
        costs = step_seconds(self.model, self._ordering, batch)
        listed = ", ".join(f"{name} {1e3 * cost:.3g} ms" for name, cost in costs.items())
        reason = f"a Newton step for {batch:,} instances is estimated at {listed}"
        return min(costs, key=costs.__getitem__), reason

    def _build(self, name: Any, device: torch.device) -> Backend:
        if name in ("simd", "klu") and device.type != "cpu":
            raise ValueError(
                f"backend={name!r} runs on the CPU, and the parameters are on {device}. "
                "Move them, or use backend='auto'."
            )
        if name == "simd":
            return self._build_simd()
        system: type[System] = name
        if name == "dense":
            system = DenseSystem
        elif name == "klu":
            system = KluSystem if _klu_library.load() else SuperLuSystem
        elif name == "cudss":
            system = _cudss.system(device)
        label = name if isinstance(name, str) else name.__name__
        return TensorBackend(label, self.structure, self.evaluator(device), system)

    def _build_simd(self) -> Backend:
        if self.model.tape is None:
            raise ValueError(
                f"backend='simd' needs a tape, and this problem has none: {self.model.obstacle}. "
                "Use backend='auto'."
            )
        ordering = self._ordering or _order(self.model, _FORCED_BUDGET)
        if ordering is None:
            raise MemoryError(
                f"backend='simd' allows {_FORCED_BUDGET:,.0f} multiply-adds in a factorization, "
                f"and this problem ({self.model.size:,} variables) needs more. "
                "Use backend='auto'."
            )
        return SimdBackend(self.structure, ordering)

    def evaluator(self, device: torch.device) -> Evaluator:
        runner = None if self.model.tape is None else self.runner(self.model.tape, device)
        if runner is not None:
            return TapeEvaluator(runner)
        return self._once(("func", device), lambda: FuncEvaluator(self.model, device))


def _order(form: Form, budget: float) -> Ordering | None:
    assert form.pattern is not None
    rows, columns = form.pattern
    has_diagonal = form.has_lower | form.has_upper
    has_diagonal[rows[rows == columns]] = True
    # A corner that is eliminated first adds its curvature to the Hessian, whose pivots show it.
    is_corner = form.helpers.where(Role.SLOPE, Role.DIRECTION, Role.LENGTH)
    reach = np.bincount(form.helpers.centre[rows], minlength=form.size)[form.helpers.centre]
    rank = np.where(has_diagonal, 1, 2)
    rank[is_corner & (reach <= _WIDEST_CORNER)] = 0
    return choose_order(form.size, rows, columns, rank, budget)
