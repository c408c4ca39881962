"""A problem's terms as expressions, with their Jacobians and gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...problems._base import Term
from ..ir._derivatives import Linearization, Sweep
from ..ir._evaluation import evaluate
from ..ir._expressions import ADD, LEAF, NEG, ONE, VALUES, VARYING, WANTED, WEIGHTS, Expressions
from ..ir._hidden import Hidden, sweep_with_hidden
from ..ir._kernels import Indices, Matrix, Numbers, Pool, Table
from ..ir._products import MIN_WIDTH, Entries, joined
from ..ir._symbolic import Symbolic, building
from ..rules._interpret import interpret
from ..tracing._graph import Graph
from ..tracing._marks import LEAST_VARIABLES
from ..tracing._trace import Trace


@dataclass(frozen=True)
class Piece:
    """A term, with `results` as expressions of its `values` and of the inputs.

    Positions are in z followed by the inputs, with a row for each place. Negative ones are as
    in `Term.reads`.

    Attributes:
        reads: the positions of the values.
        starts: those of the inputs' first entries, or of the row that a place takes.
    """

    term: Term
    expressions: Expressions
    values: Indices
    results: Indices
    reads: Indices
    starts: Indices
    writes: Indices

    def locate(self, leaves: Indices) -> Indices:
        """Weights have no position, and get -1."""
        sources, places = self.expressions.a[leaves], self.expressions.b[leaves]
        found = np.full((len(self.reads), len(leaves)), -1)
        found[:, sources == VALUES] = self.reads[:, places[sources == VALUES]]
        found[:, sources >= 0] = self.starts[:, sources[sources >= 0]] + places[sources >= 0]
        return found

    def links(self, leaves: Indices) -> Indices:
        """As `Term.links`, for leaves."""
        are_values = self.expressions.a[leaves] == VALUES
        found = np.full((len(self.reads), len(leaves)), -1)
        found[:, are_values] = self.term.links.numpy()[:, self.expressions.b[leaves[are_values]]]
        return found

    def evaluate(
        self, nodes: Indices, point: Numbers, stores: Sequence[Numbers],
        weights: Numbers | None = None, places: slice = slice(None),
    ) -> Numbers:  # fmt: skip
        def read(leaves: Indices) -> Numbers:
            found, is_weight = (
                point[self.locate(leaves)[places]],
                self.expressions.a[leaves] == WEIGHTS,
            )
            if weights is not None:
                found[:, is_weight] = weights[self.expressions.b[leaves[is_weight]]]
            return found

        return evaluate(self.expressions, nodes, read, stores)


class Slopes(NamedTuple):
    """The derivatives of the results by the values. Those of hidden unknowns follow both."""

    entries: Entries
    mirrored: NDArray[np.bool_]  # known to keep the matrix symmetric
    hidden: Hidden


class Gradient(NamedTuple):
    """Of `-weights'results`. What kernels read in place has no leaves: for each, `stored` has the
    gradients by its results, and the vectors that it was applied to.

    A lagged term continues the chain rule, so it is of `(first + second)'results`. Those two halves
    of its weights are the gradients by its results from other terms, and from its own next place.
    """

    leaves: Indices
    slopes: Indices
    stored: list[tuple[Matrix | Table, Indices, Indices]]

    @property
    def outputs(self) -> list[Indices]:
        return [self.slopes, *(x.ravel() for _, *both in self.stored for x in both)]


def with_lagged(positions: Indices, lagged: Indices, zero: Indices) -> Indices:
    """Negative positions, as the slots of lagged values and of zero. What a term carries is zero
    until it is linked.
    """
    ends = np.r_[lagged[::-1], zero]
    return np.where(positions < 0, ends[np.clip(positions, -len(ends), -1)], positions)


def make_piece(
    trace: Trace, term: Term, graph: Graph, pool: Pool, wanted: Sequence[bool] = (),
    moved: Indices | None = None,
) -> Piece:  # fmt: skip
    """`wanted` has the inputs of a pullback, and `moved` a new position for each old one. A
    pullback also wants the lagged values, and all that they are computed from.

    Parameters often differ between instances, and the lanes of a kernel that reads one in place
    must then run across places. In a mapped term that pays only for a large matrix.
    """
    is_mapped, stepped = term.steps is not None, trace.rows(term)
    declared, starts = len(trace.problem.params), np.cumsum([trace.size, *trace.sizes])
    stores = {
        i: MIN_WIDTH**2 * (is_mapped and i < declared)
        for i in range(len(trace.sizes))
        if i not in stepped
    }
    reads, is_whole = term.reads.numpy(), moved is None and not wanted
    is_given = (reads >= trace.size).any(0)
    is_lagging = (reads < -1).any(0) | (term.output == "lagged")
    reads = reads + (reads >= trace.size) * (starts[term.source] - trace.size)
    moved = np.arange(starts[-1] + 1) if moved is None else np.append(moved, -1)
    reads = np.where(reads < 0, reads, moved[np.maximum(reads, 0)])
    firsts = np.tile(moved[starts[:-1]], (len(reads), 1))
    with building(Expressions(pool, stores, is_mapped)) as expressions:
        values = expressions.leaves(
            VALUES, reads.shape[1], VARYING * (term.output in ("f", "costs", "lagged"))
        )
        expressions.flags[values[is_given]] |= WANTED * any(wanted[term.source :][:1])
        expressions.flags[values[is_lagging]] |= WANTED * bool(wanted)
        inputs: list[Symbolic | None] = [Symbolic(values * (reads != -1).any(0))]
        for i, (ref, is_read) in enumerate(
            zip(graph.inputs[1:], graph.inputs_read()[1:], strict=True)
        ):
            leaves = expressions.leaves(
                i, ref.shape.numel() * is_read, WANTED * any(wanted[i:][:1])
            )
            inputs.append(Symbolic(leaves.reshape(ref.shape)) if is_read else None)
            if i in stepped:
                firsts[:, i] += ref.shape.numel() * stepped[i].numpy()
        is_wide = trace.hides and is_whole and not is_mapped and len(values) >= LEAST_VARIABLES
        results = interpret(graph, inputs, is_wide and term.output == "f" and not term.lagrangian)
    return Piece(
        term, expressions, values, results.nodes.ravel(), reads, firsts, term.writes.numpy()
    )


def differentiate(piece: Piece) -> Slopes:
    """A Lagrangian's Hessian is symmetric, and its slope by a multiplier is minus the constraint's.
    So where that is sure, only the lower triangle is computed.
    """
    term, width, height = piece.term, len(piece.values), len(piece.results)
    own, end = (0, 0) if term.primals is None else (term.primals, height)
    with building(piece.expressions) as expressions:
        entries, hidden = _jacobian(piece, np.r_[:own, end:width])
    if term.primals is None:
        return Slopes(entries, entries.rows < 0, hidden)
    # Number the hidden rows as their columns are.
    rows = entries.rows + (entries.rows >= height) * (width - height)
    is_primal = np.r_[np.arange(width) < own, ~hidden.is_multiplier]
    is_paired = np.r_[np.arange(width) < end, np.ones(hidden.size, dtype=bool)]
    entries, columns = entries._replace(rows=rows), entries.columns
    is_below = is_primal[columns] & (~is_primal[rows] | (rows > columns))
    direct, below = (
        entries.where(is_below | (rows == columns) | ~is_paired[columns]),
        entries.where(is_below),
    )
    copies = np.where(is_primal[below.rows], below.nodes, expressions.apply(NEG, below.nodes))
    rows, columns, nodes = joined(direct, Entries(below.columns, below.rows, copies))
    rows = rows - (rows >= width) * (width - height)
    return Slopes(Entries(rows, columns, nodes), is_paired[columns], hidden)


def _jacobian(piece: Piece, directions: Indices) -> tuple[Entries, Hidden]:
    """A network has many corners, whose slopes pass through its products only on their way to the
    few rows of the gradient. So those rows are swept in reverse.
    """
    expressions, lagrangian = piece.expressions, piece.term.lagrangian
    is_narrow = lagrangian and lagrangian.own < min(piece.term.helpers, LEAST_VARIABLES)
    first = lagrangian.own if lagrangian and is_narrow and expressions.calls else 0
    linearization = Linearization(expressions, piece.results[first:], VARYING)
    linearization.shorten_chains()
    seeds = Entries(piece.values[directions], directions, np.full(len(directions), ONE))
    entries, hidden = sweep_with_hidden(linearization, seeds, len(piece.values))
    if not first:
        return entries, hidden
    linearization = Linearization(expressions, piece.results[:first], VARYING)
    linearization.shorten_chains()
    seeds = Entries(linearization.ends, np.arange(first), np.full(first, ONE))
    columns, rows, nodes = Sweep(linearization, seeds).run(True).at(piece.values)
    return joined(
        Entries(rows, columns, nodes), entries._replace(rows=first + entries.rows)
    ), hidden


def pull_back(piece: Piece, wanted: Sequence[bool]) -> Gradient:
    """By the leaves that were wanted when the piece was made."""
    with building(piece.expressions) as expressions:
        count, calls = expressions.count, list(expressions.calls)
        is_wanted = (expressions.op[:count] == LEAF) & (expressions.flags[:count] & WANTED > 0)
        if piece.term.output == "lagged":
            halves = expressions.leaves(WEIGHTS, 2 * len(piece.results), VARYING)
            weights = expressions.apply(ADD, *np.split(halves, 2))
        else:
            given = expressions.leaves(WEIGHTS, len(piece.results), VARYING)
            weights = expressions.apply(NEG, given)
        linearization = Linearization(expressions, piece.results, WANTED)
        sweep = Sweep(linearization, Entries(linearization.ends, 0 * weights, weights)).run(True)
    leaves, stored = np.flatnonzero(is_wanted), []
    for kernel, _, sources, results in calls:
        if isinstance(kernel, Matrix | Table) and kernel.store >= 0 and wanted[kernel.store]:
            places, _, nodes = sweep.at(results.ravel())
            slopes = np.zeros_like(results)
            slopes.flat[places] = nodes
            if (is_used := slopes.any(1)).any():
                stored.append((kernel, slopes[is_used], sources[is_used]))
    places, _, slopes = sweep.at(leaves)
    return Gradient(leaves[places], slopes, stored)
