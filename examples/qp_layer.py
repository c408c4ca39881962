"""Learn a polygon from points and their projections on it, through a QP layer."""

import torch

from torch_mcp import QP, MCPLayer

torch.manual_seed(0)
layer = MCPLayer(QP(n=2, n_ineq=4))


def project(points: torch.Tensor, G: torch.Tensor) -> torch.Tensor:
    """The nearest x with G x <= 1. P, G and h are shared by the whole batch."""
    return layer(P=torch.eye(2), q=-points, G=G, h=torch.ones(4)).x


square = torch.cat([torch.eye(2), -torch.eye(2)])
hidden = square + 0.3 * torch.randn(4, 2)
points = 2 * torch.randn(256, 2)
targets = project(points, hidden)

G = square.clone().requires_grad_()
optimizer = torch.optim.Adam([G], lr=0.03)
for _ in range(300):
    optimizer.zero_grad()
    (project(points, G) - targets).square().mean().backward()
    optimizer.step()
print(f"largest error in G: {(G - hidden).abs().max().item():.1e}")
