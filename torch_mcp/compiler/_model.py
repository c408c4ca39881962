"""A compiled problem: its trace, its tape where it has one, and the pattern of its Jacobian."""

import functools
import logging
import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import casadi as ca
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..problems._base import Problem
from . import _affine
from ._captured import Opaque
from ._folding import Folded, find_candidates, fold
from ._form import LIMITS, Form, differentiate, is_symmetric
from ._graph import Ref, Untraceable, ValueDependence
from ._interpret import interpret
from ._schedule import schedule
from ._tape import Tape
from ._trace import Trace, survey

T = TypeVar("T")
logger = logging.getLogger("torch_mcp")

MAX_DENSE_AFFINE_ENTRIES = 200_000
_LINEAR = {"add", "sub", "mul", "div", "neg", "multiply_add", "multiply_sub"}

_THREAD_NAME = "torch_mcp tracer"
_lock = threading.RLock()  # CasADi's expressions are not safe to share between threads
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_lock._at_fork_reinit)  # type: ignore[attr-defined]


def _in_isolation(work: Callable[[], T]) -> T:
    """Run on a new thread, which has none of the caller's transforms, modes or autocast."""
    with _lock, ThreadPoolExecutor(1, _THREAD_NAME) as thread:
        return thread.submit(work).result()


def refuse_nesting() -> None:
    if threading.current_thread().name.startswith(_THREAD_NAME):
        raise ValueError(
            "A problem's function calls an MCPLayer, which cannot be traced. "
            "Add the inner problem's conditions to the outer one instead."
        )


def compile_problem(problem: Problem, patterns: Mapping[str, Tensor]) -> "Model":
    """`patterns` has the validated `(2, nnz)` indices of each sparse parameter."""
    found, stand_ins = survey(problem)
    return _in_isolation(lambda: Model(Trace(problem, patterns, found, stand_ins)))


class Model(Form, Opaque):
    """A traced problem and its form.

    Attributes:
        obstacle: why there is no tape, where there is none.
        minimises: whether F is optimality conditions, so that negative curvature is unwanted.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace, self.size, self.sizes = trace, trace.layout.size, trace.sizes
        self.obstacle, self.affine = trace.obstacle, trace.problem._blocks() is not None
        self.tape, self.pattern, sample = None, None, np.zeros(0)
        self.example = [trace.example_point(1), *trace.example(1)[: len(trace.problem.params)]]
        self.example += trace.live_examples
        if trace.graph is not None:
            self._check_graph()
            try:
                sample = self._write_affine() if self.affine else self._write_traced()
            except Untraceable as reason:
                self.obstacle = str(reason)
        if self.tape is None:
            logger.info("Evaluating with torch.func, because %s.", self.obstacle)
        bounds = self._constant_bound(1, "lower"), self._constant_bound(2, "upper")
        is_multiplier = self._find_multipliers()
        symmetric = self.pattern is not None and is_symmetric(self.pattern, sample, is_multiplier)
        super().__init__(self.tape, self.pattern, *bounds, is_multiplier, self.affine, symmetric)
        if trace.layout.primal_count is None:
            self.minimises = symmetric and bool(is_multiplier.any())
        else:  # damping a linear game's cross terms would only keep it from its one solution
            self.minimises = symmetric or not self.affine

    @functools.cached_property
    def folded(self) -> Folded | None:
        """The problem with its simple inequalities as bounds, if it has many."""
        if not find_candidates(self):
            return None
        return _in_isolation(lambda: fold(self, *self._interpret()))

    @functools.cached_property
    def pullback(self) -> Tape:
        """The tape from z, a weight for each row of F, and the inputs, to the gradients of -F."""
        return _in_isolation(self._write_pullback)

    def _check_graph(self) -> None:
        """Values can leave a tensor unseen, so compare with the user's code at a second point."""
        trace = self.trace
        with torch.no_grad():
            try:
                expected = trace.eager(*(tensor.clone() for tensor in self.example))
                found = [trace.function(*self.example), *trace.limits(*self.example)]
            except torch.linalg.LinAlgError:  # the point is outside the function's domain
                return
        if not all(map(_close, found, expected)):
            raise ValueDependence(
                "The problem gives different values when called again: it keeps state, or reads "
                "a tensor's value in Python. Make it a pure function, and use torch.where for "
                "branches."
            )

    def _write_affine(self) -> NDArray[np.float64]:
        """Sets the tape and the pattern. Returns the Jacobian's entries at the example."""
        trace = self.trace
        names = trace.problem.params
        dense = sum(
            size for name, size in zip(names, self.sizes, strict=True) if name not in trace.patterns
        )
        if dense > MAX_DENSE_AFFINE_ENTRIES + 4 * self.size and dense > sum(self.sizes) / 2:
            raise Untraceable(f"its tape would be huge ({dense:,} dense entries)")
        limits = {n: v.numpy() for n, v in zip(LIMITS, trace.limits(*self.example), strict=True)}
        terms = self._terms()
        self.tape, rows, columns = _affine.affine_tape(terms, self.sizes, limits)
        self.pattern = rows, columns
        return _affine.matrix_entries(terms, torch.cat(self.example[1:]).numpy(), self.size)

    def _terms(self) -> _affine.Terms:
        return _affine.list_terms(self.trace.problem, self.trace.patterns, self.sizes)

    def _interpret(self) -> tuple[list[ca.SX], list[ca.SX]]:
        assert self.trace.graph is not None
        return interpret(self.trace.graph)

    def _write_traced(self) -> NDArray[np.float64]:
        """As `_write_affine`, through CasADi."""
        inputs, (f, *limits) = self._interpret()
        values = dict(zip(("f", *LIMITS), (f, *limits), strict=True))
        try:
            expected = self.trace.function(*self.example)
        except torch.linalg.LinAlgError:
            expected = None
        numbers = [tensor.numpy() for tensor in self.example]
        found = ca.Function("f", inputs, [f]).call(numbers)
        if expected is not None and not _close(torch.from_numpy(found[0].full().ravel()), expected):
            raise Untraceable("its tape disagrees with the eager function")
        jacobian, pattern = differentiate(f, inputs[0])
        self.tape, self.pattern = schedule(inputs, 1, [values, {"jacobian": jacobian}]), pattern
        # A function with jumps can have a constant Jacobian too.
        self.affine = self.tape.opcodes(1) <= _LINEAR and not ca.depends_on(jacobian, inputs[0])
        return np.array(ca.Function("jacobian", inputs, [jacobian]).call(numbers)[0].nonzeros())

    def _write_pullback(self) -> Tape:
        if self.trace.problem._blocks() is not None:
            return _affine.affine_pullback(self._terms(), self.sizes, self.size)
        (z, *inputs), (f, *_) = self._interpret()
        weights = ca.SX.sym("weights", self.size)
        gradient = ca.densify(ca.jtimes(-f, ca.vertcat(*inputs), weights, True))
        pieces = ca.vertsplit(gradient, np.cumsum([0, *self.sizes]).tolist())
        gradients = {f"gradient{i}": piece for i, piece in enumerate(pieces)}
        return schedule([z, weights, *inputs], 2, [{}, gradients])

    def _constant_bound(self, output: int, name: str) -> NDArray[np.float64]:
        """A bound's entries that no input changes, with NaN for the others."""
        if self.tape is not None:
            return self.tape.constant_values(name)
        bound = None if self.trace.graph is None else self.trace.graph.outputs[output]
        if bound is None or isinstance(bound, Ref):
            return np.full(self.size, np.nan)
        return bound.numpy()

    def _find_multipliers(self) -> NDArray[np.bool_]:
        if self.trace.layout.primal_count is not None:
            return np.arange(self.size) >= self.trace.layout.primal_count
        is_multiplier = np.full(self.size, self.pattern is not None)
        if self.pattern is not None:  # a row that does not read its own variable is a constraint
            rows, columns = self.pattern
            is_multiplier[rows[rows == columns]] = False
        return is_multiplier


def _close(found: Tensor, expected: Tensor) -> bool:
    finite = expected.isfinite()
    scale = float(expected[finite].abs().max()) if finite.any() else 0.0
    return torch.allclose(found[finite], expected[finite], rtol=1e-6, atol=1e-9 * scale + 1e-12)
