import copy
import math
import pickle

import pytest
import torch
from torch.utils._pytree import tree_map

from torch_mcp import LCP, QP, Game, MCPLayer, Player, SparseValues

from .helpers import close, gradient, randn, tensor
from .problems.corners import program
from .test_qp_algebra import FORMS, draw


def cost(x, P, q, *_):
    return (x * (0.5 * (P @ x[..., None])[..., 0] + q)).sum(-1)


def duopoly():
    def firm(i):
        return Player((), lambda xs, c: (c[i] - (10 - xs[0] - xs[1])) * xs[i], lower=0)

    return Game([firm(0), firm(1)], params={"c": 2})


@pytest.mark.parametrize("form", FORMS)
def test_of_a_qp(form):
    problem, params = draw(*FORMS[form])
    solution = MCPLayer(problem)(*(x.requires_grad_() for x in params))
    expected = cost(solution.x, *params)
    close(solution.objective, expected, 1e-10)
    for pair in zip(
        gradient(solution.objective, *params), gradient(expected, *params), strict=True
    ):
        close(*pair)


def test_of_a_qp_with_bad_members(backend):
    """Its slope by h is minus the multiplier."""
    h = tensor([[1, 1], [-2, 1], [math.nan, 1], [math.inf, 1]], grad=True)
    P = SparseValues(torch.zeros(2, 1).long(), tensor([1.0]), (1, 1))
    solution = MCPLayer(QP(1, 2), backend=backend, on_failure="ignore")(P, [-3], [[1], [-1]], h)
    close(solution.objective[[0, 3]], [-2.5, -4.5])
    assert solution.objective.isfinite().all()
    close(gradient(solution.objective, h), [[-2, 0], [0, 0], [0, 0], [0, 0]])


def test_of_each_player(backend):
    """A Cournot firm's profit is the square of its output."""
    layer, c = MCPLayer(duopoly(), backend=backend), tensor([[1, 2], [3, 1]], grad=True)
    outputs = (10 - 2 * c + c.flip(1)) / 3
    close(layer(c).objective, -outputs.square())
    close(gradient(layer(c).objective[:, 0], c), gradient(-outputs[:, 0].square(), c))


def test_every_kind_of_derivative():
    layer, c = MCPLayer(duopoly()), tensor([1, 2], grad=True)
    both = lambda c: layer(c).objective * layer(c).z  # noqa: E731
    assert torch.autograd.gradcheck(both, c, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(both, c, check_fwd_over_rev=True)
    hessians = torch.func.vmap(torch.func.hessian(lambda c: layer(c).objective[0]))(c.expand(3, 2))
    close(hessians, tensor([[-8, 4], [4, -2]]) / 9)


def test_on_a_corner():
    """The least of (x - p)²/2 + |x| is Huber's function."""
    layer = MCPLayer(program(3, lambda x, p: ((x - p).square() / 2 + x.abs()).sum(), {"p": 3}))
    p = tensor([0.4, -3, 2], grad=True)
    close(layer(p).objective, [0.08 + 2.5 + 1.5])
    close(gradient(layer(p).objective, p), [0.4, -1, 1])


def test_it_follows_the_solution_around():
    solution = MCPLayer(duopoly())(randn(2, 3, 2).float())
    assert solution.objective.shape == (2, 3, 2) and solution.objective.dtype == torch.float32
    close(solution[1, 2].objective, solution.objective[1, 2])
    assert solution.to(torch.float64).objective.dtype == torch.float64
    for twin in (pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution), solution.detach()):
        assert torch.equal(twin.objective, solution.objective)
    assert MCPLayer(duopoly())(randn(0, 2)).objective.shape == (0, 2)


def test_a_problem_with_no_cost_has_none():
    with pytest.raises(AttributeError, match="no objective"):
        _ = MCPLayer(LCP(1))([[1.0]], [1.0]).objective
    layer, q = MCPLayer(LCP(1)), randn(2, 3, 1)
    for _ in range(2):
        flat = tree_map(lambda x: x.reshape(-1, *x.shape[2:]), layer(tensor([[1]]), q))
        assert flat.z.shape == (6, 1) and not hasattr(flat, "objective")
