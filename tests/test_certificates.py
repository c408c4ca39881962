"""`infeasible` and `unbounded`, against SciPy's linear programs."""

import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from torch_mcp import LCP, MCP, QP, MCPLayer, Solution, Status

from .helpers import randn, tensor

G = [[[-1.0], [1.0]], [[-1.0], [1.0]], [[1.0], [1.0]]]
H = [[-1.0, 2.0], [-1.0, 0.0], [1.0, 2.0]]  # solvable, infeasible and unbounded


def is_feasible(*blocks):
    G, h, A, b = (torch.as_tensor(x).numpy() for x in blocks)
    return linprog(np.zeros(G.shape[1]), G, h, A, b, (None, None)).status == 0


@pytest.mark.parametrize(("rank", "rows"), [(0, 9), (2, 4), (2, 10), (6, 12)])
def test_convex_qps(backend, rank, rows):
    count = 64 if backend == "simd" else 12
    root, q = randn(count, rank, 6), randn(count, 6)
    G, h, A, b = randn(count, rows, 6), randn(count, rows), randn(count, 1, 6), randn(count, 1)
    layer = MCPLayer(QP(6, rows, 1), backend=backend, on_failure="ignore")
    solution = layer(root.mT @ root, q, G, h, A, b)
    feasible = torch.tensor([is_feasible(*one) for one in zip(G, h, A, b, strict=True)])
    cones = torch.cat([G, q[:, None]], 1), torch.cat([A, root], 1)
    descends = [
        is_feasible(above, [0] * rows + [-1], level, [0] * (1 + rank))
        for above, level in zip(*cones, strict=True)
    ]
    assert torch.equal(solution.infeasible, ~feasible)
    assert torch.equal(solution.unbounded, feasible & torch.tensor(descends))
    assert (solution.status[solution.infeasible | solution.unbounded] == Status.DIVERGED).all()
    assert not solution.solved.all()


def test_a_qp_with_a_falling_ray_but_no_feasible_point_is_only_infeasible(backend):
    layer = MCPLayer(QP(2, 2), backend=backend, on_failure="ignore")
    solution = layer(torch.zeros(2, 2).double(), [1.0, 0.0], [[0, 1], [0, -1]], [0.0, -1e-3])
    assert solution.infeasible and not solution.unbounded


def test_monotone_lcps(backend):
    root, skew, q = randn(32, 1, 5) * (torch.arange(5) < 2), randn(32, 5, 5), randn(32, 5)
    M = root.mT @ root + skew - skew.mT
    solution = MCPLayer(LCP(5), backend=backend, on_failure="ignore")(M, q)
    empty = [
        linprog(np.zeros(5), -m, v).status == 2 for m, v in zip(M.numpy(), q.numpy(), strict=True)
    ]
    assert solution.infeasible.tolist() == empty and any(empty)
    assert not solution.unbounded.any()


def test_a_failure_with_no_certificate_claims_nothing():
    rootless = MCP(lambda z, t: z.exp() + t, [-np.inf], None, params={"t": ()})
    solution = MCPLayer(rootless, on_failure="ignore")(1.0)
    assert not (solution.solved or solution.infeasible or solution.unbounded)


def test_certificates_follow_the_solution_everywhere():
    layer, q = MCPLayer(QP(1, 2), on_failure="ignore"), tensor([1.0], grad=True)
    solution = layer([[0.0]], q, tensor(G), tensor(H))
    mapped = torch.func.vmap(lambda g, h: layer([[0.0]], q, g, h))(tensor(G), tensor(H))
    stored = pickle.loads(pickle.dumps(solution))
    for each in (solution, mapped, stored, solution.to(torch.float32), solution.detach()[:]):
        assert each.infeasible.tolist() == [False, True, False]
        assert each.unbounded.tolist() == [False, False, True]
    bare = Solution(solution.z, solution.status, solution.residual, solution.iterations)
    assert bare.infeasible.tolist() == [False] * 3


def test_a_feasible_point_far_away_is_not_ruled_out():
    """The equalities' coefficients are 1e-9, so a ray along them has slopes that look like none."""
    G, A, x = randn(24, 20, 12), randn(24, 4, 12), randn(24, 12, 1)
    h, b = (G @ x)[..., 0] + 0.1, (A @ x)[..., 0]
    q = -(G.mT @ randn(24, 20, 1).abs())[..., 0]
    layer = MCPLayer(QP(12, 20, 4), on_failure="ignore")
    solution = layer(torch.zeros(12, 12).double(), q / 1e9, G, 1e9 * h, A / 1e9, b)
    assert not solution.infeasible.any() and solution.solved.all()
