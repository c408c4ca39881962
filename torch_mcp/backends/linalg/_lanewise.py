"""The supernodal factorization, for each lane of a tape's Jacobian in turn."""

from ...solver._arithmetic import Value, inlined, where
from ...solver._records import Count, PerInstance
from .._memory import refuse_above_limit
from .._structure import Structure
from ..native._job import is_stopping
from ..native._lanes import Pointer, floats_of, lane_of, rows_from, with_lane
from ..native._protocols import Factorization, Function, added_diagonal, least_pivot
from ..native._records import Floats, Offsets
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace
from ._ldl import Supernodal, factorize_entries, solve_with
from ._supernodes import Tree


class Lanewise(Factorization):
    """What takes one lane at a time."""

    entry_count: Count
    jacobian_slots: Offsets
    entries: Floats  # of one lane's matrix
    vector: Floats
    ldl: Supernodal

    def __init__(self, structure: Structure, function: Function, tree: Tree) -> None:
        self.ldl = Supernodal(structure, tree, symmetrises=self.exchanges_rows)
        self.jacobian_slots = function.outputs["jacobian"]
        self.entry_count = structure.compiled.entry_count
        self.vector = structure.n
        self.entries = self.entry_count + structure.n

    def added_to(self, ws: NativeWorkspace, i: int) -> Value:
        """The diagonal of the matrix, besides the Jacobian's."""
        return added_diagonal(ws, i)

    def count_negative(self, ws: NativeWorkspace, lane: int, panels: Pointer) -> float:
        """Factorize with fixed pivots."""
        for k in range(ws.order):
            i = self.ldl.pivot_order[k]
            added = lane_of(self.added_to(ws, i), lane)
            self.ldl.set_pivot(ws, k, added, lane_of(least_pivot(ws, i), lane))
        for e in range(self.entry_count):
            self.entries[e] = lane_of(ws.slots[self.jacobian_slots[e]], lane)
        factorize_entries(self.ldl, ws, self.entries, panels)
        return float(self.ldl.negative)

    def solve(self, ws: NativeWorkspace, vector: Pointer, transposed: bool) -> None:
        for lane in range(WIDTH):
            if lane_of(ws.live, lane):
                for i in range(ws.order):
                    self.vector[i] = floats_of(vector)[WIDTH * i + lane]
                self.solve_lane(ws, lane, transposed)
                for i in range(ws.order):
                    floats_of(vector)[WIDTH * i + lane] = self.vector[i]

    def solve_lane(self, ws: NativeWorkspace, lane: int, transposed: bool) -> None:
        raise NotImplementedError


class LanewiseLdl(Lanewise):
    panels: Floats  # of every lane. The pages of one that stays empty are never touched
    negative: PerInstance

    def __init__(self, structure: Structure, function: Function, tree: Tree) -> None:
        super().__init__(structure, function, tree)
        refuse_above_limit(8 * WIDTH * self.ldl.size, "backend='ldl'", structure.n, "Use 'klu'.")
        self.panels = WIDTH * self.ldl.size
        self.work = self.ldl.work

    def factorize(self, ws: NativeWorkspace, mask: Value) -> None:
        for lane in range(WIDTH):
            if is_wanted(ws, mask, lane):
                count = self.count_negative(ws, lane, rows_from(self.panels, lane * self.ldl.size))
                self.negative = with_lane(self.negative, lane, count)

    def solve_lane(self, ws: NativeWorkspace, lane: int, transposed: bool) -> None:
        panels = rows_from(self.panels, lane * self.ldl.size)
        solve_with(self.ldl, ws, panels, self.vector, transposed)

    def negative_pivots(self, ws: NativeWorkspace, mask: Value) -> Value:
        return self.negative


@inlined
def is_wanted(ws: NativeWorkspace, mask: Value, lane: int) -> bool:
    return lane_of(where(mask, 1.0, 0.0), lane) > 0.0 and not is_stopping(ws.job)
