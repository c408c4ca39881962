"""Solved means that the answer and its gradient are right, whatever the units."""

import functools
import math

import numpy as np
import pytest
import scipy.optimize
import torch

from benchmarks.control_tasks import TASKS, as_game
from torch_mcp import (
    LCP,
    MCP,
    QP,
    Agent,
    Game,
    MCPLayer,
    Player,
    SolveWarning,
    Status,
    TrajectoryGame,
    dynamics,
    families,
)
from torch_mcp.backends.tensor._dense import DenseSystem

from .helpers import close, gradient, randn, tensor
from .problems.catalogue import CATALOGUE, Entry
from .problems.units import sample_inequality_qp, solve_in_other_units

EYE = functools.partial(torch.eye, dtype=torch.float64)
UNIQUE = CATALOGUE | {
    "inequality qp": Entry(
        lambda: QP(6, 5, 2), sample_inequality_qp, lambda *p: MCPLayer(QP(6, 5, 2))(*p).z
    )
}


def program(backend, shape, objective, params, **rest):
    def own(f):
        return (lambda xs, *p: f(xs[0], *p)) if callable(f) else f

    player = Player(shape, own(objective), **{name: own(f) for name, f in rest.items()})
    return MCPLayer(Game([player], params=params), backend=backend)


@pytest.mark.parametrize("name", UNIQUE)
def test_any_units(name, backend):
    entry = UNIQUE[name]
    for _ in range(4 if backend == "simd" else 1):
        params = [x.requires_grad_() for x in entry.sample()]
        options = {"backend": "auto" if name == "no tape" and backend == "simd" else backend}
        _, z = solve_in_other_units(entry.problem(), params, **options)
        expected, weights = entry.solution(*params), torch.randn_like(z)
        close(z, expected, 1e-6)
        for ours, theirs in zip(
            *(torch.autograd.grad(x, params, weights) for x in (z, expected)), strict=True
        ):
            close(ours, theirs, 1e-6)


class TestDomain:
    def test_a_log_penalty(self, backend):
        def cost(x, w):
            return -x - w * ((1 - x).log() + (1 + x).log())

        layer, w = program(backend, (), cost, {"w": ()}, lower=-5, upper=5), tensor(0.3)
        close(layer(w).primals[0], 1 / (w + (w**2 + 1).sqrt()))

    def test_a_stage_cost(self, backend):
        moves = dynamics.Dynamics(lambda x, u: x + u, 1, 1)
        cost = lambda xs, us: -xs[0][0] - 0.3 * (1 - us[0][0] ** 2).log()
        game = TrajectoryGame([Agent(moves, cost, control_bounds=(-5, 5))], 3)
        w = 0.3 / tensor([[3.0], [2.0], [1.0]])
        close(MCPLayer(game, backend=backend)([[0.0]]).controls[0], 1 / (w + (w**2 + 1).sqrt()))

    def test_a_cost_that_is_nowhere_finite(self, backend):
        layer = program(backend, (), lambda x, w: x * x + (-1 - x * x).log(), {"w": ()})
        layer.on_failure = "ignore"
        assert layer(0.0).status == Status.NON_FINITE_INPUT


class TestSmallVariables:
    @pytest.mark.parametrize(
        "entropy", [lambda x: x * x.log(), lambda x: x.xlogy(x), lambda x: -torch.special.entr(x)]
    )
    def test_softmax_under_a_log_loss(self, backend, entropy):
        cost, total = lambda x, v: entropy(x).sum() - v @ x, lambda x, v: x.sum() - 1
        layer = program(backend, 3, cost, {"v": 3}, equality=total, lower=0)
        v = tensor([[-6.29, -0.23, 3.39], [0, -1, -12], [0, -1, -20], [0, -1, -60]], grad=True)
        log = layer(v).primals[0].log()
        close(log, v.log_softmax(1))
        close(gradient(log[:, 2], v), gradient(v.log_softmax(1)[:, 2], v), 1e-6)
        close(gradient(log[:, 2], v, create_graph=True), gradient(log[:, 2], v), 1e-6)

    def test_a_light_box_sticks(self, backend):
        J = tensor([[0, 1, -0.5], [0, 1, 0.5], *[[1, 0, 0.5], [-1, 0, -0.5]] * 2])
        inverse_mass, E, M = tensor([100, 100, 600]), EYE(2).repeat_interleave(2, 0), 0 * EYE(8)
        M[:6, :6], M[2:6, 6:], M[6:, 2:6], M[6:, :2] = J * inverse_mass @ J.T, E, -E.T, EYE(2) / 4
        v = tensor([0.04, -9.81 * 0.02, 0], grad=True)
        impulses = MCPLayer(LCP(8), backend=backend)(M, torch.cat([J @ v, tensor([0, 0])])).z
        after = (v + inverse_mass * (impulses[:6] @ J))[0]
        close(after, 0)
        close(gradient(after, v)[0], 0, 1e-5)

    def test_the_gradient_at_a_loose_tolerance(self, backend):
        theta = families.sample_merge(64 if backend == "simd" else 3).double().requires_grad_()
        game, weights = families.lane_change(30), randn(30, 6)
        loose = MCPLayer(game, tol=1e-4, backend=backend)(theta)
        tight = MCPLayer(game, tol=1e-10)(theta, init=loose)
        found, right = (gradient(s.primals[0] * weights, theta).flatten(1) for s in (loose, tight))
        assert ((found - right).norm(dim=1) <= 1e-3 * right.norm(dim=1)).all()


class TestScale:
    @pytest.mark.parametrize("wealth", [0.01, 1000.0])
    def test_eating_a_cake(self, backend, wealth):
        discount = 0.95 ** torch.arange(10, dtype=torch.float64)
        cost, budget = lambda c, W: (discount * c**-4 / 4).sum(), lambda c, W: W - c.sum()
        layer = program(backend, 10, cost, {"W": ()}, inequality=budget, lower=0)
        W, share = tensor(wealth, grad=True), discount**0.2 / (discount**0.2).sum()
        eaten = layer(W).primals[0]
        close(eaten / W, share)
        close(gradient(eaten[0], W), share[0])

    @pytest.mark.parametrize("tol", [1e-8, 1e-4])
    def test_a_cost_of_any_size(self, backend, tol):
        P = tensor([1e-12, 1e-6, 1, 1e6, 1e12])[:, None, None] * tensor([1, 2, 3]).diag()
        layer = MCPLayer(QP(3, 3, 1), backend=backend, tol=tol)
        close(
            layer(P, [0] * 3, -EYE(3), [0] * 3, [[1] * 3], [1]).x, tensor([6, 3, 2]) / 11, 100 * tol
        )

    def test_projecting_small_gradients(self, backend):
        M, g = 1e-5 * randn(32, 8, 50), 1e-5 * randn(32, 50)
        M[:, 1] = M[:, 0]
        x = MCPLayer(QP(8, 8), backend=backend)(
            M @ M.mT, (M @ g[..., None])[..., 0], -EYE(8), [0] * 8
        ).x
        pairs = zip(1e5 * M.numpy(), 1e5 * g.numpy(), strict=True)
        right = np.array([v + m.T @ scipy.optimize.nnls(m.T, -v)[0] for m, v in pairs])
        close(1e5 * (g + (x[:, None] @ M)[:, 0]), right)

    def test_a_flat_root(self, backend):
        t = tensor(1e-12, grad=True)
        z = MCPLayer(MCP(lambda z, t: z**3 - t, [0.0], None, params={"t": ()}), backend=backend)(
            t
        ).z
        close(1e4 * z, 1)
        close(3e-8 * gradient(z, t), 1)

    def test_what_cannot_be_sharpened_is_solved_with_a_warning(self, backend):
        endless = MCP(lambda z, t: t / (1 + z * z) ** 2, [-math.inf], None, params={"t": ()})
        with pytest.warns(SolveWarning, match="1 of 1 instances are solved but inexact"):
            solution = MCPLayer(endless, backend=backend, on_failure="raise")(1.0, init=[1.0])
        assert solution.status == Status.SOLVED and solution.residual <= 1e-8

    def test_rounding_inside_the_function_is_not_inexact(self, backend):
        """As when a drone hovers: the thrust and gravity cancel, and leave their rounding."""
        hover = MCP(
            lambda z, t: (9.81 + z) * z.cos() - 9.81 - t, [-math.inf], None, params={"t": 1}
        )
        t = 1e-11 * randn(16, 1)
        assert (MCPLayer(hover, backend=backend)(t).z - t).abs().max() < 1e-14


@pytest.mark.parametrize("distance", [1e-7, 1e-10, 1e-13, 1e-16])
def test_a_drone_that_all_but_hovers_is_not_inexact(distance):
    task = TASKS["quadrotor"]._replace(horizon=10, dt=0.1)
    layer, start = MCPLayer(as_game(task)), task.sample(16)[:, None]
    near = layer(1e-6 * start, tensor(task.weights)).controls[0]
    assert (
        layer(distance * start, tensor(task.weights)).controls[0] - 1e6 * distance * near
    ).abs().max() < 1e-3 * distance + 1e-13


@pytest.mark.parametrize("limit", [1e9, 1e15, 1e20, 3.4e38, 1e200, torch.finfo(torch.float64).max])
def test_a_huge_limit_is_no_limit(backend, limit):
    q, h = tensor([-1, -1], grad=True), tensor([1, limit])
    x = MCPLayer(QP(2, 2), backend=backend)(EYE(2), q, [[1, 1], [-1, -1]], h).x
    close(x, 0.5)
    close(gradient(x[0], q), [-0.5, 0.5])
    cost, below = lambda x, t: (x - t).cosh().sum(), lambda x, t: limit - x
    layer = program(backend, 2, cost, {"t": 2}, inequality=below, lower=[0, -limit], upper=limit)
    close(layer(q).primals[0], [0, -1])
    close(gradient(layer(q).primals[0], q), [0, 1])


class TestFloat32:
    def test_a_row_that_is_the_sum_of_two(self, backend):
        layer = MCPLayer(QP(2, 0, 3), backend=backend, on_failure="ignore")
        A, b = (
            torch.tensor([[1.0, 0], [0, 1], [1, 1]]),
            torch.tensor([[0.3, 0.6, 0.9], [0.3, 0.6, 0.9001]]),
        )
        solution = layer(torch.eye(2), torch.zeros(2), A, b)
        assert solution.solved.tolist() == [True, False]
        close(solution.x[0], [0.3, 0.6], 1e-6)
        assert not layer(*(x.double() for x in (torch.eye(2), torch.zeros(2), A, b[0]))).solved

    @pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
    def test_dependent_rows(self, backend, scale):
        A = scale * torch.randn(50, 2, 6)
        A = torch.cat([A, 0.3 * A[:, :1] - 0.7 * A[:, 1:]], 1)
        b, q = (A @ torch.randn(50, 6, 1))[..., 0], torch.randn(50, 6, requires_grad=True)
        x = MCPLayer(QP(6, 0, 3), backend=backend)(torch.eye(6), q, A, b).x
        A, b, p = A[:, :2].double(), b[:, :2, None].double(), q[..., None].double()
        right = (A.mT @ torch.linalg.solve(A @ A.mT, b + A @ p) - p)[..., 0]
        close(x, right, 1e-4)
        close(gradient(x, q), gradient(right, q), 1e-3)

    def test_a_latin_square_with_mixed_rows(self, backend):
        cells = torch.eye(27).view(27, 3, 3, 3)
        A = torch.cat([cells.sum(k).reshape(27, 9).T for k in (1, 2, 3)])
        mixed, q = (
            (torch.eye(27) + torch.randn(27, 27) / 9) @ A,
            torch.randn(8, 27, requires_grad=True),
        )
        layer, weights, found = MCPLayer(QP(27, 27, 27), backend=backend), torch.randn(27), []
        layer.on_failure = "ignore"  # so degenerate a problem may be called inexact
        for rows in (mixed, A.double()):
            eye = torch.eye(27).to(rows)
            x = layer(0.1 * eye, q.to(rows), -eye, 0 * eye[0], rows, rows.sum(1) / 3).x
            found.append([x, gradient(x * weights, q)])
        for single, double in zip(*found, strict=True):
            close(single, double, 1e-3)

    def test_transport_with_both_marginals(self, backend):
        def marginals(x, cost, a, b):
            return torch.cat([x.sum(1) - a, x.sum(0) - b])

        objective = lambda x, cost, a, b: (cost * x + x * x).sum()
        params = {"cost": (4, 5), "a": 4, "b": 5}
        layer = program(backend, (4, 5), objective, params, equality=marginals, lower=0)
        data = [torch.rand(8, *shape, requires_grad=True) for shape in ((4, 5), (4,), (5,))]
        weights, found = torch.randn(4, 5), []
        for cost, a, b in (data, [x.double() for x in data]):
            plan = layer(cost, a.softmax(1), b.softmax(1)).primals[0]
            found.append([plan, *gradient(plan * weights, *data)])
        for single, double in zip(*found, strict=True):
            close(single, double, 1e-4)


def test_a_rejected_correction_never_reaches_the_gradient():
    class Rejecting(DenseSystem):
        armed = False

        def solve(self, rhs, transposed):
            solution = super().solve(rhs, transposed)
            is_correction = Rejecting.armed and rhs.abs().max() < 1e-6
            return solution * torch.nan if is_correction else solution

    q = randn(3, grad=True)
    x = MCPLayer(QP(3), backend=Rejecting)(2 * EYE(3), q).x
    Rejecting.armed = True
    with pytest.warns(SolveWarning, match="singular"):
        close(gradient(x, q), -0.5)
