"""Tensors on other devices, by a stand-in that counts what crosses to and from the host."""

import math

import pytest
import torch
from torch.utils._pytree import tree_map

from torch_mcp import MCP, QP, MCPLayer

from .helpers import close, gradient, tensor

CPU, CUDA = torch.device("cpu"), torch.device("cuda")


class Single(torch.Tensor):
    """A tensor on a device that has no float64, like MPS. Each copy to the host is a wait."""

    waits = 0

    @staticmethod
    def __new__(cls, values):
        return torch.Tensor._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device="lazy"
        )

    def __init__(self, values):
        self.held = values

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if kwargs.get("dtype") == torch.float64:
            raise TypeError("This device has no float64.")
        leaves = kwargs.pop("device", None) == CPU
        result = op(*tree_map(lambda x: getattr(x, "held", x), args), **kwargs)
        cls.waits += leaves or isinstance(result, bool | int | float)
        return result if leaves or not isinstance(result, torch.Tensor) else cls(result)

    __torch_function__ = torch._C._disabled_torch_function_impl


@pytest.fixture
def uploads(monkeypatch):
    """PyTorch itself cannot copy to the stand-in."""
    to, sizes = torch.Tensor.to, []

    def send(x, *args, **kwargs):
        if x.is_cpu and args and isinstance(args[0], torch.device) and args[0].type == "lazy":
            sizes.append(x.numel())
            return Single(x)
        return to(x, *args, **kwargs)

    monkeypatch.setattr(torch.Tensor, "to", send)
    return sizes


def test_captured_tensors_and_a_start_may_be_elsewhere():
    gain = Single(torch.tensor([3.0]))
    layer = MCPLayer(MCP(lambda z, t: z - gain * t, [-math.inf], None, params={"t": 1}))
    t = tensor([2.0], grad=True)
    close(gradient(layer(t, init=Single(torch.ones(1))).z, t), 3)


@pytest.mark.parametrize("name", ["auto", "simd", "klu"])
def test_a_call_waits_once_and_sends_two_copies_back(name, uploads):
    given = torch.eye(2), torch.randn(5, 2), torch.eye(2), torch.zeros(2)
    layer, Single.waits = MCPLayer(QP(2, 2), backend=name), 0
    solution = layer(*map(Single, given))
    assert Single.waits == 1 and len(uploads) == 2
    assert solution.z.device.type == solution.status.device.type == "lazy"
    close(solution.x.held, (-given[1]).clamp(max=0))
    assert "solved on the host" in layer.explain(*map(Single, given))


def test_a_backend_that_stays_needs_float64():
    with pytest.raises(ValueError, match="needs the CPU or CUDA.*lazy"):
        MCPLayer(QP(1), backend="dense")(Single(torch.eye(1)), Single(torch.ones(1)))
