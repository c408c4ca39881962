"""The layer as operators, in one compiled or exported graph."""

import copy

import pytest
import torch
from torch import nn

from torch_mcp import (
    MCP,
    QP,
    Agent,
    ContingencyGame,
    MCPLayer,
    Program,
    TrajectoryGame,
    dynamics,
    families,
)

from .helpers import close, gradient, randn, run_python, tensor

# PyTorch's own modules warn as the compiler imports them.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.inner = nn.Linear(3, 3).double(), nn.Linear(3, 3).double()
        self.layer = MCPLayer(
            Program(3, self.cost, None, lambda x, t: 1 - x @ x, lower=-0.5, params={"t": 3})
        )

    def cost(self, x, t):
        return (x - t).square().sum() + 0.3 * self.inner(x).tanh().square().sum()

    def forward(self, x):
        solution = self.layer(self.first(x))
        return solution.x.sin() + solution.objective[..., None]


def test_training_in_one_graph_matches_eager():
    eager = Model()
    twin = copy.deepcopy(eager)
    for model, call in (eager, eager), (twin, torch.compile(twin, fullgraph=True, dynamic=True)):
        optimizer, generator = (
            torch.optim.SGD(model.parameters(), 0.1),
            torch.Generator().manual_seed(0),
        )
        for batch in 4, 7, 5:
            optimizer.zero_grad()
            call(torch.randn(batch, 3, generator=generator).double()).square().mean().backward()
            optimizer.step()
    assert eager.inner.weight.grad.any()
    for own, other in zip(eager.parameters(), twin.parameters(), strict=True):
        close(own, other, 1e-9)


def test_an_exported_program_runs_in_a_new_process(tmp_path):
    model, x = Model(), randn(9, 3, grad=True)
    program = torch.export.export(
        model, (randn(4, 3),), dynamic_shapes=[{0: torch.export.Dim("batch")}]
    )
    torch.export.save(program, tmp_path / "model.pt2")
    torch.save((x, model(x), gradient(model(x), x)), tmp_path / "expected.pt")
    script = """
import torch, torch_mcp
x, y, slope = torch.load("expected.pt")
found = torch.export.load("model.pt2").module()(x)
torch.testing.assert_close((found, torch.autograd.grad(found.sum(), x)[0]), (y, slope))
print("same")
"""
    assert "same" in run_python("-c", script, cwd=tmp_path)


def named_program():
    problem = Program(
        {"a": 2, "b": ()},
        lambda x, t: (x["a"] - t).square().sum() + x["b"] ** 2,
        lambda x, t: {"sum": x["a"].sum() - x["b"]},
        lambda x, t: (1 - x["a"], 0.5 - x["b"]),
        params={"t": 2},
    )

    def read(s):
        return s.x["a"], s.x["b"], s.equality_multipliers["sum"], s.inequality_multipliers[1]

    return problem, (randn(3, 2),), read, lambda s: {"a": s.x["a"]}


def named_mcp():
    def market(x, cost):
        return {"price": x["made"] - (10 - x["price"]), "made": cost + x["made"] - x["price"]}

    problem = MCP(market, lower={"made": 0, "price": 0}, params={"cost": ()})
    return problem, (randn(3),), lambda s: (s.x["price"], s.solved), lambda s: s.x


def bounded_qp():
    given = torch.eye(2).double(), randn(3, 2), randn(1, 2), tensor([1]), -tensor([1, 1])
    return QP(2, 1, bounds=True), (*given, tensor([0.2, 0.3])), lambda s: (s.x, s.y), lambda s: s.x


def lane_change():
    given = (families.sample_merge(2).double(),)
    return families.lane_change(3), given, lambda s: (*s.primals, s.objective), lambda s: s


def pushers(**kind):
    def agent(i):
        def cost(xs, us, goal):
            return ((xs[i] - goal) ** 2 + (xs[0] - xs[1]).sin() / 4 + us[i] ** 2).sum()

        return Agent(dynamics.Dynamics(lambda x, u, _: x + u, 1, 1), cost, control_bounds=(-1, 1))

    return TrajectoryGame([agent(0), agent(1)], 3, params={"goal": 1}, **kind)


def plans(s):
    return *s.states, *s.controls


def open_loop():
    def start(s):
        if torch.__version__ < "2.13":
            return s.z
        return s.primals[0], torch.cat([s.states[1], s.controls[1]], -1)

    return pushers(), (randn(2, 2, 1), randn(1)), plans, start


def with_a_leader():
    return pushers(leader=0), (randn(2, 2, 1), randn(1)), plans, lambda s: s


def feedback():
    return pushers(information="feedback"), (randn(2, 1), randn(1)), lambda s: s.gains, lambda s: s


def contingency():
    game = ContingencyGame(pushers(), 2, branch_at=1, uncertain=[0], varying=["goal"])
    return game, (randn(2, 2, 1), randn(2, 1), tensor([0.3, 0.7])), plans, lambda s: s


@pytest.mark.parametrize(
    "kind",
    [
        *(named_program, named_mcp, bounded_qp, lane_change),
        *(open_loop, with_a_leader, feedback, contingency),
    ],
)
def test_each_kind_of_problem_with_its_fields_and_a_start(kind):
    class Twice(nn.Module):
        def forward(self, *params):
            fields = read(layer(*params, init=start(layer(*params))))
            return torch.cat([x.flatten() for x in fields])

    problem, given, read, start = kind()
    layer, leaves = MCPLayer(problem), [x.requires_grad_() for x in given]
    expected = Twice()(*given)
    slopes = torch.autograd.grad(expected.sin().sum(), leaves)
    torch.compiler.reset()
    compiled = torch.compile(Twice(), fullgraph=True, backend="aot_eager")
    for model in compiled, torch.export.export(Twice(), given).module():
        close(found := model(*given), expected, 1e-7)
        for own, other in zip(torch.autograd.grad(found.sin().sum(), leaves), slopes, strict=True):
            close(own, other, 1e-6)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # opcheck reads it of its own copies
def test_opcheck():
    model = Model()
    graph = torch.export.export(model, (randn(4, 3),)).graph
    (node,) = (x for x in graph.nodes if "torch_mcp" in str(x.target))
    key, inputs, indices, start, count, _, *rest = node.args
    inputs = [randn(*x.meta["val"].shape, grad=True) for x in inputs]
    shared = key, inputs, list(indices), start, count, list(range(len(inputs)))
    torch.library.opcheck(torch.ops.torch_mcp.solve.default, (*shared, *rest))
    z, objective, *_, receipt = torch.ops.torch_mcp.solve(*shared, *rest)
    shared = key, [x.detach() for x in inputs], *shared[2:]
    weights = torch.ones_like(z), torch.ones_like(objective)
    torch.library.opcheck(torch.ops.torch_mcp.solve_backward.default, (*shared, receipt, *weights))
