import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_mcp import MCP, MCPLayer, SlowWarning
from torch_mcp.backends.functions._taped import TapeRunner
from torch_mcp.compiler._model import compile_problem
from torch_mcp.compiler.tracing._trace import CPU
from torch_mcp.derivatives._products import compiled_product
from torch_mcp.runtime._backends import Backends

from .helpers import close, gradient, randn, tensor

N = 6
INDEX = torch.tensor([3, 0, 0, 5, 2, 2])
MATRIX = torch.linspace(-1, 2, N * N, dtype=torch.float64).view(N, N).sin().triu(-1)


def written(x, y):
    out = torch.zeros_like(x)
    out[:2] = y[-2:]
    out[2] = x[0] * y[1]
    out[1:4] += x[3:]
    out.view(2, 3)[1].mul_(y[:3])
    out[[0, 5]] = x[:2]
    out[INDEX[3:5]] += 1.5
    return out


def masked(x, y):
    out = x.clone()
    out[y > 0.1] = 2.0
    return out


def looped(x, y):
    rows = [y[0]]
    for value in x[1:]:
        rows.append(0.5 * rows[-1].sin() + value)
    return torch.stack(rows)


def grid(x):
    return x.view(2, 3)


def unary(function):
    return lambda x, y: function(x)


def on(function, domain):
    return lambda x, y: function(domain(x))


def reduced(function):
    return lambda x, y: y * function(x)


# Each takes two vectors of N values and returns one, and is defined everywhere.
OPERATIONS = {
    **{
        name: unary(getattr(torch, name))
        for name in """neg sin cos atan tanh asinh erf erfc abs sign floor ceil trunc round
            sigmoid relu square""".split()
    },
    **{
        name: unary(getattr(F, name))
        for name in """softplus silu gelu elu selu celu mish leaky_relu hardtanh relu6
            softsign logsigmoid hardswish hardsigmoid tanhshrink""".split()
    },
    **{
        name: on(getattr(torch, name), lambda x: 0.9 * x.tanh())
        for name in """tan asin acos atanh exp expm1 exp2 log1p sinh cosh""".split()
    },
    **{
        name: on(getattr(torch, name), lambda x: 1.5 + x * x)
        for name in """sqrt rsqrt log log2 log10 reciprocal acosh""".split()
    },
    **{
        name: getattr(torch, name)
        for name in """add sub mul minimum maximum max min logaddexp""".split()
    },
    **{
        f"all {name}": reduced(getattr(torch, name))
        for name in """sum mean prod amax amin max min var""".split()
    },
    "div": lambda x, y: x / (1 + y * y) + (2 - x) / 3,
    "powers": lambda x, y: x**3 + (1 + y * y) ** -1.5 + 2 ** x.sin() + (2 + x.cos()) ** y.sin(),
    "atan2": lambda x, y: torch.atan2(x, 2 + y.sin()) + torch.hypot(x, 2 + y.sin()),
    "remainder": lambda x, y: (
        x % 0.7318 + y.fmod(0.9137) + torch.div(x, 0.7318, rounding_mode="floor")
    ),
    "where": lambda x, y: torch.where((x > 0.1) & ~(y <= 0.2) | (x < -1.1), x * y, 0.5),
    "boolean arithmetic": lambda x, y: (x > 0.1) * y + (y < 0.3).double() + (x > 2.1).any(),
    "clamp": lambda x, y: x.clamp(-0.51, 0.71) + x.clamp(min=y - 0.11) + y.clamp_max(0.21),
    "lerp": lambda x, y: torch.lerp(x, y, 0.3).addcmul(x, y, value=2).sub(y, alpha=3),
    "norms": reduced(lambda x: sum((x + 0.11).norm(p) for p in (1, 2, 3, math.inf))),
    "std": lambda x, y: y * (x + torch.arange(N) / 7).std(),
    "along": lambda x, y: (grid(y) * grid(x).sum(0) + grid(x).amax(1, keepdim=True)).flatten(),
    "max along": lambda x, y: y + grid(x + torch.arange(N) / 71).max(0).values.repeat(2),
    "softmax": lambda x, y: x.softmax(0) + grid(y).log_softmax(1).flatten() + x.logsumexp(0),
    "normalize": lambda x, y: F.normalize(x + 0.11, dim=0) + F.layer_norm(y, (N,), eps=0.1),
    "losses": lambda x, y: x * F.mse_loss(x, y) + F.smooth_l1_loss(x, y, reduction="none"),
    "scans": lambda x, y: x.cumsum(0) + grid(y).cumsum(1).flatten(),
    "cumprod": lambda x, y: (2 + x.sin()).cumprod(0) / 64,
    "matmul": lambda x, y: MATRIX @ x + y @ MATRIX + x * (x @ y) + F.linear(x, MATRIX, y),
    "mm": lambda x, y: (grid(x) @ grid(y).T @ grid(x)).flatten() + torch.outer(x, y).diagonal(),
    "einsum": lambda x, y: torch.einsum("bi,bj,bj->bi", grid(x), grid(y), grid(x)).flatten(),
    "trace": lambda x, y: y * torch.outer(x, y).trace() + torch.diag(x).tril().sum(0),
    "cross": lambda x, y: torch.linalg.cross(grid(x), grid(y)).flatten(),
    "solve": lambda x, y: torch.linalg.solve(
        3 * torch.eye(3).flip(0) + grid(x).tanh().T @ grid(y).tanh() / 3, grid(x).T
    ).flatten(),
    "convolution": lambda x, y: F.conv1d(x[None], y[:3].view(1, 1, 3), y[:1], padding=1)[0],
    "index": lambda x, y: x[INDEX] + y.gather(0, INDEX) + grid(x)[:, [2, 0, 0]].T.reshape(-1),
    "shuffle": lambda x, y: (
        x.roll(2) + y.flip(0) + torch.cat([x[1::2], y[:3]]) + x[:2].repeat_interleave(3)
    ),
    "pad": lambda x, y: (
        F.pad(x[:3], (1, 2), value=0.7) + F.pad(y[None, :4], (1, 1), "replicate")[0]
    ),
    "diff": lambda x, y: torch.diff(x, prepend=y[:1]) + torch.stack(y.chunk(2), 1).flatten(),
    "index_add": lambda x, y: x.index_add(0, INDEX, y, alpha=2) + x.scatter_add(0, INDEX, y),
    "scatter": lambda x, y: (
        x.scatter(0, INDEX[:2], y[:2]) + x.index_put((INDEX,), y, accumulate=True)
    ),
    "masked_fill": lambda x, y: x.masked_fill(y > 0.1, -1.0) + x.masked_fill(INDEX > 2, 3.0),
    "written": written,
    "masked": masked,
    "looped": looped,
}


def check_tape(function):
    """The tape's values, Jacobian and vector-Jacobian product are eager PyTorch's."""
    model = compile_problem(MCP(function, [-math.inf] * N, None, params={"p": N}), {})
    assert model.compiled.tape is not None, model.compiled.obstacle
    z, p, weights = randn(3, N), randn(3, N), randn(3, N)
    f, entries = TapeRunner(model.compiled.tape)([z, p], ["f", "jacobian"])
    (pulled,) = compiled_product(Backends(model), (True,), CPU)(z, weights, [p], None)
    for i in range(3):
        by_z, by_p = torch.autograd.functional.jacobian(function, (z[i], p[i]))
        jacobian = torch.zeros_like(by_z)
        jacobian[model.compiled.pattern] = entries[i]
        close(f[i], function(z[i], p[i]), 1e-9)
        close(jacobian, by_z, 1e-8)
        close(pulled[i], -weights[i] @ by_p, 1e-8)


@pytest.mark.parametrize("name", OPERATIONS)
def test_operation(name):
    check_tape(OPERATIONS[name])


@pytest.mark.parametrize("name", sorted(OPERATIONS.keys() - {"convolution", "hardsigmoid"}))
def test_operation_inside_an_objective(name):
    check_tape(torch.func.grad(lambda x, y: (OPERATIONS[name](x, y) * (x + y)).sum()))


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.sampled_from(sorted(OPERATIONS)), st.integers(0, 9), st.integers(0, 9)),
        min_size=2,
        max_size=6,
    )
)
def test_random_compositions(steps):
    def function(z, p):
        values = [z, p]
        for k, (name, first, second) in enumerate(steps):
            result = OPERATIONS[name](
                values[-1 - first % len(values)], values[second % len(values)]
            )
            # Keeps values moderate, and off the ties where a slope is a matter of convention.
            values.append(result.asinh() + 0.1 * (k + 1) * (z + 0.7 * p))
        return sum(values[2:])

    torch.manual_seed(len(steps))
    check_tape(function)


def solve(F, theta, **options):
    return MCPLayer(
        MCP(F, [-math.inf] * theta.shape[-1], None, params={"t": theta.shape[-1]}), **options
    )(theta).z


@pytest.mark.parametrize(
    "F",
    [
        lambda z, t: z - t if t[0] > 0 else z + t,
        lambda z, t: z - t.item(),
        lambda z, t: z - math.sin(t[0]),
        lambda z, t: z - t.tolist()[0],
        lambda z, t: z - t.numpy()[0],
        lambda z, t: torch.tensor([z[0] - t[0]]),
        lambda z, t: z - t[t > 0].sum(),
        lambda z, t: z - max(t[0], 0),
    ],
)
def test_a_branch_on_a_value_is_refused(F):
    with pytest.raises(ValueError, match=r"torch\.where"):
        solve(F, tensor([[1.0], [-1.0]]))


def test_a_branch_on_a_constant_is_fine():
    signs = torch.tensor([1.0, -1.0])
    z = solve(
        lambda z, t: torch.stack([z[i] - t[i] if signs[i] > 0 else z[i] + t[i] for i in range(2)]),
        tensor([2.0, 3.0]),
    )
    close(z, [2, -3])


def test_randomness_and_hidden_state_are_refused():
    calls = []
    with pytest.raises(ValueError, match="random"):
        solve(lambda z, t: z - t + torch.randn(1), tensor([1.0]))
    with pytest.raises(ValueError, match="keeps state"):
        solve(lambda z, t: calls.append(0) or z - t + len(calls), tensor([1.0]))


def test_a_branch_not_taken_may_be_undefined():
    theta = tensor([[-2.0], [6.0]], grad=True)
    z = solve(
        lambda z, t: (
            z - t + torch.where(z > 1, z.sqrt() - 1, 0) + torch.where(t > 0, 0 * t.log(), 0)
        ),
        theta,
    )
    close(z[0], -2)
    close(gradient(z, theta)[0], 1)


class Cube(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x**3

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, grad):
        return 3 * grad * ctx.saved_tensors[0] ** 2


def test_functions_with_no_tape_go_through_torch_func():
    weight, theta = torch.ones(1, requires_grad=True), tensor([[2.0], [10.0]], grad=True)
    with pytest.warns(SlowWarning):
        z = solve(lambda z, t: Cube.apply(z) + z - weight * t, theta)
    close(z[:, 0], [1, 2])
    close(gradient(z, theta)[:, 0], [1 / 4, 1 / 13])
    close(gradient(z, weight), 2 / 4 + 10 / 13, 1e-6)
    theta = randn(4, 3)
    with pytest.warns(SlowWarning, match="sort"):
        close(solve(lambda z, t: z - t.sort().values, theta), theta.sort().values)


def test_single_precision_inside_the_function_is_promoted():
    def F(z, t):
        return torch.eye(1) @ z.float() * torch.tensor([2.0]) - t.to(torch.float32)

    close(solve(F, tensor([1 / 3])), 1 / 6, 1e-14)


def test_the_tape_prints():
    text = str(
        compile_problem(
            MCP(lambda z, t: z.sin() * 2.5 - t, [0.0], None, params={"t": 1}), {}
        ).compiled.tape
    )
    assert "2.5" in text and "sin(" in text and "cos(" in text


def test_a_captured_buffer_written_in_place():
    def through(buffer):
        def F(z, t):
            buffer[0] = z[0] - t[0]
            return buffer

        return solve(F, tensor([[2.0], [3.0]]))

    close(through(torch.zeros(1))[:, 0], [2, 3])  # the write goes to its float64 twin
    with pytest.raises(ValueError, match="changes a tensor"):
        through(torch.zeros(1, dtype=torch.float64))


def test_cdist_inside_an_objective():
    def spread(x):
        points = x.view(2, 2)
        return torch.cdist(points, points)[0, 1] ** 3 / 3

    # Two points at a distance of 1 along the first axis, pulled in by a force of 1 each.
    z = solve(lambda z, t: torch.func.grad(spread)(z) + z - t, tensor([-1.0, 0, 2, 0]))
    close(z, [0, 0, 1, 0])
