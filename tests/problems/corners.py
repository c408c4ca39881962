"""Problems with corners, and their right answers."""

import torch
from torch import nn
from torch.nn import functional

from torch_mcp import Agent, Game, Player, TrajectoryGame, dynamics


def program(shape, objective, params, **rest):
    def own(f):
        return (lambda xs, *p: f(xs[0], *p)) if callable(f) else f

    player = Player(shape, own(objective), **{name: own(f) for name, f in rest.items()})
    return Game([player], params=params)


def nearest(penalty, size=6, **rest):
    return program(size, lambda x, p: (x - p).square().sum() / 2 + penalty(x), {"p": size}, **rest)


def shrink_pairs(p):
    pairs = p.unflatten(-1, (3, 2))
    return (pairs * (1 - 1 / pairs.square().sum(-1, True).sqrt()).relu()).flatten(-2)


def level_off(p):
    level = (p.sort(descending=True).values.cumsum(-1) - 1) / torch.arange(1, 7)
    return torch.minimum(p, level.amax(-1, keepdim=True))


def onto_cone(p):
    length = p[..., 1:].square().sum(-1, True).sqrt()
    ray = torch.cat([torch.ones_like(length), p[..., 1:] / length], -1)
    return torch.where(length <= p[..., :1], p, ((length + p[..., :1]) / 2).relu() * ray)


def lower_hinge(p, slope=1.0):
    return p - p.clamp(0, slope)


def cone(x, p):
    return x[0] - x[1:].norm()


ZEROS, ONES = torch.zeros(6, dtype=torch.float64), torch.ones(6, dtype=torch.float64)
PROXIMAL = {
    "l1": (nearest(lambda x: x.abs().sum() / 2), functional.softshrink),
    "hinge": (nearest(lambda x: (1 - x).relu().sum()), lambda p: p + (1 - p).clamp(0, 1)),
    "huber": (
        nearest(lambda x: functional.huber_loss(x, ZEROS, reduction="sum", delta=0.2)),
        lambda p: p - (p / 2).clamp(-0.2, 0.2),
    ),
    "groups": (nearest(lambda x: x.view(3, 2).norm(dim=1).sum()), shrink_pairs),
    "largest": (nearest(lambda x: x.max()), level_off),
    "cone": (nearest(lambda x: 0, inequality=cone), onto_cone),
}


def stage_cost(xs, us):
    return xs[0].square().sum(-1) + 0.1 * us[0].square().sum(-1)


def network_task(widths, horizon):
    sizes = [3, *widths]
    hidden = [f for a, b in zip(sizes, widths, strict=False) for f in (nn.Linear(a, b), nn.ReLU())]
    net = nn.Sequential(*hidden, nn.Linear(widths[-1], 2)).double()

    def step(x, u):
        return x + 0.2 * net(torch.cat([x, u], -1))

    agent = Agent(dynamics.Dynamics(step, 2, 1), stage_cost, control_bounds=(-2, 2))
    return net, step, TrajectoryGame([agent], horizon)


@torch.no_grad()
def largest_gain(step, cost, start, controls):
    """From a small change of one control."""
    count = controls[0].numel()
    changes = 1e-6 * torch.cat([torch.zeros(1, count), torch.eye(count), -torch.eye(count)])
    plans = (controls + changes.reshape(-1, 1, *controls.shape[1:])).clamp(-2, 2)
    x, total = start[:, 0].expand(len(plans), -1, -1), 0
    for u in plans.unbind(2):
        x = step(x, u)
        total = total + cost([x], [u])
    return (total[0] - total).max()
