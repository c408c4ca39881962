"""Small problems whose solutions have closed forms, which autograd can differentiate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from torch_mcp import LCP, MCP, QP, Game, Player

from ..helpers import close, randn, tensor

INF = math.inf


def relu():
    return MCP(lambda z, theta: z - theta, [0.0], INF, params={"theta": 1})


def cubic():
    return MCP(lambda z, theta: z**3 + z - theta, [-INF], INF, params={"theta": 1})


def gap():
    """Minimise (x - 5)²/2 with 1 <= x <= theta."""
    return program(
        1, lambda x, t: 0.5 * (x - 5) ** 2, inequality=lambda x, t: torch.cat([x - 1, t - x])
    )


def program(n, objective, equality=None, inequality=None, theta=1):
    def own(function):
        return function and (lambda xs, theta: function(xs[0], theta))

    return Game(
        [Player(n, own(objective), own(equality), own(inequality))], params={"theta": theta}
    )


def shared_budget():
    """Two players whose costs are coupled unevenly, and whose shared constraint binds."""
    players = [
        Player(1, lambda xs, t: 0.5 * (xs[0] - t[0]) ** 2 + 0.5 * xs[0] * xs[1]),
        Player(1, lambda xs, t: 0.5 * (xs[1] - t[1]) ** 2),
    ]
    return Game(players, shared_inequality=lambda xs, t: t[2] - xs[0] - xs[1], params={"theta": 3})


def _shared_budget_solution(t):
    first, second, budget = t.unbind(-1)
    price = (first + 0.5 * second - budget) / 1.5
    return torch.stack([budget - second + price, second - price, price], -1)


def _equality_qp_solution(P, q, A, b):
    P = (P + P.mT) / 2
    matrix = torch.cat([torch.cat([P, A.mT], -1), torch.nn.functional.pad(A, (0, 2))], -2)
    return torch.linalg.solve(matrix, torch.cat([-q, b], -1))


def _ball_solution(t):
    length = t.norm(dim=-1, keepdim=True)
    return torch.cat([t / length.clamp(min=1), (length - 1).clamp(min=0) / 2], -1)


def _cardano(t):
    root = (t**2 / 4 + 1 / 27).sqrt()
    return (root + t / 2) ** (1 / 3) - (root - t / 2) ** (1 / 3)


class Entry(NamedTuple):
    problem: Callable
    sample: Callable  # a batch of parameters
    solution: Callable


B = 11  # more than one group of lanes, and not a whole number of them
CATALOGUE = {
    "relu": Entry(relu, lambda: [randn(B, 1)], torch.relu),
    "cubic": Entry(cubic, lambda: [randn(B, 1)], _cardano),
    "every kind of bound": Entry(
        lambda: MCP(
            lambda z, t: z.sinh() - t,
            [-INF, 0, -INF, -0.5, 2],
            [INF, INF, 0.2, 0.5, 2],
            params={"t": 5},
        ),
        lambda: [randn(B, 5)],
        lambda t: t.asinh().clamp(
            tensor([-INF, 0, -INF, -0.5, 2]), tensor([INF, INF, 0.2, 0.5, 2])
        ),
    ),
    "moving bounds": Entry(
        lambda: MCP(
            lambda z, t, a: z - t, lambda t, a: a, lambda t, a: a + a.exp(), params={"t": 3, "a": 3}
        ),
        lambda: [2 * randn(B, 3), randn(B, 3)],
        lambda t, a: t.clamp(a, a + a.exp()),
    ),
    "lcp": Entry(
        lambda: LCP(2),
        lambda: [torch.eye(2) + 0.1 * randn(B, 2, 2), tensor([-2.0, 2.0]) + 0.2 * randn(B, 2)],
        lambda M, q: torch.stack([-q[:, 0] / M[:, 0, 0], 0 * q[:, 1]], -1),
    ),
    "equality qp": Entry(
        lambda: QP(4, n_eq=2),
        lambda: [torch.eye(4) + 0.1 * randn(B, 4, 4), randn(B, 4), randn(B, 2, 4), randn(B, 2)],
        _equality_qp_solution,
    ),
    "projection on a ball": Entry(
        lambda: program(
            3, lambda x, t: 0.5 * (x - t).square().sum(), None, lambda x, t: 1 - x @ x, 3
        ),
        lambda: [0.8 * randn(B, 3)],
        _ball_solution,
    ),
    "shared budget": Entry(
        shared_budget,
        lambda: [tensor([3.0, 2.0, 1.0]) + 0.2 * randn(B, 3)],
        _shared_budget_solution,
    ),
    "no tape": Entry(
        lambda: MCP(
            lambda z, t: z - torch.lgamma(2 + t.square()) + 0.3, [0.0] * 2, INF, params={"t": 2}
        ),
        lambda: [randn(B, 2)],
        lambda t: (torch.lgamma(2 + t.square()) - 0.3).relu(),
    ),
}


def check_entry(entry, layer, device="cpu"):
    """The layer's solutions and gradients are those of the closed form."""
    params = [x.requires_grad_() for x in entry.sample()]
    solution, expected = layer(*(x.to(device) for x in params)), entry.solution(*params)
    assert solution.solved.all()
    close(solution.z.cpu(), expected)
    weights = torch.randn_like(expected)
    found = torch.autograd.grad(solution.z.cpu(), params, weights)
    for ours, theirs in zip(found, torch.autograd.grad(expected, params, weights), strict=True):
        close(ours, theirs, 1e-6)


def trap():
    """Its solution is 2 + t / 2. At the other minimum the constraint is violated, and flat."""

    def room(xs, t):
        return 2 * (-((xs[0] - 2) ** 2)).exp() - 1

    def cost(xs, t):
        return ((xs[0] - 2 - t / 2) * (xs[0] + 40) / 40) ** 2

    player = Player(1, cost, inequality=room)
    return Game([player], params={"t": ()}, initial_guess=lambda t: (tensor([2.0]),))
