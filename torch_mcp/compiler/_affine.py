"""Tapes for an F that is a sum of parameter blocks, written directly and in linear time."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..problems._base import Problem
from ._routine import Indices
from ._tape import Tape
from ._writer import Writer


class Terms(NamedTuple):
    """F[row] += factor * input[source] * z[column], where a column of -1 stands for 1."""

    rows: Indices
    columns: Indices
    sources: Indices  # positions in all the flat parameters, laid end to end
    factors: NDArray[np.float64]


def list_terms(problem: Problem, patterns: Mapping[str, Tensor], sizes: list[int]) -> Terms:
    starts = dict(zip(problem.params, np.cumsum([0, *sizes]), strict=False))
    pieces = []
    for block in problem._blocks() or ():
        shape = problem.params[block.parameter]
        if block.column is None:
            rows, columns = np.arange(shape[0]), np.full(shape[0], -1)
        else:
            sparse = patterns.get(block.parameter)
            places = np.indices(shape).reshape(2, -1) if sparse is None else sparse.numpy()
            rows, columns = places[::-1] if block.transposed else places
            columns = columns + block.column
        sources = starts[block.parameter] + np.arange(len(rows))
        pieces.append((rows + block.row, columns, sources, np.full(len(rows), float(block.factor))))
    return Terms(*(np.concatenate(parts) for parts in zip(*pieces, strict=True)))


def matrix_entries(terms: Terms, parameters: NDArray[np.float64], n: int) -> NDArray[np.float64]:
    """The Jacobian's entries, row by row, for these flat parameters."""
    used = terms.columns >= 0
    _, entries = np.unique((terms.rows * n + terms.columns)[used], return_inverse=True)
    return np.bincount(entries, (terms.factors * parameters[terms.sources])[used]).astype(float)


def affine_tape(
    terms: Terms, sizes: list[int], limits: Mapping[str, NDArray[np.float64]]
) -> tuple[Tape, Indices, Indices]:
    """The tape of F, its bounds, guess and Jacobian, and the Jacobian's rows and columns."""
    n = len(limits["lower"])
    writer = Writer([n], sizes)
    places, owners = np.unique(terms.rows * (n + 1) + terms.columns + 1, return_inverse=True)
    rows, columns = places // (n + 1), places % (n + 1) - 1
    entries = _coefficients(writer, owners, n + terms.sources, terms.factors)
    in_matrix = columns >= 0
    offsets = writer.constant(np.zeros(n))
    offsets[rows[~in_matrix]] = entries[~in_matrix]
    rows, columns, entries = rows[in_matrix], columns[in_matrix], entries[in_matrix]
    f = writer.sums(1, n, rows, np.stack([entries, columns], axis=1), offsets)
    outputs = {name: writer.constant(values) for name, values in limits.items()}
    return writer.finish({"f": f, **outputs, "costs": f[:0], "jacobian": entries}), rows, columns


def _coefficients(
    writer: Writer, owners: Indices, slots: Indices, factors: NDArray[np.float64]
) -> Indices:
    """The slot of each coefficient. Equal ones share a slot, and a plain parameter is its own."""
    counts = np.bincount(owners)
    order = np.lexsort((slots, owners))
    first = np.cumsum(counts) - counts
    head, tail = order[first], order[first + counts - 1]
    entries = slots[head]
    computed = np.flatnonzero((counts > 1) | (factors[head] != 1))
    # The two halves of a symmetrised matrix have the same two terms.
    twins = (counts == 2) & (factors[head] == 0.5) & (factors[tail] == 0.5)
    keys = np.where(
        twins, slots[head] * writer.slot_count + slots[tail], -1 - np.arange(len(counts))
    )
    _, leaders, groups = np.unique(keys[computed], return_index=True, return_inverse=True)
    place = np.full(len(counts), -1)
    place[computed[leaders]] = np.argsort(np.argsort(leaders))
    used = place[owners] >= 0
    pairs = np.stack([writer.constant(factors[used]), slots[used]], axis=1)
    results = writer.sums(0, len(leaders), place[owners[used]], pairs)
    entries[computed] = results[place[computed[leaders]]][groups]
    return entries


def affine_pullback(terms: Terms, sizes: list[int], n: int) -> Tape:
    """The tape from z, a weight for each row of F, and the parameters, to the gradients of -F."""
    factors, kinds = np.unique(-terms.factors, return_inverse=True)
    writer = Writer([n, n], sizes)
    scaled = np.arange(len(factors) * n)
    pairs = np.stack([writer.constant(factors)[scaled // n], n + scaled % n], axis=1)
    weights = writer.sums(2, len(scaled), scaled, pairs)[kinds * n + terms.rows]
    z = np.where(terms.columns < 0, writer.constant(np.ones(1)), terms.columns)
    gradients = writer.sums(2, sum(sizes), terms.sources, np.stack([weights, z], axis=1))
    pieces = np.split(gradients, np.cumsum(sizes)[:-1])
    return writer.finish({f"gradient{i}": piece for i, piece in enumerate(pieces)})
