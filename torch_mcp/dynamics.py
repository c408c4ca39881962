"""Discrete-time dynamics for `TrajectoryGame`. A position is always the first two states."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _checks
from .problems._base import Described

__all__ = ["Dynamics", "bicycle", "double_integrator", "unicycle"]


class Dynamics(Described):
    """`step(state, control, *params)` returns the next state of one instance."""

    def __init__(self, step: Callable[..., Tensor], state_size: int, control_size: int) -> None:
        self.step = _checks.function("step", step)
        self.state_size = _checks.count("state_size", state_size, least=1)
        self.control_size = _checks.count("control_size", control_size, least=1)


def double_integrator(dt: float = 0.1) -> Dynamics:
    """State (px, py, vx, vy), control (ax, ay). Exact for a control held over the step."""
    return Dynamics(functools.partial(_double_integrator, _checks.positive("dt", dt)), 4, 2)


def unicycle(dt: float = 0.1) -> Dynamics:
    """State (px, py, heading, speed), control (turn rate, acceleration). Midpoint rule."""
    return Dynamics(functools.partial(_unicycle, _checks.positive("dt", dt)), 4, 2)


def bicycle(dt: float = 0.1, wheelbase: float = 2.7) -> Dynamics:
    """State (px, py, heading, speed) of the rear axle, control (steering angle, acceleration).

    Kinematic, by the midpoint rule.
    """
    dt, wheelbase = _checks.positive("dt", dt), _checks.positive("wheelbase", wheelbase)
    return Dynamics(functools.partial(_bicycle, dt, wheelbase), 4, 2)


def _double_integrator(dt: float, state: Tensor, control: Tensor, *_: Any) -> Tensor:
    position, velocity = state[:2], state[2:]
    return torch.cat([position + dt * velocity + 0.5 * dt**2 * control, velocity + dt * control])


def _unicycle(dt: float, state: Tensor, control: Tensor, *_: Any) -> Tensor:
    heading, speed = state[2:] + 0.5 * dt * control
    return state + dt * torch.stack([speed * heading.cos(), speed * heading.sin(), *control])


def _bicycle(dt: float, wheelbase: float, state: Tensor, control: Tensor, *_: Any) -> Tensor:
    steering, acceleration = control
    turn_rate = (state[3] + 0.5 * dt * acceleration) * steering.tan() / wheelbase
    return _unicycle(dt, state, torch.stack([turn_rate, acceleration]))
