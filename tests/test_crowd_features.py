"""Crowds with the core's features, in a small group and in a large one.

The judges are SciPy's best responses, closed forms and finite differences.
"""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

from torch_mcp import CrowdLayer, SolveError, SolveWarning, Status, dynamics

from .helpers import close, gradient, randn, tensor, without_tape
from .problems.walkers import (
    ROOM,
    WALK,
    apart,
    crowd_layer,
    near,
    sample_crowd,
    side_by_side,
    wishing,
)
from .test_stages import check_against_differences

pytestmark = pytest.mark.parametrize("count", [3, 12])
HORIZON = 5


def scene(count, seed=0):
    return sample_crowd(count, 4, HORIZON, seed)


def free(count):
    return torch.full((count, HORIZON, 2), math.nan, dtype=torch.float64)


def check_best_responses(solution, given, own_cost, agents, pair_cost=near, margins=None):
    """No agent finds a cheaper plan near its own, while the others keep theirs."""
    start, (payers, others), wish, care = given
    assert solution.solved.all()
    close(solution.states, start[:, None] + 0.4 * solution.controls.cumsum(1))
    for i in agents:

        def path(flat, i=i):
            return start[i].detach() + 0.4 * tensor(flat).view(-1, 2).cumsum(0)

        def cost(flat, i=i, path=path):
            paid = own_cost(path(flat), tensor(flat).view(-1, 2), wish[i])
            for k in (payers == i).nonzero()[:, 0]:
                paid += sum(map(pair_cost, path(flat), solution.states[others[k]], [care[k]] * 5))
            return float(paid)

        plan = solution.controls[i].detach().flatten().numpy()
        rows = [{"type": "ineq", "fun": lambda x, p=path: margins(p(x)).numpy()}] if margins else []
        assert all(row["fun"](plan).min() > -1e-8 for row in rows)
        best = optimize.minimize(cost, plan + 0.01, method="SLSQP", constraints=rows, tol=1e-11)
        assert cost(plan) < best.fun + 1e-6
        np.testing.assert_allclose(best.x, plan, atol=5e-3)


def test_the_others_react_to_given_controls(count):
    start, pairs, wish, care = given = scene(count)
    layer, controls = crowd_layer("costs", HORIZON, tol=1e-11), free(count)
    controls[1] = 0.5 * randn(HORIZON, 2)
    found = layer(*given, given_controls=controls)
    assert torch.equal(found.controls[1], controls[1])
    check_best_responses(found, given, wishing, [0, 2])
    plan = controls[1].clone().requires_grad_()

    def loss():
        rows = controls.index_copy(0, torch.tensor([1]), plan[None])
        return layer(*given, found, rows).states[[0, 2]].sin().sum()

    assert gradient(loss(), plan).abs().max() > 1e-3
    check_against_differences(loss, [plan, wish.requires_grad_()])


def test_controls_given_in_part_and_bounds_that_followers_ignore(count):
    start, pairs, wish, _ = scene(count)
    layer = CrowdLayer(
        WALK, wishing, HORIZON, pair_cost=lambda a, b, _: 0.0 * near(a, b, 1.0),
        control_bounds=(-0.6, 0.6), state_bounds=(-20, 20),
    )  # fmt: skip
    controls = free(count)
    controls[0], controls[1, 2, 1] = 30.0, -2.0
    found = layer(start, pairs, wish, given_controls=controls)
    expected = controls.where(~controls.isnan(), wish.clamp(-0.6, 0.6))
    close(found.controls, expected)
    close(found.states, start[:, None] + 0.4 * expected.cumsum(1))


def test_two_followers_may_break_their_constraint(count):
    start, pairs, wish, _ = scene(count)
    controls = free(count)
    controls[0], controls[1] = 0.0, 0.0
    controls[1, 0] = (start[0] - start[1]) / 0.4
    found = crowd_layer("constraints", HORIZON)(start, pairs, wish, given_controls=controls)
    assert found.solved.all()
    close(found.states[1], start[0])
    i, j = pairs[:, pairs.amax(0) > 1]
    assert (found.states[i] - found.states[j]).norm(dim=-1).min() > ROOM - 1e-8


def test_state_bounds_from_data_and_a_terminal_cost(count):
    start, pairs, wish, care = scene(count)
    wall = (start[:, None, :1] + 0.5).expand(count, HORIZON, 1)
    data = torch.cat([wish, wall], -1).requires_grad_()
    layer = CrowdLayer(
        WALK, lambda x, u, data: wishing(x, u, data[:2]), HORIZON, pair_cost=near, tol=1e-11,
        state_bounds=(None, lambda data: torch.stack([data[2], data[2] + 50])),
        terminal_cost=lambda x, data: 0.2 * (x[1] - data[1]).square(),
    )  # fmt: skip
    found = layer(start, pairs, data, care)
    blocked = (found.states[..., 0] == wall[..., 0]).any(1).nonzero()[0, 0]
    check_best_responses(
        found._replace(states=found.states.detach()), (start, pairs, wish, care),
        lambda x, u, wish: wishing(x, u, wish) + 0.2 * (x[-1, 1] - wish[-1, 1]).square(),
        [blocked], margins=lambda x: wall[blocked, :, 0] - x[:, 0],
    )  # fmt: skip
    check_against_differences(lambda: layer(start, pairs, data, care).states.sin().sum(), [data])


def test_what_a_follower_does_not_pay_cannot_fail_it(count):
    """Two walk together inside each other's barrier, and have no wishes and no room to choose."""
    start, pairs, wish, _ = scene(count)
    inside = lambda a, b, _: ((a - b).square().sum() / ROOM**2).log()
    layer = CrowdLayer(
        WALK, wishing, HORIZON, pair_cost=lambda *x: -1e-3 * inside(*x), pair_constraints=inside,
        control_bounds=(lambda wish: wish - 1, lambda wish: wish + 1),
    )  # fmt: skip
    controls = free(count)
    start[:2], wish[:2], controls[:2] = -5.0, math.nan, -0.5
    found = layer(start, pairs, 0 * wish, given_controls=controls)
    close(found.states[:2, -1], -6.0)
    controls[0, 0] = math.inf
    with pytest.warns(SolveWarning, match="not solved"):
        found = layer(start, pairs, 0 * wish, given_controls=controls.requires_grad_())
    assert found.controls.isfinite().all() and not gradient(found.controls, controls).any()


def test_given_controls_hide_no_corner_or_apex(count):
    start, pairs, wish, _ = scene(count)

    def cost(x, u, wish):
        return torch.nn.functional.huber_loss((u - wish).norm(), 0 * u[0]) + u @ u / 2 + u[1].abs()

    layer = CrowdLayer(WALK, cost, HORIZON, pair_constraints=lambda a, b, _: a - b + 50)
    wish = torch.zeros_like(wish, requires_grad=True)
    found = layer(start, pairs, wish, given_controls=free(count))
    close(gradient(found.controls, wish), [0.5, 0.0])


@pytest.mark.parametrize("weight", [1.0, 1e3])
def test_a_linear_game_with_one_way_pairs(weight, count):
    """The cost is symmetric, and the Jacobian is not. The closed form is one linear solve."""
    start, pairs, wish, _ = scene(4 * count if count > 6 else count)
    start, pairs = 0 * start, pairs[:, 1:]
    layer = CrowdLayer(WALK, wishing, HORIZON, pair_cost=lambda a, b, k: k * (a - b).square().sum())
    found = layer(start, pairs, wish.requires_grad_(), tensor(weight).expand(pairs.shape[1]))
    links = start.new_zeros(len(start), len(start)).index_put(tuple(pairs), tensor(weight))
    sums = 0.4 * start.new_ones(HORIZON, HORIZON).tril()
    matrix = torch.kron(links.sum(1).diag() - links, sums.T @ sums) + torch.eye(wish.numel() // 2)
    expected = torch.linalg.solve(matrix, wish.flatten(0, 1)).view_as(wish)
    weights = torch.randn_like(wish)
    close(found.controls, expected.detach())
    close(*(gradient(x * weights, wish) for x in (found.controls, expected)), 1e-6)
    assert found.iterations.max() < 30


def test_everyone_leaves_a_maximum(count):
    start, pairs, _, _ = scene(count)
    wells = lambda x, u, _: (u.square() - 1).square().sum()
    layer = CrowdLayer(WALK, wells, HORIZON, pair_constraints=lambda a, b, _: a - b + 50)
    close(layer(start, pairs).controls.abs(), 1.0)


def test_corners_of_an_agent_and_of_a_pair(count):
    """With pairs that cost nothing, each control is its wish, shrunk towards zero."""
    start, pairs, wish, care = scene(count)
    layer = CrowdLayer(
        WALK, lambda x, u, wish: wishing(x, u, wish) + 0.3 * u.abs().sum(), HORIZON, tol=1e-11,
        pair_cost=lambda a, b, care: care * (a[1] - b[1]).abs(),
    )  # fmt: skip
    found = layer(start, pairs, wish.requires_grad_(), 0 * care)
    close(found.controls, torch.nn.functional.softshrink(wish.detach(), 0.15))
    close(gradient(found.controls, wish), (wish.abs() > 0.15).double())
    is_kept = pairs[0] > pairs[1]  # two who both paid for one corner could rest anywhere on it
    pairs, care = pairs[:, is_kept], 3 * care[is_kept]
    found = layer(start, pairs, wish, care.requires_grad_())
    assert (found.states[pairs[0], :, 1] - found.states[pairs[1], :, 1]).abs().min() < 1e-10
    check_against_differences(lambda: layer(start, pairs, wish, care).states.sin().sum(), [care])


@pytest.mark.parametrize("kind", ["costs and bounds", "constraints"])
def test_every_derivative(kind, count):
    start, pairs, wish, care = scene(count, seed=2)
    layer = crowd_layer(kind, HORIZON, tol=1e-12)
    known, point = layer(start, pairs, wish, care), tensor([0.0, 0.0])

    def loss(lean):
        leaning = wish + lean * start[:, None].cos()
        return layer(start, pairs, leaning, care * (1 + lean[0]), known).states.sin().sum()

    def slopes(function):
        steps = 1e-5 * torch.eye(2, dtype=torch.float64)
        return torch.stack([function(point + x) - function(point - x) for x in steps]) / 2e-5

    for transform in torch.func.grad, torch.func.jacfwd:
        close(transform(loss)(point), slopes(loss), 1e-6)
    close(torch.func.hessian(loss)(point), slopes(torch.func.grad(loss)), 1e-5)
    close(torch.autograd.functional.hessian(loss, point), slopes(torch.func.grad(loss)), 1e-5)
    points = 0.01 * randn(3, 2)
    for function in loss, torch.func.grad(loss):
        close(torch.func.vmap(function)(points), torch.stack([*map(function, points)]))


def test_implicit_dynamics(count):
    given = scene(count)
    walk = dynamics.implicit(lambda x, u, after, _: (after - x - 0.4 * u).sinh(), 2, 2)
    found = CrowdLayer(walk, wishing, HORIZON, pair_cost=near)(*given)
    check_best_responses(found, given, wishing, [0])


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_costs_in_any_unit(unit, count):
    start, pairs, wish, care = scene(count)
    cost = lambda x, u, data: data[2] * wishing(x, u, data[:2])
    data = torch.nn.functional.pad(wish, (0, 1), value=unit).requires_grad_()
    layer = CrowdLayer(WALK, cost, HORIZON, pair_cost=near, control_bounds=(-1, 1))
    found = layer(start, pairs, data, 0.2 * unit * care)
    plain = crowd_layer("costs and bounds", HORIZON)(
        start, pairs, wish.requires_grad_(), 0.2 * care
    )
    assert found.exact.all() and found.at_minimum.all()
    close(found.states, plain.states.detach(), 1e-6)
    close(gradient(found.states, data)[..., :2], gradient(plain.states, wish), 1e-5)


def test_single_precision_and_integer_data(count):
    start, pairs, wish, care = scene(count)
    weights = tensor([0.1, 0.2], grad=True)
    layer = CrowdLayer(WALK, wishing, HORIZON, pair_cost=lambda a, b, k: near(a, b, weights[k]))
    kinds = (care > 0.3).long()
    found = layer(start.float(), pairs, wish.float(), kinds)
    expected = crowd_layer("costs", HORIZON)(start, pairs, wish, weights[kinds])
    assert found.states.dtype == torch.float32
    close(found.states, expected.states.detach(), 1e-5)
    close(gradient(found.states, weights), gradient(expected.states, weights), 1e-4)
    with pytest.raises(IndexError):
        layer(start.float(), pairs, wish.float(), kinds + 5)


@without_tape
def test_a_function_without_a_tape(count):
    given = sample_crowd(min(count, 7), 2, HORIZON)
    odd = lambda a, b, care: near(a, b, care) + 0.01 * (2 + a[0].square()).lgamma()
    found = CrowdLayer(WALK, wishing, HORIZON, pair_cost=odd)(*given)
    check_best_responses(found, given, wishing, [0], odd)


@pytest.mark.parametrize("spoiled", [0, 2, 3])
def test_a_nan_fails_only_its_own_group(spoiled, count):
    *_, care = given = scene(count)
    layer = crowd_layer("costs", HORIZON)
    both = side_by_side([given, given])
    both[spoiled][1] = math.nan
    with pytest.warns(SolveWarning, match=f"{count} of {2 * count} agents"):
        found = layer(*both[:3], both[3].requires_grad_())
    assert found.status.tolist() == [Status.NON_FINITE_INPUT] * count + [0] * count
    assert not found.exact[:count].any() and not found.at_minimum[:count].any()
    expected = layer(*given[:3], care.requires_grad_())
    close(found.states[count:], expected.states.detach())
    slopes = torch.cat([0 * care.detach(), gradient(expected.states, care)])
    close(gradient(found.states, both[3]), slopes)


def test_limits_on_steps_and_time(count):
    limits = {
        "max_iterations": (1, Status.ITERATION_LIMIT),
        "time_limit": (1e-9, Status.TIME_LIMIT),
    }
    for name, (limit, status) in limits.items():
        layer = crowd_layer("costs", HORIZON, on_failure="raise", **{name: limit})
        with pytest.raises(SolveError, match=status.name) as error:
            layer(*scene(count))
        assert (error.value.solution.status == status).all()


def test_threads_and_the_order_of_agents_change_nothing(count, threads):
    start, pairs, wish, care = side_by_side([scene(count, seed) for seed in range(20)])
    care = 0.2 * care
    layer, found = crowd_layer("costs", HORIZON), []
    for number in 1, 2:
        threads(number)
        found.append(layer(start, pairs, wish, care).states)
    assert torch.equal(*found)
    order = torch.randperm(len(start))
    close(layer(start[order], order.argsort()[pairs], wish[order], care).states, found[0][order])


def test_a_warm_start_keeps_its_equilibrium(count):
    start, pairs, wish, _ = side_by_side([scene(count, seed) for seed in range(8)])
    layer = CrowdLayer(WALK, wishing, HORIZON, pair_constraints=apart)
    cold = layer(start, pairs, 2 * wish)
    warm = layer(start, pairs, 2 * wish, init=cold)
    assert warm.iterations.sum() < 0.7 * cold.iterations.sum()
    close(warm.states, cold.states)


def test_a_pairs_masked_nan_and_its_smooth_cost_of_a_zero_length(count):
    _, pairs, wish, care = scene(count)
    start, wish = torch.zeros(count, 2).double(), 0 * wish
    care[::2] = math.nan
    costs = [
        lambda a, b, care: torch.where(care.isnan(), 0.0, care * (a - b).norm() ** 2),
        lambda a, b, care: care.nan_to_num() * (a - b).square().sum(),
    ]
    layers = [CrowdLayer(WALK, wishing, HORIZON, pair_cost=cost) for cost in costs]
    wish.requires_grad_()
    close(*(gradient(layer(start, pairs, wish, care).states[0], wish) for layer in layers))
