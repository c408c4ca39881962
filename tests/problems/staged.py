"""Trajectory games with nonlinear dynamics and with networks."""

import torch
from torch import nn

from torch_mcp import Agent, TrajectoryGame, dynamics


def crossing(horizon):
    """A car and a robot, with every kind of function that a `TrajectoryGame` takes."""

    def cost(i):
        def stage_cost(states, controls, weight, goals):
            near = (-(states[0][:2] - states[1][:2]).square().sum()).exp()
            tracking = (states[i][:2] - goals[i]).square().sum()
            return weight[i] * tracking + controls[i].square().sum() + (1 + i) * near

        return stage_cost

    car = Agent(
        dynamics.bicycle(0.2),
        cost(0),
        terminal_cost=lambda states, weight, goals: (states[0][3] - goals[0, 0]) ** 2,
        control_bounds=([-0.5, -2.0], [0.5, 2.0]),
    )
    robot = Agent(
        dynamics.unicycle(0.2),
        cost(1),
        constraints=lambda states, controls, *_: torch.cat([1 - controls[1], 1 + controls[1]]),
    )
    return TrajectoryGame(
        [car, robot],
        horizon,
        shared_constraints=lambda xs, *_: (xs[0][:2] - xs[1][:2]).square().sum() - 0.25,
        params={"weight": 2},
        stage_params={"goals": (2, 2)},
    )


def sample_crossing(batch, horizon):
    start = torch.tensor([[-1.5, 0.0, 0.0, 1.0], [0.0, -1.0, 1.5, 1.0]], dtype=torch.float64)
    noise = torch.rand(batch, 2, 4, dtype=torch.float64)
    goals = torch.rand(batch, horizon, 2, 2, dtype=torch.float64)
    return start + 0.2 * noise, 1 + noise[:, 0, :2], goals


def layers(*widths, activation=nn.Tanh):
    sizes = [4, *widths]
    pairs = zip(sizes, widths, strict=False)
    hidden = [module for a, b in pairs for module in (nn.Linear(a, b), activation())]
    return nn.Sequential(*hidden, nn.Linear(sizes[-1], 3))


class Gated(nn.Module):
    """Splits a wide layer, joins wide and narrow values, and uses one matrix twice."""

    def __init__(self):
        super().__init__()
        self.first, self.again, self.last = nn.Linear(4, 34), nn.Linear(17, 17), nn.Linear(21, 3)

    def forward(self, x):
        value, gate = self.first(x).chunk(2)
        hidden = value * gate.sigmoid() * x[0].cos()
        hidden = hidden + (self.again(hidden).tanh() @ self.again.weight).sin()
        return self.last(torch.cat([hidden, x])) + hidden.mean()


class Ensemble(nn.Module):
    """Runs several rows through one network, and has frozen and constant parts."""

    def __init__(self):
        super().__init__()
        self.net, self.scale = layers(20, 20), torch.linspace(0.5, 1.5, 20)
        self.net[2].requires_grad_(False)

    def forward(self, x):
        hidden = self.net[:4](torch.stack([x, -x, x.sin()])) * self.scale
        return self.net[4](hidden.sum(0).softmax(0) + hidden[1].flip(0))


class Contracted(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = (nn.Parameter(0.2 * torch.randn(s)) for s in ((20, 4), (20, 3)))

    def forward(self, x):
        return torch.einsum("hj,h->j", self.last, torch.einsum("hi,i->h", self.first, x).sin())


NETWORKS = {
    "einsum": Contracted,
    "narrow": lambda: layers(6),
    "tanh": lambda: layers(19, 33),
    "softplus": lambda: layers(16, activation=nn.Softplus),
    "gelu": lambda: layers(24, 5, 24, activation=nn.GELU),
    "normalised": lambda: nn.Sequential(
        nn.Linear(4, 18), nn.LayerNorm(18), nn.SiLU(), nn.Linear(18, 3)
    ),
    "gated": Gated,
    "ensemble": Ensemble,
}


def steered_by(network, horizon):
    """Three states and a control, whose dynamics are partly `network`'s."""

    def step(x, u, goal):
        return x + 0.2 * (torch.cat([x[1:], u]) + network(torch.cat([x, u])))

    agent = Agent(
        dynamics.Dynamics(step, 3, 1),
        lambda xs, us, goal: (xs[0] - goal).square().sum() + 0.2 * us[0].square().sum(),
        control_bounds=(-1.0, 1.0),
    )
    return TrajectoryGame([agent], horizon, params={"goal": 3})
