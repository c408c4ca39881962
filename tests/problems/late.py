"""Problems that only late rows of the table solve."""

import torch

from torch_mcp import MCP, Program

from . import classic, variations


def in_odd_units(count):
    """From far starts, with rows in units up to a million apart. Returns the case too."""
    case = classic.wachter_biegler()
    shapes = dict.fromkeys(("start", "units"), len(case.lower))
    f = lambda z, _, units: units * case.F(z, case.theta)
    problem = MCP(f, case.lower, case.upper, params=shapes, initial_guess=lambda z, _: z)
    starts = variations.perturbed_starts(case, count)
    return case, problem, starts, 10 ** (6 * torch.rand_like(starts) - 3)


def height(x, p):
    return torch.exp(-((x - 70) ** 2) / 50) + 0.1 * x.cos() - 0.5 - 0.1 * p


def far_hill():
    """The constraint holds only on a far hill, with many small ones before it."""
    cost = lambda x, p: (x - p).square().sum()
    return Program(1, cost, height, lower=0, upper=100, params={"p": 1})
