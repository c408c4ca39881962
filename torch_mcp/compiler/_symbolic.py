"""Tensors of CasADi expressions, and the few ways in which rules combine them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse
import torch
from torch import Tensor


class Symbolic:
    """A tensor whose elements, in row-major order, are the entries of an `SX` column."""

    def __init__(self, data: ca.SX, shape: tuple[int, ...]) -> None:
        self.data, self.shape = data, shape

    def numbers(self, start: int = 0) -> Tensor:
        """Each element's position, in this shape: what data-moving operations are run on."""
        return torch.arange(start, start + math.prod(self.shape)).reshape(self.shape)

    def take(self, numbers: Tensor) -> "Symbolic":
        flat = numbers.flatten().long()
        if len(flat) == self.data.numel() and torch.equal(flat, torch.arange(len(flat))):
            return Symbolic(self.data, tuple(numbers.shape))
        data = ca.vec(self.data[flat.tolist()]) if len(flat) else ca.SX(0, 1)
        return Symbolic(data, tuple(numbers.shape))

    def reshape(self, shape: tuple[int, ...]) -> "Symbolic":
        return Symbolic(self.data, shape)

    def expand(self, shape: Sequence[int]) -> "Symbolic":
        return (
            self if self.shape == tuple(shape) else self.take(self.numbers().expand(tuple(shape)))
        )


def lift(value: Any) -> Symbolic:
    if isinstance(value, Symbolic):
        return value
    array = value.detach().double().numpy() if isinstance(value, Tensor) else np.array(float(value))
    return Symbolic(ca.SX(ca.DM(array.reshape(-1, 1))) if array.size else ca.SX(0, 1), array.shape)


def elementwise(function: Callable[..., Any], *operands: Any) -> Symbolic:
    lifted = [lift(operand) for operand in operands]
    shape = np.broadcast_shapes(*(operand.shape for operand in lifted))
    if not math.prod(shape):
        return Symbolic(ca.SX(0, 1), shape)
    # CasADi broadcasts a single element by itself.
    columns = [x.data if x.data.numel() == 1 else x.expand(shape).data for x in lifted]
    return Symbolic(ca.densify(function(*columns)), shape)


def axes(x: Symbolic | Tensor, dim: Any) -> list[int]:
    """The dimensions that a reduction's `dim` names. None and [] mean all."""
    dims = [dim] if isinstance(dim, int) else dim or range(len(x.shape))
    return sorted(d % len(x.shape) for d in dims) if x.shape else []


def reduce(
    combine: Callable[[Any, Any], Any], identity: float, x: Symbolic, dim: Any, keepdim: bool
) -> Symbolic:
    """Combine elements pairwise, so that the depth is logarithmic and rounding stays small."""
    dims = axes(x, dim)
    kept = [d for d in range(len(x.shape)) if d not in dims]
    width, length = (math.prod(x.shape[d] for d in group) for group in (kept, dims))
    shape = tuple(1 if d in dims else n for d, n in enumerate(x.shape) if keepdim or d in kept)
    if not width * length:
        return lift(identity).expand(shape)
    data = x.take(x.numbers().permute(dims + kept)).data
    while length > 1:
        half = length // 2 * width
        combined = ca.densify(combine(data[:half], data[half : 2 * half]))
        data = ca.vertcat(combined, data[2 * half :]) if length % 2 else combined
        length -= length // 2
    return Symbolic(data, shape)


def scan(combine: Callable[[Any, Any], Any], x: Symbolic, dim: int) -> Symbolic:
    if not x.shape or not math.prod(x.shape):
        return x
    order = x.numbers().movedim(dim, 0)
    slices = ca.vertsplit(x.take(order).data, order[0].numel())
    for i in range(1, len(slices)):
        slices[i] = combine(slices[i - 1], slices[i])
    stacked = Symbolic(ca.vertcat(*slices), tuple(order.shape))
    return stacked.take(stacked.numbers().movedim(0, dim))


def add_into(base: Symbolic, targets: Tensor, terms: Symbolic) -> Symbolic:
    """Add term k to element `targets[k]` of `base`, or drop it where that is negative."""
    flat = targets.flatten().numpy()
    (sources,) = np.nonzero(flat >= 0)
    shape = base.data.numel(), len(flat)
    if not len(sources):
        return base
    incidence = scipy.sparse.csc_matrix((np.ones(len(sources)), (flat[sources], sources)), shape)
    return Symbolic(base.data + ca.mtimes(ca.DM(incidence), terms.data), base.shape)


def matrix_product(left: Any, right: Any) -> Symbolic:
    """The product of two matrices. Zeros of either are never multiplied."""
    shape = left.shape[0], right.shape[1]
    if not math.prod(shape) * left.shape[1]:
        return lift(0.0).expand(shape)

    def transposed(matrix: Any) -> Any:  # row-major data is the transpose in CasADi's order
        if isinstance(matrix, Tensor):
            return ca.DM(scipy.sparse.csc_matrix(matrix.double().numpy().T))
        return ca.sparsify(ca.reshape(matrix.data, matrix.shape[1], matrix.shape[0]))

    return Symbolic(ca.vec(ca.densify(ca.mtimes(transposed(right), transposed(left)))), shape)
