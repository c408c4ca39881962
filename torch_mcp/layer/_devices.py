"""Moving a call's tensors between the host and a device in few copies, since each is a wait."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..compiler.tracing._captured import needs_derivative


def moved(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """With their own dtypes. The numbers from one device travel as one tensor, and its integers as
    another. Gradients come back in the same way.
    """
    results, groups = list(tensors), dict[tuple[torch.device, bool], list[int]]()
    for k, x in enumerate(tensors):
        if x.device != device:
            is_number = x.is_floating_point() or x.dtype == torch.bool
            groups.setdefault((x.device, is_number), []).append(k)
    for members in groups.values():
        dtype = functools.reduce(torch.promote_types, (tensors[k].dtype for k in members))
        flat, start = [tensors[k].reshape(-1).to(dtype) for k in members], 0
        pack = (torch.cat(flat) if len(flat) > 1 else flat[0]).to(device)
        for k in members:
            x = tensors[k]
            own = (pack if needs_derivative(x) else pack.detach()).narrow(0, start, x.numel())
            results[k], start = own.view(x.shape).to(x.dtype), start + x.numel()
    return results


def in_float64(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    return [x.double() for x in moved(tensors, device)]
