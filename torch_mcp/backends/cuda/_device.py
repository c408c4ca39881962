"""The few questions that the GPU path asks of CUDA itself."""

from contextlib import AbstractContextManager
from typing import Any

import torch


def is_gpu(device: torch.device) -> bool:
    return device.type == "cuda"


def current_stream(device: torch.device) -> int:
    return int(torch.cuda.current_stream(device).cuda_stream)


def on_device(device: torch.device) -> AbstractContextManager[Any]:
    return torch.cuda.device(device)


def total_memory(device: torch.device) -> int:
    return int(torch.cuda.get_device_properties(device).total_memory)
