"""Sorting a pattern's rows into groups that share no column."""

import numpy as np
import scipy

from ...compiler.ir._kernels import Indices
from ..native._compile import run_loop


def colour_rows(rows: Indices, columns: Indices, n: int) -> Indices:
    pattern = scipy.sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), (n, n))
    forms = pattern.tocsr(), pattern.tocsc()
    lists = (x.astype(np.int64) for form in forms for x in (form.indptr, form.indices))
    colours = np.zeros(n, np.int64)
    run_loop(_colour_greedily, n, *lists, colours, np.full(n + 1, -1))
    return colours


def _colour_greedily(
    n: int,
    row_starts: Indices,
    columns: Indices,
    column_starts: Indices,
    rows: Indices,
    colours: Indices,
    taken: Indices,
) -> None:
    """Each row gets the first colour that none of its earlier neighbours has."""
    for i in range(n):
        for e in range(row_starts[i], row_starts[i + 1]):
            for k in range(column_starts[columns[e]], column_starts[columns[e] + 1]):
                if rows[k] >= i:
                    break
                taken[colours[rows[k]]] = i
        while taken[colours[i]] == i:
            colours[i] += 1
