"""Sums of nodes by key, and products of matrices that skip their zeros."""

from typing import NamedTuple

import numpy as np

from ._expressions import ADD, MUL, ZERO, Expressions, refuse_huge
from ._kernels import COMPUTED, Indices, Matrix

MIN_WIDTH = 16  # of a vector. Shorter ones are quicker as scalars
_MIN_DENSITY = 0.25  # and so are sparser ones
_LEAST_TERMS = {True: 500, False: 8_000}  # of a call, in a function that is mapped or is not
_LEAST_SIDE = 4


class Entries(NamedTuple):
    """Of a sparse matrix of nodes."""

    rows: Indices
    columns: Indices
    nodes: Indices

    def where(self, chosen: np.ndarray) -> "Entries":
        return Entries(self.rows[chosen], self.columns[chosen], self.nodes[chosen])


NO_ENTRIES = Entries(*np.zeros((3, 0), dtype=np.int64))


def joined(*parts: Entries) -> Entries:
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def entries_of(matrix: Indices) -> Entries:
    rows, columns = np.nonzero(matrix)
    return Entries(rows, columns, matrix[rows, columns])


def spans(starts: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """Every position of these ranges, with the number of its range."""
    total = refuse_huge(int(counts.sum()))
    owners = np.repeat(np.arange(len(counts)), counts)
    return np.arange(total) + (starts + counts - np.cumsum(counts))[owners], owners


def summed(expressions: Expressions, entries: Entries) -> Entries:
    """Row by row, with no zero and no place twice. Terms are added in pairs, which keeps both the
    depth and the rounding small.
    """
    keys = (entries.rows << 31) + entries.columns
    order = np.argsort(keys, kind="stable")
    keys, nodes = keys[order], entries.nodes[order]
    while (repeats := keys[1:] == keys[:-1]).any():
        places = np.arange(len(keys))
        firsts = np.maximum.accumulate(places * np.r_[False, ~repeats])
        leads = (places - firsts) % 2 == 0
        left = np.flatnonzero(leads[:-1] & repeats)
        nodes[left] = expressions.apply(ADD, nodes[left], nodes[left + 1])
        keys, nodes = keys[leads], nodes[leads]
    return Entries(keys >> 31, keys & (2**31 - 1), nodes).where(nodes != ZERO)


def multiply(expressions: Expressions, matrix: Indices, right: Entries) -> Entries:
    """A matrix times a sparse one. The columns that are full enough go to a kernel."""
    (height, width), pattern = matrix.shape, matrix != ZERO
    used, which, counts = np.unique(right.columns, return_inverse=True, return_counts=True)
    is_full = counts > max(1, _MIN_DENSITY * width)
    is_wide = expressions.is_mapped and max(height, width) >= MIN_WIDTH
    is_large = matrix.size * is_full.sum() >= _LEAST_TERMS[expressions.is_mapped]
    parts = []
    if (
        is_full.any()
        and (is_wide or (is_large and min(height, width) >= _LEAST_SIDE))
        and pattern.mean() > _MIN_DENSITY
    ):
        chosen, rank = is_full[which], np.cumsum(is_full) - 1
        sources = np.zeros((is_full.sum(), width), dtype=np.int64)
        sources[rank[which[chosen]], right.rows[chosen]] = right.nodes[chosen]
        kernel = expressions.in_memory(matrix) or Matrix(COMPUTED, 0, height, width, width, 1)
        results = expressions.call(kernel, sources, matrix)
        if not pattern.all():
            results = results * ((sources != ZERO).astype(np.float32) @ pattern.T > 0)
        columns, rows, nodes = entries_of(results)
        parts.append(Entries(rows, used[is_full][columns], nodes))
        right = right.where(~chosen)
    _, rows, factors = entries_of(matrix.T)
    lengths = pattern.sum(0)
    places, owners = spans((np.cumsum(lengths) - lengths)[right.rows], lengths[right.rows])
    terms = expressions.apply(MUL, factors[places], right.nodes[owners])
    return summed(expressions, joined(*parts, Entries(rows[places], right.columns[owners], terms)))
