"""Exported C against closed forms and the layer. All of it runs under the sanitizers."""

import math

import pytest
import torch

from benchmarks.suites.strategies import counting
from torch_mcp import (
    LCP,
    MCP,
    QP,
    Agent,
    ContingencyGame,
    MCPLayer,
    Program,
    RecedingHorizon,
    SparseValues,
    Status,
    TrajectoryGame,
    dynamics,
    families,
    interpolate,
)
from torch_mcp.runtime._points import Points
from torch_mcp.runtime._strategies import SOLVING, Need

from .exported import SANITIZED, InC, instances
from .helpers import close, gradient, randn, tensor
from .problems import chicane, classic, crossings, judges, late
from .problems.catalogue import CATALOGUE, cubic, gap
from .problems.staged import NETWORKS, steered_by
from .test_driver import wells
from .test_pivoting import bimatrix_games, natural_residual
from .test_tables import by_grid_sample, by_spline, hills, planner

NO_GRADIENT = -1
POINT = dynamics.Dynamics(lambda x, u, *_: x + 0.5 * u, 2, 2)


def compare(export, layer, *params, tol=1e-7):
    """The solutions and the gradients are the layer's."""
    robot = export(layer, *next(instances(params)))
    leaves = [x.requires_grad_() for x in params if torch.is_tensor(x) and x.is_floating_point()]
    found, expected = InC.apply(robot, *params), layer(*params)
    assert expected.solved.all()
    close(found, expected.z, tol)
    slopes = (torch.autograd.grad(z.sin().sum(), leaves) for z in (found, expected.z))
    for ours, theirs in zip(*slopes, strict=True):
        close(ours, theirs, 10 * tol)
    return robot


@pytest.mark.parametrize("name", [x for x in CATALOGUE if x != "no tape"])
def test_catalogue(name, export):
    entry = CATALOGUE[name]
    params = [x.double().requires_grad_() for x in entry.sample()]
    layer = MCPLayer(entry.problem())
    robot = compare(export, layer, *params)
    found, expected = InC.apply(robot, *params), entry.solution(*params)
    close(found, expected)
    slopes = (torch.autograd.grad(z.sin().sum(), params) for z in (found, expected))
    for ours, theirs in zip(*slopes, strict=True):
        close(ours, theirs, 1e-6)


def test_a_game_with_no_potential(export):
    starts, rest = chicane.sample_starts(4, 3)
    robot = compare(export, MCPLayer(chicane.chicane_game(15)), starts, rest.repeat(4, 1, 1))
    assert robot.cold(starts[0].detach(), rest).iterations <= 30


def test_the_lane_game(export):
    layer, theta = MCPLayer(families.lane_change()), families.sample_merge(8)
    robot = compare(export, layer, theta)
    expected = layer(theta)
    for k, own in enumerate(theta):
        found = robot.cold(own)
        assert judges.lane_change_residual(found.z[None], own[None]) <= 1e-8
        assert found.iterations == expected.iterations[k] and found.exact and found.at_minimum
        close(found.objective, expected.objective[k])
        close(found.primals, torch.stack(expected[k].primals))
        close(found.shared_inequality_multipliers, expected[k].shared_inequality_multipliers)

    near = theta[-1] + 0.01
    robot.move_workspace()
    warm, expected = robot.solve(near), layer(near, init=expected[-1])
    assert warm.iterations == expected.iterations < found.iterations
    close(warm.z, expected.z)


def test_a_network_a_map_and_corners(export):
    net, height = NETWORKS["gated"]().double(), torch.rand(8, 8)

    def cost(x, goal):
        bump = 0.01 * interpolate(height, x[:2], lower=-4, upper=4)
        return (
            (x + 0.1 * net(torch.cat([x, goal[:1]])) - goal).square().sum() + x.abs().sum() + bump
        )

    layer, goal = MCPLayer(Program(3, cost, params={"goal": 3})), randn(6, 3)
    robot = compare(export, layer, goal)
    before = robot.cold(goal[0]).x
    with torch.no_grad():
        next(net.parameters()).add_(1.0)
    assert torch.equal(robot.cold(goal[0]).x, before)


@pytest.mark.parametrize("lanes", [1, 2, 4])
def test_a_network_along_a_horizon(lanes, export):
    if lanes == 4 and torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        pytest.skip("it needs AVX")
    flags = [f"-DTORCH_MCP_LANES={lanes}", *["-mavx"] * (lanes == 4)]
    layer = MCPLayer(steered_by(NETWORKS["gated"]().double(), 5))
    build = lambda *given: export(*given, compiler=SANITIZED + flags)
    compare(build, layer, 0.3 * randn(2, 1, 3), 0.3 * randn(2, 3))


@pytest.mark.parametrize("read", [by_spline, by_grid_sample])
def test_a_map_that_is_a_parameter(read, export):
    tables = hills(20) * tensor([1.0, -0.5])[:, None, None]
    start = tensor([[[0, 0, 0.3, 1.0]]] * 2)
    compare(export, MCPLayer(planner(read, table=(20, 20))), start, randn(2, 2), tables)


def test_an_encoder_and_a_matrix_that_are_read_once_a_call(export):
    encoder = torch.nn.Sequential(*[torch.nn.Linear(40, 40), torch.nn.Tanh()] * 2).double()
    cost = lambda xs, us, scene: (xs[0] - encoder(scene)[:2]).square().sum() + us[0] @ us[0]
    game = TrajectoryGame([Agent(POINT, cost)], 4, params={"scene": 40})
    robot = compare(export, MCPLayer(game), randn(2, 1, 2), randn(2, 40))
    assert "DERIVED_INPUTS" in (robot.folder / "robot.c").read_text()


def test_hidden_unknowns_and_a_wide_matrix(export):
    cost = lambda x, loads, q: (loads @ x).cosh().sum() + x @ x - q @ x
    layer = MCPLayer(Program(130, cost, lower=0.0, params={"loads": (16, 130), "q": 130}))
    params = randn(2, 16, 130) / 9, randn(2, 130)
    assert "wide linear maps" in layer.explain(*params)
    compare(export, layer, *params)


def test_a_dense_qp_with_bounds_and_an_infinite_limit(export):
    roots, h = randn(3, 30, 30), 1 + torch.rand(3, 20, dtype=torch.float64)
    h[0, 3] = math.inf
    P, limits = roots @ roots.mT + torch.eye(30), 0.1 + torch.rand(2, 3, 30, dtype=torch.float64)
    params = P, 9 * randn(3, 30), randn(3, 20, 30), h, randn(3, 2, 30), 0.1 * randn(3, 2)
    robot = compare(export, MCPLayer(QP(30, 20, 2, bounds=True)), *params, -limits[0], limits[1])
    readme = (robot.folder / "README.md").read_text()
    assert "Row exchanges" in readme and "Complementary pivoting" in readme


def test_a_dense_game_without_symmetry(export):
    M = 6 * torch.eye(40) + randn(3, 40, 40) / 2
    compare(export, MCPLayer(LCP(40)), M, randn(3, 40))


def test_a_sparse_matrix_keeps_its_pattern(export):
    indices, values = torch.tensor([[2, 0, 1, 0], [2, 0, 1, 1]]), tensor([3.0, 1, 2, 0.5], True)
    layer, q = MCPLayer(LCP(3)), tensor([-1.0, -2, 3])
    robot = export(layer, SparseValues(indices, torch.ones(4), (3, 3)), q)
    expected = layer(SparseValues(indices, values, (3, 3)), q).z
    close(robot.solve(values, q).z, expected)
    close(robot.backward(torch.ones(3))[1][0], gradient(expected, values))


def test_smoothing_with_moving_bounds(export):
    entry = CATALOGUE["moving bounds"]
    compare(export, MCPLayer(entry.problem(), smoothing=0.1), *entry.sample())


def test_a_feedback_game_has_no_gradient(export):
    layer = MCPLayer(crossings.crossing(3, information="feedback"))
    params = [x[0] for x in crossings.sample_crossings(1)]
    robot = export(layer, *params)
    close(robot.solve(*params).gains, torch.stack(layer(*params).gains), 1e-6)
    status, slopes = robot.backward(torch.ones(len(layer(*params).z)))
    assert status == NO_GRADIENT and not any(x.any() for x in slopes)
    assert "feedback" in (robot.folder / "README.md").read_text()


def watch(monkeypatch, step):
    """A list that grows whenever a layer's table reaches that step."""
    calls, method = [], getattr(Points, step)
    monkeypatch.setattr(Points, step, lambda *given: calls.append(step) or method(*given))
    return calls


def test_later_rows_escape_saddles(export):
    w = tensor([[1.0, 2.0], [-4.0, 1.0], [1.0, -9.0]], grad=True)
    z = InC.apply(export(wells(), w[0]), w)
    close(z.abs(), [[0, 0], [2, 0], [0, 3]])
    close(gradient(z.square(), w), [[0, 0], [-1, 0], [0, -1]])


def test_later_rows_pivot(export):
    games = bimatrix_games(40, 8, 2)
    robot = export(MCPLayer(LCP(10)), games[0], [-1] * 10)
    for M in games:
        assert natural_residual(M.numpy(), -1, robot.cold(M, [-1] * 10).z.numpy()) < 1e-9


def test_later_rows_find_units(export, monkeypatch):
    case, problem, starts, units = late.in_odd_units(30)
    layer = MCPLayer(problem)
    robot = export(layer, starts[0], units[0])
    fits = watch(monkeypatch, "units")
    expected = layer(starts, units)
    assert fits
    found = [robot.cold(*own) for own in zip(starts, units, strict=True)]
    steps = torch.stack([x.iterations for x in found])
    assert (steps == expected.iterations).sum() >= 24  # rounding changes a few
    assert all(classic.natural_residual(case, x.z) < 1e-7 for x in found)


def test_later_rows_find_other_starts(export):
    layer = MCPLayer(late.far_hill())
    p = tensor([[1.0], [2.0], [3.0]])
    robot = export(layer, p[0])
    with counting() as wins:
        assert layer(p).solved.all()
    assert sum(wins[Need.UNSOLVED, k] for k, x in enumerate(SOLVING, 1) if x.seed) >= 3
    found = [robot.cold(own) for own in p]
    assert all(x.status == Status.SOLVED for x in found)
    close(late.height(torch.stack([x.x for x in found]), p), 0)


def test_failures_are_statuses(export):
    robot = export(MCPLayer(gap()), [2.0])
    assert robot.backward(torch.ones(3))[0] == NO_GRADIENT
    tops = [2.0, 0.0, math.nan, 7.0]
    statuses = [0, Status.DIVERGED, Status.NON_FINITE_INPUT, 0]
    for top, status, slope in zip(tops, statuses, [1, 0, 0, 0], strict=True):
        found = robot.solve([top])
        assert found.status == status and found.exact == (status == 0)
        returned, (by_top,) = robot.backward([1, 0, 0])
        assert returned == status
        close(by_top, slope)
    close(found.primals, 5)


def test_an_index_out_of_range_is_a_status(export):
    goals = tensor([1.0, 2.0, 3.0])
    layer = MCPLayer(Program(1, lambda x, k: (x - goals[k]).square().sum(), params={"k": ()}))
    robot = export(layer, torch.tensor(1))
    for k in 3, -4, 1.5, -0.5, math.inf, math.nan, 1e300:
        assert robot.solve(k).status == Status.NON_FINITE_INPUT
    close(torch.cat([robot.solve(k).x for k in (0, 2, -2)]), [1, 3, 2])


def test_whole_numbers_in_the_example_do_not_make_a_parameter_an_integer(export):
    lanes = tensor([1.0, 2.0, 3.0])
    cost = lambda x, goal, k: (x - goal - lanes[k]).square().sum()
    robot = export(MCPLayer(Program(1, cost, params={"goal": (), "k": ()})), 3, 1)
    close(robot.solve(0.5, 2).x, 3.5)
    close(robot.backward([1])[1][0], 1)


def test_a_constraint_that_float32_data_repeats(export):
    A, q, x = torch.randn(4, 2, 6), torch.randn(4, 6), torch.randn(4, 6, 1)
    repeated = torch.cat([A, 0.3 * A[:, :1] + 0.7 * A[:, 1:]], 1)
    params = torch.eye(6).expand(4, 6, 6), q, repeated, (repeated @ x)[..., 0]
    robot = export(MCPLayer(QP(6, 0, 3)), *next(instances(params)))
    expected = (A.pinverse() @ A @ (x + q[..., None]))[..., 0] - q
    close(torch.stack([robot.cold(*own).x for own in instances(params)]), expected, 1e-4)


def test_options(export):
    layer, theta = MCPLayer(families.lane_change(3)), families.sample_merge(1)[0].requires_grad_()
    robot, expected = export(layer, theta), layer(theta)
    steps = expected.iterations
    assert robot.cold(theta, stop_after=999).iterations == steps
    assert steps - 1 <= robot.asked <= steps

    stopped = robot.cold(theta, stop_after=2)
    assert (stopped.status, stopped.iterations, robot.asked) == (Status.TIME_LIMIT, 2, 2)
    close(robot.solve(theta).z, expected.z)
    short = robot.cold(theta, max_iterations=2)
    assert (short.status, short.iterations) == (Status.ITERATION_LIMIT, 2)
    for tol in -1, math.nan, math.inf:
        assert robot.cold(theta, max_iterations=-5, tol=tol).iterations == steps

    loose = robot.cold(theta, tol=1e-2)
    assert loose.status == 0 and loose.residual <= 1e-2 and loose.iterations < steps
    close(robot.backward(torch.ones_like(loose.z))[1][0], gradient(expected.z, theta), 1e-6)


def test_the_papers_method_and_no_parameters(export):
    close(export(MCPLayer(cubic(), method="homotopy"), [0.0]).solve([10.0]).z, 2)
    close(export(MCPLayer(MCP(lambda z: z.exp() - 2, [0.0]))).solve().z, math.log(2))


def robot_planner(**options):
    def cost(xs, us, goal):
        return (xs[0][:2] - goal).square().sum() + 0.1 * us[0].square().sum()

    limits = {"control_bounds": ([-2, 0.1], [2, 2]), "rate_bounds": (-0.5, 0.5)}
    agent = Agent(dynamics.unicycle(0.2), cost, **limits)
    game = TrajectoryGame([agent], 6, params={"goal": 2}, previous_control=True)
    return RecedingHorizon(game, on_failure="ignore", **options)


def follow(robot, module, calls):
    """Each plan is the planner's own, in the same number of steps."""
    plan = None
    robot.reset()
    for params in calls:
        plan, found = module.plan(*params, previous=plan), robot.solve(*params)
        assert (found.status, found.iterations) == (plan.solution.status, plan.solution.iterations)
        assert found.usable == plan.solution._is_usable(module.layer._resumes)
        close(found.action, torch.cat(plan.action), 1e-6)


@pytest.mark.parametrize("iterations", [None, 3])
def test_a_planner_in_closed_loop(iterations, export):
    module, goal = robot_planner(iterations=iterations), tensor([3.0, 2.0])
    states = module(tensor([[0, 0, 0, 0.5]]), goal, steps=8).states
    robot = export(module, states[0], goal)
    follow(robot, module, [(state, goal) for state in states])

    lost = torch.full_like(goal, math.nan)
    follow(robot, module, [(states[0], x) for x in (lost, goal, *[lost] * 7, goal)])
    close(robot.cold(states[0], lost).action, [0, 0.1])


def test_an_unfinished_plan_keeps_a_follower_within_its_bounds(export):
    module, calls = crossings.hurried_leader()
    robot = export(module, *calls[0])
    plans = [robot.solve(*params) for params in calls]
    assert max(x.controls.abs().max() for x in plans) > 1.5
    assert max(x.action.abs().max() for x in plans) <= 1 + 1e-8


def test_a_planners_gradient_holds_its_last_action(export):
    module, goal = robot_planner(), tensor([3.0, 2.0], grad=True)
    state = tensor([[0, 0, 0, 0.5]])
    robot, first = export(module, state, goal), module.plan(state, goal.detach())
    robot.solve(state, goal)
    robot.solve(state + 0.1, goal)
    z = module.plan(state + 0.1, goal, previous=first).solution.z
    close(robot.backward(z.cos())[1][1], gradient(z.sin(), goal), 1e-6)


def test_a_planner_with_scenarios_and_an_absent_agent(export):
    def agent(i):
        cost = lambda xs, us, goals: (xs[i] - goals[i]).square().sum() + us[i] @ us[i]
        return Agent(POINT, cost)

    near = lambda a, b, goals: (-(a - b).square().sum()).exp()
    game = TrajectoryGame(
        [agent(0), agent(1)], 3, pair_cost=near, params={"goals": (2, 2)}, maskable=True
    )
    module = RecedingHorizon(
        ContingencyGame(game, 2, branch_at=1, uncertain=[0], varying=["goals"])
    )
    state, goals = 2 * randn(2, 2), randn(2, 2, 2)
    gone = tensor([[0], [math.nan]])
    calls = [
        (state, goals, torch.tensor([True, True]), tensor([0.2, 0.8])),
        (state + gone, goals + gone, torch.tensor([True, False]), tensor([0.6, 0.4])),
    ]
    follow(export(module, *calls[0]), module, calls)


def test_no_numbers_crash_it_or_keep_it_running(export):
    table = hills(8)

    def cost(xs, us, p):
        root = (p[1] + xs[0][3].square()).sqrt()
        return by_spline(xs[0][:2] * p[0], table) + root + p[2] * us[0].abs().sum() + us[0] @ us[0]

    agent = Agent(dynamics.unicycle(0.3), cost, control_bounds=(lambda p: p[3], lambda p: p[4]))
    module = RecedingHorizon(TrajectoryGame([agent], 3, params={"p": 5}), max_iterations=200)
    usual = tensor([0, 0, 0.3, 1, 1, 1, 0.1, -1, 1])
    robot = export(module, usual[None, :4], usual[4:])
    expected = robot.cold(usual).z
    wild = tensor([math.nan, math.inf, -math.inf, 1e308, -1e308, 1e154, 1e19, -1e10, 5e-324, 0, -1])
    statuses = set()
    for _ in range(150):
        given = usual.where(torch.rand(9) < 0.75, wild[torch.randint(len(wild), (9,))])
        found = robot.solve(given)
        robot.backward(wild[torch.randint(len(wild), found.z.shape)])
        assert found.action.isfinite().all() and found.iterations <= 200
        statuses.add(Status(int(found.status)))
    assert len(statuses) >= 4 and torch.equal(robot.cold(usual).z, expected)
