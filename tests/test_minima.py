"""Programs and games end at minima, or say that they do not."""

import math

import pytest
import torch

from torch_mcp import (
    MCP,
    QP,
    Agent,
    Game,
    MCPLayer,
    Player,
    SolveWarning,
    TrajectoryGame,
    check_local_nash,
    dynamics,
)
from torch_mcp.runtime._strategies import ESCAPING, SHARPENING, SOLVING

from .helpers import close, gradient, randn, tensor


def program(size, objective, **rest):
    own = {k: (lambda xs, t, f=f: f(xs[0], t)) if callable(f) else f for k, f in rest.items()}
    return Game([Player(size, lambda xs, t: objective(xs[0], t), **own)], params={"t": ()})


def at_a_minimum(layer, *params, **options):
    solution = layer(*params, **options)
    assert check_local_nash(layer, solution, *params).passed.all()
    return solution


def obstacle():
    agent = Agent(
        dynamics.double_integrator(0.2),
        lambda xs, us, goal: (xs[0][:2] - goal).square().sum() + us[0].square().sum(),
        control_bounds=(-2, 2),
        constraints=lambda xs, us, goal: xs[0][:2].square().sum() - 1,
    )
    return TrajectoryGame([agent], 25, params={"goal": 2})


def swap(count):
    def agent(i):
        cost = lambda xs, us: 0.1 * (xs[i][:2] + place[i]).square().sum() + us[i].square().sum()
        return Agent(dynamics.unicycle(0.2), cost, control_bounds=(-2, 2))

    def apart(xs, us):
        pairs = [(xs[i] - xs[j])[:2] for i in range(count) for j in range(i)]
        return torch.stack(pairs).square().sum(1) - 0.64

    angle = torch.arange(count, dtype=torch.float64)[:, None] * 2 * math.pi / count
    place = 3 * torch.cat([angle.cos(), angle.sin()], 1)
    game = TrajectoryGame([agent(i) for i in range(count)], 20, shared_constraints=apart)
    return game, torch.cat([place, angle + math.pi, torch.ones_like(angle)], 1)


@pytest.mark.parametrize("smoothing", [0.0, 1e-6])
def test_a_start_on_a_maximum_is_left_and_the_gradient_is_the_minimums(backend, smoothing):
    well = program(3, lambda x, t: (x**2 - t).square().sum(), lower=-9, upper=9)
    t = tensor([1.0, 4.0], grad=True)
    x = MCPLayer(well, backend=backend, smoothing=smoothing)(t).primals[0].abs()
    close(x, [[1], [2]], 1e-6)
    close(gradient(x, t), [1.5, 0.75], 1e-6)


def test_a_saddle_along_a_constraint_is_left(backend):
    """On the sphere, each axis is stationary. The start is on the middle one."""
    weights = tensor([1.0, 2.0, 3.0])
    sphere = program(3, lambda x, t: weights @ x**2, equality=lambda x, t: x @ x - t)
    solution = MCPLayer(sphere, backend=backend)(tensor(4.0), init=tensor([0, 2.0, 0]))
    close(solution.primals[0].abs(), [2, 0, 0])


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_a_concave_qp_ends_at_a_corner(backend, size):
    eye = torch.eye(4, dtype=torch.float64)
    layer = MCPLayer(QP(4, 8), backend=backend)
    close(layer(-size * eye, [0.0] * 4, torch.cat([eye, -eye]), [1.0] * 8).x.abs(), 1.0)


def test_indefinite_qps_end_at_local_minima(backend):
    def cost(xs, P, q):
        return xs[0] @ P @ xs[0] / 2 + q @ xs[0]

    player = Player(8, cost, equality=lambda xs, P, q: xs[0].sum(), lower=-1, upper=1)
    layer = MCPLayer(Game([player], params={"P": (8, 8), "q": 8}), backend=backend)
    at_a_minimum(layer, randn(12, 8, 8), randn(12, 8) * (torch.arange(12) % 2)[:, None])


def test_a_pendulum_at_rest_swings_up(backend):
    step = lambda x, u: x + 0.05 * torch.stack([x[1], -10 * x[0].sin() + u[0]])
    cost = lambda xs, us: 10 * (1 + xs[0][0].cos()) + 0.1 * xs[0][1] ** 2 + 0.01 * us[0][0] ** 2
    game = TrajectoryGame([Agent(dynamics.Dynamics(step, 2, 1), cost, control_bounds=(-4, 4))], 50)
    at_a_minimum(MCPLayer(game, backend=backend), tensor([[[0, 0]], [[0.15, -0.06]]]))


def test_an_obstacle_dead_ahead_is_passed_in_the_same_way_each_time(backend):
    layer, start = MCPLayer(obstacle(), backend=backend), tensor([[-3, 0, 0, 0]])
    alone = at_a_minimum(layer, start, tensor([3, 0]))
    assert alone.states[0][-1, 0] > 2
    close(layer(start, tensor([[3, 1], [3, 0], [2, 2]])).z[1], alone.z)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_feasible_init_keeps_its_side(backend, side):
    """The goal lies above the axis, so passing below is the worse minimum."""
    angle = torch.linspace(math.pi, 0, 26, dtype=torch.float64)
    path = torch.stack([3 * angle.cos(), 1.5 * side * angle.sin()], 1)
    states = torch.cat([path[1:], path.diff(dim=0) / 0.2], 1)
    init = torch.cat([states.flatten(), torch.zeros(50)])
    layer = MCPLayer(obstacle(), backend=backend)
    found = layer(tensor([[-3, 0, 0, 0]]), tensor([3, 0.5]), init=init).states[0]
    assert side * found[found[:, 0].abs().argmin(), 1] > 0.9


@pytest.mark.parametrize("count", [2, 3, 5])
def test_agents_swap_places_symmetrically(count):
    game, start = swap(count)
    at_a_minimum(MCPLayer(game), torch.stack([start, start + 0.1 * randn(count, 4)]))


def test_a_game_with_no_potential_leaves_one_players_maximum(backend):
    """At the origin the first player's pull hides the second's curvature from the pivots."""
    players = [
        Player(1, lambda xs: (xs[0] ** 2 + 4 * xs[0] * xs[1]).sum()),
        Player(1, lambda xs: (xs[1] ** 4 - xs[1] ** 2 - 0.9 * xs[0] * xs[1]).sum()),
    ]
    # x = -2y and 4y³ = 0.2y, but the second player's curvature is 12y² - 2: none is a minimum.
    with pytest.warns(SolveWarning, match="not at a minimum"):
        assert MCPLayer(Game(players, params={}), backend=backend)().solved
    players[1] = Player(1, lambda xs: (xs[1] ** 4 - xs[1] ** 2 - 0.1 * xs[0] * xs[1]).sum())
    x, y = at_a_minimum(MCPLayer(Game(players, params={}), backend=backend)).primals
    close(y.abs(), math.sqrt(0.45), 1e-6)
    close(x, -2 * y, 1e-6)


def test_an_equilibrium_on_a_saddle_of_the_potential_is_found_quietly(backend):
    cost = lambda i: (
        lambda xs, t: (xs[i] ** 2 + 0.01 * xs[i] ** 4 + 5 * xs[0] * xs[1] - t * xs[i]).sum()
    )
    layer = MCPLayer(
        Game([Player(1, cost(i)) for i in range(2)], params={"t": ()}), backend=backend
    )
    at_a_minimum(layer, tensor([0.0, 1.0]))


def test_a_saddle_with_no_minimum_is_solved_with_a_warning(backend):
    layer = MCPLayer(QP(2), backend=backend)
    P = torch.diag_embed(tensor([[1, 1], [1, -1]]))
    with pytest.warns(SolveWarning, match=r"1 of 2 .* not at a minimum, first at \[1\]"):
        solution = layer(P, [1.0, 1.0])
    close(solution.x, [[-1, -1], [-1, 1]])
    assert solution.solved.all()


FLAT = {
    "ring": program(2, lambda x, t: (x @ x - t) ** 2),
    "constant on a circle": program(2, lambda x, t: x @ x, equality=lambda x, t: x @ x - t),
    "valley": program(3, lambda x, t: (x.sum() - t).cosh()),
    "corner": program(2, lambda x, t: t * x.prod() + x.sum() ** 4, lower=0),
    "corner of inequalities": program(2, lambda x, t: t * x.prod(), inequality=lambda x, t: x),
}


@pytest.mark.filterwarnings("ignore:(?s)(?!.*not at a minimum).*inexact")
@pytest.mark.parametrize("name", FLAT)
def test_flat_minima_are_not_called_saddles(name, backend):
    layer = MCPLayer(FLAT[name], backend=backend)
    assert layer(
        tensor([0.3, 1.0, 7.0]), init=0.5 + 0 * randn(FLAT[name].players[0].shape[0])
    ).solved.all()


def test_a_singular_float32_hessian_is_not_called_a_saddle(backend):
    root, eye = torch.randn(16, 3, 8), torch.eye(8)
    P, q = root.mT @ root, root.mT @ torch.randn(16, 3, 1)
    layer = MCPLayer(QP(8, 16), backend=backend)
    with pytest.MonkeyPatch.context() as patch:
        found = []
        patch.setattr("warnings.warn", lambda message, *_, **__: found.append(str(message)))
        assert layer(P, q[..., 0], torch.cat([eye, -eye]), [5.0] * 16).solved.all()
    assert not any("minimum" in message for message in found)


def test_hopeless_instances_stop_early(backend):
    rootless = MCP(lambda z, t: z**2 + t, [-math.inf], None, params={"t": ()})
    discs = lambda x, t: 1 - torch.stack([x @ x, (x - t) @ (x - t)])
    for problem in (rootless, program(2, lambda x, t: x.sum(), inequality=discs)):
        solution = MCPLayer(problem, backend=backend, on_failure="ignore")(tensor([2.0, 5.0]))
        assert not solution.solved.any() and solution.iterations.max() <= 300


def test_restoration_frees_iterates_that_jam(backend):
    """Wächter and Biegler's example, on which steps along the linearisation never get there."""
    rows = lambda x, t: torch.stack([x[0] ** 2 - x[1] - 1, x[0] - x[2] - t])
    problem = program(3, lambda x, t: x[0], equality=rows, lower=[-math.inf, 0, 0])
    solution = MCPLayer(problem, backend=backend)(tensor(0.5), init=tensor([-2, 3, 1]))
    close(solution.primals[0], [1, 0, 0.5])
    assert solution.iterations < 60


def test_auto_has_eight_strategies():
    names = {x.name for row in (*SOLVING, *SHARPENING, *ESCAPING) for x in row.settings.values()}
    assert len(names) == 8
    assert len(SOLVING) <= 25
