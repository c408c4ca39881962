"""Tensors of expressions, with the arithmetic that rules are written in."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from types import EllipsisType
from typing import Union

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ..tracing._graph import Dim, axes
from ._expressions import ADD, CONSTANT, DENSE, LEAF, ONE, Expressions, refuse_huge
from ._kernels import Indices
from ._operations import Op
from ._products import MIN_WIDTH, Entries, entries_of, multiply, summed

Array = Union["Symbolic", Tensor]  # what stands for a tensor in a graph: expressions, or a constant
Operand = Array | NDArray[np.number] | float
_Part = int | slice | EllipsisType | Indices | None
Key = _Part | tuple[_Part, ...]

current: ContextVar[Expressions] = ContextVar("expressions")
_MOST_MULTIPLIED = 100  # a whole power up to this is written as products
_LEAST_APART = 500  # terms in each of a batch of products


@contextlib.contextmanager
def building(expressions: Expressions) -> Iterator[Expressions]:
    token = current.set(expressions)
    try:
        yield expressions
    finally:
        current.reset(token)


def operation(name: str) -> Callable[..., "Symbolic"]:
    op = int(Op[name])

    def apply(*operands: Operand) -> "Symbolic":
        arrays = [lift(x).nodes for x in operands]
        if arrays[0].shape != arrays[-1].shape:
            shape = np.broadcast(*arrays).shape
            refuse_huge(math.prod(shape))
            arrays = [x if x.shape == shape else np.full(shape, x) for x in arrays]
        return Symbolic(
            current.get().apply(op, *map(np.ndarray.ravel, arrays)).reshape(arrays[0].shape)
        )

    return apply


def _reflected(function: Callable[..., "Symbolic"]) -> Callable[..., "Symbolic"]:
    return lambda x, y: function(y, x)


add, sub, mul, div, lt, le = map(operation, "add sub mul div lt le".split())
sqrt, exp, log, log1p, floor, ceil = map(operation, "sqrt exp log log1p floor ceil".split())
sign, fmod, minimum, maximum = map(operation, "sign fmod minimum maximum".split())
equal, unequal, both, either, masked = map(operation, "eq ne both either if_else_zero".split())


class Symbolic:
    """Comparisons give 0 or 1."""

    __array_ufunc__ = None

    def __init__(self, nodes: ArrayLike) -> None:
        self.nodes: Indices = np.asarray(nodes)
        self.shape: tuple[int, ...] = self.nodes.shape

    __add__, __sub__, __truediv__, __lt__, __le__ = add, sub, div, lt, le
    __radd__, __rsub__, __rtruediv__, __gt__, __ge__ = map(_reflected, (add, sub, div, lt, le))
    __neg__, __abs__, __and__, __or__ = operation("neg"), operation("fabs"), both, either
    __rpow__ = _reflected(operation("pow"))

    def __mul__(self, other: Operand) -> "Symbolic":
        return self if isinstance(other, int | float) and other == 1 else mul(self, other)

    __rmul__ = __mul__

    def __invert__(self) -> "Symbolic":
        return equal(self, 0)

    def __pow__(self, exponent: Operand) -> "Symbolic":
        expressions, other = current.get(), lift(exponent)
        first = other.nodes.ravel()[:1]
        if len(first) and expressions.op[first[0]] == CONSTANT and (other.nodes == first).all():
            power, base = (
                float(expressions.value[first[0]]),
                self + 0 * other if other.shape else self,
            )
            if power == 0.5:
                return sqrt(base)
            if power.is_integer() and abs(power) <= _MOST_MULTIPLIED:
                return _whole_power(base, int(power))
        return operation("pow")(self, other)

    def __getitem__(self, index: Key) -> "Symbolic":
        return Symbolic(self.nodes[index])

    def __matmul__(self, other: "Symbolic") -> "Symbolic":
        """Of matrices, with any batch dimensions."""
        (*_, rows, inner), columns = self.shape, other.shape[-1]
        batch = np.broadcast_shapes(self.shape[:-2], other.shape[:-2])
        if math.prod(batch) != 1 and rows * inner * columns < _LEAST_APART:
            return total(self[..., None] * other[..., None, :, :], -2)
        left, right = (x.expand((*batch, *x.shape[-2:])).nodes for x in (self, other))
        products = [_product(left[k], right[k]) for k in np.ndindex(batch)]
        return Symbolic(np.array(products, dtype=np.int64).reshape(*batch, rows, columns))

    @property
    def mT(self) -> "Symbolic":
        return Symbolic(self.nodes.swapaxes(-1, -2))

    def reshape(self, *shape: int) -> "Symbolic":
        return Symbolic(self.nodes.reshape(shape))

    def expand(self, shape: Sequence[int]) -> "Symbolic":
        if self.shape == tuple(shape):
            return self
        return Symbolic(np.broadcast_to(self.nodes, tuple(shape)))

    def frozen(self) -> "Symbolic":
        """The same values, with no derivative."""
        return Symbolic(current.get().frozen(self.nodes.ravel()).reshape(self.shape))

    def as_tensor(self) -> Tensor:
        """The nodes' numbers, for PyTorch to move. Its zeros are the node of zero."""
        return torch.from_numpy(np.array(self.nodes, np.float64))


def lift(value: Operand) -> Symbolic:
    if isinstance(value, Symbolic):
        return value
    if isinstance(value, int | float):
        return Symbolic(current.get().number(value))
    numbers = value.detach().double().resolve_neg().numpy() if isinstance(value, Tensor) else value
    return Symbolic(current.get().constant(numbers))


def where(condition: Operand, if_true: Operand, if_false: Operand) -> Symbolic:
    return masked(condition, if_true) + masked(~lift(condition), if_false)


def _whole_power(x: Symbolic, power: int) -> Symbolic:
    if power < 2:
        return x if power == 1 else 1 / _whole_power(x, -power) if power else 0 * x + 1
    half = _whole_power(x, power // 2)
    return half * half * x if power % 2 else half * half


def reduce(
    combine: Callable[..., Symbolic], identity: float, x: Operand, dim: Dim = None,
    keepdim: bool = False, **options: object,
) -> Symbolic:  # fmt: skip
    """Combine elements pairwise, so that the depth is logarithmic and rounding stays small."""
    x, expressions = lift(x), current.get()
    dims = axes(x.shape, dim)
    kept = [d for d in range(len(x.shape)) if d not in dims]
    width, length = (math.prod(x.shape[d] for d in group) for group in (kept, dims))
    shape = tuple(1 if d in dims else n for d, n in enumerate(x.shape) if keepdim or d in kept)
    if not width * length:
        return lift(identity).expand(shape)
    rows = x.nodes.transpose(dims + kept).reshape(length, width)
    is_layer = (
        expressions.is_mapped and length >= MIN_WIDTH and (expressions.flags[rows] & DENSE).all()
    )
    if combine is add and is_layer:  # it stays a loop
        _, columns, sums = multiply(expressions, np.full((1, length), ONE), entries_of(rows))
        rows = np.zeros((1, width), dtype=np.int64)
        rows[0, columns] = sums
    while half := len(rows) // 2:
        pairs = combine(Symbolic(rows[:half]), Symbolic(rows[half : 2 * half]))
        rows = np.concatenate([pairs.nodes, rows[2 * half :]])
    return Symbolic(rows.reshape(shape))


total = functools.partial(reduce, add, 0)


def scan(combine: Callable[..., Symbolic], x: Symbolic, dim: int) -> Symbolic:
    """In rounds that double their reach (Sklansky, 1960)."""
    if not x.shape:
        return x
    rows, places, reach = np.moveaxis(x.nodes, dim, 0).copy(), np.arange(x.shape[dim]), 1
    while reach < len(rows):
        late = places[places & reach > 0]
        rows[late] = combine(Symbolic(rows[late // reach * reach - 1]), Symbolic(rows[late])).nodes
        reach *= 2
    return Symbolic(np.moveaxis(rows, 0, dim))


def add_into(base: Symbolic, targets: Indices, terms: Symbolic) -> Symbolic:
    """Add term k to element `targets[k]` of `base`, or drop it where that is negative."""
    flat, expressions, nodes = targets.ravel(), current.get(), base.nodes.flatten()
    sums = summed(expressions, Entries(flat, 0 * flat, terms.nodes.ravel()).where(flat >= 0))
    nodes[sums.rows] = expressions.apply(ADD, nodes[sums.rows], sums.nodes)
    return Symbolic(nodes.reshape(base.shape))


def _product(left: Indices, right: Indices) -> Indices:
    """The kernel's matrix is the larger factor, and one that may lie in a store counts for more."""
    expressions = current.get()
    refuse_huge(len(left) * right.shape[1])
    result = np.zeros((len(left), right.shape[1]), dtype=np.int64)

    def merit(factor: Indices) -> int:
        is_given = np.isin(expressions.op[factor], (CONSTANT, LEAF)).all()
        return factor.size * (MIN_WIDTH if is_given else 1)

    if left.size and right.size:
        turned = merit(right) > merit(left)
        matrix, other, view = (right.T, left.T, result.T) if turned else (left, right, result)
        rows, columns, nodes = multiply(expressions, matrix, entries_of(other))
        view[rows, columns] = nodes
    return result
