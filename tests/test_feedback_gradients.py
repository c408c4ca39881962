"""The backward pass of a feedback game, beside finite differences."""

import pytest
import torch

from torch_mcp import Agent, MCPLayer, SolveWarning, TrajectoryGame, dynamics
from torch_mcp.derivatives import _lagging

from . import fake_device
from .helpers import close, gradient, randn, tensor
from .test_stages import check_against_differences

DRIFT = dynamics.Dynamics(lambda x, u, *_: x + 0.5 * u + 0.1 * x.sin(), 1, 1)


def pursuit(horizon):
    """Each pays the distance to a goal off its line. A parameter bounds the controls."""

    def agent(i):
        def cost(xs, us, goals, limit):
            distance = torch.cat([xs[i] - goals[i], xs[i].new_ones(1)]).norm()
            return 2 * distance + us[i].square().sum() + 0.3 * (xs[0] * xs[1].sin()).sum()

        bounds = (-9, lambda goals, limit: limit)
        return Agent(DRIFT, cost, control_bounds=bounds, state_bounds=None)

    params = {"goals": 2, "limit": ()}
    return TrajectoryGame([agent(0), agent(1)], horizon, params=params, information="feedback")


def scenes():
    return [
        (0.2 * randn(3, 2, 1)).requires_grad_(),
        tensor([[2, -1], [0.3, 0.2], [-1, 0.5]], grad=True),
        tensor(0.4, grad=True),
    ]


def loss(solution):
    return solution.z.sin().sum() + solution.objective.sum()


@pytest.fixture(scope="module")
def layer():
    return MCPLayer(pursuit(2), tol=1e-11)


@pytest.mark.parametrize("horizon, smoothing", [(1, 0), (3, 0), (2, 0.05)])
def test_the_products_come_from_a_tape(horizon, smoothing, monkeypatch):
    monkeypatch.delattr(_lagging, "equations")
    layer, given = MCPLayer(pursuit(horizon), smoothing=smoothing, tol=1e-11), scenes()
    assert smoothing or (layer(*given).controls[0] == 0.4).any()
    check_against_differences(lambda: loss(layer(*given)), given, 1e-4)


def test_forward_mode_and_second_derivatives(layer):
    start, goals, limit = scenes()
    direction = randn(3, 2)

    def value(goals):
        return layer(start, goals, limit).z.sin().sum()

    @torch.enable_grad()
    def slope():
        return (gradient(value(goals), goals, create_graph=True) * direction).sum()

    close(torch.func.jvp(value, (goals,), (direction,))[1], slope())
    check_against_differences(slope, [goals], 1e-4)


def test_a_failed_instance_adds_nothing(layer):
    start, goals, limit = scenes()
    expected = gradient(loss(layer(start[:2], goals[:2], limit)), goals, limit)
    with pytest.warns(SolveWarning, match="NON_FINITE_INPUT"):
        solution = layer(start, torch.cat([goals[:2], torch.nan * goals[2:].detach()]), limit)
    for pair in zip(gradient(loss(solution), goals, limit), expected, strict=True):
        close(*pair)


def test_running_out_of_steps_warns(layer, monkeypatch):
    monkeypatch.setattr(_lagging, "_MOST_STEPS", 1)
    given = scenes()
    with pytest.warns(SolveWarning, match="failed its check"):
        assert gradient(loss(layer(*given)), given[1]).isfinite().all()


def test_on_a_device(layer):
    given = scenes()
    expected = gradient(loss(layer(*given)), *given)
    with fake_device.installed() as gpu:
        found = gradient(loss(layer(*(x.to(gpu.device) for x in given))), *given)
    for pair in zip(found, expected, strict=True):
        close(*pair)
