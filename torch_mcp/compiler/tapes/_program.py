"""CasADi expressions and their links as one list of nodes, each assigned to a stage."""

from collections.abc import Sequence

import casadi as ca

from ..tracing._graph import Untraceable
from ._links import Link
from ._routine import Matrix
from ._tape import Op

# Besides instructions: an input or constant, a link, and one element or all of a link's result.
LEAF, PRODUCT, ELEMENT = -1, -2, -3
ADD, SUB, MUL, DIV = (int(Op[name]) for name in ("add", "sub", "mul", "div"))

_RENAMED = {
    "OP_AND": "both", "OP_OR": "either", "OP_FMIN": "minimum", "OP_FMAX": "maximum",
    "OP_CONSTPOW": "pow",
}  # fmt: skip
_OPCODES = {
    getattr(ca, name): int(Op[ours])
    for name in dir(ca)
    if name.startswith("OP_") and (ours := _RENAMED.get(name, name[3:].lower())) in Op.__members__
}
_STRONG = {MUL: int(Op["strong_mul"]), DIV: int(Op["strong_div"])}


def opcodes(names: str) -> set[int]:
    return {int(Op[name]) for name in names.split()}


_LINEAR = {LEAF, PRODUCT, ELEMENT} | opcodes("add sub mul div neg")
# Where these are finite, so are their derivatives.
_TAME = _LINEAR | opcodes("sin cos tan atan tanh erf fabs sign floor ceil")
_MASKS = opcodes("if_else_zero minimum maximum")


class Program:
    """Nodes in dependency order, with repeated ones merged. The first are the symbols.

    `groups` has the outputs of stage 1, which are values, then those of later stages, which are
    derivatives. Stage 0 has whatever the first `varying` symbols leave unchanged.

    Attributes:
        outputs: the nodes of each group.
        matrices, positions: each product's matrix, and each element's place in its product.
        widths: of the wide nodes.
    """

    def __init__(
        self, symbols: ca.SX, varying: int, links: Sequence[Link], groups: Sequence[ca.SX]
    ) -> None:
        self.symbol_count = symbols.numel()
        self.ops = [LEAF] * self.symbol_count
        self.operands: list[tuple[int, ...]] = [()] * self.symbol_count
        self.constants: dict[int, float] = {}
        self.matrices: dict[int, Matrix] = {}
        self.positions: dict[int, int] = {}
        self.widths: dict[int, int] = {}
        self._seen: dict[object, int] = {}
        self.outputs = self._read(symbols, links, groups)
        needed_in = self._first_needed()
        self.stages = [1] * varying + [0] * (len(self.ops) - varying)
        for i, operands in enumerate(self.operands):
            if any(map(self.stages.__getitem__, operands)):
                self.stages[i] = needed_in[i]
        # A function with jumps can have constant derivatives too.
        self.is_affine = not any(self.stages[i] for nodes in self.outputs[1:] for i in nodes)
        self.is_affine &= {op for op, s in zip(self.ops, self.stages, strict=True) if s} <= _LINEAR
        self._strengthen_zeros(needed_in)

    def _node(self, op: int, operands: tuple[int, ...], detail: object = None) -> int:
        index = self._seen.setdefault((op, operands, detail), len(self.ops))
        if index == len(self.ops):
            self.ops.append(op)
            self.operands.append(operands)
            if self.widths and op >= 0:
                for j in self.widths.keys() & operands:
                    self.widths[index] = self.widths[j]
        return index

    def _constant(self, value: float) -> int:
        index = self._node(LEAF, (), repr(value))
        self.constants[index] = value
        return index

    def _element(self, link: Link, sources: list[int], position: int) -> int:
        product = self._node(PRODUCT, tuple(sources), link.matrix)
        element = self._node(ELEMENT, (product,), (position, link.result.numel()))
        self.matrices[product], self.positions[element] = link.matrix, position
        if link.result.numel() < link.matrix.rows:
            self.widths[element] = link.matrix.rows
        return element

    def _read(
        self, symbols: ca.SX, links: Sequence[Link], groups: Sequence[ca.SX]
    ) -> list[list[int]]:
        # CasADi finishes one output before the next, so a link's source comes before its result.
        expressions = [*(link.source for link in links), *map(ca.densify, groups)]
        function = ca.Function("tape", [symbols, *(link.result for link in links)], expressions)
        outputs = [[0] * expression.nnz() for expression in expressions]
        held = [0] * function.sz_w()  # the node in each of CasADi's work registers
        node, constant = self._node, self._constant
        for k in range(function.n_instructions()):
            code, read = function.instruction_id(k), function.instruction_input(k)
            written = function.instruction_output(k)
            if code == ca.OP_OUTPUT:
                outputs[written[0]][written[1]] = held[read[0]]
                continue
            if code == ca.OP_INPUT:
                link, position = read[0] - 1, read[1]
                result = (
                    position if link < 0 else self._element(links[link], outputs[link], position)
                )
            elif code == ca.OP_CONST:
                result = constant(function.instruction_constant(k))
            elif code in (ca.OP_SQ, ca.OP_TWICE):
                result = node(MUL if code == ca.OP_SQ else ADD, (held[read[0]],) * 2)
            elif code == ca.OP_INV:
                result = node(DIV, (constant(1.0), held[read[0]]))
            elif code == ca.OP_NOT:
                result = node(int(Op["eq"]), (held[read[0]], constant(0.0)))
            elif code in _OPCODES:
                operands = [held[register] for register in read]
                op = _OPCODES[code]
                result = node(op, tuple(sorted(operands) if op in (ADD, MUL) else operands))
            else:
                raise Untraceable(f"CasADi's operation {code} has no instruction")
            held[written[0]] = result
        return outputs[len(links) :]

    def _first_needed(self) -> list[int]:
        needed_in = [len(self.outputs)] * len(self.ops)
        for stage, nodes in enumerate(self.outputs, 1):
            for i in nodes:
                needed_in[i] = min(needed_in[i], stage)
        for i in reversed(range(len(self.ops))):
            for j in self.operands[i]:
                if needed_in[i] < needed_in[j]:
                    needed_in[j] = needed_in[i]
        return needed_in

    def _strengthen_zeros(self, needed_in: list[int]) -> None:
        """In derivatives, wherever a factor may be infinite or NaN although the values are not."""
        wild = [bool(_MASKS.intersection(self.ops))] * len(self.ops)
        for i, op in enumerate(self.ops):
            wild[i] = wild[i] or op not in _TAME or any(map(wild.__getitem__, self.operands[i]))
            if wild[i] and needed_in[i] > 1:
                self.ops[i] = _STRONG.get(op, op)
