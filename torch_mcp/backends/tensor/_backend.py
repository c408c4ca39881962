"""Runs the solver's programs in Python, a chunk of the batch at a time."""

from collections.abc import Callable
from typing import Any

import torch

from ...solver._job import Job
from .._memory import chunk_bytes, kept_bytes, refuse_above_limit
from .._structure import Structure
from ._evaluators import Evaluator
from ._system import System
from ._workspace import TensorWorkspace

_VECTORS = 50  # the workspace's, and the temporaries of a step


class TensorBackend:
    def __init__(
        self,
        name: str,
        structure: Structure,
        evaluator: Evaluator,
        system: type[System],
        device: torch.device,
    ) -> None:
        self.name, self.structure, self.evaluator, self.system = name, structure, evaluator, system
        self._bytes = (
            system.bytes_per_instance(structure)
            + evaluator.bytes_per_instance
            + 8 * _VECTORS * structure.n
        )
        remedy = system.remedy(structure, device)
        refuse_above_limit(self._bytes, f"backend={name!r}", structure.n, remedy, device)

    def run(self, program: Callable[[Any, Any], None], settings: Any, job: Job) -> None:
        size = max(1, int(chunk_bytes(job.z.device) // self._bytes))
        reused = job.factors if job.columns is not None else None
        keeps = job.wants_factors and len(job) * self._bytes <= kept_bytes(job.z.device)
        kept, job.launches = [], None
        for index, start in enumerate(range(0, len(job), size)):
            chunk = job.select(slice(start, start + size))
            chunk.history = job.history if index == 0 else None
            system = (
                reused[index] if reused else self.system(self.structure, len(chunk), job.z.device)
            )
            try:
                program(
                    TensorWorkspace(self.structure, self.evaluator, system, chunk, settings.scaled),
                    settings,
                )
            finally:
                if keeps:
                    kept.append(system)
                elif not reused:
                    system.close()
        if keeps:
            job.factors = kept
