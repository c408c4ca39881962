"""The stand-in for a GPU is as strict as one, and otherwise computes as the CPU does."""

import copy
import ctypes

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

from torch_mcp import QP, MCPLayer
from torch_mcp.backends import _device

from . import fake_device
from .helpers import close


@pytest.fixture
def gpu():
    with fake_device.installed() as fake:
        yield fake


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x, torch.ones(3)]),
        lambda x: torch.stack([x[0], torch.tensor(1.0)]),
        lambda x: torch.eye(3) @ x,
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.ones(()).add_(x[0]),
        lambda x: x.index_select(0, torch.arange(2)),
        lambda x: x.where(torch.ones(3, dtype=torch.bool), 0),
        lambda x: x.index_put((torch.arange(2),), torch.ones(2)),
        lambda x: x.uniform_(generator=torch.Generator()),
        lambda x: x.numpy(),
    ],
)
def test_it_refuses_what_cuda_does(mistake, gpu):
    mistake(torch.ones(3))
    with pytest.raises((RuntimeError, TypeError), match="same device|generator|to numpy"):
        mistake(torch.ones(3, device=gpu.device))


@pytest.mark.parametrize(
    "use, waits, downloads, uploads",
    [
        (lambda x: (x * torch.tensor(2.0)).sum(), 0, [], []),
        (lambda x: x[torch.arange(2)], 0, [], [2]),
        (lambda x: x.new_tensor([1, 2]), 0, [], [2]),
        (lambda x: x[0].item(), 1, [], []),
        (lambda x: bool(x.any()), 1, [], []),
        (lambda x: x.nonzero(), 1, [], []),
        (lambda x: x[x > 0], 1, [], []),
        (lambda x: x.tolist(), 1, [3], []),
        (lambda x: x.cpu(), 1, [3], []),
    ],
)
def test_it_counts_waits_and_copies(use, waits, downloads, uploads, gpu):
    use(torch.arange(3.0, device=gpu.device))
    assert (gpu.waits, gpu.downloads, gpu.uploads) == (waits, downloads, uploads)


def test_it_has_its_own_random_numbers(gpu):
    found = torch.rand(3, device=gpu.device).cpu()
    assert gpu.draws == 1 and not found.equal(torch.rand(3))


def test_its_memory_can_be_written_by_address(gpu):
    x = torch.zeros(2, 3, dtype=torch.float64, device=gpu.device)
    address = x[1].data_ptr()
    ctypes.c_double.from_address(address).value = 5
    assert x.tolist() == [[0, 0, 0], [5, 0, 0]]
    assert type(x) is torch.Tensor and not x.is_cpu
    assert gpu.owns(address) and not gpu.owns(x.cpu().data_ptr())
    del x
    assert not gpu.owns(address)


def test_training_and_transforms_agree_with_the_host(gpu):
    def figures(model, x):
        optimizer = torch.optim.Adam(model.parameters(), 0.1)
        model(x).square().sum().backward()
        optimizer.step()
        with forward_ad.dual_level():
            slope = forward_ad.unpack_dual(model(forward_ad.make_dual(x, x))).tangent
        curvature = torch.func.vmap(torch.func.hessian(model))(x)
        return torch.cat([slope.flatten(), curvature.flatten()])

    model = nn.Sequential(nn.Linear(2, 3), nn.Tanh()).double()
    x = torch.randn(4, 2, dtype=torch.float64)
    found = figures(copy.deepcopy(model).to(gpu.device), x.to(gpu.device))
    assert found.device == gpu.device
    close(found.cpu(), figures(model, x))


@pytest.mark.parametrize(
    "use",
    [lambda x: x.long() % 2, lambda x: (1j * x).conj().exp(), lambda x: (1j * x).conj().imag + 1],
)
def test_numbers_as_operands_and_conjugates(use, gpu):
    x = torch.arange(3.0)
    assert use(x.to(gpu.device)).cpu().equal(use(x))


def test_a_layer_and_its_gradient(gpu):
    q = torch.tensor([[1.0, -2.0]], device=gpu.device, requires_grad=True)
    eye = torch.eye(2, device=gpu.device)
    solution = MCPLayer(QP(2, 2), backend="simd")(eye, q, eye, q.new_zeros(2))
    solution.x.sum().backward()
    assert solution.x.device == q.grad.device == gpu.device
    close(q.grad.cpu(), [[-1, 0]])


def test_it_leaves_nothing_behind():
    with fake_device.installed() as gpu:
        assert _device.is_gpu(gpu.device)
    assert not _device.is_gpu(gpu.device)
    with pytest.raises(NotImplementedError):
        torch.zeros(1, device=gpu.device)
