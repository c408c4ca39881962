"""`backend="dense"`: batched LU from `torch.linalg`, on any device."""

import torch
from torch import Tensor

from .._structure import Structure
from ._system import (
    LEAST_CORNER_PIVOT,
    MAX_BATCHED_ON_CPU,
    System,
    least_pivots,
    may_read,
    without_spectra,
)


class DenseSystem(System):
    def __init__(self, structure: Structure, batch: int, device: torch.device) -> None:
        super().__init__(structure, batch, device)
        self._factors: tuple[Tensor, Tensor] | None = None

    @classmethod
    def bytes_per_instance(cls, structure: Structure) -> float:
        return 4 * 8.0 * structure.n**2  # the Jacobian, a copy, the factors and a temporary

    @classmethod
    def remedy(cls, structure: Structure, device: torch.device) -> str:
        if not structure.compiled.has_tape:
            return "Pass its matrices as sparse parameters."
        return f"Use backend={'klu' if device.type == 'cpu' else 'cudss'!r}."

    def load(self, values: Tensor) -> None:
        n = self.structure.n
        if values.shape[1] != n * n:
            places = self.pattern.rows * n + self.pattern.columns
            values = values.new_zeros(len(values), n * n).index_copy_(1, places, values)
        self.values = values.view(-1, n, n)

    def multiply(self, vector: Tensor, transposed: bool, absolute: bool) -> Tensor:
        matrix, vector = (self.values.abs(), vector.abs()) if absolute else (self.values, vector)
        columns = vector.reshape(-1, *vector.shape[-2:]).transpose(0, 1)
        return (
            (columns @ (matrix if transposed else matrix.mT)).transpose(0, 1).reshape(vector.shape)
        )

    def factorize(self, diagonal: Tensor, mask: Tensor) -> None:
        if self._factors is None or (may_read(mask) and mask.all()):
            self._factors = _lu(self.values, diagonal)
        elif not may_read(mask):
            new = _lu(self.values, diagonal)
            old = self._factors
            self._factors = (
                new[0].where(mask[:, None, None], old[0]),
                new[1].where(mask[:, None], old[1]),
            )
        elif mask.any():
            self._factors[0][mask], self._factors[1][mask] = _lu(self.values[mask], diagonal[mask])

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        if self._factors is None:  # no member was worth factorizing
            return torch.full_like(rhs, torch.nan)
        columns = rhs.permute(1, 2, 0)
        return torch.linalg.lu_solve(*self._factors, columns, adjoint=not transposed).permute(
            2, 0, 1
        )

    def is_bent(self, diagonal: Tensor, mask: Tensor) -> Tensor:
        """By Cholesky's factorization of H + C' D⁻¹ C."""
        members = mask if may_read(mask) else slice(None)
        found = torch.zeros_like(mask)
        found[members] = self._is_indefinite(self.values[members], diagonal[members])
        return found

    def _is_indefinite(self, values: Tensor, diagonal: Tensor) -> Tensor:
        own = self.pattern.primal_rows
        others = self.pattern.multiplier_rows
        rows, columns = (x.nan_to_num() for x in (values[:, own], values[:, :, own]))
        hessian = rows[..., own]
        normals = (columns[:, others] - rows[..., others].mT) / 2
        if self.structure.corner_count:
            hessian = self._with_corners(values, diagonal)
        pivots = (diagonal + values.diagonal(dim1=1, dim2=2))[:, others]
        pivots = pivots + least_pivots(normals.square().sum(2), rows.flatten(1))
        matrix = (hessian + hessian.mT) / 2 + normals.mT @ (normals / pivots[..., None])
        on_diagonal = matrix.diagonal(dim1=1, dim2=2).add_(diagonal[:, own])
        on_diagonal += 1e-14 * on_diagonal.abs() + 1e-300  # a flat matrix must survive rounding
        return torch.linalg.cholesky_ex(matrix.nan_to_num_()).info > 0

    def _with_corners(self, values: Tensor, diagonal: Tensor) -> Tensor:
        """The Hessian, with the helpers eliminated."""
        groups = self.pattern.slope_rows, self.pattern.length_rows
        spectral = self.pattern.spectral_rows
        helpers = torch.cat([*groups, spectral])
        order = torch.cat([helpers, self.pattern.primal_rows])
        matrix = values[:, order[:, None], order].nan_to_num()
        matrix.diagonal(dim1=1, dim2=2)[:, : len(helpers)] += diagonal[:, helpers]
        for k in map(len, groups):
            pivots = matrix.diagonal(dim1=1, dim2=2)[:, :k, None].clamp(min=LEAST_CORNER_PIVOT)
            matrix = matrix[:, k:, k:] - matrix[:, k:, :k] @ (matrix[:, :k, k:] / pivots)
        return without_spectra(matrix, len(spectral))

    def select(self, members: Tensor) -> None:
        super().select(members)
        self._factors = None


def _lu(jacobian: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor]:
    """The factors of the transpose, which is already in LAPACK's column-major order."""
    matrix = jacobian.nan_to_num()  # LAPACK's pivots are undefined on NaN
    matrix.diagonal(dim1=1, dim2=2).add_(diagonal.nan_to_num(1.0))
    if matrix.is_cpu and matrix.shape[1] > MAX_BATCHED_ON_CPU:
        pivots = torch.empty(diagonal.shape, dtype=torch.int32)
        for member, order in zip(matrix.mT, pivots, strict=True):
            torch.linalg.lu_factor_ex(member, out=(member, order, order.new_empty(())))
        return matrix.mT, pivots
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix.mT)
    return factors, pivots
