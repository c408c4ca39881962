"""KLU's pivoting LU for each lane, on a tape's Jacobian.

Row exchanges hide the curvature, so that is read from an L D L' of the symmetric part.
"""

import weakref

import numpy as np

from ...solver._arithmetic import Value, where
from ...solver._records import Count, Variables
from .._structure import Structure
from ..native._lanes import lane_of, with_lane
from ..native._pointers import address_of
from ..native._protocols import Function, added_diagonal
from ..native._records import Integers, Positions, Words
from ..native._tables import Table
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace
from . import _klu_library as klu
from ._lanewise import Lanewise, is_wanted
from ._supernodes import Tree


class Klu(Lanewise):
    exchanges_rows = True
    library: Integers  # an analysis' table
    common: Words
    handles: Words
    jacobian_targets: Positions  # in the matrix, as are the next
    diagonal_targets: Positions
    matrix_size: Count
    added: Variables  # the last diagonal

    def __init__(self, structure: Structure, function: Function, tree: Tree) -> None:
        super().__init__(structure, function, tree)
        _, columns, self.jacobian_targets, self.diagonal_targets = structure.matrix
        self.analysis = klu.Analysis(structure)
        self.matrix_size = len(columns)
        self.library = self.analysis.table
        self.common = klu.COMMON.itemsize // 8
        self.handles = WIDTH
        self.work = 50 * (2 * tree.entries + len(columns)) + 8 * tree.multiply_adds

    def set_up(self, table: Table) -> None:
        functions = self.analysis.functions
        handles = table.memory["handles"].view(np.int64)
        functions["defaults"](table["common"])
        weakref.finalize(table, klu.release, functions, "numeric", handles)

    def admit(self, ws: NativeWorkspace, mask: Value) -> None:
        """No result may depend on the instance before it."""
        for lane in range(WIDTH):
            if is_wanted(ws, mask, lane):
                klu.forget(self.library, address_of(self.common), self.handles, lane)

    def factorize(self, ws: NativeWorkspace, mask: Value) -> None:
        for i in range(ws.order):
            self.added[i] = where(mask, added_diagonal(ws, i), self.added[i])
        common = address_of(self.common)
        for lane in range(WIDTH):
            if is_wanted(ws, mask, lane):
                for e in range(self.matrix_size):
                    self.entries[e] = 0.0
                for e in range(self.entry_count):
                    entry = lane_of(ws.slots[self.jacobian_slots[e]], lane)
                    self.entries[self.jacobian_targets[e]] = entry
                for i in range(ws.order):
                    self.entries[self.diagonal_targets[i]] += lane_of(self.added[i], lane)
                entries = address_of(self.entries)
                spare = address_of(self.vector)
                klu.factorize(self.library, common, self.handles, lane, entries, spare)

    def solve_lane(self, ws: NativeWorkspace, lane: int, transposed: bool) -> None:
        common = address_of(self.common)
        at = address_of(self.vector)
        klu.solve(self.library, common, self.handles[lane], at, transposed)

    def added_to(self, ws: NativeWorkspace, i: int) -> Value:
        return self.added[i]

    def negative_pivots(self, ws: NativeWorkspace, mask: Value) -> Value:
        counts = 0.0 * ws.ones
        for lane in range(WIDTH):
            if is_wanted(ws, mask, lane):
                counts = with_lane(counts, lane, self.count_negative(ws, lane, self.ldl.panels))
        return counts
