"""Problems on which the first attempt once jammed, crept or stopped too soon."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.spatial.transform import Rotation

from benchmarks.suites.strategies import counting
from torch_mcp import Game, MCPLayer, Player, Program, SolveWarning, Status, check_local_nash
from torch_mcp.compiler._model import compile_problem
from torch_mcp.runtime._driver import Need
from torch_mcp.runtime._strategies import SOLVING
from torch_mcp.solver.rules._descent import Descent

from .helpers import close, randn, tensor
from .problems import chicane, crossings, merge


def test_a_ramp_merge_has_no_long_tail():
    layer, given = MCPLayer(merge.merge_game()), merge.sample_scenes(96, seed=5)
    solution = layer(*given)
    steps = solution.iterations.double()
    assert steps.mean() <= 28 and steps.quantile(0.99) <= 120
    assert check_local_nash(layer, solution, *given).passed.all()
    states, present = torch.stack(solution.states, 1), given[-1]
    clearance = torch.vmap(torch.vmap(merge.clearance))
    for i, j in torch.combinations(torch.arange(6)).tolist():
        both = present[:, i] & present[:, j]
        assert clearance(states[both, i], states[both, j]).min() >= -1e-8


def test_a_race_that_a_jump_holds_up_stops_early_and_names_the_line():
    layer = MCPLayer(chicane.chicane_game(jumps=True))
    with pytest.warns(SolveWarning, match=r"a comparison at .*chicane\.py:\d+: .*past > 0"):
        solution = layer(*chicane.sample_starts(40, 3))
    assert 20 <= solution.solved.sum() < 40
    assert (solution.status[~solution.solved] == Status.STALLED).all()
    assert solution.iterations.max() <= 300


def test_corners_and_jumps_do_not_make_an_instance_depend_on_its_batch():
    layer = MCPLayer(chicane.chicane_game(jumps=True), backend="simd", on_failure="ignore")
    starts, rest = chicane.sample_starts(24, 11)
    order = torch.randperm(24)
    first, second = layer(starts, rest), layer(starts[order], rest)
    assert torch.equal(first.iterations[order], second.iterations)
    assert torch.equal(first.z[order], second.z)


def test_a_jump_is_no_reason_to_give_up_on_the_way_over_it(backend):
    """Each stair raises the slope, and the zero lies between two."""
    stairs = lambda x: x.square() / 2 + 0.1 * x.floor() * x + 1e-3 * x**4
    layer = MCPLayer(
        Program(1, lambda x, p: (stairs(x) - p * x).sum(), params={"p": 1}), backend=backend
    )
    x = tensor([[3.5], [-7.5], [20.5]])
    close(layer(x + 0.1 * x.floor() + 4e-3 * x**3, init=x + 0.3).x, x)


def test_a_battery_never_charges_and_discharges_at_once():
    n = 16
    price = 20 + 40 * (torch.arange(n) / 2.5 + 3 * randn(8, 1)).sin() + 10 * randn(8, n)
    level = lambda x: 1 + (0.9 * x[0] - x[1] / 0.9).cumsum(0)
    battery = Program(
        (2, n),
        lambda x, p: p @ (x[0] - x[1]),
        lambda x, p: x[0] * x[1],
        lambda x, p: torch.cat([level(x), 3 - level(x)]),
        lower=0,
        upper=1,
        params={"p": n},
    )
    solution = MCPLayer(battery, on_failure="ignore")(price)
    assert solution.solved.all()
    sums, eye, zero = np.tri(n), np.eye(n), np.zeros((n, n))
    rows = [
        (np.c_[0.9 * sums, -sums / 0.9, zero], -1, 2),
        (np.c_[eye, zero, -eye], -np.inf, 0),
        (np.c_[zero, eye, eye], -np.inf, 1),
    ]
    kinds = [0] * 2 * n + [1] * n
    for p, found in zip(price.numpy(), solution.objective.flatten(), strict=True):
        cost = np.r_[p, -p, 0 * p]
        best = scipy.optimize.milp(cost, constraints=rows, integrality=kinds, bounds=(0, 1)).fun
        assert 1.0001 * best <= found <= 0.95 * best  # the first is within milp's own gap


def rotation(axis, angle):
    cross = torch.linalg.cross(torch.eye(3, dtype=axis.dtype), axis.expand(3, 3))
    return torch.eye(3) + angle.sin() * cross + (1 - angle.cos()) * cross @ cross


def by_a_branch(w):
    is_long = w @ w > 1e-12
    angle = (w @ w).where(is_long, 1.0).sqrt()
    return rotation(w / angle, angle).where(is_long, torch.eye(3))


GUARDS = {
    "a sum": lambda w: rotation(w / (w.norm() + 1e-8), w.norm()),
    "normalize": lambda w: rotation(torch.nn.functional.normalize(w, dim=0), w.norm()),
    "a branch": by_a_branch,
}


@pytest.mark.parametrize("prior", [0.0, 1e-7])
@pytest.mark.parametrize("guard", GUARDS)
def test_a_guard_that_flattens_the_start_makes_no_minimum(guard, prior):
    points, turns = randn(5, 3), 0.4 * randn(6, 3)
    seen = points @ tensor(Rotation.from_rotvec(turns.numpy()).as_matrix()).mT + 1

    def misfit(x, seen):
        error = points @ GUARDS[guard](x[:3]).T + x[3:] - seen
        return error.square().sum() + prior * x[:3].square().sum()

    close(MCPLayer(Program(6, misfit, params={"seen": (5, 3)}))(seen).x[:, :3], turns, 1e-6)


def test_an_inflection_is_no_minimum_and_a_flat_bottom_is(backend):
    problem = Program(1, lambda x, p: (p * x**3 + x**4).sum(), params={"p": 1})
    solution = MCPLayer(problem, backend=backend)(tensor([[1.0], [-1.0], [0.0]]))
    close(solution.x, [[-0.75], [0.75], [0]])
    assert solution.at_minimum.all()


def test_a_flat_point_below_a_jump_is_a_minimum():
    cost = lambda x, p: torch.where(x.square() > 1e-12, 1 + 0.1 * (x - p) ** 2, 0.0).sum()
    close(MCPLayer(Program(1, cost, params={"p": 1}))(tensor([[1.0], [-2.0]])).x, 0)


@pytest.mark.parametrize(("n", "m"), [(12, 12), (5, 24)])
def test_marginals_that_agree_only_to_float32(n, m):
    cost = randn(48, n, m).abs().float()
    a, b = (n * (2 * randn(48, size).float()).softmax(1) for size in (n, m))
    transport = Program(
        (n, m),
        lambda P, C, a, b: (C * P).sum(),
        lambda P, C, a, b: torch.cat([P.sum(1) - a, P.sum(0) - b]),
        lower=0,
        params={"C": (n, m), "a": n, "b": m},
    )
    solution = MCPLayer(transport, on_failure="ignore")(cost, a, b)
    assert solution.solved.all()
    sums = np.r_[np.kron(np.eye(n), np.ones(m)), np.tile(np.eye(m), n)][:-1]
    marginals = torch.cat([a, b], 1).numpy()[:, :-1]
    for C, totals, found in zip(cost.numpy(), marginals, solution.objective, strict=True):
        best = scipy.optimize.linprog(C.flatten(), A_eq=sums, b_eq=totals)
        assert math.isclose(found, best.fun, abs_tol=1e-4)


def test_rounding_is_no_jump():
    """The residual cannot reach `tol`, and the branches meet."""
    A, goals = randn(12, 6), 3 * randn(200, 12)

    def cost(x, goal):
        error = A @ x - goal
        return 1e11 * torch.where(error > 0, error**4, error**4 / 2).sum()

    solution = MCPLayer(Program(6, cost, params={"goal": 12}))(goals)
    error = solution.x @ A.T - goals
    close(torch.where(error > 0, error**3, error**3 / 2) @ A, 0)


def test_a_merge_on_polylines_has_no_long_tail():
    layer, given = MCPLayer(merge.merge_game("polylines")), merge.sample_scenes(48, seed=0)
    solution = layer(*given)
    assert solution.iterations.double().mean() <= 30 and solution.iterations.max() <= 120
    # At a vertex a convex and a concave corner coincide, and the curvature counts as zero.
    assert (check_local_nash(layer, solution, *given).curvature >= 0).all()


def lasso(i):
    return lambda xs, p: (xs[i] - p).square().sum() + xs[i].abs().sum()


def with_term(i, term):
    return lambda xs, p: lasso(i)(xs, p) + term(xs)


def distance(xs):
    return (xs[0] - xs[1]).norm()


APART = {"shared_inequality": lambda xs, p: 1 - distance(xs)}
POTENTIALS = {
    "own corners": (lasso(0), lasso(1), {}, True, True),
    "a shared corner": (lasso(0), lasso(1), APART, True, True),
    "a common term": (*(with_term(i, lambda xs: xs[0] @ xs[1]) for i in (0, 1)), {}, True, False),
    "a term that only watches": (with_term(0, lambda xs: xs[1].sum()), lasso(1), {}, True, False),
    "a one-sided term": (with_term(0, lambda xs: xs[0] @ xs[1]), lasso(1), {}, False, False),
    "a one-sided corner": (with_term(0, distance), lasso(1), {}, False, False),
}


@pytest.mark.parametrize("name", POTENTIALS)
def test_a_potential_is_found_through_corners(name):
    *costs, shared, has_potential, is_the_sum = POTENTIALS[name]
    game = Game([Player(2, cost) for cost in costs], params={"p": 2}, **shared)
    problem = compile_problem(game, {}).compiled
    assert (problem.has_potential, problem.sums_costs) == (has_potential, is_the_sum)


def test_steps_follow_a_narrow_curved_valley(backend):
    """Straight ones take about 600 to go half way round the circle."""
    cost = lambda x, w: x[0] + (w * (x @ x - 1) ** 2).sum()
    solution = MCPLayer(Program(2, cost, params={"w": 1}), backend=backend)([1e6], init=[1.1, 0.1])
    close(solution.x, [np.roots([4e6, 0, -4e6, 1]).min(), 0])
    assert solution.iterations <= 300


def test_multipliers_that_only_grow_end_the_attempt():
    """No point is in both discs."""
    discs = lambda x, c: 1 - (x - torch.stack([c, -c])).square().sum(1)
    problem = Program(2, lambda x, c: x[1] + x @ x, inequality=discs, params={"c": 2})
    layer = MCPLayer(problem, method=Descent(), on_failure="ignore")
    solution = layer(tensor([2.0, 0.0]) + 0.2 * randn(32, 2))
    assert not solution.solved.any() and solution.iterations.max() <= 25


@pytest.mark.parametrize("n", [3, 20])
def test_multipliers_may_grow_until_they_move_a_stiff_cost(n):
    """It starts at the cost's own minimum, as a safety filter does."""
    cost = lambda x, c: 1e6 * (x - c).square().sum()
    ball = Program(n, cost, inequality=lambda x, c: 1 - x @ x, params={"c": n})
    c = 10 * torch.nn.functional.normalize(randn(32, n))
    solution = MCPLayer(ball)(c, init=c)
    close(solution.x, c / 10)
    assert solution.iterations.max() <= 35


def test_a_leader_solves_its_own_problem_right_after_the_opening():
    layer = MCPLayer(crossings.crossing(8, 0.5, leader=0))
    with counting() as wins:
        layer(*crossings.sample_crossings(32))
    first = next(k for k, entry in enumerate(SOLVING, 1) if entry.opens)
    assert wins[Need.UNSOLVED, first] == 32
