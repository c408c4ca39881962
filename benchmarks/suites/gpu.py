"""The paper's sweeps of the GPU against the CPU. This suite has not run on a GPU."""

from collections.abc import Iterator
from typing import Any

import torch

from ..measure import Table
from .paper import sweeps


def run(config: Any) -> Iterator[Table]:
    if not torch.cuda.is_available():
        print("Skipping the gpu suite: PyTorch finds no CUDA device.")
        return
    designs = {f"GPU {name}": {"device": "cuda", "backend": name} for name in ("auto", "cudss")}
    yield from sweeps(config, {"CPU": {}, **designs})
