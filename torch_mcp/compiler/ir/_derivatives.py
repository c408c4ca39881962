"""Sparse derivatives, forward and in reverse, by one sweep over a function's linearization.

    d(node) = Σ slope × d(operand)          d(matrix @ vector) = matrix @ d(vector) + ...

A sweep carries, for each vertex, only the directions in which its derivative is not zero. It takes
all the vertices of a level at once, so its time in Python grows with the depth alone.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..tracing._graph import Untraceable
from . import _symbolic as sym
from ._expressions import FROZEN, MARKED, MUL, ONE, RESULT, Expressions, groups
from ._kernels import COMPUTED, Indices, Matrix, distinct
from ._operations import Op, opcodes
from ._products import NO_ENTRIES, Entries, joined, multiply, spans, summed
from ._symbolic import Symbolic, operation

_sin, _cos, _sinh, _cosh = map(operation, ("sin", "cos", "sinh", "cosh"))


def _choice(a_wins: Symbolic, b_wins: Symbolic) -> tuple[Symbolic, Symbolic]:
    """A tie is shared, as in PyTorch."""
    return a_wins / (a_wins + b_wins), b_wins / (a_wins + b_wins)


def _truth(x: Symbolic) -> Symbolic:
    is_boolean = np.isin(sym.current.get().op[x.nodes], opcodes("lt le eq ne both either"))
    return Symbolic(np.where(is_boolean, x.nodes, sym.unequal(x, 0).nodes))


# The slopes by each operand, from the operands and the result. Other operations have none.
_SLOPES: dict[str, Callable[[Symbolic, Symbolic, Symbolic], tuple[Symbolic | float, ...]]] = {
    "add": lambda a, b, f: (1, 1),
    "sub": lambda a, b, f: (1, -1),
    "mul": lambda a, b, f: (b, a),
    "div": lambda a, b, f: (1 / b, -f * (1 / b)),
    "neg": lambda a, b, f: (-1,),
    "if_else_zero": lambda a, b, f: (0, _truth(a)),
    "minimum": lambda a, b, f: _choice(a <= b, b <= a),
    "maximum": lambda a, b, f: _choice(b <= a, a <= b),
    "sqrt": lambda a, b, f: (0.5 / f,),
    "fabs": lambda a, b, f: (sym.sign(a),),
    "exp": lambda a, b, f: (f,),
    "expm1": lambda a, b, f: (sym.exp(a),),
    "log": lambda a, b, f: (1 / a,),
    "log1p": lambda a, b, f: (1 / (1 + a),),
    "sin": lambda a, b, f: (_cos(a),),
    "cos": lambda a, b, f: (-_sin(a),),
    "tan": lambda a, b, f: (1 + f * f,),
    "asin": lambda a, b, f: (1 / sym.sqrt(1 - a * a),),
    "acos": lambda a, b, f: (-1 / sym.sqrt(1 - a * a),),
    "atan": lambda a, b, f: (1 / (1 + a * a),),
    "sinh": lambda a, b, f: (_cosh(a),),
    "cosh": lambda a, b, f: (_sinh(a),),
    "tanh": lambda a, b, f: (1 - f * f,),
    "asinh": lambda a, b, f: (1 / sym.sqrt(1 + a * a),),
    "acosh": lambda a, b, f: (1 / (sym.sqrt(a - 1) * sym.sqrt(a + 1)),),
    "atanh": lambda a, b, f: (1 / (1 - a * a),),
    "erf": lambda a, b, f: (2 / math.sqrt(math.pi) * sym.exp(-a * a),),
    "pow": lambda a, b, f: (b * a ** (b - 1), sym.log(a) * f),
    "atan2": lambda a, b, f: (b / (a * a + b * b), -a / (a * a + b * b)),
    "hypot": lambda a, b, f: (a / f, b / f),
    "fmod": lambda a, b, f: (1, (f - a) / b),
}
_HAS_SLOPE = np.zeros(FROZEN + 1, dtype=bool)
_HAS_SLOPE[[MARKED, *(Op[name] for name in _SLOPES)]] = True
_MOST_DENSE = 400_000  # entries of a dense Jacobian, beyond which BLAS is the quicker way


class TooDense(Untraceable):
    """PyTorch is the quicker way for this function."""


class Block(NamedTuple):
    """Each row of vertices in `targets` is `matrix` times that of `sources`."""

    matrix: Indices
    sources: Indices
    targets: Indices


class Linearization:
    """The slopes between the nodes that have some of `flags`, on the way to `roots`.

    The vertices are those nodes, and then *ports*: each end of a block, and each root.

    Attributes:
        edges: each has a vertex for its row, an earlier one for its column, and the slope.
        ends: the roots' ports.
    """

    def __init__(self, expressions: Expressions, roots: Indices, flags: int) -> None:
        self.expressions, self._count = expressions, expressions.count
        is_needed = expressions.needed(roots, _HAS_SLOPE)
        self._is_active = is_needed & (expressions.flags[: self._count] & flags > 0)
        nodes = np.flatnonzero(self._is_active)
        self._levels = [3 * expressions.level[: self._count].astype(np.int64)]
        self._edges: list[Entries] = []
        self.blocks: list[Block] = []
        kinds = expressions.op[nodes]
        for own in groups(kinds):
            self._add_slopes(nodes[own])
        for call, rows in expressions.calls_of(nodes[kinds == RESULT]):
            if isinstance(call.kernel, Matrix):
                sources, results = call.sources[rows], call.results[rows]
                self._add_block(call.matrix, sources, results)
                if call.kernel.store == COMPUTED:
                    self._add_block(sources, call.matrix, results.T)
        self.ends = self._ports(roots.shape, 1 + self._levels[0].max())
        self._link(self.ends, roots, roots * 0 + ONE)
        self.levels, self.edges = np.concatenate(self._levels), joined(*self._edges)

    def shorten_chains(self) -> None:
        """Where a node is a function of one vertex alone, let its users read that vertex. The
        chain's slopes are then multiplied once, and not once for each direction.
        """
        expressions, found = self.expressions, []
        roots, factors = np.arange(len(self.levels)), np.full(len(self.levels), ONE)
        may_pass = np.zeros(len(self.levels), dtype=bool)
        may_pass[: len(self._is_active)] = expressions.op[: len(self._is_active)] != MARKED
        for own in groups(self.levels[self.edges.rows]):
            targets, sources, slopes = self.edges.where(own)
            slopes = expressions.apply(MUL, slopes, factors[sources])
            found.append(edges := summed(expressions, Entries(targets, roots[sources], slopes)))
            is_first = np.diff(edges.rows, prepend=-1, append=-1) != 0
            lone = edges.where(is_first[:-1] & is_first[1:] & may_pass[edges.rows])
            roots[lone.rows], factors[lone.rows] = lone.columns, lone.nodes
        edges = joined(NO_ENTRIES, *found)
        self.edges = edges.where(roots[edges.rows] == edges.rows)

    def reach(self) -> NDArray[np.float64]:
        """For each vertex, a bound on the number of roots that it has a slope in."""
        counts, most = np.zeros(len(self.levels)), len(self.ends)
        counts[self.ends] = 1
        for _, (targets, sources, _), blocks in self.steps(reverse=True):
            np.add.at(counts, targets, np.minimum(counts[sources], most))
            for block in blocks:
                counts[block.targets] = (
                    np.minimum(counts[block.sources], most) @ (block.matrix > 0).T
                )
        return np.minimum(counts, most)

    def steps(self, reverse: bool) -> list[tuple[int, Entries, list[Block]]]:
        """In the order of a sweep: a level, and the edges and blocks that lead into it."""
        edges, blocks = self.edges, self.blocks
        if reverse:
            edges = Entries(edges.columns, edges.rows, edges.nodes)
            blocks = [Block(matrix.T, targets, sources) for matrix, sources, targets in blocks]
        levels = self.levels[edges.rows]
        steps = {int(levels[own[0]]): (edges.where(own), list[Block]()) for own in groups(levels)}
        for block in blocks:
            level = int(self.levels[block.targets[0, 0]])
            steps.setdefault(level, (NO_ENTRIES, []))[1].append(block)
        return [(level, *steps[level]) for level in sorted(steps, reverse=reverse)]

    def _add_slopes(self, nodes: Indices) -> None:
        expressions, kind = self.expressions, int(self.expressions.op[nodes[0]])
        operands = expressions.a[nodes].astype(np.int64), expressions.b[nodes].astype(np.int64)
        if _HAS_SLOPE[kind]:
            given = map(Symbolic, (*operands, nodes))
            slopes = (1,) if kind == MARKED else _SLOPES[Op(kind).name](*given)
            for sources, slope in zip(operands, slopes, strict=False):
                self._link(nodes, sources, sym.lift(slope).expand(nodes.shape).nodes)

    def _add_block(self, matrix: Indices, sources: Indices, results: Indices) -> None:
        if len(rows := np.flatnonzero(self._is_active[sources].any(1))):
            sources, results, level = sources[rows], results[rows], self._levels[0][results[0, 0]]
            ports = self._ports(sources.shape, level - 2), self._ports(results.shape, level - 1)
            self.blocks.append(Block(matrix, *ports))
            self._link(ports[0].ravel(), sources.ravel(), np.full(sources.size, ONE))
            self._edges.append(
                Entries(results.ravel(), ports[1].ravel(), results.ravel() * 0 + ONE)
            )

    def _link(self, targets: Indices, sources: Indices, slopes: Indices) -> None:
        edges = Entries(targets, sources, slopes)
        self._edges.append(edges.where(self._is_active[sources] & (slopes > 0)))

    def _ports(self, shape: tuple[int, ...], level: int) -> Indices:
        self._levels.append(np.full(math.prod(shape), level))
        self._count += math.prod(shape)
        return np.arange(self._count - math.prod(shape), self._count).reshape(shape)


class Sweep:
    """The derivative of each vertex, as entries whose columns are directions."""

    def __init__(self, linearization: Linearization, seeds: Entries) -> None:
        """`seeds` are by row: leaves for a sweep forward, and `ends` for one in reverse."""
        self._linearization, self._expressions = linearization, linearization.expressions
        self._starts, self._counts = np.zeros((2, len(linearization.levels)), dtype=np.int64)
        self._held, self._size = np.zeros((2, 1024), dtype=np.int64), 0
        self.put(seeds)

    def run(self, reverse: bool, after: Mapping[int, Callable[[], None]] | None = None) -> "Sweep":
        """`after` has what to do once a level is complete."""
        waiting = sorted((after or {}).items(), reverse=True)
        for level, (targets, sources, slopes), blocks in self._linearization.steps(reverse):
            while waiting and waiting[-1][0] < level:
                waiting.pop()[1]()
            owners, directions, nodes = self.at(sources)
            terms = self._expressions.apply(MUL, slopes[owners], nodes)
            self.put(summed(self._expressions, Entries(targets[owners], directions, terms)))
            for block in blocks:
                self._cross(block)
        for _, action in reversed(waiting):
            action()
        return self

    def at(self, vertices: Indices) -> Entries:
        """The rows are positions in `vertices`."""
        places, owners = spans(self._starts[vertices], self._counts[vertices])
        return Entries(owners, *self._held[:, places])

    def put(self, entries: Entries) -> None:
        """Set the derivatives of the vertices that it has rows for."""
        start, self._size = self._size, self._size + len(entries.rows)
        if self._size > self._held.shape[1]:
            self._held = np.hstack([self._held[:, :start], np.empty((2, self._size), np.int64)])
        self._held[:, start : self._size] = entries[1:]
        edges = np.flatnonzero(np.diff(entries.rows, prepend=-1, append=-1))
        vertices = entries.rows[edges[:-1]]
        self._starts[vertices], self._counts[vertices] = start + edges[:-1], np.diff(edges)

    def _cross(self, block: Block) -> None:
        places, directions, nodes = self.at(block.sources.ravel())
        if not len(places):
            return
        (vectors, rows), count = np.divmod(places, block.sources.shape[1]), 1 + directions.max()
        used, columns = np.unique(vectors * count + directions, return_inverse=True)
        whole = len(self._linearization.ends) * len(distinct(directions))
        if _MOST_DENSE < whole < 4 * len(used) * np.count_nonzero(block.matrix.any(1)):
            raise TooDense("its Jacobian is large and dense, which suits PyTorch's own products")
        rows, columns, nodes = multiply(
            self._expressions, block.matrix, Entries(rows, columns, nodes)
        )
        vectors, directions = np.divmod(used[columns], count)
        self.put(
            summed(self._expressions, Entries(block.targets[vectors, rows], directions, nodes))
        )
