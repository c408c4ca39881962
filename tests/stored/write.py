"""Store one layer of each kind, with parameters and a solution, in the present format."""

from pathlib import Path

import torch

import torch_mcp as mcp
from torch_mcp._stored import FORMAT_VERSION


def coast(states, controls):
    return states[0].square().sum() + controls[0].square().sum()


def gap(a, b):
    return (a - b).square().sum() - 1


def at_rest(states):
    return states[0][2:]


if __name__ == "__main__":
    from .write import at_rest, coast, gap  # by their module's name, which a pickle records

    eye, ones = torch.eye(2), torch.ones(2)
    agent = mcp.Agent(mcp.dynamics.double_integrator(), coast, control_bounds=(-1, 1))
    rests = mcp.Agent(agent.dynamics, coast, terminal_equalities=at_rest)
    crowd = mcp.TrajectoryGame([rests, agent], 2, pair_constraints=gap, maskable=True)
    cases = [
        (mcp.MCPLayer(mcp.QP(2, 2), elastic=0.5), (eye, ones, eye, -2 * ones)),
        (mcp.MCPLayer(crowd), (torch.ones(2, 4), torch.tensor([True, False]))),
        (mcp.MCPLayer(mcp.QP(2, 2), tol=1e-9), (eye, ones, eye, -2 * ones)),
        (mcp.MCPLayer(mcp.LCP(2), method=mcp.Homotopy(tau=0.9)), (eye, -ones)),
        (mcp.MCPLayer(mcp.MCP(torch.sub, [0, 0], 0.5, params={"t": 2})), (ones,)),
        (mcp.MCPLayer(mcp.families.random_qp(2, 1)), mcp.families.sample_dense_qp(1, 2, 1)),
        (mcp.MCPLayer(mcp.families.lane_change(2)), (mcp.families.sample_merge(1),)),
        (mcp.MCPLayer(mcp.TrajectoryGame([agent], 2)), (torch.ones(1, 4),)),
    ]
    with (Path(__file__).parent / f"format_{FORMAT_VERSION}.pt").open("xb") as file:
        torch.save([(layer, params, layer(*params)) for layer, params in cases], file)
