"""The driver: one launch for a call, and nothing left to compile after `prepare`."""

import math

import pytest
import torch

from torch_mcp import (
    MCP,
    QP,
    Game,
    MCPLayer,
    Player,
    families,
)
from torch_mcp.backends.native import _launch
from torch_mcp.runtime import _driver, _run, _schedule
from torch_mcp.solver._arithmetic import where

from .helpers import close, gradient, run_python, tensor
from .problems.catalogue import cubic, trap


@pytest.fixture
def returns(monkeypatch):
    """What each launch of the driver returned."""
    found, drive = [], _driver.driver()
    monkeypatch.setattr(_run, "driver", lambda: lambda at: found.append(drive(at)) or found[-1])
    monkeypatch.setattr(_run, "_PATIENCE", 10**12)
    return found


def wells():
    """At w < 0 the start is a saddle, which takes several rows of the table to leave."""
    cost = lambda xs, w: (xs[0] ** 4 / 4 + w * xs[0] ** 2 / 2).sum()
    return MCPLayer(Game([Player(2, cost)], params={"w": 2}))


def test_threads_are_woken_without_python(returns, threads):
    threads(3)
    layer, theta = MCPLayer(families.lane_change(4)), families.sample_merge(999)
    expected = layer(theta).z
    returns.clear()
    assert torch.equal(layer(theta).z, expected)
    assert returns == [_driver.DONE]
    assert len(layer._compiled._recent[0].contexts[0].helpers) == 2


def test_a_call_is_one_launch_however_many_rows_it_takes(returns, threads):
    threads(1)
    layer, w = wells(), tensor([[1.0, 2.0], [-4.0, 1.0], [1.0, -9.0]], grad=True)
    gradient(layer(w).z, w)
    assert _driver.HELP in returns
    returns.clear()
    z = layer(w).z
    close(z.abs(), [[0, 0], [2, 0], [0, 3]])
    close(gradient(z.square(), w), [[0, 0], [-1, 0], [0, -1]])
    assert returns == [_driver.DONE] * 2


@pytest.mark.parametrize("has_clock", [True, False])
def test_pausing_at_every_step_changes_nothing(has_clock, returns, threads, monkeypatch):
    threads(1)
    theta = families.sample_merge(20)
    expected = MCPLayer(families.lane_change(4))(theta)
    monkeypatch.setattr(_launch, "_SLICE", 1)
    monkeypatch.setattr(_run, *(("_PATIENCE", 0) if has_clock else ("CLOCK", 0)))
    layer = MCPLayer(families.lane_change(4))
    layer(theta)
    assert torch.equal(layer(theta).z, expected.z)
    assert returns.count(_driver.PAUSE) > expected.iterations.max()


def test_a_better_point_is_kept_where_the_driver_cannot_reach_z(monkeypatch):
    """As on a GPU."""
    monkeypatch.setattr(_schedule, "is_host", lambda device: False)
    layer = wells()
    layer.backend = "dense"
    close(layer(tensor([[1.0, 2.0], [-4.0, 1.0]])).z.abs(), [[0, 0], [2, 0]])


def test_an_init_in_a_trap_loses_nothing():
    close(MCPLayer(trap())(tensor(0.5), init=[-40.0]).primals[0], 2.25)


def test_a_rule_that_raises_or_holds_text_is_an_error():
    from typing import NamedTuple

    class Failing(NamedTuple):
        note: object = 0
        scaled: bool = False

        def start(self, ws, mask):
            raise ValueError("no start")

        def step(self, ws, mask):
            pass

        def gives_up(self, ws, mask):
            return mask

    with pytest.raises(TypeError, match="only numbers, got str"):
        MCPLayer(cubic(), method=Failing("text"))(tensor([2.0]))
    with pytest.raises(ValueError, match=r"test_driver.py, line \d+: .raise ValueError"):
        MCPLayer(cubic(), method=Failing())(tensor([2.0]))


def test_a_new_layer_reads_a_rules_functions_again():
    from typing import NamedTuple

    class Placing(NamedTuple):
        scaled: bool = False

        def start(self, ws, mask):
            ws.z[0] = place * where(-1.0 < ws.ones * ws.z[0] < 1e9, 1.0, 0.0)
            ws.evaluate()

        def step(self, ws, mask):
            pass

        def gives_up(self, ws, mask):
            return mask

    for place in 1.0, -1.0:
        roots = MCP(lambda z: z * z - 1, [-9], 9)
        close(MCPLayer(roots, method=Placing(), backend="simd")().z, place)


_PREPARED = """
import math, torch, torch_mcp as tm
from torch_mcp.backends.native import _disk_cache
from torch_mcp.compiler import _model
from tests.problems import degenerate

def nothing_compiles(prepare, *calls):
    prepare()
    late, kept = [], (_disk_cache.read, _model.in_isolation)
    _disk_cache.read = _model.in_isolation = lambda *a: late.append(a)
    for call in calls:
        call()
    _disk_cache.read, _model.in_isolation = kept
    assert not late

torch.manual_seed(0)
hard = degenerate.sample(24, 1, 2)
q = hard.q.clone().requires_grad_()
P, *rest = hard.as_qp(q, hard.s)
P = P * torch.tensor([1.0, -1.0, 0.0]).repeat(8)[:, None, None]  # with saddles, and no solution
layer = tm.MCPLayer(tm.QP(7, 6, 3), on_failure="ignore")
def train(init=None):
    solution = layer(P.requires_grad_(), *rest, init=init)
    solution.z.sum().backward(retain_graph=True)
    assert 0 < solution.solved.sum() < 24
    return solution
nothing_compiles(lambda: layer.prepare(P.requires_grad_(), *rest), lambda: train(train()))

cost = lambda xs, us, goal: (xs[0][:2] - goal).square().sum() + 0.1 * us[0].square().sum()
agent = tm.Agent(tm.dynamics.unicycle(0.2), cost, control_bounds=(-2, 2))
planner = tm.RecedingHorizon(tm.TrajectoryGame([agent], 6, params={"goal": 2}), on_failure="ignore")
state, goal = torch.zeros(1, 4), torch.tensor([[1.0, 2.0], [1e9, 0]], requires_grad=True)
nothing_compiles(
    lambda: planner.prepare(state, goal),
    lambda: planner(state, goal, steps=3).states.sum().backward(),
)
print("ready")
"""


def test_nothing_is_compiled_or_loaded_after_prepare():
    """In a new process, which has no kernel yet. Loading one from disk counts as compiling."""
    assert "ready" in run_python("-c", _PREPARED)


def test_prepare_checks_its_arguments_and_solves_nothing(returns):
    layer = MCPLayer(QP(1))
    with pytest.raises(ValueError, match="P must have shape"):
        layer.prepare(torch.ones(2), torch.ones(1))
    with pytest.raises(RuntimeError, match="needs CUDA"):
        MCPLayer(cubic(), backend="cudss").prepare(torch.ones(1))
    assert layer.prepare([[math.nan]], [0.0]) is None and not returns
