"""The plan of a sparse L D L', worked out once for a pattern, in compiled code."""

from __future__ import annotations

import functools

import numpy as np
import scipy

from ...compiler.ir._kernels import Indices
from ..native._compile import run_loop
from . import _trees

_LEAST_BLOCK = 48  # entries of a supernode. The columns of a smaller one are quicker one by one
_NONE = np.zeros(0, dtype=np.int64)


class Tree:
    """An order of elimination, and the size of its factor.

    Attributes:
        order: the variable of each column.
        heights: how many entries each column has below the diagonal, or None if they are too many.
    """

    def __init__(self, rows: Indices, columns: Indices, rank: Indices, most_entries: int) -> None:
        """`rank` is as `choose_order` takes it."""
        self.n = n = len(rank)
        off = rows != columns
        graph = scipy.sparse.csr_array((off[off], (rows[off], columns[off])), (n, n))
        graph = (graph + graph.T).tocsr()
        edges = graph.tocoo().coords
        self._edges = [ends[edges[0] > edges[1]] for ends in edges]
        order = _with_ranks(_minimum_degree(graph), graph, rank)
        parents = np.full(n, n)
        places = np.empty(n + 1, dtype=np.int64)
        run_loop(_trees.find_parents, n, *self._triangle(order), parents, parents.copy())
        run_loop(_trees.find_postorder, n, parents, np.ones(n + 1, dtype=np.int64), places)
        old = inverse_of(places[:n])
        self.order = order[old]
        self.parents = places[parents[old]]
        self.triangle = self._triangle(self.order)
        heights = np.zeros(n, dtype=np.int64)
        nodes = np.arange(n), self.parents, heights, _NONE, np.full(n, -1)
        fits = run_loop(_trees.list_rows, n, *self.triangle, *nodes, most_entries, False)
        self.heights = heights if fits else None

    @functools.cached_property
    def entries(self) -> int:
        assert self.heights is not None
        return int(self.heights.sum())

    @functools.cached_property
    def multiply_adds(self) -> int:
        assert self.heights is not None
        return int(self.heights @ (self.heights + 1)) // 2

    def _triangle(self, order: Indices) -> tuple[Indices, Indices]:
        position = inverse_of(order)
        i, j = (position[ends] for ends in self._edges)
        places = np.maximum(i, j), np.minimum(i, j)
        lower = scipy.sparse.csr_array((np.ones(len(i), dtype=bool), places), (self.n, self.n))
        return lower.indptr.astype(np.int64), lower.indices.astype(np.int64)


def inverse_of(order: Indices) -> Indices:
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


def _minimum_degree(graph: scipy.sparse.csr_array) -> Indices:
    """Leaves, such as bounds, go first, and dense rows last. SuperLU orders the rest, on its way to
    a factorization that drops every entry.
    """
    degrees = np.diff(graph.indptr)
    is_leaf = degrees <= 1
    is_dense = degrees > max(16, 10 * np.sqrt(len(degrees)))
    rest = np.flatnonzero(~is_leaf & ~is_dense)
    if len(rest):
        matrix = graph[rest][:, rest] + len(rest) * scipy.sparse.eye_array(len(rest))
        factors = scipy.sparse.linalg.spilu(
            scipy.sparse.csc_array(matrix), drop_tol=1e9, fill_factor=1, permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0, options={"SymmetricMode": True},
        )  # fmt: skip
        rest = rest[inverse_of(factors.perm_c)]
    return np.r_[np.flatnonzero(is_leaf), rest, np.flatnonzero(is_dense)]


def _with_ranks(order: Indices, graph: scipy.sparse.csr_array, rank: Indices) -> Indices:
    """Rank 0 goes first. A variable with no diagonal waits for the first neighbour that has one."""
    turn = np.where(rank == 0, -1.0, inverse_of(order))
    rows, columns = graph.tocoo().coords
    for _ in range(2):  # it may have to get its own diagonal first
        waits = (rank[rows] == 2) & (rank[columns] < 2)
        earliest = np.full(len(rank), np.inf)
        np.minimum.at(earliest, rows[waits], turn[columns[waits]])
        is_served = earliest < np.inf
        turn = np.where(is_served, np.maximum(turn, earliest + 0.25), turn)
        rank = rank - is_served
    return np.argsort(turn, kind="stable")


class Supernodes:
    """Runs of columns with the same rows below them, each stored as a panel of `_panels.py`.

    Attributes:
        node_columns, node_starts, node_offsets: where each begins among the columns, in
            `node_rows` and in the panels.
        node_rows: its own columns, then the rows below them.
        node_places: for each later node that it updates, where its rows are among that one's.
    """

    def __init__(self, tree: Tree) -> None:
        n = tree.n
        heights = tree.heights
        parents = tree.parents
        assert heights is not None
        self.pivot_order = tree.order
        begins = np.r_[True, (parents[:-1] != np.arange(1, n)) | (heights[:-1] != heights[1:] + 1)]
        sizes = np.diff(np.flatnonzero(begins), append=n) * (heights[begins] + 1)
        begins |= (sizes < _LEAST_BLOCK)[np.cumsum(begins) - 1]
        self.node_of = np.cumsum(begins) - 1
        firsts = self.node_columns = np.r_[np.flatnonzero(begins), n]
        self.node_count = len(firsts) - 1
        self.widths = np.diff(firsts)
        self.heights = heights[begins] + 1
        starts = self.node_starts = np.r_[0, np.cumsum(self.heights)]
        self.node_offsets = np.r_[0, np.cumsum(self.widths * self.heights)]
        rows = self.node_rows = np.empty(starts[-1], dtype=np.int64)
        rows[(starts - firsts)[self.node_of] + np.arange(n)] = np.arange(n)
        above = np.r_[self.node_of, -1][parents[firsts[1:] - 1]]
        nodes = self.node_of, above, starts[:-1] + self.widths, rows, np.full(n, -1)
        run_loop(_trees.list_rows, n, *tree.triangle, *nodes, len(rows), True)
        self.place_count = self._list_places(_NONE)

    def places(self) -> Indices:
        places = np.empty(self.place_count, dtype=np.int64)
        self._list_places(places)
        return places

    def _list_places(self, places: Indices) -> int:
        nodes = self.node_count, self.node_starts, self.node_rows, self.node_of
        return run_loop(_trees.list_places, *nodes, places, len(places))

    def locate(self, rows: Indices, columns: Indices) -> Indices:
        """Where each entry of the matrix, or its mirror image, is in the panels."""
        position = inverse_of(self.pivot_order)
        n = len(self.pivot_order)
        i = position[rows]
        j = position[columns]
        i, j = np.maximum(i, j), np.minimum(i, j)
        nodes = self.node_of[j]
        keys = np.repeat(np.arange(self.node_count) * n, self.heights)
        within = np.searchsorted(keys + self.node_rows, nodes * n + i) - self.node_starts[nodes]
        return (
            self.node_offsets[nodes] + (j - self.node_columns[nodes]) * self.heights[nodes] + within
        )
