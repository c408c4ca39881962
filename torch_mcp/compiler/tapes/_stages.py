"""Which nodes a tape needs, and in which stage it computes each."""

from collections.abc import Sequence

import numpy as np

from ..ir._expressions import CONSTANT, DIV, MUL, RESULT, VARYING, WILD, Expressions
from ..ir._kernels import Indices, Matrix
from ..ir._operations import Op, opcodes

_LINEAR = opcodes("add sub mul div neg")
_MASKS = opcodes("if_else_zero minimum maximum")


class Staged:
    """`groups` has the outputs of stage 1, which are values, then those of later stages, which are
    derivatives. Stage 0 has whatever does not vary.

    Attributes:
        nodes: those that are needed.
        stage, op: of every node. In derivatives zero wins, wherever a factor may be infinite or NaN
            although the values are not.
        is_affine: whether the derivatives are known to be constant.
    """

    def __init__(self, expressions: Expressions, groups: Sequence[Indices]) -> None:
        self.expressions, self.groups = expressions, [expressions.plain(x) for x in groups]
        count = expressions.count
        flags, self.op = expressions.flags[:count], expressions.op[:count].astype(np.int64)
        first = np.zeros(count, dtype=np.int64)
        for stage, roots in reversed(list(enumerate(self.groups, 1))):
            first[expressions.needed(roots)] = stage
        self.nodes = np.flatnonzero((first > 0) & (self.op <= RESULT))
        self.stage, kinds = first * (flags & VARYING > 0), self.op[self.nodes]
        varying = self.nodes[self.stage[self.nodes] > 0]
        calls = expressions.calls_of(varying[self.op[varying] == RESULT])
        # A function with jumps can have constant derivatives too.
        self.is_affine = (
            not any(self.stage[nodes].any() for nodes in self.groups[1:])
            and all(isinstance(call.kernel, Matrix) for call, _ in calls)
            and bool(((self.op[varying] >= CONSTANT) | np.isin(self.op[varying], _LINEAR)).all())
        )
        is_wild = (first > 1) & ((flags & WILD > 0) | np.isin(kinds, _MASKS).any())
        for plain, strong in (MUL, "strong_mul"), (DIV, "strong_div"):
            self.op[is_wild & (self.op == plain)] = Op[strong]
