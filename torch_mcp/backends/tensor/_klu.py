"""`backend="klu"`: a sparse LU with pivoting for each instance, on threads."""

import ctypes
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._native import run_on_threads
from .._structure import Structure, refuse_above_limit
from . import _klu_library as klu
from ._system import System

_ENTRIES_PER_TASK = 200_000
_AMD, _COLAMD = 0, 1


class _Analysis:
    """The ordering, which every instance and thread shares.

    KLU reads our compressed rows as columns, so it factorizes the transpose.
    """

    def __init__(self, structure: Structure) -> None:
        functions = klu.load()
        assert functions is not None
        self.functions = functions
        refuse_above_limit(40.0 * structure.form.entry_count, "backend='klu'", structure.n, _REMEDY)
        self.starts, self.indices = (a.astype(np.int32) for a in structure.matrix[:2])
        self.symbolic = self._analyse(_AMD)
        _, _, in_lower, in_upper = (ctypes.c_double * 4).from_address(int(self.symbolic))
        self.entries = in_lower + in_upper + len(self.indices)
        # Multipliers have no diagonal, and pivots off it ruin AMD's order: a long trajectory fills
        # in entirely. COLAMD's holds for any pivots, but comes with no estimate.
        if structure.form.is_multiplier.any():
            self.symbolic = self._analyse(_COLAMD)

    def _analyse(self, ordering: int) -> np.uintp:
        functions, common = self.functions, klu.new_common(self.functions)
        common["ordering"] = ordering
        pattern = len(self.starts) - 1, self.starts.ctypes.data, self.indices.ctypes.data
        symbolic = np.uintp(functions["analyze"](*pattern, common.ctypes.data))
        if not symbolic or common[0]["status"] != 0:
            raise MemoryError(f"KLU cannot analyse {len(self.indices):,} non-zeros. {_REMEDY}")
        weakref.finalize(self, klu.release, functions, "symbolic", np.array([symbolic]))
        return symbolic


_REMEDY = "Make the problem smaller or sparser."


def _analysis(structure: Structure) -> _Analysis:
    if _Analysis not in structure.derived:
        structure.derived[_Analysis] = _Analysis(structure)
    return structure.derived[_Analysis]


class KluSystem(System):
    def __init__(self, structure: Structure, batch: int, device: torch.device) -> None:
        super().__init__(structure, batch, device)
        self._analysis = _analysis(structure)
        self._numeric = np.zeros(batch, np.uintp)
        self._places = np.arange(batch)  # of the members that are left, in `_numeric`
        self._release = weakref.finalize(
            self, klu.release, self._analysis.functions, "numeric", self._numeric
        )

    @classmethod
    def bytes_per_instance(cls, structure: Structure) -> float:
        needed = 40.0 * _analysis(structure).entries + 2000
        refuse_above_limit(needed, "backend='klu'", structure.n, _REMEDY)
        return needed

    def factorize(self, diagonal: Tensor, mask: Tensor) -> None:
        analysis, functions = self._analysis, self._analysis.functions
        calls = [
            functions[name] for name in ("refactor", "factor", "tsolve", "free_numeric", "free")
        ]
        entries = self.assemble(diagonal).numpy()
        numeric = self._numeric[self._places]

        def task(common: Any, members: Any) -> None:
            pattern = analysis.starts, analysis.indices, analysis.symbolic
            probe = np.empty(self.structure.n)
            klu.run(
                klu.factorize_members, *calls, common, *pattern, numeric, entries, probe, members
            )

        try:
            self._share_out(task, np.flatnonzero(mask.numpy()))
        finally:
            self._numeric[self._places] = numeric

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        assert rhs.shape[1:] == (len(self._places), self.structure.n)
        solution = np.array(rhs.numpy().swapaxes(0, 1), order="C")
        call = self._analysis.functions["solve" if transposed else "tsolve"]
        numeric = self._numeric[self._places]

        def task(common: Any, members: Any) -> None:
            klu.run(
                klu.solve_members, call, common, self._analysis.symbolic, numeric, solution, members
            )

        self._share_out(task, np.arange(len(numeric)))
        return torch.from_numpy(solution).transpose(0, 1)

    def select(self, members: Tensor) -> None:
        super().select(members)
        self._places = self._places[members.numpy()]

    def close(self) -> None:
        self._release()

    def _share_out(self, task: Callable[[Any, Any], None], members: Any) -> None:
        size = max(1, int(_ENTRIES_PER_TASK // self._analysis.entries))
        starts = range(0, len(members), size)
        waiting = iter(starts)

        def work(stopping: list[bool]) -> None:
            common = klu.new_common(self._analysis.functions)
            for start in waiting:
                if not stopping:
                    task(common, members[start : start + size])

        run_on_threads(work, min(torch.get_num_threads(), len(starts)))
