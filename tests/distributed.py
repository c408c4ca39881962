"""One training step of a network before the layer and a network inside it. Run by `torchrun`."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.nn  # before the group is made: docs/experiments.md says why
from torch import nn

from torch_mcp import MCP, MCPLayer


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(2, 2)

    def forward(self, z, theta):
        return z + 0.2 * self.linear(z).tanh() - theta


def gradients(rank, world_size):
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(3, 2), MCPLayer(MCP(Field(), [0, 0], None, params={"theta": 2}))
    )
    model, batch = model.double(), torch.randn(16, 3, dtype=torch.float64)
    shared = nn.parallel.DistributedDataParallel(model) if world_size > 1 else model
    shared(batch[rank::world_size]).z.square().mean().backward()
    return [weight.grad for weight in model.parameters()]


if __name__ == "__main__":
    dist.init_process_group("gloo")
    result = gradients(dist.get_rank(), dist.get_world_size())
    if dist.get_rank() == 0:
        torch.save(result, sys.argv[1])
    dist.destroy_process_group()
    assert not any("gloo" in name.read_text() for name in Path("/proc/self/task").glob("*/comm"))
