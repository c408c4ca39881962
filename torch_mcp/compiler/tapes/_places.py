"""A term at one place, for a caller who chooses its places while running."""

from typing import NamedTuple

import numpy as np

from ..ir._kernels import Indices, Numbers
from ._lowering import lower
from ._pieces import Piece, differentiate
from ._program import Program
from ._routine import Routine
from ._stages import Staged


class Place(NamedTuple):
    """One routine for the term's results and, if those are a part of F, for their derivatives."""

    routine: Routine
    pool: Numbers  # its constant matrices and tables
    reads: Indices  # the term's
    writes: Indices
    sources: Indices  # of each of the routine's inputs: `VALUES`, or the problem's input
    entries: Indices  # and where it is in that
    results: Indices  # for each of the term's, the routine's output that has it
    slopes: Indices  # (count, 3): a result, a value, and the output that has that derivative


def write_place(piece: Piece) -> Place:
    expressions = piece.expressions
    rows = columns = nodes = np.zeros(0, np.int64)
    if piece.term.output == "f":
        rows, columns, nodes = differentiate(piece).entries
    staged = Staged(expressions, [piece.results, nodes])
    roots = np.concatenate(staged.groups)
    program = Program(staged, roots)
    routine, leaves = lower(program)
    order = np.argsort(program.nodes)
    outputs = order[np.searchsorted(program.nodes[order], roots)]
    results, slopes = np.split(outputs, [len(piece.results)])
    return Place(
        routine,
        expressions.pool.values,
        piece.reads,
        piece.writes,
        expressions.a[leaves].astype(np.int64),
        expressions.b[leaves].astype(np.int64),
        results,
        np.stack([rows, columns, slopes], 1),
    )
