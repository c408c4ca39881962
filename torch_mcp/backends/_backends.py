"""Handing each attempt on a problem its backend, which is built on first use."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..compiler._captured import Opaque
from ..compiler._model import Model
from ..solver._job import Backend, Job
from ._build import build, build_condensed, build_folded
from ._choice import Choice
from ._costs import condensed_lanes
from ._evaluation import Evaluation
from ._memory import memory_limit
from ._once import Once
from ._points import Points
from ._structure import Structure
from .algebra._condensed import shares_matrices


class Backends(Opaque):
    def __init__(self, model: Model) -> None:
        self.model, self.structure = model, Structure(model)
        self.choice, self.evaluation = Choice(model, self.structure), Evaluation(model)
        self.points = Points(self.structure, self.evaluation.evaluator)
        self._once = Once()

    def get(self, request: Any, batch: int, device: torch.device) -> Backend:
        """`request` is one of `NAMES`, or a subclass of `System`."""
        if request == "auto":
            return _Chosen(self, batch, device)
        return self._once(
            (request, device), lambda: build(request, self.choice, self.evaluation, device)
        )

    def condensed(self, batch: int, inputs: Sequence[Tensor]) -> Backend:
        assert self.choice.condensable
        form = condensed_lanes(*self.choice.condensable, batch, shares_matrices(inputs))
        return self._once(("condensed", form), lambda: build_condensed(self.choice, *form))

    def pivoting(self, backend: Backend, device: torch.device) -> Backend:
        """Where instances go when `backend`'s fixed pivots fail them."""
        if backend.name == "cudss":  # its pivoting is static too
            fits = 32 * self.model.size**2 <= memory_limit(device) / 8
            return self.get("dense", 1, device) if fits else backend
        if backend.name not in ("simd", "ldl"):
            return backend
        return self.get(self.choice.pivoting(), 1, device)

    def examining(self, backend: Backend, device: torch.device) -> Backend:
        """Where a suspected saddle is looked into. That takes the inertia, which cuDSS lacks."""
        return self.pivoting(backend, device) if backend.name == "cudss" else backend

    def folded(self, backend: Backend) -> Backend:
        """A quicker stand-in for `backend`'s interior point loop, if there is one."""
        if backend.name != "simd":
            return backend
        return self._once("folded", lambda: build_folded(self.model.folded)) or backend


class _Chosen:
    """The backend that "auto" stands for. It is neither chosen nor built until it is needed."""

    def __init__(self, backends: Backends, batch: int, device: torch.device) -> None:
        self._backends, self._call = backends, (batch, device)

    @property
    def name(self) -> str:
        return self._backends.choice.name(*self._call)

    def run(self, program: Callable[[Any, Any], None], settings: Any, job: Job) -> None:
        self._backends.get(self.name, *self._call).run(program, settings, job)
