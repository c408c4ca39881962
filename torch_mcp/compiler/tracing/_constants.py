"""Constant tensors, copied to each device once."""

import torch
from torch import Tensor

from ...compat._pytorch import outside_transforms


class Constants:
    """The copies of tensors that stay as they are for as long as this lives."""

    def __init__(self) -> None:
        # Each with its original, whose id is unique only while it lives.
        self._copies: dict[tuple[int, torch.device], tuple[Tensor, Tensor]] = {}

    def on(self, device: torch.device, constant: Tensor) -> Tensor:
        if constant.device == device:
            return constant
        key = id(constant), device
        if key not in self._copies:
            with outside_transforms(), torch.inference_mode(False):  # it outlives this call
                self._copies.setdefault(key, (constant.to(device), constant))
        return self._copies[key][0]
