"""Affine problems that interior points have no guarantee on."""

import math

import numpy as np
import pytest
import torch

from torch_mcp import LCP, MCPLayer
from torch_mcp.runtime._points import find_vertex
from torch_mcp.solver._lemke import MAX_SIZE


def bimatrix_games(count, rows, columns, levels=None):
    n = rows + columns
    costs = 1 + (
        20 * torch.rand(count, n, n) if levels is None else torch.randint(levels, (count, n, n))
    )
    first = torch.arange(n) < rows
    return costs.double() * (first[:, None] != first)


def natural_residual(M, q, z, lower=0.0, upper=math.inf):
    return np.abs(np.clip(M @ z + q, z - upper, z - lower)).max()


def test_every_bimatrix_game_is_solved(backend):
    M = bimatrix_games(100 if backend == "simd" else 12, 8, 2)
    z = MCPLayer(LCP(10), backend=backend)(M, [-1] * 10).z
    assert max(natural_residual(m, -1, x) for m, x in zip(M.numpy(), z.numpy(), strict=True)) < 1e-9


@pytest.mark.parametrize("levels", [None, 3])
def test_pivoting_alone_on_games_with_and_without_ties(levels):
    for M in bimatrix_games(200, 6, 5, levels).numpy():
        z = find_vertex(M, -np.ones(11), np.zeros(11), np.full(11, np.inf))
        assert natural_residual(M, -1, z) < 1e-9


def test_pivoting_alone_with_every_kind_of_bound():
    lower, upper = np.array(
        [[-np.inf, 0, -np.inf, -0.5, 2, -1e30], [np.inf, np.inf, 0.2, 0.5, 2, 1e30]]
    )
    rng = np.random.default_rng(0)
    for _ in range(100):
        root, skew, q = rng.normal(size=(6, 6)), rng.normal(size=(6, 6)), rng.normal(size=6)
        M = root @ root.T + skew - skew.T
        z = find_vertex(M, q, lower, upper)
        assert natural_residual(M, q, z, lower, upper) < 1e-8


@pytest.mark.parametrize("n", [3, MAX_SIZE + 1])
def test_no_solution_and_too_large_give_nothing(n):
    M = np.eye(n) * (n > MAX_SIZE)
    assert find_vertex(M, -np.ones(n), np.zeros(n), np.full(n, np.inf)) is None
