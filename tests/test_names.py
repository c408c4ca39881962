"""Programs, and variables and constraints with names."""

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
    Program,
    SolveWarning,
    TrajectoryGame,
    dynamics,
)

from .helpers import close, gradient, randn, tensor
from .test_stages import check_against_differences


def budget():
    return Program(
        {"goods": (2, 2), "saved": ()},
        lambda x, wish, money: (
            (x["goods"] - wish).square().sum() + x["saved"].exp() - 3 * x["saved"]
        ),
        lambda x, wish, money: {"budget": money - x["goods"].sum() - x["saved"]},
        lambda x, wish, money: (x["goods"][0] - x["goods"][1], 1 - x["saved"]),
        lower={"goods": 0},
        params={"wish": (2, 2), "money": ()},
    )


def test_a_program_has_no_players_index():
    target = randn(5, 2, 3, grad=True)
    ball = Program(
        (2, 3),
        lambda x, t: (x - t).square().sum(),
        None,
        lambda x, t: 1 - x.square().sum(),
        params={"t": (2, 3)},
    )
    solution, size = MCPLayer(ball)(target), target.norm(dim=(1, 2)).clamp(min=1)
    close(solution.x, target / size[:, None, None])
    close(solution.inequality_multipliers, size - 1)
    close(solution.objective, (size - 1) ** 2)


def test_names_give_what_offsets_do():
    def parts(xs):
        return xs[0][:4].view(2, 2), xs[0][4]

    by_hand = Player(
        5,
        lambda xs, w, m: (parts(xs)[0] - w).square().sum() + xs[0][4].exp() - 3 * xs[0][4],
        lambda xs, w, m: m - xs[0].sum(),
        lambda xs, w, m: torch.cat([xs[0][:2] - xs[0][2:4], 1 - xs[0][4:]]),
        lower=[0, 0, 0, 0, -math.inf],
    )
    given = randn(6, 2, 2, grad=True), (2 + randn(6).abs()).requires_grad_()
    layer = MCPLayer(budget())
    offsets = MCPLayer(Game([by_hand], params=layer.problem.params))
    named, plain = layer(*given), offsets(*given)
    close(named.z, plain.z)
    close(named.x["goods"].flatten(1), plain.primals[0][:, :4])
    close(named.equality_multipliers["budget"], plain.equality_multipliers[0])
    assert [x.shape for x in named.inequality_multipliers] == [(6, 2), (6,)]
    check_against_differences(lambda: layer(*given).x["goods"].sin().sum(), given)
    started = layer(*given, init={"saved": tensor(0.5)})
    close(started.x["goods"], named.x["goods"])
    close(started.z, offsets(*given, init=tensor([math.nan] * 4 + [0.5])).z)


def test_a_market_pairs_its_rows_by_name():
    def clear(x, cost):
        return {"price": x["made"].sum() - (10 - x["price"]), "made": cost + x["made"] - x["price"]}

    cost = tensor([1, 9], grad=True)
    found = MCPLayer(MCP(clear, lower={"made": [0, 0], "price": 0}, params={"cost": 2}))(cost).x
    close(found["made"], [4.5, 0])
    close(gradient(found["price"], cost), [0.5, 0])


def test_a_qps_bounds_have_gradients_and_no_multipliers():
    lower, upper = tensor([-math.inf, 0, 0], grad=True), tensor([1, 1, math.inf], grad=True)
    solution = MCPLayer(QP(3, bounds=True))(
        torch.eye(3).double(), tensor([-2, 2, -5]), lower, upper
    )
    close(solution.z, [1, 0, 5])
    close(torch.stack(gradient(solution.x, lower, upper)), [[0, 1, 0], [1, 0, 0]])


def test_params_may_be_left_out():
    close(MCPLayer(Program((), lambda x: (x - 2) ** 2, upper=1))().x, 1.0)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Program({"a": 2}, sum, lower={"b": 0}), "lower.*'b'"),
        (lambda: Program(2, sum, lower={"a": 0}), "lower is a dict"),
        (lambda: MCPLayer(MCP(lambda x: {"b": x["a"]}, lower={"a": 0}))(), "'[ab]'"),
        (lambda: MCPLayer(budget())(torch.ones(2, 2), 1.0, init={"good": 0}), "'good'"),
    ],
)
def test_a_wrong_name_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_failure_names_what_is_furthest_off():
    walls = Program(
        {"a": ()},
        lambda x: x["a"] ** 2,
        None,
        lambda x: {"fine": 9 - x["a"], "wall": x["a"] - 5},
        upper={"a": 1},
    )
    with pytest.warns(SolveWarning, match=r"inequality\['wall'\]"):
        MCPLayer(walls)()
    line = dynamics.Dynamics(lambda x, u: x + u, 1, 1)
    agent = Agent(
        line,
        lambda xs, us: us[0].square().sum(),
        control_bounds=(-1, 1),
        terminal_constraints=lambda xs: xs[0] - 9,
    )
    with pytest.warns(SolveWarning, match=r"agent 0's .* at step \d"):
        MCPLayer(TrajectoryGame([agent], 3))([[0.0]])
