"""Crowds of any size at one density, in which half walk each way."""

import math

import torch

from torch_mcp import CrowdLayer, dynamics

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


def sample_crowd(count, neighbours=8, horizon=8, seed=0):
    """The layer's arguments. There is one person to a square metre."""
    generator, side = torch.Generator().manual_seed(seed), math.ceil(count**0.5)

    def noise(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64) - 0.5

    cells = torch.arange(count)
    start = torch.stack([cells % side, cells // side], 1) + 0.55 * noise(count, 2)
    wish = torch.stack([noise(count).sign() * (0.8 + 0.6 * noise(count)), 0.4 * noise(count)], 1)
    nearest = torch.cdist(start, start).topk(min(count, neighbours + 1), largest=False)[1][:, 1:]
    pairs = torch.stack([cells[:, None].expand_as(nearest), nearest]).flatten(1)
    return start, pairs, wish[:, None].repeat(1, horizon, 1), 0.3 + 0.4 * noise(pairs.shape[1])
