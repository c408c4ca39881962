"""A ramp merge: four to six cars a scene, each with its own lane and two discs as its footprint.

Coasting, many run through each other, so the first linearizations have no feasible step.
"""

import math

import torch

from torch_mcp import Agent, TrajectoryGame, dynamics, interpolate

POINTS, FIRST, LAST = 9, -40.0, 80.0  # of a lane, and the road's ends


def from_spline(place, lane):
    """The squared distance."""
    return (place[1] - interpolate(lane[:, 1], place[:1], lower=FIRST, upper=LAST)) ** 2


def from_polyline(place, lane):
    start, along = lane[:-1], lane.diff(dim=0)
    share = (((place - start) * along).sum(-1) / along.square().sum(-1)).clamp(0, 1)
    return (place - start - share[:, None] * along).square().sum(-1).min()


LANES = {"splines": from_spline, "polylines": from_polyline}


def discs(state):
    axis = 1.2 * torch.stack([state[2].cos(), state[2].sin()])
    return torch.stack([state[:2] + axis, state[:2] - axis])


def clearance(a, b, *_):
    return ((discs(a)[:, None] - discs(b)).square().sum(-1) / 2.2**2 - 1).flatten()


def merge_game(lanes="splines", cars=6, horizon=15):
    def car(i):
        def cost(xs, us, lane, w):  # the weights of lane, speed and effort, and the wanted speed
            errors = LANES[lanes](xs[i][:2], lane[i]), (xs[i][3] - w[i, 3]) ** 2, us[i][1] ** 2
            steering = 20 * us[i][0] ** 2 + 5 * xs[i][2] ** 2
            return w[i, 0] * errors[0] + w[i, 1] * errors[1] + w[i, 2] * errors[2] + steering

        return Agent(
            dynamics.bicycle(0.3, 2.7),
            cost,
            control_bounds=([-0.5, -5], [0.5, 3]),
            state_bounds=([-math.inf] * 3 + [0], [math.inf] * 3 + [25]),
        )

    params = {"lanes": (cars, POINTS, 2), "w": (cars, 4)}
    agents = [car(i) for i in range(cars)]
    return TrajectoryGame(agents, horizon, maskable=True, params=params, pair_constraints=clearance)


def sample_scenes(count, seed=0, cars=6):
    """The layer's parameters. Even cars are on the main road, and odd ones on the ramp."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return torch.rand(count, *shape, generator=generator, dtype=torch.float64)

    x = torch.linspace(FIRST, LAST, POINTS, dtype=torch.float64)
    spacing = x[1] - x[0]
    main = (uniform(1) - 0.5) * 2e-3 * x**2
    ramp = main - (4 + 2 * uniform(1)) * ((15 + 15 * uniform(1) - x) / 30).clamp(0, 1)
    y = torch.where((torch.arange(cars) % 2 == 1)[:, None], ramp[:, None], main[:, None])
    along = -2.0 - 11 * (torch.arange(cars) // 2) - 4 * uniform(cars)
    piece = ((along - FIRST) / spacing).long()
    before, after = (y.gather(2, piece[..., None] + k)[..., 0] for k in (0, 1))
    slope = (after - before) / spacing
    start = along, before + slope * (along - x[piece]), slope.atan(), 8 + 2 * uniform(cars)
    lane, speed, wanted = (2 * uniform(cars, 3) - 1).unbind(-1)
    weights = lane.exp(), 0.5 * speed.exp(), torch.ones_like(lane), 10 + 2.5 * wanted
    counts = torch.randint(min(4, cars), cars + 1, (count, 1), generator=generator)
    lanes = torch.stack([x.expand_as(y), y], -1)
    return torch.stack(start, -1), lanes, torch.stack(weights, -1), torch.arange(cars) < counts
