"""`backend="cudss"`: a batched sparse LU on the GPU."""

import importlib
import weakref
from collections.abc import Callable
from types import ModuleType

import torch
from torch import Tensor

from .. import _device
from .._memory import kept_bytes
from .._structure import Structure
from ..tensor._system import System
from ._cudss_plan import CudssPlan

# cuDSS swaps a tiny pivot for a small number and reports nothing, so each solve is checked.
_WORST_RESIDUAL = 1e-2
_PROBES = 3


def _bindings() -> ModuleType:
    return importlib.import_module("nvmath.bindings.cudss")


def missing(device: torch.device) -> str:
    """What keeps cuDSS from running on this device, or nothing."""
    if not _device.is_gpu(device):
        return f"cuDSS {_device.elsewhere(device)}"
    try:
        cudss = _bindings()
        major = cudss.get_property(0)  # loads the library; 0 is MAJOR_VERSION
    except Exception as error:  # nvmath has its own classes for a library that will not load
        return f"nvmath-python or cuDSS is missing ({error}). {_device.INSTALL}"
    return (
        "" if major >= 1 else f"cuDSS {major}.x has no transposed solve; 1.0 has. {_device.INSTALL}"
    )


def system(device: torch.device) -> type[System]:
    if reason := missing(device):
        raise RuntimeError(f"backend='cudss' cannot run: {reason}")
    return CudssSystem


class CudssSystem(System):
    """cuDSS factorizes every member of a batch, finished or not. So the active members move to a
    plan of half the size whenever they fit, and plans are kept for later calls.
    """

    exchanges_rows = has_inertia = False

    def __init__(self, structure: Structure, batch: int, device: torch.device) -> None:
        super().__init__(structure, batch, device)
        self._plan: CudssPlan | None = None
        self._give_back: Callable[[], object] = lambda: None
        self._entries = self.values  # of the matrices last factorized; none yet

    def factorize(self, diagonal: Tensor, mask: Tensor) -> None:
        batch = len(diagonal)
        plan = self._plan_for(batch, diagonal.device)
        entries = self.assemble(diagonal)
        if self._entries.shape == entries.shape:  # the others are factorized again, as they were
            entries = entries.where(mask[:, None], self._entries)
        self._entries = entries
        # The identity stands in for padding and for members that are not finite.
        plan.values.zero_().index_fill_(1, self.pattern.diagonal_targets, 1.0)
        finite = entries.isfinite().all(1, keepdim=True)
        plan.values[:batch] = entries.where(finite, plan.values[:batch])
        plan.factorize()

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        if self._plan is None:  # no member was worth factorizing
            return torch.full_like(rhs, torch.nan)
        plan = self._plan
        batch = rhs.shape[1]
        solutions = []
        for column in rhs:
            plan.rhs[:batch] = column.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
            plan.solve(transposed)
            x = plan.solution[:batch]
            solutions.append(x.where(self._is_solution(x, column, transposed), torch.nan))
        return torch.stack(solutions)

    def is_bent(self, diagonal: Tensor, mask: Tensor) -> Tensor:
        """cuDSS's LU shows no inertia. Inverse iteration sees the weakest curvature only."""
        primal = self.pattern.primal
        force = (primal * self.pattern.noise).expand_as(diagonal)
        found = torch.zeros_like(mask)
        for _ in range(_PROBES):
            move = primal * self.solve(force[None], transposed=False)[0]
            found |= (move * force).sum(1) < 0
            force = torch.nn.functional.normalize(move, eps=1e-300)
        return found

    def _is_solution(self, x: Tensor, rhs: Tensor, transposed: bool) -> Tensor:
        rows = self.pattern.matrix_rows
        columns = self.pattern.matrix_columns
        rows, columns = (columns, rows) if transposed else (rows, columns)
        terms = self._entries * x[:, columns]
        left = rhs.index_add(1, rows, terms, alpha=-1).abs()
        # A held variable's row is huge on both sides, and must not hide the others.
        weights = 1 / self._entries[:, self.pattern.diagonal_targets].abs().clamp(min=1)
        size = (rhs * weights).abs().amax(1, keepdim=True)
        return (left * weights).amax(1, keepdim=True) <= _WORST_RESIDUAL * size

    def select(self, members: Tensor) -> None:
        super().select(members)
        self._entries = self._entries[members]

    def close(self) -> None:
        self._give_back()
        self._plan = None

    def _plan_for(self, batch: int, device: torch.device) -> CudssPlan:
        capacity = 1 << (batch - 1).bit_length()
        if self._plan is None or self._plan.capacity != capacity:
            self.close()
            key = CudssPlan, capacity, device, _device.current_stream(device)
            idle = self.structure.derived.setdefault(key, [])
            try:
                self._plan = idle.pop()
            except IndexError:
                self._plan = CudssPlan(_bindings(), *self.structure.matrix[:2], capacity, device)
            most = kept_bytes(device) / (capacity * self.bytes_per_instance(self.structure))
            self._give_back = weakref.finalize(self, _give_back, idle, self._plan, most)
        return self._plan


def _give_back(idle: list[CudssPlan], plan: CudssPlan, most: float) -> None:
    """Calls that are unrolled before one backward pass hold a plan each, and will again at the next
    step of training. So all are kept until the layer goes, as far as memory allows.
    """
    if len(idle) < most:
        idle.append(plan)
    else:
        plan.close()
