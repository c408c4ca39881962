"""Answers and their gradients in plain PyTorch, by a method that none of the layers uses.

Each problem is `min x'Hx/2 + c'x + g(x)`, whose solution is the fixed point of a proximal gradient
step. Accelerated steps come near it, and Newton's method on the fixed point finishes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .peers.corners import FRICTION, RIDGE, WEIGHT

Prox = Callable[[Tensor, Tensor], Tensor]  # of a point and a step length


def qp(P: Tensor, q: Tensor, G: Tensor, h: Tensor) -> Tensor:
    """Through its dual."""
    spread, free = torch.linalg.solve(P, G.mT), -torch.linalg.solve(P, q)
    y = _minimise(G @ spread, h - _times(G, free), lambda y, _: y.relu())
    return free - _times(spread, y)


def lasso(A: Tensor, b: Tensor) -> Tensor:
    def shrink(x: Tensor, step: Tensor) -> Tensor:
        return x.sign() * (x.abs() - step * WEIGHT).relu()

    return _minimise(A.mT @ A, -_times(A.mT, b), shrink)


def cone(A: Tensor, b: Tensor) -> Tensor:
    def project(x: Tensor, _: Tensor) -> Tensor:
        forces = x.unflatten(-1, (-1, 3))
        normal, sideways = forces.split([1, 2], -1)
        size = sideways.norm(dim=-1, keepdim=True)
        along = (normal + FRICTION * size).relu() / (1 + FRICTION**2)
        edge = torch.cat([along, FRICTION * along * sideways / size], -1)
        return forces.where(size <= FRICTION * normal, edge).flatten(-2)

    ridge = RIDGE * torch.eye(A.shape[-1], dtype=A.dtype)
    return _minimise(A.mT @ A + ridge, -_times(A.mT, b), project)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _minimise(H: Tensor, c: Tensor, prox: Prox) -> Tensor:
    step = 1 / torch.linalg.eigvalsh(H.detach())[:, -1:]

    def move(x: Tensor, H: Tensor, c: Tensor, step: Tensor) -> Tensor:
        return prox(x - step * (_times(H, x) + c), step) - x

    with torch.no_grad():
        x, last, age = torch.zeros_like(c), torch.zeros_like(c), torch.zeros_like(step)
        for _ in range(5000):
            ahead = x + age / (age + 3) * (x - last)
            last, x = x, ahead + move(ahead, H, c, step)
            age = (age + 1) * (((x - ahead) * (x - last)).sum(1, keepdim=True) >= 0)
    for _ in range(3):  # the last step's derivative is the solution's
        x = x.detach()
        slope = torch.func.vmap(torch.func.jacrev(move))(x, H.detach(), c.detach(), step)
        x = x - torch.linalg.solve(slope, move(x, H, c, step))
    assert (move(x, H, c, step).abs() <= 1e-14 * (1 + x.abs().amax(1, keepdim=True))).all()
    return x
