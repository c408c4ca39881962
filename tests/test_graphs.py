"""The layer as operators, in one compiled or exported graph."""

import copy

import pytest
import torch
from torch import nn

from torch_mcp import QP, MCPLayer, Program, families

from .helpers import close, gradient, randn, run_python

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


@pytest.mark.parametrize(
    "problem, given",
    [
        (families.lane_change(3), (families.sample_merge(2).double(),)),
        (QP(2, 2), (torch.eye(2), torch.ones(3, 2), torch.eye(2), -2 * torch.ones(2))),
    ],
)
def test_other_problems_export(problem, given):
    class Wrapped(nn.Module):
        def forward(self, *params):
            return layer(*params).z

    layer = MCPLayer(problem)
    close(torch.export.export(Wrapped(), given).module()(*given), layer(*given).z, 1e-6)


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
