"""A warm start and a closed loop skip work where they can, and give what the long way does."""

import dataclasses

import pytest
import torch

from torch_mcp import LCP, Agent, MCPLayer, RecedingHorizon, Status, TrajectoryGame, dynamics

from .helpers import randn, tensor


@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.parametrize("status", Status, ids=lambda status: status.name)
def test_only_a_usable_instance_gives_a_start(status, resumes):
    solved = MCPLayer(LCP(1))(tensor([[1.0]]), tensor([[-1.0], [-2.0]]))
    solution = dataclasses.replace(solved, status=torch.tensor([Status.SOLVED, status]))
    usable = {Status.SOLVED, Status.SOLVED_TO_ROUNDING, Status.TIME_LIMIT}
    is_usable = status in usable or (resumes and status is Status.ITERATION_LIMIT)
    assert solution._is_usable(resumes).tolist() == [True, is_usable]
    assert solution._is_surely_usable(resumes) == is_usable
    assert solution._as_start(resumes).isfinite()[:, 0].tolist() == [True, is_usable]


def test_a_solve_leaves_its_init_alone():
    layer = MCPLayer(LCP(2))
    first = layer(torch.eye(2).double(), tensor([-1.0, 1.0]))
    before = first.z.clone()
    for _ in range(2):  # the second call is a prepared one
        layer(torch.eye(2).double(), tensor([3.0, -2.0]), init=first).z.zero_()
        assert torch.equal(first.z, before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_rollout_is_the_same_from_tensors_and_from_arrays(dtype):
    moves = dynamics.Dynamics(lambda x, u, drift: x + u + drift.sum(0) * x.sin(), 2, 2)
    agent = Agent(moves, lambda xs, us, _: xs[0].square().sum() + us[0].square().sum())
    planner = RecedingHorizon(TrajectoryGame([agent], 3, params={"drift": (3, 2)}))
    state, drift = randn(4, 1, 2).to(dtype), (0.1 * randn(2, 3)).to(dtype).T
    expected = planner(state, drift.numpy(), steps=3).states
    assert torch.equal(planner(state, drift, steps=3).states, expected)
