"""A lasso and a cone program in each layer. Every `make(n, m)` returns `solve(A, b) -> x`.

The lasso is min |Ax - b|²/2 + WEIGHT |x|₁. The cone program is min |Ax - b|²/2 + RIDGE |x|²/2,
with each three entries of x in a friction cone.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_mcp import MCP, Game, MCPLayer, Player

Solve = Callable[[Tensor, Tensor], Tensor]
WEIGHT, RIDGE, FRICTION = 2.0, 0.1, 0.6


def ours(kind: str, n: int, m: int) -> Solve:
    def cost(xs: tuple[Tensor], A: Tensor, b: Tensor) -> Tensor:
        (x,) = xs
        penalty = WEIGHT * x.abs().sum() if kind == "lasso" else RIDGE * x.square().sum() / 2
        return (A @ x - b).square().sum() / 2 + penalty

    def cones(xs: tuple[Tensor], *_: Tensor) -> Tensor:
        forces = xs[0].view(-1, 3)
        return FRICTION * forces[:, 0] - forces[:, 1:].norm(dim=1)

    player = Player(n, cost, inequality=None if kind == "lasso" else cones)
    layer = MCPLayer(Game([player], params={"A": (m, n), "b": m}))
    return lambda A, b: layer(A, b).primals[0]


def by_hand(n: int, m: int) -> Solve:
    """The lasso, with a variable for each slope."""

    def F(z: Tensor, A: Tensor, b: Tensor) -> Tensor:
        x, slopes = z.split(n)
        return torch.cat([A.T @ (A @ x - b) + WEIGHT * slopes, -x])

    upper = torch.cat([torch.full((n,), torch.inf), torch.ones(n)])
    layer = MCPLayer(MCP(F, -upper, upper, params={"A": (m, n), "b": m}))
    return lambda A, b: layer(A, b).z[:, :n]


def moreau(kind: str, n: int, m: int) -> Solve:
    """It minimises x'Px/2 + q'x with h - Gx in a cone. The lasso has a bound t for each |x|."""
    from moreau import Cones, Settings
    from moreau.torch import Solver

    eye = torch.eye(n, dtype=torch.float64)
    if kind == "lasso":
        G = torch.cat([torch.cat([eye, -eye], 1), torch.cat([-eye, -eye], 1)])
        cones = Cones(num_nonneg_cones=2 * n)
    else:
        G = -eye * eye.new_tensor([FRICTION, 1, 1]).repeat(n // 3)
        cones = Cones(so_cone_dims=[3] * (n // 3))
    size, rows = G.shape[1], G.nonzero()
    P_pattern = (n * torch.arange(size + 1).clamp(max=n), torch.arange(n).repeat(n))
    G_pattern = (
        torch.searchsorted(rows[:, 0].contiguous(), torch.arange(len(G) + 1)),
        rows[:, 1].clone(),
    )
    solvers: dict[int, Any] = {}

    def solve(A: Tensor, b: Tensor) -> Tensor:
        batch = len(b)
        if batch not in solvers:
            settings = Settings(device="cpu", batch_size=batch, enable_grad=True)
            solvers[batch] = Solver(size, len(G), *P_pattern, *G_pattern, cones, settings)
        P = A.mT @ A + (0 if kind == "lasso" else RIDGE * eye)
        q = torch.nn.functional.pad(-(b[:, None] @ A)[:, 0], (0, size - n), value=WEIGHT)
        values, h = G[G != 0].repeat(batch, 1), b.new_zeros(batch, len(G))
        return solvers[batch].solve(P.flatten(1), values, q, h).x[:, :n]

    return solve


def cvxpylayers(kind: str, n: int, m: int) -> Solve:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, A, b = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(m)
    penalty = WEIGHT * cp.norm1(x) if kind == "lasso" else RIDGE * cp.sum_squares(x) / 2
    cones = [cp.norm(x[i + 1 : i + 3]) <= FRICTION * x[i] for i in range(0, n - 2, 3)]
    cost = cp.Minimize(cp.sum_squares(A @ x - b) / 2 + penalty)
    layer = CvxpyLayer(cp.Problem(cost, [] if kind == "lasso" else cones), [A, b], [x])
    return lambda *params: layer(*params)[0]


PEERS = {make.__name__: make for make in (moreau, cvxpylayers)}
