"""Games with a leader whose followers have corners, judged by the followers' exact responses."""

import io
import pickle

import pytest
import torch

from torch_mcp import (
    Agent,
    Game,
    MCPLayer,
    Player,
    RecedingHorizon,
    SolveWarning,
    TrajectoryGame,
    dynamics,
)

GOALS = 1.5 * torch.randn(48, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def leaders_cost(x, y, goals):
    return (x - goals[..., 0]) ** 2 + 0.7 * (y - goals[..., 1]) ** 2


def pursuit(penalty, bounds=(None, None), size=1):
    """The follower stays near the leader, and pays the penalty."""
    leader = Player(size, lambda xs, goals: leaders_cost(*xs, goals).sum())
    follower = Player(
        size,
        lambda xs, goals: ((xs[1] - xs[0]) ** 2 / 2 + penalty(*xs)).sum(),
        lower=bounds[0],
        upper=bounds[1],
    )
    return MCPLayer(Game([leader, follower], params={"goals": 2}, leader=0))


def response(penalty, x, bounds):
    """By bisection on the slope of the follower's convex cost."""
    low = torch.full_like(x, -9.0 if bounds[0] is None else bounds[0])
    high = torch.full_like(x, 9.0 if bounds[1] is None else bounds[1])
    for _ in range(50):
        y = (low + high) / 2
        slope = torch.func.grad(lambda y: ((y - x) ** 2 / 2 + penalty(x, y)).sum())(y)
        low = y.where(slope < 0, low)
        high = high.where(slope < 0, y)
    return low


def check_gradient(layer, result, params):
    """Along one direction of the last parameter, against central differences."""
    *fixed, last = params
    last = last.clone().requires_grad_()
    solution = layer(*fixed, last)
    (gradient,) = torch.autograd.grad(result(solution).sum(), last)
    step = 1e-6 * torch.tensor([0.6, 0.8], dtype=torch.float64)
    ahead, behind = (result(layer(*fixed, last + x, init=solution)) for x in (step, -step))
    assert torch.allclose(gradient @ step, (ahead - behind) / 2, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("penalty", "corner", "bounds"),
    [
        (lambda x, y: y.abs(), 0.0, (None, None)),
        (lambda x, y: y.abs(), 0.0, (0.0, 2.0)),  # a bound on the corner
        (lambda x, y: 1.5 * (y - 0.5).relu(), 0.5, (-0.7, 1.2)),
        (lambda x, y: torch.stack([x, y - 1]).abs().sum(0), 1.0, (None, None)),
        (lambda x, y: (y.abs() + 1) ** 2 / 3, 0.0, (None, None)),  # its value counts too
        (lambda x, y: torch.stack([y, -y, 0.2 * y + 0.4]).amax(0), 0.5, (None, None)),  # one hidden
    ],
)
def test_the_leader_is_at_a_minimum_of_the_true_response(penalty, corner, bounds):
    layer = pursuit(penalty, bounds)
    solution = layer(GOALS)
    x, y = (own[:, 0] for own in solution.primals)
    assert solution.solved.all()
    assert 0 < ((y - corner).abs() < 1e-9).sum() < len(y)
    assert torch.allclose(y, response(penalty, x, bounds), atol=1e-8)
    for moved in x - 1e-4, x + 1e-4:
        cost = leaders_cost(moved, response(penalty, moved, bounds), GOALS)
        assert (cost > leaders_cost(x, y, GOALS) - 1e-9).all()
    check_gradient(layer, lambda found: (found.primals[0] + 2 * found.primals[1])[:, 0], [GOALS])


@pytest.mark.parametrize("limit", [None, 0.4])
def test_trajectories_of_followers_with_an_l1_effort(limit):
    """Each follower tracks the leader's control, so its response is a clamped soft threshold."""

    def leading(xs, us, goals):
        return ((xs[1] - goals[0]) ** 2 + (xs[0] + xs[2] - goals[1]) ** 2 + us[1] ** 2).sum()

    def follower(i, price):
        def cost(xs, us, goals):
            return ((us[i] - us[1]) ** 2 / 2).sum() + price * us[i].norm(p=1)

        return Agent(line, cost, control_bounds=(limit and -limit, limit))

    def responses(u):
        shrunk = (torch.nn.functional.softshrink(u, price) for price in (0.2, 0.5))
        return [x.clamp(-limit, limit) if limit else x for x in shrunk]

    def true_cost(u):
        first, second = responses(u)
        apart = (u.cumsum(1) - GOALS[:, :1]) ** 2 + ((first + second).cumsum(1) - GOALS[:, 1:]) ** 2
        return (apart + u**2).sum(1)

    line = dynamics.Dynamics(lambda x, u, goals: x + u, 1, 1)
    agents = [follower(0, 0.2), Agent(line, leading), follower(2, 0.5)]
    layer = MCPLayer(TrajectoryGame(agents, 3, params={"goals": 2}, leader=1))
    start = torch.zeros(3, 1, dtype=torch.float64)
    solution = layer(start, GOALS)
    assert layer(start, GOALS, init=solution).iterations.max() <= 3
    first, u, second = (own[..., 0] for own in solution.controls)
    assert solution.solved.all()
    assert 0 < (first.abs() < 1e-9).sum() < first.numel()
    assert torch.allclose(torch.stack([first, second]), torch.stack(responses(u)), atol=1e-8)
    assert torch.allclose(solution.objective[:, 1], true_cost(u))
    for move in 1e-4 * torch.cat([torch.eye(3), -torch.eye(3)]):
        assert (true_cost(u + move) > true_cost(u) - 1e-9).all()
    check_gradient(layer, lambda found: sum(found.controls).sum((1, 2)), [start, GOALS])


def test_off_its_corner_a_follower_has_the_z_of_its_smooth_piece():
    """There y = x - 1, and the multiplier of the follower's condition is the leader's slope."""
    layer = pursuit(lambda x, y: y.abs())
    goals = torch.tensor([3.0, 1.0], dtype=torch.float64)
    y = 2.7 / 1.7
    z = torch.tensor([y + 1, y, 1.4 * (y - 1)], dtype=torch.float64)
    assert torch.allclose(layer(goals).z, z)
    assert layer.problem.F(layer(goals).z, goals).abs().max() < 1e-9
    smooth = pursuit(lambda x, y: y)(goals)
    for init in z, smooth, pickle.loads(pickle.dumps(layer(goals))):
        again = layer(goals, init=init)
        assert torch.allclose(again.z, z)
        assert again.iterations <= 1


@pytest.mark.parametrize("bounds", [(None, None), (-0.7, 1.2)])
def test_a_start_without_slopes_finds_them_in_few_steps(bounds):
    layer = pursuit(lambda x, y: y.abs(), bounds)
    solution = layer(GOALS)
    again = layer(GOALS, init=solution.z)
    assert torch.allclose(again.z[:, :2], solution.z[:, :2])
    assert again.iterations.max() <= 3


def test_the_slopes_of_a_game_with_more_corners_are_not_taken():
    other = pursuit(lambda x, y: y.abs() + (y - 1).abs())(GOALS)
    assert pursuit(lambda x, y: y.abs())(GOALS, init=other).solved.all()


def test_a_closed_loop_keeps_its_slopes():
    def leading(xs, us, goals):
        return (leaders_cost(xs[0], xs[1], goals) + 0.1 * us[0] ** 2).sum()

    def following(xs, us, goals):
        return ((us[1] - us[0]) ** 2 / 2 + 0.2 * us[1].abs()).sum()

    line = dynamics.Dynamics(lambda x, u, goals: x + u, 1, 1)
    agents = [Agent(line, leading), Agent(line, following)]
    planner = RecedingHorizon(TrajectoryGame(agents, 4, params={"goals": 2}, leader=0))
    rollout = planner(torch.zeros(len(GOALS), 2, 1, dtype=torch.float64), GOALS, steps=6)
    assert rollout.solved.all()
    assert rollout.iterations[:, 3:].double().mean() < 4


class Priced(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.price = torch.nn.Parameter(torch.tensor([1.0], dtype=torch.float32))
        self.layer = pursuit(lambda x, y: self.price * y.abs())

    def forward(self, goals):
        return self.layer(goals).primals[1][:, 0]


def test_a_learned_price_in_float32_and_its_export():
    """Off the corner, y = (a - price + 0.7 b) / 1.7 for the goals a and b."""
    model = Priced()
    goals = torch.tensor([[0.2, 0.0], [3.0, 1.0]], dtype=torch.float64)
    expected = torch.tensor([0.0, 2.7 / 1.7], dtype=torch.float64)
    assert torch.allclose(model(goals), expected)
    model(goals).sum().backward()
    assert model.price.grad.item() == pytest.approx(-1 / 1.7)
    stored = io.BytesIO()
    torch.export.save(torch.export.export(model, (goals,)), stored)
    stored.seek(0)
    assert torch.allclose(torch.export.load(stored).module()(goals), expected)


def test_a_concave_corner_holds_no_follower():
    """The leader would like y = 0, which at x = 0 is the top of the follower's cost."""
    layer = pursuit(lambda x, y: -y.abs() + 0.2 * (y - 3).abs())
    solution = layer(torch.zeros(2, dtype=torch.float64))
    x, y = solution.primals
    assert solution.solved
    assert torch.allclose(y, x + y.sign() + 0.2)
    assert y.abs() > 0.1


def test_corners_that_cancel_get_no_slope():
    spelled = pursuit(lambda x, y: y.relu() + (-y.abs()).exp().log1p())(GOALS)
    assert torch.allclose(spelled.z, pursuit(lambda x, y: y.exp().log1p())(GOALS).z)


def test_the_leaders_corner_adds_nothing_to_z():
    assert pursuit(lambda x, y: y * x.abs())(GOALS[0]).z.shape == (3,)


def test_the_apex_of_a_norm_fails_and_names_its_line():
    layer = pursuit(lambda x, y: (y - torch.tensor([0.1, -0.2])).norm(), size=2)
    with pytest.warns(SolveWarning, match=r"follower's linalg_vector_norm at .*\.py:\d+: layer ="):
        assert not layer(torch.tensor([0.3, 0.0], dtype=torch.float64)).solved
