"""From nodes to a tape's own instructions, in passes: fuse, order, allocate."""

from typing import NamedTuple

import numpy as np

from ..ir._expressions import ADD, CONSTANT, MUL, RESULT, SUB, groups
from ..ir._kernels import Indices
from ..ir._operations import IS_BINARY, Op
from ._stages import Staged

# Instructions are sorted within windows: runs stay long, and a value is used while it is still in
# the first-level cache.
WINDOW = 512


class Schedule(NamedTuple):
    """Each has a row for every instruction, in the order to run."""

    nodes: Indices
    op: Indices
    operands: Indices
    spare: Indices  # which of `WINDOW` slots holds a value that dies in its window, or -1


def schedule(staged: Staged) -> Schedule:
    """The instructions of a stage and a phase stay together, for the calls to come between."""
    expressions, kinds = staged.expressions, staged.op[staged.nodes]
    nodes = staged.nodes[kinds < CONSTANT]
    read = (np.r_[call.sources[rows].ravel(), call.shared]
            for call, rows in expressions.calls_of(staged.nodes[kinds == RESULT]))  # fmt: skip
    roots = expressions.plain(np.concatenate([*staged.groups, *read]))
    a, b = expressions.plain(expressions.a[nodes]), expressions.plain(expressions.b[nodes])
    nodes, op, operands = _fuse(staged, nodes, np.stack([a, b, a], axis=1), roots)
    order, windows = _order(staged, nodes, op, operands, roots)
    nodes, op, operands = nodes[order], op[order], operands[order]
    window_of, is_lasting = np.full(len(staged.op), -1), np.zeros(len(staged.op), dtype=bool)
    window_of[nodes], is_lasting[roots] = windows, True
    is_lasting[operands[window_of[operands] != windows[:, None]]] = True
    spare = np.arange(len(nodes)) - np.searchsorted(windows, windows)
    return Schedule(nodes, op, operands, np.where(is_lasting[nodes], -1, spare))


def _fuse(
    staged: Staged, nodes: Indices, operands: Indices, roots: Indices
) -> tuple[Indices, Indices, Indices]:
    """Fold a product that is used once into the sum or difference that uses it."""
    op, is_kept = staged.op[nodes], np.ones(len(nodes), dtype=bool)
    read = np.r_[operands[:, 0], operands[np.array(IS_BINARY)[op], 1], roots]
    is_free = (np.bincount(read, minlength=len(staged.op)) == 1) & (staged.op == MUL)
    for plain, side, fused in (ADD, 1, "add"), (ADD, 0, "add"), (SUB, 1, "sub"):
        is_beside = staged.stage[operands[:, side]] == staged.stage[nodes]
        users = np.flatnonzero((op == plain) & is_free[operands[:, side]] & is_beside)
        products = np.searchsorted(nodes, operands[users, side])
        operands[users] = np.c_[operands[products, :2], operands[users, 1 - side]]
        op[users], is_kept[products] = Op[f"multiply_{fused}"], False
    return nodes[is_kept], op[is_kept], operands[is_kept]


def _order(
    staged: Staged, nodes: Indices, op: Indices, operands: Indices, roots: Indices
) -> tuple[Indices, Indices]:
    """By the first root that needs each. Within a window it is by level and opcode, so that each
    run is one tight loop. Also returns the windows' numbers.
    """
    level, first = staged.expressions.level[nodes], np.full(len(staged.op), len(roots))
    first[roots[::-1]] = np.arange(len(roots))[::-1]
    for own in reversed(groups(level)):
        np.minimum.at(first, operands[own].ravel(), first[nodes[own]].repeat(3))
    part = staged.stage[nodes] << 32 | staged.expressions.phase[nodes]
    order = np.lexsort((level, first[nodes], part))
    places = np.arange(len(order)) - np.searchsorted(part[order], part[order])
    windows = np.cumsum(places % WINDOW == 0)
    return order[np.lexsort((op[order], level[order], windows))], windows
