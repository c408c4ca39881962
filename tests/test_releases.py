"""A release of PyTorch that lacks a private part gets another route, or a clear error."""

import math

import pytest
import torch
from torch import nn

from torch_mcp import MCP, MCPLayer
from torch_mcp.compat import _lookup, _pytorch

from .helpers import close, gradient, run_python, tensor
from .problems.catalogue import CATALOGUE, check_entry, cubic


def test_the_installed_pytorch_has_every_part():
    assert [name for name, part in _pytorch._found.items() if part is None] == []


@pytest.fixture(params=[*_pytorch._PATHS, "all"])
def lacking(request, monkeypatch):
    names = list(_pytorch._PATHS) if request.param == "all" else [request.param]
    for name in names:
        monkeypatch.setitem(_pytorch._found, name, None)
    return names


def test_training_needs_none_of_them(lacking):
    for name in ("projection on a ball", "equality qp", "no tape"):
        check_entry(CATALOGUE[name], MCPLayer(CATALOGUE[name].problem()))
    net, t = nn.Linear(2, 2).double(), tensor([1.0, 2.0])
    z = MCPLayer(MCP(lambda z, t: z - net(t).exp(), [0.0] * 2, None, params={"t": 2}))(t).z
    close(gradient(z, net.bias), net(t).exp())


def captured(theta):
    problem = MCP(lambda z, t: z**3 + z - theta - t, [-math.inf], None, params={"t": 1})
    return MCPLayer(problem)(tensor([0.0])).z


def solved(theta):
    return MCPLayer(cubic())(theta).z


TRANSFORMS = {  # z³ + z = 2 at z = 1
    "jacrev": (lambda x: torch.func.jacrev(solved)(x), 1 / 4),
    "jacfwd": (lambda x: torch.func.jacfwd(solved)(x), 1 / 4),
    "hessian": (lambda x: torch.func.hessian(solved)(x), -6 / 64),
    "vmap": (lambda x: torch.vmap(solved)(x.expand(3, 1)), 1),
    "captured": (lambda x: torch.vmap(captured)(x.expand(3, 1)), 1),
    "vectorized": (lambda x: torch.autograd.functional.jacobian(solved, x, vectorize=True), 1 / 4),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_is_right_or_names_what_it_lacks(name, lacking):
    transform, expected = TRANSFORMS[name]
    try:
        close(transform(tensor([2.0])), expected)
    except NotImplementedError as error:
        assert any(_pytorch._PATHS[part] in str(error) for part in lacking)
        assert f"torch {torch.__version__} lacks it" in str(error)


def test_a_part_with_no_substitute_stops_the_import_with_advice():
    assert _lookup.find("torch.no_such.part") is None
    code = "import torch.utils._python_dispatch as m; del m.TorchDispatchMode; import torch_mcp"
    assert "ImportError: torch_mcp needs torch.utils._python_dispatch.TorchDispatchMode" in (
        run_python("-c", code, succeeds=False)
    )
