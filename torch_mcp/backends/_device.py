"""The few questions that the GPU path asks of CUDA itself."""

import functools
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

import torch

INSTALL = (
    "Install the extra for your PyTorch's CUDA: pip install '.[cuda12]' or '.[cuda13]' in a "
    "checkout of torch_mcp."
)


def is_gpu(device: torch.device) -> bool:
    return device.type == "cuda"


def current_stream(device: torch.device) -> int:
    return int(torch.cuda.current_stream(device.index).cuda_stream)


def on_device(device: torch.device) -> AbstractContextManager[Any]:
    return torch.cuda.device(device)


@functools.cache
def total_memory(device: torch.device) -> int:
    return int(torch.cuda.get_device_properties(device).total_memory)


def refuse_capture(params: Iterable[object]) -> None:
    is_capturing = torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
    if is_capturing and any(isinstance(x, torch.Tensor) and x.is_cuda for x in params):
        raise RuntimeError(
            "A CUDA graph cannot capture a layer of torch_mcp, which waits for the device. Call "
            "the layer outside the captured part, or use torch.compile(mode='reduce-overhead')."
        )


def elsewhere(device: torch.device) -> str:
    """Why tensors on this device, which is no GPU, will not do, and what would."""
    remedy = "Move them to the GPU."
    if not torch.cuda.is_available():
        remedy = (
            "PyTorch finds no CUDA device here: it takes an NVIDIA GPU, and a CUDA build of "
            f"PyTorch. {INSTALL}"
        )
    return f"needs CUDA tensors, and the parameters are on {device}. {remedy}"
