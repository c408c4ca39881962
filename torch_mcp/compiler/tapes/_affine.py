"""An F that is a sum of parameter blocks: its terms and its tape, found in linear time."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...problems._base import Problem
from ..ir._kernels import Indices
from ._tape import Tape
from ._writer import Writer


class Terms(NamedTuple):
    """Each adds a factor times an input to a coefficient: one of the Jacobian's entries, row by
    row, or after these, F's constant part in one row.
    """

    pattern: tuple[Indices, Indices]  # of the Jacobian
    coefficients: Indices
    sources: Indices  # positions in all the flat parameters, laid end to end
    factors: NDArray[np.float64]


def list_terms(
    problem: Problem, patterns: Mapping[str, Indices], sizes: list[int], n: int
) -> Terms:
    starts = dict(zip(problem.params, np.cumsum([0, *sizes]), strict=False))
    pieces = []
    for block in problem._blocks() or ():
        shape = problem.params[block.parameter]
        if block.column is None:
            keys = n * n + block.row + np.arange(shape[0])
        else:
            sparse = patterns.get(block.parameter)
            places = np.indices(shape).reshape(2, -1) if sparse is None else sparse
            rows, columns = places[::-1] if block.transposed else places
            keys = (rows + block.row) * n + (columns + block.column)
        sources = starts[block.parameter] + np.arange(len(keys))
        pieces.append((keys, sources, np.full(len(keys), float(block.factor))))
    keys, sources, factors = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
    in_matrix = keys < n * n
    places, entries = np.unique(keys[in_matrix], return_inverse=True)
    coefficients = keys - (n * n - len(places))
    coefficients[in_matrix] = entries
    return Terms(np.divmod(places, n), coefficients, sources, factors)


def affine_tape(terms: Terms, sizes: list[int], limits: Mapping[str, NDArray[np.float64]]) -> Tape:
    """The tape of F, its bounds, guess and Jacobian."""
    n, (rows, columns) = len(limits["lower"]), terms.pattern
    writer = Writer([n], sizes)
    used, owners = np.unique(terms.coefficients, return_inverse=True)
    slots = writer.constant(np.zeros(len(rows) + n))
    slots[used] = _coefficients(writer, owners, n + terms.sources, terms.factors)
    entries, offsets = np.split(slots, [len(rows)])
    f = writer.sums(1, n, rows, np.stack([entries, columns], axis=1), offsets)
    outputs = {name: writer.constant(values) for name, values in limits.items()}
    for name, first in ("lower", sum(sizes[:-2])), ("upper", sum(sizes[:-1])):
        given = np.flatnonzero(np.isnan(limits[name]))
        outputs[name][given] = n + first + given
    return writer.finish({"f": f, **outputs, "costs": f[:0], "jacobian": entries})


def affine_pullback(terms: Terms, n: int, sizes: list[int], bound_count: int) -> Tape:
    """That of a `Pullback`. The last two inputs are bounds on so many leading variables."""
    rows, columns = terms.pattern
    writer = Writer([n, 3 * n if bound_count else n], sizes)
    products = writer.sums(1, len(rows), np.arange(len(rows)), np.c_[n + rows, columns])
    slopes = np.r_[products, n + np.arange(n)][terms.coefficients]
    of_bounds = np.add.outer([2 * n, 3 * n], np.arange(bound_count)).ravel()
    factors = writer.constant(-np.r_[terms.factors, np.ones(len(of_bounds))])
    sources = np.r_[terms.sources, np.arange(sum(sizes) - len(of_bounds), sum(sizes))]
    totals = writer.sums(1, sum(sizes), sources, np.c_[factors, np.r_[slopes, of_bounds]])
    gradients = np.split(totals, np.cumsum(sizes)[:-1])
    return writer.finish({f"gradient{i}": slots for i, slots in enumerate(gradients)})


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
