"""Random convex programs made of corners, written once for PyTorch and once for CVXPY."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch.nn import functional

from torch_mcp import Game, Player

SIZE = 5


class Formula(NamedTuple):
    """A vector function of x, in both languages."""

    torch: Any
    cvxpy: Any


def apply(ours, theirs, *inner):
    return Formula(
        lambda x: ours(*(f.torch(x) for f in inner)),
        lambda x: theirs(*(f.cvxpy(x) for f in inner)),
    )


def affine(rng, size):
    """Plain entries of x make corners coincide, which is the harder case."""
    if rng.random() < 0.4:
        matrix, offset = np.eye(SIZE)[rng.permutation(SIZE)[:size]], np.zeros(size)
    else:
        matrix, offset = rng.normal(size=(size, SIZE)) / 2, rng.normal(size=size) / 2
    return Formula(
        lambda x: torch.tensor(matrix) @ x + torch.tensor(offset), lambda x: matrix @ x + offset
    )


def convex(rng, size, depth):
    if depth == 0:
        return affine(rng, size)
    level = float(rng.normal() / 2)

    def inner():
        return convex(rng, size, depth - 1)

    def line():
        return affine(rng, size)

    def stacked():
        parts = [scalar(rng, depth - 1) for _ in range(size)]
        return apply(lambda *a: torch.stack(a), lambda *a: cp.hstack(a), *parts)

    choices = [
        lambda: apply(torch.abs, cp.abs, line()),
        lambda: apply(torch.relu, cp.pos, inner()),
        lambda: apply(
            lambda a: functional.leaky_relu(a, 0.2), lambda a: cp.maximum(a, 0.2 * a), inner()
        ),
        lambda: apply(lambda a: a.clamp(min=level), lambda a: cp.maximum(a, level), inner()),
        lambda: apply(torch.maximum, cp.maximum, inner(), inner()),
        lambda: apply(
            lambda a, b: -torch.minimum(a, b), lambda a, b: -cp.minimum(a, b), line(), line()
        ),
        lambda: apply(
            lambda a: (a - functional.hardtanh(a, -0.3, 0.3)).abs(),
            lambda a: cp.pos(cp.abs(a) - 0.3),
            line(),
        ),
        stacked,
    ]
    return choices[rng.integers(len(choices))]()


def scalar(rng, depth):
    size = int(rng.integers(2, 5))

    def norm(order):
        inner = convex(rng, size, depth)
        inner = apply(torch.relu, cp.pos, inner) if depth else inner
        return apply(lambda a: a.norm(order), lambda a: cp.norm(a, order), inner)

    choices = [
        lambda: apply(torch.sum, cp.sum, convex(rng, size, depth)),
        lambda: apply(torch.max, cp.max, convex(rng, size, depth)),
        lambda: apply(lambda a: -a.min(), lambda a: -cp.min(a), affine(rng, size)),
        lambda: norm(1),
        lambda: norm(2),
        lambda: norm(2),
        lambda: norm(np.inf),
    ]
    return choices[rng.integers(len(choices))]()


class Program(NamedTuple):
    """Minimise |x - p|² / 2 plus the penalties, with each limited function below its limit."""

    penalties: list[Formula]
    limited: list[tuple[Formula, float]]

    def cost(self, x, p):
        return (x - p).square().sum() / 2 + sum(f.torch(x) for f in self.penalties)

    def room(self, x):
        return torch.stack([limit - f.torch(x) for f, limit in self.limited])

    def game(self):
        inequality = (lambda xs, p: self.room(xs[0])) if self.limited else None
        player = Player(SIZE, lambda xs, p: self.cost(xs[0], p), inequality=inequality)
        return Game([player], params={"p": SIZE})

    def solve_outside(self, targets):
        x, p = cp.Variable(SIZE), cp.Parameter(SIZE)
        cost = cp.sum_squares(x - p) / 2 + sum(f.cvxpy(x) for f in self.penalties)
        problem = cp.Problem(cp.Minimize(cost), [f.cvxpy(x) <= top for f, top in self.limited])
        found = []
        for p.value in targets.numpy():
            problem.solve("CLARABEL")
            found.append(x.value)
        return torch.tensor(np.array(found))


def random_program(seed):
    rng = np.random.default_rng(seed)
    penalties = [scalar(rng, int(rng.integers(3))) for _ in range(rng.integers(1, 4))]
    limited = [scalar(rng, int(rng.integers(3))) for _ in range(rng.integers(3))]
    origin = torch.zeros(SIZE, dtype=torch.float64)
    return Program(penalties, [(f, float(f.torch(origin)) + rng.uniform(0.1, 1)) for f in limited])
