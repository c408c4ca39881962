"""A problem's terms as CasADi expressions, and their Jacobians."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ...problems._base import Term
from .._symbolic import Symbolic
from ..tracing._graph import Graph
from ..tracing._trace import Trace
from ._interpret import PRODUCTS, interpret, product_width
from ._links import Link, pull_back, push_forward
from ._routine import Indices
from ._wide import Pool, Scope, Stored

# A term with one place gains from links only if its products are large. And its Jacobian then
# takes a pass through the links for each variable.
_LEAST_PRODUCT_TERMS, _MOST_VARIABLES = 5_000, 64
ZERO = -1  # stands in `Piece.reads` for a value that is zero


@dataclass(frozen=True)
class Piece:
    """A term, with `results` as expressions of `symbols`: its values, then entries of the inputs.

    `reads` says for each place where the symbols are in z followed by the inputs.
    """

    term: Term
    symbols: ca.SX
    links: list[Link]
    results: ca.SX
    reads: Indices
    writes: Indices

    @property
    def value_count(self) -> int:
        return self.term.reads.shape[1]


class Slopes(NamedTuple):
    """The derivatives of results `rows` by values `columns`."""

    entries: ca.SX
    rows: Indices
    columns: Indices
    links: list[Link]
    mirrored: NDArray[np.bool_]  # known to keep the Jacobian symmetric


def make_piece(trace: Trace, term: Term, graph: Graph, pool: Pool) -> Piece:
    count, value_count = term.reads.shape
    is_mapped, stepped = term.steps is not None, trace.stepped(term)
    is_narrow = value_count - term.helpers <= _MOST_VARIABLES
    keeps_products = is_mapped or (is_narrow and _has_large_products(graph))
    scope = Scope(pool, len(trace.problem.params), keeps_products, is_mapped)
    values = ca.SX.sym("x", value_count)
    inputs = [Symbolic(values, (value_count,))]
    for i, ref in enumerate(graph.inputs[1:]):
        shape = tuple(ref.shape)
        inputs.append(
            Symbolic(scope.symbols_of(i, *shape), shape) if i in stepped else Stored(i, shape)
        )
    results = interpret(graph, inputs, scope)

    everything = ca.vertcat(results, *(link.source for link in scope.links))
    starts = np.cumsum([trace.size, *trace.sizes])
    given = term.reads.numpy()
    symbols, reads = [values], [given + (given >= trace.size) * (starts[term.source] - trace.size)]
    for i, own in sorted(scope.symbols.items()):
        used = np.arange(own.numel())
        if count > 1:
            used = used[ca.which_depends(everything, own, 1, False)] if len(used) else used
        steps = (
            term.steps.numpy() if term.steps is not None and i in stepped else np.zeros(count, int)
        )
        symbols.append(own if len(used) == own.numel() else select(own, used))
        reads.append(starts[i] + own.numel() * steps[:, None] + used)
    return Piece(
        term, ca.vertcat(*symbols), scope.links, results, np.hstack(reads), term.writes.numpy()
    )


def _has_large_products(graph: Graph) -> bool:
    products = (node for node in graph.nodes if node.name in PRODUCTS)
    return sum(node.size * product_width(node) for node in products) > _LEAST_PRODUCT_TERMS


def select(vector: ca.SX, positions: Indices) -> ca.SX:
    return ca.vec(vector.nz[positions.tolist()]) if len(positions) else ca.SX(0, 1)


def differentiate(piece: Piece) -> Slopes:
    count, primals, links = piece.value_count, piece.term.primals, piece.links
    values = select(piece.symbols, np.arange(count))
    if piece.term.helpers:
        return _listed(*_with_helpers(piece, values))
    if primals is None and not links:
        return _listed(ca.jacobian(piece.results, values), [])
    # A Lagrangian's Hessian is symmetric, and its slope by a multiplier is minus the constraint's.
    own, end = (0, 0) if primals is None else (primals, piece.results.numel())
    directions = np.r_[:own, end:count]
    seeds = ca.SX(ca.DM(np.eye(count)[:, directions]))
    jacobian, links = push_forward(links, piece.results, values, seeds)
    jacobian = ca.sparsify(jacobian)
    rows, columns = (np.array(v, dtype=np.int64) for v in jacobian.sparsity().get_triplet())
    columns = directions[columns]
    direct = np.flatnonzero((columns >= own) | (rows >= columns))
    copied = np.flatnonzero((columns < own) & (rows > columns))
    copies = select(jacobian, copied) * np.where(rows[copied] < own, 1.0, -1.0)
    rows, columns = np.r_[rows[direct], columns[copied]], np.r_[columns[direct], rows[copied]]
    return Slopes(ca.vertcat(select(jacobian, direct), copies), rows, columns, links, columns < end)


def _listed(jacobian: ca.SX, links: list[Link]) -> Slopes:
    by_row = ca.sparsify(jacobian.T)
    columns, rows = (np.array(v, dtype=np.int64) for v in by_row.sparsity().get_triplet())
    return Slopes(select(by_row, np.arange(len(rows))), rows, columns, links, rows < 0)


def _with_helpers(piece: Piece, values: ca.SX) -> tuple[ca.SX, list[Link]]:
    """In blocks, since the whole has dense rows and dense columns, and so takes many passes.

    A network has many slopes, which pass through its links only on their way to the few rows of
    the gradient. So those rows take a reverse pass each, and the rest go forward.
    """
    assert piece.term.lagrangian is not None
    own, count = piece.term.lagrangian.own, piece.value_count
    plain = count - piece.term.helpers + 1  # with the width, which the values read
    gradient, rest = ca.vertsplit(piece.results, [0, own, piece.results.numel()])
    if not piece.links:
        columns = ca.vertsplit(values, [0, plain - 1, plain, count])
        return ca.blockcat([[ca.jacobian(f, x) for x in columns] for f in (gradient, rest)]), []
    seeds = ca.SX(ca.DM(np.eye(count, plain)))
    forward, links = push_forward(piece.links, rest, values, seeds)
    rows = []
    for i in range(own):
        row, _, extended = pull_back(piece.links, gradient[i], values, ca.SX(1))
        rows.append(row.T)
        links += extended[len(piece.links) :]
    return ca.vertcat(*rows, ca.horzcat(forward, ca.jacobian(rest, values[plain:]))), links
