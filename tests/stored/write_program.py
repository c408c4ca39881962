"""What a user's program might store. Commit 3e40974 ran this to write `first_release/`.

The checkpoints there, and their configs, are from three steps of that commit's `examples/run.py`.
Never rewrite these files.
"""

from pathlib import Path

import torch
from torch import nn

import torch_mcp as mcp

FOLDER = Path(__file__).parent / "first_release"


def follow(states, controls, gap, path):
    return (states[0][:2] - path).square().sum() + controls[0].square().sum()


def idle(states, controls, gap, path):
    return states[1][2:].square().sum() + controls[1].square().sum()


def stop(states, gap, path):
    return states[0][3] ** 2


def slow(states, controls, gap, path):
    return 1.2 - states[0][3]


def apart(states, controls, gap, path):
    return (states[0][:2] - states[1][:2]).square().sum() - gap


def profit(xs, cost):
    return (cost - 3 + xs[0]) * xs[0]


def shortfall(x, y, t):
    return x - t - y


def slack(x, y, t):
    return x - 1


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(2, 2)
        self.layer = mcp.MCPLayer(mcp.MCP(self.F, [0.0, 0.0], None, params={"t": 2}))

    def F(self, z, t):
        return z - self.net(t).exp()

    def forward(self, t):
        return self.layer(t).z


def write():
    torch.manual_seed(0)
    car = mcp.Agent(
        mcp.dynamics.bicycle(), follow, terminal_cost=stop, control_bounds=(-1, 1), constraints=slow
    )
    walker = mcp.Agent(mcp.dynamics.double_integrator(), idle, state_bounds=(-9, 9))
    game = mcp.TrajectoryGame(
        [car, walker], 4, shared_constraints=apart, params={"gap": ()}, stage_params={"path": 2}
    )
    params = torch.tensor([[0, 0, 0, 1], [1.2, 0.3, 0, 0]]), torch.tensor(1.0), torch.ones(4, 2)
    planner, model = mcp.RecedingHorizon(game, tol=1e-9), Model()
    firm = mcp.MCPLayer(mcp.Game([mcp.Player((), profit, lower=0)], params={"cost": ()}))
    solution, cost = firm(torch.ones(2)), torch.ones(2)
    stored = {
        "planner": planner,
        "params": params,
        "plan": planner.plan(*params),
        "rollout": planner(*params[:2], torch.ones(6, 2), steps=3),
        "firm": firm,
        "check": mcp.check_local_nash(firm, solution, cost),
        "primal_dual": mcp.MCP.primal_dual(shortfall, slack, n_x=1, n_y=1, params={"t": 1}),
        "sparse": mcp.SparseValues(torch.tensor([[0, 1], [0, 1]]), torch.tensor([2.0, 4]), (2, 2)),
        "status": mcp.Status.STALLED,
        "error": mcp.SolveError("failed", solution),
        "model": model,
        "output": model(cost).detach(),
    }
    FOLDER.mkdir()
    torch.save(stored, FOLDER / "objects.pt")
    torch.save({"state": model.state_dict(), "solution": solution}, FOLDER / "weights.pt")


if __name__ == "__main__":
    from .write_program import write  # by its module's name, which a pickle records

    write()
