"""Convex programs on eigenvalues and singular values, each with the same one in CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import torch
from torch import linalg

from torch_mcp import Game, Player

from ..helpers import randn


class Case(NamedTuple):
    game: Game
    sample: Callable  # a batch of its one parameter
    peer: Callable  # from one instance's, as an array, to a CVXPY problem


def symmetric(x):
    """From the entries of the lower triangle."""
    n = int((2 * x.shape[-1]) ** 0.5)
    i, j = torch.tril_indices(n, n)
    places = torch.zeros(n, n, dtype=torch.int64)
    places[i, j] = places[j, i] = torch.arange(len(i))
    return x[..., places]


def program(shape, params, cost, guess=None, **constraints):
    def own(function):
        return lambda xs, p: function(xs[0], p)

    player = Player(shape, own(cost), **{name: own(f) for name, f in constraints.items()})
    return Game([player], params={"p": params}, initial_guess=guess)


def of_matrix(n, cost, guess=None, **constraints):
    def own(function):
        return lambda x, p: function(symmetric(x), p)

    constraints = {name: own(f) for name, f in constraints.items()}
    return program(n * (n + 1) // 2, (n, n), own(cost), guess, **constraints)


def sample_symmetric(n, size=1.0):
    return lambda batch: size * symmetric(randn(batch, n * (n + 1) // 2))


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def distance(X, S):
    return (X - S).square().sum()


def correlation(n, inequality=lambda X, S: linalg.eigvalsh(X), size=0.5):
    game = of_matrix(n, distance, equality=lambda X, S: X.diagonal() - 1, inequality=inequality)
    X = cp.Variable((n, n), symmetric=True)

    def peer(S):
        return minimise(cp.sum_squares(X - S), cp.diag(X) == 1, X >> 0)

    return Case(game, sample_symmetric(n, size), peer)


def graphical_lasso(n):
    def cost(X, S):
        return (S * X).sum() - X.logdet() + 0.2 * X.tril(-1).abs().sum()

    def sample(batch):
        Z = randn(batch, 2 * n, n)
        return Z.mT @ Z / (2 * n)

    def peer(S):
        penalty = 0.1 * cp.sum(cp.abs(X - cp.diag(cp.diag(X))))
        return minimise(cp.trace(S @ X) - cp.log_det(X) + penalty)

    X, start = cp.Variable((n, n), symmetric=True), torch.eye(n)[tuple(torch.tril_indices(n, n))]
    return Case(of_matrix(n, cost, lambda S: (start,)), sample, peer)


def max_cut(n):
    """A linear cost, so that the cone alone holds the solution."""
    rules = {
        "equality": lambda X, S: X.diagonal() - 1,
        "inequality": lambda X, S: linalg.eigvalsh(X),
    }
    X = cp.Variable((n, n), symmetric=True)

    def peer(S):
        return minimise(cp.trace(S @ X), cp.diag(X) == 1, X >> 0)

    return Case(of_matrix(n, lambda X, S: (S * X).sum(), **rules), sample_symmetric(n), peer)


def largest_eigenvalue(n, size=1.0):
    def cost(x, S):
        return linalg.eigvalsh(S + (x - x.mean()).diag()).max() + x.sum() ** 2

    def peer(S):
        x = cp.Variable(n)
        return minimise(cp.lambda_max(S + cp.diag(x)), cp.sum(x) == 0)

    return Case(program(n, (n, n), cost), sample_symmetric(n, size), peer)


def lyapunov(n):
    """Two limits, one of them on a product."""

    def limits(X, A):
        B = A - 3 * torch.eye(n)
        return torch.cat([linalg.eigvalsh(X) - 1, -1 - linalg.eigvalsh(B.T @ X + X @ B)])

    def peer(A):
        X, eye = cp.Variable((n, n), symmetric=True), torch.eye(n).numpy()
        B = A - 3 * eye  # CVXPY 1.7 gets the plain sum of squares of a symmetric variable wrong
        return minimise(
            cp.sum_squares(X - eye) + 2 * cp.trace(X) - n, X >> eye, B.T @ X + X @ B << -eye
        )

    game = of_matrix(n, lambda X, A: X.square().sum(), inequality=limits)
    return Case(game, lambda batch: 4 * randn(batch, n, n).triu(1) / n**0.5, peer)


def rectangular(n, cost, peer, **constraints):
    shape = n, max(1, n - 2)
    game = program(shape, shape, cost, **constraints)
    return Case(game, lambda batch: randn(batch, *shape), lambda S: peer(cp.Variable(shape), S))


def completion(n):
    seen = (torch.arange(n * max(1, n - 2)).square() % 7 < 3).view(n, -1).double()
    return rectangular(
        n,
        lambda X, S: distance(seen * X, seen * S) + 2 * linalg.matrix_norm(X, "nuc"),
        lambda X, S: minimise(cp.sum_squares(cp.multiply(seen.numpy(), X - S)) + 2 * cp.normNuc(X)),
    )


def spectral_norm(n):
    return rectangular(
        n,
        lambda X, S: distance(X, S) + 2 * n * linalg.svdvals(X)[0],
        lambda X, S: minimise(cp.sum_squares(X - S) + 2 * n * cp.sigma_max(X)),
    )


def contraction(n, inequality=lambda X, S: 1 - linalg.svdvals(X)):
    def peer(X, S):
        return minimise(cp.sum_squares(X - S), cp.sigma_max(X) <= 1)

    return rectangular(n, distance, peer, inequality=inequality)


def nuclear_ball(n):
    def peer(X, S):
        return minimise(cp.sum_squares(X - S), cp.normNuc(X) <= 2)

    return rectangular(n, distance, peer, inequality=lambda X, S: 2 - linalg.svdvals(X).sum())


PROBLEMS = {
    "correlation": correlation,
    "correlation by the least": lambda n: correlation(n, lambda X, S: linalg.eigvalsh(X)[0]),
    "correlation from afar": lambda n: correlation(n, size=100.0),
    "graphical lasso": graphical_lasso,
    "max cut": max_cut,
    "largest eigenvalue": largest_eigenvalue,
    "a large one": lambda n: largest_eigenvalue(n, 1e3),
    "a small one": lambda n: largest_eigenvalue(n, 1e-3),
    "lyapunov": lyapunov,
    "completion": completion,
    "spectral norm": spectral_norm,
    "contraction": contraction,
    "contraction by the norm": lambda n: contraction(n, lambda X, S: 1 - linalg.norm(X, 2)),
    "nuclear ball": nuclear_ball,
}
