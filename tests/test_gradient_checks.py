"""A derivative is right, or the call says that it may not be."""

import ast
import math
import re
import warnings

import pytest
import torch
from torch.autograd import gradcheck

from torch_mcp import (
    MCP,
    QP,
    Agent,
    Game,
    MCPLayer,
    Player,
    SlowWarning,
    SolveWarning,
    TrajectoryGame,
    dynamics,
)
from torch_mcp.compiler import _model
from torch_mcp.compiler.ir import _derivatives
from torch_mcp.compiler.ir._expressions import ADD
from torch_mcp.compiler.rules import _elementwise
from torch_mcp.compiler.tapes import _pieces, _pullback
from torch_mcp.runtime._run import Run

from .helpers import close, gradient, randn, tensor, without_tape
from .problems import degenerate, grids

COUNT = 60
KINDS = {"degenerate": (1, 0), "badly scaled": (0, 2), "both": (1, 1)}


@pytest.fixture
def refused(monkeypatch):
    """The instances whose latest derivative failed its check. The warning lists the first five."""
    latest, differentiate = [], Run.differentiate

    def spy(*arguments):
        latest[:] = failed = differentiate(*arguments)
        return failed

    monkeypatch.setattr(Run, "differentiate", spy)
    return latest


def check_random_programs(kind, players, backend, refused):
    programs = degenerate.sample(COUNT, *KINDS[kind])
    sizes = degenerate.N, degenerate.M, degenerate.EQUALITIES
    layer = MCPLayer(degenerate.curved_game(players) if players else QP(*sizes), backend=backend)
    point, moves = (programs.q, programs.s), programs.moves()
    solutions, counts = [], torch.ones(COUNT) > 0

    def loss(q, s, init=None):
        solution = layer(*(programs.as_game if players else programs.as_qp)(q, s), init=init)
        solutions.append(solution)
        return (solution.z[..., : degenerate.N] * programs.unit * programs.weights).sum(-1)

    def backward():
        q, s = (x.clone().requires_grad_() for x in point)
        slopes = gradient(loss(q, s), q, s)
        return sum((slope * move).sum(1) for slope, move in zip(slopes, moves, strict=True))

    def forward():
        return torch.func.jvp(loss, point, moves)[1]

    found = []
    for mode in (backward, forward):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", SolveWarning)
            refused.clear()
            found.append(mode())
        texts = " ".join(str(warning.message) for warning in seen)
        assert solutions[-1].exact.all() or re.search("inexact|not solved", texts)
        if refused:
            assert ast.literal_eval(re.search(r"singular.*?(\[.*?\])", texts)[1]) == refused[:5]
            counts[refused] = False
    layer.on_failure = "ignore"
    steps = tensor([[3e-4, 1e-5], [-3e-4, -1e-5]])
    nearby = (x + steps[..., None, None] * move for x, move in zip(point, moves, strict=True))
    ahead, behind = loss(*nearby, solutions[0])
    differences = (ahead - behind) / (2 * steps[0, :, None])
    for solution in solutions:
        counts &= solution.exact.reshape(-1, COUNT).all(0)
    for slopes in found:
        agrees = torch.isclose(slopes, differences, 1e-4, 1e-4).any(0)
        assert counts.sum() >= 0.9 * COUNT and (counts & agrees).sum() >= 0.8 * COUNT
        # Where multipliers are huge or curvature is slight, the differences are what is wrong.
        close(slopes[counts & ~agrees], programs.slopes(*moves)[counts & ~agrees], 1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("players", [0, 1, 2], ids=["qp", "program", "game"])
def test_random_programs_against_finite_differences(kind, players, backend, refused):
    check_random_programs(kind, players, backend, refused)


def test_huge_multipliers_that_cancel_do_not_pass_an_error_off_as_rounding():
    """The third equality may be 0.3 times the first, less 0.7 times the second."""
    programs = degenerate.sample(200, 1, 0)
    layer = MCPLayer(degenerate.curved_game(1), on_failure="ignore")
    params = programs.as_game(programs.q, programs.s)
    init, n = layer(*params).z, degenerate.N
    init[:, :n] += 1e6 * degenerate.times(torch.eye(n) - programs.fixed, randn(200, n))
    init[:, n : n + 3] += 1e16 * tensor([0.3, -0.7, -1])
    solution = layer(*params, init=init)
    errors = degenerate.times(programs.fixed, solution.z[:, :n] - programs.s)
    assert solution.exact.sum() >= 180
    close(errors[solution.exact], 0, 1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("route", ["auto", "ldl"])
def test_random_qps_on_their_own_routes(kind, route, refused):
    check_random_programs(kind, 0, route, refused)


@pytest.mark.parametrize("cost", [1e-6, 1e6, 1e12])
def test_dense_qps_in_odd_units(cost):
    programs = degenerate.sample(200, 0, 2)._replace(cost=tensor([[cost]]).expand(200, 1))
    q, held = programs.q.requires_grad_(), torch.cat([programs.A, programs.G[:, :3]], 1)
    x = MCPLayer(QP(7, 6, 3))(*programs.as_qp(q, programs.s)).x * programs.unit
    free = torch.linalg.svd(held).Vh[:, 6:]
    inverse = free.mT @ free / (free @ programs.P @ free.mT)
    close(gradient(x * programs.weights, q), -degenerate.times(inverse, programs.weights))


def test_the_prices_of_a_power_grid(backend):
    """The slope of the least cost by a load is the multiplier of its balance."""
    problem, load = grids.random_grid(seed=13, buses=24, shortest=1e-4)
    solution = MCPLayer(problem, backend=backend, on_failure="ignore")(load.requires_grad_())
    price, slope = -solution.equality_multipliers[0].detach(), gradient(solution.objective, load)
    assert solution.solved.all()
    close(slope.flatten(1) / price.abs().max(), price / price.abs().max(), 1e-6)


def test_an_arm_with_a_mass_matrix(backend):
    def step(x, u, mass):
        c = (1 + x[1].cos()) / 2
        inertia = torch.stack([1 + mass + 2 * c, c, c, mass]).view(2, 2)
        speed = x[2:] + 0.2 * torch.linalg.solve(inertia, u)
        return torch.cat([x[:2] + 0.2 * speed, speed])

    def cost(xs, us, _):
        return (xs[0][:2] - 1).square().sum() + 0.1 * us[0].square().sum()

    game = TrajectoryGame([Agent(dynamics.Dynamics(step, 4, 2), cost)], 5, params={"mass": ()})
    layer, x0 = MCPLayer(game, backend=backend), tensor([[0.0] * 4])
    assert gradcheck(lambda m: layer(x0, m).controls[0], tensor(1.5, True), check_forward_ad=True)


def test_a_hessian_under_no_grad(backend):
    def F(z, t):
        return z - t + 0.3 * torch.linalg.solve(1 + (z * z + t * t).diag(), tensor([1, 2]))

    layer, t = MCPLayer(MCP(F, [-9, -9], 9, params={"t": 2}), backend=backend), tensor([0.7, 1.1])
    slope = torch.func.grad(lambda t: layer(t).z.square().sum())
    expected = torch.stack([slope(t + h) - slope(t - h) for h in 1e-5 * torch.eye(2).double()])
    with torch.no_grad():
        close(torch.func.jacfwd(slope)(t), expected / 2e-5, 1e-6)


def cubed(slope, curvature=None):
    """z³ + z = t, by a custom function whose derivatives may be wrong."""

    def power(exponent, derivative):
        class Power(torch.autograd.Function):
            generate_vmap_rule = True
            forward = staticmethod(lambda x: x**exponent)
            setup_context = staticmethod(lambda ctx, inputs, _: ctx.save_for_backward(*inputs))
            backward = staticmethod(lambda ctx, grad: grad * derivative(*ctx.saved_tensors))

        return Power.apply

    square = power(2, lambda x: curvature * x) if curvature else torch.square
    cube = power(3, lambda x: slope * square(x))
    return MCPLayer(MCP(lambda z, t: cube(z) + z - t, [-math.inf], None, params={"t": 1}))


@without_tape
def test_a_custom_derivative_that_is_wrong_warns():
    t = tensor([2.0], grad=True)
    close(gradient(cubed(3)(t).z, t), 1 / 4)
    with pytest.warns(SolveWarning, match="disagrees with their finite differences") as seen:
        cubed(3.01)(t)
    assert seen[0].filename == __file__


@without_tape
def test_a_second_derivative_that_is_wrong_warns_when_it_is_used():
    t = tensor([2.0], grad=True)
    close(gradient(gradient(cubed(3, 2)(t).z, t, create_graph=True), t), -6 / 64)
    slope = gradient(cubed(3, 5)(t).z, t, create_graph=True)
    close(slope, 1 / 4)
    with pytest.warns(SolveWarning, match="second derivative"):
        gradient(slope, t)


def sine():
    problem = MCP(lambda z, t: 2 * z + z.sin() - t.sinh(), [-9, -9], 9, params={"t": 2})
    layer, t = MCPLayer(problem), randn(2, grad=True)
    z = layer(t).z
    close(gradient(z, t), t.cosh() / (2 + z.cos()))
    return layer.explain(t)


def test_a_tape_with_a_wrong_jacobian_is_not_used(monkeypatch):
    monkeypatch.setitem(_derivatives._SLOPES, "sin", lambda a, b, f: (1.01,))
    with pytest.warns(SlowWarning, match="Jacobian disagrees"):
        sine()


def test_a_tape_with_a_wrong_gradient_is_not_used(monkeypatch):
    def doubled(piece, wanted):
        right = _pieces.pull_back(piece, wanted)
        return right._replace(slopes=piece.expressions.apply(ADD, right.slopes, right.slopes))

    monkeypatch.setattr(_pullback, "pull_back", doubled)
    assert "torch.func" not in sine()


def test_a_tape_with_a_wrong_value_is_not_used(monkeypatch):
    monkeypatch.setitem(_elementwise.ELEMENTWISE, "sinh", lambda x: x)
    with pytest.warns(SlowWarning, match="disagrees with the eager"):
        sine()


def test_the_pullback_of_a_learned_network_passes_its_check():
    net = torch.nn.Sequential(torch.nn.Linear(3, 90), torch.nn.Tanh(), torch.nn.Linear(90, 90))
    problem = MCP(lambda z, t: z + net(z)[:3] - t, [0, 0, 0], None, params={"t": 3})
    assert _model.compile_problem(problem, {}).pullback([True] * 5).kernels


def test_doubts_can_be_masked(backend):
    """w x² has a minimum only if w is positive, and exp(-x) only tends to zero."""
    game = Game([Player((), lambda xs, w: w * xs[0] ** 2)], params={"w": ()})
    layer = MCPLayer(game, backend=backend, on_failure="ignore")
    w = tensor([[1.0, -1.0, math.nan]])
    for solution in (layer(w), layer(w.clone().requires_grad_()), torch.vmap(layer)(w)):
        assert solution.at_minimum.tolist() == [[True, False, False]]
        assert solution.to(torch.float32).detach()[0, :2].exact.all() and not solution.exact[0, 2]
    assert layer(w[0, :1]).at_minimum and layer(w[0, :1]).exact
    fading = MCP(lambda z, t: t - (-z).exp(), [-math.inf], None, params={"t": ()})
    with pytest.warns(SolveWarning, match=r"inexact, first at \[1\]"):
        solution = MCPLayer(fading, backend=backend)(tensor([1.0, 0.0]))
    assert solution.solved.all() and solution.exact.tolist() == [True, False]
