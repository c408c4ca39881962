import copy
import io
import math
import pickle

import pytest
import torch
from torch import nn

from torch_mcp import MCP, MCPLayer, Solution, SolveError, families

from .helpers import ROOT, close, gradient, tensor
from .problems.catalogue import gap, shared_budget

STORED = ROOT / "tests" / "stored"


def through_torch_save(item, **options):
    file = io.BytesIO()
    torch.save(item, file)
    file.seek(0)
    return torch.load(file, **{"weights_only": False, **options})


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(1, 1)
        self.layer = MCPLayer(MCP(lambda z, t: z - self.net(t), [-math.inf], None, params={"t": 1}))


@pytest.mark.parametrize("clone", [copy.deepcopy, through_torch_save])
def test_a_copied_model_reads_its_own_network(clone):
    model, theta = Model(), torch.ones(1)
    model.layer(theta)
    twin = clone(model)
    twin.net.bias.data += 1
    close(twin.layer(theta).z, model.layer(theta).z + 1, 1e-6)
    close(gradient(twin.layer(theta).z, twin.net.bias), 1)


def test_a_copied_layer_shares_what_it_only_captures():
    weight = tensor([2.0], grad=True)
    layer = MCPLayer(MCP(lambda z, t: z - weight * t, [0.0], None, params={"t": 1}))
    close(gradient(copy.deepcopy(layer)(tensor([3.0])).z, weight), 3)


def test_no_compiled_state_is_stored():
    layer = MCPLayer(families.lane_change(3), tol=1e-6)
    before = len(pickle.dumps(layer))
    layer(families.sample_road(2).requires_grad_()).z.sum().backward()
    assert len(pickle.dumps(layer)) == before
    assert through_torch_save(layer).tol == 1e-6


def test_solutions_and_errors_are_stored():
    solution = MCPLayer(shared_budget())(tensor([3.0, 2.0, 1.0], grad=True))
    for twin in (through_torch_save(solution, weights_only=True), copy.deepcopy(solution)):
        assert torch.equal(twin.primals[1], solution.primals[1]) and twin.solved
    with pytest.raises(SolveError) as raised:
        MCPLayer(gap(), on_failure="raise")(tensor([0.0]))
    assert not pickle.loads(pickle.dumps(raised.value)).solution.solved


def test_a_later_format_is_refused():
    state = MCPLayer(gap())(tensor([2.0])).__getstate__() | {"format_version": 99}
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        object.__new__(Solution).__setstate__(state)


@pytest.mark.parametrize("path", sorted(STORED.glob("format_*.pt")), ids=lambda path: path.stem)
def test_what_each_format_stored_still_opens(path):
    """Never rewrite these files. A new format adds its own, from `python -m tests.stored.write`."""
    for layer, params, solution in torch.load(path, weights_only=False):
        found = layer(*params)
        close(found.z, solution.z, 1e-6)
        assert not (solution.infeasible | solution.unbounded).any()
        if path.stem != "format_1" and hasattr(found, "objective"):
            close(found.objective, solution.objective, 1e-6)
        assert found._parts == solution._parts and found.solved.all()
        assert layer(*params, init=solution).solved.all()
