"""How much memory work may take, on the host and on a GPU."""

import torch

from ..compiler.tracing._trace import CPU
from . import _device
from ._host import host_memory

# A batch is split so that the instances in progress take about this much memory.
CHUNK_BYTES = 256 << 20
# Factors kept for the backward pass. Past this, it factorizes again.
MAX_KEPT_BYTES = 2 << 30


def memory_limit(device: torch.device = CPU) -> int:
    """What one instance may need before it is refused: half of the device's memory."""
    if _device.is_gpu(device):
        return _device.total_memory(device) // 2
    return host_memory() // 2


def chunk_bytes(device: torch.device) -> int:
    """A GPU needs larger batches to be busy."""
    return min(CHUNK_BYTES * (8 if _device.is_gpu(device) else 1), memory_limit(device) // 4)


def kept_bytes(device: torch.device) -> int:
    return min(MAX_KEPT_BYTES, memory_limit(device) // 4)


def refuse_above_limit(
    needed: float, what: str, size: int, remedy: str, device: torch.device = CPU
) -> None:
    if needed > (limit := memory_limit(device)):
        raise MemoryError(
            f"{what} needs {needed / 2**30:,.1f} GB for one instance of this problem "
            f"({size:,} variables), above the limit of {limit / 2**30:,.1f} GB. {remedy}"
        )
