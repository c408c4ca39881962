"""The cars of `merge.py`, written with `geometry` and a `guess_policy`, so that lanes may turn.

The game takes that file's scenes, and those of a junction with four arms.
"""

import math

import torch

from torch_mcp import Agent, TrajectoryGame, dynamics, geometry

POINTS = 15  # of a lane through the junction
WHEELBASE, LENGTH, WIDTH = 2.7, 4.8, 1.8
GAP = 2.2  # between the centres of two cars' discs, as in `merge.py`
# The guess keeps cars to either side of their lanes. Two that overlap on one line have no side to
# part on, and can take hundreds of steps.
_ASIDE = 0.75
_BOX, _HALF_LANE = 10.0, 2.0  # from the junction's centre to where lanes turn, and to a lane


def clearance(a, b, *_):
    first, second = (geometry.discs(x[:3], LENGTH, WIDTH, 2)[0] for x in (a, b))
    return ((first[:, None] - second).square().sum(-1) / GAP**2 - 1).flatten()


def lane_game(points, cars=6, horizon=15, has_policy=True):
    def car(i):
        def cost(xs, us, lanes, w):  # the weights of lane, speed and effort, and the wanted speed
            _, offset, heading = geometry.lane_coordinates(lanes[i], xs[i][:2])
            errors = torch.stack([offset, xs[i][3] - w[i, 3], us[i][1]])
            return w[i, :3] @ errors**2 + 20 * us[i][0] ** 2 + 5 * (xs[i][2] - heading) ** 2

        def pursue(x, lanes, w):
            """Along the arc that meets the lane some way ahead, at a speed near the others'."""
            pace = w[:, 3].mean()
            reach = 0.8 * pace
            ahead = x[:2] + reach * torch.stack([x[2].cos(), x[2].sin()])
            _, offset, _ = geometry.lane_coordinates(lanes[i], ahead)
            steering = 2 * WHEELBASE * ((-1) ** i * _ASIDE - offset) / reach**2
            return torch.stack([steering, 0.5 * (pace - x[3]) + 0.15 * (w[i, 3] - x[3])])

        return Agent(
            dynamics.bicycle(0.3, WHEELBASE),
            cost,
            control_bounds=([-0.5, -5], [0.5, 3]),
            state_bounds=([-math.inf] * 3 + [0], [math.inf] * 3 + [25]),
            guess_policy=pursue if has_policy else None,
        )

    params = {"lanes": (cars, points, 2), "w": (cars, 4)}
    agents = [car(i) for i in range(cars)]
    return TrajectoryGame(agents, horizon, maskable=True, params=params, pair_constraints=clearance)


def lane_from_the_west(turn):
    """As complex numbers. `turn` is 1 for left, 0 for straight on and -1 for right."""
    share = torch.linspace(0, 1, POINTS - 10, dtype=torch.float64)
    away = torch.tensor([3, 7, 13, 22, 35], dtype=torch.float64)
    entry = complex(-_BOX, -_HALF_LANE)
    inside = entry + 2 * _BOX * share
    if turn:
        radius = turn * _BOX + _HALF_LANE
        inside = entry + 1j * radius * (1 - torch.exp(0.5j * math.pi * turn * share))
    return torch.cat([entry - away.flip(0), inside, inside[-1] + 1j**turn * away])


def sample_junctions(count, seed=0, cars=6):
    """The layer's parameters. Cars come from the four arms in turn, and each takes any way out."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return torch.rand(count, *shape, generator=generator, dtype=torch.float64)

    ways = torch.stack([lane_from_the_west(turn) for turn in (-1, 0, 1)])
    facing = 1j ** torch.arange(cars, dtype=torch.float64)
    lanes = torch.view_as_real(facing[:, None] * ways[(3 * uniform(cars)).long()])
    back = _BOX + 1 + 16 * (torch.arange(cars) // 4) + 8 * uniform(cars)
    places = torch.view_as_real(facing * (-back - 1j * _HALF_LANE))
    _, _, headings = geometry.lane_coordinates(lanes, places)
    start = torch.cat([places, torch.stack([headings, 5 + 2 * uniform(cars)], -1)], -1)
    lane, speed, wanted = (2 * uniform(cars, 3) - 1).unbind(-1)
    weights = lane.exp(), 0.5 * speed.exp(), torch.ones_like(lane), 7 + 1.5 * wanted
    counts = torch.randint(min(4, cars), cars + 1, (count, 1), generator=generator)
    return start, lanes, torch.stack(weights, -1), torch.arange(cars) < counts
