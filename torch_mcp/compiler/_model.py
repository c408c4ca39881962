"""The compiler's boundary: a problem in numbers, and what still needs the user's functions."""

import contextlib
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..problems._base import OPENING, Problem
from ._index_check import IndexCheck
from ._potential import Potential, find_potential
from ._problem import CompiledProblem, is_symmetric
from .ir._derivatives import TooDense
from .ir._hidden import Hidden
from .ir._kernels import Indices, Pool
from .tapes import _affine
from .tapes._assembly import Assembly, block_pattern
from .tapes._audit import Audit, has_true_slopes
from .tapes._folding import find_candidates, fold
from .tapes._opening import write_opening
from .tapes._pieces import Piece, make_piece
from .tapes._places import Place, write_place
from .tapes._pullback import Pullback, write_pullback
from .tapes._tape import Tape
from .tracing._captured import Opaque
from .tracing._corners import has_corners
from .tracing._graph import Ref, Untraceable
from .tracing._hoisting import hoist
from .tracing._isolation import in_isolation
from .tracing._jumps import not_lifted
from .tracing._lifting import lift_corners
from .tracing._roles import Role
from .tracing._surroundings import spell
from .tracing._trace import Trace, survey
from .tracing._watch import Watch
from .tracing.apexes._unmended import doubt_of_apexes

T = TypeVar("T")
logger = logging.getLogger("torch_mcp")

MAX_DENSE_AFFINE_ENTRIES = 200_000
_WRONG_SLOPES = (
    "PyTorch's derivative of the problem's functions disagrees with their finite differences, so "
    "the solution's gradient may be wrong. Look for a custom autograd.Function whose backward is "
    "not its derivative, or for detach() beside one."
)
_SLOW = (
    "The problem cannot be compiled, because {}. The cause is at {}\nIt is solved all the same, by "
    "PyTorch, which is often a hundred times slower. docs/problems.md lists what compiles."
)


def compile_problem(
    problem: Problem,
    patterns: Mapping[str, Tensor],
    kinds: Mapping[str, torch.dtype] | None = None,
    elastic: float | None = None,
    occupied: Mapping[str, Indices] | None = None,
    lifts: bool = True,
) -> "Model":
    """`patterns` has the validated `(2, nnz)` indices of each sparse parameter. `lifts` lets
    corners add to z, wide maps to the Newton matrix, and what is constant in z to the inputs.
    `occupied` has, for dense matrices that are nearly all zeros, the entries that may not be.
    """
    surveyed = survey(problem)

    def compiled(kinds: Mapping[str, torch.dtype]) -> Model:
        trace = Trace(problem, patterns, kinds, *surveyed, elastic)
        trace.check()
        model = (
            BlockModel(trace, occupied or {}) if problem._blocks() is not None else traced(trace)
        )
        model.watch = Watch(model.trace)
        return model

    def traced(trace: Trace) -> Model:
        trace.hides = lifts
        pairs = zip(trace.terms, trace.graphs or (), strict=False)
        if trace.lagged_count and any(has_corners(g) for t, g in pairs if t.output != "guess"):
            trace.jumps.append(not_lifted("information='feedback' needs smooth functions"))
        lifted = trace if trace.lagged_count else lift_corners(trace, may_grow=lifts)
        model = TracedModel(hoist(lifted) if lifts else lifted)
        model.doubt = doubt_of_apexes(trace)
        # PyTorch's slopes of eigenvalues hold only for symmetric changes, and lifting removes them.
        used = lifted if lifted.helpers.where(Role.MATRIX).any() else trace
        if has_true_slopes(used, used.replay, may_fail=model.compiled.has_tape):
            return model
        if trace.graphs is not None and has_true_slopes(trace, trace.eager, may_fail=False):
            return TracedModel(trace.again(*surveyed, "its record cannot be differentiated"))
        if not has_true_slopes(trace, trace.replay, may_fail=True):
            model.doubt = _WRONG_SLOPES
        return model

    return with_kinds(compiled, kinds)


def with_kinds(
    work: Callable[[Mapping[str, torch.dtype]], T], kinds: Mapping[str, torch.dtype] | None
) -> T:
    """Functions receive float64. Only where that fails, as it does for a mask or an index, do they
    receive the parameters in `kinds` as booleans and integers.
    """

    def either() -> T:
        with contextlib.suppress(*([RuntimeError, IndexError, TypeError] if kinds else [])):
            return work({})
        return work(kinds or {})

    return in_isolation(either)


class Model(Opaque):
    """No other folder looks inside a trace.

    Attributes:
        function, costs, bounds, limits: in PyTorch, of z and the flat inputs of one instance.
        lags: whether the Newton matrix is the Jacobian of `held_function`, and not of F.
        hoisted: each computes a further input from those before it, once a call.
        jumps: the operations that may make F jump, each with the user's line.
        doubt: a warning, if its derivatives failed their check on every route, or may be wrong at
            the apex of a norm.
        slowness: another, if it could not be compiled.
    """

    compiled: CompiledProblem
    watch: Watch
    index_check: IndexCheck | None
    doubt = slowness = ""
    occupied: Mapping[str, Indices] = {}

    def __init__(self, trace: Trace) -> None:
        self.trace, self.index_check, self.hoisted = trace, IndexCheck(trace), trace.hoisted
        self.problem, self.patterns, self.jumps = trace.problem, trace.patterns, trace.jumps
        self.function, self.costs, self.sizes = trace.function, trace.costs, trace.sizes
        self.held_function, self.lags = trace.held_function, trace.lagged_count > 0
        self.bounds, self.limits, self.kinds = trace.bounds, trace.limits, trace.kinds
        self.arguments = trace.arguments

    def compressed(self, inputs: list[Tensor]) -> list[Tensor]:
        """As the compiled problem takes them."""
        return inputs

    def captured(self) -> list[Tensor] | None:
        """As `read_live`, for a problem that has only just been traced."""
        return self.trace.read_live()

    @property
    def live_keys(self) -> list[object]:
        return [captured.key for captured in self.trace.live]

    def input_names(self) -> list[str]:
        """Of the parameters and the live tensors."""
        paths = (captured.paths[0] if captured.paths else () for captured in self.trace.live)
        spelled = (f"the captured tensor {spell(self.problem, path)}".strip() for path in paths)
        return [*self.problem.params, *spelled]

    def broken_at_start(self, inputs: Sequence[Tensor]) -> str:
        """See `Problem._broken_at_start`."""
        return ""

    def read_live(self) -> list[Tensor] | None:
        """The captured tensors that are inputs, or None if the problem must be compiled again."""
        live, is_quiet = self.trace.read_live(), self.watch.is_quiet()
        if live is not None and not is_quiet:
            return self.trace.read_live() if self.watch.holds() else None
        return live

    @property
    def differentiates_twice(self) -> bool:
        """Whether PyTorch's second derivatives of the functions match finite differences."""
        return True

    @property
    def folded(self) -> CompiledProblem | None:
        """The problem with its simple inequalities as bounds, if it has many."""
        return None

    @property
    def opening(self) -> CompiledProblem | None:
        """The easier problem to start from, if there is one."""
        return None

    def pullback(self, wanted: Sequence[bool]) -> Pullback | None:
        """The gradients of -F by the wanted inputs, unless that tape fails its check."""
        return None


class BlockModel(Model):
    """A sum of parameter blocks. Large ones are solved from its terms, so the tape can wait."""

    def __init__(self, trace: Trace, occupied: Mapping[str, Indices]) -> None:
        super().__init__(trace)
        problem, layout, n, self.occupied = trace.problem, trace.layout, trace.size, occupied
        (lower, upper), is_qp = problem._bounds(layout), layout.primal_count is not None
        given = {name: indices.numpy() for name, indices in trace.patterns.items()}
        patterns = given | {
            name: np.stack(np.divmod(x, problem.params[name][1])) for name, x in occupied.items()
        }
        pairs = list(zip(problem.params, trace.sizes, strict=True))
        sizes = [len(occupied[name]) if name in occupied else size for name, size in pairs]
        dense = sum(size for name, size in pairs if name not in patterns)
        is_huge = dense > max(MAX_DENSE_AFFINE_ENTRIES + 4 * n, sum(sizes) / 2, n * n / 8)
        terms = None if is_huge else _affine.list_terms(problem, patterns, sizes, n)
        pattern = None if terms is None else terms.pattern
        self.compiled = CompiledProblem(
            terms, sizes, pattern, lower.numpy(), trace.capped(upper).numpy(),
            _find_multipliers(trace, pattern), layout.players(), trace.helpers, layout,
            trace.cost_count, affine=True, symmetric=is_qp, minimises=is_qp, is_program=is_qp,
            obstacle=f"its tape would be huge ({dense:,} dense entries)" * is_huge,
            blocks=problem._blocks() or (), shapes=problem.params,
            patterns=given, is_sparse=bool(patterns),
        )  # fmt: skip

    def compressed(self, inputs: list[Tensor]) -> list[Tensor]:
        if not self.occupied:
            return inputs
        triples = zip(self.problem.params, inputs, self.sizes, strict=True)
        return [
            x.reshape(-1, size)[:, self.occupied[name]] if name in self.occupied else x
            for name, x, size in triples
        ]

    def pullback(self, wanted: Sequence[bool]) -> Pullback | None:
        problem = self.compiled
        sizes = problem.size, list(problem.sizes), problem.given_bounds
        return problem.terms and Pullback(_affine.affine_pullback(problem.terms, *sizes), [])


class TracedModel(Model):
    def __init__(self, trace: Trace) -> None:
        super().__init__(trace)
        self.size = trace.size
        tape, pattern, affine, sample, obstacle = None, None, False, np.zeros(0), trace.obstacle
        hidden, origin = Hidden(), trace.origins.get("", "")
        potential = Potential()
        player = np.r_[owners := trace.layout.players(), np.full(self.size - len(owners), -1)]
        if trace.graphs is not None:
            try:
                tape, assembly, sample, potential = self._write_tape(player)
                pattern, affine, hidden = assembly.pattern, assembly.affine, assembly.hidden
            except Untraceable as reason:
                obstacle, origin = str(reason), trace.origins.get(reason.operation, origin)
                origin *= not isinstance(reason, TooDense)
        if tape is None:
            logger.info("Evaluating with torch.func, because %s.", obstacle)
            self.slowness = origin and _SLOW.format(obstacle.rstrip("."), origin)
            pattern = block_pattern(trace.terms, self.size)
        lower, upper = (self._constant_bound(tape, name) for name in ("lower", "upper"))
        is_multiplier = _find_multipliers(trace, pattern)
        signs = np.r_[is_multiplier, hidden.is_multiplier]
        symmetric = bool(tape and pattern and is_symmetric(pattern, sample, signs))
        is_alone = trace.cost_count == 1 or trace.layout.leader is not None
        is_sum = is_alone or (potential.is_separable and (symmetric or potential.is_settled))
        if has_players := trace.layout.primal_count is not None:
            # Regularizing a linear game's cross terms would only keep it from its one solution.
            minimises = symmetric or not affine or player.max() == 0
        else:
            minimises = symmetric and bool(is_multiplier.any())
        pairs = list(zip(trace.terms, trace.graphs or (), strict=False))
        self.compiled = CompiledProblem(
            tape, self.sizes, pattern, lower, upper, is_multiplier, player, trace.helpers,
            trace.layout, trace.cost_count, affine, symmetric, minimises, has_players or minimises,
            is_sum and not trace.stops_gradient, trace.corners, obstacle,
            sum(len(graph.nodes) for _, graph in pairs),
            sum(len(t.reads) * graph.varying_size() for t, graph in pairs if t.output == "f"),
            hidden=hidden, lags=self.lags, has_jumps=bool(self.jumps), may_be_nan=trace.may_be_nan,
            settles_symmetric=potential.is_settled,
        )  # fmt: skip

    @functools.cached_property
    def differentiates_twice(self) -> bool:
        trace = self.trace
        return in_isolation(lambda: has_true_slopes(trace, trace.replay, may_fail=True, twice=True))

    @functools.cached_property
    def folded(self) -> CompiledProblem | None:
        def pieces_of_f(moved: Indices, pool: Pool) -> list[Piece]:
            pairs = zip(self.trace.terms, self.trace.graphs or (), strict=True)
            return [
                make_piece(self.trace, *x, pool, (), moved) for x in pairs if x[0].output == "f"
            ]

        if self.lags or not find_candidates(self.compiled):
            return None
        return in_isolation(
            lambda: fold(self.compiled, lambda x, pool: self._pieces(pool, (), x), pieces_of_f)
        )

    @functools.cached_property
    def opening(self) -> CompiledProblem | None:
        def pieces(moved: Indices, pool: Pool) -> list[Piece]:
            trace = self.trace.original or self.trace  # whose corners are not lifted
            names = {OPENING + x: x for x in ("f", "lower", "upper")}
            moved = np.delete(moved, np.s_[trace.size : self.size])
            names |= {"costs": "costs", "guess": "guess"}
            return [
                make_piece(trace, replace(term, output=names[term.output]), graph, pool, (), moved)
                for term, graph in zip(trace.terms, trace.graphs or (), strict=True)
                if term.output in names
            ]

        if not (self.compiled.layout.opening and self.compiled.has_tape):
            return None
        return in_isolation(lambda: write_opening(self.compiled, pieces))

    def pullback(self, wanted: Sequence[bool]) -> Pullback | None:
        key = tuple(wanted)

        def work() -> Pullback | None:
            try:
                pieces = self._pieces(pool := Pool(), key)
                audit = Audit(self.trace, pool)
                weighted = self.compiled.weighted
                return write_pullback(pieces, weighted, self.size, self.sizes, key, audit)
            except Untraceable as reason:
                logger.info("Differentiating with torch.func, because %s.", reason)
                return None

        return in_isolation(work)

    def places(self) -> dict[str, Place]:
        """By their outputs: the one term of F, and any one of the costs."""

        def work() -> dict[str, Place]:
            pieces = (x for x in self._pieces(Pool()) if x.term.output in ("f", "costs"))
            return {piece.term.output: write_place(piece) for piece in pieces}

        return in_isolation(work)

    def _pieces(
        self, pool: Pool, wanted: Sequence[bool] = (), moved: Indices | None = None
    ) -> list[Piece]:
        """Every term, or the lagged one and the weighted ones that may depend on it or on a wanted
        input. Costs go first, so that a missing rule is blamed on the user's operation and not on
        one in its gradient.
        """
        trace, pieces = self.trace, {}
        pairs = enumerate(zip(trace.terms, trace.graphs or (), strict=True))
        for k, (term, graph) in sorted(pairs, key=lambda pair: pair[1][0].output != "costs"):
            reads = graph.inputs_read()[1:]
            if (term.reads >= self.size).any():
                reads[term.source] = True
            is_weighted = wanted and term.output in self.compiled.weighted
            is_needed = is_weighted and (term.reads_lagged or np.logical_and(reads, wanted).any())
            is_needed = is_needed or term.output == "lagged"
            if is_needed or not (wanted or term.output.startswith(OPENING)):
                pieces[k] = make_piece(trace, term, graph, pool, wanted, moved)
        return [pieces[k] for k in sorted(pieces)]

    def broken_at_start(self, inputs: Sequence[Tensor]) -> str:
        return self.trace.broken_at_start(inputs)

    def _write_tape(self, player: Indices) -> tuple[Tape, Assembly, NDArray[np.float64], Potential]:
        """With the matrix's entries at the example, of which symmetric parts may be left out."""
        pieces = self._pieces(pool := Pool())
        audit = Audit(self.trace, pool)
        for piece in pieces:
            audit.check_values(piece)
        assembly = Assembly(pieces, self.size, self.sizes)
        for piece, slopes, _ in assembly.slopes:
            audit.check_jacobian(piece, slopes)
        tape = assembly.writer.finish(assembly.outputs, pool.values)
        # At the example, a network's layers may all be saturated, and its slopes all zero.
        centred = (audit.example - 0.5) / 20
        stores = [*np.split(centred, np.cumsum([self.size, *self.sizes]))[1:-1], pool.values]
        sample = assembly.asymmetric_part(audit.example, audit.stores)
        sample += np.nan_to_num(assembly.asymmetric_part(centred, stores), posinf=0, neginf=0)
        return tape, assembly, sample, find_potential(self.trace, pieces, assembly, audit, player)

    def _constant_bound(self, tape: Tape | None, name: str) -> NDArray[np.float64]:
        """A bound's entries that no input changes, with NaN for the others."""
        if tape is not None:
            return tape.constant_values(name)
        for term, graph in zip(self.trace.terms, self.trace.graphs or (), strict=False):
            if term.output == name and not isinstance(graph.outputs[0], Ref):
                return graph.outputs[0].numpy()
        return np.full(self.size, np.nan)


def _find_multipliers(trace: Trace, pattern: tuple[Indices, Indices] | None) -> NDArray[np.bool_]:
    if trace.layout.primal_count is not None:
        return ~trace.layout.is_primal(torch.arange(trace.size)).numpy()
    is_multiplier = np.full(trace.size, pattern is not None)
    if pattern is not None:  # a row that does not read its own variable is a constraint
        rows, columns = pattern
        is_multiplier[rows[(rows == columns) & (rows < trace.size)]] = False
    return is_multiplier
