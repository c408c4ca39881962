"""Two cars race through a chicane, and each wants to be ahead, so the game has no potential.

The numbers are those of Zhu and Borrelli's benchmark for DGSQP. Each bend begins over about 0.4 m,
or with `jumps` at once.
A state is x, y, the speed, the heading against the track, the distance along it and the offset.
"""

import math

import torch

from torch_mcp import Agent, TrajectoryGame, dynamics

BEND, DT, INF = math.pi / 16, 0.1, math.inf


def track(distance, jumps):
    """The curvature and the tangent's angle."""
    past = distance - distance.new_tensor([1, 5, 6, 10])
    bends = distance.new_tensor([-BEND, BEND, BEND, -BEND])
    if jumps:
        return bends @ (past > 0).to(bends.dtype), bends @ past.relu()
    return bends @ (10 * past).sigmoid(), bends @ torch.nn.functional.softplus(past, beta=10)


def step(state, control, jumps=False):
    _, _, speed, heading, distance, offset = state
    curvature, tangent = track(distance, jumps)
    slip = (control[1].tan() / 2).atan()
    turn = speed * slip.sin() / 0.13
    course = slip + tangent + heading
    along = speed * (slip + heading).cos() / (1 - offset * curvature)
    across = speed * (slip + heading).sin()
    push = control[0] - 0.1 * (speed * speed.abs() + turn**2) / 2.366
    velocity = speed * course.cos(), speed * course.sin()
    return state + DT * torch.stack([*velocity, push, turn - curvature * along, along, across])


def chicane_game(horizon=25, jumps=False):
    def car(i):
        return Agent(
            dynamics.Dynamics(lambda x, u: step(x, u, jumps), 6, 2),
            lambda xs, us: us[i].square().sum() / 2,
            rate_cost=lambda change: change.square().sum() / 2,
            terminal_cost=lambda xs: -10 * xs[i][4] + 5 * (xs[1 - i][4] - xs[i][4]).atan(),
            control_bounds=([-2.1, -0.436], [2.1, 0.436]),
            rate_bounds=([-1.0, -0.1 * math.pi], [1.0, 0.1 * math.pi]),
            state_bounds=([-INF] * 5 + [-1], [INF] * 5 + [1]),
        )

    def apart(a, b):
        return (a[:2] - b[:2]).square().sum() - 0.64

    return TrajectoryGame([car(0), car(1)], horizon, pair_constraints=apart, previous_control=True)


def sample_starts(count, seed=0):
    """The layer's parameters. The cars are 0.96 m apart, before the bend, and not closing fast."""
    generator = torch.Generator().manual_seed(seed)
    u = torch.rand(40 * count, 5, dtype=torch.float64, generator=generator)
    first = torch.stack([u[:, 0].clamp(min=0.1), 2 * u[:, 1] - 1], -1)
    angle = 2 * math.pi * u[:, 2]
    second = first + 0.96 * torch.stack([angle.cos(), angle.sin()], -1)
    places = torch.stack([first, second], 1)
    speeds = 2 + u[:, 3:, None]
    fits = ((second[:, 0] - 0.5).abs() < 0.5) & (second[:, 1].abs() < 1)
    fits &= (u[:, 3] - u[:, 4]) * angle.cos() < 0.2
    states = torch.cat([places, speeds, 0 * speeds, places], -1)[fits][:count]
    return states, states.new_zeros(2, 2)


def keeping_lane(starts, horizon=25):
    """Each car's controls, as a controller that holds its speed and offset would choose them."""
    state, controls = starts, [torch.zeros_like(starts[..., :2])]
    most_change = starts.new_tensor([1.0, 0.1 * math.pi])
    most = starts.new_tensor([2.1, 0.436])
    for _ in range(horizon):
        error = starts - state
        wanted = torch.stack([error[..., 2], error[..., 5] - state[..., 3]], -1)
        change = (wanted - controls[-1]).clamp(-most_change, most_change)
        controls.append((controls[-1] + change).clamp(-most, most))
        state = torch.vmap(torch.vmap(step))(state, controls[-1])
    return torch.stack(controls[1:], -2).unbind(1)
