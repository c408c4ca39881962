"""Runs the solver's programs in Python, a chunk of the batch at a time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...solver._loop import Program
from ...solver.polish._polish import Polish
from .._memory import chunk_bytes, kept_bytes, refuse_above_limit
from .._structure import Structure
from ..native._job import Factors, Work
from ..native._tables import Context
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
        self.name = name
        self.structure = structure
        self.evaluator = evaluator
        self.system = system
        self.exchanges_rows = system.exchanges_rows
        self.has_inertia = system.has_inertia
        self.device = device
        vectors = 8 * _VECTORS * structure.n
        matrix = system.bytes_per_instance(structure.extended)
        self._bytes = vectors + evaluator.bytes_per_instance + matrix
        self._bytes_for_values = vectors + evaluator.bytes_for_values
        remedy = system.remedy(structure, device)
        refuse_above_limit(self._bytes, f"backend={name!r}", structure.n, remedy, device)

    def start_compiling(self, program: Program) -> None:
        """It runs in Python."""

    def link(self, program: Program, context: Context) -> dict[str, int]:
        return {}

    def room_for_factors(self, batch: int, inputs: Sequence[Tensor]) -> Factors:
        return [] if batch * self._bytes <= kept_bytes(self.device) else None

    def run(self, program: Program, work: Work) -> None:
        """Kept factors are a system for each chunk."""
        needs_matrix = not isinstance(program, Polish) or program.rounds > 0
        each = self._bytes if needs_matrix else self._bytes_for_values
        size = max(1, int(chunk_bytes(self.device) // each))
        kept = work.factors if isinstance(work.factors, list) else None
        for index, start in enumerate(range(0, len(work.members), size)):
            members = work.members[start : start + size]
            chunk = work._replace(members=members, history=None if index else work.history)
            system = kept[index] if kept and index < len(kept) else None
            system = system or self.system(self.structure.extended, len(members), self.device)
            try:
                ws = TensorWorkspace(
                    self.structure, self.evaluator, system, chunk, program.state_class()
                )
                program.run(ws)
                ws.close()
            finally:
                if kept is None:
                    system.close()
                elif index == len(kept):
                    kept.append(system)
