"""The linear algebra that a tensor backend supplies: it solves (J + diagonal) x = rhs.

The test of curvature takes the symmetric part of that matrix, with the multipliers' rows negated:

    [H   C']
    [C  -D ]          H + C' D⁻¹ C has a negative eigenvalue where this has more than D has rows
"""

from __future__ import annotations

import contextlib

import numpy as np
import scipy
import torch
from torch import Tensor

from .._structure import Structure

LEAST_CORNER_PIVOT = 1e-14
_LEAST_SPECTRAL_PIVOT = 1e-7  # of a full block, where a smaller one would round the rest away
# With several threads, MKL's batched LU can fail on larger matrices; one at a time is as fast.
MAX_BATCHED_ON_CPU = 128
_SYMMETRIC = {"SymmetricMode": True, "Equil": False}


def may_read(tensor: Tensor) -> bool:
    """Whether Python can look at the values without waiting for a device."""
    return tensor.is_cpu


def least_pivots(normals: Tensor, primal_rows: Tensor) -> Tensor:
    """Of constraints that are eliminated first, lest they round the Hessian away. `normals` has
    their gradients' squared lengths, and `primal_rows` the Jacobian's other entries.
    """
    stiffest = torch.nn.functional.pad(primal_rows.abs(), (0, 1), value=1e-8).amax(1, keepdim=True)
    return 1e-8 * normals / stiffest


def solve_each(matrices: Tensor, rhs: Tensor) -> Tensor:
    """With zeros where a matrix is singular."""
    is_large = matrices.is_cpu and matrices.shape[1] > MAX_BATCHED_ON_CPU
    step = 1 if is_large else max(1, len(matrices))
    pairs = zip(matrices.split(step), rhs.split(step), strict=True)
    return torch.cat([torch.linalg.solve_ex(*pair).result for pair in pairs]).nan_to_num(0, 0, 0)


def without_spectra(matrix: Tensor, count: int) -> Tensor:
    """A batch of matrices with their first `count` rows eliminated, which are spectral helpers."""
    if not count:
        return matrix
    block = matrix[:, :count, :count] + _LEAST_SPECTRAL_PIVOT * torch.eye(count).to(matrix)
    turns = solve_each(block, matrix[:, :count, count:])
    return matrix[:, count:, count:] - matrix[:, count:, :count] @ turns


class System:
    """A batch of Jacobians with one pattern, and their factors. Vectors are `(..., batch, n)`.

    A new backend overrides `factorize` and `solve`, and `select` if it keeps state between steps.
    """

    exchanges_rows = True  # or its pivots are fixed, and may fail
    has_inertia = True  # or `is_bent` may miss negative curvature

    def __init__(self, structure: Structure, batch: int, device: torch.device) -> None:
        self.structure = structure
        self.pattern = structure.on(device)
        self.values = torch.empty(batch, 0, dtype=torch.float64, device=device)

    @classmethod
    def bytes_per_instance(cls, structure: Structure) -> float:
        """Sets the size of a chunk, and whether even one instance is too big."""
        return 100.0 * (structure.compiled.entry_count + structure.n)

    @classmethod
    def remedy(cls, structure: Structure, device: torch.device) -> str:
        """What to do if one instance is too big."""
        return "Make the problem smaller or sparser."

    def load(self, values: Tensor) -> None:
        """Take the Jacobians' entries, `(batch, entries)`, in the order of the pattern."""
        self.values = values

    def multiply(self, vector: Tensor, transposed: bool, absolute: bool) -> Tensor:
        rows = self.pattern.rows
        columns = self.pattern.columns
        rows, columns = (columns, rows) if transposed else (rows, columns)
        terms = self.values * vector.index_select(-1, columns)
        return vector.new_zeros(vector.shape).index_add_(
            -1, rows, terms.abs_() if absolute else terms
        )

    def assemble(self, diagonal: Tensor) -> Tensor:
        """The entries of J + diagonal, in the compressed rows of `structure.matrix`."""
        entries = diagonal.new_zeros(len(diagonal), len(self.structure.matrix[1]))
        entries.index_copy_(1, self.pattern.jacobian_targets, self.values)
        return entries.index_add_(1, self.pattern.diagonal_targets, diagonal)

    def factorize(self, diagonal: Tensor, mask: Tensor) -> None:
        """Factorize J + diagonal where `mask` is true. Other members keep the factors they have."""
        raise NotImplementedError

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        """Solve for `(columns, batch, n)`. A singular member gives NaN, never an error."""
        raise NotImplementedError

    def is_bent(self, diagonal: Tensor, mask: Tensor) -> Tensor:
        """Where the symmetric part of J + diagonal, just factorized, has negative curvature along
        the constraints. Row exchanges hide that, so this factorizes again, with none.
        """
        starts, columns, _, _ = self.structure.matrix
        pattern = self.pattern
        structure = self.structure
        in_primal_row = pattern.primal[pattern.rows] > 0
        squares = self.values.square() * pattern.primal[pattern.columns] * ~in_primal_row
        normals = torch.zeros_like(diagonal).index_add_(1, pattern.rows, squares)
        diagonal = diagonal + least_pivots(normals, self.values[:, in_primal_row])
        entries = (self.assemble(diagonal) * (2 * pattern.primal[pattern.matrix_rows] - 1)).cpu()
        is_negative = np.zeros(len(entries), dtype=bool)
        matrix = scipy.sparse.csr_array((np.zeros(len(columns)), columns, starts))
        for i in (mask.cpu() & entries.isfinite().all(1)).nonzero()[:, 0].tolist():
            matrix.data[:] = entries[i].numpy()
            reduced = _with_corners(structure, matrix) if structure.corner_count else matrix
            with contextlib.suppress(RuntimeError):  # it is exactly singular
                factors = scipy.sparse.linalg.splu(
                    reduced.T + reduced, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=_SYMMETRIC
                )
                is_negative[i] = (factors.U.diagonal() < 0).sum() > len(structure.multiplier_rows)
        return torch.from_numpy(is_negative).to(mask.device)

    def select(self, members: Tensor) -> None:
        """Keep only these members. They are factorized again before the next solve."""
        self.values = self.values[members]

    def close(self) -> None:
        """Free what the garbage collector would be slow to."""


def _with_corners(structure: Structure, matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """The matrix with its helpers eliminated. Their rows are negated, as multipliers' are."""
    groups = structure.slope_rows, structure.length_rows
    order = np.concatenate([*groups, structure.spectral_rows, np.flatnonzero(~structure.is_helper)])
    matrix = matrix[order][:, order]
    for k in map(len, groups):
        inverse = scipy.sparse.diags_array(
            1 / np.minimum(matrix.diagonal()[:k], -LEAST_CORNER_PIVOT)
        )
        matrix = matrix[k:, k:] - matrix[k:, :k] @ inverse @ matrix[:k, k:] if k else matrix
    if k := len(structure.spectral_rows):
        block = matrix[:k, :k] - _LEAST_SPECTRAL_PIVOT * scipy.sparse.eye_array(k)
        turns = scipy.sparse.linalg.spsolve(block.tocsc(), matrix[:k, k:].tocsc()).reshape(k, -1)
        matrix = matrix[k:, k:] - matrix[k:, :k] @ scipy.sparse.csr_array(turns)
    return matrix.tocsr()
