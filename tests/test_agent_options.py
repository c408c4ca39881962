"""A policy for the guess, periodic plans and short control horizons."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from torch_mcp import (
    Agent,
    ContingencyGame,
    MCPLayer,
    RecedingHorizon,
    TrajectoryGame,
    check_local_nash,
    dynamics,
    find_equilibria,
)
from torch_mcp.compiler._model import compile_problem

from .helpers import close, gradient, randn, tensor
from .test_stages import check_tape

LINE = dynamics.Dynamics(lambda x, u, *_: x + u, 1, 1)
TWO_WAYS = dynamics.Dynamics(lambda x, u, *_: x + u.sum(), 1, 2)
AIM = tensor([[1], [3], [-2], [0]])


def wells(xs, *_):
    return ((xs[0] ** 2 - 1) ** 2).sum()


def tracking(xs, us, aim):
    return ((xs[0] - aim) ** 2 + us[0] ** 2).sum()


def start_of(game, *params):
    """A deadline that has passed leaves the guess."""
    return MCPLayer(game, time_limit=1e-9, on_failure="ignore")(*params)


def test_the_start_is_the_policys_rollout_within_all_that_ties_the_controls():
    def policy(state, push):
        return torch.cat([push - state, push])

    options = {"control_bounds": (-5, 2), "held_controls": 1, "control_horizon": 2}
    agent = Agent(TWO_WAYS, lambda xs, us, _: us[0] @ us[0], guess_policy=policy, **options)
    game = TrajectoryGame([agent], 4, stage_params={"push": 1})
    start = start_of(game, [[-3.0]], tensor([[1], [0.5], [9], [9]]))
    close(start.controls[0], [[2, 1], [0.5, 1], [0.5, 1], [0.5, 1]])
    close(start.states[0][:, 0], [0, 1.5, 3, 4.5])
    check_tape(game)


def test_the_start_under_joint_and_implicit_dynamics_and_with_absent_agents():
    box = dynamics.Dynamics(lambda xs, us: xs[0] + us[0] + us[1], 1, 1, joint=True)
    cubic = dynamics.implicit(lambda x, u, after: after + 0.1 * after**3 - x - u, 1, 1)
    agents = [
        Agent(box, wells, guess_policy=lambda state: 1 - state),
        Agent(dynamics.stateless(1), wells, guess_policy=lambda state: torch.ones(1)),
        Agent(cubic, wells, guess_policy=lambda state: 1.1 - state),
        Agent(LINE, wells, guess_policy=lambda state: 1 / state),  # which gives no number
    ]
    game = TrajectoryGame(agents, 2, maskable=True)
    start = start_of(game, torch.zeros(3), [[True] * 4, [True, False, False, True]])
    close(start.states[0][..., 0], [[2, 2], [1, 1]])
    close(start.states[2][..., 0], [[1, 1], [0, 0]], 1e-6)
    close(start.controls[3], 0)


@pytest.mark.parametrize("information", ["open_loop", "feedback"])
def test_a_learned_policy_chooses_the_well_and_is_no_part_of_the_answer(information):
    policy = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Hardtanh()).double()
    agent = Agent(LINE, lambda xs, us: wells(xs) + 0.01 * us[0] @ us[0], guess_policy=policy)
    layer = MCPLayer(TrajectoryGame([agent], 2, information=information))
    assert list(layer.state_dict()) == [f"agent0_guess_policy.0.{x}" for x in ("weight", "bias")]
    for side in -1, 1:
        policy.load_state_dict({"0.weight": tensor([[-1]]), "0.bias": tensor([side])})
        states = layer(tensor([[0]])).states[0]
        close(states, side, 1e-2)
        close(gradient(states, policy[0].bias), 0)
    assert not compile_problem(layer.problem, {}).jumps


def test_an_export_starts_from_the_policy_and_goes_round_a_cycle(export):
    def cost(xs, us, side, aim):
        return wells(xs) + 0.1 * tracking(xs, us, aim)

    def policy(state, side, aim):
        return side - state

    agent = Agent(LINE, cost, guess_policy=policy, periodic=True, control_horizon=3)
    planner = RecedingHorizon(
        TrajectoryGame([agent], 4, params={"side": 1}, stage_params={"aim": 1})
    )
    robot = export(planner, [[0.0]], [1.0], AIM)
    for side in tensor([[-1], [1]]):
        robot.reset()
        plan = None
        for step in range(3):
            given = tensor([[0]]), side, AIM.roll(-step, 0)
            plan, result = planner.plan(*given, previous=plan), robot.solve(*given)
            close(result.z, plan.solution.z)
            assert (
                result.iterations == plan.solution.iterations and (result.states * side > 0).all()
            )


def cycle(aim):
    """The states that minimise |x - aim|² + |Dx|², where D takes differences round the cycle."""
    eye = torch.eye(len(aim), dtype=torch.float64)
    differences = eye - eye.roll(1, 0)
    return torch.linalg.solve(eye + differences.T @ differences, aim)


@pytest.mark.parametrize("horizon", [1, 2, 4])
def test_a_periodic_plan(horizon):
    game = TrajectoryGame([Agent(LINE, tracking, periodic=True)], horizon, stage_params={"aim": 1})
    layer, given = (
        MCPLayer(game),
        (tensor([[7]], grad=True), AIM[:horizon].clone().requires_grad_()),
    )
    solution = layer(*given)
    close(solution.states[0], cycle(given[1]))
    close(solution.initial_states[0], solution.states[0][-1])
    by_start, by_aim = gradient(solution.initial_states[0], *given)
    close(by_start, 0)
    close(by_aim, gradient(cycle(given[1])[-1], given[1]))
    assert check_local_nash(layer, solution, *given).passed


def test_the_curvature_of_a_cycle_and_its_guess():
    game = TrajectoryGame([Agent(LINE, wells, periodic=True)], 3)
    layer = MCPLayer(game)
    solution = layer([[[0.8]], [[-0.8]]])
    close(solution.states[0], [[[1]], [[-1]]], 1e-6)
    # Of 8 |dx|² over |dx|² + |D dx|², where the largest eigenvalue of D'D is 3.
    close(check_local_nash(layer, solution, [[[0.8]], [[-0.8]]]).curvature, 2, 1e-5)
    stiff = Agent(LINE, lambda xs, us: wells(xs) + 9 * us[0] @ us[0], periodic=True)
    found = find_equilibria(MCPLayer(TrajectoryGame([stiff], 6)), [[0.8]], most=3)
    assert sorted(found[found.solved].initial_states[0].round().flatten().tolist()) == [-1, 1]


def test_a_closed_loop_goes_round_the_cycle_with_nothing_left_to_solve():
    agent = Agent(LINE, tracking, periodic=True, constraints=lambda xs, us, _: 0.9 - xs[0] ** 2)
    planner = RecedingHorizon(TrajectoryGame([agent], 4, stage_params={"aim": 1}))
    rollout = planner(tensor([[7]]), AIM.repeat(3, 1), steps=8)
    first = planner.plan(tensor([[7]]), AIM).solution
    assert first.inequality_multipliers[0].any() and not rollout.iterations[1:].any()
    close(rollout.states[1:, 0], first.states[0].repeat(2, 1))


def test_a_periodic_follower():
    """It tracks the leader's states, and the leader wants it at the aim."""

    def leading(xs, us, aim):
        return ((xs[1] - aim) ** 2 + us[0] ** 2).sum()

    follower = Agent(LINE, lambda xs, us, _: tracking(xs[1:], us[1:], xs[0]), periodic=True)
    game = TrajectoryGame([Agent(LINE, leading), follower], 4, stage_params={"aim": 1}, leader=0)
    response = cycle(torch.ones(4, 4, dtype=torch.float64).tril())
    best = torch.linalg.solve(response.T @ response + torch.eye(4), response.T @ AIM)
    solution = MCPLayer(game)(torch.zeros(2, 1), AIM)
    close(solution.controls[0], best)
    close(solution.states[1], response @ best)


@pytest.mark.parametrize("branch_at, count", [(0, 2), (1, 2), (2, 2), (3, 1), (1, 4), (2, 9)])
def test_a_control_horizon_before_and_after_a_branch(branch_at, count):
    agent = Agent(LINE, tracking, control_horizon=count)
    game = TrajectoryGame([agent], 4, stage_params={"aim": 1})
    hedged = ContingencyGame(game, 2, branch_at=branch_at, uncertain=[0], varying=["aim"])
    aims = randn(2, 4, 1)

    def expected_cost(flat):
        us = flat.reshape(2, 4)
        return [0.3, 0.7] @ ((us.cumsum(1) - aims[..., 0].numpy()) ** 2 + us**2).sum(1)

    def ties(flat):
        us = flat.reshape(2, 4)
        return np.r_[
            (us[:, count:] - us[:, count - 1 : count]).ravel(), (us[0] - us[1])[:branch_at]
        ]

    free = scipy.linalg.null_space(np.r_[np.stack([*map(ties, np.eye(8))], 1), np.zeros((1, 8))])
    best = scipy.optimize.minimize(lambda y: expected_cost(free @ y), np.zeros(free.shape[1]))
    solution = MCPLayer(hedged)([[0.0]], aims, [0.3, 0.7])
    close(solution.controls[0].flatten(), free @ best.x, 1e-4)


def test_rates_of_controls_that_cannot_change():
    """Their bound has no room, and their cost is on a corner. 2 (u - 1)² + |u| is least at 3/4."""
    options = {"rate_bounds": (0, 2), "rate_cost": lambda change, _: change.abs().sum()}
    agent = Agent(LINE, lambda xs, us, wish: (us[0] - wish) ** 2, control_horizon=1, **options)
    game = TrajectoryGame([agent], 2, params={"wish": 1}, previous_control=True)
    wish = tensor([1], grad=True)
    solution = MCPLayer(game)([[0.0]], wish, [[0.0]])
    close(solution.controls[0], 0.75)
    close(gradient(solution.controls[0], wish), 2)


def test_rollout_keeps_the_last_free_control():
    game = TrajectoryGame([Agent(LINE, wells, control_horizon=2)], 4)
    (plan,) = game.rollout([[0.0]], [AIM])
    close(plan, [1, 4, 7, 10, 1, 3])


def test_bad_arguments_are_named():
    for options, error, message in [
        ({"guess_policy": 0}, TypeError, "guess_policy must be a function"),
        ({"periodic": 1}, TypeError, "periodic must be True or False"),
        ({"control_horizon": 0}, ValueError, "control_horizon must be at least 1"),
        ({"control_horizon": math.inf}, TypeError, "control_horizon must be an integer"),
        ({"guess_policy": lambda x: x}, ValueError, r"agents\[0\].guess_policy must return 2 val"),
    ]:
        with pytest.raises(error, match=message):
            MCPLayer(TrajectoryGame([Agent(TWO_WAYS, wells, **options)], 2))([[0.0]])
