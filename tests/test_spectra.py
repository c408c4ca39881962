"""Eigenvalues and singular values. The judges are closed forms, Clarabel and differences."""

import cvxpy as cp
import pytest
import torch
from torch import linalg

from torch_mcp import (
    MCP,
    Agent,
    Game,
    MCPLayer,
    Player,
    SlowWarning,
    TrajectoryGame,
    check_local_nash,
    dynamics,
)

from .helpers import close, gradient, randn, tensor
from .problems.spectral import PROBLEMS, distance, of_matrix, program, sample_symmetric, symmetric
from .test_compiler import check_tape
from .test_stages import check_against_differences


def of_eigenvalues(function, S):
    values, vectors = linalg.eigh(S)
    return vectors * function(values)[..., None, :] @ vectors.mT


def onto_simplex(values, total=1.0):
    sums = values.sort(descending=True).values.cumsum(-1) - total
    level = (sums / torch.arange(1, values.shape[-1] + 1)).amax(-1, True)
    return (values - level).relu()


@pytest.mark.parametrize("name", PROBLEMS)
def test_against_clarabel_and_differences(name):
    case = PROBLEMS[name](5)
    layer, p = MCPLayer(case.game), case.sample(4).requires_grad_()
    solution = layer(p)
    assert (solution.exact & solution.at_minimum).all()
    for found, one in zip(solution.objective[:, 0].tolist(), p.detach().numpy(), strict=True):
        assert found == pytest.approx(case.peer(one).solve(cp.CLARABEL), rel=1e-6, abs=1e-8)
    size, scaled = p.detach().std(), (p / p.std()).detach().requires_grad_()
    check_against_differences(
        lambda: (layer(size * scaled).primals[0] / size).sin().sum(), [scaled]
    )


def nearest(n=4, penalty=lambda X: 0, **constraints):
    rules = {name: lambda X, S, f=f: f(X) for name, f in constraints.items()}
    return of_matrix(n, lambda X, S: distance(X, S) / 2 + penalty(X), **rules)


values = linalg.eigvalsh
SPELLINGS = {  # each with what it does to the eigenvalues of S
    "all": (nearest(inequality=values), torch.relu),
    "eigh": (nearest(inequality=lambda X: linalg.eigh(X, "U").eigenvalues), torch.relu),
    "least": (nearest(inequality=lambda X: values(X).min()), torch.relu),
    "a slice": (nearest(inequality=lambda X: -values(-X)[-1:]), torch.relu),
    "scaled": (nearest(inequality=lambda X: (0.5 - values(X)) / 3), lambda x: x.clamp(max=0.5)),
    "both ends": (
        nearest(inequality=lambda X: torch.stack([2 * values(X) + 1, 1 - values(X)])),
        lambda x: x.clamp(-0.5, 1),
    ),
    "radius": (nearest(inequality=lambda X: 1 - values(X).abs().amax()), lambda x: x.clamp(-1, 1)),
    "largest": (nearest(penalty=lambda X: 3 * values(X)[-1]), lambda x: x - onto_simplex(x, 3)),
    "with its place": (
        nearest(penalty=lambda X: -3 * (-values(X)).min(-1).values),
        lambda x: x - onto_simplex(x, 3),
    ),
    "abs": (nearest(penalty=lambda X: values(X).abs().sum()), lambda x: x - x.clamp(-1, 1)),
    "1-norm": (nearest(penalty=lambda X: values(X).norm(1)), lambda x: x - x.clamp(-1, 1)),
    "relu": (
        nearest(penalty=lambda X: 4 * (values(X) - 0.2).relu().mean()),
        lambda x: x - (x - 0.2).clamp(0, 1),
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name):
    (game, function), x = SPELLINGS[name], randn(6, 10, grad=True)
    found = symmetric(MCPLayer(game)(symmetric(x)).primals[0])
    expected = of_eigenvalues(function, symmetric(x))
    close(found, expected)
    close(gradient(found.sin(), x), gradient(expected.sin(), x))


def test_every_backend_and_mode(backend):
    layer, x = MCPLayer(nearest(3, inequality=values), backend=backend), randn(6, grad=True)

    def solve(x):
        solution = layer(symmetric(x))
        return torch.cat([solution.primals[0], solution.inequality_multipliers[0]])

    def expected(x):
        X = of_eigenvalues(torch.relu, symmetric(x))
        return torch.cat([X[tuple(torch.tril_indices(3, 3))], (-values(symmetric(x))).relu()])

    for transform in lambda f: f, torch.func.jacfwd, torch.func.hessian:
        close(transform(solve)(x), transform(expected)(x))


def test_derivatives_where_eigenvalues_coincide():
    """PyTorch's own are NaN there. The projection is smooth, and so has differences."""
    layer = MCPLayer(nearest(inequality=values))
    x = tensor([2.0, 0, 2, 0, 0, -1, 0, 0, 0, -1], grad=True)
    close(symmetric(layer(symmetric(x)).primals[0]), tensor([2.0, 2, 0, 0]).diag())
    assert torch.autograd.gradcheck(lambda x: layer(symmetric(x)).primals[0], x, atol=1e-7)
    assert torch.autograd.gradgradcheck(lambda x: layer(symmetric(x)).primals[0], x, atol=1e-6)


def test_a_second_derivative_through_a_largest_singular_value():
    case = PROBLEMS["spectral norm"](4)
    layer, p = MCPLayer(case.game), (2 * case.sample(1)).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda p: layer(p).z, p, atol=1e-6)


def test_a_whole_matrix_as_the_variable():
    layer = MCPLayer(program((4, 4), (4, 4), distance, inequality=lambda X, S: values(X)))
    S = sample_symmetric(4)(3)
    close(layer(S).primals[0], of_eigenvalues(torch.relu, S))


def test_one_triangle_alone():
    game = of_matrix(4, distance, inequality=lambda X, S: values(X.tril()))
    S = sample_symmetric(4)(3)
    close(symmetric(MCPLayer(game)(S).primals[0]), of_eigenvalues(torch.relu, S))


def test_twenty_by_twenty():
    x = randn(2, 210, grad=True)
    found = symmetric(MCPLayer(nearest(20, inequality=values))(symmetric(x)).primals[0])
    expected = of_eigenvalues(torch.relu, symmetric(x))
    close(found, expected)
    close(gradient(found.sin(), x), gradient(expected.sin(), x))


def test_a_batch_of_matrices_with_limits_of_their_own():
    def limits(x, p):
        return p[:, :1, 0] - values(symmetric(x))

    game = program((2, 6), (2, 3, 3), lambda x, p: distance(symmetric(x), p), inequality=limits)
    p = symmetric(randn(2, 6))
    close(
        symmetric(MCPLayer(game)(p).primals[0]), of_eigenvalues(lambda x: x.minimum(p[:, :1, 0]), p)
    )


def test_elastic_and_smoothing():
    game, S = nearest(inequality=values), 2 * sample_symmetric(4)(5)
    soft, smooth = MCPLayer(game, elastic=1.0)(S), MCPLayer(game, smoothing=0.1)(S)
    close(symmetric(soft.primals[0]), of_eigenvalues(lambda x: x - x.clamp(-1, 0), S))
    close(soft.inequality_multipliers[0], (-values(S)).clamp(0, 1))
    rounded = of_eigenvalues(lambda x: (x + (x * x + 0.4).sqrt()) / 2, S)
    close(symmetric(smooth.primals[0]), rounded)


def test_a_warm_start_and_the_nash_check():
    case = PROBLEMS["correlation"](5)
    layer, p = MCPLayer(case.game), case.sample(8)
    cold = layer(p)
    close(layer(p, init=cold).z, cold.z)
    assert check_local_nash(layer, cold, p).passed.all()


def test_a_shared_cone_in_a_game():
    def cost(i):
        return lambda xs, p: distance(xs[i], p[i]) + (1 - 3 * i) * 0.3 * xs[0].sin() @ xs[1]

    def shared(xs, p):
        return values(symmetric(xs[0] + xs[1]))

    game = Game(
        [Player(6, cost(i)) for i in (0, 1)], shared_inequality=shared, params={"p": (2, 6)}
    )
    layer, p = MCPLayer(game), randn(8, 2, 6, grad=True)
    least = values(symmetric(sum(layer(p).primals)))
    assert least.min() > -1e-12 and (least[:, 1] < 1e-12).any()
    check_against_differences(lambda: layer(p).z.sin().sum(), [p])


def steered(constraints):
    def cost(xs, us):
        return (xs[0][:2] - 2).square().sum() + 0.1 * us[0] @ us[0]

    return TrajectoryGame([Agent(dynamics.unicycle(), cost, constraints=constraints)], 8)


def disc(xs, us):
    (a, b) = us[0]
    return values(torch.stack([1 + a, b, b, 1 - a]).view(2, 2))


def test_a_cone_at_every_step():
    start = (0.3 * randn(4, 1, 4)).requires_grad_()
    found = MCPLayer(steered(disc))(start).controls[0]
    expected = MCPLayer(steered(lambda xs, us: 1 - us[0] @ us[0]))(start).controls[0]
    close(found, expected)
    close(gradient(found.sin(), start), gradient(expected.sin(), start))


def test_a_cone_between_two_agents():
    def near(by_spectrum):
        def limit(a, b):
            x, y = a[:2] - b[:2]
            return (
                values(torch.stack([1 + x, y, y, 1 - x]).view(2, 2))
                if by_spectrum
                else 1 - x * x - y * y
            )

        def agent(i):
            def cost(xs, us):
                return distance(xs[i][:2], 4.0 * i - 2) + 0.1 * us[i] @ us[i]

            return Agent(dynamics.double_integrator(0.3), cost)

        return MCPLayer(TrajectoryGame([agent(0), agent(1)], 5, pair_constraints=limit))

    start = (0.1 * randn(3, 2, 4)).requires_grad_()
    found, expected = (near(by_spectrum)(start).controls[0] for by_spectrum in (True, False))
    close(found, expected)
    close(gradient(found.sin(), start), gradient(expected.sin(), start))


def test_a_matrix_that_is_undefined_at_zero():
    game = nearest(3, penalty=lambda X: linalg.matrix_norm(X / X.norm(), 2))
    layer, x = MCPLayer(game), randn(2, 6, grad=True)
    check_against_differences(lambda: layer(symmetric(x), init=(x,)).z.sin().sum(), [x])


def test_the_largest_eigenvalue_is_maximised():
    """Its corners are concave, and the start is on one."""
    weights = tensor([[1.0, 4, 4], [4, 2, 4], [4, 4, 3]]) / 2
    game = of_matrix(3, lambda X, S: (weights * (X - S) ** 2).sum() - values(X)[-1])
    X = symmetric(MCPLayer(game)(torch.zeros(3, 3).double()).primals[0])
    close(values(X)[:2], 0)
    close(X.diagonal() @ tensor([1.0, 2, 3]), 1)


@pytest.mark.parametrize("n", [1, 2, 6])
def test_as_values(n):
    def matrix(x, y):
        return (torch.arange(6.0 * n * (n + 1)).double().square().sin().view(n, -1, 6) @ x) + y[0]

    check_tape(lambda x, y: x * linalg.svdvals(matrix(x, y)).sin().cumsum(0).sum())
    check_tape(lambda x, y: x * values(matrix(x, y)[:, 1:] + matrix(x, y)[:, 1:].T).cumsum(0).sum())


def test_another_use_is_slow_and_says_so():
    layer = MCPLayer(nearest(2, penalty=lambda X: values(X).exp().sum()))
    with pytest.warns(SlowWarning, match=r"linalg_eigh.*test_spectra\.py.*values\(X\)\.exp"):
        X = symmetric(layer(S := tensor([[2.0, 1], [1, 0]]), init=[2.0, 1.0, 0.0]).primals[0])
    close(X + X.matrix_exp(), S)


@pytest.mark.parametrize("sign", [1, -1])
def test_logdet_stays_on_its_side(sign, backend):
    """Where two eigenvalues have changed their sign, the cost falls for ever."""
    Z, start = randn(4, 12, 6), sign * torch.eye(6)[tuple(torch.tril_indices(6, 6))]
    layer = MCPLayer(of_matrix(6, lambda X, S: (S * X).sum() - X.logdet()), backend=backend)
    S = (sign * 3 * Z.mT @ Z).requires_grad_()
    solution = layer(S, init=(start,))
    X, expected = symmetric(solution.primals[0]), ((S + S.mT) / 2).inverse()
    close(X, expected)
    close(gradient(X, S), gradient(expected, S))
    assert solution.iterations.max() < 60


@pytest.mark.parametrize("function", [torch.linalg.eigvalsh, torch.linalg.svdvals])
def test_values_of_a_matrix_whose_squares_overflow_or_vanish(function):
    matrix, scales = tensor([[2.0, 1.0], [1.0, 0.0]]), tensor([1.0, 1e160, 1e-170])
    params = {"A": (2, 2), "scale": ()}
    problem = MCP(
        lambda z, A, c: z - function((A + A.T) * (c / 2)) / c, [-9.0] * 2, 9.0, params=params
    )
    close(MCPLayer(problem)(matrix, scales).z, function(matrix).expand(3, 2))
