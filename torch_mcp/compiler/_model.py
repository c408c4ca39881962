"""A compiled problem: its trace, its tape where it has one, and the pattern of its Jacobian."""

import contextlib
import functools
import logging
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..problems._base import Problem
from . import _affine
from ._assembly import Assembly, block_pattern
from ._audit import Audit, has_true_slopes
from ._captured import Opaque
from ._folding import Folded, find_candidates, fold
from ._form import LIMITS, Form, is_symmetric
from ._graph import Ref, Untraceable
from ._index_check import IndexCheck
from ._isolation import in_isolation
from ._lifting import lift_corners
from ._pieces import Piece, make_piece
from ._pullback import Pullback, write_pullback
from ._routine import Indices
from ._trace import Trace, survey
from ._watch import Watch
from ._wide import Pool

logger = logging.getLogger("torch_mcp")

MAX_DENSE_AFFINE_ENTRIES = 200_000
_WRONG_SLOPES = (
    "PyTorch's derivative of the problem's functions disagrees with their finite differences, so "
    "the solution's gradient may be wrong. Look for a custom autograd.Function whose backward is "
    "not its derivative, or for detach() beside one."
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
        model = BlockModel(trace) if problem._blocks() is not None else traced(trace)
        model.watch = Watch(model.trace)
        return model

    def traced(trace: Trace) -> Model:
        model = TracedModel(lift_corners(trace) if lifts else trace)
        if has_true_slopes(trace, trace.replay, may_fail=model.tape is not None):
            return model
        if trace.graphs is not None and has_true_slopes(trace, trace.eager, may_fail=False):
            return TracedModel(trace.again(*surveyed, "its record cannot be differentiated"))
        model.doubt = _WRONG_SLOPES * (not has_true_slopes(trace, trace.replay, may_fail=True))
        return model

    def work() -> Model:
        with contextlib.suppress(*([RuntimeError, IndexError, TypeError] if kinds else [])):
            return compiled({})
        return compiled(kinds or {})

    return in_isolation(work)


class Model(Form, Opaque):
    """A problem and its form.

    Attributes:
        obstacle: why there is no tape, where there is none.
        minimises: whether F is optimality conditions, so that negative curvature is unwanted.
        doubt: a warning, if its derivatives failed their check on every route.
    """

    trace: Trace
    index_check: IndexCheck
    obstacle: str
    minimises: bool
    watch: Watch
    doubt = ""

    @property
    def differentiates_twice(self) -> bool:
        """Whether PyTorch's second derivatives of the functions match finite differences."""
        return True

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
        self.pullbacks: dict[tuple[bool, ...], Pullback | None] = {}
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
    def differentiates_twice(self) -> bool:
        trace = self.trace
        return in_isolation(lambda: has_true_slopes(trace, trace.replay, may_fail=True, twice=True))

    @functools.cached_property
    def folded(self) -> Folded | None:
        if not find_candidates(self):
            return None

        def work() -> Folded | None:
            pieces, pool = self._interpret()
            return fold(self, pieces, self.sizes, pool.values)

        return in_isolation(work)

    def pullback(self, wanted: Sequence[bool]) -> Pullback | None:
        """The gradients of -F by the wanted inputs, unless that tape fails its check."""
        key = tuple(wanted)

        def work() -> Pullback | None:
            pieces, pool = self._interpret(key)
            try:
                return write_pullback(
                    pieces, self.size, self.sizes, key, Audit(self.trace, pool.values)
                )
            except Untraceable as reason:
                logger.info("Differentiating with torch.func, because %s.", reason)
                return None

        if key not in self.pullbacks:
            self.pullbacks.setdefault(key, in_isolation(work))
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
        pieces, pool = self._interpret()
        audit = Audit(self.trace, pool.values)
        for piece in pieces:
            audit.check_values(piece)
        assembly = Assembly(pieces, self.size, self.sizes)
        for piece, slopes, _ in assembly.slopes:
            audit.check_jacobian(piece, slopes)
        self.source = assembly.writer.finish(assembly.outputs, pool.values)
        self.pattern, self.affine = assembly.pattern, assembly.affine
        return assembly.asymmetric_part(audit.example, audit.stores)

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
