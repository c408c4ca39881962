"""A sum of one or two outer products for each instance, which BLAS is slow at."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._threads import run_in_pieces
from ..native._compile import callable_kernel
from ..native._intrinsics import WORD
from ..native._lanes import rows_from
from ..native._pointers import floats_at, words_at
from ..native._strips import set_strip, strip
from ..native._tables import address
from ..native._target import WIDTH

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
    assert len(terms) <= 2
    assert all(0 <= t.left_start <= n - rows and 0 <= t.right_start <= n - columns for t in terms)
    factors = np.array([term.factor for term in terms], np.float64)
    runs = [(left, i) for _, left, i, _, _ in terms] + [(right, j) for *_, right, j in terms]
    addresses = np.array([address(x, batch * n) + 8 * start for x, start in runs], np.int64)
    result = first.new_empty(batch, rows * columns)
    given = len(terms), factors.ctypes.data, addresses.ctypes.data, result.data_ptr()
    task = functools.partial(outer_kernel(), *given, n, rows, columns)
    run_in_pieces(task, batch, 1 + _ENTRIES_PER_TASK // (rows * columns))
    return result


def outer_kernel() -> Callable[..., int]:
    return callable_kernel(_outer_products, *[WORD] * 9)


def _outer_products(
    count: int, factors: int, addresses: int, result: int, n: int, rows: int, columns: int,
    start: int, stop: int,
) -> None:  # fmt: skip
    """`addresses` has each term's left run, and then each one's right run."""
    scales, runs = floats_at(factors), words_at(addresses)
    for s in range(start, stop):
        first_left = rows_from(floats_at(runs[0]), s * n)
        last_left = rows_from(floats_at(runs[count - 1]), s * n)
        first_right = rows_from(floats_at(runs[count]), s * n)
        last_right = rows_from(floats_at(runs[2 * count - 1]), s * n)
        for i in range(rows):
            row = rows_from(floats_at(result), (s * rows + i) * columns)
            first = scales[0] * first_left[i]
            last = scales[count - 1] * last_left[i]
            for j in range(0, columns, WIDTH):
                total = strip(first_right, j, columns) * first
                if count > 1:
                    total = total + strip(last_right, j, columns) * last
                set_strip(row, j, columns, total)
