"""Natural units from a problem's own numbers, whatever units it was written in.

Equilibration alone starts from the user's units and, on the sparse matrices of optimality
conditions, never forgets them. This fit does, as Curtis and Reid's (1972) does for a matrix.
"""

import torch
from torch import Tensor

from ._constants import NO_LIMIT

_MAX_STEPS = 200


def natural_units(rows: Tensor, columns: Tensor, entries: Tensor, f: Tensor, z: Tensor) -> Tensor:
    """Units of z and of F, `(2, batch, n)`, in which the Jacobian's `entries` and F's constant
    parts are as near 1 as they can be, by least squares on their logarithms.
    """
    n = z.shape[1]
    entries = entries.nan_to_num(0.0, 0.0, 0.0)
    terms = entries * z[:, columns]
    size = torch.zeros_like(z).index_add_(1, rows, terms.abs())
    constant = f.index_add(1, rows, terms, alpha=-1).abs()
    constant = constant.where((constant > 1e-9 * size) & (constant < NO_LIMIT * (1 + size)), 0.0)
    # The constants are one more column, whose unit is 1. The unknowns are those of z, then of F.
    everyone = torch.arange(n, device=z.device)
    rows, columns = n + torch.cat([rows, everyone]), torch.cat([columns, 0 * everyone + 2 * n])
    logs = torch.cat([entries.abs(), constant], 1).log()
    weights = logs.isfinite().to(logs)
    logs, found = logs.nan_to_num(0.0, 0.0, 0.0), z.new_zeros(len(z), 2 * n + 1)
    for _ in range(2):  # the second time, entries that came out tiny count for little
        found = _fit(rows, columns, logs, weights, found)
        weights = weights / (
            1 + ((logs + found[:, columns] - found[:, rows]).clamp(max=0) / 3) ** 2
        )
    return found[:, :-1].clamp(-70, 70).exp().unflatten(1, (2, n)).movedim(1, 0).contiguous()


def _fit(rows: Tensor, columns: Tensor, logs: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """Conjugate gradients on `x[row] - x[column] = log`. The last unknown stays at zero."""

    def spread(values: Tensor, sign: float = -1.0) -> Tensor:
        return torch.zeros_like(x).index_add_(1, rows, values).index_add_(1, columns, sign * values)

    inverse = spread(weights, 1.0).reciprocal().nan_to_num(posinf=0.0)
    inverse[:, -1] = 0.0
    residual = spread(weights * (logs - x[:, rows] + x[:, columns]))
    direction, before = torch.zeros_like(x), torch.ones_like(x[:, :1])
    for _ in range(_MAX_STEPS):
        step = inverse * residual
        going = step.abs().amax(1, keepdim=True) > 1e-3
        if not going.any():
            break
        size = (step * residual).sum(1, keepdim=True)
        direction, before = (step + size / before * direction).where(going, 0.0), size
        product = spread(weights * (direction[:, rows] - direction[:, columns]))
        length = (size / (direction * product).sum(1, keepdim=True)).where(going, 0.0)
        x, residual = x + length * direction, residual - length * product
    return x.nan_to_num(0.0, 0.0, 0.0)
