"""`CrowdLayer`. The judges are `TrajectoryGame`, the costs' own slopes, and finite differences."""

import copy

import pytest
import torch
from torch import nn

from torch_mcp import Agent, CrowdLayer, MCPLayer, SolveWarning, Status, TrajectoryGame, dynamics
from torch_mcp.layer import _compiled

from .helpers import ROOT, close, gradient, randn, tensor
from .problems.walkers import KINDS, ROOM, WALK, crowd_layer, near, sample_crowd, wishing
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


def test_it_compiles_once_for_any_graph(monkeypatch):
    layer = crowd_layer("costs")
    layer(*sample_crowd(4))
    monkeypatch.setattr(_compiled, "compile_problem", None)
    assert layer(*sample_crowd(17, 3)).solved.all()
    for count in (0, 1):
        found = layer(torch.zeros(count, 2), NOBODY, torch.ones(count, 8, 2), torch.ones(0))
        assert found.states.shape == (count, 8, 2) and found.states.dtype == torch.float32


def test_limits_on_steps_and_time():
    for options, status in (
        ({"max_iterations": 1}, Status.ITERATION_LIMIT),
        ({"time_limit": 1e-9}, Status.TIME_LIMIT),
    ):
        assert (
            crowd_layer("costs", on_failure="ignore", **options)(*sample_crowd(9)).status == status
        ).all()


def test_copies_and_what_a_release_stored():
    layer, given = crowd_layer("costs"), sample_crowd(4)
    close(copy.deepcopy(layer)(*given).states, layer(*given).states)
    for name in "crowd_4.pt", "crowd_5.pt":
        layer, given, solution = torch.load(ROOT / "tests" / "stored" / name, weights_only=False)
        close(layer(*given).states, solution.states, 1e-6)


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
