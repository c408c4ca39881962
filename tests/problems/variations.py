"""A case as the library takes it: as it is, from other starts, and in other units."""

import torch

from torch_mcp import MCP

from .judges import residual


def as_problem(case):
    return MCP(case.F, case.lower, case.upper, params={"theta": len(case.theta)})


def perturbed_starts(case, count, seed=0):
    """Starts scaled by up to about e², and shifted by about 1."""
    generator = torch.Generator().manual_seed(seed)
    starts = torch.stack([case.starts[i % len(case.starts)] for i in range(count)])
    scale, shift = torch.randn(2, *starts.shape, generator=generator, dtype=torch.float64)
    return starts * scale.exp() + shift


def in_other_units(case):
    """The problem for w = z / `units` with F multiplied by `rows`, both given as parameters."""
    n = len(case.lower)
    return MCP(
        lambda w, rows, units: rows * case.F(w * units, case.theta),
        lambda rows, units: case.lower / units,
        lambda rows, units: case.upper / units,
        params={"rows": n, "units": n},
    )


def random_units(case, repeats, seed=0):
    """`rows`, `units` and starts. Each start has its rows scaled, then its variables."""
    generator = torch.Generator().manual_seed(seed)
    starts = torch.stack(case.starts * repeats)
    factors = 10 ** (8 * torch.rand(2, *starts.shape, generator=generator, dtype=torch.float64) - 4)
    ones = torch.ones_like(starts)
    rows, units = torch.cat([factors[0], ones]), torch.cat([ones, factors[1]])
    return rows, units, starts.repeat(2, 1) / units


def residual_in_units(case, w, rows, units):
    f = rows * torch.stack([case.F(z, case.theta) for z in w * units])
    return residual(f, w, case.lower / units, case.upper / units)
