"""`MCPLayer`."""

import gc
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._stored import FORMAT_VERSION, check_version
from ..backends._device import refuse_capture
from ..backends.native._clock import now
from ..backends.native._protocols import Factorization
from ..backends.tensor._system import System
from ..compat._pytorch import hidden_from_dynamo, is_traced
from ..compiler.tracing._isolation import refuse_nesting
from ..compiler.tracing._trace import CPU
from ..problems._base import Problem
from ..results._solution import Solution
from ..runtime._backends import Backends
from ..runtime._choice import NAMES, Request
from ..runtime._methods import checked_method
from ..runtime._strategies import Trait
from ._arguments import Start, bind
from ._batch import Batch, read_batch
from ._compiled import Compiled
from ._devices import in_float64
from ._in_graph import Graphs, must_stay_in_graph, solve_in_graph
from ._mixed import solve_mixed
from ._operators import refuse_recording
from ._prepared import Choices, PreparedCall

_PLAIN = Tensor, nn.Parameter
_NO_TABLE = "the kernel keeps no table of iterations."


class MCPLayer(nn.Module):
    """Solves a batch of instances of `problem`, and differentiates their solutions.

    Args:
        problem: a `Program`, `MCP`, `Game`, `QP` or `LCP`.
        tol: the largest residual that counts as solved.
        max_iterations: Newton steps for each instance, over all attempts.
        method: "auto", "homotopy", or a `Homotopy` with its constants.
        backend: "auto", "simd", "ldl", "klu", "dense", "cuda" or "cudss".
        smoothing: solve, and differentiate, the problem whose complementarity products equal this.
        on_failure: "warn", "raise" or "ignore", when some instance is not solved.
        verbose: print a table of iterations.
        elastic: let inequalities be violated, at this cost a unit. Bounds and equalities stay hard.
        time_limit: seconds for the whole call, less set-up. Instances that are unfinished then get
            `Status.TIME_LIMIT` and their latest point. Passed as `init`, they go on from there.
    """

    # Layers in earlier formats lack these.
    elastic: float | None = None
    time_limit: float | None = None
    _resumes = False  # see `Choices`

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
        time_limit: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a Program, MCP, Game, QP or LCP, got {type(problem).__name__}."
            )
        self.problem = problem
        self.tol, self.max_iterations, self.smoothing = tol, max_iterations, smoothing
        self.method, self.backend = method, backend
        self.on_failure, self.verbose = on_failure, verbose
        for name, function in problem._functions().items():
            if isinstance(function, nn.Module | nn.Parameter):
                setattr(self, name, function)
        self.time_limit, self.elastic = time_limit, elastic

    def __setattr__(self, name: str, value: Any) -> None:
        """Options may change between calls, as when smoothing is annealed, and are checked."""
        if name == "elastic" and value is not None and not self.problem._inequalities:
            raise ValueError(
                f"elastic={value!r} needs inequalities, and an {type(self.problem).__name__} has "
                "only bounds. Give its multipliers an upper bound instead."
            )
        value = OPTIONS[name](value) if name in OPTIONS else value
        if name in ("elastic", "smoothing") and hasattr(self, "smoothing"):
            self.problem._refuse(
                {"elastic": self.elastic, "smoothing": self.smoothing, name: value}
            )
        options = {**vars(self), name: value} if name in ("backend", "verbose") else {}
        if options.get("backend") == "cuda" and options.get("verbose"):
            raise ValueError(
                f"backend='cuda' cannot go with verbose=True: {_NO_TABLE} Use backend='auto'."
            )
        super().__setattr__(name, value)
        if name == "elastic" or (name == "problem" and hasattr(self, "_compiled")):
            self.retrace()
        elif name in Choices._fields and hasattr(self, "_compiled"):
            self._compiled.calls = {}

    def forward(self, /, *params: Any, init: Any = None, **named: Any) -> Solution:
        """Solve. Dimensions in front of a parameter's shape are batch dimensions, and broadcast.

        `init` is an earlier `Solution`, or anything that `initial_guess` may return.
        """
        if not is_traced():
            return self._solve(params, named, init)
        if must_stay_in_graph():
            return solve_in_graph(self, bind(self.problem, params, named), init)
        return torch.compiler.disable(self._solve)(params, named, init)

    def explain(self, /, *params: Any, **named: Any) -> str:
        """The sizes of this call, the backend that it would use, and why."""
        outline = self._read(bind(self.problem, params, named), None).outline
        choice = outline.backends.choice
        placer = outline.backends.placer
        name: Request
        name, reason = choice.fastest(outline.size, CPU)
        if self.backend != "auto":
            name, reason = self.backend, f"it was asked for; on the host 'auto' would choose {name}"
        elif outline.request != "auto":
            name, reason = outline.request, "it is estimated to be the quickest"
        lines = [f"instances: {outline.size:,}", *choice.describe()]
        if why := placer.place(self.backend, outline.size, outline.home, self._veto()).reason:
            place = "the host, with copies from and to" if outline.device != outline.home else "the"
            lines.append(f"solved on {place} device {outline.home}, because {why}")
        traits = choice.traits(outline.request, outline.device, self.smoothing)
        if outline.request == "cuda":
            lines.append(f"kernel: {placer.threads} threads share each instance")
            condenses = placer.is_condensed
        else:
            condenses = Trait.NARROW in traits or Trait.PIVOTS in traits
        if self.method == "auto" and condenses:
            lines.append("first attempts: condensed to the constraints, if P is positive definite")
        return "\n".join([*lines, f"backend: {name}, because {reason}"])

    def prepare(self, /, *params: Any, **named: Any) -> None:
        """Do all the set-up that a call with these shapes and `requires_grad` flags could need,
        with or without `init`, and its backward pass too. Such a call then compiles nothing.
        """
        self._prepare(bind(self.problem, params, named))
        self._collect_garbage()

    def retrace(self) -> None:
        """Forget the trace, so that the next call reads all that the problem captures again."""
        self._compiled = Compiled(self.elastic, Graphs(self))

    def extra_repr(self) -> str:
        options = (f"{name}={getattr(self, name)!r}" for name in ("tol", "method", "backend"))
        return ", ".join([type(self.problem).__name__, *options])

    def _prepare(self, given: Sequence[Any]) -> None:
        with torch.enable_grad():
            outline, inputs, _, _ = self._read(given, None)
        wanted = tuple(x.requires_grad for x in inputs)
        for start in Trait(0), Trait.INIT, Trait.INIT | Trait.WARM:
            PreparedCall(outline._replace(start=start), self._choices()).build_all(inputs, wanted)

    def _collect_garbage(self) -> None:
        """Set-up leaves a long collection due, which must not fall in a call with a deadline."""
        if self.time_limit is not None:
            gc.collect()

    def _compile(self, *arguments: Any) -> tuple[Backends, list[Tensor]]:
        backends, live = self._compiled.get(*arguments)
        return backends, self._as_held(live)

    def _as_held(self, live: list[Tensor]) -> list[Tensor]:
        """A bound that is the layer's own weight may be replaced, as by `functional_call`."""
        if not self._parameters:
            return live
        given = self.problem._functions().items()
        held = {id(x): getattr(self, name) for name, x in given if name in self._parameters}
        return [held.get(id(x), x) for x in live]

    def _read(self, given: Sequence[Any], init: Any) -> Batch:
        return read_batch(self.problem, self._compile, given, init, self.backend, self._veto())

    def _veto(self) -> str:
        """Why "auto" may not take a GPU's kernel, or nothing."""
        if isinstance(self.method, tuple):
            return "a step rule of your own is compiled for it only if you name it."
        return _NO_TABLE if self.verbose else ""

    def _choices(self) -> Choices:
        return Choices._make(
            [*(getattr(self, name) for name in Choices._fields[:-1]), self._resumes]
        )

    @hidden_from_dynamo
    def _solve(self, params: tuple[Any, ...], named: dict[str, Any], init: Any) -> Solution:
        refuse_recording()
        refuse_nesting()
        given, began = bind(self.problem, params, named), now() if self.time_limit else 0
        refuse_capture(given)
        key = _signature(given, init)
        if (call := self._compiled.calls.get(key)) and (live := call.model.read_live()) is not None:
            inputs = [x if x.dtype is torch.float64 else x.double() for x in given]
            if live:
                inputs += in_float64(self._as_held(live), call.outline.device)
            return call(inputs, None if init is None else call.read_start(init), began)
        return self._solve_read(given, init, self._compile, key)

    def _solve_read(
        self, given: Sequence[Any], init: Any, compiled: Any, key: object = None
    ) -> Solution:
        """`compiled` is as `Compiled.get`. Later calls with this `key` need not be read."""
        began, traces = now(), self._compiled.trace_count
        outline, inputs, start, is_as_given = read_batch(
            self.problem, compiled, given, init, self.backend, self._veto()
        )
        began = began if traces == self._compiled.trace_count else now()
        if start is not None and _is_mixed(init):
            return solve_mixed(outline, self._choices(), inputs, start, init.is_cold, began)
        call = PreparedCall(outline, self._choices())
        if key and is_as_given:
            self._compiled.remember(key, call)
        return call(inputs, start, began)

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in super().__getstate__().items() if key != "_compiled"}
        return {**state, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, "layer")
        super().__setstate__(
            {key: value for key, value in state.items() if key != "format_version"}
        )
        self.retrace()


def _signature(given: Sequence[Any], init: Any) -> tuple[object, ...] | None:
    """All that the checks on these arguments read, if they are plain tensors."""
    if _is_mixed(init):
        return None
    found: list[object] = []
    if isinstance(init, Solution | Start):
        found.append(type(init))
        given = [*given, init.z]
    elif init is not None:
        found.append(Tensor)
        given = [*given, init]
    for x in given:
        if type(x) not in _PLAIN or x.layout is not torch.strided or x.is_nested:
            return None
        found.append((x.shape, x.dtype, x.device))
    return tuple(found)


def _is_mixed(init: Any) -> bool:
    return isinstance(init, Start) and init.is_cold is not None


def _checked_backend(backend: Any) -> Request:
    is_class = isinstance(backend, type) and issubclass(backend, System | Factorization)
    return backend if is_class else _checks.choice("backend", backend, NAMES)


OPTIONS: dict[str, Any] = {
    "tol": lambda value: _checks.positive("tol", value),
    "max_iterations": lambda value: _checks.count("max_iterations", value, least=1),
    "method": checked_method,
    "backend": _checked_backend,
    "smoothing": lambda value: _checks.positive("smoothing", value, or_zero=True),
    "elastic": lambda value: None if value is None else _checks.positive("elastic", value),
    "time_limit": lambda value: None if value is None else _checks.positive("time_limit", value),
    "on_failure": lambda value: _checks.choice("on_failure", value, ("warn", "raise", "ignore")),
}
