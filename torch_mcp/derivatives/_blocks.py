"""Gradients by the parameters of an F that is a sum of parameter blocks."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends._structure import CHUNK_BYTES
from ..backends.algebra._outer import outer_products
from ..compiler._trace import Trace


def block_gradients(
    trace: Trace, z: Tensor, weights: Tensor, inputs: Sequence[Tensor], wanted: Sequence[bool]
) -> list[Tensor | None]:
    """Those of `-weights @ F(z)`, for each wanted input. One that all share gets the sum."""
    gradients: list[Tensor | None] = []
    blocks, scaled = trace.problem._blocks() or [], functools.cache(lambda by: -by * weights)
    for (name, shape), x, is_wanted in zip(
        trace.problem.params.items(), inputs, wanted, strict=True
    ):
        if not is_wanted:
            gradients.append(None)
            continue
        lefts, rights = [], []
        for _, factor, row, column, transposed in (b for b in blocks if b.parameter == name):
            height, width = shape[::-1] if transposed else (*shape, 0)[:2]
            pair = scaled(factor).narrow(1, row, height), z.narrow(1, column or 0, width)
            lefts.append(pair[transposed])
            rights.append(pair[not transposed])
        if len(shape) == 1:
            total = sum(lefts[1:], lefts[0])
            gradients.append(total if len(x) > 1 else total.sum(0, keepdim=True))
        elif name in trace.patterns:
            gradients.append(_at_entries(lefts, rights, trace.patterns[name].to(z.device), len(x)))
        elif len(x) > 1:
            gradients.append(outer_products(lefts, rights))
        else:
            gradients.append((torch.cat(lefts).T @ torch.cat(rights)).view(1, -1))
    return gradients


def _at_entries(lefts: list[Tensor], rights: list[Tensor], pattern: Tensor, count: int) -> Tensor:
    """The sum of outer products at a sparse matrix's entries, for `count` instances or one."""
    total = lefts[0].new_zeros(count, pattern.shape[1])
    step = 1 + CHUNK_BYTES // (1 + 32 * pattern.shape[1])
    for start in range(0, len(lefts[0]), step):
        rows = slice(start, start + step)
        for left, right in zip(lefts, rights, strict=True):
            terms = left[rows].index_select(1, pattern[0]) * right[rows].index_select(1, pattern[1])
            total[rows if count > 1 else 0] += terms if count > 1 else terms.sum(0)
    return total
