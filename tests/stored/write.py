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


def named(x, t):
    return (x["a"] - t).square().sum() + x["b"] ** 2


def brake(state):
    return -state[2:]


def wish(state, control, data):
    return (control - data).square().sum()


def apart(a, b, _):
    return gap(a, b)


def ending(state, data):
    return 0.1 * state.square().sum()


if __name__ == "__main__":
    from .write import (  # by their module's name, which a pickle records
        apart,
        at_rest,
        brake,
        coast,
        ending,
        gap,
        named,
        wish,
    )

    eye, ones = torch.eye(2), torch.ones(2)
    agent = mcp.Agent(mcp.dynamics.double_integrator(), coast, control_bounds=(-1, 1))
    rests = mcp.Agent(agent.dynamics, coast, terminal_equalities=at_rest)
    crowd = mcp.TrajectoryGame([rests, agent], 2, pair_constraints=gap, maskable=True)
    held = mcp.Agent(agent.dynamics, coast, held_controls=1, rate_bounds=(-1, 1))
    hedged = mcp.ContingencyGame(
        mcp.TrajectoryGame([agent], 2), 2, branch_at=1, uncertain=[0], varying=["initial_state"]
    )
    program = mcp.Program({"a": 2, "b": ()}, named, lower={"b": 1}, params={"t": 2})
    cyclic = mcp.Agent(agent.dynamics, coast, periodic=True, initial_cost=gap)
    braking = mcp.Agent(agent.dynamics, coast, guess_policy=brake, control_horizon=2)
    cases = [
        (mcp.MCPLayer(mcp.TrajectoryGame([cyclic], 3)), (torch.ones(1, 4),)),
        (mcp.MCPLayer(mcp.TrajectoryGame([braking], 3)), (torch.ones(1, 4),)),
        (mcp.MCPLayer(hedged), (torch.arange(8.0).view(2, 1, 4), ones / 2)),
        (mcp.MCPLayer(program, time_limit=60.0), (ones,)),
        (mcp.MCPLayer(mcp.QP(2, bounds=True)), (eye, ones, 0 * ones, ones)),
        (
            mcp.MCPLayer(mcp.TrajectoryGame([held], 2, previous_control=True)),
            (torch.ones(1, 4), ones[None]),
        ),
        (mcp.MCPLayer(mcp.TrajectoryGame([agent], 2, information="feedback")), (torch.ones(1, 4),)),
        (mcp.MCPLayer(mcp.TrajectoryGame([agent], 2, leader=0)), (torch.ones(1, 4),)),
        (mcp.MCPLayer(mcp.QP(2, 2), elastic=0.5), (eye, ones, eye, -2 * ones)),
        (mcp.MCPLayer(crowd), (torch.ones(2, 4), torch.tensor([True, False]))),
        (mcp.MCPLayer(mcp.QP(2, 2), tol=1e-9), (eye, ones, eye, -2 * ones)),
        (mcp.MCPLayer(mcp.LCP(2), method=mcp.Homotopy(tau=0.9)), (eye, -ones)),
        (mcp.MCPLayer(mcp.MCP(torch.sub, [0, 0], 0.5, params={"t": 2})), (ones,)),
        (mcp.MCPLayer(mcp.families.random_qp(2, 1)), mcp.families.sample_dense_qp(1, 2, 1)),
        (mcp.MCPLayer(mcp.families.lane_change(2)), (mcp.families.sample_merge(1),)),
        (mcp.MCPLayer(mcp.TrajectoryGame([agent], 2)), (torch.ones(1, 4),)),
    ]
    walkers = mcp.CrowdLayer(
        agent.dynamics, wish, 2, pair_constraints=apart, control_bounds=(-1, 1),
        state_bounds=(None, 11.5), terminal_cost=ending,
    )  # fmt: skip
    given = torch.arange(12.0).view(3, 4), torch.tensor([[0], [1]]), torch.ones(3, 2, 2)
    with (Path(__file__).parent / f"crowd_{FORMAT_VERSION}.pt").open("xb") as file:
        torch.save((walkers, given, walkers(*given)), file)
    with (Path(__file__).parent / f"format_{FORMAT_VERSION}.pt").open("xb") as file:
        torch.save([(layer, params, layer(*params)) for layer, params in cases], file)
