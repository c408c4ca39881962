"""A sum of one or two outer products for each instance, which BLAS is slow at."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ...compat._team import TEAM
from ...solver._records import Count, Number, Record
from ..native._code import Symbol
from ..native._compile import compile_kernel
from ..native._job import FINISHED, PAUSED, Job
from ..native._lanes import fetch_and_add
from ..native._launch import Launcher, Task
from ..native._pointers import floats_at
from ..native._strips import set_strip, strip
from ..native._tables import Context, Table, address, address_in, take_context
from ..native._target import WIDTH

_ENTRIES_AT_ONCE = 50_000  # that a thread takes from the queue
_contexts: list[Context] = []  # that are idle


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
    result = first.new_empty(batch, rows * columns)
    context = take_context(Job, _contexts)
    launcher = _launcher(context, 1 + rows * columns)
    settings = context.tables[_Settings]
    settings.fill(term_count=len(terms), n=n, rows=rows, columns=columns, result=result.data_ptr())
    for end, term in ("first", terms[0]), ("last", terms[-1]):
        settings[f"{end}_factor"] = term.factor
        settings[f"{end}_left"] = address(term.left, batch * n) + 8 * term.left_start
        settings[f"{end}_right"] = address(term.right, batch * n) + 8 * term.right_start
    queue = np.zeros(2, np.int64)
    context.job.fill(
        count=batch,
        queue=address_in(queue),
        threads=torch.get_num_threads(),
        team=TEAM.entry(first.numel()),
    )
    launcher.run(context)
    _contexts.append(context)
    return result


def _launcher(context: Context, work: int) -> Launcher:
    """All of a context's launchers read its one table of settings."""
    if _Settings not in context.tables:
        context.tables[_Settings] = Table(_Settings())
    if work not in context.launchers:
        settings = context.tables[_Settings].address
        task = Task(outer_kernel(), settings, 1, work, lambda own: (own.job.address, 0))
        context.launchers[work] = Launcher(task, context)
    return cast(Launcher, context.launchers[work])


class _Settings(Record):
    """With one term, the first is the last."""

    term_count: Count
    n: Count
    rows: Count
    columns: Count
    result: Count
    first_factor: Number
    first_left: Count
    first_right: Count
    last_factor: Number
    last_left: Count
    last_right: Count


@functools.cache
def outer_kernel() -> Symbol:
    return compile_kernel(_outer_products, (Job, _Settings))


def _outer_products(job: Job, own: _Settings) -> int:
    taken = 1 + _ENTRIES_AT_ONCE // (1 + own.rows * own.columns)
    while job.passes_left > 0:
        start = fetch_and_add(job.queue, taken)
        if start >= job.count:
            return FINISHED
        for instance in range(start, min(start + taken, job.count)):
            _outer_product(own, instance)
        job.passes_left -= taken
    return PAUSED


def _outer_product(own: _Settings, instance: int) -> None:
    first_left = floats_at(own.first_left + 8 * instance * own.n)
    last_left = floats_at(own.last_left + 8 * instance * own.n)
    first_right = floats_at(own.first_right + 8 * instance * own.n)
    last_right = floats_at(own.last_right + 8 * instance * own.n)
    for i in range(own.rows):
        row = floats_at(own.result + 8 * (instance * own.rows + i) * own.columns)
        first = own.first_factor * first_left[i]
        last = own.last_factor * last_left[i]
        for j in range(0, own.columns, WIDTH):
            total = strip(first_right, j, own.columns) * first
            if own.term_count > 1:
                total = total + strip(last_right, j, own.columns) * last
            set_strip(row, j, own.columns, total)
