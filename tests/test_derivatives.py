import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from torch_mcp import MCP, QP, MCPLayer, SolveWarning, families
from torch_mcp.derivatives._linearization import Linearization

from .helpers import close, gradient, randn, tensor
from .problems.catalogue import CATALOGUE, cubic, gap, program, relu, shared_budget
from .problems.judges import lane_change_gradient_error, squared_plans


def box():
    def F(z, t):
        return z + 0.3 * z**3 + 0.2 * z.roll(1).sin() * t[0] - t

    return MCP(F, lambda t: -1 + 0.1 * t.sin(), 1.0, params={"t": 3})


SMOOTH = {
    "qp": (
        lambda: QP(3, 2, 1),
        lambda: [
            torch.eye(3) + 0.1 * randn(3, 3),
            tensor([-2.0, 0.5, 1]) + 0.1 * randn(2, 3),
            tensor([[1.0, 0, 0.2], [0, 1, 0]]),
            tensor([0.5, 9.0]),
            tensor([[0.1, 1.0, 1.0]]),
            tensor([0.3]),
        ],
    ),
    "box": (box, lambda: [tensor([[0.4, 3.0, -4.0], [-0.3, 0.2, 0.1]])]),
    "game": (shared_budget, lambda: [tensor([[3.0, 2.0, 1.0], [2.5, 2.2, 0.7]])]),
}


@pytest.mark.parametrize("name, smoothing", [("qp", 0), ("box", 0), ("game", 0), ("box", 0.05)])
def test_against_finite_differences(name, smoothing, backend):
    layer = MCPLayer(SMOOTH[name][0](), backend=backend, smoothing=smoothing, tol=1e-11)
    params = [x.requires_grad_() for x in SMOOTH[name][1]()]

    def solve(*params):
        return layer(*params).z

    assert gradcheck(
        solve,
        params,
        check_forward_ad=True,
        check_batched_grad=True,
        check_batched_forward_grad=True,
    )
    assert gradgradcheck(
        solve, params, check_fwd_over_rev=True, check_batched_grad=True, fast_mode=backend != "simd"
    )


@pytest.mark.parametrize("outer", [jacfwd, jacrev])
@pytest.mark.parametrize("inner", [jacfwd, jacrev])
def test_every_order_of_modes(outer, inner):
    entry = CATALOGUE["projection on a ball"]
    layer, theta = MCPLayer(entry.problem()), tensor([[1.0, 2.0, -0.5], [0.1, 0.2, 0.3]])
    close(outer(inner(lambda t: layer(t).z))(theta), outer(inner(entry.solution))(theta))


def test_third_derivative():
    layer = MCPLayer(cubic())
    close(jacrev(hessian(lambda t: layer(t).z[0]))(tensor([2.0])), 21 / 256)


def test_nested_vmap_with_shared_and_batched_parameters(backend):
    entry = CATALOGUE["moving bounds"]
    layer, t, a = MCPLayer(entry.problem(), backend=backend), randn(4, 2, 3), randn(3, 5)

    def transformed(solve):
        slopes = grad(lambda t, a: solve(t, a).square().sum(), (0, 1))
        return vmap(vmap(slopes, (0, None)), (None, 1))(t, a)

    for found, expected in zip(
        transformed(lambda *p: layer(*p).z), transformed(entry.solution), strict=True
    ):
        close(found, expected)


def test_a_jacobian_is_one_solve_against_the_cached_factors(monkeypatch):
    calls, solve = [], Linearization.solve

    def counted(self, rhs, *args, **kwargs):
        solutions = solve(self, rhs, *args, **kwargs)
        (context,) = self.run.backends.contexts  # whose last step would be scaled if it factorized
        calls.append((context.job["scaled"], rhs.shape))
        return solutions

    monkeypatch.setattr(Linearization, "solve", counted)
    layer, theta = MCPLayer(families.lane_change(3)), families.sample_merge(2)
    reverse = jacrev(lambda t: layer(t).primals[0])(theta)
    close(reverse, jacfwd(lambda t: layer(t).primals[0])(theta))
    assert calls == [(False, (36, 2, 135)), (False, (20, 2, 135))]


def test_lane_change_gradient_matches_central_differences():
    error = lane_change_gradient_error(10, 1e-10, families.sample_merge(20))
    assert error.median() <= 6e-9 and error.max() <= 1e-5


def test_a_limit_that_repeats_the_initial_state(backend):
    """At rest, vy >= 0 repeats vy = θ, and only a rise in θ is feasible."""
    layer = MCPLayer(families.lane_change(5), tol=1e-10, backend=backend)
    theta = families.sample_road(6).requires_grad_()
    steps = 1e-5 * torch.eye(10, dtype=torch.float64).view(10, 1, 2, 5)
    with torch.no_grad():
        here, near, far = (squared_plans(layer, theta + k * steps) for k in range(3))
    close(
        gradient(squared_plans(layer, theta), theta).flatten(1),
        (4 * near - 3 * here - far).T / 2e-5,
        1e-4,
    )
    assert gradient(layer(theta).z.square(), theta).abs().max() < 1e5


def test_an_infinite_slope_on_a_bound(backend):
    problem = MCP(lambda z, t: (z / t.exp()).sqrt() - t, [0.0], None, params={"t": 1})
    theta = tensor([[-1.0], [0.5]], grad=True)
    z = MCPLayer(problem, backend=backend)(theta).z
    for create_graph in (False, True):
        close(
            gradient(z, theta, create_graph=create_graph),
            gradient(theta.relu() ** 2 * theta.exp(), theta),
        )


def test_a_solution_that_is_not_unique_warns(backend):
    theta = tensor([1.0], grad=True)
    (x,) = MCPLayer(program(2, lambda x, t: (x.sum() - t) ** 2), backend=backend)(theta).primals
    close(gradient(x, theta), 1)  # the sum is determined
    with pytest.warns(SolveWarning, match="singular"):
        assert gradient(x[0], theta).abs() <= 1


def test_smoothing_has_the_closed_form(backend):
    theta = tensor([[-3.0], [0.0], [0.4], [50.0]], grad=True)
    solution = MCPLayer(relu(), smoothing=0.01, backend=backend)(theta)
    expected = (theta + (theta**2 + 0.04).sqrt()) / 2
    close(solution.z, expected, 1e-10)
    close(gradient(solution.z, theta), gradient(expected, theta))


def test_unsolved_instances_add_nothing_to_a_shared_parameter():
    problem = MCP(lambda z, a, w: z - w * a.sqrt(), [-math.inf], None, params={"a": 1, "w": 1})
    layer, a = MCPLayer(problem, on_failure="ignore"), tensor([[4.0], [math.nan], [9.0]])

    def total(w):
        return layer(a, w).z.square().sum()

    w = tensor([2.0], grad=True)
    for slope in (gradient(total(w), w), grad(total)(w), jacfwd(total)(w)):
        close(slope, 52)
    close(hessian(total)(w), 26)


def test_nan_from_upstream_stays_in_its_instance():
    theta = tensor([[2.0], [3.0], [0.0]], grad=True)
    (x,) = MCPLayer(gap(), on_failure="ignore")(theta).primals
    (slopes,) = torch.autograd.grad(x, theta, tensor([[1.0], [math.nan], [math.nan]]))
    close(slopes[[0, 2], 0], [1, 0])
    assert slopes[1].isnan()


def test_several_forwards_then_several_backwards(backend):
    layer, theta = MCPLayer(cubic(), backend=backend), tensor([[2.0], [10.0]], grad=True)
    loss = layer(theta).z[0] + layer(5 * theta).z[0]
    for _ in range(2):
        close(gradient(loss, theta)[:, 0], [1 / 4 + 5 / 13, 0])


def test_changing_an_input_before_backward_is_an_error():
    theta = tensor([[2.0]], grad=True) * 1
    z = MCPLayer(cubic())(theta).z
    theta += 1
    with pytest.raises(RuntimeError, match="inplace"):
        z.sum().backward()
