import math

import pytest
import torch

from torch_mcp import LCP, MCP, QP, MCPLayer, RecedingHorizon, check_local_nash

from .helpers import close, gradient, randn, tensor
from .problems.corners import program
from .test_planners import GOALS, START, walkers
from .test_qp_algebra import draw
from .test_stages import check_against_differences


def test_limits_that_cannot_both_hold(backend):
    """x²/2 with x >= a and x <= b."""
    h = tensor([[-1, 2], [-1, 0.5], [-30, 40], [-30, math.inf]], grad=True)
    solution = MCPLayer(QP(1, 2), elastic=10, backend=backend)([[1]], [0], [[-1], [1]], h)
    close(solution.x, [[1], [0.5], [10], [10]])
    close(gradient(solution.x, h), [[-1, 0], [0, 1], [0, 0], [0, 0]])


@pytest.mark.parametrize("sizes", [(6, 4, 1, 9), (5, 9, 0, 9), (4, 20, 1, 9)], ids=str)
def test_a_qp_is_the_one_with_slacks(sizes):
    problem, (P, q, G, h, *rest) = draw(*sizes)
    (n, m, p, _), h, pad = sizes, h - 2, torch.nn.functional.pad
    found = MCPLayer(problem, elastic=0.7)(P, q, G, h, *rest)
    rows = torch.cat([pad(G, (0, m)), 0 * pad(G, (0, m))], 1)
    rows[..., n:] = -torch.eye(m).repeat(2, 1)
    wider = pad(P, (0, m, 0, m)), pad(q, (0, m), value=0.7), rows, pad(h, (0, m))
    equalities = (pad(rest[0], (0, m)), rest[1]) if p else ()
    expected = MCPLayer(QP(n + m, 2 * m, p), backend="dense")(*wider, *equalities)
    assert expected.x[:, n:].max() > 0.1
    close(found.x, expected.x[:, :n], 1e-6)


def test_equalities_stay_hard():
    layer = MCPLayer(QP(1, 1, 2), elastic=1, on_failure="ignore")
    solution = layer([[1]], [0], [[1]], [0], [[1], [1]], tensor([[3, 3], [3, 4]]))
    close(solution.x[0], 3)
    assert solution.infeasible.tolist() == [False, True]


def test_a_nonlinear_constraint(backend):
    """The nearest point to p in a disc, which has no points if its squared radius is negative."""
    cost, inside = lambda x, p, _: (x - p).square().sum(), lambda x, _, s: s - x @ x
    problem = program(2, cost, {"p": 2, "s": ()}, inequality=inside)
    layer, p, s = (
        MCPLayer(problem, elastic=2, backend=backend),
        tensor([3, 0]),
        tensor([16, 4, 0.5, -1]),
    )
    solution = layer(p, s)
    close(solution.z[:, 0], [3, 2, 1, 1])
    close(check_local_nash(layer, solution, p, s).curvature[:, 0], [2, 3, 6, 6])


def test_walkers_that_start_too_close():
    start = START * tensor([0.1, 0.1, 0, 0]) + 0.05 * randn(32, 3, 4)
    layer, goals = MCPLayer(walkers(3), elastic=20), GOALS.clone().requires_grad_()
    solution = layer(start, goals)
    multipliers = solution.shared_inequality_multipliers
    assert (multipliers[:, 0] == 20).all() and solution.iterations.max() < 60
    assert torch.stack(solution.controls).abs().max() <= 2
    assert check_local_nash(layer, solution, start, goals).passed.all()
    check_against_differences(lambda: layer(start, goals, init=solution).z.sin().sum(), [goals])
    assert RecedingHorizon(walkers(3), elastic=20)(start[0], GOALS, steps=5).solved.all()


def test_it_can_be_changed_between_calls():
    problem = MCP.primal_dual(
        lambda x, y, a: x - y, lambda x, y, a: x - a, n_x=1, n_y=1, params={"a": 1}
    )
    layer = MCPLayer(problem)
    for elastic, expected in ((None, 5), (2, 2), (3, 3), (None, 5)):
        layer.elastic = elastic
        close(layer(tensor([5])).x, expected)


def test_bad_values_are_named():
    with pytest.raises(ValueError, match="elastic must be above 0"):
        MCPLayer(QP(1, 1), elastic=0)
    with pytest.raises(ValueError, match="elastic=1 needs inequalities.*LCP"):
        MCPLayer(LCP(1), elastic=1)
