"""From a program to a tape's own instructions, in passes: fuse, order, allocate."""

import numpy as np

from ._program import ADD, LEAF, MUL, SUB, Program
from ._routine import Indices
from ._tape import Op

# Instructions are sorted within windows of the source order: runs stay long, and a value is
# used while it is still in the first-level cache.
_WINDOW = 1024


def schedule(program: Program) -> tuple[Indices, Indices]:
    """Rows of (stage, opcode, result, a, b, c) in the order to run, and the slot of each node.

    The slots start with the program's symbols, then its constants. It must have no products.
    """
    stages = program.stages
    _fuse(program, stages)
    order = _order(program, stages)
    slots = _allocate(program, stages, order, program.symbol_count)
    rows = [
        (stages[i], program.ops[i], slots[i], *[slots[j] for j in (program.operands[i] * 3)[:3]])
        for i in order
    ]
    return np.array(rows, dtype=np.int64).reshape(-1, 6), np.array(slots, dtype=np.int64)


def _fuse(program: Program, stages: list[int]) -> None:
    """Fold a product that is used once into the sum or difference that uses it."""
    uses = [0] * len(program.ops)
    for nodes in (*program.operands, *program.outputs):
        for j in nodes:
            uses[j] += 1
    for i, op in enumerate(program.ops):
        for side in (1, 0) if op == ADD else (1,) if op == SUB else ():
            j, other = program.operands[i][side], program.operands[i][1 - side]
            if program.ops[j] == MUL and uses[j] == 1 and stages[j] == stages[i]:
                program.ops[i] = int(Op["multiply_add" if op == ADD else "multiply_sub"])
                program.operands[i] = (*program.operands[j], other)
                program.ops[j], program.operands[j] = LEAF, ()
                break


def _order(program: Program, stages: list[int]) -> list[int]:
    """Instructions by stage, then by depth and opcode, so that each run is one tight loop."""
    nodes = sorted((i for i, op in enumerate(program.ops) if op != LEAF), key=stages.__getitem__)
    order: list[int] = []
    for start in range(0, len(nodes), _WINDOW):
        depths: dict[int, int] = {}
        for i in nodes[start : start + _WINDOW]:
            earlier = [depths.get(j, 0) for j in program.operands[i] if stages[j] == stages[i]]
            depths[i] = 1 + max(earlier, default=0)
        order += sorted(depths, key=lambda i: (stages[i], depths[i], program.ops[i]))  # noqa: B023
    return order


def _allocate(program: Program, stages: list[int], order: list[int], inputs: int) -> list[int]:
    """A slot for each node. Temporaries are reused; outputs and what later stages read are not."""
    slots = list(range(len(program.ops)))
    for position, i in enumerate(program.constants):
        slots[i] = inputs + position
    lasting = {i for nodes in program.outputs for i in nodes}
    last_use = {}
    for i in order:
        for j in program.operands[i]:
            last_use[j] = i
            if stages[j] != stages[i] or program.ops[j] == LEAF:
                lasting.add(j)
    free: list[int] = []
    fresh = inputs + len(program.constants)
    for i in order:
        free += [slots[j] for j in set(program.operands[i]) - lasting if last_use[j] == i]
        if free and i not in lasting:
            slots[i] = free.pop()
        else:
            slots[i], fresh = fresh, fresh + 1
    return slots
