"""`backend="klu"` where KLU is missing or unsuited: SciPy's SuperLU, one instance after another."""

import contextlib

import numpy as np
import scipy
import torch
from torch import Tensor

from .._structure import Structure
from ._system import System


class SuperLuSystem(System):
    def __init__(self, structure: Structure, batch: int, device: torch.device) -> None:
        super().__init__(structure, batch, device)
        self._factors: list[scipy.sparse.linalg.SuperLU | None] = [None] * batch
        # Compressed rows, read as compressed columns, are the transpose. One serves every member,
        # since SciPy takes longer to make a small matrix than to factorize it.
        starts, columns, _, _ = structure.matrix
        self._transpose = scipy.sparse.csc_array((np.zeros(len(columns)), columns, starts))

    def factorize(self, diagonal: Tensor, mask: Tensor) -> None:
        entries = self.assemble(diagonal).numpy()
        for i in np.flatnonzero(mask.numpy()):
            self._factors[i] = None
            if np.isfinite(entries[i]).all():
                self._transpose.data[:] = entries[i]
                # COLAMD's order limits the fill whichever rows are exchanged.
                with contextlib.suppress(RuntimeError):  # it is exactly singular
                    self._factors[i] = scipy.sparse.linalg.splu(
                        self._transpose, "COLAMD", diag_pivot_thresh=0.01
                    )

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        columns = rhs.numpy()
        solution = np.full(rhs.shape, np.nan)
        for i, factors in enumerate(self._factors):
            if factors is not None:
                solution[:, i] = factors.solve(columns[:, i].T, "N" if transposed else "T").T
        return torch.from_numpy(solution)

    def select(self, members: Tensor) -> None:
        super().select(members)
        self._factors = [None] * len(members)
