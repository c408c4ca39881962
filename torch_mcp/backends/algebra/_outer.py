"""A sum of a few outer products for each instance, which BLAS is slow at."""

import functools
from collections.abc import Sequence
from typing import Any

import numba
import torch
from torch import Tensor

from .._native import compile_kernel, run_on_threads
from ..simd._lanes import WIDTH, rows_from
from ._pointers import floats_at
from ._strips import set_strip, strip, zero_strip

_ENTRIES_PER_TASK = 250_000


def outer_products(lefts: Sequence[Tensor], rights: Sequence[Tensor]) -> Tensor:
    """From pairs of `(batch, rows)` and `(batch, columns)`, to `(batch, rows * columns)`."""
    if not lefts[0].is_cpu:
        return (torch.stack(list(lefts), 2) @ torch.stack(list(rights), 1)).flatten(1)
    (batch, rows), columns = lefts[0].shape, rights[0].shape[1]
    pairs = zip(lefts, rights, strict=True)
    places = tuple((*_place(x, batch, rows), *_place(y, batch, columns)) for x, y in pairs)
    result = lefts[0].new_empty(batch, rows * columns)
    step = 1 + _ENTRIES_PER_TASK // (rows * columns)
    starts = list(range(0, batch, step))
    waiting, kernel = iter(starts), _kernel(len(places))

    def work() -> None:
        for start in waiting:
            kernel(places, result.data_ptr(), rows, columns, start, min(start + step, batch))

    run_on_threads(work, min(len(starts), torch.get_num_threads()), starts.clear)
    return result


def _place(x: Tensor, batch: int, size: int) -> tuple[int, int]:
    """Where its first row lies, and the distance to the next."""
    assert x.shape == (batch, size) and x.dtype == torch.float64 and (size == 1 or x.stride(1) == 1)
    return x.data_ptr(), x.stride(0)


@functools.cache
def _kernel(count: int) -> Any:
    places = numba.types.UniTuple(numba.types.UniTuple(numba.int64, 4), count)
    return compile_kernel(_outer_products, (places, *[numba.int64] * 5), str(count))


def _outer_products(
    places: Any, result: int, rows: int, columns: int, start: int, stop: int
) -> None:
    for s in range(start, stop):
        for i in range(rows):
            row = rows_from(floats_at(result), (s * rows + i) * columns)
            for j in range(0, columns, WIDTH):
                total = zero_strip()
                for left, left_step, right, right_step in places:
                    vector = rows_from(floats_at(right), s * right_step)
                    total = total + strip(vector, j, columns) * floats_at(left)[s * left_step + i]
                set_strip(row, j, columns, total)
