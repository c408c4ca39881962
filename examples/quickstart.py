"""Solve a batch of complementarity problems, and differentiate their solutions."""

import torch

from torch_mcp import MCP, MCPLayer

# For one instance: M x - theta - y = 0, and 0 <= y ⟂ x - 1 >= 0.
M = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
mcp = MCP.primal_dual(
    G=lambda x, y, theta: M @ x - theta - y,
    H=lambda x, y, theta: x - 1,
    n_x=2,
    n_y=2,
    params={"theta": 2},
)

torch.manual_seed(0)
theta = (3 + torch.randn(1024, 2)).requires_grad_()
solution = MCPLayer(mcp)(theta)
solution.x.square().sum().backward()

print(f"solved {int(solution.solved.sum())} of {len(theta)}")
print(f"x = {solution.x[0].tolist()}, gradient = {theta.grad[0].tolist()}")
