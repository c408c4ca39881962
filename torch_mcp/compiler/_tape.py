"""The tape: a straight-line program held as index arrays, which one fixed kernel can run."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]

# Each instruction, as C on its operands a, b and c.
EXPRESSIONS = {
    "add": "a + b",
    "sub": "a - b",
    "mul": "a * b",
    "div": "a / b",
    "neg": "-a",
    "multiply_add": "a * b + c",
    "multiply_sub": "c - a * b",
    # In a derivative zero wins over NaN and infinity, so a branch not taken does no harm.
    "strong_mul": "a == 0 || b == 0 ? 0 : a * b",
    "strong_div": "a == 0 ? 0 : a / b",
    "if_else_zero": "a != 0 ? b : 0",
    "lt": "a < b",
    "le": "a <= b",
    "eq": "a == b",
    "ne": "a != b",
    "both": "a != 0 && b != 0",
    "either": "a != 0 || b != 0",
    "sign": "a > 0 ? 1 : a < 0 ? -1 : a",
    "minimum": "a < b || a != a ? a : b",
    "maximum": "a > b || a != a ? a : b",
    **{
        name: f"{name}(a)"
        for name in """sqrt fabs floor ceil exp expm1 log log1p sin cos tan asin acos atan
            sinh cosh tanh asinh acosh atanh erf""".split()
    },
    **{name: f"{name}(a, b)" for name in ("pow", "atan2", "hypot", "fmod")},
    # c plus the products of the pairs of slots that `Tape.terms[a:b]` lists.
    "dot": "",
}
Op = IntEnum("Op", list(EXPRESSIONS), start=0)  # type: ignore[misc]


def operand_count(expression: str) -> int:
    return len(set(re.findall(r"\b[abc]\b", expression)))


@dataclass(frozen=True)
class Tape:
    """Instructions over numbered slots. The inputs fill the first slots, then the constants.

    Stages run in order, and each may run again without the ones before it.
    """

    input_sizes: tuple[int, ...]
    constants: NDArray[np.float64]
    slot_count: int
    instructions: NDArray[np.uint32]  # (count, 4): the slots of the result, a, b and c
    runs: NDArray[np.uint32]  # (count, 3): an opcode, and the range of instructions that use it
    stages: tuple[int, ...]  # stage s is runs[stages[s]:stages[s + 1]]
    terms: NDArray[np.uint32]  # (count, 2)
    outputs: Mapping[str, Indices]

    def __post_init__(self) -> None:
        """Kernels index with these arrays unchecked."""
        is_dot = self._is_dot
        slots: list[NDArray[Any]] = [
            self.instructions[~is_dot],
            self.instructions[:, ::3],
            self.terms,
        ]
        assert all(a.max(initial=0) < self.slot_count for a in (*slots, *self.outputs.values()))
        assert all(a.min(initial=0) >= 0 for a in self.outputs.values())
        assert self.instructions[is_dot, 1:3].max(initial=0) <= len(self.terms)

    @property
    def _is_dot(self) -> NDArray[np.bool_]:
        return np.repeat(self.runs[:, 0] == Op["dot"], self.runs[:, 2] - self.runs[:, 1])

    @property
    def first_constant(self) -> int:
        return sum(self.input_sizes)

    @property
    def work(self) -> int:
        return len(self.instructions) + len(self.terms)

    def written(self, stage: int) -> NDArray[np.uint32]:
        """The slots that a stage writes."""
        runs = self.runs[self.stages[stage] : self.stages[stage + 1]]
        return self.instructions[runs[0, 1] : runs[-1, 2], 0] if len(runs) else runs[:, 0]

    def inputs_read(self) -> Indices:
        """The input slots that some instruction or output reads, in order."""
        reads: list[NDArray[Any]] = [
            self.instructions[~self._is_dot, 1:],
            self.instructions[:, 3],
            self.terms,
        ]
        slots = np.unique(np.concatenate([a.ravel() for a in (*reads, *self.outputs.values())]))
        return slots[slots < self.first_constant]

    def opcodes(self, stage: int) -> set[str]:
        return {Op(op).name for op in self.runs[self.stages[stage] : self.stages[stage + 1], 0]}

    def constant_values(self, output: str) -> NDArray[np.float64]:
        """An output's entries that are constants, with NaN for the others."""
        positions = self.outputs[output] - self.first_constant
        known = (positions >= 0) & (positions < len(self.constants))
        return np.append(self.constants, np.nan)[np.where(known, positions, -1)]

    def __str__(self) -> str:
        lines = [
            f"s{self.first_constant + i} = {c!r}" for i, c in enumerate(self.constants.tolist())
        ]
        for stage, (first, last) in enumerate(zip(self.stages, self.stages[1:], strict=False)):
            lines.append(f"stage {stage}:")
            for op, start, stop in self.runs[first:last]:
                lines += [
                    f"  s{result} = {Op(op).name}({a}, {b}, {c})"
                    for result, a, b, c in self.instructions[start:stop]
                ]
        return "\n".join(lines)


def assemble(
    input_sizes: Sequence[int],
    constants: Sequence[float] | NDArray[np.float64],
    stage_count: int,
    rows: Indices,
    outputs: Mapping[str, Indices],
    terms: Indices | None = None,
) -> Tape:
    """A tape from `rows` of (stage, opcode, result, a, b, c), already in the order to run."""
    changes = np.any(np.diff(rows[:, :2], axis=0, prepend=-1), axis=1)
    edges = np.append(np.flatnonzero(changes), len(rows))
    runs = np.stack([rows[edges[:-1], 1], edges[:-1], edges[1:]], axis=1)
    return Tape(
        tuple(input_sizes),
        np.array(constants, dtype=np.float64),
        max(sum(input_sizes) + len(constants), int(rows[:, 2].max(initial=0)) + 1),
        np.ascontiguousarray(rows[:, 2:], dtype=np.uint32),
        np.ascontiguousarray(runs, dtype=np.uint32),
        tuple(np.searchsorted(rows[edges[:-1], 0], range(stage_count + 1)).tolist()),
        np.ascontiguousarray(np.empty((0, 2)) if terms is None else terms, dtype=np.uint32),
        outputs,
    )
