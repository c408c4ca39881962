"""A sum of a few outer products for each instance, which BLAS is slow at."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import torch
from torch import Tensor

from .._threads import run_in_pieces
from ..native._cache import compile_kernel
from ..native._lanes import WIDTH, rows_from
from ..native._pointers import floats_at
from ..native._strips import set_strip, strip, zero_strip
from ..native._tables import address

_ENTRIES_PER_TASK = 250_000


class Outer(NamedTuple):
    """`factor` times the outer product of two runs, each in the rows of a `(batch, n)` tensor."""

    factor: float
    left: Tensor
    left_start: int
    right: Tensor
    right_start: int

    def sides(self, rows: int, columns: int) -> tuple[Tensor, Tensor]:
        left = self.factor * self.left.narrow(1, self.left_start, rows)
        return left, self.right.narrow(1, self.right_start, columns)


def outer_sums(terms: Sequence[Outer], rows: int, columns: int) -> Tensor:
    """Shape `(batch, rows * columns)`."""
    first = terms[0].left
    if not first.is_cpu:
        lefts, rights = zip(*(term.sides(rows, columns) for term in terms), strict=True)
        return (torch.stack(lefts, 2) @ torch.stack(rights, 1)).flatten(1)
    batch, n = first.shape
    assert all(0 <= t.left_start <= n - rows and 0 <= t.right_start <= n - columns for t in terms)
    places = tuple(
        (float(factor), address(left, batch * n) + 8 * i, address(right, batch * n) + 8 * j)
        for factor, left, i, right, j in terms
    )
    result, step = first.new_empty(batch, rows * columns), 1 + _ENTRIES_PER_TASK // (rows * columns)
    task = functools.partial(outer_kernel(len(places)), places, result.data_ptr(), n, rows, columns)
    run_in_pieces(task, batch, step)
    return result


@functools.cache
def outer_kernel(count: int) -> Any:
    places = numba.typeof(((0.0, 0, 0),) * count)
    return compile_kernel(_outer_products, (places, *[numba.int64] * 6), f"outer{count}")


def _outer_products(
    places: Any, result: int, n: int, rows: int, columns: int, start: int, stop: int
) -> None:
    for s in range(start, stop):
        for i in range(rows):
            row = rows_from(floats_at(result), (s * rows + i) * columns)
            for j in range(0, columns, WIDTH):
                total = zero_strip()
                for factor, left, right in places:
                    vector = strip(rows_from(floats_at(right), s * n), j, columns)
                    total = total + vector * (factor * floats_at(left)[s * n + i])
                set_strip(row, j, columns, total)
