"""`backend="klu"` for a problem that has no tape: KLU for each instance, on threads."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._structure import Structure
from .._threads import run_in_pieces
from ..linalg import _klu_library as klu
from ..native._cache import run_loop
from ._system import System

_ENTRIES_PER_TASK = 200_000


def _factorize_members(
    table: Any, common: int, handles: Any, entries: Any, spare: Any, members: Any
) -> None:
    for i in members:
        at, matrix = np.int64(handles.ctypes.data), np.int64(entries[i].ctypes.data)
        klu.factorize(table, common, handles, at, i, matrix, np.int64(spare.ctypes.data))


def _solve_members(
    table: Any, common: int, handles: Any, rhs: Any, transposed: bool, members: Any
) -> None:
    for i in members:
        klu.solve(table, common, handles[i], np.int64(rhs[i].ctypes.data), rhs.shape[1], transposed)


class KluSystem(System):
    def __init__(self, structure: Structure, batch: int, device: torch.device) -> None:
        super().__init__(structure, batch, device)
        self._analysis = klu.analysis(structure)
        self._numeric = np.zeros(batch, np.int64)
        self._places = np.arange(batch)  # of the members that are left, in `_numeric`
        self._release = weakref.finalize(
            self, klu.release, self._analysis.functions, "numeric", self._numeric
        )

    @classmethod
    def bytes_per_instance(cls, structure: Structure) -> float:
        return klu.analysis(structure).bytes_per_instance

    @classmethod
    def prepare(cls) -> None:
        none = np.zeros(0, np.int64)
        run_loop(_factorize_members, none, 0, none, np.zeros((0, 0)), np.zeros(0), none)
        run_loop(_solve_members, none, 0, none, np.zeros((0, 0, 0)), False, none)

    def factorize(self, diagonal: Tensor, mask: Tensor) -> None:
        entries, numeric = self.assemble(diagonal).numpy(), self._numeric[self._places]

        def task(common: int, members: Any) -> None:
            spare = np.empty(self.structure.n)
            run_loop(
                _factorize_members, self._analysis.table, common, numeric, entries, spare, members
            )

        try:
            self._share_out(task, np.flatnonzero(mask.numpy()))
        finally:
            self._numeric[self._places] = numeric

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        assert rhs.shape[1:] == (len(self._places), self.structure.n)
        solution = np.array(rhs.numpy().swapaxes(0, 1), order="C")
        numeric = self._numeric[self._places]

        def task(common: int, members: Any) -> None:
            run_loop(
                _solve_members, self._analysis.table, common, numeric, solution, transposed, members
            )

        self._share_out(task, np.arange(len(numeric)))
        return torch.from_numpy(solution).transpose(0, 1)

    def select(self, members: Tensor) -> None:
        super().select(members)
        self._places = self._places[members.numpy()]

    def close(self) -> None:
        self._release()

    def _share_out(self, task: Callable[[Any, Any], None], members: Any) -> None:
        def piece(start: int, stop: int) -> None:
            common = klu.new_common(self._analysis.functions)
            task(common.ctypes.data, members[start:stop])

        size = max(1, int(_ENTRIES_PER_TASK // self._analysis.entries))
        run_in_pieces(piece, len(members), size)
