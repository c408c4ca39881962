"""Sparse parameters: the forms that users pass, and the matrix that their functions receive."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compat._pytorch import pytree

MAX_DENSE_ENTRIES = 10_000


@dataclass(frozen=True, eq=False)
class SparseValues:
    """A batch of sparse matrices with one pattern.

    Args:
        indices: integers of shape `(2, nnz)`: rows, then columns. Repeated entries add up.
        values: shape `(..., nnz)`. The leading dimensions are batch dimensions.
        shape: `(rows, columns)` of one matrix.
    """

    indices: Tensor
    values: Tensor
    shape: Sequence[int]

    def __post_init__(self) -> None:
        indices, values = torch.as_tensor(self.indices), self.values
        if not isinstance(values, Tensor):
            raise TypeError(f"values must be a tensor, got {type(values).__name__}.")
        if not isinstance(self.shape, Sequence) or len(self.shape) != 2:
            raise ValueError(f"shape must be (rows, columns) of one matrix, got {self.shape!r}.")
        if indices.ndim != 2 or len(indices) != 2 or indices.is_floating_point():
            raise ValueError(
                "indices must be integers of shape (2, nnz), "
                f"got {indices.dtype} of shape {tuple(indices.shape)}."
            )
        if values.shape[-1:] != indices.shape[1:]:
            raise ValueError(
                f"values must have shape (..., {indices.shape[1]}) to match indices, "
                f"got {tuple(values.shape)}."
            )
        object.__setattr__(self, "indices", indices.long())
        object.__setattr__(self, "shape", tuple(int(size) for size in self.shape))


def as_sparse_values(matrix: object) -> SparseValues | None:
    """Any accepted sparse form as `SparseValues`, or None for something that is not sparse."""
    if isinstance(matrix, Tensor):
        return None if matrix.layout == torch.strided else _from_torch(matrix)
    if isinstance(matrix, SparseValues):
        return matrix
    if hasattr(matrix, "tocoo"):  # SciPy's, which is not imported unless it must be
        entries = matrix.tocoo()
        if entries.ndim != 2:
            raise ValueError(
                f"A SciPy sparse parameter must be a matrix, got shape {entries.shape}."
            )
        indices = torch.from_numpy(np.stack(entries.coords))
        return SparseValues(indices, torch.from_numpy(entries.data.copy()), entries.shape)
    if hasattr(matrix, "coo") and hasattr(matrix, "sparse_sizes"):  # torch_sparse.SparseTensor
        rows, columns, values = matrix.coo()
        values = torch.ones(len(rows), device=rows.device) if values is None else values
        return SparseValues(
            torch.stack([rows, columns]), values.movedim(0, -1), matrix.sparse_sizes()
        )
    return None


def _from_torch(matrix: Tensor) -> SparseValues:
    if matrix.layout == torch.sparse_csr:
        # Read in place: the backward pass of a batched conversion to COO fails.
        *batch, height, width = matrix.shape[: matrix.ndim - matrix.dense_dim()]
        counts = matrix.crow_indices().diff().flatten().long()
        stacked_rows = torch.repeat_interleave(counts)
        members, rows = stacked_rows // height, stacked_rows % height
        columns = matrix.col_indices().flatten().long()
        values = matrix.values().flatten(0, len(batch))
    else:
        matrix = (matrix if matrix.is_sparse else matrix.to_sparse_coo()).coalesce()
        if matrix.sparse_dim() < 2:
            raise ValueError(
                f"A sparse parameter must be a matrix, got shape {tuple(matrix.shape)} with "
                f"{matrix.sparse_dim()} sparse dimension. Pass a dense tensor."
            )
        *batch, height, width = matrix.shape[: matrix.sparse_dim()]
        *positions, rows, columns = matrix.indices()
        members = torch.zeros_like(rows)
        for position, size in zip(positions, batch, strict=True):
            members = members * size + position
        values = matrix.values()
    if not batch:
        return SparseValues(torch.stack([rows, columns]), values.movedim(0, -1), (height, width))
    union, entries = torch.unique(rows * width + columns, return_inverse=True)
    spread = values.new_zeros(math.prod(batch), len(union), *values.shape[1:])
    spread = spread.index_put((members, entries), values).movedim(1, -1)
    indices = torch.stack([union // width, union % width])
    return SparseValues(indices, spread.reshape(*batch, *spread.shape[1:]), (height, width))


class SparseMatrix:
    """One instance of a sparse parameter, as the user's function sees it.

    Products, transposes, sums and scaling touch the stored entries only. Any other operation
    works on a small matrix, by writing its zeros out, and is refused on a large one.
    """

    ndim = 2

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> None:
        self.rows, self.columns, self.entries = rows, columns, values
        self.shape = torch.Size(shape)
        self.dtype, self.device = values.dtype, values.device

    def size(self, dim: int | None = None) -> torch.Size | int:
        return self.shape if dim is None else self.shape[dim]

    def __len__(self) -> int:
        return self.shape[0]

    def t(self) -> "SparseMatrix":
        return SparseMatrix(self.columns, self.rows, self.entries, self.shape[::-1])

    T = mT = property(t)

    def transpose(self, first: int, second: int) -> "SparseMatrix":
        return self if first % 2 == second % 2 else self.t()

    def __matmul__(self, other: "Tensor | SparseMatrix") -> Tensor:
        other = other.to_dense() if isinstance(other, SparseMatrix) else other
        axis = max(other.ndim - 2, 0)
        if other.ndim == 0 or other.shape[axis] != self.shape[1]:
            raise ValueError(
                f"Cannot multiply a sparse matrix of shape {tuple(self.shape)} "
                f"by a tensor of shape {tuple(other.shape)}."
            )
        entries = self.entries if other.ndim == 1 else self.entries[:, None]
        terms = entries * other.index_select(axis, self.columns)
        size = (*other.shape[:axis], self.shape[0], *other.shape[axis + 1 :])
        return terms.new_zeros(size).index_add(axis, self.rows, terms)

    def __rmatmul__(self, other: Tensor) -> Tensor:
        return self.t() @ other if other.ndim == 1 else (self.t() @ other.mT).mT

    matmul = mv = mm = __matmul__

    def __mul__(self, other: "Operand") -> "SparseMatrix":
        if isinstance(other, SparseMatrix):
            other = other.to_dense()
        if isinstance(other, Tensor) and other.ndim:
            other = other.expand(self.shape)[self.rows, self.columns]
        return self._with(self.entries * other)

    __rmul__ = mul = __mul__

    def __truediv__(self, other: Tensor | float) -> "SparseMatrix":
        return self * (1 / other)

    def __neg__(self) -> "SparseMatrix":
        return self._with(-self.entries)

    def __add__(self, other: "Operand") -> "Tensor | SparseMatrix":
        if not isinstance(other, SparseMatrix) or other.shape != self.shape:
            return self.to_dense() + other
        rows, columns = torch.cat([self.rows, other.rows]), torch.cat([self.columns, other.columns])
        return SparseMatrix(rows, columns, torch.cat([self.entries, other.entries]), self.shape)

    __radd__ = __add__

    def __sub__(self, other: "Operand") -> "Tensor | SparseMatrix":
        return self + -other

    def __rsub__(self, other: "Operand") -> "Tensor | SparseMatrix":
        return -self + other

    def __pow__(self, exponent: Tensor | float) -> Tensor:
        return self.to_dense() ** exponent

    def __getitem__(self, index: Any) -> Tensor:
        return self.to_dense()[index]

    def sum(self, dim: int | None = None, keepdim: bool = False) -> Tensor:
        if dim is None:
            return self.entries.sum()
        total = (self if dim % 2 else self.t()) @ self.entries.new_ones(self.shape[dim])
        return total.unsqueeze(dim) if keepdim else total

    def diagonal(self) -> Tensor:
        terms = self.entries * (self.rows == self.columns)
        return terms.new_zeros(self.shape[0]).index_add(0, self.rows, terms)[: min(self.shape)]

    def to_dense(self) -> Tensor:
        if self.shape.numel() > MAX_DENSE_ENTRIES:
            raise TypeError(
                f"This operation would make a sparse matrix of shape {tuple(self.shape)} dense. "
                "Write it with @, .T, .sum(dim), .diagonal(), scaling and sums of sparse matrices."
            )
        places = self.rows * self.shape[1] + self.columns
        zeros = self.entries.new_zeros(self.shape.numel())
        return zeros.index_add(0, places, self.entries).view(self.shape)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.to_dense(), name)

    def _with(self, values: Tensor) -> "SparseMatrix":
        return SparseMatrix(self.rows, self.columns, values, self.shape)

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., object],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        name = func.__name__.strip("_")
        kwargs = kwargs or {}
        if name == "get":  # a property of a captured sparse tensor
            return getattr(args[0], func.__self__.__name__)  # type: ignore[attr-defined]
        if name in ("matmul", "mv", "mm", "sparse_mm"):
            left, right = args
            return left @ right if isinstance(left, cls) else right.__rmatmul__(left)
        if name == "rmatmul":
            return cls.__torch_function__(torch.matmul, types, args[::-1])
        if name == "mul" and isinstance(args[1], cls):
            return args[1] * args[0]
        if name in ("t", "transpose", "sum", "mul", "size") and isinstance(args[0], cls):
            return getattr(args[0], name)(*args[1:], **kwargs)
        if name == "neg":
            return -args[0]
        dense, named = pytree.tree_map_only(cls, cls.to_dense, (args, kwargs))
        return func(*dense, **named)


Operand = Tensor | SparseMatrix | float
