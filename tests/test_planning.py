import copy
import math
import pickle
from dataclasses import replace

import pytest
import torch
from torch import nn

from examples.experiments import scenes
from torch_mcp import (
    Agent,
    Game,
    MCPLayer,
    Player,
    RecedingHorizon,
    TrajectoryGame,
    check_local_nash,
    dynamics,
)

from .helpers import close, gradient, randn, tensor
from .problems.catalogue import program, relu

SLIDER = dynamics.Dynamics(lambda x, u, *params: x + u, 1, 1)


def effort(states, controls, *params):
    return controls[0].square().sum()


def test_a_linear_quadratic_problem_has_riccatis_controls():
    agent = Agent(
        SLIDER,
        lambda states, controls, r: states[0] ** 2 + r * controls[0] ** 2,
        terminal_cost=lambda states, r: 3 * states[0] ** 2,
    )
    start, r = randn(4, 1, 1, grad=True), tensor(0.7, grad=True)
    solution = MCPLayer(TrajectoryGame([agent], 5, params={"r": ()}))(start, r)
    value, gains = 3.0, []
    for _ in range(5):
        gains.append((1 + value) / (r + 1 + value))
        value = r * gains[-1]
    states = [start[:, 0]]
    for gain in reversed(gains):
        states.append((1 - gain) * states[-1])
    expected = torch.stack(states, 1)
    close(solution.states[0], expected[:, 1:])
    close(solution.controls[0], expected.diff(dim=1))
    close(gradient(solution.states[0], r), gradient(expected, r))


def test_bounds_constraints_references_and_unequal_sizes():
    def track(states, controls, cap, reference):
        return (states[0] - reference) ** 2

    def follow(states, controls, cap, reference):
        return (states[1][0] - states[0]) ** 2 + 1e-3 * controls[1].square().sum()

    agents = [
        Agent(
            SLIDER, track, control_bounds=(-1, 1), state_bounds=(None, lambda cap, reference: cap)
        ),
        Agent(dynamics.double_integrator(1.0), follow, constraints=lambda s, u, *_: 0.5 - s[1][0]),
    ]
    game = TrajectoryGame(agents, 4, params={"cap": 1}, stage_params={"reference": 1})
    solution = MCPLayer(game)(torch.zeros(5), [2.5], [[1], [9], [9], [2]])
    close(solution.states[0][:, 0], [1, 2, 2.5, 2], 1e-6)
    close(solution.states[1][:, 0], 0.5, 1e-6)
    assert solution.inequality_multipliers[0].numel() == 0  # simple bounds add no multipliers


@pytest.mark.parametrize(
    "model, control, radius",
    [(dynamics.unicycle(0.01), 0.5, 4.0), (dynamics.bicycle(0.01, 2.0), math.atan(0.5), 4.0)],
)
def test_steady_steering_drives_a_circle(model, control, radius):
    state = tensor([0, 0, 0, 2.0])
    for _ in range(200):
        state = model.step(state, tensor([control, 0]))
    close(state, [radius * math.sin(1), radius * (1 - math.cos(1)), 1, 2], 1e-4)


def test_closed_loop_merges_are_safe_and_warm():
    planner, params = RecedingHorizon(scenes.merge(20, 0.1)), scenes.merge_scenes(256, 0)
    rollout = planner(*params, steps=100)
    assert rollout.states.shape == (256, 101, 2, 4) and rollout.controls[0].shape == (256, 100, 2)
    assert rollout.solved.double().mean() >= 0.999
    assert scenes.distances(rollout.states).min() >= 2 - 1e-6
    close(rollout.states[:, -1, :, 0], 1, 1e-2)
    assert (
        rollout.iterations[:, 1:].double().mean() < 0.4 * rollout.iterations[:, 0].double().mean()
    )


def test_the_closed_loop_is_differentiable():
    planner = RecedingHorizon(scenes.merge(6, 0.2), tol=1e-11)
    params = [x[0].requires_grad_() for x in scenes.merge_scenes(1, 0)]
    assert torch.autograd.gradcheck(lambda *p: planner(*p, steps=4).states[-1], params)


def test_a_failed_step_keeps_to_the_last_plan_then_idles():
    agent = Agent(
        SLIDER, lambda s, u, target: (s[0] - target) ** 2 + u[0] ** 2, control_bounds=(0.01, 5)
    )
    planner = RecedingHorizon(
        TrajectoryGame([agent], 3, stage_params={"target": 1}), on_failure="ignore"
    )
    targets = torch.ones(2, 6, 1, dtype=torch.float64)
    targets[1, 3:] = math.nan  # within sight from the second step on
    start = torch.zeros(1, 1, dtype=torch.float64, requires_grad=True)
    rollout = planner(start, targets, steps=5)
    assert rollout.solved.tolist() == [[True] * 5, [True] + [False] * 4]
    first = planner.plan(start, targets[1, :3]).controls[0]
    close(rollout.controls[0][1], torch.cat([first, tensor([[0.01], [0.01]])]))
    close(gradient(rollout.controls[0][1], start), gradient(first, start))


def test_another_world():
    planner = RecedingHorizon(TrajectoryGame([Agent(SLIDER, effort)], 2))
    rollout = planner(torch.zeros(1, 1), steps=3, world=lambda state, action: state + action[0] + 1)
    close(rollout.states.flatten(), [0, 1, 2, 3])


class Cost(nn.Module):
    def __init__(self):
        super().__init__()
        self.goal = nn.Parameter(torch.ones(1))

    def forward(self, states, controls):
        return (states[0] - self.goal) ** 2


def test_a_learned_cost_is_copied_with_the_planner():
    planner = RecedingHorizon(TrajectoryGame([Agent(SLIDER, Cost())], 2))
    for twin in (copy.deepcopy(planner), pickle.loads(pickle.dumps(planner))):
        (goal,) = twin.parameters()
        assert goal is not next(planner.parameters())
        close(gradient(twin(torch.zeros(1, 1), steps=2).states, goal), 2, 1e-6)


def test_the_intersection_is_solved_and_has_no_potential():
    game, params = scenes.intersection(20, 0.15), scenes.intersection_scenes(256, 1)
    layer = MCPLayer(game, on_failure="ignore")
    solution = layer(*params)
    assert solution.solved.double().mean() >= 0.99
    assert scenes.distances(torch.stack(solution.states, 2)[solution.solved]).min() >= 2 - 1e-6
    some = [x[:8] for x in params]
    assert check_local_nash(layer, layer(*some), *some).passed.sum() >= 7
    cross = torch.func.jacrev(game.F)(solution.z[0], *(x[0] for x in params))[:480, :480]
    assert (cross - cross.T).abs().max() > 1e-2


def test_the_check_rejects_a_saddle():
    players = [
        Player(
            2,
            lambda xs, t: xs[0][0] ** 2 + t * xs[0][1] ** 2 + xs[0][1] ** 4 + 5 * xs[0][0] * xs[1],
        ),
        Player(1, lambda xs, t: xs[1] ** 2),
    ]
    layer, t = (
        MCPLayer(Game(players, params={"t": 1}), on_failure="ignore"),
        tensor([[0.5], [-1.0], [math.nan]]),
    )
    check = check_local_nash(layer, replace(layer(t), z=torch.zeros(3, 3).double()), t)
    assert check.passed.tolist() == [True, False, False]
    close(check.curvature[:2], [[1, 2], [-2, 2]])


def test_the_check_ignores_directions_that_constraints_block():
    def cost(x, t):
        return x[0] ** 2 - x[1] ** 2

    t = tensor([1.0])
    boxed = Game([Player(2, lambda xs, t: cost(xs[0], t), lower=-1, upper=1)], params={"t": 1})
    for game in (
        program(2, cost, lambda x, t: x[1] - t),
        program(2, cost, None, lambda x, t: t - x[1]),
        boxed,
    ):
        layer = MCPLayer(game)
        start = [0.0, 1.0] if game is boxed else [0.0, 1.0, 2.0]
        close(check_local_nash(layer, layer(t, init=start), t).curvature, 2)


@pytest.mark.parametrize(
    "action, message",
    [
        (lambda: Agent(lambda x, u: x, effort), "dynamics must be a Dynamics"),
        (lambda: Agent(SLIDER, effort, control_bounds=(1, 0)), "crossed.*control_bounds"),
        (lambda: Agent(SLIDER, effort, state_bounds=3), "state_bounds must be a pair"),
        (lambda: TrajectoryGame([Agent(SLIDER, effort)], 0), "horizon"),
        (
            lambda: TrajectoryGame([Agent(SLIDER, effort)], 2, params={"initial_state": 1}),
            "taken twice",
        ),
        (lambda: RecedingHorizon(relu()), "game must be a TrajectoryGame"),
        (lambda: check_local_nash(MCPLayer(relu()), None), "of a Game"),
        (lambda: dynamics.unicycle(-1), "dt"),
        (
            lambda: MCPLayer(
                TrajectoryGame([Agent(dynamics.Dynamics(lambda x, u: u, 2, 1), effort)], 2)
            )([[0, 0]]),
            r"agents\[0\].dynamics must return 2",
        ),
        (
            lambda: MCPLayer(TrajectoryGame([Agent(SLIDER, effort, state_bounds=([0, 0], 1))], 2))(
                [[0]]
            ),
            "state_bounds must broadcast",
        ),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()
