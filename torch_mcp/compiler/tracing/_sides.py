"""Keeping a log-determinant on the side of its poles where it started.

`logdet` is finite again once two eigenvalues have turned negative, and a cost may fall for ever
there. So a helper remembers how many were negative at the start, and with any other number the
matrix reads as NaN, from which every step rule backs off.
"""

import contextlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._graph import Graph, Node

LOG_DETERMINANT = "_linalg_slogdet"
_SIZES = 1.0, -1.0, 30.0, -30.0  # of the points at which a matrix is tried


def crossable(graph: Graph, example: Sequence[Tensor]) -> list[Node]:
    """The log-determinants of symmetric matrices that are not always positive definite. One that is
    only exponentiated is a determinant, which has no poles.
    """
    read = {ref.index for n in graph.nodes if n.name != "exp" for ref in n.operands}
    nodes = [n for n in graph.varying_nodes() if n.name == LOG_DETERMINANT and n.size]
    nodes = [n for n in nodes if n.results[1].index in read and n.result.dtype == torch.float64]
    points = (size * (example[1] - 0.4) for size in _SIZES if nodes)
    inputs = ([values[: len(example[0])], values, *example[2:]] for values in points)
    found = [graph.first_arguments(example, [LOG_DETERMINANT])] if nodes else []
    for point in inputs:
        with contextlib.suppress(RuntimeError, IndexError):  # it is outside the function's domain
            found.append(graph.first_arguments(point, [LOG_DETERMINANT]))
    stacks = (torch.stack([x[id(node)] for x in found]).nan_to_num() for node in nodes)
    return [
        node
        for node, x in zip(nodes, stacks, strict=True)
        if torch.allclose(x, x.mT) and torch.linalg.cholesky_ex(x).info.any()
    ]


def fenced(sides: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix, and the helpers' rows of F. Sylvester's law gives the count from the pivots."""
    sides, rest = sides.reshape(matrix.shape[:-2]), matrix.detach()
    found = torch.ones_like(sides)
    for _ in range(matrix.shape[-1]):
        pivot = rest[..., :1, :1]
        found = found + (pivot[..., 0, 0] < 0)
        rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * (rest[..., :1, 1:] / pivot)
    has_crossed = (sides > 0.95) & ((sides - found).abs() > 0.5)
    factor = torch.ones_like(sides).where(~has_crossed, math.nan)
    return matrix * factor[..., None, None], (sides - found).flatten()
