"""Games with no potential."""

import numpy as np
import pytest
import scipy.optimize
import torch

from torch_mcp import Game, MCPLayer, Player, check_local_nash

from .helpers import randn
from .problems import chicane, crossings


@pytest.fixture(scope="module")
def race():
    return MCPLayer(chicane.chicane_game(), on_failure="ignore")


@pytest.mark.parametrize("seed", [11, 12])
def test_the_chicane_ends_at_an_equilibrium_in_few_steps(race, seed):
    solution = race(*chicane.sample_starts(100, seed))
    assert solution.at_minimum.sum() >= 98
    assert solution.iterations.double().mean() <= 40


def test_a_start_that_keeps_its_lane_takes_few_steps(race):
    starts, rest = chicane.sample_starts(50, 11)
    init = race.problem.rollout(starts, chicane.keeping_lane(starts), rest)
    assert race(starts, rest, init=init).iterations.median() <= 20


def cost_and_constraints(flat, start, other):
    """Of one car's controls, by simulation, against the other's states."""
    controls, states = flat.view(-1, 2), [start]
    for control in controls:
        states.append(chicane.step(states[-1], control))
    states, changes = torch.stack(states[1:]), controls.diff(dim=0, prepend=0 * controls[:1])
    cost = (controls.square().sum() + changes.square().sum()) / 2 - 10 * states[-1, 4]
    cost = cost + 5 * (other[-1, 4] - states[-1, 4]).atan()
    limited = torch.cat([changes[:, 0], changes[:, 1] / (0.1 * np.pi), states[:, 5]])
    gaps = (states[:, :2] - other[:, :2]).square().sum(1) - 0.64
    return torch.cat([cost[None], 1 - limited, 1 + limited, gaps])


@pytest.mark.parametrize("car", [0, 1])
def test_no_car_gains_by_replanning_alone(race, car):
    starts, rest = chicane.sample_starts(1, 11)
    solution = race(starts[0], rest)
    outcome = lambda x: cost_and_constraints(x, starts[0, car], solution.states[1 - car])
    value = lambda x: outcome(torch.tensor(x)).numpy()
    slope = lambda x: torch.func.jacrev(outcome)(torch.tensor(x)).numpy()
    plan = solution.controls[car].flatten().numpy()
    best = scipy.optimize.minimize(
        lambda x: value(x)[0],
        plan,
        jac=lambda x: slope(x)[0].copy(),
        bounds=[(-2.1, 2.1), (-0.436, 0.436)] * 25,
        constraints={"type": "ineq", "fun": lambda x: value(x)[1:], "jac": lambda x: slope(x)[1:]},
        method="SLSQP",
    )
    assert best.success and value(plan)[1:].min() >= -1e-8
    assert best.fun == pytest.approx(value(plan)[0], abs=1e-6)


def test_a_race_takes_the_same_steps_alone(race):
    starts, rest = chicane.sample_starts(9, 11)
    together = race(starts, rest)
    for k in (0, 8):
        assert torch.equal(race(starts[k], rest).z, together.z[k])


@pytest.mark.parametrize("backend", ["klu", "ldl"])
def test_other_backends_find_the_same_equilibria(backend):
    game, given = chicane.chicane_game(15), chicane.sample_starts(3, 11)
    solution = MCPLayer(game, backend=backend)(*given)
    assert solution.iterations.max() <= 30
    torch.testing.assert_close(solution.controls, MCPLayer(game)(*given).controls)


def test_a_game_that_nearly_has_a_potential_avoids_its_saddles():
    layer, given = MCPLayer(crossings.crossing()), crossings.sample_crossings(128, 3)
    solution = layer(*given)
    assert check_local_nash(layer, solution, *given).passed.all()
    assert solution.iterations.double().mean() <= 11


@pytest.mark.parametrize(("price", "unit"), [(1e-7, 1.0), (1.0, 1e-5)])
def test_small_curvature_is_not_taken_for_none(price, unit):
    def player(i):
        def cost(xs, A, b):
            own, other = unit * xs[i], unit * xs[1 - i]
            return price * ((own**2 - 1).square().sum() / 4 + own @ (A[i] @ other.sin() + b[i]))

        return Player(6, cost)

    game = Game([player(0), player(1)], params={"A": (2, 6, 6), "b": (2, 6)})
    solution = MCPLayer(game, on_failure="ignore")(0.5 * randn(64, 2, 6, 6), randn(64, 2, 6))
    assert solution.at_minimum.sum() >= 58 and solution.iterations.median() <= 50
