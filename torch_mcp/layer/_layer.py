"""`MCPLayer`."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from .. import _checks
from .._stored import FORMAT_VERSION, check_version
from ..backends._choice import NAMES
from ..backends.tensor._system import System
from ..compat._pytorch import needs_derivatives
from ..derivatives._autograd import Solve
from ..problems._base import Problem
from ..results._solution import Solution
from ..solver._job import Options
from ..solver._methods import checked_method, plan
from ..solver._strategies import Traits
from ._arguments import bind
from ._batch import Batch, read_batch
from ._call import Call
from ._compiled import Compiled
from ._repeat import Repeat, signature
from ._report import report

# Above the first tol, only a gradient needs the exact active set. The second usually shows it.
_LOOSE, _SETTLED = 1e-5, 1e-8


class MCPLayer(nn.Module):
    """Solves a batch of instances of `problem`, and differentiates their solutions.

    Args:
        problem: an `MCP`, `Game`, `QP` or `LCP`.
        tol: the largest residual that counts as solved.
        max_iterations: Newton steps for each instance, over all attempts.
        method: "auto", "homotopy", or a `Homotopy` with its constants.
        backend: "auto", "simd", "ldl", "klu", "dense" or "cudss".
        smoothing: solve, and differentiate, the problem whose complementarity products equal this.
        on_failure: "warn", "raise" or "ignore", when some instance is not solved.
        verbose: print a table of iterations.
        elastic: let inequalities be violated, at this cost a unit. Bounds and equalities stay hard.
    """

    elastic: float | None = None  # a layer in format 1 lacks it

    def __init__(
        self,
        problem: Problem,
        *,
        tol: float = 1e-8,
        max_iterations: int = 2000,
        method: Any = "auto",
        backend: Any = "auto",
        smoothing: float = 0.0,
        on_failure: str = "warn",
        verbose: bool = False,
        elastic: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be an MCP, Game, QP or LCP, got {type(problem).__name__}."
            )
        self.problem = problem
        self.tol, self.max_iterations, self.smoothing = tol, max_iterations, smoothing
        self.method, self.backend = method, backend
        self.on_failure, self.verbose = on_failure, verbose
        for name, function in problem._functions().items():
            if isinstance(function, nn.Module | nn.Parameter):
                setattr(self, name, function)
        self.elastic = elastic

    def __setattr__(self, name: str, value: Any) -> None:
        """Options may change between calls, as when smoothing is annealed, and are checked."""
        if name == "elastic" and value is not None and not self.problem._inequalities:
            raise ValueError(
                f"elastic={value!r} needs inequalities, and an {type(self.problem).__name__} has "
                "only bounds. Give its multipliers an upper bound instead."
            )
        super().__setattr__(name, _OPTIONS[name](value) if name in _OPTIONS else value)
        if name == "elastic":  # it is one of the problem's bounds
            self.retrace()

    def forward(self, /, *params: Any, init: Any = None, **named: Any) -> Solution:
        """Solve. Dimensions in front of a parameter's shape are batch dimensions, and broadcast.

        `init` is an earlier `Solution`, or anything that `initial_guess` may return.
        """
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._solve)(params, named, init)
        return self._solve(params, named, init)

    def explain(self, /, *params: Any, **named: Any) -> str:
        """The sizes of this call, the backend that it would use, and why."""
        batch = self._read(bind(self.problem, params, named), None)
        choice = batch.backends.choice
        name, reason = choice.fastest(batch.count, batch.device)
        if self.backend != "auto":
            name, reason = self.backend, f"it was asked for; 'auto' would choose {name}"
        lines = [f"instances: {batch.count:,}", *choice.describe()]
        shape = choice.shape(self.backend, batch.device, self.smoothing)
        if self.method == "auto" and shape in ("dense", "narrow"):
            lines.append("first attempts: condensed to the constraints, if P is positive definite")
        return "\n".join([*lines, f"backend: {name}, because {reason}"])

    def retrace(self) -> None:
        """Forget the trace, so that the next call reads all that the problem captures again."""
        self._compiled = Compiled(self.elastic)

    def extra_repr(self) -> str:
        options = (f"{name}={getattr(self, name)!r}" for name in ("tol", "method", "backend"))
        return ", ".join([type(self.problem).__name__, *options])

    def _read(self, given: Sequence[Any], init: Any) -> Batch:
        return read_batch(self.problem, self._compiled.get, given, init)

    def _solve(self, params: tuple[Any, ...], named: dict[str, Any], init: Any) -> Solution:
        if torch.jit.is_tracing():
            raise RuntimeError(
                "torch.jit.trace cannot record an MCPLayer, whose kernels it does not see. "
                "Call the layer outside the traced part, or use torch.compile."
            )
        given = bind(self.problem, params, named)
        key, settings = signature(given) if init is None else None, _SETTINGS(self)
        repeat = None if key is None else self._compiled.repeat(key)
        if repeat and (solution := repeat.solve(settings, given)) is not None:
            return solution
        batch = self._read(given, init)
        model, inputs = batch.backends.model, batch.inputs
        differentiable = needs_derivatives(inputs)
        is_loose = self.tol > _LOOSE and not differentiable
        kind = model.affine, model.minimises, model.trace.layout.primal_count is not None
        shape = batch.backends.choice.shape(self.backend, batch.device, self.smoothing)
        starts = init is not None, batch.is_warm
        traits = Traits(*kind, *starts, is_loose, model.trace.corners, shape)
        warns = self.on_failure != "ignore"
        options = Options(
            self.tol,
            self.smoothing,
            self.max_iterations,
            self.verbose,
            warns,
            batch.precision,
            is_loose,
        )
        attempts = plan(self.method, self.tol, traits)
        goal = self.tol if is_loose or self.method != "auto" else min(self.tol, _SETTLED)
        call = Call(
            batch.backends, self.backend, attempts, options, goal, batch.device, differentiable
        )
        if differentiable:
            results = Solve.apply(call, batch.count, batch.start, *inputs)[:-1]
        else:
            results = call.solve(batch.count, batch.start, inputs)
        if key is not None:
            self._compiled.remember(key, Repeat.of(settings, given, batch, call))
        solution = batch.solution(*results)
        if call.doubts is not None and warns:
            raises = self.on_failure == "raise"
            report(call.job.status, call.doubts, batch.shape, solution, raises, model.trace.jumps)
        return solution

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in super().__getstate__().items() if key != "_compiled"}
        return {**state, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, "layer")
        super().__setstate__(
            {key: value for key, value in state.items() if key != "format_version"}
        )
        self.retrace()


def _checked_backend(backend: Any) -> Any:
    is_system = isinstance(backend, type) and issubclass(backend, System)
    return backend if is_system else _checks.choice("backend", backend, NAMES)


_OPTIONS: dict[str, Any] = {
    "tol": lambda value: _checks.positive("tol", value),
    "max_iterations": lambda value: _checks.count("max_iterations", value, least=1),
    "method": checked_method,
    "backend": _checked_backend,
    "smoothing": lambda value: _checks.positive("smoothing", value, or_zero=True),
    "elastic": lambda value: None if value is None else _checks.positive("elastic", value),
    "on_failure": lambda value: _checks.choice("on_failure", value, ("warn", "raise", "ignore")),
}
_SETTINGS = operator.attrgetter("problem", "verbose", *_OPTIONS)
