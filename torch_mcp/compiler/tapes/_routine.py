"""Routines: small programs that a tape applies at many places, and that become machine code."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]

POOL, IDENTITY = -1, -2


class Matrix(NamedTuple):
    """A matrix that is read where it lies.

    `store` is one of the problem's inputs, or `POOL` for the constant matrices. With `IDENTITY`
    it has ones on the diagonal `offset` places above the main one.
    """

    store: int
    offset: int
    rows: int
    columns: int
    row_stride: int = 0
    column_stride: int = 0

    def transposed(self) -> "Matrix":
        offset = -self.offset if self.store == IDENTITY else self.offset
        return Matrix(
            self.store, offset, self.columns, self.rows, self.column_stride, self.row_stride
        )

    def column(self, j: int) -> "Matrix":
        shift = -j if self.store == IDENTITY else j * self.column_stride
        return self._replace(offset=self.offset + shift, columns=1)

    def positions(self, arange: Callable[[int], Any] = np.arange) -> Any:
        rows, columns = arange(self.rows)[:, None], arange(self.columns)
        return self.offset + rows * self.row_stride + columns * self.column_stride

    def lies_within(self, size: int) -> bool:
        spans = (self.rows - 1) * self.row_stride, (self.columns - 1) * self.column_stride
        first = self.offset + sum(min(span, 0) for span in spans)
        return first >= 0 and first + sum(map(abs, spans)) < size


class Buffer(IntEnum):
    INPUT = 0
    OUTPUT = 1
    SCRATCH = 2


class Block(NamedTuple):
    """Statements that run once for each of `width` consecutive rows of the buffers.

    A statement is ("load", buffer, row), ("constant", hex digits), ("store", buffer, row, a) or an
    instruction's name with its operands. An operand is the number of an earlier statement.
    """

    width: int
    statements: tuple[tuple[Any, ...], ...]


class Product(NamedTuple):
    """A matrix times several vectors. Each vector and result starts at a row of the scratch."""

    matrix: Matrix
    sources: tuple[int, ...]
    results: tuple[int, ...]


@dataclass(frozen=True)
class Routine:
    sizes: tuple[int, int, int]  # of each `Buffer`, in rows
    steps: tuple[Block | Product, ...]

    def __post_init__(self) -> None:
        """Machine code uses these rows unchecked."""
        for step in self.steps:
            if isinstance(step, Block):
                moves = [s[1:3] for s in step.statements if s[0] in ("load", "store")]
                spans = [(buffer, row, step.width) for buffer, row in moves]
            else:
                spans = [(Buffer.SCRATCH, row, step.matrix.columns) for row in step.sources]
                spans += [(Buffer.SCRATCH, row, step.matrix.rows) for row in step.results]
            assert all(0 <= row <= self.sizes[buffer] - size for buffer, row, size in spans)

    @property
    def blocks(self) -> list[Block]:
        return [step for step in self.steps if isinstance(step, Block)]

    @property
    def matrices(self) -> list[Matrix]:
        """Those that lie in memory."""
        products = (step for step in self.steps if isinstance(step, Product))
        return [step.matrix for step in products if step.matrix.store != IDENTITY]

    @property
    def operations(self) -> int:
        return sum(block.width * len(block.statements) for block in self.blocks)

    @property
    def multiply_adds(self) -> int:
        """In its dense products."""
        return sum(
            len(step.sources) * step.matrix.rows * step.matrix.columns
            for step in self.steps
            if isinstance(step, Product) and step.matrix.store != IDENTITY
        )
