"""What NumPy, SciPy and PyTorch users pass and do without thinking."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import nn

from torch_mcp import LCP, MCP, QP, Agent, Game, MCPLayer, Player, TrajectoryGame, dynamics

from .helpers import close, gradient, randn, tensor


def root(function, size=1, backend="auto", **params):
    return MCPLayer(MCP(function, [-math.inf] * size, None, params=params), backend=backend)


@pytest.mark.parametrize(
    "kind", ["csc_matrix", "csr_array", "coo_array", "lil_matrix", "dia_array"]
)
def test_scipy_sparse_matrices(kind, backend):
    P, G = (getattr(scipy.sparse, kind)(np.array(x)) for x in ([[3.0, 1], [1, 2]], [[1, 1]]))
    close(MCPLayer(QP(2, 1), backend=backend)(P, [-4.0, -4], G, [1.0]).x, [1 / 3, 2 / 3])


@pytest.mark.parametrize("dtype", ["f8", ">f8", "f4", "g", "i2", ">i8", "O"])
def test_any_numpy_array(dtype, backend):
    layer, q = MCPLayer(LCP(2), backend=backend), np.array([-1, -2], dtype)[::-1]
    M = np.broadcast_to(np.eye(2, dtype="u2"), (3, 2, 2))  # which is read-only
    close(layer(M, q, init=np.array([0, 1], dtype)[::-1]).z, [2, 1])


@pytest.mark.parametrize("array", [np.array(["1"]), np.array([1j]), np.ma.array([1.0], mask=[1])])
def test_an_array_that_is_not_real_numbers(array):
    with pytest.raises(TypeError, match="q must be real"):
        MCPLayer(LCP(1))([[1.0]], array)


TABLE = torch.arange(24.0, dtype=torch.float64).reshape(4, 2, 3).sin()
LOOKUPS = {
    "row": lambda z, i, on: TABLE[i[0]][1],
    "scalars": lambda z, i, on: TABLE[i[0], i[1] % 2],
    "from the end": lambda z, i, on: TABLE[..., None, i[0] % 3][:3, 0, 0] + TABLE[-1 - i[1], 0],
    "vectors": lambda z, i, on: TABLE[i, :, i % 3].sum(1),
    "variables": lambda z, i, on: 0.2 * z[i % 3].tanh() + 1,
    "gather": lambda z, i, on: TABLE[:, 0].gather(0, i[None])[0],
    "index_select": lambda z, i, on: TABLE.index_select(0, i).sum((0, 1)),
    "embedding": lambda z, i, on: F.embedding(i, TABLE[:, 1]).mean(0),
    "one_hot": lambda z, i, on: F.one_hot(i, 4).double() @ TABLE[:, 0, 0],
    "index_add": lambda z, i, on: torch.ones_like(z).index_add(0, i % 3, 0.1 * z.sin()),
    "where": lambda z, i, on: torch.where(on & (i > 1), 1.0, 2.0),
    "masked_fill": lambda z, i, on: (0.1 * z.cos()).masked_fill(~on, 3.0),
}


@pytest.mark.parametrize("name", LOOKUPS)
def test_masks_and_indices_are_on_the_tape(name, backend):
    layer = root(lambda z, *p: z - LOOKUPS[name](z, *p), 3, backend, i=3, on=3)
    i, on = torch.randint(4, (9, 3)), torch.rand(9, 3) > 0.5
    assert "torch.func" not in layer.explain(i, on)
    for z, *params in zip(layer(i, on).z, i, on, strict=True):
        close(z, LOOKUPS[name](z, *params))


def test_an_embedding_learns_through_a_game(backend):
    goals = nn.Embedding(5, 2).double()

    def cost(xs, who, axis):
        return (xs[0] - goals(who)).square().sum() + xs[0][axis] ** 2

    layer = MCPLayer(Game([Player(2, cost)], params={"who": (), "axis": ()}), backend=backend)
    who, axis = torch.tensor([4, 0, 4]), torch.tensor([0, 1, 1])
    expected = goals(who) / (1 + F.one_hot(axis))
    found = layer(who, axis).primals[0]
    close(found, expected)
    for graph in (False, True):
        close(
            gradient(found.sin(), goals.weight, create_graph=graph),
            gradient(expected.sin(), goals.weight),
        )


def test_integers_still_serve_as_floats():
    layer = root(lambda z, t: z - tensor([[0.5, 0.25]]) @ t - t.mean(), t=2)
    close(layer(torch.tensor([2, 4])).z, 5)


@pytest.mark.parametrize("index", [4, -5, 2**40])
def test_an_index_out_of_range(index, backend):
    layer = root(lambda z, i: z - (TABLE[i] > 0).sum(), backend=backend, i=())
    with pytest.raises(IndexError, match=f"from i is {index} in instance 1, .* from -4 to 3"):
        layer(torch.tensor([0, index]))


def test_an_index_for_each_step():
    moves = dynamics.Dynamics(lambda x, u, mode: x + u, 1, 1)
    agent = Agent(moves, lambda xs, us, mode: (xs[0] - TABLE[mode, 0, 0]) ** 2)
    layer = MCPLayer(TrajectoryGame([agent], 3, stage_params={"mode": ()}))
    close(layer([[0.0]], torch.tensor([3, 0, 1])).states[0], TABLE[[3, 0, 1], 0, :1])
    with pytest.raises(IndexError, match="from mode is 7"):
        layer([[0.0]], torch.tensor([3, 0, 7]))


def test_a_replaced_or_added_submodule(backend):
    net = nn.Sequential(nn.LeakyReLU(0.5))
    layer = root(lambda z, t: net(z) - t, backend=backend, t=1)
    close(layer([-1.0]).z, -2)
    net[0] = nn.Identity()
    close(layer([-1.0]).z, -1)
    net.append(nn.LeakyReLU(0.25))
    close(layer([-1.0]).z, -4)


@pytest.mark.parametrize(("function", "z"), [(lambda z: 4 * z, 0.25), (torch.neg, -1.0)])
def test_a_replaced_function(function, z):
    model = SimpleNamespace(act=torch.sinh)
    layer = root(lambda z, t: model.act(z) - t, t=1)
    close(layer([1.0]).z, math.asinh(1))
    model.act = function
    close(layer([1.0]).z, z)


def test_a_changed_number_stays_fixed_and_warns_once(backend):
    settings, slope = {"weight": 1.0, "unread": 0}, 1
    layer = root(lambda z, t: slope * settings["weight"] * z - t, backend=backend, t=1)
    for settings["unread"] in range(3):
        close(layer([1.0]).z, 1)
    settings["weight"] = 4.0
    with pytest.warns(
        UserWarning, match=r"settings\['weight'\] changed.*layer.retrace\(\)"
    ) as seen:
        close(layer([1.0]).z, 1)
    assert seen[0].filename == __file__
    settings["weight"] = 8.0
    close(layer([1.0]).z, 1)
    layer.retrace()
    close(layer([1.0]).z, 0.125)
    slope = 2
    with pytest.warns(UserWarning, match="^slope changed"):
        close(layer([1.0]).z, 0.125)


def test_a_solution_slices_detaches_and_moves(backend):
    layer, q = MCPLayer(LCP(2), backend=backend), (-1 - randn(3, 4, 2).abs()).requires_grad_()
    solution = layer(torch.eye(2), q)
    for index in (1, slice(1, None), (..., 0), (None, [2, 0]), solution.solved):
        assert solution[index].status.shape == solution.status[index].shape
        close(solution[index].z[..., 1], -q[..., 1][index])
    close(gradient(solution[0, 0].z, q).sum(), -2)
    assert not solution.detach().z.requires_grad
    single = solution.to("cpu", torch.float32)
    assert (
        single.z.dtype == single.residual.dtype == torch.float32
        and single.status.dtype == torch.int64
    )
    assert not layer(torch.eye(2), q[1:], init=solution[1:]).iterations.any()
    with pytest.raises(IndexError):
        solution[0, 0, 0]
