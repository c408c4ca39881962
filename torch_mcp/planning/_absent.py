"""Replacing the NaN that absent agents may have in their rows of the parameters."""

import torch
from torch import Tensor

from ..compat._pytorch import is_traced, is_transformed


def owners_of(sizes: list[int]) -> Tensor:
    """Whose each entry is, where the agents' vectors of these sizes lie end to end."""
    return torch.tensor([i for i, size in enumerate(sizes) for _ in range(size)], dtype=torch.int64)


def _may_hold_nan(x: Tensor) -> bool:
    return is_traced() or is_transformed(x) or bool(x.isnan().any())


def filled_rows(x: Tensor, present: Tensor, steps: int = 1) -> Tensor:
    """`x` is `(..., size)`, flattened from `(steps, agents, ...)`, and `present` `(..., agents)`.

    The first present agent lends its values, since the users' functions can take those.
    """
    if not _may_hold_nan(x):
        return x
    rows = x.unflatten(-1, (steps, present.shape[-1], -1))
    here = present[..., None, :, None].bool()
    is_lender = here & (here.cumsum(-2) == 1)
    lent = rows.detach().where(is_lender, 0.0).sum(-2, keepdim=True) + ~here.any(-2, keepdim=True)
    return rows.where(here | ~rows.isnan(), lent).flatten(-3)


def filled_states(x: Tensor, present: Tensor, sizes: list[int]) -> Tensor:
    """`x` is `(..., size)`, with the agents' states end to end. No function reads an absent one."""
    if not _may_hold_nan(x):
        return x
    return x.where(present[..., owners_of(sizes).to(x.device)].bool() | ~x.isnan(), 0.0)
