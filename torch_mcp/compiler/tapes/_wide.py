"""Symbolic tensors that keep a network's layers whole: stored weights, and wide activations.

Both are views, which moving data only renumbers. Any rule may still ask for their `data`, and
then gets a scalar for every element.
"""

import copy
import functools
import math
import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import casadi as ca
import numpy as np
import torch
from torch import Tensor

from .. import _symbolic
from .._symbolic import Symbolic, axes, lift
from ..tracing._graph import Untraceable
from ._links import Link, Numbers, connect
from ._routine import IDENTITY, POOL, Indices, Matrix

MIN_WIDTH = 16  # below this, scalars are quicker
_MIN_DENSITY = 0.25  # and so they are below this, since they skip zeros
_MAX_SYMBOLS = 10_000_000


class Pool:
    """The finite constant matrices of a problem, end to end. A transpose is not held again."""

    def __init__(self) -> None:
        self.values: Numbers = np.ones(1)
        self._known: dict[tuple[Any, ...], Matrix] = {}

    def add(self, array: Numbers) -> Matrix:
        key = array.shape, array.tobytes()
        if key not in self._known:
            rows, columns = array.shape
            matrix = Matrix(POOL, len(self.values), rows, columns, columns, 1)
            self._known[array.T.shape, array.T.tobytes()] = matrix.transposed()
            self._known[key] = matrix
            self.values = np.append(self.values, array)
        return self._known[key]


def _ones(rows: int, columns: int) -> Matrix:
    return Matrix(POOL, 0, rows, columns)


class Scope:
    """What interpreting one graph collects: its links, and the symbols of the inputs it reads.

    The first `declared` inputs are parameters, which often differ between instances. The lanes
    must then run across places, so a parameter is a weight only if the graph `is_mapped`.
    """

    def __init__(self, pool: Pool, declared: int, keeps_products: bool, is_mapped: bool) -> None:
        self.pool, self.declared = pool, declared
        self.keeps_products, self.is_mapped = keeps_products, is_mapped
        self.links: list[Link] = []
        self.symbols: dict[int, ca.SX] = {}

    def symbols_of(self, store: int, size: int) -> ca.SX:
        if store not in self.symbols:
            if size > _MAX_SYMBOLS:
                raise Untraceable(f"its tape would be huge (an input has {size:,} elements)")
            self.symbols[store] = ca.SX.sym("x", size)
        return self.symbols[store]


current: ContextVar[Scope] = ContextVar("scope")


def _connect(matrix: Matrix, source: ca.SX, wide: bool) -> ca.SX:
    return connect(current.get().links, matrix, source, wide)


class _View(Symbolic):
    """`positions` says where each element is in something larger."""

    def __init__(self, positions: Tensor) -> None:
        self.positions, self.shape = positions, tuple(positions.shape)

    @functools.cached_property
    def data(self) -> ca.SX:
        return Symbolic(self._scalars(), ()).take(self.positions).data

    def take(self, numbers: Tensor) -> Symbolic:
        return self._at(self.positions.flatten()[numbers.long()])

    def reshape(self, shape: tuple[int, ...]) -> Symbolic:
        return self._at(self.positions.reshape(shape))

    def _at(self, positions: Tensor) -> Symbolic:
        view = copy.copy(self)
        vars(view).pop("data", None)
        _View.__init__(view, positions)
        return view

    def _scalars(self) -> ca.SX:
        raise NotImplementedError


class Stored(_View):
    """Elements of one of the problem's inputs."""

    def __init__(self, store: int, shape: tuple[int, ...]) -> None:
        self.store, self.size = store, math.prod(shape)
        super().__init__(torch.arange(self.size).reshape(shape))

    def as_matrix(self, positions: Indices) -> Matrix | None:
        """These elements, if they are evenly spaced along both axes."""
        first, (rows, columns) = int(positions[0, 0]), positions.shape
        strides = int(positions[min(1, rows - 1), 0]), int(positions[0, min(1, columns - 1)])
        matrix = Matrix(self.store, first, rows, columns, *(stride - first for stride in strides))
        return matrix if np.array_equal(matrix.positions(), positions) else None

    def _scalars(self) -> ca.SX:
        return current.get().symbols_of(self.store, self.size)


class Wide(_View):
    """Elements of `vectors`, which are wide expressions laid end to end."""

    def __init__(self, vectors: Symbolic, axis: int, width: int) -> None:
        """`vectors` has length one along `axis`, where the tensor has `width`."""
        self.vectors, self.width = vectors.data, width
        self._unpacked: list[ca.SX] = []  # shared between views
        along = torch.arange(width).reshape([-1] + [1] * (len(vectors.shape) - axis - 1))
        super().__init__(width * vectors.numbers() + along)

    @property
    def axis(self) -> int | None:
        """A long axis along which the elements follow each other in a vector."""
        for axis, length in enumerate(self.shape):
            if length >= MIN_WIDTH and (self.positions.diff(dim=axis) == 1).all():
                return axis
        return None

    def _scalars(self) -> ca.SX:
        if not self._unpacked:
            identity = Matrix(IDENTITY, 0, self.width, self.width)
            self._unpacked += [_connect(identity, v, False) for v in ca.vertsplit(self.vectors)]
        return ca.vertcat(*self._unpacked)


def _along(x: Any, shape: tuple[int, ...], axis: int) -> Symbolic:
    """`x`, broadcast to `shape`, as one wide expression for each of its vectors along `axis`."""
    rest = (*shape[:axis], 1, *shape[axis + 1 :])
    if not isinstance(x, Symbolic):
        x = torch.as_tensor(x, dtype=torch.float64)
    numbers = torch.arange(math.prod(x.shape)).reshape(x.shape).expand(shape)
    vectors = numbers.movedim(axis, -1).reshape(-1, shape[axis])
    distinct, which = vectors.unique(dim=0, return_inverse=True)
    return Symbolic(ca.vertcat(*(_widen(x, row) for row in distinct)), ()).take(which.reshape(rest))


def _widen(x: Any, numbers: Tensor) -> ca.SX:
    """These elements of `x` as one wide expression."""
    width, one = len(numbers), ca.SX(1)
    if isinstance(x, Tensor):
        values = x.flatten()[numbers].numpy()
        if (values == values[0]).all():
            return ca.SX(values[0])
        if np.isfinite(values).all():
            return _connect(current.get().pool.add(values[:, None]), one, True)
        x = lift(x)
    if isinstance(x, _View):
        positions = x.positions.flatten()[numbers].numpy()
        matrix = x.as_matrix(positions[:, None]) if isinstance(x, Stored) else None
        if matrix and matrix.store >= current.get().declared:
            return _connect(matrix, one, True)
        if isinstance(x, Wide) and (np.diff(positions) == 1).all():
            vector, first = divmod(int(positions[0]), x.width)
            if (first, width) == (0, x.width):
                return x.vectors[vector]
            if first + width <= x.width:
                return _connect(Matrix(IDENTITY, first, width, x.width), x.vectors[vector], True)
    if (numbers == numbers[0]).all():
        scalar = x.take(numbers[:1]).data
        return scalar if scalar.is_constant() else _connect(_ones(width, 1), scalar, True)
    return _connect(Matrix(IDENTITY, 0, width, width), x.take(numbers).data, True)


def elementwise(function: Callable[..., Any], *operands: Any) -> Symbolic:
    for x in operands:
        if isinstance(x, Wide) and (axis := x.axis) is not None and all(x.shape):
            shape = np.broadcast_shapes(*(getattr(operand, "shape", ()) for operand in operands))
            if all(shape):
                axis += len(shape) - len(x.shape)
                vectors = [_along(operand, shape, axis) for operand in operands]
                return Wide(_symbolic.elementwise(function, *vectors), axis, shape[axis])
    return _symbolic.elementwise(function, *operands)


def reduce(
    combine: Callable[[Any, Any], Any], identity: float, x: Symbolic, dim: Any, keepdim: bool
) -> Symbolic:
    if isinstance(x, Wide) and (axis := x.axis) is not None and all(x.shape):
        dims, width = axes(x, dim), x.shape[axis]
        if axis not in dims:
            vectors = _symbolic.reduce(combine, identity, _along(x, x.shape, axis), dim, keepdim)
            return Wide(vectors, axis - (not keepdim) * sum(d < axis for d in dims), width)
        if combine is operator.add:
            vectors = _along(x, x.shape, axis)
            sums = [_connect(_ones(1, width), v, False) for v in ca.vertsplit(vectors.data)]
            x = Symbolic(ca.vertcat(*sums), vectors.shape)
    return _symbolic.reduce(combine, identity, x, dim, keepdim)


def is_weight(factor: Any) -> bool:
    """Whether a product with this matrix is a link."""
    scope = current.get()
    if not scope.keeps_products or len(factor.shape) != 2:
        return False
    if max(factor.shape) < MIN_WIDTH or not min(factor.shape):
        return False
    if isinstance(factor, Stored):
        is_large = scope.is_mapped and math.prod(factor.shape) >= MIN_WIDTH**2
        if factor.store < scope.declared and not is_large:
            return False
        return factor.as_matrix(factor.positions.numpy()) is not None
    if not isinstance(factor, Tensor) or not factor.isfinite().all():
        return False
    return int(factor.count_nonzero()) > _MIN_DENSITY * factor.numel()


def matrix_product(left: Any, right: Any) -> Symbolic:
    weights = [x for x in (left, right) if is_weight(x)]
    if not weights or not left.shape[0] * right.shape[1]:
        return _symbolic.matrix_product(left, right)
    weight = max(weights, key=lambda x: math.prod(x.shape))
    if isinstance(weight, Stored):
        matrix = weight.as_matrix(weight.positions.numpy())
        assert matrix is not None
    else:
        matrix = current.get().pool.add(weight.double().numpy())
    matrix, other, axis = (matrix, right, 0) if weight is left else (matrix.transposed(), left, 1)
    if isinstance(other, Wide) and other.axis == axis:
        sources = ca.vertsplit(_along(other, other.shape, axis).data)
    else:
        other = lift(other)
        sources = ca.vertsplit(other.take(other.numbers().movedim(axis, 1)).data, matrix.columns)
    wide = matrix.rows >= MIN_WIDTH
    results = [_connect(matrix, source, wide) for source in sources]
    product = Symbolic(ca.vertcat(*results), (len(results), results[0].numel()))
    product = product.take(product.numbers().movedim(1, axis))
    return Wide(product, axis, matrix.rows) if wide else product
