"""Solves that are cut short, and go on. Nothing here depends on how fast the machine is."""

import ctypes
import itertools
from types import SimpleNamespace

import pytest
import torch

from torch_mcp import QP, MCPLayer, RecedingHorizon, SolveWarning, Status, families
from torch_mcp.backends.native import _clock
from torch_mcp.backends.tensor._evaluators import FuncEvaluator
from torch_mcp.runtime import _run

from .helpers import close, gradient, randn
from .problems import crossings, racing


@pytest.mark.parametrize("name", ["simd", "dense"])
def test_a_limit_that_has_passed_leaves_the_start(name):
    theta = families.sample_merge(20).double().requires_grad_()
    layer = MCPLayer(families.lane_change(10), time_limit=1e-9, backend=name)
    with pytest.warns(SolveWarning, match="TIME_LIMIT"):
        late = layer(theta)
    assert (late.status == Status.TIME_LIMIT).all() and late.z.isfinite().all()
    assert late.iterations.max() <= 1 and not gradient(late.z, theta).any()
    layer.time_limit = 1e3
    assert layer(theta, init=late).solved.all()


@pytest.fixture
def ticking(monkeypatch, threads):
    """A clock on which a second passes whenever it is read."""
    seconds = itertools.count(1)

    @ctypes.CFUNCTYPE(None, ctypes.c_long, ctypes.POINTER(ctypes.c_long))
    def read(_, time):
        time[0], time[1] = next(seconds), 0

    threads(1)
    monkeypatch.setattr(_run, "CLOCK", ctypes.cast(read, ctypes.c_void_p).value)
    clock = SimpleNamespace(clock_gettime_ns=lambda _: next(seconds) * 10**9)
    monkeypatch.setattr(_clock, "time", clock)
    yield read


@pytest.mark.parametrize("method", ["auto", "homotopy"])
@pytest.mark.parametrize("name", ["simd", "ldl", "klu", "dense"])
def test_every_step_looks_at_the_clock(name, method, ticking):
    """The second constraint contradicts the first, so every attempt would go on."""
    layer = MCPLayer(QP(2, 2), backend=name, method=method, on_failure="ignore")
    given = torch.eye(2), randn(3, 2), [[1.0, 1], [-1, -1]], [-1.0, -1]
    assert layer(*given).iterations.min() > 25
    for layer.time_limit in 5.0, 12.0, 20.0:
        late = layer(*given)
        assert (late.status == Status.TIME_LIMIT).all()
        assert late.iterations.max() <= layer.time_limit + 2
    assert late.iterations.any()


def test_a_deadline_serves_everyone_in_turn(ticking):
    layer = MCPLayer(families.lane_change(3), time_limit=30.0, on_failure="ignore")
    theta = families.sample_merge(200).double()
    calls = [(layer(theta), layer(theta[:150])) for _ in range(50)]
    served = torch.stack([whole.iterations > 0 for whole, _ in calls])
    assert served.any(0).all() and served.sum(1).max() < 100


def test_an_instance_that_never_began_gets_no_jacobian(monkeypatch):
    monkeypatch.delattr(FuncEvaluator, "jacobian")
    layer = MCPLayer(QP(200, 1000), time_limit=1e-9, on_failure="ignore")
    given = torch.eye(200) + 0.001, 30 * randn(20, 200), randn(1000, 200), torch.rand(1000)
    late = layer(*given)
    assert "torch.func" in layer.explain(*given) and (late.status == Status.TIME_LIMIT).all()
    close(late.objective, ((late.x @ given[0].double() / 2 + given[1]) * late.x).sum(1))


def test_a_generous_limit_changes_nothing():
    theta, problem = families.sample_merge(100).double().requires_grad_(), families.lane_change(10)
    timed, plain = (MCPLayer(problem, time_limit=x)(theta).z for x in (1e3, None))
    close(timed, plain)
    close(gradient(timed, theta), gradient(plain, theta))


@pytest.mark.parametrize("limit", [0, -1.0, "1"])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises((TypeError, ValueError), match="time_limit"):
        MCPLayer(families.lane_change(2), time_limit=limit)


def test_warm_starts_in_a_race_take_few_steps():
    _, solutions, _ = racing.race(
        RecedingHorizon(racing.racing_game(), on_failure="ignore"), racing.grid(8, 0), 30
    )
    steps = torch.stack([x.iterations for x in solutions[1:]]).double()
    assert torch.stack([x.solved for x in solutions]).double().mean() >= 0.98
    assert steps.median() <= 9 and steps.quantile(0.9) <= 25


def test_an_unfinished_plan_keeps_a_follower_within_its_bounds():
    planner, calls = crossings.hurried_leader()
    plans = [None]
    for state, goals in calls:
        plans.append(planner.plan(state, torch.stack([goals, -goals]), previous=plans[-1]))
    assert max(plan.solution.controls[1].abs().max() for plan in plans[1:]) > 1.5
    for plan in plans[1:]:
        close(torch.stack(plan.controls), torch.stack(plan.solution.controls).clamp(-1, 1))


def test_three_steps_a_plan_keep_to_the_track():
    game, start = racing.racing_game(100.0), racing.grid(4, 1)
    states, solutions, _ = racing.race(RecedingHorizon(game, iterations=3), start, 100)
    off, inside, distance = racing.judge(states)
    assert max(x.iterations.max() for x in solutions) == 3 and max(off, inside) < 0.05
    converged = racing.race(RecedingHorizon(game, on_failure="ignore"), start, 100)[0]
    assert distance > 0.96 * racing.judge(converged)[2]
