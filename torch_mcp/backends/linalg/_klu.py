"""KLU's pivoting LU for each lane, on a tape's Jacobian.

Row exchanges hide the curvature, so that is read from an L D L' of the symmetric part.
"""

import weakref

import numpy as np

from ...solver._arithmetic import Value, inlined, where
from ...solver._records import Count, Variables
from .._structure import Structure
from ..native._lanes import WIDTH, Pointer, floats_of, lane_of, with_lane
from ..native._pointers import address_of
from ..native._protocols import Factorization, Function, added_diagonal, least_pivot
from ..native._records import Floats, Integers, Offsets, Positions, Words
from ..native._tables import Table
from ..native._workspace import NativeWorkspace, is_stopping
from . import _klu_library as klu
from ._ldl import Supernodal, factorize_entries
from ._supernodes import Tree


class Klu(Factorization):
    exchanges_rows = True
    library: Integers  # an analysis' table
    common: Words
    handles: Words
    entry_count: Count
    jacobian_slots: Offsets
    jacobian_targets: Positions  # in the matrix, as are the next
    diagonal_targets: Positions
    matrix_size: Count
    entries: Floats  # of one lane: its matrix, or its Jacobian
    vector: Floats
    added: Variables  # the last diagonal
    inertia: Supernodal

    def __init__(self, structure: Structure, function: Function, tree: Tree) -> None:
        self.analysis, self.inertia = klu.Analysis(structure), Supernodal(structure, tree)
        _, columns, self.jacobian_targets, self.diagonal_targets = structure.matrix
        self.library, self.jacobian_slots = self.analysis.table, function.outputs["jacobian"]
        self.entry_count, self.matrix_size = structure.compiled.entry_count, len(columns)
        self.common, self.handles = klu.COMMON.itemsize // 8, WIDTH
        self.entries, self.vector = len(columns), structure.n
        self.work = 50 * (2 * tree.entries + len(columns)) + 8 * tree.multiply_adds

    def set_up(self, table: Table) -> None:
        functions, handles = self.analysis.functions, table.memory["handles"].view(np.int64)
        functions["defaults"](table["common"])
        weakref.finalize(table, klu.release, functions, "numeric", handles)

    def admit(self, ws: NativeWorkspace, mask: Value) -> None:
        """No result may depend on the instance before it."""
        common = address_of(self.common)
        for lane in range(WIDTH):
            if _is_wanted(ws, mask, lane):
                klu.forget(self.library, common, self.handles, lane)

    def factorize(self, ws: NativeWorkspace, mask: Value) -> None:
        for i in range(ws.n):
            self.added[i] = where(mask, added_diagonal(ws, i), self.added[i])
        common = address_of(self.common)
        for lane in range(WIDTH):
            if _is_wanted(ws, mask, lane):
                for e in range(self.matrix_size):
                    self.entries[e] = 0.0
                for e in range(self.entry_count):
                    entry = lane_of(ws.slots[self.jacobian_slots[e]], lane)
                    self.entries[self.jacobian_targets[e]] = entry
                for i in range(ws.n):
                    self.entries[self.diagonal_targets[i]] += floats_of(self.added)[
                        WIDTH * i + lane
                    ]
                entries, spare = address_of(self.entries), address_of(self.vector)
                klu.factorize(self.library, common, self.handles, lane, entries, spare)

    def solve(self, ws: NativeWorkspace, vector: Pointer, transposed: bool) -> None:
        common, at = address_of(self.common), address_of(self.vector)
        for lane in range(WIDTH):
            if lane_of(ws.live, lane):
                for i in range(ws.n):
                    self.vector[i] = floats_of(vector)[WIDTH * i + lane]
                klu.solve(self.library, common, self.handles[lane], at, transposed)
                for i in range(ws.n):
                    floats_of(vector)[WIDTH * i + lane] = self.vector[i]

    def negative_pivots(self, ws: NativeWorkspace, mask: Value) -> Value:
        counts = 0.0 * ws.ones
        for lane in range(WIDTH):
            if _is_wanted(ws, mask, lane):
                for e in range(self.entry_count):
                    self.entries[e] = lane_of(ws.slots[self.jacobian_slots[e]], lane)
                for k in range(ws.n):
                    i = self.inertia.pivot_order[k]
                    added, least = lane_of(self.added[i], lane), lane_of(least_pivot(ws, i), lane)
                    self.inertia.set_pivot(ws, k, added, least)
                factorize_entries(self.inertia, ws, self.entries)
                counts = with_lane(counts, lane, float(self.inertia.negative))
        return counts


@inlined
def _is_wanted(ws: NativeWorkspace, mask: Value, lane: int) -> bool:
    return lane_of(where(mask, 1.0, 0.0), lane) > 0.0 and not is_stopping(ws)
