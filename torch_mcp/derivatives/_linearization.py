"""A solved batch, with what it takes to differentiate it once."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._checks import warn
from ..backends.native._tables import new_tensor
from ..compiler.tracing._captured import Opaque
from ..results._solution import SolveWarning
from ..runtime._run import Run
from ..runtime._schedule import Schedule
from ..runtime._strategies import differentiating
from ..solver._constants import INEXACT, ITERATION_LIMIT, RUNNING, SOLVED, SOLVED_TO_ROUNDING
from ..solver.polish._sensitivity import LinearSolve
from ._products import Composite, compiled_product


class Linearization(Opaque):
    def __init__(self, run: Run) -> None:
        self.run, self.model = run, run.backends.model
        self.all_solved = not run.unsettled or bool(self._is_solved().all())

    def solved(self) -> Tensor:
        return torch.from_numpy(self._is_solved()).to(self.run.device, non_blocking=True)

    def inexact(self) -> Tensor:
        return torch.from_numpy(self.run.statuses == INEXACT).to(self.run.device, non_blocking=True)

    def _is_solved(self) -> NDArray[np.bool_]:
        return np.isin(self.run.statuses, (SOLVED, SOLVED_TO_ROUNDING, INEXACT))

    def solve(self, rhs: Tensor, transposed: bool, keep_held: bool = True) -> Tensor:
        """Solve A, or A', for right-hand sides `(..., batch, n)`. The unsolved give zero."""
        if not rhs.numel():
            return torch.zeros_like(rhs)
        self.warn_if_unfinished(rhs)
        run, is_condensed = self.run, self.run.factors_row.on == "condensed"
        is_lost = run.factors is None and not is_condensed
        schedule = linear_schedule(run.schedule, transposed, keep_held, is_condensed, is_lost)
        # Lazy negations and zeros have no memory of their own for a kernel to read.
        columns = (rhs.clone() if rhs.is_neg() or not rhs.data_ptr() else rhs).contiguous()
        solutions = new_tensor(columns.shape) if columns.is_cpu else torch.empty_like(columns)
        with run.lock:
            failed = run.differentiate(schedule, columns, solutions)
        self.warn_if_singular(failed)
        return solutions

    def warn_if_unfinished(self, rhs: Tensor) -> None:
        """The call itself was silent about plans that its caller will go on from."""
        run = self.run
        if self.all_solved or not (run.settings.resumes and run.settings.warns):
            return
        is_unfinished = np.isin(run.statuses, (RUNNING, ITERATION_LIMIT))
        is_asked = rhs.reshape(-1, *run.z.shape).ne(0).any(2).any(0).cpu().numpy()
        if count := np.count_nonzero(is_unfinished & is_asked):
            warn(
                f"{count} of {run.batch} plans are unfinished, so their derivative is zero. Raise "
                "iterations or time_limit while training, or leave those plans out of the loss.",
                SolveWarning,
            )

    def warn_if_singular(self, failed: list[int]) -> None:
        if failed and (run := self.run).settings.warns:
            warn(
                f"The Jacobian is singular at {len(failed)} of {run.batch} solutions (first at "
                f"{failed[:5]}), or nearly, so they may not be unique or differentiable. "
                "Their derivative failed its check, and any undetermined part of it was dropped. "
                "Try smoothing > 0, or add a small strictly convex cost.",
                SolveWarning,
            )

    def check_second_order(self) -> None:
        if self.run.settings.warns and not (self.model.doubt or self.model.differentiates_twice):
            warn(
                "PyTorch's second derivative of the problem's functions disagrees with finite "
                "differences, so forward mode and higher derivatives of the solution may be wrong. "
                "Use backward(), or write fused or custom operations with simpler ones.",
                SolveWarning,
            )

    def pull_back(
        self, z: Tensor, grad_z: Tensor, wanted: Sequence[bool]
    ) -> list[Tensor | None] | None:
        """The inputs' gradients: one transposed solve, then one vector-Jacobian product. None if
        that has no compiled form.
        """
        run = self.run
        if (product := compiled_product(run.backends, tuple(wanted), run.device)) is None:
            return None
        weights = self.solve(grad_z, transposed=True, keep_held=False)
        return product(
            z.contiguous(), weights, run.inputs, None if self.all_solved else self.solved()
        )


def linear_schedule(
    forward: Schedule, transposed: bool, keep_held: bool, is_condensed: bool, is_lost: bool
) -> Schedule:
    """Condensing keeps P's factors, and the rest is factorized again."""

    def make() -> Schedule:
        scaled = is_lost and not isinstance(forward.backends.model, Composite)
        first = LinearSolve(transposed, keep_held, is_lost or is_condensed, scaled)
        rows = differentiating(first, is_condensed)
        return Schedule(forward.backends, rows, forward.request, forward.device)

    key = forward.request, forward.device, transposed, keep_held, is_condensed, is_lost
    return forward.backends.once(key, make)
