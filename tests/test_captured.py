import copy
import math

import numpy as np
import pytest
import torch
from torch import nn

from torch_mcp import MCP, Game, MCPLayer, Player
from torch_mcp.layer import _compiled

from .helpers import close, gradient, randn, tensor


def free(F, n=1):
    return MCP(F, [-math.inf] * n, None, params={"t": n})


@pytest.fixture
def traces(monkeypatch):
    calls, original = [], _compiled.compile_problem
    monkeypatch.setattr(_compiled, "compile_problem", lambda *a: calls.append(a) or original(*a))
    return calls


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(2, 2)
        self.register_buffer("offset", torch.zeros(2))

    def forward(self, z, t):
        return z - self.linear(t) - self.offset


def test_a_network_inside_an_objective_trains(traces):
    net = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 1)).double()
    players = [
        Player(1, lambda xs, t: (xs[0] - t) ** 2 + net(torch.cat(xs))),
        Player(1, lambda xs, t: (xs[1] - xs[0]) ** 2),
    ]
    layer = MCPLayer(
        Game(players, shared_inequality=lambda xs, t: 0.8 - xs[0], params={"t": 1}), tol=1e-11
    )
    theta = torch.linspace(-1, 1, 8, dtype=torch.float64)[:, None]

    def loss():
        return (layer(theta).primals[1] - 0.6 * theta - 0.1).square().mean()

    found, weight = gradient(loss(), net[0].weight).flatten(), net[0].weight.detach().view(-1)
    for i in range(len(weight)):
        values = []
        for step in (1e-6, -2e-6, 1e-6):
            weight[i] += step
            values.append(loss().detach())
        close(found[i], (values[0] - values[1]) / 2e-6)

    optimizer, before = torch.optim.Adam(net.parameters(), 0.05), loss().item()
    for _ in range(80):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    assert loss() < 0.05 * before
    assert len(traces) == 1


def test_a_module_belongs_to_the_layer(traces):
    field, theta = Field(), torch.randn(3, 2)
    layer, other = MCPLayer(free(field, 2)), MCPLayer(free(Field(), 2))
    assert list(layer.state_dict()) == ["F.offset", "F.linear.weight", "F.linear.bias"]
    layer(theta)
    field.offset += 1
    close(layer(theta).z, field.linear(theta) + 1, 1e-6)
    layer.load_state_dict(other.state_dict(), assign=True)
    close(layer.double()(theta).z, other.F.linear(theta), 1e-6)
    assert len(traces) == 1


@pytest.mark.parametrize("used_before", [False, True])
def test_functional_call_and_per_sample_gradients(used_before):
    layer, theta = MCPLayer(free(Field(), 2)), torch.randn(3, 2)
    if used_before:
        layer(theta)
    weights = {name: value.detach() for name, value in layer.named_parameters()}
    slopes = torch.func.grad(lambda w, t: torch.func.functional_call(layer, w, (t,)).z.sum())
    found = torch.func.vmap(slopes, (None, 0))(weights, theta)
    close(found["F.linear.weight"], theta[:, None], 1e-6)
    close(layer(theta).z, layer.F.linear(theta), 1e-6)


def test_a_changed_constant_is_noticed():
    scale, theta = torch.tensor([0.0]), tensor([2.0])
    layer = MCPLayer(free(lambda z, t: z - scale * t))
    close(layer(theta).z, 0)
    scale += 3
    close(layer(theta).z, 6)
    scale.numpy()[0] = 4
    close(layer(theta).z, 8)
    scale = torch.tensor([5.0])
    close(layer(theta).z, 10)
    scale.requires_grad_()
    close(gradient(layer(theta).z, scale), 2)


def test_a_weight_recomputed_at_every_step(traces):
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.raw = nn.Parameter(tensor([0.0]))
            self.layer = MCPLayer(free(lambda z, t: z - self.scale * t))

        def forward(self, t):
            self.scale = self.raw.exp()
            return self.layer(t).z

    model = Model()
    twin = copy.deepcopy(model)
    for value in (0.0, 1.0):
        model.raw.data.fill_(value)
        close(gradient(model(tensor([2.0])), model.raw), 2 * math.exp(value))
    assert len(traces) == 1
    close(gradient(twin(tensor([2.0])), twin.raw), 2)


def test_a_learned_bound():
    limit = nn.Parameter(tensor([1.0, 1.0]))
    layer = MCPLayer(MCP(lambda z, t: z - t, None, limit, params={"t": 2}))
    assert list(layer.parameters()) == [limit]
    close(gradient(layer(tensor([3.0, 0.0])).z, limit), [1, 0])


def test_train_and_eval_modes():
    dropout = nn.Dropout().eval()
    layer = MCPLayer(free(lambda z, t: z - dropout(t)))
    close(layer(tensor([2.0])).z, 2)
    dropout.train()
    with pytest.raises(ValueError, match=r"eval\(\)"):
        layer(tensor([2.0]))


def test_a_big_network_keeps_its_matrices():
    net = nn.Sequential(
        nn.Linear(2, 512), nn.Tanh(), nn.Linear(512, 512), nn.Tanh(), nn.Linear(512, 2)
    )
    layer, theta = MCPLayer(free(lambda z, t: z + net(z) - t, 2)), randn(3, 2, grad=True)
    assert "dense products" in layer.explain(theta)
    z = layer(theta).z
    close(gradient(z, net[4].bias), -gradient(z, theta).sum(0), 1e-5)
    close(z + net.double()(z), theta)


@pytest.mark.parametrize(
    "convert", [torch.from_numpy, torch.tensor, lambda a: torch.as_tensor(a + 0)]
)
def test_a_changed_numpy_array_is_noticed(convert):
    array = np.ones(1)
    layer = MCPLayer(free(lambda z, t: z - convert(array) * t))
    close(layer(tensor([2.0])).z, 2)
    array[0] = 3
    close(layer(tensor([2.0])).z, 6)


def test_a_numpy_bound_changed_in_place_is_noticed():
    upper = np.ones(1)
    layer = MCPLayer(MCP(lambda z, t: z - t, None, upper, params={"t": 1}))
    close(layer(tensor([5.0])).z, 1)
    upper[0] = 3
    close(layer(tensor([5.0])).z, 3)
