"""PyTorch's operations over their whole range: as values, and as costs, whose F and Jacobian are
their first and second derivatives. The judge is eager PyTorch.
"""

import itertools
import math

import pytest
import torch
import torch.nn.functional as F
from torch.autograd import functional, gradcheck

from torch_mcp import MCP, Agent, Game, MCPLayer, Player, TrajectoryGame, dynamics
from torch_mcp.backends.functions._taped import TapeRunner
from torch_mcp.compiler._model import compile_problem

from .helpers import close, gradient, randn, tensor, without_tape

# PyTorch's own, for an operation that it maps over a batch by a loop.
pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")
N = 4


def named(namespace, names, adapt):
    prefix = namespace.__name__.rpartition(".")[2]
    return {f"{prefix}.{name}": adapt(getattr(namespace, name)) for name in names.split()}


def unary(function):
    return lambda x, y: function(x)


def binary(function):
    return lambda x, y: function(x, y)


def along(function):
    def reduced(x, y):
        result = function(x, 0)
        return (result[0] if isinstance(result, tuple) else result).expand(N)

    return reduced


def through(dtype):
    """C leaves a cast undefined beyond 32 bits."""
    return lambda x, y: x.clamp(-2e9, 2e9).to(dtype) * y


OPERATIONS = {
    **named(
        torch,
        """abs acos acosh asin asinh atan atanh ceil cos cosh deg2rad erf erfc exp exp2 expm1 floor
        frac log log10 log1p log2 logit nan_to_num neg reciprocal relu round rsqrt sigmoid sign sin
        sinc sinh sqrt square tan tanh trunc isfinite""",
        unary,
    ),
    **named(torch.special, "entr ndtr log_ndtr", unary),
    **named(
        F,
        """celu elu gelu hardshrink hardswish hardtanh leaky_relu logsigmoid mish relu6 selu silu
        softplus softshrink softsign tanhshrink""",
        unary,
    ),
    **named(
        torch,
        """add sub mul div pow float_power atan2 hypot fmod remainder floor_divide minimum maximum
        logaddexp logaddexp2 xlogy heaviside eq ne lt ge logical_and logical_xor""",
        binary,
    ),
    **named(
        torch,
        """sum prod mean var std amax amin max argmin cumsum cumprod logsumexp softmax log_softmax
        nansum count_nonzero""",
        along,
    ),
    **{str(dtype): through(dtype) for dtype in (torch.int8, torch.uint8, torch.int16, torch.int32)},
    "bytes overflow": lambda x, y: ((x > 0).to(torch.uint8) - 3) * 100 + y,
    "integer division": lambda x, y: x.clamp(-1e9, 1e9).long() // 7 + y.clamp(-99, 99).long() % -3,
    "truncated division": lambda x, y: torch.div(x, y, rounding_mode="trunc"),
    "tanh gelu": lambda x, y: F.gelu(x, approximate="tanh"),
    "sharp softplus": lambda x, y: F.softplus(x, beta=30, threshold=5),
    "clamp": lambda x, y: x.clamp(y, y.roll(1)),
    "powers": lambda x, y: torch.stack([x[0] ** 3, x[1] ** -2, x[2] ** 1.5, 2 ** x[3]]),
    "norms": lambda x, y: torch.stack([x.norm(p) for p in (1, 2, 3, math.inf)]),
    "normalize": lambda x, y: F.normalize(x, dim=0),
    "huber": lambda x, y: F.huber_loss(x, y, reduction="none", delta=0.7),
    "log erfc": lambda x, y: x.erfc().log(),
}
# PyTorch's own value is a difference of nearly equal numbers.
CANCELLING = (
    "functional.tanhshrink",
    "torch.logsumexp",
    "torch.log_softmax",
    "tanh gelu",
    "log erfc",
)
# PyTorch has no derivative of the first two, and those of the others have no tape.
VALUES_ONLY = {
    "torch.floor_divide",
    "torch.heaviside",
    "functional.hardshrink",
    "functional.softshrink",
}
AWKWARD = [0.0, 0.1, 0.5, math.nextafter(0.5, 0), 1.0, 1.5, 2.5, 3, 129, 2.0**52 + 1, math.inf]


def spread_out(count, decades):
    return randn(count, N).sign() * 10 ** (decades * (2 * torch.rand(count, N).double() - 1))


def on_the_tape(function, x, y):
    """F and its Jacobian, or None if there is no tape."""
    model = compile_problem(MCP(function, [-math.inf] * N, None, params={"y": N}), {})
    assert not model.doubt and "disagrees" not in model.compiled.obstacle
    if model.compiled.tape is None:
        return None
    f, entries = TapeRunner(model.compiled.tape)([x, y], ["f", "jacobian"])
    jacobian = x.new_zeros(len(x), N, N)
    jacobian[:, model.compiled.pattern[0], model.compiled.pattern[1]] = entries
    return f, jacobian


def assert_alike(found, expected, share, floor, x, y):
    """Wherever PyTorch gives a number."""
    is_right = (found - expected).abs() <= share * expected.abs() + floor
    is_wrong = ~(is_right | (found == expected) | expected.isnan()).flatten(1).all(1)
    assert not is_wrong.any(), [t[is_wrong][0].tolist() for t in (x, y, found, expected)]


@pytest.mark.parametrize("name", OPERATIONS)
def test_values_over_the_whole_range(name):
    def function(x, y):
        return OPERATIONS[name](x, y).double()

    awkward = [sign * value for value in AWKWARD for sign in (1, -1)]
    pairs = tensor(list(itertools.product(awkward, repeat=2)))
    x, y = (
        torch.cat([*(spread_out(200, d) for d in (1, 3, 12, 100)), pairs[:, [k] * N]])
        for k in range(2)
    )
    floor = 1e-15 if name in CANCELLING else 1e-290
    found, _ = on_the_tape(function, x, y)
    assert_alike(found, torch.stack(list(map(function, x, y))), 1e-11, floor, x, y)


@pytest.mark.parametrize("name", sorted(OPERATIONS.keys() - VALUES_ONLY))
def test_first_and_second_derivatives(name):
    def cost(x, y):
        return (OPERATIONS[name](x, y.flip(0) + 0.1 * x).double() * (y + x.sin())).sum()

    x, y = (torch.cat([spread_out(20, 1), spread_out(20, 1.4)]) for _ in range(2))
    slopes, curvatures = on_the_tape(
        Game([Player(N, lambda xs, y: cost(xs[0], y))], params={"y": N}).F, x, y
    )
    is_defined = torch.stack(list(map(cost, x, y))).isfinite()
    for found, derivative in ((slopes, functional.jacobian), (curvatures, functional.hessian)):
        expected = torch.stack(
            [derivative(lambda x, y=b: cost(x, y), a) for a, b in zip(x, y, strict=True)]
        )
        expected[~is_defined] = torch.nan
        size = expected.flatten(1).abs().amax(1).reshape(-1, *[1] * (expected.ndim - 1))
        assert_alike(found, expected.where(size.isfinite(), torch.nan), 1e-8, 1e-11 * size, x, y)


def matrix(x, y):
    """Symmetric and positive definite, with eigenvalues apart."""
    return (
        tensor([[2.0, 0.3], [0.3, 4.0]])
        + 0.2 * torch.outer(x.tanh(), x.tanh())
        + (y * y).diag() / 9
    )


def lopsided(x, y):
    return matrix(x, y) + torch.outer(x, y).sin() / 3


LA = torch.linalg
COSTS = {
    "solve": lambda x, y: LA.solve(lopsided(x, y), x + y),
    "solve_triangular": lambda x, y: LA.solve_triangular(lopsided(x, y), x[:, None], upper=True),
    "inv": lambda x, y: LA.inv(lopsided(x, y)),
    "det": lambda x, y: lopsided(x, y).det() / 9,
    "det with equal singular values": lambda x, y: ((x @ y).cos() * torch.eye(4)).det(),
    "large det": lambda x, y: torch.block_diag(*[lopsided(x, y) / 3] * 3).det(),
    "logdet": lambda x, y: lopsided(x, y).logdet(),
    "slogdet": lambda x, y: lopsided(x, y).slogdet()[1],
    "cholesky": lambda x, y: torch.cholesky_solve(x[:, None], LA.cholesky(matrix(x, y))),
    "eigvalsh": lambda x, y: LA.eigvalsh(matrix(x, y)).log(),
    "svdvals": lambda x, y: LA.svdvals(lopsided(x, y)).sqrt(),
    "nuclear norm": lambda x, y: LA.matrix_norm(lopsided(x, y), "nuc"),
    "qr": lambda x, y: LA.qr(lopsided(x, y)).R.square() / 9,
    "pinv": lambda x, y: LA.pinv(lopsided(x, y)),
    "matrix_exp": lambda x, y: LA.matrix_exp(-lopsided(x, y) / 3),
    "matrix_power": lambda x, y: LA.matrix_power(lopsided(x, y), -2),
    "inner vjp": lambda x, y: torch.func.vjp(lambda x: lopsided(x, y).logdet(), x)[1](y[0])[0],
    "lgamma": lambda x, y: (2 + x * x + y).lgamma() / 3 + (2 + x * x).digamma(),
    "log_ndtr": lambda x, y: torch.special.log_ndtr(x * y),
    "erfinv": lambda x, y: (x * y / 3).tanh().erfinv(),
    "sort": lambda x, y: (x.sin() + 9 * y).sort().values * tensor([0.1, 0.3]),
    "logcumsumexp": lambda x, y: (x * y).logcumsumexp(0),
    "layer_norm": lambda x, y: F.layer_norm(torch.cat([x, y]), (4,), eps=1.0)[:2],
    "complex": lambda x, y: (torch.complex(x, y) * (1 + 2j) + 5).abs(),
}


UNTAPED = {"eigvalsh", "svdvals", "qr", "pinv", "lgamma", "erfinv", "sort"}
EACH_COST = [pytest.param(name, marks=[without_tape] * (name in UNTAPED)) for name in COSTS]


def assert_gradients_hold(problem, backend="auto"):
    layer, y = MCPLayer(problem, backend=backend, tol=1e-11), tensor([0.7, 1.1], grad=True)

    def solve(y):
        return layer(y).z

    assert gradcheck(solve, y, atol=1e-7, rtol=1e-6, check_forward_ad=True)
    close(
        torch.func.hessian(lambda y: solve(y).sum())(y),
        differences(lambda y: gradient(solve(y), y), y),
        1e-5,
    )


def differences(function, y):
    steps = 1e-5 * torch.eye(len(y), dtype=y.dtype)
    return torch.stack([(function(y + step) - function(y - step)) / 2e-5 for step in steps])


@pytest.mark.parametrize("name", EACH_COST)
def test_a_solution_through_a_cost(name):
    def cost(xs, y):
        return 0.3 * COSTS[name](xs[0], y).sum() + (xs[0] - y).square().sum()

    assert_gradients_hold(Game([Player(2, cost)], params={"y": 2}))


@pytest.mark.parametrize("name", EACH_COST)
def test_a_solution_through_a_value(name):
    def function(z, y):
        return z - y + 0.2 * COSTS[name](z, y).sum()

    assert_gradients_hold(MCP(function, [-9, -9], 9, params={"y": 2}))


def test_the_tail_of_erfc_in_a_solution(backend):
    problem, t = (
        MCP(lambda z, t: z - t.erfc().log(), [-math.inf], None, params={"t": ()}),
        tensor([5, 5.8, 6, 20], grad=True),
    )
    z = MCPLayer(problem, backend=backend)(t).z[:, 0]
    close(z, t.erfc().log(), 1e-12)
    close(gradient(z, t), gradient(t.erfc().log(), t), 1e-12)


def keeps(xs, *_):
    return xs[0].sum() >= 1


def stays(xs, *_):
    return xs[0].square().sum()


MOVES = dynamics.double_integrator()
COMPARISONS = {
    "equality": lambda: Game([Player(2, stays, equality=keeps)], params={"x0": (1, 4)}),
    "shared_inequality": lambda: Game(
        [Player(2, stays)], shared_inequality=keeps, params={"x0": (1, 4)}
    ),
    "constraints": lambda: TrajectoryGame([Agent(MOVES, stays, constraints=keeps)], 2),
    "terminal_equalities": lambda: TrajectoryGame(
        [Agent(MOVES, stays, terminal_equalities=keeps)], 2
    ),
    "F": lambda: MCP(lambda z, x0: z == 1, [0], None, params={"x0": (1, 4)}),
}


@pytest.mark.parametrize("name", COMPARISONS)
def test_a_comparison_is_not_a_constraint(name):
    with pytest.raises(TypeError, match=f"{name} must return numbers, got a bool.*return a - b"):
        MCPLayer(COMPARISONS[name]())(torch.ones(1, 4))
