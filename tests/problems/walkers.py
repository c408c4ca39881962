"""Crowds of any size at one density, in which half walk each way."""

import itertools
import math

import torch
from scipy.spatial import KDTree

from torch_mcp import Agent, CrowdLayer, TrajectoryGame, dynamics

WALK = dynamics.Dynamics(lambda x, u, _: x + 0.4 * u, 2, 2)
ROOM = 0.4


def wishing(state, control, wish):
    return (control - wish).square().sum()


def near(own, other, care):
    return care * (-(own - other).square().sum() / 0.3).exp()


def apart(own, other, _):
    return (own - other).square().sum() - ROOM**2


KINDS = {
    "costs": {"pair_cost": near},
    "costs and bounds": {"pair_cost": near, "control_bounds": (-1.0, 1.0)},
    "constraints": {"pair_constraints": apart},
}


def crowd_layer(kind, horizon=8, **options):
    return CrowdLayer(WALK, wishing, horizon, **KINDS[kind], **options)


def as_game(kind, count, horizon=8):
    """Among all pairs. It takes the starts, a matrix of cares, and each step's wishes."""
    own = KINDS[kind]

    def walker(i):
        def cost(states, controls, cares, wishes):
            others = [j for j in range(count) if j != i and "pair_cost" in own]
            paid = sum(near(states[i], states[j], cares[i, j]) for j in others)
            return wishing(states[i], controls[i], wishes[i]) + paid

        walk = dynamics.Dynamics(lambda x, u, *_: x + 0.4 * u, 2, 2)
        return Agent(walk, cost, control_bounds=own.get("control_bounds"))

    shared = (lambda a, b, *_: apart(a, b, None)) if "pair_constraints" in own else None
    return TrajectoryGame(
        [*map(walker, range(count))], horizon, pair_constraints=shared,
        params={"cares": (count, count)}, stage_params={"wishes": (count, 2)},
    )  # fmt: skip


def side_by_side(scenes):
    """Several crowds' arguments as those of one."""
    start, pairs, wish, care = zip(*scenes, strict=True)
    firsts = itertools.accumulate(map(len, start), initial=0)
    pairs = [own + first for own, first in zip(pairs, firsts, strict=False)]
    return torch.cat(start), torch.cat(pairs, 1), torch.cat(wish), torch.cat(care)


def sample_crowd(count, neighbours=8, horizon=8, seed=0):
    """The layer's arguments. There is one person to a square metre."""
    generator, side = torch.Generator().manual_seed(seed), math.ceil(count**0.5)

    def noise(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64) - 0.5

    cells = torch.arange(count)
    start = torch.stack([cells % side, cells // side], 1) + 0.55 * noise(count, 2)
    wish = torch.stack([noise(count).sign() * (0.8 + 0.6 * noise(count)), 0.4 * noise(count)], 1)
    found = KDTree(start).query(start, range(1, min(count, neighbours + 1) + 1))[1]
    nearest = torch.from_numpy(found)[:, 1:]
    pairs = torch.stack([cells[:, None].expand_as(nearest), nearest]).flatten(1)
    return start, pairs, wish[:, None].repeat(1, horizon, 1), 0.3 + 0.4 * noise(pairs.shape[1])
