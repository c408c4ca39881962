"""Solves that are cut short, and go on. Nothing here depends on how fast the machine is."""

import pytest
import torch

from torch_mcp import MCPLayer, RecedingHorizon, SolveWarning, Status, families

from .helpers import close, gradient
from .problems import racing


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


def test_three_steps_a_plan_keep_to_the_track():
    game, start = racing.racing_game(100.0), racing.grid(4, 1)
    states, solutions, _ = racing.race(RecedingHorizon(game, iterations=3), start, 100)
    off, inside, distance = racing.judge(states)
    assert max(x.iterations.max() for x in solutions) == 3 and max(off, inside) < 0.05
    converged = racing.race(RecedingHorizon(game, on_failure="ignore"), start, 100)[0]
    assert distance > 0.96 * racing.judge(converged)[2]
