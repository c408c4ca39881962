"""Gradients by the parameters of an F that is a sum of parameter blocks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends._memory import CHUNK_BYTES
from ..backends.algebra._outer import Outer, outer_sums
from ..compiler._trace import Trace
from ..problems._base import Block


def block_gradients(
    trace: Trace, z: Tensor, weights: Tensor, inputs: Sequence[Tensor], wanted: Sequence[bool]
) -> list[Tensor | None]:
    """Those of `-weights @ F(z)`, for each wanted input. One that all share gets the sum."""
    gradients: list[Tensor | None] = [None] * len(inputs)
    blocks = trace.problem._blocks() or []
    for k, (name, shape) in enumerate(trace.problem.params.items()):
        if not wanted[k]:
            continue
        own, count = [block for block in blocks if block.parameter == name], inputs[k].shape[0]
        if len(shape) == 1:
            (block,) = own
            rows = weights.narrow(1, block.row, shape[0])
            gradients[k] = (rows if count > 1 else rows.sum(0, keepdim=True)) * -block.factor
            continue
        terms = [_outer(block, z, weights) for block in own]
        if name in trace.patterns:
            sides = [term.sides(*shape) for term in terms]
            pattern = trace.constants.on(z.device, trace.patterns[name])
            gradients[k] = _at_entries(sides, pattern, count)
        elif count > 1:
            gradients[k] = outer_sums(terms, *shape)
        else:
            lefts, rights = zip(*(term.sides(*shape) for term in terms), strict=True)
            gradients[k] = (torch.cat(lefts).T @ torch.cat(rights)).view(1, -1)
    return gradients


def _outer(block: Block, z: Tensor, weights: Tensor) -> Outer:
    assert block.column is not None
    if block.transposed:
        return Outer(-block.factor, z, block.column, weights, block.row)
    return Outer(-block.factor, weights, block.row, z, block.column)


def _at_entries(sides: list[tuple[Tensor, Tensor]], pattern: Tensor, count: int) -> Tensor:
    """The sum of outer products at a sparse matrix's entries, for `count` instances or one."""
    total = sides[0][0].new_zeros(count, pattern.shape[1])
    step = 1 + CHUNK_BYTES // (1 + 32 * pattern.shape[1])
    for start in range(0, len(sides[0][0]), step):
        rows = slice(start, start + step)
        for left, right in sides:
            terms = left[rows].index_select(1, pattern[0]) * right[rows].index_select(1, pattern[1])
            total[rows if count > 1 else 0] += terms if count > 1 else terms.sum(0)
    return total
