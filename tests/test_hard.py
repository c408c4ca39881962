"""Solvable problems on which Newton's method overshoots, collapses or crawls."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

from torch_mcp import MCP, QP, Game, MCPLayer, Player, SparseValues, Status
from torch_mcp.backends.tensor._dense import DenseSystem

from .helpers import close, gradient, randn, tensor
from .problems.spectral import program
from .test_corners import corner_count

INF = math.inf


def test_a_diode_in_series_with_a_resistor(backend):
    def currents(v, p):
        return p[0] * (v / 0.026).expm1() - (p[1] - v) / 1e3

    p = tensor([[leak, volts] for leak in (1e-9, 1e-16, 1e-30) for volts in (5, 400)], grad=True)
    v = MCPLayer(MCP(currents, [-INF], None, params={"p": 2}), backend=backend)(p).z[:, 0]
    close(v, 0.026 * ((p[:, 1] - v) / 1e3 / p[:, 0]).log1p(), 1e-10)
    close(gradient(v, p)[:, 1], 1 / (1 + 1e3 * p[:, 0] * (v / 0.026).exp() / 0.026))


def test_an_exponential_that_is_flat_to_rounding():
    leak = tensor([1e-15, 1e-25, 1e-40])
    layer = MCPLayer(MCP(lambda v, a: a * (30 * v).exp() - 2, [-INF], None, params={"a": ()}))
    close(layer(leak).z[:, 0], (2 / leak).log() / 30)


def test_an_acid_with_two_protons_in_logarithms():
    def balances(y, k):
        h, oh, both, one, none = y.exp()
        laws = h * oh - 1e-14, h * one - k[0] * both, h * none - k[1] * one
        return torch.stack([*laws, both + one + none - k[2], h - oh - one - 2 * none])

    def charge(y, first, second, total):
        h = math.exp(y)
        return (
            h
            - 1e-14 / h
            - total * (first * h + 2 * first * second) / (h * h + first * h + first * second)
        )

    k = [(a, 1e-4 * a, total) for a in (1e-2, 4e-7) for total in (0.1, 1e-4)]
    solution = MCPLayer(MCP(balances, [-INF] * 5, None, params={"k": 3}))(tensor(k))
    close(solution.z[:, 0], [scipy.optimize.brentq(charge, -40, 3, row, 1e-14) for row in k], 1e-6)


def tip(q):
    links = tensor([1.0, 0.7, 0.4, 0.2])
    return torch.stack([q.cumsum(-1).cos() @ links, q.cumsum(-1).sin() @ links], -1)


def test_reachable_targets_behind_joint_limits():
    def reach(xs, goal):
        return tip(xs[0]) - goal

    arm = Player(4, lambda xs, goal: xs[0] @ xs[0], reach, lower=-2.6, upper=2.6)
    goals = tip(5 * torch.rand(200, 4).double() - 2.5)
    close(tip(MCPLayer(Game([arm], params={"goal": 2}))(goals).primals[0]), goals)


def test_joint_limits_in_bare_equations():
    def pose(q):
        return torch.cat([tip(q), q.sum(-1, True), q[..., :1] - q[..., 1:2]], -1)

    goals = pose(5 * torch.rand(200, 4, dtype=torch.float64) - 2.5)
    layer = MCPLayer(MCP(lambda q, g: pose(q) - g, [-2.6] * 4, 2.6, params={"g": 4}))
    q = layer(goals).z
    close(q - (q - pose(q) + goals).clamp(-2.6, 2.6), 0)


def test_a_free_final_time_does_not_collapse():
    """The quickest way to a point behind is an arc of radius 1 to either side, then its tangent."""
    n, goal = 24, tensor([[-4.0, 1.0], [-3.0, 2.5], [-5.0, 0.7]])

    def motion(xs, goal):
        states, turns, time = xs[0].split([3 * n, n, 1])
        states = torch.cat([torch.zeros(1, 3), states.view(n, 3)])
        heading = states[:-1, 2] + time / n * turns / 2
        moves = time / n * torch.stack([heading.cos(), heading.sin(), turns], 1)
        return torch.cat([(states.diff(dim=0) - moves).flatten(), states[-1, :2] - goal])

    limits = [INF] * 3 * n + [1] * n
    car = Player(4 * n + 1, lambda xs, _: xs[0][-1], motion, lower=[*(-x for x in limits), 0.05],
                 upper=[*limits, 40])  # fmt: skip
    start = torch.eye(4 * n + 1)[-1]
    found = MCPLayer(Game([car], params={"goal": 2}, initial_guess=lambda _: (start,)))(goal)
    x, y = goal[:, 0], torch.stack([goal[:, 1], -goal[:, 1]]) - 1
    arc = (y.atan2(x) + (1 / x.hypot(y)).asin()).remainder(2 * math.pi)
    close((found.primals[0][:, -1] - arc - (x * x + y * y - 1).sqrt()).abs().amin(0), 0, 0.02)


NORMS = {
    "two squares": lambda x: (x[0] ** 2 + x[1] ** 2 + x[2] * x[2]).sqrt(),
    "a dot": lambda x: (x @ x) ** 0.5,
    "a mean": lambda x: (3 * x.square().mean()).sqrt(),
    "weights": lambda x: ((2 * x[:2]).square().sum() / 4 + 4 * (x[2] / 2) ** 2).sqrt(),
    "columns": lambda x: (torch.stack([x, x], 1).square().sum(0) / tensor([4, 4])).sqrt().sum(),
}


@pytest.mark.parametrize("name", NORMS)
def test_a_norm_however_it_is_spelled(name):
    layer = MCPLayer(program(3, 3, lambda x, p: (x - p).square().sum() / 2 + NORMS[name](x)))
    p = (0.6 * randn(16, 3)).requires_grad_()
    (x,), expected = layer(p).primals, p * (1 - 1 / p.norm(dim=1, keepdim=True)).relu()
    close(x, expected)
    close(gradient(x, p), gradient(expected, p))
    assert (x == 0).any()


def test_a_root_that_is_no_norm_is_not_lifted():
    layer = MCPLayer(program(2, 2, lambda x, p: (x @ x + 1).sqrt() + ((x - p) ** 2).sum()))
    assert "corners" not in layer.explain(randn(2))
    assert corner_count(MCPLayer(program(2, 2, lambda x, p: (x @ x).sqrt())), randn(2)) == 1


@pytest.mark.parametrize("radius", [1e-5, 1e-7, 1e-9])
def test_a_thin_ball_tends_to_basis_pursuit(radius):
    A = randn(6, 15)
    b = (randn(16, 15) * (torch.rand(16, 15) < 0.15) + torch.eye(15)[3]) @ A.T
    game = program(
        15, 6, lambda x, b: x.abs().sum(), inequality=lambda x, b: radius - (A @ x - b).norm()
    )
    solution = MCPLayer(game, on_failure="ignore")(b)
    both = torch.cat([A, -A], 1).numpy()
    assert solution.solved.all()
    costs = [scipy.optimize.linprog(np.ones(30), A_eq=both, b_eq=row).fun for row in b.numpy()]
    close(solution.objective[:, 0], costs, 10 * radius + 1e-6)


def test_a_singular_gram_matrix_in_float32():
    M, g = torch.randn(512, 10, 3), torch.randn(512, 3)
    layer = MCPLayer(QP(10, 10), on_failure="ignore")
    solution = layer(M @ M.mT, (M @ g[..., None])[..., 0], -torch.eye(10), torch.zeros(10))
    pairs = zip(M.mT.double().numpy(), -g.double().numpy(), strict=True)
    least = [2 * scipy.optimize.lsq_linear(a, b, (0, INF), "bvls").cost for a, b in pairs]
    assert solution.solved.all()
    close(((solution.x.double()[:, None] @ M.double())[:, 0] + g).square().sum(1),
          tensor(least), 1e-3)  # fmt: skip


def test_max_iterations_bounds_the_sharpening(monkeypatch):
    """The root is so flat that it is never accurate, and every step is counted on tensors."""
    factorize, count = DenseSystem.factorize, []
    monkeypatch.setattr(DenseSystem, "factorize", lambda *x: count.append(1) or factorize(*x))
    problem, taken = MCP(lambda z, t: (z - t) ** 9, [-INF], None, params={"t": 1}), []
    for most in 30, 2000:
        count.clear()
        layer = MCPLayer(problem, backend="dense", max_iterations=most, on_failure="ignore")
        assert layer(tensor([1.0])).solved
        taken.append(len(count))
    assert taken[0] <= 30 + 9 < taken[1] < 250


def sparse(matrix):
    matrix = matrix.tocoo()
    return SparseValues(
        torch.tensor(np.stack(matrix.coords)).long(), tensor(matrix.data), matrix.shape
    )


def test_long_rows_of_large_numbers_are_solved_to_their_rounding():
    """Row exchanges would fill this matrix, so no row of the table may ask for them."""
    n, eye = 30_000, scipy.sparse.eye_array
    A, y = 1e8 * torch.rand(4, n).double(), randn(n)
    b = A @ torch.rand(n).double()
    layer, params = MCPLayer(QP(n, n, 4)), (sparse(eye(n)), -y, sparse(-eye(n)), 0 * y, A, b)
    solution = layer(*params)
    assert solution.status == Status.SOLVED_TO_ROUNDING
    close(solution.x, (y - solution.equality_multipliers @ A).relu(), 1e-9)
    close(A @ solution.x / b, 1, 1e-12)
    backends = layer._read(params, None).outline.backends
    own = backends.get("auto", 1, y.device)
    assert backends.pivoting(own, y.device, 1) is own


def test_a_constraint_whose_gradient_vanishes():
    """Hock and Schittkowski's 13th problem, whose solution (1, 0) has no multipliers."""

    def cost(xs):
        return (xs[0][0] - 2) ** 2 + xs[0][1] ** 2

    player = Player(2, cost, inequality=lambda xs: (1 - xs[0][0]) ** 3 - xs[0][1], lower=0)
    solution = MCPLayer(Game([player], params={}), on_failure="ignore")()
    assert solution.solved and solution.iterations < 200
    close(solution.primals[0], [1, 0], 3e-3)
