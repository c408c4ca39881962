"""How cars move. A control is an acceleration along and across the lane, which lasts for a step.

Over a time t, a car at p with velocity v and acceleration a goes to p + v t + a t² / 2.
"""

import torch
from torch import Tensor

from .recordings import TICK
from .scenes import Cars
from .vectors import from_frame, in_frame, unit

REAR_AXLE = 0.3  # its distance behind the centre, as a share of the length


def advance(state: Tensor, control: Tensor, direction: Tensor, dt: float) -> Tensor:
    """A state is a place and a velocity."""
    change = dt * from_frame(control, direction)
    place = state[..., :2] + dt * (state[..., 2:] + change / 2)
    return torch.cat([place, state[..., 2:] + change], -1)


class Motion:
    """Between controls at each step, `(cars, horizon, 2)`, and places at each tick."""

    def __init__(self, horizon: int, dt: float) -> None:
        self.horizon = horizon
        self.dt = dt
        self.ticks_a_step = round(dt / TICK)
        self.ticks = horizon * self.ticks_a_step
        self._times = TICK * torch.arange(1, self.ticks + 1)[:, None]
        since = self._times - dt * torch.arange(horizon)
        self._reach = (since.relu().square() - (since - dt).relu().square()) / 2
        self._fit = torch.linalg.pinv(self._reach)

    def coasting(self, cars: Cars) -> Tensor:
        return cars.place[:, None] + self._times.to(cars.past) * cars.velocity[:, None]

    def path(self, cars: Cars, controls: Tensor) -> Tensor:
        pushed = self._reach.to(controls) @ controls
        return self.coasting(cars) + from_frame(pushed, cars.direction[:, None])

    def controls(self, cars: Cars, path: Tensor) -> Tensor:
        """Those that come nearest to a path, by least squares. NaN if any of it is unknown."""
        return self._fit.to(path) @ in_frame(path - self.coasting(cars), cars.direction[:, None])

    def states(self, cars: Cars, controls: Tensor) -> Tensor:
        """After each step."""
        states = [cars.state]
        direction = cars.direction
        for control in controls.unbind(1):
            states.append(advance(states[-1], control, direction, self.dt))
        return torch.stack(states[1:], 1)


def headings(cars: Cars, path: Tensor) -> Tensor:
    """At each tick. The rear axle trails the centre, so a car that stands keeps its heading."""
    found = [cars.heading]
    places = torch.cat([cars.place[:, None], path], 1)
    for move in places.diff(dim=1).unbind(1):
        found.append(unit(REAR_AXLE * cars.size[:, :1] * found[-1] + move))
    return torch.stack(found[1:], 1)
