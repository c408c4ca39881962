import dataclasses
import math

import numpy as np
import pytest
import torch
import torch.utils._pytree as pytree
from torch import nn

from torch_mcp import LCP, MCP, QP, Game, Homotopy, MCPLayer, Player, SparseValues, families

from .helpers import close, gradient, randn, tensor
from .problems.catalogue import CATALOGUE, relu, shared_budget

INF = math.inf


def scaled():
    return MCP(lambda z, a, t: z - a * t, [0, 0], INF, params={"a": (), "t": 2})


@pytest.mark.parametrize(
    "first, second",
    [((), ()), ((3,), ()), ((4, 1), (3,)), ((1,), (1, 1)), ((0,), ()), ((2, 0), (1,))],
)
def test_batch_dimensions_broadcast(first, second, backend):
    a, t = randn(*first, grad=True), randn(*second, 2, grad=True)
    solution, expected = MCPLayer(scaled(), backend=backend)(t=t, a=a), (a[..., None] * t).relu()
    assert solution.z.shape == expected.shape
    for field in (solution.solved, solution.status, solution.residual, solution.iterations):
        assert field.shape == expected.shape[:-1]
    close(solution.z, expected)
    for found, wanted in zip(gradient(solution.z, a, t), gradient(expected, a, t), strict=True):
        close(found, wanted)


@pytest.mark.parametrize("name", ["q", "h", "b", "hb", ""])
def test_a_scalar_may_have_the_name_of_a_qps_vector(name):
    layer = MCPLayer(MCP(lambda z, x: z - x, [0], INF, params={name: ()}))
    close(layer(tensor([2, -1])).z, [[2], [0]])


def test_dtypes_and_strides():
    layer, t = MCPLayer(scaled()), randn(2, 5).T
    close(layer(2, t).z, 2 * t.relu())
    close(layer(np.array(2.0), [1, -1]).z, [2, 0])
    for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        solution = layer(torch.tensor(2), t.to(dtype))
        assert solution.z.dtype == solution.residual.dtype == dtype
    assert layer(torch.tensor(2.0), t).z.dtype == torch.float64


@pytest.mark.parametrize("name", ["cubic", "no tape"])
@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_first_use_inside_a_mode(mode, name):
    entry = CATALOGUE[name]
    layer, (theta,) = MCPLayer(entry.problem()), entry.sample()
    with mode():
        close(layer(theta.float()).z, entry.solution(theta), 1e-5)
    theta.requires_grad_()
    close(gradient(layer(theta).z, theta), gradient(entry.solution(theta), theta))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The .grad attribute")
def test_torch_compile():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.linear, self.layer = nn.Linear(3, 1), MCPLayer(relu())

        def forward(self, x):
            solution = self.layer(self.linear(x))
            return 2 * solution.z * solution.solved[:, None]

    model = Model()
    compiled = torch.compile(model, backend="aot_eager")
    for x in (torch.randn(8, 3), torch.randn(5, 3)):
        weight = model.linear.weight
        close(gradient(compiled(x), weight), gradient(2 * model.linear(x).relu(), weight), 1e-5)


def test_a_solution_is_an_immutable_pytree():
    solution = MCPLayer(shared_budget())(tensor([[3.0, 2.0, 1.0]] * 4))
    first = pytree.tree_map(lambda x: x[0], solution)
    assert first.solved and first.primals[1].shape == (1,)
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.z = None
    with pytest.raises(AttributeError, match="primals"):
        _ = solution.x


def test_the_order_and_signs_of_a_games_z():
    def player(i):
        return Player(
            (1, 4),
            lambda xs: 0.5 * xs[i].square().sum(),
            lambda xs: xs[i][0, 0] - (1 + i),
            lambda xs: xs[i][:, 1:2] - (3 + i),
        )

    game = Game(
        [player(0), player(1)],
        shared_equality=lambda xs: xs[0][0, 2] + xs[1][0, 2] - 10,
        shared_inequality=lambda xs: xs[0][:, 3] + xs[1][:, 3] - 12,
        params={},
    )
    solution = MCPLayer(game)()
    close(solution.z, [1, 3, 5, 6, 2, 4, 5, 6, 1, 2, 5, 3, 4, 6])
    assert [m.tolist() for m in solution.inequality_multipliers] == [[[3]], [[4]]]
    assert [m.tolist() for m in solution.equality_multipliers] == [1, 2]
    assert solution.shared_equality_multipliers == 5 and solution.shared_inequality_multipliers == 6


def test_a_qps_multipliers():
    solution = MCPLayer(QP(2, 1, 1))(torch.eye(2), [0, 0], [[-1, 0]], [-2], [[0, 1]], [3])
    assert solution.x.tolist() == [2, 3] and solution.y.tolist() == [-3, 2]
    assert solution.equality_multipliers == -3 and solution.inequality_multipliers == 2


def test_guesses_and_starts_choose_among_solutions():
    wells = Player(1, lambda xs, side: (xs[0] ** 2 - 1) ** 2, inequality=lambda xs, side: 5 - xs[0])
    layer = MCPLayer(Game([wells], params={"side": 1}, initial_guess=lambda side: (2 * side,)))
    side = tensor([[1.0], [-1.0]])
    close(layer(side).primals[0], side)
    init = (-2 * side).requires_grad_()
    for start in ((init,), init, torch.cat([init, 0 * init], 1)):
        solution = layer(side, init=start)
        close(solution.primals[0], -side)
        assert not solution.z.requires_grad


def test_bounds_may_be_infinite_or_equal_in_some_instances(backend):
    problem = MCP(
        lambda z, low, high: z - 1,
        lambda low, high: low,
        lambda low, high: high,
        params={"low": 1, "high": 1},
    )
    low, high = (
        tensor([[-INF], [2], [-INF], [3]], grad=True),
        tensor([[INF], [INF], [0], [3]], grad=True),
    )
    z = MCPLayer(problem, backend=backend)(low, high).z
    close(z[:, 0], [1, 2, 0, 3])
    close(torch.cat(gradient(z, low, high), 1), [[0, 0], [1, 0], [0, 1], [1, 0]])


def identity(z, t):
    return z


def call(problem, *params, **named):
    return MCPLayer(problem)(*params, **named)


ONE, TWO = torch.ones(1), torch.ones(2)
P = {"t": 1}


@pytest.mark.parametrize(
    "action, error, message",
    [
        (
            lambda: call(relu(), torch.ones(4, 2)),
            ValueError,
            r"theta must have shape \(1,\).*\(4, 2\)",
        ),
        (lambda: call(relu()), TypeError, "Missing theta"),
        (lambda: call(relu(), ONE, ONE), TypeError, "Got 2 parameters.*theta"),
        (lambda: call(relu(), thta=ONE), TypeError, "'thta'.*theta"),
        (lambda: call(relu(), ONE, theta=ONE), TypeError, "'theta' twice"),
        (lambda: call(relu(), "one"), TypeError, "theta must be a tensor"),
        (lambda: call(relu(), ONE * 1j), TypeError, "theta must be real"),
        (lambda: call(relu(), ONE.to("meta")), ValueError, "theta is on meta"),
        (
            lambda: call(scaled(), torch.ones(3), torch.ones(4, 2)),
            ValueError,
            r"a has \(3,\), t has \(4,\)",
        ),
        (lambda: call(relu(), ONE, init=TWO), ValueError, "init must have 1 values"),
        (
            lambda: call(relu(), ONE, init=call(scaled(), 1, TWO)),
            ValueError,
            "init is the solution",
        ),
        (
            lambda: call(shared_budget(), torch.ones(3), init=(ONE,)),
            ValueError,
            "each of the 2 players",
        ),
        (lambda: call(shared_budget(), torch.ones(3), init=(ONE, TWO)), ValueError, r"init\[1\]"),
        (
            lambda: call(MCP(lambda z, t: z[:1], [0, 0], INF, params=P), ONE),
            ValueError,
            r"F must return 2 values.*\(1,\)",
        ),
        (
            lambda: call(MCP(lambda z, t: [z], [0], INF, params=P), ONE),
            TypeError,
            "F must return a tensor",
        ),
        (
            lambda: call(MCP.primal_dual(lambda x, y: x, lambda x, y: x, n_x=2, n_y=1, params={})),
            ValueError,
            "H must return 1",
        ),
        (
            lambda: call(Game([Player(2, lambda xs: xs[0])], params={})),
            ValueError,
            r"players\[0\].objective",
        ),
        (
            lambda: call(MCP(identity, [0], INF, params=P, initial_guess=lambda t: TWO), ONE),
            ValueError,
            "initial_guess",
        ),
        (lambda: call(LCP(2), torch.eye(3).to_sparse(), TWO), ValueError, "M must have shape"),
        (
            lambda: call(LCP(2), SparseValues([[0], [2]], ONE, (2, 2)), TWO),
            ValueError,
            "indices of M",
        ),
        (
            lambda: call(LCP(2), SparseValues([[-1], [0]], ONE, (2, 2)), TWO),
            ValueError,
            "indices of M",
        ),
        (lambda: SparseValues([[0], [1]], TWO, (2, 2)), ValueError, "values must have shape"),
        (lambda: SparseValues([[0.5], [1]], ONE, (2, 2)), ValueError, "indices must be integers"),
        (
            lambda: MCP(identity, [0, 2], [1, 1], params=P),
            ValueError,
            "crossed at index 1: lower is 2",
        ),
        (lambda: MCP(identity, [0, 0], [1, 1, 1], params=P), ValueError, r"lower has shape \(2,\)"),
        (lambda: MCP(identity, [math.nan], 1, params=P), ValueError, "lower holds NaN"),
        (lambda: MCP(identity, torch.zeros(2, 2), 1, params=P), ValueError, "must be vectors"),
        (lambda: MCP(identity, 0, INF, params=P), ValueError, "both scalars"),
        (
            lambda: call(MCP(lambda z, t: z - call(relu(), t).z, [0], INF, params=P), ONE),
            ValueError,
            "calls an MCPLayer",
        ),
        (lambda: MCP(None, [0], 1, params=P), TypeError, "F must be a function"),
        (lambda: MCP(identity, [0], 1, params=["t"]), TypeError, "params must map"),
        (lambda: MCP(identity, [0], 1, params={"t": 1.5}), TypeError, r"params\['t'\]"),
        (lambda: MCP(identity, [0], 1, params={"init": 1}), ValueError, "'init'"),
        (lambda: QP(0), ValueError, "n must be at least 1"),
        (lambda: Game([], params={}), ValueError, "players"),
        (lambda: families.lane_change(0), ValueError, "horizon"),
        (lambda: Homotopy(tau=1), ValueError, "tau"),
        (lambda: MCPLayer(identity), TypeError, "problem must be"),
        (lambda: MCPLayer(relu(), tolerance=1), TypeError, "tolerance"),
        (lambda: MCPLayer(relu(), backend="gpu"), ValueError, "backend='gpu'.*'simd'"),
        (lambda: MCPLayer(relu(), method="path"), ValueError, "method='path'.*'homotopy'"),
        (lambda: MCPLayer(relu(), on_failure="skip"), ValueError, "on_failure='skip'"),
        (lambda: MCPLayer(relu(), tol=0), ValueError, "tol must be above 0"),
        (lambda: MCPLayer(relu(), smoothing=math.nan), ValueError, "smoothing"),
        (lambda: MCPLayer(relu(), max_iterations=1.5), TypeError, "max_iterations"),
        (lambda: setattr(MCPLayer(relu()), "tol", -1), ValueError, "tol"),
    ],
)
def test_bad_input_is_named(action, error, message):
    with pytest.raises(error, match=message):
        action()
