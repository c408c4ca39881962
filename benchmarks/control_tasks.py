"""Nonlinear optimal control problems, written once for PyTorch and for CasADi."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import torch
from torch import Tensor

from torch_mcp import Agent, TrajectoryGame, dynamics

TORCH = SimpleNamespace(
    sin=torch.sin,
    cos=torch.cos,
    tan=torch.tan,
    atan=torch.atan,
    tanh=torch.tanh,
    exp=torch.exp,
    stack=torch.stack,
    constant=torch.as_tensor,
)
CASADI = SimpleNamespace(
    sin=ca.sin,
    cos=ca.cos,
    tan=ca.tan,
    atan=ca.atan,
    tanh=ca.tanh,
    exp=ca.exp,
    stack=lambda rows: ca.vertcat(*rows),
    constant=ca.DM,
)


class Task(NamedTuple):
    rate: Callable[..., Any]  # (library, state, control) -> the state's time derivative
    dt: float
    horizon: int
    weights: list[float]  # of the squared states; the last step's count `last_factor` times
    effort: float
    limits: list[float]  # |control| <= limits
    spread: list[float]  # initial states are uniform in centre +- spread
    centre: list[float] | None = None
    euler: bool = False
    last_factor: float = 10

    def step(self, m: Any, x: Any, u: Any) -> Any:
        k1 = self.rate(m, x, u)
        if self.euler:
            return x + self.dt * k1
        k2 = self.rate(m, x + self.dt / 2 * k1, u)
        k3 = self.rate(m, x + self.dt / 2 * k2, u)
        return x + self.dt / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(m, x + self.dt * k3, u))

    def sample(self, count: int, seed: int = 0) -> Tensor:
        noise = torch.rand(
            count,
            len(self.spread),
            dtype=torch.float64,
            generator=torch.Generator().manual_seed(seed),
        )
        return torch.tensor(self.centre or 0.0) + (2 * noise - 1) * torch.tensor(self.spread)


def _cartpole(m: Any, x: Any, u: Any) -> Any:
    """Position, angle from upright, and their rates."""
    s, c = m.sin(x[1]), m.cos(x[1])
    push = (u[0] + 0.05 * x[3] ** 2 * s) / 1.1
    turn = (9.81 * s - c * push) / (0.5 * (4 / 3 - 0.1 * c**2 / 1.1))
    return m.stack([x[2], x[3], push - 0.05 * turn * c / 1.1, turn])


def _quadrotor(m: Any, x: Any, u: Any) -> Any:
    """Position, roll, pitch, yaw, velocity and body rates. The thrust is beyond hovering."""
    sr, cr, sp, cp, sy, cy = (f(x[i]) for i in (3, 4, 5) for f in (m.sin, m.cos))
    p, q, r, lift = x[9], x[10], x[11], 9.81 + u[0]
    return m.stack(
        [
            x[6],
            x[7],
            x[8],
            p + (sr * q + cr * r) * sp / cp,
            cr * q - sr * r,
            (sr * q + cr * r) / cp,
            lift * (cr * sp * cy + sr * sy),
            lift * (cr * sp * sy - sr * cy),
            lift * cr * cp - 9.81,
            10 * u[1] - 0.8 * q * r,
            10 * u[2] + 0.8 * p * r,
            5 * u[3],
        ]
    )


def _race_car(m: Any, x: Any, u: Any) -> Any:
    """Offset, heading, speed above 8 m/s, slip speed and yaw rate, with Pacejka tyres."""
    speed = 8 + x[2]
    front = 5000 * m.sin(1.4 * m.atan(8 * (u[0] - m.atan((x[3] + 1.2 * x[4]) / speed))))
    rear = 5500 * m.sin(1.4 * m.atan(8 * -m.atan((x[3] - 1.4 * x[4]) / speed)))
    return m.stack(
        [
            speed * m.sin(x[1]) + x[3] * m.cos(x[1]),
            x[4],
            u[1] - front * m.sin(u[0]) / 1200 + x[3] * x[4],
            (rear + front * m.cos(u[0])) / 1200 - speed * x[4],
            (1.2 * front * m.cos(u[0]) - 1.4 * rear) / 1800,
        ]
    )


def _rigid_body(m: Any, x: Any, u: Any) -> Any:
    """The rates of turn about the principal axes, whose moments of inertia are 5, 2 and 1."""
    return m.stack([(u[0] + x[1] * x[2]) / 5, (u[1] - 4 * x[2] * x[0]) / 2, u[2] + 3 * x[0] * x[1]])


def network(width: int, seed: int = 0) -> Task:
    """A pendulum-like plant plus a tanh network with two hidden layers."""
    rng = np.random.default_rng(seed)
    layers = [
        rng.normal(size=(b, a)) / math.sqrt(a) for a, b in ((6, width), (width, width), (width, 4))
    ]

    def rate(m: Any, x: Any, u: Any) -> Any:
        h = m.stack([*(x[i] for i in range(4)), u[0], u[1]])
        for weight in layers[:-1]:
            h = m.tanh(m.constant(weight) @ h)
        return m.stack([x[2], x[3], u[0], u[1]]) + 0.5 * (m.constant(layers[-1]) @ h)

    return Task(rate, 0.1, 20, [1, 1, 0.1, 0.1], 0.05, [2, 2], [2, 2, 1, 1], euler=True)


def linear(seed: int = 0) -> Task:
    """Eight states and four controls."""
    rng = np.random.default_rng(seed)
    drift, push = rng.normal(size=(8, 8)) / 3, rng.normal(size=(8, 4))

    def rate(m: Any, x: Any, u: Any) -> Any:
        return m.constant(drift) @ x + m.constant(push) @ u

    return Task(rate, 0.1, 20, [1] * 8, 0.1, [1] * 4, [2] * 8, euler=True)


TASKS = {
    "cartpole": Task(_cartpole, 0.05, 30, [1, 10, 0.1, 0.1], 0.01, [15], [1, 0.4, 0.5, 0.5]),
    "swing_up": Task(
        _cartpole, 0.05, 40, [1, 10, 0.1, 0.1], 0.01, [20], [0.5, 0.3, 0.3, 0.3], [0, 3.0, 0, 0]
    ),
    "quadrotor": Task(
        _quadrotor,
        0.05,
        20,
        [10] * 3 + [1] * 6 + [0.1] * 3,
        0.1,
        [6, 1, 1, 1],
        [2] * 3 + [0.3] * 3 + [1] * 3 + [0.3] * 3,
    ),
    "race_car": Task(
        _race_car, 0.04, 25, [5, 5, 1, 0.1, 0.1], 1.0, [0.4, 4], [2, 0.3, 2, 0.3, 0.3]
    ),
    "network_16": network(16),
    "network_64": network(64),
}
RIGID_BODY = Task(
    _rigid_body,
    dt=0.1,
    horizon=25,
    weights=[1] * 3,
    effort=1,
    limits=[0.5] * 3,
    spread=[1] * 3,
    euler=True,
    last_factor=1,
)


def as_game(task: Task) -> TrajectoryGame:
    """The layer takes the initial state, shaped (1, size), and the state weights."""
    limits = torch.tensor(task.limits, dtype=torch.float64)
    extra = task.last_factor - 1
    agent = Agent(
        dynamics.Dynamics(lambda x, u, w: task.step(TORCH, x, u), len(task.weights), len(limits)),
        lambda xs, us, w: w @ xs[0].square() + task.effort * us[0].square().sum(),
        terminal_cost=(lambda xs, w: extra * w @ xs[0].square()) if extra else None,
        control_bounds=(-limits, limits),
    )
    return TrajectoryGame([agent], task.horizon, params={"weights": len(task.weights)})


def cost(task: Task, states: Tensor, controls: Tensor) -> Tensor:
    each = states.square() @ torch.tensor(task.weights, dtype=torch.float64)
    last = (task.last_factor - 1) * each[..., -1]
    return each.sum(-1) + last + task.effort * controls.square().sum((-1, -2))
