"""Random programs that are degenerate, badly scaled or both, around a solution that is known.

In natural units the variables x minimise `(x - s)'P(x - s) / 2 + q'x` subject to `G(x - s) <= room`
and `A(x - s) = 0`. The loss is `weights @ x`, and q and s are differentiated. Both can move a
little in any direction that `moves` gives without a change of active set, so the loss is smooth.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcp import Game, Player

N, M, EQUALITIES = 7, 6, 3
_BINDING = 3


class Programs(NamedTuple):
    P: Tensor
    q: Tensor
    s: Tensor
    G: Tensor
    room: Tensor
    A: Tensor
    weights: Tensor
    fixed: Tensor  # projects on the directions in which x is determined
    # The units that the layer sees: of x, of the inequalities, of the equalities and of the cost.
    unit: Tensor
    row: Tensor
    equation: Tensor
    cost: Tensor

    def moves(self):
        return times(self.fixed, torch.randn_like(self.q)), torch.randn_like(self.s)

    def slopes(self, of_q, of_s):
        """Of the loss along these moves, at the known solution."""
        held = torch.cat([self.A, self.G[:, :_BINDING]], 1)
        free = torch.eye(N) - torch.linalg.pinv(held, rtol=1e-10) @ held
        inverse = torch.linalg.pinv(free @ self.P @ free, atol=1e-11)
        return (self.weights * (of_s - times(inverse, of_q))).sum(1)

    def as_qp(self, q, s):
        """The arguments of `QP(N, M, EQUALITIES)`, whose variables are `x / unit`."""
        unit, cost, row, equation = self.unit, self.cost, self.row, self.equation
        return (
            cost[..., None] * unit[..., None] * self.P * unit[:, None],
            cost * unit * (q - times(self.P, s)),
            row[..., None] * self.G * unit[:, None],
            row * (self.room + times(self.G, s)),
            equation[..., None] * self.A * unit[:, None],
            equation * times(self.A, s),
        )

    def as_game(self, q, s):
        """The arguments of `curved_game`."""
        return self.P, q, s, self.G, self.room, self.A, *self[-4:]


def times(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def sample(count, degenerate, spread):
    """`spread` is the standard deviation of the units' decimal logarithms."""

    def randn(*shape):
        return torch.randn(count, *shape, dtype=torch.float64)

    def sometimes():
        return (torch.rand(count, 1) < 0.4 * degenerate).double()

    basis = torch.linalg.qr(randn(N, N)).Q
    basis = basis.where(sometimes()[..., None] == 0, torch.eye(N))
    curvatures = 10 ** (randn(N) / 2 - 3 * sometimes() * torch.rand(count, N))
    flat = sometimes() * basis[..., -1]  # nothing reads this direction
    fixed = torch.eye(N) - flat[:, None] * flat[..., None]
    P = fixed @ (basis * curvatures[:, None]) @ basis.mT @ fixed
    A, G = randn(EQUALITIES, N) @ fixed, randn(M, N) @ fixed
    # Rows that repeat others, exactly or but for rounding.
    for rows, i, other in (
        (A, 2, lambda: 0.3 * A[:, 0] - 0.7 * A[:, 1]),
        (G, 1, lambda: G[:, 0]),
        (G, 2, lambda: G[:, 0] + A[:, 0]),
    ):
        rows[:, i] = other().where(sometimes() > 0, rows[:, i])
    binds = torch.arange(M) < _BINDING
    forces = binds * (0.5 + torch.rand(count, M, dtype=torch.float64))
    q = -times(G.mT, forces) - times(A.mT, randn(EQUALITIES))
    units = (10 ** (spread * randn(size)) for size in (N, M, EQUALITIES))
    room, cost = (~binds).double().expand(count, M), 10 ** (3 * spread * randn(1))
    return Programs(P, q, randn(N), G, room, A, times(fixed, randn(N)), fixed, *units, cost)


def curved_game(players):
    """The programs with a cubic term and curved constraints. Of two players, each has some of the
    variables and the second feels the first more, so that the Jacobian is not symmetric.
    """
    shapes = {"P": (N, N), "q": N, "s": N, "G": (M, N), "room": M, "A": (EQUALITIES, N)}
    units = {"unit": N, "row": M, "equation": EQUALITIES, "cost": 1}

    def objective(k):
        def function(xs, P, q, s, G, room, A, unit, row, equation, cost):
            x = unit * torch.cat(xs)
            force = P @ (x - s)
            extra = force.pow(4).sum() + k * (G[0] @ (x - s)) ** 2
            return cost[0] * ((x - s) @ force / 2 + q @ x + extra)

        return function

    def equality(xs, P, q, s, G, room, A, unit, row, equation, cost):
        return equation * (A @ (unit * torch.cat(xs) - s)).sinh()

    def inequality(xs, P, q, s, G, room, A, unit, row, equation, cost):
        return row * (room - G @ (unit * torch.cat(xs) - s)).asinh()

    sizes = [N] if players == 1 else [N // 2, N - N // 2]
    return Game(
        [Player(size, objective(k)) for k, size in enumerate(sizes)],
        params=shapes | units,
        shared_equality=equality,
        shared_inequality=inequality,
        initial_guess=lambda P, q, s, G, room, A, unit, *_: ((s + 0.01) / unit).split(sizes),
    )
