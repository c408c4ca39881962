"""Building a problem's backends."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..compiler._captured import Opaque
from ..compiler._model import BlockModel, Model
from ..compiler._tape import Tape
from ..cuda import _launch
from ..solver._job import Backend, Job
from ._choice import Choice, order_for_lanes
from ._costs import condensed_lanes
from ._points import find_by_pivoting, find_units
from ._structure import Structure, memory_limit
from .algebra import _klu_library
from .algebra._assembled import assembled_function
from .algebra._condensed import condensed_algebra, shares_matrices
from .algebra._dense import dense_function
from .algebra._klu import klu_algebra
from .algebra._ldl import ldl_algebra
from .simd._backend import NativeBackend
from .simd._lanes import WIDTH
from .simd._lu import lu_part
from .simd._ordering import Ordering
from .simd._taped import TapeRunner, taped_function
from .tensor import _cudss
from .tensor._backend import TensorBackend
from .tensor._dense import DenseSystem
from .tensor._evaluators import Evaluator, FuncEvaluator, Runner, TapeEvaluator, TermsEvaluator
from .tensor._klu import KluSystem
from .tensor._superlu import SuperLuSystem
from .tensor._system import System

_FORCED_BUDGET = 4e8  # multiply-adds, for backend="simd"


class Backends(Opaque):
    """A model's backends, each built on first use."""

    def __init__(self, model: Model) -> None:
        self.model, self.structure = model, Structure(model)
        self.choice = Choice(model, self.structure)
        self._built: dict[Any, Any] = {}
        self.last_choice: tuple[Any, str] = None, ""

    def get(self, request: Any, batch: int, device: torch.device) -> Backend:
        """`request` is one of `NAMES`, or a subclass of `System`."""
        if request == "auto":
            return _Chosen(self, batch, device)
        return self._once((request, device), lambda: self._build(request, device))

    def condensed(self, batch: int, inputs: Sequence[Tensor]) -> Backend:
        assert self.choice.condensable and isinstance(model := self.model, BlockModel)
        n, m = self.choice.condensable
        form = condensed_lanes(n, m, batch, shares_matrices(inputs))

        def build() -> Backend:
            parts = dense_function(model, *form), condensed_algebra(n, m, *form)
            return NativeBackend("condensed", self.structure, form[0], *parts)

        return self._once(("condensed", form), build)

    def pivoting(self, backend: Backend, device: torch.device) -> Backend:
        """Where instances go when `backend`'s fixed pivots fail them."""
        if backend.name == "cudss":  # its pivoting is static too
            fits = 32 * self.model.size**2 <= memory_limit() / 8
            return self.get("dense", 1, device) if fits else backend
        if backend.name not in ("simd", "ldl"):
            return backend
        return self.get(self.choice.pivoting(), 1, device)

    def examining(self, backend: Backend, device: torch.device) -> Backend:
        """Where a suspected saddle is looked into. That takes the inertia, which cuDSS lacks."""
        return self.pivoting(backend, device) if backend.name == "cudss" else backend

    def folded(self, backend: Backend) -> Backend:
        """A quicker stand-in for `backend`'s interior point loop, if there is one."""

        def build() -> Backend:
            form = self.model.folded
            ordering = form and order_for_lanes(form)
            return _simd(Structure(form), ordering) if form and ordering else backend

        return self._once("folded", build) if backend.name == "simd" else backend

    def units(self, job: Job) -> Tensor:
        return find_units(self.structure, self.evaluator(job.z.device), job)

    def vertices(self, job: Job) -> Tensor:
        return find_by_pivoting(self.structure, self.evaluator(job.z.device), job)

    def runner(self, tape: Tape, device: torch.device) -> Runner | None:
        """What runs a tape on this device, if anything can."""
        build = (
            TapeRunner if device.type == "cpu" else functools.partial(_launch.runner, device=device)
        )
        return self._once((id(tape), device), lambda: build(tape))

    def evaluator(self, device: torch.device) -> Evaluator:
        if isinstance(model := self.model, BlockModel) and model.has_tape:
            return self._once(("terms", device), functools.partial(TermsEvaluator, model, device))
        runner = None if self.model.tape is None else self.runner(self.model.tape, device)
        if runner is not None:
            return TapeEvaluator(runner)
        return self._once(("func", device), lambda: FuncEvaluator(self.model, device))

    def _once(self, key: Any, build: Callable[[], Any]) -> Any:
        if key not in self._built:
            self._built.setdefault(key, build())
        return self._built[key]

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
        if name == "klu" and self.choice.is_klu_native:
            algebra = klu_algebra(self.structure, self.choice.tree)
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
        ordering = self.choice.ordering or order_for_lanes(self.model, _FORCED_BUDGET)
        if ordering is None:
            raise MemoryError(
                f"backend='simd' allows {_FORCED_BUDGET:,.0f} multiply-adds in a factorization, "
                f"and this problem ({self.model.size:,} variables) needs more. "
                "Use backend='auto'."
            )
        return _simd(self.structure, ordering)

    def _build_ldl(self) -> Backend:
        if not (isinstance(self.model, BlockModel) and self.choice.suits_ldl):
            raise ValueError(
                "backend='ldl' is for a QP whose matrices are sparse or small, and this "
                f"{type(self.model.trace.problem).__name__} is not one. Use backend='auto'."
            )
        algebra = ldl_algebra(self.structure, self.choice.tree)
        return NativeBackend("ldl", self.structure, 1, assembled_function(self.model), algebra)


class _Chosen:
    """The backend that "auto" stands for. It is neither chosen nor built until it is needed."""

    def __init__(self, backends: Backends, batch: int, device: torch.device) -> None:
        self._backends, self._call = backends, (batch, device)

    @property
    def name(self) -> str:
        call, name = self._backends.last_choice
        if call != self._call:
            name = self._backends.choice.fastest(*self._call)[0]
            self._backends.last_choice = self._call, name
        return name

    def run(self, program: Callable[[Any, Any], None], settings: Any, job: Job) -> None:
        self._backends.get(self.name, *self._call).run(program, settings, job)


def _simd(structure: Structure, ordering: Ordering) -> Backend:
    algebra = lu_part(structure, ordering)  # which may refuse, before anything is built
    return NativeBackend("simd", structure, WIDTH, taped_function(structure.form), algebra)
