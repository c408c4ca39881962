"""Optimal power flow on a random meshed grid. Lines with no losses leave its optimum flat."""

import numpy as np
import torch

from torch_mcp import Game, Player


def random_grid(seed, buses, shortest):
    """The program, and eight loads. Its variables are angles, voltages and the plants' powers."""
    rng, n, k = np.random.default_rng(seed), buses, buses // 2
    ends = [(rng.integers(max(0, i - 3), i), i) for i in range(1, n)] + [(0, n - 1), (1, k)]
    reactance, rate = 10 ** rng.uniform(np.log10(shortest), -1.3, n + 1), rng.uniform(0.6, 2, n + 1)
    lossy, price = rng.random(n + 1) >= 0.4, torch.tensor(1000 * rng.uniform(1, 5, k))
    load = torch.tensor(rng.uniform(0.1, 0.6, (8, 2, n)) * [[1.0], [0.2]])
    (a, b), plants = torch.tensor(ends).T, 2 * torch.arange(k)
    g, s, rate = map(torch.tensor, (0.1 / reactance * lossy, -1 / reactance, rate))

    def flows(x):
        """Real and reactive, into each end of each line."""
        turn, u, w = x[a] - x[b], x[n + a], x[n + b]
        C, S = u * w * turn.cos(), u * w * turn.sin()
        first = torch.stack([g * (u * u - C) - s * S, s * (C - u * u) - g * S])
        return first, torch.stack([g * (w * w - C) + s * S, s * (C - w * w) + g * S]), turn

    def balances(xs, load):
        first, second, _ = flows(xs[0])
        load = load.index_add(1, a, first).index_add(1, b, second)
        return load.index_add(1, plants, -xs[0][2 * n :].view(2, k)).flatten()

    def room(xs, load):
        *both, turn = flows(xs[0])
        return torch.cat([*(rate**2 - end.square().sum(0) for end in both), 1 - turn, 1 + turn])

    def filled(angle, *others):
        return torch.tensor(np.r_[0, np.full(n - 1, angle), np.repeat(others, [n, k, k])])

    bounds = {"lower": filled(-np.inf, 0.9, 0, -2), "upper": filled(np.inf, 1.1, 3, 2)}
    grid = Player(2 * n + 2 * k, lambda xs, _: price @ xs[0][2 * n :][:k], balances, room, **bounds)
    guess = filled(0, 1, 0.5, 0)
    return Game([grid], params={"load": (2, n)}, initial_guess=lambda _: (guess,)), load
