"""Where a batch is solved when its tensors are on a device: there, or on the host."""

import functools
from typing import NamedTuple

import torch

from ..backends import _device
from ..backends._memory import memory_limit
from ..backends._structure import Structure
from ..backends.block._forms import MOST_UPDATES, Form, condensed_form, sparse_form
from ..backends.cuda import _cudss, _launch, _runner
from ..backends.cuda._occupancy import occupy, registers_for, threads_for
from ..backends.tensor._system import System
from ..compiler._problem import CompiledProblem
from ..compiler.tracing._trace import CPU
from . import _costs
from ._choice import Choice, Request, ranks
from ._strategies import Trait

_MARGIN = 2  # by which a backend that runs in Python must win, as its estimate is rough


class Placement(NamedTuple):
    device: torch.device
    request: Request  # in which "auto" leaves the choice to `Choice`
    reason: str = ""  # unless the tensors are on the host


class Placer:
    def __init__(self, choice: Choice) -> None:
        self._choice = choice
        self._problem = choice.problem
        self._last: tuple[object, Placement] = None, Placement(CPU, "auto")

    def place(self, request: Request, batch: int, home: torch.device, veto: str = "") -> Placement:
        """`veto` is why "auto" may not take the kernel, if the layer's options say so."""
        if request == "cuda":
            if reason := self._obstacle(home):
                raise ValueError(f"backend='cuda' cannot run: {reason} Or use backend='auto'.")
            return Placement(home, request, "this backend runs there")
        if home.type == "cpu":
            return Placement(home, request)
        if request in ("dense", "cudss") or (
            isinstance(request, type) and issubclass(request, System)
        ):
            if not _device.is_gpu(home):
                raise ValueError(
                    f"backend={request!r} runs where the parameters are, and needs the CPU or "
                    f"CUDA; they are on {home}. Use backend='auto'."
                )
            return Placement(home, request, "this backend runs there")
        if request != "auto":
            return Placement(CPU, request, "this backend runs there")
        if not _device.is_gpu(home):
            return Placement(CPU, request, "only CUDA has the float64 algebra that a solve needs")
        call, found = self._last
        if call != (own := (batch, home, veto, torch.get_num_threads())):
            found = self._quickest(max(batch, 1), home, veto or self._obstacle(home))
            self._last = own, found
        return found

    @functools.cached_property
    def is_condensed(self) -> bool:
        return Trait.NARROW in self._choice.traits("cuda", CPU, 0.0)

    @functools.cached_property
    def form(self) -> Form | None:
        if self.is_condensed:
            return condensed_form(self._choice.structure, self.threads)
        return self.whole_form

    @functools.cached_property
    def whole_form(self) -> Form | None:
        """Of the problem as it is, and not condensed."""
        return None if _tape_obstacle(self._problem) else self.form_of(self._choice.structure)

    def form_of(self, structure: Structure) -> Form | None:
        return sparse_form(structure, ranks(structure.compiled), self.threads)

    @property
    def threads(self) -> int:
        return threads_for(self._choice.structure.extended.n, self.registers)

    @functools.cached_property
    def registers(self) -> int:
        return registers_for(None if self.is_condensed else self._problem.tape)

    def _obstacle(self, device: torch.device) -> str:
        if not _device.is_gpu(device):
            return f"it {_device.elsewhere(device)}"
        return _launch.missing(device) or self._own_obstacle

    @functools.cached_property
    def _own_obstacle(self) -> str:
        reason = "" if self.is_condensed else _tape_obstacle(self._problem)
        if not reason and self.form is None:
            reason = f"its factorization takes more than {MOST_UPDATES:,} multiply-adds"
        return reason and f"the kernel cannot take this problem, because {reason}."

    def _quickest(self, batch: int, home: torch.device, obstacle: str) -> Placement:
        choice = self._choice
        problem = self._problem
        host = _costs.host_step_seconds(problem, choice.fill, batch, bool(choice.condensable))
        costs = {}
        if not obstacle and (form := self.form):
            device = _launch.properties(home)
            occupancy = occupy(device, self.threads, self.registers, form.hot_bytes)
            costs["cuda"] = _costs.kernel_step_seconds(form, device, occupancy, batch)
        if 64 * problem.size**2 <= memory_limit(home):
            costs["dense"] = _costs.dense_step_seconds(problem, batch)
        # Its factors do not show curvature, so a saddle could pass for a minimum.
        if choice.fill and not problem.minimises:
            seconds = _costs.cudss_step_seconds(problem, choice.fill, batch)
            if _MARGIN * seconds < min(host, costs.get("cuda", host)) and not _cudss.missing(home):
                costs["cudss"] = seconds
        listed = "".join(f", {1e3 * cost:.3g} ms on {name}" for name, cost in costs.items())
        reason = f"a Newton step is estimated at {1e3 * host:.3g} ms on the host{listed}"
        if obstacle:
            reason += f"; backend 'cuda' is out: {obstacle}"
        weighed = {name: cost * (1 if name == "cuda" else _MARGIN) for name, cost in costs.items()}
        name = min(weighed, key=weighed.__getitem__, default="")
        if name and weighed[name] < host:
            return Placement(home, name, reason)
        return Placement(CPU, "auto", reason)


def _tape_obstacle(problem: CompiledProblem) -> str:
    if problem.tape is None:
        return f"it has no tape: {problem.obstacle.rstrip('.')}"
    return _runner.obstacle(problem.tape)
