"""`CrowdLayer`. The judges are `TrajectoryGame`, the costs' own slopes, and finite differences."""

import copy
import sys

import pytest
import torch
from torch import nn

from torch_mcp import Agent, CrowdLayer, MCPLayer, SolveWarning, Status, TrajectoryGame, dynamics
from torch_mcp._stored import FORMAT_VERSION
from torch_mcp.backends import _memory
from torch_mcp.compat._pytorch import pytree
from torch_mcp.layer import _compiled
from torch_mcp.results._status import Doubt

from .helpers import ROOT, close, gradient, randn, tensor
from .problems.walkers import (
    KINDS,
    ROOM,
    WALK,
    apart,
    crowd_layer,
    near,
    sample_crowd,
    side_by_side,
    wishing,
)
from .test_processes import interrupted
from .test_stages import check_against_differences

NOBODY = torch.zeros(2, 0, dtype=torch.int64)


def test_each_agent_is_at_its_own_minimum():
    start, (i, j), wish, care = given = sample_crowd(60)
    solution = crowd_layer("costs")(*given)
    controls = solution.controls.clone().requires_grad_()
    states = start[:, None] + 0.4 * controls.cumsum(1)
    gaps = (states[i] - states[j].detach()).square().sum(-1)
    cost = (controls - wish).square().sum() + (care[:, None] * (-gaps / 0.3).exp()).sum()
    close(states, solution.states)
    close(gradient(cost, controls), 0.0)


def test_a_pair_shares_its_constraint_as_in_a_game():
    start, wish = (
        tensor([[-1, 0.1], [1, -0.1]]),
        tensor([[1, 0], [-1.2, 0]])[:, None].repeat(1, 8, 1),
    )
    walk = dynamics.Dynamics(lambda x, u, _: x + 0.4 * u, 2, 2)
    agents = [Agent(walk, lambda xs, us, w, i=i: wishing(xs[i], us[i], w[i])) for i in range(2)]
    game = TrajectoryGame(agents, 8, stage_params={"wish": (2, 2)}, **KINDS["constraints"])
    for options in {}, {"smoothing": 0.01}, {"elastic": 0.1}:
        found = crowd_layer("constraints", **options)(start, [[0, 1], [1, 0]], wish)
        expected = MCPLayer(game, **options)(
            start, wish.transpose(0, 1), init=torch.cat(found[:2], -1).unbind()
        )
        close(found.states, torch.stack(expected.states), 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients(kind):
    layer, (start, pairs, wish, care) = crowd_layer(kind, tol=1e-11), sample_crowd(20, seed=1)
    leaves = [x.requires_grad_() for x in (start, wish, care)][: 2 + (kind != "constraints")]
    solution = layer(start, pairs, wish, care)
    gaps = (solution.states[pairs[0]] - solution.states[pairs[1]]).norm(dim=-1)
    assert kind != "constraints" or abs(gaps.min() - ROOM) < 1e-9
    check_against_differences(
        lambda: layer(start, pairs, wish, care, solution).states.sin().sum(), leaves
    )


def test_a_network_in_a_cost_and_a_learned_bound():
    network, limit = (
        nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1)).double(),
        tensor(0.3, grad=True),
    )
    layer = CrowdLayer(
        dynamics.unicycle(0.3),
        lambda x, u, _: (x[3] - 1) ** 2 + u.square().sum() + x[1] ** 2,
        5,
        pair_cost=lambda a, b, _: 0.3 * network(a - b).sum(),
        control_bounds=(-1, limit),
    )
    start, pairs = randn(6, 4), sample_crowd(6, 3)[1]
    assert (layer(start, pairs).controls == 0.3).any()
    check_against_differences(
        lambda: layer(start, pairs).states.sin().sum(), [network[0].weight, limit]
    )


def test_groups_are_solved_and_fail_by_themselves():
    layer, (start, pairs, wish, care) = crowd_layer("costs"), sample_crowd(5)
    starts = torch.cat([start, start * torch.nan, start[:1]]).requires_grad_()
    with pytest.warns(SolveWarning, match="5 of 11 agents"):
        found = layer(
            starts, torch.cat([pairs, pairs + 5], 1), wish.repeat(3, 1, 1)[:11], care.repeat(2)
        )
    assert found.status.tolist() == [0] * 5 + [Status.NON_FINITE_INPUT] * 5 + [0]
    close(found.states[:5], layer(start, pairs, wish, care).states, 1e-10)
    close(found.controls[10], wish[0])
    slopes = gradient(found.states, starts)
    assert not slopes[5:10].any() and slopes[:5].isfinite().all() and found.states.isfinite().all()


@pytest.mark.parametrize("kind", ["costs", "constraints"])
def test_two_who_meet_head_on_step_aside(kind):
    start, wish = tensor([[-0.8, 0], [0.8, 0]]), tensor([[1, 0], [-1, 0]])[:, None].repeat(1, 8, 1)
    found = crowd_layer(kind)(start, [[0, 1], [1, 0]], wish, tensor([3, 3]))
    assert (found.states[0] - found.states[1]).norm(dim=-1).min() > ROOM - 1e-8


def test_it_compiles_once_for_each_small_size_and_once_for_all_others(monkeypatch):
    layer = crowd_layer("costs")
    layer(*side_by_side([sample_crowd(count) for count in (1, 4, 9)]))
    monkeypatch.setattr(_compiled, "compile_problem", None)
    assert layer(*sample_crowd(4, 2)).solved.all()
    assert layer(*side_by_side([sample_crowd(17, 3), sample_crowd(70, 5)])).solved.all()
    for count in (0, 1):
        found = layer(torch.zeros(count, 2), NOBODY, torch.ones(count, 8, 2), torch.ones(0))
        assert found.states.shape == (count, 8, 2) and found.states.dtype == torch.float32


@pytest.mark.parametrize("horizon", [1, 11])
def test_a_thousand_who_keep_apart(horizon):
    """Where a constraint is slack for an agent at every step, it follows its wish."""
    start, pairs, wish, _ = sample_crowd(1000, horizon=horizon)
    found = crowd_layer("constraints", horizon)(start, pairs, wish)
    gaps = (found.states[pairs[0]] - found.states[pairs[1]]).norm(dim=-1).amin(1)
    assert abs(gaps.min() - ROOM) < 1e-9 and found.exact.all() and found.at_minimum.all()
    is_free = torch.ones(1000, dtype=torch.bool)
    is_free[pairs[:, gaps < ROOM + 1e-6]] = False
    assert 0 < is_free.sum() < 1000
    close(found.controls[is_free], wish[is_free])
    close((found.controls - wish).sum(0), 0.0)  # each push has its opposite


def test_one_failed_meeting_fails_only_its_agents():
    start, pairs, wish, _ = sample_crowd(100)
    rooms = torch.full((pairs.shape[1],), ROOM, dtype=torch.float64)
    rooms[0] = 50.0
    layer = CrowdLayer(
        WALK, wishing, 8, control_bounds=(-2, 2),
        pair_constraints=lambda a, b, room: (a - b).square().sum() - room**2,
    )  # fmt: skip
    with pytest.warns(SolveWarning, match="(?s)2 of 100 agents.*held where they were"):
        found = layer(start, pairs, wish.requires_grad_(), rooms)
    assert (~found.solved).nonzero()[:, 0].tolist() == pairs[:, 0].tolist()
    i, j = pairs[:, found.solved[pairs].any(0)]
    assert (found.states[i] - found.states[j]).norm(dim=-1).min() > ROOM - 1e-8
    assert not gradient(found.states[~found.solved], wish).any()
    assert not gradient(found.states, wish)[~found.solved].any()


def test_corners_do_not_hide_a_large_groups_coupling():
    cost = lambda x, u, wish: wishing(x, u, wish) + 0.3 * u.abs().sum()
    found = CrowdLayer(WALK, cost, 8, pair_cost=near)(*sample_crowd(500, seed=2))
    assert (found.controls == 0).any() and found.residual.max() < 1e-11


def test_a_hinge_on_distances_in_a_large_group():
    """Nobody gains from any of many small moves."""
    start, (i, j), wish, care = given = sample_crowd(80)
    hinge = lambda a, b, care: 3 * care * (0.6 - (a - b).norm(dim=-1)).relu()
    found = CrowdLayer(WALK, wishing, 8, pair_cost=hinge)(*given)
    moves = torch.cat([torch.zeros(1, 80, 8, 2), 1e-4 * randn(50, 80, 8, 2)])
    controls = found.controls + moves
    paths = start[:, None] + 0.4 * controls.cumsum(2)
    paid = hinge(paths[:, i], found.states[j], care[:, None]).sum(-1)
    costs = (controls - wish).square().sum((2, 3)).index_add(1, i, paid)
    assert (costs[1:] > costs[0]).all()
    assert ((found.states[i] - found.states[j]).norm(dim=-1) - 0.6).abs().min() < 1e-10


def test_a_pull_that_newtons_steps_overshoot():
    pull = lambda a, b, _: 2 * (1 + (a - b).square().sum(-1)).sqrt()
    start, wish = randn(100, 2), 3 * randn(100, 8, 2)
    chain = torch.stack([torch.arange(99), torch.arange(1, 100)])
    found = CrowdLayer(WALK, wishing, 8, pair_cost=pull)(
        start, torch.cat([chain, chain.flip(0)], 1), wish
    )
    controls = found.controls.clone().requires_grad_()
    paths = start[:, None] + 0.4 * controls.cumsum(1)
    potential = wishing(paths, controls, wish) + pull(paths[1:], paths[:-1], None).sum()
    close(gradient(potential, controls), 0.0)


def test_a_result_is_a_tuple_of_five_and_keeps_its_doubts():
    found = crowd_layer("costs")(*sample_crowd(4))
    assert list(found._asdict()) == ["states", "controls", "status", "residual", "iterations"]
    found._doubts[0] = int(Doubt.INEXACT)
    for same in copy.deepcopy(found), pytree.tree_map_with_path(lambda _, x: x.clone(), found):
        assert same.exact.tolist() == [False, True, True, True] and same.at_minimum.all()
    for other in found._make(found), found._replace(status=found.status[:2]):
        with pytest.raises(ValueError, match="put together from fields"):
            assert other.exact.any()


def test_a_large_group_stays_where_a_barrier_is_defined():
    barrier = lambda a, b, care: -0.2 * care * ((a - b).square().sum() - 0.1).log()
    start, (i, j), wish, care = given = sample_crowd(300)
    found = CrowdLayer(WALK, wishing, 8, pair_cost=barrier)(*given)
    assert (found.states[i] - found.states[j]).square().sum(-1).min() > 0.1


def test_a_group_too_large_for_memory_is_refused(monkeypatch):
    layer = CrowdLayer(WALK, wishing, 8, pair_constraints=apart)
    monkeypatch.setattr(_memory, "host_memory", lambda: 100 << 20)
    assert layer(*sample_crowd(50)).solved.all()
    with pytest.raises(MemoryError, match="A group of up to 512 agents needs.*fewer pairs"):
        layer(*sample_crowd(500))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer signal")
def test_an_interrupt_stops_a_large_group(monkeypatch):
    layer, given = crowd_layer("costs"), sample_crowd(4000)
    expected = layer(*given)
    assert interrupted(monkeypatch, layer, *given) < int(expected.iterations[0])
    assert torch.equal(layer(*given).states, expected.states)


def test_small_groups_take_a_gpus_kernel_and_large_ones_the_host(cupy, handed):
    start, pairs, wish, _ = side_by_side([sample_crowd(n, 2, 3, n) for n in (3, 3, 9)])
    controls = torch.full_like(wish, torch.nan)
    controls[0] = 0.1
    layer, found = crowd_layer("constraints", 3), []
    for layer.backend, device in ("auto", "cpu"), ("cuda", cupy.memory.device):
        given = [x.to(device) for x in (start, pairs, 3 * wish.requires_grad_())]
        solution = layer(*given, given_controls=controls.to(device))
        assert all(x.device == given[0].device for x in (*solution, solution.exact))
        found.append([solution.states.cpu(), gradient(solution.states.sin(), wish)])
    for ours, expected in zip(*found, strict=True):
        close(ours, expected.detach())
    assert cupy.launches and not handed


def test_copies_and_what_a_release_stored():
    layer, given = crowd_layer("costs"), sample_crowd(4)
    close(copy.deepcopy(layer)(*given).states, layer(*given).states)
    for version in range(4, FORMAT_VERSION + 1):
        path = ROOT / "tests" / "stored" / f"crowd_{version}.pt"
        layer, given, solution = torch.load(path, weights_only=False)
        for init in None, solution:
            close(layer(*given, init=init).states, solution.states, 1e-6)
        assert solution.exact.all() and solution.at_minimum.all()


def test_a_function_that_takes_too_few_arguments_is_named():
    given = sample_crowd(2)
    with pytest.raises(TypeError, match="pair_cost is called with 3 arguments"):
        CrowdLayer(WALK, wishing, 8, pair_cost=lambda a, b: a @ b)(*given)
    with pytest.raises(TypeError, match="^near.. missing"):
        CrowdLayer(WALK, wishing, 8, pair_cost=lambda a, b, _: near(a, b))(*given)
    walker = Agent(WALK, lambda xs, us, _: us[0] @ us[0], guess_policy=lambda x: x)
    with pytest.raises(TypeError, match=r"agents\[0\].guess_policy is called with 2"):
        MCPLayer(TrajectoryGame([walker], 2, params={"p": 2}))(given[0][:1], given[0][0])


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"pairs": [[0], [3]]}, ValueError, "pairs must hold"),
        ({"pairs": [[-1], [0]]}, ValueError, "pairs must hold"),
        ({"pairs": [[1], [1]]}, ValueError, "agent 1 twice"),
        ({"pairs": [[0, 1]]}, ValueError, "pairs must have shape"),
        ({"pairs": [[0.5], [1.0]]}, TypeError, "pairs must be dense integers"),
        ({"initial_state": torch.zeros(3, 3)}, ValueError, "initial_state must have shape"),
        ({"agent_data": torch.zeros(3, 7, 2)}, ValueError, "agent_data must have shape"),
        ({"pair_data": torch.zeros(2)}, ValueError, "pair_data must have shape"),
        ({"init": torch.zeros(3, 8, 2)}, ValueError, "init must have shape"),
        (
            {"pairs": torch.ones(2, 1, dtype=torch.int64).expand(2, 10**12)},
            MemoryError,
            "fewer pairs",
        ),
    ],
)
def test_bad_arguments(change, error, message):
    given = {"initial_state": randn(3, 2), "pairs": [[0], [1]], "agent_data": randn(3, 8, 2)}
    with pytest.raises(error, match=message):
        CrowdLayer(WALK, wishing, 8, pair_cost=near)(**given | change)
