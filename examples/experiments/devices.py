"""Choosing a device, and timing and drawing random numbers on it."""

import os
import time

import torch
from torch import Tensor


def usable(name: str) -> torch.device:
    """The device of this name. A `ValueError` says why it cannot be used.

    Under `torchrun`, "cuda" is the GPU that has this process's number on its node.
    """
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"{name} is not a device. Use cpu, cuda or the like of cuda:1.") from None
    if device.type == "cuda":
        count = torch.cuda.device_count()
        index = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
        if index >= count:
            raise ValueError(
                f"{name} is not available: PyTorch {torch.__version__} finds {count} CUDA devices, "
                f"and this process needs number {index}. Use cpu."
            )
        device = torch.device("cuda", index)
    try:
        probe = torch.zeros(1, dtype=torch.float64, device=device)
        probe.item()
    except Exception as error:  # each kind of device has its own
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(
            f"{name} is not available, or cannot compute in float64 ({reason}). Use cpu or cuda."
        ) from None
    return probe.device


def now(device: torch.device) -> float:
    """The time in seconds, once the device has done all that was asked of it."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def noise_like(x: Tensor) -> Tensor:
    """`torch.randn_like`, but drawn on the host: a GPU gives other numbers for the same seed."""
    return torch.randn_like(x, device="cpu").to(x.device)
