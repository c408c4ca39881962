"""Terminal conditions, rate costs, pairs, absent agents and rollouts."""

import copy
import itertools
import math
import pickle

import pytest
import torch

from torch_mcp import (
    Agent,
    MCPLayer,
    RecedingHorizon,
    SolveWarning,
    Status,
    TrajectoryGame,
    check_local_nash,
    dynamics,
)
from torch_mcp.compiler._model import compile_problem

from .helpers import close, gradient, randn, tensor
from .test_stages import check_against_differences, check_tape

LINE = dynamics.Dynamics(lambda x, u, *_: x + u, 1, 1)
START = tensor([[-2, 0.1, 0, 0], [2, -0.1, 0, 0], [0.3, -2, 0, 0]])
GOALS = tensor([[2, 0], [-2, 0], [0, 2]])


def effort(states, controls, *_):
    return controls[0].square().sum()


def apart(a, b, *_):
    return (a[:2] - b[:2]).square().sum() - 1


def unease(a, b, *_):
    return 0.2 / (a[:2] - b[:2]).norm()


def walker(i, **options):
    def cost(states, controls, goals, *_):
        return (states[i][:2] - goals[i]).square().sum() + controls[i].square().sum()

    return Agent(dynamics.double_integrator(0.3), cost, control_bounds=(-2, 2), **options)


def walkers(count, horizon=6, **options):
    options = {"pair_constraints": apart, "params": {"goals": (count, 2)}} | options
    return TrajectoryGame([walker(i) for i in range(count)], horizon, **options)


def everything(count, **options):
    """Each agent has its own mass, which changes along the horizon."""

    def agent(i):
        def step(x, u, goals, masses):
            return x + 0.3 * torch.cat([x[2:], u / masses[i]])

        return Agent(
            dynamics.Dynamics(step, 4, 2),
            walker(i).stage_cost,
            state_bounds=([-9, -9, -3, -3], 9),
            constraints=lambda xs, us, *_: 30 - us[i].square().sum(),
            terminal_cost=lambda xs, goals, _: (xs[i][:2] - goals[i]).square().sum(),
            terminal_equalities=lambda xs, *_: xs[i][3],
            terminal_constraints=lambda xs, *_: 0.5 - xs[i][2:].square(),
            rate_cost=lambda change, _, masses: masses[i] * change.square().sum(),
        )

    shapes = {"params": {"goals": (count, 2)}, "stage_params": {"masses": count}}
    pairs = {"pair_constraints": apart, "pair_cost": unease}
    return TrajectoryGame([agent(i) for i in range(count)], 5, **pairs, **shapes, **options)


def test_terminal_conditions(backend):
    """Four equal steps to the goal, or to the nearest point past 2."""
    goal = tensor([2], grad=True)
    agent = Agent(LINE, effort, terminal_equalities=lambda xs, goal: xs[0] - goal)
    solution = MCPLayer(TrajectoryGame([agent], 4, params={"goal": 1}), backend=backend)(
        [[0]], goal
    )
    close(solution.controls[0], 0.5)
    close(gradient(solution.objective, goal), 1)
    close(solution.equality_multipliers[0], [-1, -1, -1, -1, 1])
    agent = Agent(LINE, effort, terminal_constraints=lambda xs: xs[0] - 2)
    solution = MCPLayer(TrajectoryGame([agent], 4), backend=backend)([[[0.0]], [[3.0]]])
    close(solution.controls[0], [[[0.5]], [[0]]])
    close(solution.inequality_multipliers[0], [[1], [0]])


@pytest.mark.parametrize("horizon", [1, 2, 5])
def test_a_rate_cost_smooths(horizon):
    agent = Agent(
        LINE,
        lambda xs, us, wish: (us[0] - wish[0]).square().sum(),
        rate_cost=lambda change, wish: wish[1] * change.square().sum(),
    )
    wish = torch.rand(horizon, 2, dtype=torch.float64)
    solution = MCPLayer(TrajectoryGame([agent], horizon, stage_params={"wish": 2}))([[0.0]], wish)
    eye = torch.eye(horizon, dtype=torch.float64)
    differences = eye.diff(dim=0)
    matrix = eye + differences.T @ (wish[1:, 1:] * differences)
    close(solution.controls[0], torch.linalg.solve(matrix, wish[:, :1]))


@pytest.mark.parametrize("maskable", [False, True])
def test_the_tape_has_the_whole_games_conditions(maskable):
    shared = lambda xs, us, *_: 50 - sum(u.square().sum() for u in us)  # noqa: E731
    check_tape(everything(3, shared_constraints=shared, maskable=maskable))


def test_pairs_are_what_one_would_write_out():
    pairs = list(itertools.combinations(range(3), 2))

    def agent(i):
        def cost(xs, us, goals):
            own = (unease(xs[a], xs[b]) for a, b in pairs if i in (a, b))
            return walker(i).stage_cost(xs, us, goals) + sum(own)

        return Agent(dynamics.double_integrator(0.3), cost, control_bounds=(-2, 2))

    def shared(xs, *_):
        return torch.stack([apart(xs[a], xs[b]) for a, b in pairs])

    agents, shapes = [agent(i) for i in range(3)], {"goals": (3, 2)}
    written = MCPLayer(TrajectoryGame(agents, 6, shared_constraints=shared, params=shapes))
    layer = MCPLayer(walkers(3, pair_cost=unease))
    solution, expected = layer(START, GOALS), written(START, GOALS)
    assert solution.shared_inequality_multipliers.any()
    close(solution.z, expected.z)
    close(solution.objective, expected.objective)
    assert check_local_nash(layer, solution, START, GOALS).passed


def test_pairs_of_agents_with_different_states():
    point = Agent(dynamics.Dynamics(lambda x, u, *_: x + u, 2, 2), lambda xs, us, _: us[1] @ us[1])
    options = {"pair_constraints": apart, "pair_cost": unease, "params": {"goals": (3, 2)}}
    check_tape(TrajectoryGame([walker(0), point, walker(2)], 3, maskable=True, **options))


def test_the_code_for_pairs_does_not_grow_with_their_number():
    def operations(count, **options):
        tape = compile_problem(walkers(count, 3, **options), {}).compiled.tape
        return sum(m.routine.operations for m in tape.maps)

    added = [operations(n, pair_cost=unease) - operations(n, pair_constraints=None) for n in (2, 5)]
    assert added[0] == added[1] > 0


def padded(rows, axis=0):
    """With an absent agent in the middle."""
    first, last = rows.split(1, axis)
    return torch.cat([first, torch.full_like(first, math.nan), last], axis)


def test_an_absent_agent_changes_nothing(backend):
    leaves = [
        x.clone().requires_grad_() for x in (START[:2], GOALS[:2], 1 + torch.rand(5, 2).double())
    ]
    two = MCPLayer(everything(2))(*leaves)
    layer = MCPLayer(everything(3, maskable=True), backend=backend)
    params = padded(leaves[0]), padded(leaves[1]), padded(leaves[2], 1), [True, False, True]
    three = layer(*params)
    close(three.states[2], two.states[1], 1e-6)
    close(three.controls[1], 0, 1e-12)
    close(three.objective, padded(two.objective).nan_to_num())
    found, expected = (
        gradient(s.states[0].square().sum() + s.objective.sum(), *leaves) for s in (three, two)
    )
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-5)
    assert check_local_nash(layer, three, *params).passed


def test_a_batch_of_crowds_of_every_size():
    present = torch.tensor(list(itertools.product([False, True], repeat=3)))
    layer, goals = MCPLayer(walkers(3, maskable=True)), GOALS.clone().requires_grad_()

    def solve(goals, present=present):
        start = START.where(present[..., None], math.nan)
        return layer(start, goals.where(present[..., None], math.nan), present)

    solution = solve(goals)
    close(torch.stack(solution.controls, 1)[~present], 0, 1e-12)
    close(solution.states[0][4], MCPLayer(walkers(1))(START[:1], GOALS[:1]).states[0])
    check_against_differences(lambda: solve(goals).z.sin().sum(), [goals])
    each = torch.func.vmap(lambda present: solve(goals, present).z)(present)
    close(each, solution.z)

    def loss(goals):
        return solve(goals).objective.sum()

    close(torch.func.jacfwd(loss)(goals), gradient(loss(goals), goals))
    assert torch.autograd.gradgradcheck(loss, goals, fast_mode=True)


def test_nan_in_a_present_agents_row_is_reported():
    layer = MCPLayer(walkers(3, maskable=True))
    with pytest.warns(SolveWarning, match="NON_FINITE_INPUT"):
        solution = layer(START, padded(GOALS[:2]), [[True, True, False], [True, False, True]])
    assert solution.status.tolist() == [Status.NON_FINITE_INPUT, Status.SOLVED]


def test_a_failure_is_not_blamed_on_the_mask():
    with pytest.warns(SolveWarning, match="not solved") as caught:
        MCPLayer(walkers(2, 2, maskable=True))(0 * START[:2], GOALS[:2], [True, True])
    assert "jump" not in str(caught[0].message)


@pytest.mark.parametrize("bounds", [(1, 2), (0, None), (lambda: tensor([1]), None)])
def test_an_absent_agent_ignores_its_bounds(bounds):
    agent = Agent(LINE, effort, control_bounds=bounds, state_bounds=bounds)
    solution = MCPLayer(TrajectoryGame([agent], 2, maskable=True))([[0.0]], [[False], [True]])
    close(solution.controls[0][..., 0], [[0, 0], [float(bounds[0] != 0)] * 2], 1e-6)


def test_in_closed_loop():
    goals, masses = GOALS[:2].clone().requires_grad_(), 1 + torch.rand(8, 2).double()
    two = RecedingHorizon(everything(2))(START[:2], goals, masses, steps=4)
    params = padded(goals), padded(masses, 1), torch.tensor([True, False, True])
    three = RecedingHorizon(everything(3, maskable=True))(padded(START[:2]), *params, steps=4)
    assert three.solved.all() and three.states[:, 1].isnan().all()
    close(three.states[:, ::2], two.states, 1e-6)
    close(gradient(three.states[:, ::2], goals), gradient(two.states, goals), 1e-5)


def test_rollout_follows_the_dynamics():
    game, controls = walkers(3, maskable=True), (randn(4, 6, 2), randn(6, 2).float(), randn(6, 2))
    plans = game.rollout(START, controls, GOALS, present=[True, True, False])
    state = START[1]
    for control in controls[1]:
        state = dynamics.double_integrator(0.3).step(state, control.double())
    assert [plan.shape for plan in plans] == [(4, 36)] * 3
    close(plans[1][:, 20:24], state)
    close(plans[0][:, 24:], controls[0].flatten(1))
    assert not plans[2].any()
    with pytest.raises(TypeError, match="one tensor for each of the 3 agents, got 2"):
        game.rollout(START, controls[:2], GOALS, [True] * 3)
    with pytest.raises(ValueError, match=r"controls\[0\] must have shape \(6, 2\)"):
        game.rollout(START, (randn(5, 2), *controls[1:]), GOALS, [True] * 3)


def test_controls_choose_the_side():
    game = walkers(2, 10)
    push = tensor([[[1, 0.4]], [[1, -0.4]]]).expand(2, 10, 2)
    init = game.rollout(START[:2], (push, -push), GOALS[:2])
    gaps = torch.sub(*MCPLayer(game)(START[:2], GOALS[:2], init=init).states)
    sides = gaps[[0, 1], gaps[..., 0].abs().argmin(1), 1]
    assert sides[0] > 0.5 and sides[1] < -0.5


def test_a_game_can_be_copied_and_stored():
    layer, params = MCPLayer(walkers(2, maskable=True), elastic=3), (START[:2], GOALS[:2], [1, 1])
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(*params).z, layer(*params).z)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="pair_cost must be a function"):
        walkers(2, pair_cost=1.0)
    with pytest.raises(TypeError, match="rate_cost must be a function"):
        walker(0, rate_cost=1.0)
    with pytest.raises(ValueError, match="'present' is taken twice"):
        walkers(2, params={"present": 2}, maskable=True)
    with pytest.raises(ValueError, match="pair_cost must return 1 value"):
        MCPLayer(walkers(2, pair_cost=lambda a, b, _: a - b))(START[:2], GOALS[:2])
