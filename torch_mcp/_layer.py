"""`MCPLayer`."""

import copy
import math
import threading
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from . import _checks
from ._arguments import Arguments, flatten_batch, read_arguments, read_start
from ._call import Call
from ._checks import Shape
from ._solution import Solution, SolveError, SolveWarning
from ._status import Status
from ._stored import FORMAT_VERSION, check_version
from .backends._choice import NAMES, Backends
from .backends.tensor._system import System
from .compiler._captured import Opaque, needs_derivative, is_transformed
from .compiler._model import compile_problem
from .derivatives._autograd import Solve
from .problems._base import Problem
from .solver._job import Options
from .solver._methods import checked_method, plan
from .solver._rungs import Traits

_CPU = torch.device("cpu")
_PATTERNS_KEPT = 8


class MCPLayer(nn.Module):
    """Solves a batch of instances of `problem`, and differentiates their solutions.

    Args:
        problem: an `MCP`, `Game`, `QP` or `LCP`.
        tol: the largest residual that counts as solved.
        max_iterations: Newton steps for each instance, over all attempts.
        method: "auto", "homotopy", or a `Homotopy` with its constants.
        backend: "auto", "simd", "klu", "dense" or "cudss".
        smoothing: solve, and differentiate, the problem whose complementarity products equal this.
        on_failure: "warn", "raise" or "ignore", when some instance is not solved.
        verbose: print a table of iterations.
    """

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
    ) -> None:
        super().__init__()
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be an MCP, Game, QP or LCP, got {type(problem).__name__}.")
        self.problem = problem
        self.tol, self.max_iterations, self.smoothing = tol, max_iterations, smoothing
        self.method, self.backend = method, backend
        self.on_failure, self.verbose = on_failure, verbose
        for name, function in problem._functions().items():
            if isinstance(function, nn.Module | nn.Parameter):
                setattr(self, name, function)
        self._compiled = _Compiled()

    def __setattr__(self, name: str, value: Any) -> None:
        """Options may change between calls, as when smoothing is annealed, and are checked."""
        super().__setattr__(name, _OPTIONS[name](value) if name in _OPTIONS else value)

    def forward(self, /, *params: Any, init: Any = None, **named: Any) -> Solution:
        """Solve. Dimensions in front of a parameter's shape are batch dimensions, and broadcast.

        `init` is an earlier `Solution`, or anything that `initial_guess` may return.
        """
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._solve)(params, named, init)  # type: ignore[no-any-return]
        return self._solve(params, named, init)

    def explain(self, /, *params: Any, **named: Any) -> str:
        """The sizes of this call, the backend that it would use, and why."""
        arguments = read_arguments(self.problem, params, named)
        backends, _ = self._compiled.get(self.problem, arguments.patterns)
        batch = math.prod(_batch_shape(arguments.values))
        name, reason = backends.choose(batch, arguments.device or _CPU)
        if self.backend != "auto":
            name, reason = self.backend, f"it was asked for; 'auto' would choose {name}"
        return "\n".join([f"instances: {batch:,}", *backends.describe(), f"backend: {name}, because {reason}"])

    def extra_repr(self) -> str:
        options = (f"{name}={getattr(self, name)!r}" for name in ("tol", "method", "backend"))
        return ", ".join([type(self.problem).__name__, *options])

    def _solve(self, params: tuple[Any, ...], named: dict[str, Any], init: Any) -> Solution:
        arguments = read_arguments(self.problem, params, named)
        backends, live = self._compiled.get(self.problem, arguments.patterns)
        model, layout = backends.model, backends.model.trace.layout
        dtype, device = _result_type(arguments, live)
        start, is_warm = (None, False) if init is None else read_start(self.problem, layout, init)
        batch = _batch_shape(arguments.values | ({} if start is None else {"init": start}))
        inputs = [flatten_batch(x, batch, device) for x in arguments.values.values()]
        inputs += [x.to(device, torch.float64).reshape(1, -1) for x in live]
        start = None if start is None else flatten_batch(start, batch, device)

        transformed = torch._C._are_functorch_transforms_active() or any(map(is_transformed, inputs))
        differentiable = transformed or (torch.is_grad_enabled() and any(x.requires_grad for x in inputs))
        traits = Traits(model.affine, model.minimises, init is not None, is_warm)
        rungs = plan(self.method, self.tol, traits)
        options = Options(self.tol, self.smoothing, self.max_iterations)
        call = Call(backends, self.backend, rungs, options, device, differentiable, self.verbose)
        if differentiable:
            z, *rest, _ = Solve.apply(call, math.prod(batch), start, *inputs)
        else:
            z, *rest = call.solve(math.prod(batch), start, inputs)

        status, residual, iterations = rest if len(batch) == 1 else (x.reshape(batch) for x in rest)
        z = z if len(batch) == 1 else z.reshape(*batch, layout.size)
        if dtype != torch.float64:
            largest = torch.finfo(dtype).max  # an unsolved z stays finite in any dtype
            z = z.where(status[..., None] <= 1, z.clamp(-largest, largest)).to(dtype)
            residual = residual.to(dtype)
        solution = Solution(z, status, residual, iterations, layout.parts)
        if self.on_failure != "ignore":
            self._report_failures(call.job.status, batch, solution)
        return solution

    def _report_failures(self, statuses: Tensor, batch: Shape, solution: Solution) -> None:
        with torch._C._DisableFuncTorch():
            status = statuses.cpu().numpy()
        if status.max(initial=0) <= Status.SOLVED_TO_ROUNDING:
            return
        failed = status > Status.SOLVED_TO_ROUNDING
        lines = [f"{failed.sum()} of {len(status)} instances were not solved. Their gradient is zero."]
        for code in np.unique(status[failed]):
            places = np.flatnonzero(status == code)
            first = places[:5].tolist()
            if len(batch) > 1 and math.prod(batch) == len(status):
                first = [tuple(map(int, np.unravel_index(place, batch))) for place in first]
            kind = Status(code)
            lines.append(f"{len(places)} {kind.name}, first at {first}: {kind.message}")
        if self.on_failure == "raise":
            raise SolveError("\n".join(lines), solution)
        warnings.warn("\n".join(lines), SolveWarning, stacklevel=6)

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in super().__getstate__().items() if key != "_compiled"}
        return {**state, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, "layer")
        super().__setstate__({key: value for key, value in state.items() if key != "format_version"})
        self._compiled = _Compiled()


MCPLayer.__module__ = "torch_mcp"  # stored files name the public class


def _checked_backend(backend: Any) -> Any:
    is_system = isinstance(backend, type) and issubclass(backend, System)
    return backend if is_system else _checks.choice("backend", backend, NAMES)


_OPTIONS: dict[str, Any] = {
    "tol": lambda value: _checks.positive("tol", value),
    "max_iterations": lambda value: _checks.count("max_iterations", value, least=1),
    "method": checked_method,
    "backend": _checked_backend,
    "smoothing": lambda value: _checks.positive("smoothing", value, or_zero=True),
    "on_failure": lambda value: _checks.choice("on_failure", value, ("warn", "raise", "ignore")),
}


def _batch_shape(values: dict[str, Tensor]) -> Shape:
    return _checks.broadcast({name: x.shape[:-1] for name, x in values.items()})


def _result_type(arguments: Arguments, live: list[Tensor]) -> tuple[torch.dtype, torch.device]:
    dtype = arguments.dtype or (live[0].dtype if live else torch.get_default_dtype())
    return dtype, arguments.device or (live[0].device if live else _CPU)


class _Compiled(Opaque):
    """The compiled forms of a problem, one for each recent set of sparsity patterns."""

    def __init__(self) -> None:
        self._recent: tuple[Backends, ...] = ()  # replaced whole, so threads need no lock

    def get(self, problem: Problem, patterns: dict[str, Tensor]) -> tuple[Backends, list[Tensor]]:
        """The backends, and the live tensors that the problem captures."""
        recent = self._recent
        for backends in recent:
            trace = backends.model.trace
            if trace.problem is problem and _same_patterns(trace.patterns, patterns):
                if (live := trace.read_live()) is not None:
                    return backends, live
                recent = tuple(other for other in recent if other is not backends)
        backends = Backends(compile_problem(problem, patterns))
        if (live := backends.model.trace.read_live()) is None:
            raise ValueError(
                "The problem changes a tensor that it captures. Make it a pure function of its arguments."
            )
        self._recent = (backends, *recent[: _PATTERNS_KEPT - 1])
        return backends, live


def _same_patterns(first: Any, second: dict[str, Tensor]) -> bool:
    with torch._C._DisableFuncTorch():
        return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in second)
