"""Choosing and building a problem's backends."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._status import Role
from ..compiler._captured import Opaque
from ..compiler._form import Form
from ..compiler._model import BlockModel, Model
from ..compiler._routine import Indices
from ..compiler._tape import Tape
from ..cuda import _launch
from ..solver._job import Backend, Job
from ._costs import condensed_lanes, step_seconds
from ._points import find_by_pivoting, find_units
from ._structure import CHUNK_BYTES, Structure, memory_limit
from .algebra import _klu_library
from .algebra._assembled import assembled_function
from .algebra._condensed import condensed_algebra, shares_matrices
from .algebra._dense import dense_function
from .algebra._klu import klu_algebra
from .algebra._ldl import MOST_ENTRIES, ldl_algebra
from .algebra._supernodes import Tree
from .simd._backend import NativeBackend
from .simd._lanes import WIDTH
from .simd._lu import lu_part
from .simd._ordering import Ordering, choose_order
from .simd._taped import TapeRunner, taped_function
from .tensor import _cudss
from .tensor._backend import TensorBackend
from .tensor._dense import DenseSystem
from .tensor._evaluators import Evaluator, FuncEvaluator, Runner, TapeEvaluator, TermsEvaluator
from .tensor._klu import KluSystem
from .tensor._superlu import SuperLuSystem
from .tensor._system import System

NAMES = ("auto", "simd", "ldl", "klu", "dense", "cudss")

# The ordering gives up past this many multiply-adds: when choosing, and when told to use SIMD.
_AUTO_BUDGET, _FORCED_BUDGET = 3e7, 4e8
_LEAST_FOR_LDL = 300  # variables. A smaller QP gains too little to be worth compiling more kernels
_WIDEST_CORNER = 100  # entries in its rows. A wider one would fill the factors if it went first
# On a GPU, not measured: cuDSS for a large and sparse matrix.
_CUDSS_SIZE, _CUDSS_DENSITY = 200, 0.1


class Backends(Opaque):
    """A model's backends, each built on first use."""

    def __init__(self, model: Model) -> None:
        self.model, self.structure = model, Structure(model)
        self._built: dict[Any, Any] = {}
        self.last_choice: tuple[Any, str] = None, ""

    def get(self, request: Any, batch: int, device: torch.device) -> Backend:
        """`request` is one of `NAMES`, or a subclass of `System`."""
        if request == "auto":
            return _Chosen(self, batch, device)
        return self._once((request, device), lambda: self._build(request, device))

    def shape(self, request: Any, device: torch.device, smoothing: float) -> Any:
        """See `Traits`."""
        if self._is_large_qp and self.model.trace.patterns:
            return "sparse"
        if not self._condensable or request != "auto" or device.type != "cpu":
            return "other"
        n, m = self._condensable
        return "narrow" if m <= n and not smoothing else "dense"

    def condensed(self, batch: int, inputs: Sequence[Tensor]) -> Backend:
        assert self._condensable and isinstance(model := self.model, BlockModel)
        n, m = self._condensable
        form = condensed_lanes(n, m, batch, shares_matrices(inputs))

        def build() -> Backend:
            parts = dense_function(model, *form), condensed_algebra(n, m, *form)
            return NativeBackend("condensed", self.structure, form[0], *parts)

        return self._once(("condensed", form), build)

    @functools.cached_property
    def _condensable(self) -> tuple[int, int] | None:
        """The numbers of variables and of constraints, if this is a dense QP with few of those."""
        model = self.model
        n = len(self.structure.primal_rows)
        is_dense_qp = isinstance(model, BlockModel) and model.symmetric and not model.trace.patterns
        fits = 32 * model.size**2 <= memory_limit()
        return (n, model.size - n) if is_dense_qp and fits and model.size - n <= 2 * n else None

    def pivoting(self, backend: Backend, device: torch.device) -> Backend:
        """Where instances go when `backend`'s fixed pivots fail them."""
        if backend.name == "cudss":  # its pivoting is static too
            fits = 32 * self.model.size**2 <= memory_limit() / 8
            return self.get("dense", 1, device) if fits else backend
        if backend.name not in ("simd", "ldl"):
            return backend
        costs = step_seconds(self.model, self._fill, WIDTH)
        return self.get("dense" if costs["dense"] < costs["klu"] else "klu", 1, device)

    def examining(self, backend: Backend, device: torch.device) -> Backend:
        """Where a suspected saddle is looked into. That takes the inertia, which cuDSS lacks."""
        return self.pivoting(backend, device) if backend.name == "cudss" else backend

    def folded(self, backend: Backend) -> Backend:
        """A quicker stand-in for `backend`'s interior point loop, if there is one."""

        def build() -> Backend:
            form = self.model.folded
            ordering = form and _order(form, _AUTO_BUDGET)
            return _simd(Structure(form), ordering) if form and ordering else backend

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
        if self._fill is None:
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
        if (fill := self._fill) is not None:
            sides = 1 if model.symmetric else 2
            lines.append(
                f"factors: {sides * fill.entries + model.size:,} non-zeros and "
                f"{sides * fill.multiply_adds:,} multiply-adds"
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

    @functools.cached_property
    def _tree(self) -> Tree:
        return Tree(self.structure.rows, self.structure.columns, _ranks(self.model), MOST_ENTRIES)

    @property
    def _fill(self) -> Ordering | Tree | None:
        """What tells the size of the factors. A large QP is spared the slow search for lanes."""
        if not self._is_large_qp:
            return self._ordering
        return None if self._tree.heights is None else self._tree

    @property
    def _is_klu_native(self) -> bool:
        """Otherwise the loop runs in Python, which can hold fewer instances than eight a thread."""
        if not (self.model.has_tape and _klu_library.load()):
            return False
        return _klu_library.analysis(self.structure).bytes_per_instance <= CHUNK_BYTES

    @functools.cached_property
    def _is_large_qp(self) -> bool:
        return self._suits_ldl and self.model.size >= _LEAST_FOR_LDL

    @property
    def _suits_ldl(self) -> bool:
        return isinstance(self.model, BlockModel) and self.model.symmetric and self.model.has_tape

    def _cheapest(self, batch: int) -> tuple[str, str]:
        costs = step_seconds(self.model, self._fill, batch)
        if isinstance(self._fill, Tree) and self._fill.multiply_adds > _AUTO_BUDGET:
            del costs["simd"]
        listed = ", ".join(f"{name} {1e3 * cost:.3g} ms" for name, cost in costs.items())
        reason = f"a Newton step for {batch:,} instances is estimated at {listed}"
        return min(costs, key=costs.__getitem__), reason

    def _build(self, name: Any, device: torch.device) -> Backend:
        if name in ("simd", "ldl", "klu") and device.type != "cpu":
            raise ValueError(
                f"backend={name!r} runs on the CPU, and the parameters are on {device}. "
                "Move them, or use backend='auto'."
            )
        if name == "simd":
            return self._build_simd()
        if name == "ldl":
            return self._build_ldl()
        if name == "klu" and self._is_klu_native:
            algebra = klu_algebra(self.structure, self._tree)
            return NativeBackend(name, self.structure, WIDTH, taped_function(self.model), algebra)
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
        return _simd(self.structure, ordering)

    def _build_ldl(self) -> Backend:
        if not (isinstance(self.model, BlockModel) and self._suits_ldl):
            raise ValueError(
                "backend='ldl' is for a QP whose matrices are sparse or small, and this "
                f"{type(self.model.trace.problem).__name__} is not one. Use backend='auto'."
            )
        algebra = ldl_algebra(self.structure, self._tree)
        return NativeBackend("ldl", self.structure, 1, assembled_function(self.model), algebra)

    def evaluator(self, device: torch.device) -> Evaluator:
        if isinstance(self.model, BlockModel) and self.model.has_tape:
            return self._once(("terms", device), lambda: TermsEvaluator(self.model, device))
        runner = None if self.model.tape is None else self.runner(self.model.tape, device)
        if runner is not None:
            return TapeEvaluator(runner)
        return self._once(("func", device), lambda: FuncEvaluator(self.model, device))


class _Chosen:
    """The backend that "auto" stands for. It is neither chosen nor built until it is needed."""

    def __init__(self, backends: Backends, batch: int, device: torch.device) -> None:
        self._backends, self._call = backends, (batch, device)

    @property
    def name(self) -> str:
        call, name = self._backends.last_choice
        if call != self._call:
            name = self._backends.choose(*self._call)[0]
            self._backends.last_choice = self._call, name
        return name

    def run(self, program: Callable[[Any, Any], None], settings: Any, job: Job) -> None:
        self._backends.get(self.name, *self._call).run(program, settings, job)


def _simd(structure: Structure, ordering: Ordering) -> Backend:
    algebra = lu_part(structure, ordering)  # which may refuse, before anything is built
    return NativeBackend("simd", structure, WIDTH, taped_function(structure.form), algebra)


def _order(form: Form, budget: float) -> Ordering | None:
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
