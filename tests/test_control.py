"""Equalities, held controls, free starts, rates, soft bounds, and implicit and joint dynamics."""

import pytest
import torch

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
from .test_stages import check_against_differences

LINE = dynamics.Dynamics(lambda x, u, *_: x + u, 1, 1)


def effort(xs, us, *_):
    return us[0].square().sum()


def solved(agents, horizon, *params, **rest):
    return MCPLayer(TrajectoryGame(agents, horizon, **rest), on_failure="raise")(*params)


def test_the_first_change_of_control_counts():
    def wish(xs, us):
        return (us[0] - 3).square().sum()

    smooth = Agent(LINE, wish, rate_cost=lambda change: change.square().sum())
    close(solved([smooth], 1, [[0.0]], [[1.0]], previous_control=True).controls[0], 2.0)
    limited = TrajectoryGame([Agent(LINE, wish, rate_bounds=(-0.5, 0.5))], 3, previous_control=True)
    close(RecedingHorizon(limited)(tensor([[0]]), steps=4).controls[0][:, 0], [0.5, 1, 1.5, 2])


def test_minimum_time():
    """From rest to rest at 1 m/s², a distance d takes 2√d."""

    def step(x, u, _):
        return x + u[1] * torch.stack([x[1] + u[1] * u[0] / 2, u[0]])

    agent = Agent(
        dynamics.Dynamics(step, 2, 2),
        lambda xs, us, _: us[0][1],
        held_controls=1,
        control_bounds=([-1, 0.01], [1, 1]),
        terminal_equalities=lambda xs, d: torch.stack([xs[0][0] - d, xs[0][1]]),
    )
    distance = tensor([1, 4], grad=True)
    time = solved([agent], 10, [[0.0, 0.0]], distance, params={"d": ()}).objective[:, 0]
    close(time, [2, 4])
    close(gradient(time, distance), [1, 0.5])


def test_estimation_is_least_squares():
    agent = Agent(
        LINE,
        lambda xs, us, y: (us[0] ** 2 + (xs[0] - y) ** 2).sum(),
        initial_cost=lambda x, given, _: (x - given).square().sum(),
    )
    seen, eye = randn(5, 1), torch.eye(6, dtype=torch.float64)
    solution = solved([agent], 5, [[0.3]], seen, stage_params={"y": 1})
    wanted = torch.cat([tensor([[0.3]]), seen, 0 * seen])
    expected = torch.linalg.lstsq(torch.cat([eye, eye.diff(dim=0)]), wanted).solution
    close(torch.cat([solution.initial_states[0][None], solution.states[0]]), expected)


def test_soft_bounds_give_way_only_where_they_must():
    agent = Agent(LINE, effort, state_bounds=(-1, 1), control_bounds=(-1, 1), state_bound_cost=100)
    close(solved([agent], 3, [[3.0]]).states[0], [[2], [1], [1]])


def test_implicit_dynamics_in_closed_loop():
    stiff, k = (
        dynamics.implicit(lambda x, u, y, k: y - x - (u - k * y), 1, 1),
        tensor(99, grad=True),
    )
    game = TrajectoryGame([Agent(stiff, effort)], 2, params={"k": ()})
    states = RecedingHorizon(game)(tensor([[1e4]]), k, steps=2).states.flatten()
    close(states, [1e4, 100, 1])
    close(gradient(states[1], k), -1.0)


def test_joint_dynamics_match_the_game_by_hand(backend):
    def move(x, us):
        return x + 0.3 * (us[0] + x.cos() * us[1])

    def cost(i, x, u, goals):
        return ((x - goals[i]) ** 2 + u**2).sum()

    def by_hand(i):
        def total(us, start, goals):
            states = [start]
            for t in range(4):
                states.append(move(states[-1], [u[t] for u in us]))
            return cost(i, torch.stack(states[1:]), us[i], goals)

        return Player((4, 1), total)

    moves = (
        dynamics.Dynamics(lambda xs, us, _: move(xs[0], us), 1, 1, joint=True),
        dynamics.stateless(1),
    )
    agents = [Agent(moves[i], lambda xs, us, g, i=i: cost(i, xs[0], us[i], g)) for i in range(2)]
    layer = MCPLayer(TrajectoryGame(agents, 4, params={"goals": 2}), backend=backend)
    other = MCPLayer(Game([by_hand(0), by_hand(1)], params={"start": 1, "goals": 2}))
    given = 0.5 * randn(3, 1, grad=True), 0.5 * randn(3, 2, grad=True)
    found, expected = (
        torch.stack((own := layer(*given)).controls),
        torch.stack(other(*given).primals),
    )
    close(found, expected)
    close(gradient(found.sin(), given[1]), gradient(expected.sin(), given[1]))
    assert check_local_nash(layer, own, *given).passed.all()


def everything(i):
    def residual(x, u, y, goals):
        return y - x - u[2] * (u[:2] - 0.3 * y.sin())

    return Agent(
        dynamics.implicit(residual, 2, 3),
        lambda xs, us, goals: (xs[i] - goals[i]).square().sum() + (us[i] - 0.3).square().sum(),
        equalities=lambda xs, us, goals: us[i][0] - 2 * us[i][1] + 0.1 * xs[i][0],
        held_controls=1,
        initial_cost=lambda x, given, goals: 5 * (x - given).square().sum(),
        rate_bounds=([-0.2, -0.2, -9], [0.2, 0.2, 9]),
        control_bounds=([-2, -2, 0.1], [2, 2, 1]),
        state_bounds=(-1.2, 1.2),
        state_bound_cost=[0.5, 20],
    )


@pytest.mark.parametrize("elastic", [None, 50])
def test_all_of_them_with_an_absent_agent(elastic):
    def layer(count, **rest):
        game = TrajectoryGame(
            [everything(i) for i in range(count)],
            5,
            params={"goals": (count, 2)},
            previous_control=True,
            **rest,
        )
        return MCPLayer(game, elastic=elastic)

    start, goals, last = randn(4, 2, 2, grad=True), randn(4, 2, 2, grad=True), 0.1 * randn(4, 2, 3)
    both, present = layer(2, maskable=True), torch.tensor([True, False])
    solution = both(start, goals, present, last)
    close(solution.controls[0], layer(1)(start[:, :1], goals[:, :1], last[:, :1]).controls[0])
    assert check_local_nash(both, solution, start, goals, present, last).passed.all()
    check_against_differences(
        lambda: both(start, goals, present | True, last).states[1].sin().sum(), [start, goals]
    )


def test_a_plan_as_init_chooses_the_minimum():
    game = TrajectoryGame(
        [Agent(LINE, lambda xs, us: ((xs[0] ** 2 - 1) ** 2 + 0.1 * us[0] ** 2).sum())], 3
    )
    for side in (-1, 1):
        assert (
            side * MCPLayer(game)([[0.0]], init=(tensor([[side, 0]] * 3),)).states[0] > 0.9
        ).all()


def test_a_path_moves_with_time():
    follow = Agent(LINE, lambda xs, us, path: (xs[0] - path).square().sum())
    planner, path = (
        RecedingHorizon(TrajectoryGame([follow], 3, stage_params={"path": 1})),
        randn(8, 1),
    )
    for given in path, lambda step, state: path[step : step + 3]:
        close(planner(tensor([[0]]), given, steps=5).states[1:, 0], path[:5])
