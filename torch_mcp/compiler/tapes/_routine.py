"""Routines: small programs that a tape applies at many places, and that become machine code."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from ..ir._kernels import COMPUTED, InPlace, Kernel, Matrix, Table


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


class Loop(NamedTuple):
    """A kernel on several vectors. Each vector and result starts at a row of the scratch, as a
    computed matrix does.
    """

    kernel: Kernel
    sources: tuple[int, ...]
    results: tuple[int, ...]


@dataclass(frozen=True)
class Routine:
    sizes: tuple[int, int, int]  # of each `Buffer`, in rows
    steps: tuple[Block | Loop, ...]

    def __post_init__(self) -> None:
        """Machine code uses these rows unchecked."""
        for block in self.blocks:
            moves = (s[1:3] for s in block.statements if s[0] in ("load", "store"))
            assert all(0 <= row <= self.sizes[buffer] - block.width for buffer, row in moves)
        for kernel, *ends in self.loops:
            for rows, size in zip(ends, kernel.sizes, strict=True):
                assert 0 <= min(rows) <= max(rows) <= self.sizes[Buffer.SCRATCH] - size
            if isinstance(kernel, Matrix) and kernel.store == COMPUTED:
                assert kernel.lies_within(self.sizes[Buffer.SCRATCH])
            assert ends[0] == ends[1] or not isinstance(kernel, InPlace)

    @property
    def blocks(self) -> list[Block]:
        return [step for step in self.steps if isinstance(step, Block)]

    @property
    def loops(self) -> list[Loop]:
        return [step for step in self.steps if isinstance(step, Loop)]

    @property
    def stored(self) -> list[Matrix | Table]:
        """What it reads in memory."""
        kernels = (loop.kernel for loop in self.loops)
        return [x for x in kernels if isinstance(x, Matrix | Table) and x.store != COMPUTED]

    @property
    def operations(self) -> int:
        return sum(block.width * len(block.statements) for block in self.blocks)

    @property
    def multiply_adds(self) -> int:
        """In its loops."""
        return sum(len(loop.sources) * loop.kernel.work for loop in self.loops)
