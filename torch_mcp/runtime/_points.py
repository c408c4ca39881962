"""The units and the vertex that some rows need, which only the few hard instances reach."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backends._memory import CHUNK_BYTES
from ..backends._structure import Structure
from ..backends.linalg import _units
from ..backends.native._compile import compiled_loop, run_loop
from ..backends.native._job import select
from ..backends.tensor._evaluators import Evaluator
from ..solver import _lemke

Numbers = NDArray[np.float64]


class Points:
    def __init__(self, structure: Structure, evaluator: Evaluator, device: torch.device) -> None:
        self._structure = structure
        self._evaluator = evaluator
        self._device = device

    def prepare(self, what: str) -> None:
        if what in ("units", "fitted"):
            compiled_loop(_units.fit_units, self._empty_fit())
        for stage in _lemke.STAGES if what == "vertex" else ():
            compiled_loop(stage, _box(*[np.zeros(1)] * 4))

    def units(self, z: Tensor, inputs: list[Tensor]) -> Tensor:
        """Natural ones at z, shaped `(2, batch, n)`: those of z, and then of F."""
        evaluator = self._evaluator
        fit = self._empty_fit()
        found = np.empty((len(z), 2 * z.shape[1]))
        each = 1 + 24 * self._structure.compiled.entry_count + evaluator.bytes_per_instance
        size = max(1, CHUNK_BYTES // each)
        for start in range(0, len(z), size):
            part, *own = select((z, *inputs), slice(start, start + size))
            tensors = evaluator.jacobian(part, own), evaluator.values(part, own)[0], part
            for entries, f, point, units in zip(*map(_array, tensors), found[start:], strict=False):
                run_loop(_units.fit_units, fit._replace(entries=entries, f=f, z=point, units=units))
        return torch.from_numpy(found).to(z.device).unflatten(1, (2, -1)).movedim(1, 0)

    def _empty_fit(self) -> _units.Fit:
        structure = self._structure
        sizes = structure.extended.n, structure.compiled.entry_count
        ends = _units.unknowns_of_terms(sizes[0], structure.rows, structure.columns)
        spare = map(np.empty, _units.spare_lengths(*sizes).values())
        return _units.Fit._make((structure.n, *sizes, *ends, *[np.empty(0)] * 4, *spare))

    def vertices(self, count: int, inputs: list[Tensor]) -> Tensor:
        """An affine problem's solutions by complementary pivoting, with NaN where that fails."""
        evaluator = self._evaluator
        n = self._structure.n
        found = np.full((count, n), np.nan)
        zero = torch.from_numpy(np.zeros((1, n))).to(self._device)
        for i in range(count if n <= _lemke.MAX_SIZE else 0):
            own = select(inputs, slice(i, i + 1))
            matrix = self._structure.multiplied_out(evaluator.jacobian(zero, own))
            parts = matrix, evaluator.values(zero, own)[0], *evaluator.limits(zero, own)[:2]
            z = find_vertex(*(_array(x)[0] for x in parts))
            found[i] = np.nan if z is None else z
        return torch.from_numpy(found).to(self._device)


def find_vertex(matrix: Numbers, offset: Numbers, lower: Numbers, upper: Numbers) -> Numbers | None:
    """A solution for `F = matrix @ z + offset`, or None."""
    box = _box(matrix, offset, lower, upper)
    return box.z if _lemke.solve_box(box, run_loop) else None


def _box(*problem: Numbers) -> _lemke.Box:
    n = len(problem[0])
    capacity = min(2 * n, _lemke.MAX_SIZE)
    spare = (
        np.empty(length, np.float64 if name == "tableau" else np.int64)
        for name, length in _lemke.spare_lengths(capacity).items()
    )
    return _lemke.Box._make((n, capacity, *map(np.ascontiguousarray, problem), np.empty(n), *spare))


def _array(x: Tensor) -> Numbers:
    return x.detach().cpu().contiguous().numpy()
