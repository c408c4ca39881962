"""Discrete-time dynamics for `TrajectoryGame`. A position is always the first two states."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from . import _checks
from .problems._base import Described

__all__ = ["Dynamics", "bicycle", "double_integrator", "implicit", "stateless", "unicycle"]


class Dynamics(Described):
    """`step(state, control, *params)` returns the next state of one instance.

    With `joint`, it is `step(states, controls, *params)`, with every agent's. It still returns this
    agent's next state, and each agent knows how it moves the others.
    """

    joint = False  # formats before 4 lack it

    def __init__(
        self, step: Callable[..., Tensor], state_size: int, control_size: int, joint: bool = False
    ) -> None:
        self.step = _checks.function("step", step)
        self.state_size = _checks.count("state_size", state_size, least=int(step is not _stay))
        self.control_size = _checks.count("control_size", control_size, least=1)
        self.joint = _checks.flag("joint", joint)


class Implicit(Dynamics):
    """What `implicit` builds. Its `step` is the residual."""


def implicit(residual: Callable[..., Tensor], state_size: int, control_size: int) -> Dynamics:
    """The next state solves `residual(state, control, next_state, *params) = 0`."""
    return Implicit(_checks.function("residual", residual), state_size, control_size)


def stateless(control_size: int) -> Dynamics:
    """For an agent that only acts on others' states, through their `joint` dynamics."""
    return Dynamics(_stay, state_size=0, control_size=control_size)


def double_integrator(dt: float = 0.1) -> Dynamics:
    """State (px, py, vx, vy), control (ax, ay). Exact for a control held over the step."""
    return Dynamics(
        functools.partial(_double_integrator, _checks.positive("dt", dt)),
        state_size=4,
        control_size=2,
    )


def unicycle(dt: float = 0.1) -> Dynamics:
    """State (px, py, heading, speed), control (turn rate, acceleration). Midpoint rule."""
    return Dynamics(
        functools.partial(_unicycle, _checks.positive("dt", dt)), state_size=4, control_size=2
    )


def bicycle(dt: float = 0.1, wheelbase: float = 2.7) -> Dynamics:
    """State (px, py, heading, speed) of the rear axle, control (steering angle, acceleration).

    Kinematic, by the midpoint rule.
    """
    constants = _checks.positive("dt", dt), _checks.positive("wheelbase", wheelbase)
    return Dynamics(functools.partial(_bicycle, *constants), state_size=4, control_size=2)


def _stay(state: Tensor, *_: object) -> Tensor:
    return state


def _double_integrator(dt: float, state: Tensor, control: Tensor, *_: object) -> Tensor:
    position, velocity = state[:2], state[2:]
    return torch.cat([position + dt * velocity + 0.5 * dt**2 * control, velocity + dt * control])


def _unicycle(dt: float, state: Tensor, control: Tensor, *_: object) -> Tensor:
    heading, speed = state[2:] + 0.5 * dt * control
    return state + dt * torch.stack([speed * heading.cos(), speed * heading.sin(), *control])


def _bicycle(dt: float, wheelbase: float, state: Tensor, control: Tensor, *_: object) -> Tensor:
    steering, acceleration = control
    turn_rate = (state[3] + 0.5 * dt * acceleration) * steering.tan() / wheelbase
    return _unicycle(dt, state, torch.stack([turn_rate, acceleration]))
