"""A call, with all that does not depend on its tensors' values worked out beforehand."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends.linalg._outer import outer_kernel
from ..backends.native._llvm import finish_compiling
from ..compat._pytorch import AUTOGRAD, PLAIN, TRANSFORMED, derivative_mode, pytree
from ..derivatives._autograd import TransformedSolve, apply_solve
from ..derivatives._linearization import linear_schedule
from ..derivatives._products import compiled_product
from ..results._solution import Solution
from ..results._status import Status
from ..runtime._call import Call
from ..runtime._choice import Request
from ..runtime._kernel_call import new_call
from ..runtime._methods import step_rule
from ..runtime._run import Settings
from ..runtime._schedule import Schedule
from ..runtime._strategies import UNTRIED, Trait, solving
from ..solver._constants import EPSILON
from ._arguments import read_start
from ._batch import Outline, whole_start
from ._devices import moved
from ._report import Share, report

# Above the first tol, only a gradient needs the exact active set. The second usually shows it.
LOOSE, SETTLED = 1e-5, 1e-8
_FEW_STEPS = 10


class Choices(NamedTuple):
    """The layer's options."""

    tol: float
    max_iterations: int
    smoothing: float
    method: Any
    backend: Request
    on_failure: str
    verbose: bool
    time_limit: float | None
    resumes: bool  # its caller acts on unfinished instances, and goes on from them


class PreparedCall:
    """For the batches that have one `Outline`."""

    def __init__(self, outline: Outline, choices: Choices) -> None:
        self.outline, self._choices = outline, choices
        self.model, self._layout = outline.backends.model, outline.backends.compiled.layout
        self.model.watch.asks = choices.time_limit is None
        self._is_copied = outline.home.type != "cpu" and outline.request != "cuda"
        self._plans: dict[bool, tuple[Schedule, Settings]] = {}

    def __call__(self, inputs: Sequence[Tensor], start: Tensor | None, began: int) -> Solution:
        """`began` is when the call did, if it has a time limit."""
        solution, call = self.solve(inputs, start, began)
        if call.unsettled:
            everyone = Share(call, np.arange(call.batch))
            report([everyone], self.outline.shape, solution, self._choices.on_failure)
        return solution

    def solve(
        self, inputs: Sequence[Tensor], start: Tensor | None, began: int
    ) -> tuple[Solution, Call]:
        """The same with no word of any failure, and the call that knows of those."""
        outline, mode = self.outline, derivative_mode(inputs)
        call, shape = new_call(*self._plan(mode != PLAIN), mode != PLAIN), outline.shape
        call.began = began
        if mode == PLAIN:
            z, objective = call.forward(shape, start, inputs)
        elif mode == AUTOGRAD:
            z, objective = apply_solve(call, shape, start, *inputs)
        else:
            z, objective, instances = TransformedSolve.apply(call, shape, start, *inputs)
        fields = call.fields()
        if mode == TRANSFORMED:  # `vmap` may have made the batch larger
            own = instances.reshape(-1).to(fields[0].device)
            fields = [x.reshape(-1)[own].reshape(shape) for x in fields]
        status, iterations, certificate, doubts, residual = fields
        whole = z
        if z.shape[-1] != self._layout.size:
            z = z[..., : self._layout.size].contiguous()
        if outline.dtype is not torch.float64:
            z, residual = _cast(z, status, outline.dtype), residual.to(outline.dtype)
            objective = None if objective is None else _cast(objective, status, outline.dtype)
        solution = Solution(
            z, status, residual, iterations, self._layout.parts, certificate, objective, doubts
        )
        if self._is_copied:
            leaves, tree = pytree.tree_flatten(solution)
            solution = pytree.tree_unflatten(moved(leaves, outline.home), tree)
        if self._layout.slope_count:
            solution._remember(whole[..., self._layout.size : self._layout.size_with_slopes])
        return solution, call

    def read_start(self, init: Any) -> Tensor:
        """For one that is like the `init` with which this call was made."""
        start = read_start(self.model.problem, self._layout, init).double()
        return whole_start(start, self.outline.shape, self.outline.backends.compiled.size)

    def build_all(self, inputs: Sequence[Tensor], wanted: tuple[bool, ...]) -> None:
        """Compile whatever such a call, and its backward pass, could need."""
        backends, device, batch = self.outline.backends, self.outline.device, self.outline.size
        calls = [new_call(*self._plan(is_wanted)) for is_wanted in sorted({False, any(wanted)})]
        schedules = [(call, call.schedule) for call in calls]
        if any(wanted):
            for kind in (call := calls[-1]).derivative_kinds(batch):
                schedules.append((call, linear_schedule(call.schedule, True, False, *kind)))
            compiled_product(backends, wanted, device)
            if backends.compiled.blocks and device.type == "cpu":
                outer_kernel()
        variants = [inputs]
        if backends.compiled.quadratic and len(inputs) > 2 and len(inputs[3]) > 1:
            variants.append([x.expand(batch, -1) for x in inputs])  # an infinite h unshares G
        for (call, schedule), variant in itertools.product(schedules, variants):
            call.prepare(schedule, batch, variant)
        finish_compiling()

    def _plan(self, differentiable: bool) -> tuple[Schedule, Settings]:
        if differentiable not in self._plans:
            backends, _, _, device, precision, start, _, request = self.outline
            tol, most, smoothing, method, _, on_failure, verbose, limit, resumes = self._choices
            is_loose = tol > LOOSE and not differentiable
            rule = step_rule(method, tol, Trait.WARM in start)
            traits = backends.choice.traits(request, device, smoothing) | start
            traits |= Trait(0) if is_loose else Trait.EXACT
            traits |= Trait.COARSE if precision > EPSILON else Trait(0)
            traits |= Trait.RESUMED if resumes and most < _FEW_STEPS else Trait(0)
            key = traits, type(rule), rule, request, device, verbose, limit is None
            late = [] if limit is None else [UNTRIED]
            rows = functools.partial(solving, traits, rule, backends.tables)
            schedule = backends.once(
                key, lambda: Schedule(backends, late + rows(), request, device)
            )
            goal = tol if is_loose or rule else min(tol, SETTLED)
            settings = Settings(
                tol, precision, smoothing, most, goal, verbose, on_failure != "ignore", limit,
                resumes or limit is not None, resumes,
            )  # fmt: skip
            self._plans[differentiable] = schedule, settings
        return self._plans[differentiable]


def _cast(x: Tensor, status: Tensor, dtype: torch.dtype) -> Tensor:
    """What is unsolved stays finite in any dtype."""
    largest, solved = torch.finfo(dtype).max, status[..., None] <= int(Status.SOLVED_TO_ROUNDING)
    return x.where(solved.to(x.device), x.clamp(-largest, largest)).to(dtype)
