"""Learn how a boat drifts, plan with that model, and write the planner as C in outputs/boat."""

import torch
from torch import Tensor, nn

from torch_mcp import Agent, RecedingHorizon, TrajectoryGame, dynamics, export_c

DT = 0.2
torch.manual_seed(0)
nominal = dynamics.unicycle(DT).step  # a state is x, y, heading and speed
drift = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 4))


def boat(state: Tensor, control: Tensor) -> Tensor:
    """The real one, as in control_loop.cpp. A current pushes it north, and water slows it."""
    current = 0.3 * state[3].tanh()
    return nominal(state, control) + DT * torch.stack([0 * current, current, 0 * current, -current])


def model(state: Tensor, control: Tensor, *_: Tensor) -> Tensor:
    return nominal(state, control) + DT * drift(state)


def cost(states: tuple[Tensor, ...], controls: tuple[Tensor, ...], goal: Tensor) -> Tensor:
    distance = (states[0][:2] - goal).square().sum()
    return distance + 0.1 * states[0][3] ** 2 + 0.1 * controls[0].square().sum()


states = 2 * torch.randn(512, 4)
controls = torch.randn(512, 2)
logged = (torch.vmap(boat)(states, controls) - torch.vmap(nominal)(states, controls)) / DT
optimizer = torch.optim.Adam(drift.parameters(), 0.02)
for _ in range(400):
    optimizer.zero_grad()
    loss = (drift(states) - logged).square().mean()
    loss.backward()
    optimizer.step()

agent = Agent(dynamics.Dynamics(model, 4, 2), cost, control_bounds=(-2, 2), rate_bounds=(-0.5, 0.5))
planner = RecedingHorizon(TrajectoryGame([agent], 15, params={"goal": 2}, previous_control=True))
export_c(planner, [[0.0, 0.0, 0.0, 0.5]], [3.0, 2.0], folder="outputs/boat", name="boat")
print(f"error in the drift: {loss.sqrt().item():.3f}. Wrote outputs/boat")
