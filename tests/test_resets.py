"""Planning for many environments, some of which start anew."""

import math

import numpy as np
import pytest
import torch

from torch_mcp import (
    Agent,
    RecedingHorizon,
    SolveError,
    SolveWarning,
    Status,
    TrajectoryGame,
    dynamics,
)
from torch_mcp.backends.native import _code

from .helpers import close, gradient, randn, tensor

GOAL = tensor([3, 2])
LINE = dynamics.Dynamics(lambda x, u, *_: x + u, 1, 1)


def driver():
    def cost(xs, us, goal):
        return (xs[0][:2] - goal).square().sum() + 0.1 * us[0].square().sum()

    agent = Agent(dynamics.unicycle(0.2), cost, control_bounds=(-2, 2))
    return TrajectoryGame([agent], 8, params={"goal": 2})


def gentle(**options):
    """It moves its control towards the wish by at most a half, and may not fall below zero."""
    agent = Agent(
        LINE,
        lambda xs, us, wish: (us[0] - wish).square().sum(),
        rate_bounds=(-0.5, 0.5),
        state_bounds=(0, None),
    )
    game = TrajectoryGame([agent], 3, params={"wish": 1}, previous_control=True)
    return RecedingHorizon(game, **options)


def assert_same(found, expected):
    for name in "z", "status", "iterations", "residual", "objective":
        assert getattr(found.solution, name).equal(getattr(expected.solution, name)), name
    assert found.controls[0].equal(expected.controls[0])


@pytest.mark.parametrize("options", [{}, {"iterations": 3}], ids=str)
def test_each_instance_takes_the_cold_or_the_warm_solve(options):
    planner, state = RecedingHorizon(driver(), **options), randn(3, 4, 1, 4)
    old = planner.plan(randn(3, 4, 1, 4), GOAL)
    cold, warm = (planner.plan(state, GOAL, previous=x) for x in (None, old))
    assert not (cold.solution.z == warm.solution.z).all()
    lone = torch.arange(12).view(3, 4) == 5
    for reset in torch.rand(3, 4) < 0.5, lone, ~lone, lone[1], torch.tensor(True), lone & False:
        found = planner.plan(state, GOAL, previous=old, reset=reset)
        assert_same(found, torch.where(reset, cold, warm))
    for same in lone[1].numpy(), lone[1].tolist():
        found = planner.plan(state, GOAL, previous=old, reset=same)
        assert_same(found, torch.where(lone[1], cold, warm))
    assert_same(planner.plan(state, GOAL, reset=lone), cold)
    assert_same(planner.plan(state[0, 0], GOAL, previous=old[0, 0], reset=True), cold[0, 0])


def test_the_last_action_is_forgotten_and_so_is_its_gradient():
    planner, state, reset = gentle(), torch.zeros(2, 1, 1).double(), torch.tensor([True, False])
    first = tensor([[0.2], [0.2]], grad=True)
    old = planner.plan(state, first)
    new = planner.plan(state, tensor([3]), previous=old, reset=reset)
    close(new.action[0], [[0.5], [0.7]])
    close(gradient(new.action[0], first), [[0], [1]])
    for applied in tensor([[[math.nan]], [[1]]]), np.ones((1, 1), np.float32), [[1]]:
        new = planner.plan(state.float(), [3.0], previous_control=applied, reset=reset)
        close(new.action[0], [[0.5], [1.5]])
        assert (new.action[0].dtype == torch.float32) != torch.is_tensor(applied)


def test_every_mode_of_derivative():
    planner, state = RecedingHorizon(driver(), tol=1e-11), randn(3, 1, 4)
    old, goal = planner.plan(state, GOAL), GOAL.clone().requires_grad_()

    def loss(goal):
        plan = planner.plan(state, goal, previous=old, reset=[True, False, True])
        return plan.solution.states[0].sin().sum()

    assert torch.autograd.gradcheck(loss, goal, check_forward_ad=True)
    close(torch.func.hessian(loss)(goal), torch.autograd.functional.hessian(loss, goal))
    assert torch.autograd.gradgradcheck(loss, goal, fast_mode=True)
    with pytest.raises(NotImplementedError, match="vmap"):
        torch.func.vmap(loss)(randn(2, 2))


def test_failures_are_told_once_by_their_places_and_a_reset_one_idles():
    planner, wish = gentle(), tensor([3])
    old = planner.plan(torch.zeros(4, 1, 1), wish)
    state, reset = tensor([0, math.nan, 0, -9]).view(4, 1, 1), [True, False, False, True]
    with pytest.warns(SolveWarning, match="2 of 4 instances") as caught:
        new = planner.plan(state, wish, previous=old, reset=reset)
    (message,) = (str(x.message) for x in caught)
    assert "In instance 1, there is NaN in initial_state" in message
    assert "In instance 3, initial_state already breaks" in message
    close(new.action[0].flatten(), [0.5, 1, 1, 0])
    planner.layer.on_failure = "raise"
    with pytest.raises(SolveError) as raised:
        planner.plan(state, wish, previous=old, reset=reset)
    assert raised.value.solution.solved.tolist() == [True, False, True, False]


def test_a_prepared_planner_compiles_nothing_and_keeps_one_deadline(monkeypatch):
    planner, state = RecedingHorizon(driver(), time_limit=1e3), randn(9, 1, 4)
    planner.prepare(state, GOAL)
    old = planner.plan(state, GOAL)
    monkeypatch.setattr(_code.Code, "__init__", None)
    for count in 1, 4, 8:
        reset = torch.arange(9) < count
        assert planner.plan(state, GOAL, previous=old, reset=reset).solution.solved.all()
    planner.layer.time_limit = 1e-9
    late = planner.plan(state, GOAL, previous=old, reset=reset)
    assert (late.solution.status == Status.TIME_LIMIT).all()


def test_on_a_gpu(cupy):
    device, reset = cupy.memory.device, torch.tensor([True, False, False])
    planner, wish = gentle(backend="cuda"), tensor([3]).to(device)
    state = tensor([0, 0, math.nan]).view(3, 1, 1).to(device)
    with pytest.warns(SolveWarning, match="first at \\[2\\]"):
        old = planner.plan(state, wish)
        plans = [
            planner.plan(state, wish, previous=old, reset=x) for x in (reset, reset.to(device))
        ]
    close(torch.stack(plans).to("cpu").action[0][..., 0], [0.5, 1, 0])


def test_a_bad_mask_is_named():
    planner, state = gentle(), torch.zeros(3, 1, 1)
    with pytest.raises(TypeError, match="reset must be booleans.*torch.int64"):
        planner.plan(state, [1.0], reset=torch.tensor([0, 2]))
    for shape in (3, 1), (2,):
        with pytest.raises(ValueError, match=r"reset must have the batch's shape, \(3,\)"):
            planner.plan(state, [1.0], reset=torch.ones(shape, dtype=torch.bool))
