"""GMRES (Saad and Schultz, 1986) for a batch of systems, preconditioned on the right."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def gmres(
    multiply: Operator, precondition: Operator, rhs: Tensor, tol: float, most: int,
    systems: Tensor | None = None,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """`rhs` is `(..., n)`, and each row is a system, unless `systems` numbers the one that each row
    is a part of. Returns the solutions, and each system's residual as a share of its `rhs`.
    """
    rows = rhs.reshape(-1, rhs.shape[-1])
    owners = torch.arange(len(rows), device=rhs.device) if systems is None else systems
    count = int(owners.max()) + 1

    def summed(x: Tensor) -> Tensor:
        return x.new_zeros(count, x.shape[1]).index_add_(0, owners, x)

    def length(x: Tensor) -> Tensor:
        return summed(x.square().sum(1, keepdim=True)).sqrt()

    size, basis = length(rows), rows.new_empty(len(rows), 1, rows.shape[1])
    left = (size > 0).to(rhs)
    basis[:, 0], columns = rows / size.where(size > 0, 1.0)[owners], list[Tensor]()
    # The vector that is orthogonal to the Hessenberg matrix's columns. Its size gives the residual.
    normal, counts = torch.ones_like(size), torch.zeros_like(size)
    for k in range(most):
        if not (is_open := left > tol).any():
            break
        new = multiply(precondition((basis[:, k] * is_open[owners]).view(rhs.shape))).reshape(
            rows.shape
        )
        known, column = basis[:, : k + 1], 0.0 * size
        if k + 1 == basis.shape[1]:
            basis = torch.nn.functional.pad(basis, (0, 0, 0, min(k + 8, most - k)))
        for _ in range(1 if tol > 1e-8 else 2):  # Gram-Schmidt
            overlaps = summed((new[:, None] @ known.mT)[:, 0])
            new, column = new - (overlaps[owners, None] @ known)[:, 0], column + overlaps
        rest = length(new).clamp(min=1e-150)
        basis[:, k + 1], counts = new / rest[owners], counts + is_open
        columns.append(torch.nn.functional.pad(torch.cat([column, rest], 1), (0, most - k - 1)))
        last = -(normal * column).sum(1, keepdim=True) / rest
        normal = torch.cat([normal, last.where(is_open, 0.0)], 1)
        left = (1 / normal.norm(dim=1, keepdim=True)).where(is_open, left)
    if steps := len(columns):
        is_used = torch.arange(steps, device=rhs.device) < counts
        q, r = torch.linalg.qr(torch.stack(columns, 2)[:, : steps + 1].where(is_used[:, None], 0.0))
        r = r + torch.diag_embed((~is_used).to(r))
        weights = torch.linalg.solve_triangular(
            r, (q[:, 0] * is_used * size)[..., None], upper=True
        )
        rows = (weights.mT[owners] @ basis[:, :steps])[:, 0]
    return precondition(rows.view(rhs.shape)), left[:, 0]
