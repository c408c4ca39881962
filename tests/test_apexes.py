"""Smooth costs of a norm or an arccosine that is zero at the solution."""

import math

import pytest
import torch
from torch.nn import functional

from torch_mcp import (
    Agent,
    CrowdLayer,
    Game,
    MCPLayer,
    Player,
    Program,
    SolveWarning,
    TrajectoryGame,
    dynamics,
)

from .helpers import close, gradient, randn, tensor

ZERO = tensor(0.0)


def huber(r):
    return functional.huber_loss(r, torch.zeros_like(r)).sum()


def clamped_huber(r, low=None):
    """Beside zero, its slope of 1 + (r - 1) cancels."""
    inner = r.clamp(low, 1.0)
    return (inner * inner / 2 + r - inner).sum()


def guarded(v):
    r = v.norm()
    is_safe = r > torch.finfo(r.dtype).tiny
    safe = r.where(is_safe, 1.0)
    return torch.where(is_safe, safe.sin() / safe, 1.0) * (v @ v) / 2


# Each is |v|² / 2 near zero, and a constant.
COSTS = {
    "huber": lambda v: huber(v.norm()),
    "clamped huber": lambda v: clamped_huber(v.norm()),
    "clamped at zero too": lambda v: clamped_huber(v.norm(), 0.0),
    "huber of each entry": lambda v: clamped_huber(v.abs()),
    "abs of a norm": lambda v: clamped_huber(v.norm().abs()),
    "pseudo-huber": lambda v: 4 * (1 + (v.norm() / 2) ** 2).sqrt(),
    "in a lifted norm": lambda v: torch.hypot(v.norm(), ZERO + 1),
    "root of squares": lambda v: 1 - v.square().sum().sqrt().cos(),
    "angle": lambda v: torch.atan2(v.norm(), 1 + v[0]) ** 2 / 2,
    "rows": lambda v: v.view(2, 2).norm(dim=0).tanh().square().sum() / 2,
    "nested": lambda v: torch.hypot(v[:2].norm(), v[2:].norm()).cosh(),
    "cdist": lambda v: torch.cdist(v[None], 0 * v[None]).cosh().sum(),
    "sinc": lambda v: -3 * torch.sinc(torch.linalg.matrix_norm(v.view(2, 2)) / math.pi),
    "guarded": guarded,
    "far limit": lambda v: v @ v / 2 + functional.softplus(v.norm() - 5, beta=10),
}


def springs(cost, **rest):
    """Two pull to nearly the same point, and share a move of either by their stiffness."""

    def both(x, a, b):
        return cost(x - a) + (x - b).square().sum() / 2

    return Program(4, both, params={"a": 4, "b": 4}, **rest)


def check_springs(layer):
    a = 0.2 * randn(6, 4) * tensor([0, 1, 1, 1, 1, 1])[:, None]
    offsets = tensor([0, 0, 1e-16, 1e-14, 1e-12, 1e-10])[:, None] * randn(6, 4)
    b = (a + offsets).requires_grad_()
    x = layer(a, b).x
    close(x, a)
    close(gradient(x[:, 0], b), [0.5, 0, 0, 0], 1e-5)


@pytest.mark.parametrize("name", COSTS)
def test_the_gradient_at_and_beside_the_apex(name):
    check_springs(MCPLayer(springs(COSTS[name])))


@pytest.mark.parametrize("name", ["clamped huber", "angle"])
def test_a_norm_that_a_slack_limit_lifts(name):
    check_springs(MCPLayer(springs(COSTS[name], inequality=lambda x, a, b: 2 - (x - a).norm())))


def test_a_true_corner_of_the_same_norm_still_holds():
    def cost(x, b):
        r = x[:2].norm()
        return r.cosh() + x[2].relu() * r + (x - b).square().sum() / 2

    b = tensor([[0.0, 0.0, -1.0], [0.1, 0.2, 1.0]], grad=True)
    x = MCPLayer(Program(3, cost, params={"b": 3}))(b).x[:, :2]
    close(x, 0.0)
    close(gradient(x, b), [[0.5, 0.5, 0], [0, 0, 0]])


def test_a_wide_sum_of_smooth_costs_keeps_its_tape():
    def cost(x, b):
        return (x.view(32, 2).norm(dim=1).cosh().sum() - 31).log() + square(x - b)

    b = tensor([0.0] * 64, grad=True)
    layer = MCPLayer(Program(64, cost, params={"b": 64}))
    close(gradient(layer(b).x, b), 0.5)
    assert "a tape of" in layer.explain(b)


def test_second_derivatives_are_those_of_the_smooth_spelling():
    """The length is also in an equality, and the weight depends on everything."""

    def derivatives(bowl):
        def cost(x, p):
            return (2 + x[0] + p[1]) * bowl(x[:2]) + (x - p).square().sum() / 2

        layer = MCPLayer(Program(3, cost, lambda x, p: x[2] - bowl(x[:2]), params={"p": 3}))

        def results(p):
            solution = layer(p)
            return torch.cat([solution.x, solution.objective.flatten()])

        return torch.func.jacfwd(torch.func.jacrev(results))(tensor([0.0, 0.0, 0.3]))

    close(derivatives(lambda v: 1 - v.norm().cos()), derivatives(lambda v: v @ v / 2))


def test_a_third_derivative_is_not_made_up():
    b = tensor([0.0] * 4, grad=True)
    slope = MCPLayer(springs(lambda v: v.norm().cosh()))(b.detach(), b).x
    for _ in range(2):
        slope = gradient(slope[0], b, create_graph=True)
    close(slope, 0.0)
    assert gradient(slope[0], b).isnan().any()


def rotation(q):
    """Turns about z, y and x."""
    matrix = eye = torch.eye(3, dtype=q.dtype)
    for angle, axis in zip(q, eye.flip(0), strict=True):
        K = torch.linalg.cross(eye, axis.expand(3, 3))
        matrix = matrix @ (eye + angle.sin() * K + (1 - angle.cos()) * K @ K)
    return matrix


def cosine(E):
    return (E.trace() - 1) / 2


def by_arctangent(E, weight):
    return weight * torch.atan2((E - E.T).norm() / math.sqrt(8), cosine(E)) ** 2


def by_arccosine(E, weight):
    angle = cosine(E).clamp(-1, 1).acos()
    return weight * angle * angle


ANGLES = {
    "arctangent": by_arctangent,
    "arccosine": by_arccosine,
    "no clamp": lambda E, _: cosine(E).acos().square(),
    "margin": lambda E, _: cosine(E).clamp(-1 + 1e-7, 1 - 1e-7).acos() ** 2,
    "float32 data": lambda E, _: (cosine(E) + 2e-7).minimum(ZERO + 1).acos() ** 2,
    "each axis": lambda E, _: 1 - E.diagonal().clamp(-1, 1).acos().norm().cos(),
}


def check_angles(name, **options):
    def cost(q, goal, weight):
        return ANGLES[name](rotation(goal).T @ rotation(q), weight)

    layer = MCPLayer(Program(3, cost, params={"goal": 3, "weight": ()}), **options)
    goal = (torch.rand(8, 3, dtype=torch.float64) - 0.5).index_fill(0, torch.tensor(0), 0.0)
    goal.requires_grad_()
    solution = layer(goal, ZERO + 2)
    close(solution.x, goal)
    assert (solution.objective >= 0).all()
    slope = gradient(solution.x, goal, create_graph=True)
    close(slope, 1.0)
    close(gradient(slope, goal), 0.0)
    return layer, goal.detach()


@pytest.mark.parametrize("name", [name for name in ANGLES if name != "arccosine"])
def test_joint_angles_follow_their_goal(name):
    check_angles(name)


def test_on_each_backend_and_in_forward_mode(backend):
    check_springs(MCPLayer(springs(COSTS["clamped huber"]), backend=backend))
    layer, goal = check_angles("arccosine", backend=backend)
    move = randn(8, 3)
    close(torch.func.jvp(lambda goal: layer(goal, ZERO + 2).x, (goal,), (move,))[1], move)


def test_a_quaternion_that_a_constraint_keeps_to_unit_length():
    def cost(q, goal):
        return (2 * (q @ goal).abs().clamp(max=1).acos()) ** 2

    layer = MCPLayer(Program(4, cost, lambda q, goal: q @ q - 1, params={"goal": 4}))
    raw = (0.3 * randn(16, 4) + tensor([1, 0, 0, 0])).requires_grad_()
    goal = functional.normalize(raw)
    q = layer(goal, init=tensor([1, 0, 0, 0, 0])).x
    q = q * (q * goal).sum(1, keepdim=True).sign()
    close(q, goal)
    close(gradient(q, raw), gradient(goal, raw))


def test_a_clamp_still_flattens_what_lies_well_beyond_it():
    def cost(x, b):
        return x[0].clamp(-1, 1).acos() ** 2 + (x[0] - b) ** 2

    b = tensor([1.5, 0.5, math.cos(1) - 1 / math.sin(1)], grad=True)
    solution = MCPLayer(Program(1, cost, params={"b": ()}))(b)
    close(solution.x[:, 0], [1.5, 1.0, math.cos(1)], 1e-5)
    close(gradient(solution.x, b)[:2], [1.0, 0.0])


def test_players_who_meet():
    def player(i):
        def cost(xs, goal):
            return (i + 1) * huber((xs[0] - xs[1]).norm()) + (xs[i] - goal[i]).square().sum()

        return Player(2, cost)

    goal = tensor([[0.0, 0.0]] * 2, grad=True)
    solution = MCPLayer(Game([player(0), player(1)], params={"goal": (2, 2)}))(goal)
    close(gradient(solution.primals[1], goal), [[0.4, 0.4], [0.6, 0.6]])


def resting_plan(*costs, **options):
    def agent(i):
        def cost(xs, us, goal):
            return costs[i](xs[i] - goal) + us[i] @ us[i] + 0.1 * us[0] @ us[1]

        return Agent(dynamics.Dynamics(lambda x, u, goal: x + u, 4, 4), cost)

    goal = tensor([0.0] * 4, grad=True)
    game = TrajectoryGame([agent(0), agent(1)], 3, params={"goal": 4}, **options)
    return gradient(MCPLayer(game)(goal.detach().expand(2, 4), goal).controls[0][0], goal)


def square(v):
    return v @ v / 2


@pytest.mark.parametrize("options", [{}, {"leader": 0}])
def test_a_plan_that_rests_at_its_goal(options):
    found = resting_plan(COSTS["clamped huber"], square, **options)
    close(found, resting_plan(square, square, **options))


def test_a_followers_cost_is_not_mended_and_warns():
    leader = Player(1, lambda xs: square(xs[0] - 1) + square(xs[1]))
    follower = Player(1, lambda xs: (xs[1] - xs[0]).abs().cosh().sum() + square(xs[1]))
    with pytest.warns(SolveWarning, match="smooth function of a norm"):
        MCPLayer(Game([leader, follower], leader=0))()


def test_nor_is_one_under_feedback():
    agent = Agent(dynamics.Dynamics(torch.add, 1, 1), lambda xs, us: huber(us[0].abs()))
    with pytest.warns(SolveWarning, match="smooth function of a norm"):
        MCPLayer(TrajectoryGame([agent], 2, information="feedback"))(tensor([[1.0]]))


def test_a_crowd_at_rest():
    def slopes(effort):
        walk = dynamics.Dynamics(lambda p, v, wanted: p + v, 2, 2)
        crowd = CrowdLayer(walk, lambda p, v, wanted: square(v - wanted) + effort(v), horizon=2)
        wanted = torch.zeros(2, 2, 2, dtype=torch.float64, requires_grad=True)
        return gradient(crowd(randn(2, 2), torch.tensor([[0], [1]]), wanted).states, wanted)

    close(slopes(COSTS["clamped huber"]), slopes(square))
