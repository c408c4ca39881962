"""Two cars with tyre forces, on a winding track. A state is the distance along it, the offset, the
heading, the speeds forward and sideways, and the yaw rate.
"""

import math
import time

import torch

from torch_mcp import Agent, TrajectoryGame, dynamics

HALF_WIDTH, CLEARANCE, DT, INF = 0.6, 0.4, 0.1, math.inf


def rate(x, u):
    s, e, heading, vx, vy, yaw = x
    bend = 0.35 * (math.pi * s / 8).sin() + 0.2 * (math.pi * s / 4).cos()
    front = 9 * (1.5 * (4 * (u[0] - torch.atan2(vy + 0.13 * yaw, vx))).atan()).sin()
    rear = 9 * (1.5 * (-4.5 * torch.atan2(vy - 0.13 * yaw, vx)).atan()).sin()
    along = (vx * heading.cos() - vy * heading.sin()) / (1 - bend * e)
    push, side = u[1] - 0.1 * vx**2 - front * u[0].sin() / 2.3, front * u[0].cos()
    turning = yaw - bend * along, push + yaw * vy, (side + rear) / 2.3 - yaw * vx
    across = vx * heading.sin() + vy * heading.cos()
    return torch.stack([along, across, *turning, 0.13 * (side - rear) / 0.03])


def step(x, u, h=DT / 2):
    for _ in range(2):
        a = rate(x, u)
        b = rate(x + h / 2 * a, u)
        c = rate(x + h / 2 * b, u)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, u))
    return x


def racing_game(off_track_cost=None):
    def car(i):
        return Agent(
            dynamics.Dynamics(step, 6, 2),
            lambda xs, us: us[i].square().sum() / 2,
            terminal_cost=lambda xs: 5 * (xs[1 - i][0] - xs[i][0]).atan() - 10 * xs[i][0],
            rate_cost=lambda change: change.square().sum() / 2,
            control_bounds=([-0.45, -2], [0.45, 2]),
            state_bounds=(
                [-INF, -HALF_WIDTH, -INF, 0.5, -INF, -INF],
                [INF, HALF_WIDTH] + 4 * [INF],
            ),
            state_bound_cost=off_track_cost,
        )

    def apart(a, b):
        return (a[:2] - b[:2]).square().sum() - CLEARANCE**2

    return TrajectoryGame([car(0), car(1)], 20, pair_constraints=apart)


def grid(races, seed):
    draws = torch.rand(
        races, 2, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    )
    state = torch.zeros(races, 2, 6, dtype=torch.float64)
    state[..., 0] = 1 + 14 * draws[:, :1, 0] + torch.tensor([0, 0.8])
    state[..., 1], state[..., 3] = 0.8 * draws[..., 1] - 0.4, 2 + draws[..., 2]
    return state


def race(planner, state, moves, seed=0):
    """With 5 mm of noise. Returns the states, and each plan's solution and milliseconds."""
    generator, plan = torch.Generator().manual_seed(seed), None
    states, solutions, times = [state], [], []
    for _ in range(moves):
        began = time.perf_counter()
        plan = planner.plan(states[-1], previous=plan)
        times.append(1e3 * (time.perf_counter() - began))
        moved = step(states[-1].movedim(-1, 0), torch.stack(plan.action, -2).movedim(-1, 0))
        noise = torch.randn(state.shape, generator=generator, dtype=state.dtype)
        states.append(moved.movedim(0, -1) + 0.005 * noise)
        solutions.append(plan.solution)
    return torch.stack(states), solutions, times


def judge(states):
    """The furthest off the track, the deepest inside the clearance, and the distance covered."""
    gaps = (states[..., 0, :2] - states[..., 1, :2]).norm(dim=-1)
    off = states[..., 1].abs().max() - HALF_WIDTH
    return (
        off.item(),
        (CLEARANCE - gaps.min()).item(),
        (states[-1] - states[0])[..., 0].sum().item(),
    )
