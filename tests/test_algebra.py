"""Linear algebra and complex numbers inside a function. The judge is eager PyTorch."""

import math

import pytest
import torch

from torch_mcp import MCP, Agent, Game, MCPLayer, Player, SlowWarning, TrajectoryGame, dynamics

from .helpers import close, randn, tensor
from .test_compiler import Cube, check_tape
from .test_stages import check_against_differences
from .test_stages import check_tape as check_stages

linalg = torch.linalg


def matrix(x, y, n):
    """Well conditioned, but with a small diagonal, so that rows must be exchanged."""
    mix = torch.arange(n * n * 6, dtype=torch.float64).square().sin().view(n, n, 6)
    return 2 * torch.eye(n).roll(1, 0) + (mix @ x.sin() + mix[..., 0] * y[0].cos()) / (4 * n)


def positive(A):
    return A @ A.mT


def rhs(A):
    return A[..., :2].cos()


ALGEBRA = {
    "solve": lambda A: linalg.solve(A, A[0].cos()),
    "solve from the right": lambda A: linalg.solve(A, rhs(A).T, left=False),
    "batched solve": lambda A: linalg.solve(torch.stack([A, positive(A)]), A[:2].cos()),
    "inv": linalg.inv,
    "det": lambda A: linalg.det(A / 2),
    "logdet": lambda A: torch.logdet(positive(A)),
    "slogdet": lambda A: math.prod(linalg.slogdet(A)),
    "cholesky": lambda A: linalg.cholesky(positive(A)),
    "upper cholesky": lambda A: linalg.cholesky(positive(A), upper=True),
    "cholesky_solve": lambda A: torch.cholesky_solve(rhs(A), linalg.cholesky(positive(A))),
    "cholesky_inverse": lambda A: torch.cholesky_inverse(linalg.cholesky(positive(A))),
    "solve_triangular": lambda A: linalg.solve_triangular(positive(A), rhs(A), upper=True),
    "unit triangle": lambda A: linalg.solve_triangular(A / 3, A, upper=False, unitriangular=True),
    "matrix_exp": lambda A: linalg.matrix_exp(A - 9 * A.T) / 1e6,
    "matrix_power": lambda A: linalg.matrix_power(A, -2),
}


def spread(result):
    return result.flatten().sin() @ torch.arange(result.numel(), dtype=torch.float64).cos()


@pytest.mark.parametrize("n", [2, 7, 32])
@pytest.mark.parametrize("name", ALGEBRA)
def test_algebra_as_a_value_and_as_a_cost(name, n):
    def cost(x, y):
        return spread(ALGEBRA[name](matrix(x, y, n)))

    check_tape(lambda x, y: x * cost(x, y))
    if name != "det" or n > 2:  # the tracer writes a small one out, which `torch.func` does not
        check_tape(torch.func.grad(cost))


@pytest.mark.parametrize(("name", "n"), [("solve", 32), ("cholesky", 9), ("matrix_exp", 4)])
def test_algebra_in_the_dynamics(name, n):
    def step(x, u):
        both = torch.cat([x, u])
        return x + 0.1 * torch.cat([x[2:], u + spread(ALGEBRA[name](matrix(both, u, n))) / 9])

    def cost(xs, us):
        return (xs[0] - 1).square().sum() + us[0].square().sum()

    game = TrajectoryGame([Agent(dynamics.Dynamics(step, 4, 2), cost)], 3)
    check_stages(game)
    layer, start = MCPLayer(game, tol=1e-11), randn(2, 1, 4, grad=True)
    check_against_differences(lambda: layer(start).z.sin().sum(), [start])


def test_a_matrix_that_is_not_positive_definite_fails_its_instance_alone():
    def F(z, t):
        return z - linalg.cholesky(torch.eye(2) * t + z.square().sum() / 99).diagonal()

    layer = MCPLayer(MCP(F, [-9, -9], 9, params={"t": ()}), on_failure="ignore")
    assert layer(tensor([4.0, -4.0])).solved.tolist() == [True, False]


@pytest.mark.parametrize("options", [{}, {"padding": 1, "stride": 2}, {"dilation": 2, "groups": 2}])
def test_a_convolution_in_a_cost(options):
    def cost(x, y):
        image = matrix(x, y, 6).expand(2, 2, 6, 6) * x[:4].view(2, 2, 1, 1)
        weight = matrix(y, x, 6).flatten()[: 24 // options.get("groups", 1)].view(2, -1, 2, 3)
        return spread(torch.conv2d(image, weight, x[4:], **options))

    check_tape(torch.func.grad(cost))


def pair(x):
    return torch.complex(x[:3], x[3:])


ADMITTANCE = torch.polar(torch.arange(1.0, 10).double(), torch.arange(9.0).double()).view(3, 3)
COMPLEX = {
    "arithmetic": lambda a, b: (a * b - (1 + 2j) * a.conj()) / (b + 4),
    "power flow": lambda a, b: a * (ADMITTANCE @ a + b).conj(),
    "polar": lambda a, b: torch.polar(a.abs(), b.angle()) + a.real * 1j + b.imag,
    "functions": lambda a, b: (1j * a).exp() + (b + 5).log() + (a + 5).sqrt() + a.sin() * b.cos(),
    "powers": lambda a, b: a**3 + (b + 5) ** -2 + (a + 5) ** 0.3,
    "moves": lambda a, b: torch.cat([a[1:], b[:1]]).flip(0) + a.sum() - b.mean() + a @ b,
    "where": lambda a, b: torch.where(a.real > 0.1, a, b) + torch.vdot(a, b),
    "solve": lambda a, b: linalg.solve(ADMITTANCE + 20 * torch.eye(3) + a.diag(), b),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_complex_numbers_inside(name):
    def function(x, y):
        return torch.view_as_real(COMPLEX[name](pair(x), pair(y))).flatten()

    check_tape(function)
    check_tape(torch.func.grad(lambda x, y: function(x, y).sin().sum()))


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda x: Cube.apply(x), r"custom autograd\.Function.*Cube\.apply\(x\)"),
        (lambda x: torch.special.i0(x), r"i0.*test_algebra\.py:\d+.*special\.i0\(x\)"),
    ],
)
def test_the_slow_route_names_its_cause_once(term, cause):
    layer = MCPLayer(MCP(lambda z, t: z + term(z) - t, [0], None, params={"t": 1}))
    with pytest.warns(SlowWarning, match=cause) as seen:
        layer([2.0]), layer([[3.0], [4.0]])
    assert len(seen) == 1 and seen[0].filename == __file__


def test_a_large_dense_jacobian_is_left_to_pytorch_with_no_warning():
    n = 700
    W = randn(n, n) / (3 * n**0.5)
    layer = MCPLayer(MCP(lambda z, u: z - (W @ z + u).tanh(), [-9] * n, 9, params={"u": n}))
    z = layer(u := randn(n)).z
    close(z, (W @ z + u).tanh())
    assert "large and dense" in layer.explain(u)


def test_saturated_slopes_do_not_pass_for_symmetry():
    problem = MCP(lambda z, W: z - (W @ z).tanh(), [-9] * 200, 9, params={"W": (200, 200)})
    assert "using symmetry" not in MCPLayer(problem).explain(randn(200, 200))


def test_weights_that_the_function_computes(backend):
    """They are worked out once a call, shared or not, and a NaN spoils only its own instance."""
    raw = randn(20, 20, grad=True)

    def cost(xs, scale):
        return (((raw @ raw.T).softmax(0) * scale) @ xs[0] - 1).square().sum() + xs[0] @ xs[0]

    game = Game([Player(20, cost)], params={"scale": ()})
    layer = MCPLayer(game, backend=backend, tol=1e-11, on_failure="ignore")
    scale = tensor([0.5, 2.0], grad=True)
    check_against_differences(lambda: layer(scale).z.sin().sum(), [raw, scale])
    assert torch.autograd.gradgradcheck(lambda s: layer(s).z, scale, fast_mode=True)
    spoiled = layer(torch.cat([scale, tensor([math.nan])]))
    assert spoiled.solved.tolist() == [True, True, False]
    close(*(torch.autograd.grad(s.z.sum(), raw)[0] for s in (spoiled, layer(scale))))
