"""From CasADi expressions to a tape, in passes: read, stage, fuse, order, allocate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ._graph import Untraceable
from ._tape import Op, Tape, assemble

_RENAMED = {
    "OP_AND": "both", "OP_OR": "either", "OP_FMIN": "minimum", "OP_FMAX": "maximum",
    "OP_CONSTPOW": "pow",
}  # fmt: skip
_OPCODES = {
    getattr(ca, name): int(Op[ours])
    for name in dir(ca)
    if name.startswith("OP_") and (ours := _RENAMED.get(name, name[3:].lower())) in Op.__members__
}
_ADD, _SUB, _MUL, _DIV = (int(Op[name]) for name in ("add", "sub", "mul", "div"))
_STRONG = {_MUL: int(Op["strong_mul"]), _DIV: int(Op["strong_div"])}
_LEAF = -1
# Instructions are sorted within windows of the source order: runs stay long, and a value is
# used while it is still in the first-level cache.
_WINDOW = 1024


@dataclass
class _Program:
    """Nodes in dependency order. The first are the inputs."""

    ops: list[int]
    operands: list[tuple[int, ...]]
    constants: dict[int, float] = field(default_factory=dict)
    outputs: list[list[int]] = field(default_factory=list)


def schedule(inputs: Sequence[ca.SX], varying: int, groups: Sequence[Mapping[str, ca.SX]]) -> Tape:
    """A tape that computes the named expressions, with a stage for each group.

    Before them comes stage 0, with whatever the first `varying` inputs leave unchanged. The first
    group holds values, and the later ones derivatives.
    """
    expressions = {name: x for group in groups for name, x in group.items()}
    program = _read(inputs, list(expressions.values()))
    sizes = [x.numel() for x in inputs]
    stages = _stage(
        program,
        sum(sizes[:varying]),
        [stage for stage, group in enumerate(groups, 1) for _ in group],
    )
    _fuse(program, stages)
    order = _order(program, stages)
    slots = _allocate(program, stages, order, sum(sizes))
    rows = [
        (stages[i], program.ops[i], slots[i], *[slots[j] for j in (program.operands[i] * 3)[:3]])
        for i in order
    ]
    outputs = {
        name: np.array([slots[i] for i in nodes], dtype=np.int64)
        for name, nodes in zip(expressions, program.outputs, strict=True)
    }
    table = np.array(rows, dtype=np.int64).reshape(-1, 6)
    return assemble(sizes, list(program.constants.values()), len(groups) + 1, table, outputs)


def _read(inputs: Sequence[ca.SX], outputs: list[ca.SX]) -> _Program:
    """CasADi's instructions as nodes, with repeated subexpressions merged on the way."""
    function = ca.Function("tape", list(inputs), outputs)
    starts = np.cumsum([0, *(x.numel() for x in inputs)]).tolist()
    program = _Program([_LEAF] * starts[-1], [()] * starts[-1])
    program.outputs = [[0] * output.nnz() for output in outputs]
    seen: dict[object, int] = {}
    held = [0] * function.sz_w()  # the node in each of CasADi's work registers

    def node(op: int, operands: tuple[int, ...], key: object = None) -> int:
        index = seen.setdefault(key or (op, operands), len(program.ops))
        if index == len(program.ops):
            program.ops.append(op)
            program.operands.append(operands)
        return index

    def constant(value: float) -> int:
        index = node(_LEAF, (), repr(value))
        program.constants[index] = value
        return index

    for k in range(function.n_instructions()):
        code, read = function.instruction_id(k), function.instruction_input(k)
        written = function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            program.outputs[written[0]][written[1]] = held[read[0]]
            continue
        if code == ca.OP_INPUT:
            result = starts[read[0]] + read[1]
        elif code == ca.OP_CONST:
            result = constant(function.instruction_constant(k))
        elif code in (ca.OP_SQ, ca.OP_TWICE):
            result = node(_MUL if code == ca.OP_SQ else _ADD, (held[read[0]],) * 2)
        elif code == ca.OP_INV:
            result = node(_DIV, (constant(1.0), held[read[0]]))
        elif code == ca.OP_NOT:
            result = node(int(Op["eq"]), (held[read[0]], constant(0.0)))
        elif code in _OPCODES:
            operands = [held[register] for register in read]
            op = _OPCODES[code]
            result = node(op, tuple(sorted(operands) if op in (_ADD, _MUL) else operands))
        else:
            raise Untraceable(f"CasADi's operation {code} has no instruction")
        held[written[0]] = result
    return program


def _stage(program: _Program, varying: int, output_stages: list[int]) -> list[int]:
    """The stage of each node. Nodes that serve only derivatives get strong zeros."""
    count = len(program.ops)
    needed_in = [max(output_stages, default=1)] * count
    for stage, nodes in zip(output_stages, program.outputs, strict=True):
        for i in nodes:
            needed_in[i] = min(needed_in[i], stage)
    for i in reversed(range(count)):
        for j in program.operands[i]:
            if needed_in[i] < needed_in[j]:
                needed_in[j] = needed_in[i]
    stages = [1] * varying + [0] * (count - varying)
    for i, operands in enumerate(program.operands):
        if operands and (stages[operands[0]] or stages[operands[-1]]):
            stages[i] = needed_in[i]
        if needed_in[i] > 1:
            program.ops[i] = _STRONG.get(program.ops[i], program.ops[i])
    return stages


def _fuse(program: _Program, stages: list[int]) -> None:
    """Fold a product that is used once into the sum or difference that uses it."""
    uses = [0] * len(program.ops)
    for nodes in (*program.operands, *program.outputs):
        for j in nodes:
            uses[j] += 1
    for i, op in enumerate(program.ops):
        for side in (1, 0) if op == _ADD else (1,) if op == _SUB else ():
            j, other = program.operands[i][side], program.operands[i][1 - side]
            if program.ops[j] == _MUL and uses[j] == 1 and stages[j] == stages[i]:
                program.ops[i] = int(Op["multiply_add" if op == _ADD else "multiply_sub"])
                program.operands[i] = (*program.operands[j], other)
                program.ops[j], program.operands[j] = _LEAF, ()
                break


def _order(program: _Program, stages: list[int]) -> list[int]:
    """Instructions by stage, then by depth and opcode, so that each run is one tight loop."""
    nodes = sorted((i for i, op in enumerate(program.ops) if op != _LEAF), key=stages.__getitem__)
    order: list[int] = []
    for start in range(0, len(nodes), _WINDOW):
        depths: dict[int, int] = {}
        for i in nodes[start : start + _WINDOW]:
            earlier = [depths.get(j, 0) for j in program.operands[i] if stages[j] == stages[i]]
            depths[i] = 1 + max(earlier, default=0)
        order += sorted(depths, key=lambda i: (stages[i], depths[i], program.ops[i]))  # noqa: B023
    return order


def _allocate(program: _Program, stages: list[int], order: list[int], inputs: int) -> list[int]:
    """A slot for each node. Temporaries are reused; outputs and what later stages read are not."""
    slots = list(range(len(program.ops)))
    for position, i in enumerate(program.constants):
        slots[i] = inputs + position
    lasting = {i for nodes in program.outputs for i in nodes}
    last_use = {}
    for i in order:
        for j in program.operands[i]:
            last_use[j] = i
            if stages[j] != stages[i] or program.ops[j] == _LEAF:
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
