"""Faults that users have reported of other optimization layers, each on a small input."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.func import grad, hessian, jacfwd, jvp, vmap

from torch_mcp import MCP, QP, Homotopy, MCPLayer, Status

from .helpers import close, gradient, tensor
from .problems.catalogue import cubic, gap, program, relu

INF = math.inf


@pytest.fixture
def layer(backend):
    return lambda problem, **options: MCPLayer(problem, backend=backend, **options)


def one_variable(F, lower=0.0, upper=INF):
    return MCP(F, [lower], [upper], params={"theta": 1})


def test_all_zero_constraint_rows(layer):
    zero, q = tensor([0.0]), tensor([1.0], grad=True)
    solution = layer(QP(1, 1, 1))(tensor([[1.0]]), q, zero[None], zero, zero[None], zero)
    close(solution.x, -1)
    close(gradient(solution.x, q), -1)


@pytest.mark.parametrize("create_graph", [False, True])
def test_infinite_right_hand_side(layer, create_graph):
    params = [tensor(v, grad=True) for v in ([[1.0]], [-1.0], [[1.0]], [[INF], [0.5]])]
    solution = layer(QP(1, 1))(*params)
    close(solution.z, [[1, 0], [0.5, 0.5]])
    slopes = gradient(solution.x[0], *params, create_graph=create_graph)
    for slope, expected in zip(slopes, (-1, -1, 0, 0), strict=True):
        close(slope, expected)


def test_no_inequalities_or_no_constraints(layer):
    close(layer(QP(1))(tensor([[1.0]]), tensor([-3.0])).x, 3)
    close(
        layer(QP(2, n_eq=1))(torch.eye(2), torch.zeros(2), torch.ones(1, 2), torch.ones(1)).x, 0.5
    )


def test_zero_linear_cost_and_zero_upstream_gradient(layer):
    b = tensor([[1.0], [0.0]], grad=True)
    x = layer(QP(2, n_eq=1))(torch.eye(2), torch.zeros(2), torch.ones(1, 2), b).x
    close(x, b / 2)
    close(gradient(x, b), 1)
    assert (gradient(0 * x, b) == 0).all()


def test_constant_row_and_unused_variable(layer):
    problem = MCP(
        lambda z, t: torch.cat([z[:1] - t, torch.tensor([2.0])]), [0, 0], INF, params={"t": 1}
    )
    close(layer(problem)(tensor([[3.0], [-1.0]])).z, [[3, 0], [0, 0]])


@pytest.mark.parametrize("upper", [INF, 3.0])
def test_no_start_with_infinite_bounds(layer, upper):
    close(layer(MCP(lambda z: z - 1, [-INF], upper, params={}))().z, 1)


def test_fixed_variable(layer):
    close(layer(one_variable(lambda z, t: z - t, 2, 2))(tensor([5.0])).z, 2)


def test_infeasible_members_fail_alone_and_have_no_gradient(layer):
    theta = tensor([[2.0], [0.0], [3.0]], grad=True)
    solution = layer(gap(), on_failure="ignore")(theta)
    assert solution.solved.tolist() == [True, False, True]
    close(solution.primals[0][[0, 2], 0], [2, 3])
    assert gradient(solution.primals[0], theta)[1] == 0
    close(gradient(solution.primals[0], theta)[:, 0], [1, 0, 1])


def test_hopeless_problems_stop_early(layer):
    for problem in (gap(), one_variable(lambda z, t: t - 1 + 0 * z)):
        solution = layer(problem, max_iterations=10**9, on_failure="ignore")(tensor([0.0]))
        assert solution.status == Status.DIVERGED and solution.iterations < 40


def test_the_edge_of_feasibility(layer):
    solution = layer(gap(), on_failure="ignore")(tensor([[1 - 1e-5], [1.0], [1 + 1e-5]]))
    assert solution.solved.tolist() == [False, True, True]
    slack = program(
        2,
        lambda v, t: v[0] ** 2 + 1e6 * v[1] ** 2,
        lambda v, t: v[0] - t,
        lambda v, t: torch.stack([1 + v[1] - v[0], v[1]]),
    )
    close(layer(slack)(tensor([1000.0])).primals[0], [1000, 999])


def test_false_minimum_of_the_merit(layer):
    problem = one_variable(lambda z, t: (z - 1) ** 2 - t)
    close(layer(problem)(tensor([1.01]), init=[0.01]).z, 1 + 1.01**0.5)


@pytest.mark.parametrize("small", [1e-8, 1e-13])
def test_ill_conditioned_gradients_are_exact_and_add_up(layer, small):
    problem = MCP(lambda z, t: tensor([1, small]) * z - t, [-INF] * 2, INF, params={"t": 2})
    theta = tensor([1.0, 2.0], grad=True)
    z = layer(problem)(theta).z
    first, second = gradient(z[0], theta), gradient(z[1], theta)
    close(torch.stack([first, second * small]), torch.eye(2), 1e-9)
    close(gradient(z, theta), first + second, 1e-9)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-8])
def test_the_barrier_does_not_bias_the_gradient(layer, tol):
    theta = tensor([0.01], grad=True)
    close(gradient(layer(relu(), tol=tol)(theta).z, theta), 1)


@pytest.mark.parametrize("method", ["auto", "homotopy", Homotopy(epsilon=0.1, tau=0.5)])
def test_step_settings_do_not_leak_into_the_gradient(layer, method):
    theta = tensor([2.0], grad=True)
    close(gradient(layer(cubic(), method=method)(theta).z, theta), 0.25, 1e-10)


def test_second_derivatives_and_forward_mode(layer):
    solver, theta = layer(cubic()), tensor([2.0], grad=True)

    def root(theta):
        return solver(theta).z[0]

    close(gradient(gradient(root(theta), theta, create_graph=True), theta), -3 / 32)
    close(jvp(root, (theta,), (torch.ones_like(theta),))[1], 0.25)
    close(jacfwd(root)(theta), 0.25)
    close(hessian(root)(theta), -3 / 32)


def test_vmap_and_vmap_of_grad(layer):
    solver, theta = layer(relu()), tensor([[-1.0], [2.0]])
    close(vmap(grad(lambda t: solver(t).z[0]))(theta)[:, 0], [0, 1])
    close(vmap(solver)(theta).z[:, 0], [0, 2])


def test_a_captured_weight_gets_its_gradient(layer):
    w = tensor(3.0, grad=True)
    close(gradient(layer(one_variable(lambda z, t: z - w * t, -INF))(tensor([2.0])).z, w), 2)


def test_writing_into_a_preallocated_tensor(layer):
    def F(z, theta):
        out = torch.zeros(1)
        out[0] = z[0] - theta[0]
        return out

    solver, theta = layer(one_variable(F)), tensor([[1 / 3], [-1.0]])
    close(solver(theta).z, theta.relu(), 1e-12)
    close(vmap(jacfwd(lambda t: solver(t).z))(theta).flatten(), [1, 0])


def test_a_bound_that_is_a_parameter(layer):
    theta = tensor([1.0], grad=True)
    z = layer(MCP(lambda z, t: z, lambda t: t, INF, params={"t": 1}))(theta).z
    close(z, 1)
    close(gradient(z, theta), 1)


def test_a_parameter_that_enters_nonlinearly(layer):
    theta = tensor([2.0], grad=True)
    (x,) = layer(program(1, lambda x, t: 0.5 * t**2 * x**2 - x))(theta).primals
    close(x, 0.25)
    close(gradient(x, theta), -0.25)


def test_single_precision_parameters(layer):
    theta = torch.arange(20000.0, 20064.0)[:, None]
    solution = layer(one_variable(lambda z, t: z * z - t))(theta)
    assert (solution.status == Status.SOLVED).all()
    assert torch.equal(solution.z, theta.double().sqrt().float())


def test_a_huge_neighbour_changes_nothing(layer):
    solver = layer(relu())
    assert solver(tensor([[1e-3]])).z[0] == solver(tensor([[1e-3], [1e6]])).z[0]


def test_between_two_float32_layers(layer):
    first, solver, last = nn.Linear(3, 1), layer(relu()), nn.Linear(1, 2)
    x = torch.randn(16, 3)
    found, expected = last(solver(first(x)).z), last(first(x).relu())
    assert found.dtype == torch.float32
    close(gradient(found, first.weight), gradient(expected, first.weight), 1e-5)


def test_a_singular_member(layer):
    solution = layer(one_variable(lambda z, t: t * z - 1, -INF), on_failure="ignore")(
        tensor([[1.0], [0], [2]])
    )
    assert solution.solved.tolist() == [True, False, True]
    close(solution.z[[0, 2], 0], [1, 0.5])


@pytest.mark.parametrize("kind", ["equality", "inequality"])
def test_a_repeated_constraint(layer, kind):
    problem = program(1, lambda x, t: 0.5 * x**2, **{kind: lambda x, t: torch.cat([x - t, x - t])})
    solver, theta = layer(problem), tensor([0.7], grad=True)
    solution = solver(theta)
    close(gradient(solution.primals[0], theta), 1)
    close(gradient(solution.z[1:], theta), 1)  # the multipliers' sum is unique
    close(jacfwd(lambda t: solver(t).primals[0])(theta), 1)


def test_a_linear_program_exact_and_smoothed(layer):
    problem, theta = one_variable(lambda z, t: t + 0 * z, 0, 1), tensor([-1.0], grad=True)
    z = layer(problem)(theta).z
    assert z == 1 and gradient(z, theta) == 0
    assert gradient(layer(problem, smoothing=0.01)(theta).z, theta) < -1e-3


def test_starts_in_the_users_own_variables(layer):
    close(
        layer(MCP(lambda z: z**3 - z, [-INF], INF, params={}))(init=tensor([[1.1], [-1.1]])).z[
            :, 0
        ],
        [1, -1],
    )
    solver, theta = layer(relu()), tensor([[2.0], [-1.0]], grad=True)
    first = solver(theta)
    first.z.sum().backward()
    for init in (first, first.z):
        again = solver(theta, init=init)
        assert (again.iterations < first.iterations).all()
        close(gradient(again.z, theta), theta.grad)


def test_multipliers_are_differentiable(layer):
    theta = tensor([1.0], grad=True)
    problem = program(1, lambda x, t: 0.5 * x**2, inequality=lambda x, t: x - t)
    (multiplier,) = layer(problem)(theta).inequality_multipliers
    close(multiplier, 1)
    close(gradient(multiplier, theta), 1)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_before_and_after_first_use(layer, clone):
    solver = layer(relu())
    for _ in range(2):
        close(clone(solver)(tensor([2.0])).z, 2)
        close(solver(tensor([3.0], grad=True)).z, 3)
