"""A compiled problem: its trace, its tape where it has one, and the pattern of its Jacobian."""

import contextlib
import functools
import logging
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..problems._base import Problem
from . import _affine
from ._assembly import Assembly, block_pattern
from ._captured import Opaque
from ._folding import Folded, find_candidates, fold
from ._form import LIMITS, Form, is_symmetric
from ._graph import Ref, Untraceable
from ._index_check import IndexCheck
from ._lifting import lift_corners
from ._links import evaluate
from ._pieces import Piece, make_piece
from ._pullback import Pullback, write_pullback
from ._routine import Indices
from ._trace import Trace, agree, survey
from ._wide import Pool

T = TypeVar("T")
logger = logging.getLogger("torch_mcp")

MAX_DENSE_AFFINE_ENTRIES = 200_000

_THREAD_NAME = "torch_mcp tracer"
_lock = threading.RLock()  # CasADi's expressions are not safe to share between threads


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):  # a child lacks the thread that may hold it
    os.register_at_fork(after_in_child=_renew_lock)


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


def compile_problem(
    problem: Problem,
    patterns: Mapping[str, Tensor],
    kinds: Mapping[str, torch.dtype] | None = None,
    elastic: float | None = None,
    lifts: bool = True,
) -> "Model":
    """`patterns` has the validated `(2, nnz)` indices of each sparse parameter. `lifts` lets
    corners add to z.

    Functions receive float64. Only where that fails, as it does for a mask or an index, do they
    receive the parameters in `kinds` as booleans and integers.
    """
    surveyed = survey(problem)

    def compiled(kinds: Mapping[str, torch.dtype]) -> Model:
        trace = Trace(problem, patterns, kinds, *surveyed, elastic)
        trace.check()
        if problem._blocks() is not None:
            return BlockModel(trace)
        return TracedModel(lift_corners(trace) if lifts else trace)

    def work() -> Model:
        with contextlib.suppress(*([RuntimeError, IndexError, TypeError] if kinds else [])):
            return compiled({})
        return compiled(kinds or {})

    return _in_isolation(work)


def traces_alike(trace: Trace) -> bool:
    """Whether tracing the problem now would record the same graphs."""
    surveyed = survey(trace.problem)

    def work() -> bool:
        with contextlib.suppress(ValueError, RuntimeError, IndexError, TypeError):
            now = Trace(trace.problem, trace.patterns, trace.kinds, *surveyed, trace.elastic)
            traces = trace.original or trace, now
            old, new = ([graph.fingerprint() for graph in t.graphs or ()] for t in traces)
            return old == new
        return False

    return _in_isolation(work)


class Model(Form, Opaque):
    """A problem and its form.

    Attributes:
        obstacle: why there is no tape, where there is none.
        minimises: whether F is optimality conditions, so that negative curvature is unwanted.
    """

    trace: Trace
    index_check: IndexCheck
    obstacle: str
    minimises: bool

    @property
    def folded(self) -> Folded | None:
        """The problem with its simple inequalities as bounds, if it has many."""
        return None


class BlockModel(Model):
    """A sum of parameter blocks. Large ones are solved from its terms, so the tape can wait."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.index_check, self.obstacle = trace, IndexCheck(trace), ""
        problem, layout, n, sizes = trace.problem, trace.layout, trace.size, trace.sizes
        self.minimises = self.quadratic = layout.primal_count is not None
        lowest, highest = problem._bounds(layout)
        lower, upper = lowest.numpy(), trace.capped(highest).numpy()
        self.limits = dict(zip(LIMITS, (lower, upper, np.zeros(n)), strict=True))
        pairs = zip(problem.params, sizes, strict=True)
        dense = sum(size for name, size in pairs if name not in trace.patterns)
        source, pattern = None, None
        if dense > max(MAX_DENSE_AFFINE_ENTRIES + 4 * n, sum(sizes) / 2, n * n / 8):
            self.obstacle = f"its tape would be huge ({dense:,} dense entries)"
        else:
            self.terms = _affine.list_terms(problem, trace.patterns, sizes, n)
            source = functools.partial(_affine.affine_tape, self.terms, sizes, self.limits)
            pattern = self.terms.pattern
        is_multiplier = _find_multipliers(trace, pattern)
        traits = is_multiplier, True, self.minimises, layout.players(), False
        super().__init__(source, sizes, pattern, lower, upper, *traits, trace.helpers)


class TracedModel(Model):
    def __init__(self, trace: Trace) -> None:
        self.trace, self.size, self.sizes = trace, trace.size, trace.sizes
        self.obstacle, self.affine = trace.obstacle, False
        self.source, self.pattern, sample = None, None, np.zeros(0)
        self.index_check = IndexCheck(trace)
        self.pullbacks: dict[tuple[bool, ...], Pullback] = {}
        self.example = trace.second_example()
        if trace.graphs is not None:
            try:
                sample = self._write_tape()
            except Untraceable as reason:
                self.obstacle = str(reason)
        if self.tape is None:
            logger.info("Evaluating with torch.func, because %s.", self.obstacle)
            self.pattern = block_pattern(trace.terms, self.size)
        lower, upper = self._constant_bound("lower"), self._constant_bound("upper")
        is_multiplier = _find_multipliers(trace, self.pattern)
        symmetric = False
        if self.tape is not None and self.pattern is not None:
            symmetric = is_symmetric(self.pattern, sample, is_multiplier)
        player = trace.layout.players()
        player = np.r_[player, np.full(self.size - len(player), -1)]
        traits = is_multiplier, self.affine, symmetric, player, self._sums_costs(player, symmetric)
        super().__init__(self.tape, self.sizes, self.pattern, lower, upper, *traits, trace.helpers)
        if trace.layout.primal_count is None:
            self.minimises = symmetric and bool(is_multiplier.any())
        else:  # damping a linear game's cross terms would only keep it from its one solution
            self.minimises = symmetric or not self.affine or trace.cost_count == 1

    @functools.cached_property
    def folded(self) -> Folded | None:
        if not find_candidates(self):
            return None

        def work() -> Folded | None:
            pieces, pool = self._interpret()
            return fold(self, pieces, self.sizes, pool.values)

        return _in_isolation(work)

    def pullback(self, wanted: Sequence[bool]) -> Pullback:
        """The gradients of -F by the wanted inputs."""
        key = tuple(wanted)

        def work() -> Pullback:
            pieces, pool = self._interpret(key)
            return write_pullback(pieces, self.size, self.sizes, key, pool.values)

        if key not in self.pullbacks:
            self.pullbacks.setdefault(key, _in_isolation(work))
        return self.pullbacks[key]

    def _interpret(self, wanted: Sequence[bool] | None = None) -> tuple[list[Piece], Pool]:
        """Every term, or those of F that may depend on a wanted input."""
        trace, pool, pieces = self.trace, Pool(), []
        for term, graph in zip(trace.terms, trace.graphs or (), strict=True):
            reads = graph.inputs_read()[1:]
            if (term.reads >= self.size).any():
                reads[term.source] = True
            if wanted is None or (term.output == "f" and np.logical_and(reads, wanted).any()):
                pieces.append(make_piece(trace, term, graph, pool))
        return pieces, pool

    def _write_tape(self) -> NDArray[np.float64]:
        """Sets the tape and the pattern. Returns the Jacobian's entries at the example, of which
        symmetric parts may be left out.
        """
        trace, (pieces, pool) = self.trace, self._interpret()
        example = torch.cat(self.example).numpy()
        stores = [*(tensor.numpy() for tensor in self.example[1:]), pool.values]
        for k, piece in enumerate(pieces):
            values = example[piece.reads[:1]]
            found = evaluate(piece.links, piece.results, piece.symbols, values, stores)[0]
            with contextlib.suppress(torch.linalg.LinAlgError):
                expected = trace.replay(k, *trace.at_first_place(piece.term, *self.example))
                if not agree(torch.tensor(found), expected):
                    raise Untraceable("its tape disagrees with the eager function")
        assembly = Assembly(pieces, self.size, self.sizes)
        self.source = assembly.writer.finish(assembly.outputs, pool.values)
        self.pattern, self.affine = assembly.pattern, assembly.affine
        return assembly.asymmetric_part(example, stores)

    def _constant_bound(self, name: str) -> NDArray[np.float64]:
        """A bound's entries that no input changes, with NaN for the others."""
        if self.tape is not None:
            return self.tape.constant_values(name)
        for term, graph in zip(self.trace.terms, self.trace.graphs or (), strict=False):
            if term.output == name and not isinstance(graph.outputs[0], Ref):
                return graph.outputs[0].numpy()
        return np.full(self.size, np.nan)

    def _sums_costs(self, player: Indices, symmetric: bool) -> bool:
        """True of one player, and of several if no one's cost notices NaN in the others' place."""
        trace, (z, *flat) = self.trace, self.example
        if trace.stops_gradient or not trace.cost_count:
            return False
        if trace.cost_count == 1 or not symmetric:
            return trace.cost_count == 1
        is_own = torch.from_numpy(player) == torch.arange(trace.cost_count)[:, None]
        with torch.no_grad(), contextlib.suppress(RuntimeError):  # some operations refuse NaN
            alone = torch.func.vmap(lambda z: trace.costs(z, *flat))(z.where(is_own, torch.nan))
            return bool(alone.diagonal().isfinite().all())
        return False


def _find_multipliers(trace: Trace, pattern: tuple[Indices, Indices] | None) -> NDArray[np.bool_]:
    if trace.layout.primal_count is not None:
        return np.arange(trace.size) >= trace.layout.primal_count
    is_multiplier = np.full(trace.size, pattern is not None)
    if pattern is not None:  # a row that does not read its own variable is a constraint
        rows, columns = pattern
        is_multiplier[rows[rows == columns]] = False
    return is_multiplier
