"""A compiled problem's backends, each of which is built on first use."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..backends._memory import memory_limit
from ..backends._structure import Structure
from ..backends.cuda import _runner
from ..backends.functions._taped import TapeRunner
from ..backends.linalg._condensed import shares_matrices
from ..backends.native._backend import NativeBackend
from ..backends.native._job import Backend
from ..backends.native._tables import Context
from ..backends.native._target import WIDTH
from ..backends.tensor._backend import TensorBackend
from ..backends.tensor._evaluators import (
    Evaluator,
    FuncEvaluator,
    Runner,
    TapeEvaluator,
    TermsEvaluator,
)
from ..compiler._model import Model
from ..compiler.tapes._tape import Tape
from ..compiler.tracing._captured import Opaque
from ._build import build, build_condensed, build_folded
from ._choice import Choice, Request
from ._costs import condensed_lanes
from ._placement import Placer
from ._points import Points
from ._strategies import TABLES

T = TypeVar("T")
_UNBUILT = object()


class Backends(Opaque):
    tables = TABLES

    def __init__(self, model: Model) -> None:
        self.model = model
        self.compiled = model.compiled
        self.structure = Structure(self.compiled)
        self.contexts: list[Context] = []
        self.choice = Choice(self.structure)
        self.placer = Placer(self.choice)
        self._built: dict[object, Any] = {}

    def once(self, key: object, make: Callable[[], T]) -> T:
        """Threads may make the same thing at once, but all get the first that was finished."""
        found = self._built.get(key, _UNBUILT)
        return self._built.setdefault(key, make()) if found is _UNBUILT else found

    def resolve(self, request: Request, batch: int, device: torch.device) -> Request:
        return self.choice.name(batch, device) if request == "auto" else request

    def get(self, request: Request, batch: int, device: torch.device) -> Backend:
        name = self.resolve(request, batch, device)
        lanes = 1 if batch == 1 and name == "simd" else WIDTH
        return self.once(
            (name, device, lanes), lambda: build(name, self.choice, self.evaluator, device, lanes)
        )

    def condensed(self, batch: int, inputs: Sequence[Tensor]) -> Backend:
        assert self.choice.condensable
        is_shared = shares_matrices(inputs, self.compiled.sizes[::2])
        form = condensed_lanes(*self.choice.condensable, batch, is_shared)
        return self.once(form, lambda: build_condensed(self.structure, *form))

    def pivoting(self, backend: Backend, device: torch.device, steps: float) -> Backend:
        """Where instances go for so many steps when `backend`'s fixed pivots fail them. If that is
        too dear they stay, with less regularization and more refinement.
        """
        if not isinstance(backend, TensorBackend):
            is_affordable = self.choice.can_pivot(steps)
            return self.get(self.choice.pivoting(), 1, device) if is_affordable else backend
        fits = 32 * self.compiled.size**2 <= memory_limit(device) / 8
        return self.get("dense", 1, device) if fits else backend

    def folded(self, backend: Backend) -> Backend:
        """A quicker stand-in for `backend`'s interior point loop, if there is one."""
        if backend.name != "simd":
            return backend
        lanes = _lane_count(backend)
        found = self.once(("folded", lanes), lambda: build_folded(self.model.folded, lanes))
        return found or backend

    def opening(self, backend: Backend, device: torch.device) -> Backend:
        """For the easier problem to start from. Where that has none, `backend` must do."""
        if device.type != "cpu":
            return backend
        lanes = _lane_count(backend)
        found = self.once(("opening", lanes), lambda: build_folded(self.model.opening, lanes))
        return found or backend

    def runner(self, tape: Tape, device: torch.device) -> Runner | None:
        """What runs one of the model's tapes, if anything can."""
        return self.once((id(tape), device), lambda: _make_runner(tape, device))

    def evaluator(self, device: torch.device) -> Evaluator:
        def make() -> Evaluator:
            if self.compiled.terms is not None:
                return TermsEvaluator(self.compiled, device)
            runner = None if self.compiled.tape is None else self.runner(self.compiled.tape, device)
            return FuncEvaluator(self.model, device) if runner is None else TapeEvaluator(runner)

        return self.once(device, make)

    def points(self, device: torch.device) -> Points:
        return Points(self.structure, self.evaluator(device), device)


def _lane_count(backend: Backend) -> int:
    return backend.lane_count if isinstance(backend, NativeBackend) else WIDTH


def _make_runner(tape: Tape, device: torch.device) -> Runner | None:
    return TapeRunner(tape) if device.type == "cpu" else _runner.runner(tape, device)
