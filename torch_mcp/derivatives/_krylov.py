"""GMRES (Saad and Schultz, 1986) for a batch of systems, preconditioned on the right."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def gmres(
    multiply: Operator, precondition: Operator, rhs: Tensor, tol: float, most: int
) -> tuple[Tensor, Tensor]:
    """`rhs` is `(..., n)`. Returns the solutions, and their residuals as shares of it."""
    size = rhs.norm(dim=-1, keepdim=True)
    basis, moves = [rhs / size.where(size > 0, 1.0)], []
    hessenberg = rhs.new_zeros(*rhs.shape[:-1], most + 1, most)
    # The vector that is orthogonal to the Hessenberg matrix's columns. Its size gives the residual.
    normal, counts = [torch.ones_like(size)], torch.zeros_like(size)
    left = (size > 0).to(rhs)
    for k in range(most):
        if not (is_open := left > tol).any():
            break
        moves.append(precondition(basis[-1] * is_open))
        new, known = multiply(moves[-1]), torch.stack(basis, -2)
        for _ in range(2):  # Gram-Schmidt, twice
            overlaps = (known @ new[..., None])[..., 0]
            hessenberg[..., : k + 1, k] += overlaps
            new = new - (overlaps[..., None, :] @ known)[..., 0, :]
        length = new.norm(dim=-1, keepdim=True).clamp(min=1e-150)
        hessenberg[..., k + 1, k], counts = length[..., 0], counts + is_open
        basis.append(new / length)
        earlier = (torch.cat(normal, -1) * hessenberg[..., : k + 1, k]).sum(-1, keepdim=True)
        normal.append((-earlier / length).where(is_open, 0.0))
        left = (1 / torch.cat(normal, -1).norm(dim=-1, keepdim=True)).where(is_open, left)
    if not (count := len(moves)):
        return torch.zeros_like(rhs), left[..., 0]
    is_used = torch.arange(count, device=rhs.device) < counts
    q, r = torch.linalg.qr(hessenberg[..., : count + 1, :count] * is_used[..., None, :])
    r = r + torch.diag_embed((~is_used).to(r))
    weights = torch.linalg.solve_triangular(r, (q[..., 0, :] * is_used)[..., None], upper=True)
    return (weights.mT @ torch.stack(moves, -2))[..., 0, :] * size, left[..., 0]
