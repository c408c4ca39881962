"""GMRES (Saad and Schultz, 1986) for a batch of systems."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def gmres(multiply: Operator, rhs: Tensor, tol: float, most: int) -> tuple[Tensor, Tensor]:
    """`rhs` is `(..., n)`. Returns the solutions, and their residuals as shares of it."""
    rows = rhs.reshape(-1, rhs.shape[-1])
    size = rows.norm(dim=1, keepdim=True)
    left = (size > 0).to(rhs)
    basis = (rows / size.where(size > 0, 1.0))[:, None]
    columns: list[Tensor] = []
    # The vector that is orthogonal to the Hessenberg matrix's columns. Its size gives the residual.
    normal = torch.ones_like(size)
    counts = torch.zeros_like(size)
    for k in range(most):
        if not (is_open := left > tol).any():
            break
        new = multiply((basis[:, k] * is_open).view(rhs.shape)).reshape(rows.shape)
        known = basis[:, : k + 1]
        column = 0.0 * size
        if k + 1 == basis.shape[1]:
            basis = torch.nn.functional.pad(basis, (0, 0, 0, min(k + 8, most - k)))
        for _ in range(2):  # Gram-Schmidt, twice
            overlaps = new[:, None] @ known.mT
            new = new - (overlaps @ known)[:, 0]
            column = column + overlaps[:, 0]
        rest = new.norm(dim=1, keepdim=True).clamp(min=1e-150)
        basis[:, k + 1] = new / rest
        counts = counts + is_open
        columns.append(torch.nn.functional.pad(torch.cat([column, rest], 1), (0, most - k - 1)))
        last = -(normal * column).sum(1, keepdim=True) / rest
        normal = torch.cat([normal, last.where(is_open, 0.0)], 1)
        left = (1 / normal.norm(dim=1, keepdim=True)).where(is_open, left)
    if steps := len(columns):
        is_used = torch.arange(steps, device=rhs.device) < counts
        q, r = torch.linalg.qr(torch.stack(columns, 2)[:, : steps + 1].where(is_used[:, None], 0.0))
        r = r + torch.diag_embed((~is_used).to(r))
        rotated = (q[:, 0] * is_used * size)[..., None]
        rows = (torch.linalg.solve_triangular(r, rotated, upper=True).mT @ basis[:, :steps])[:, 0]
    return rows.view(rhs.shape), left[:, 0]
