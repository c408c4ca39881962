"""A solved batch, with what it takes to differentiate it once."""

import functools
import math
import threading
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends._backends import Backends
from ..compiler._captured import Opaque
from ..compiler._model import TracedModel
from ..compiler._routine import Matrix
from ..results._solution import SolveWarning
from ..results._status import Status
from ..solver._active_set import Shifts
from ..solver._job import Backend, Job
from ..solver._sensitivity import LinearSolve, solve_linearized
from ._blocks import block_gradients

_GRADIENT_BYTES = 128 << 20  # per-instance parts of gradients, before they are summed


class _Rung(NamedTuple):
    """A fresh factorization in natural units, for the instances that are not yet accepted."""

    pivots: bool
    fits_from: float  # the `uneven` from which units are fitted; below it the user's are the start
    sweeps: int
    shifts: Shifts


# A fit finds odd units, but entries that are debris mislead it, as on a power grid.
_SLIGHT = Shifts(1e-13, 1e-15, 1e-11)
_LADDER = (
    _Rung(False, 1, 10, Shifts()),
    _Rung(True, math.inf, 20, _SLIGHT),
    _Rung(True, 0, 20, _SLIGHT),
)


class Linearization(Opaque):
    def __init__(
        self,
        backends: Backends,
        backend: Backend,
        job: Job,
        retried: Tensor | None,
        inexact: Tensor | None,
    ) -> None:
        """The job's factors are stale for the `retried` instances."""
        self.backends, self.backend, self.model = backends, backend, backends.model
        self.solved = job.status <= Status.SOLVED_TO_ROUNDING
        self.all_solved = bool(self.solved.all())
        self.inexact = torch.zeros_like(self.solved) if inexact is None else inexact
        self._retried = retried
        status = job.status.where(~self.solved, self.inexact.long())  # as `solve_linearized` asks
        # New tensor objects: the outputs themselves would tie the graph into a cycle.
        z, objective = job.z.detach(), job.objective.detach()
        self.job = replace(job, z=z, objective=objective, status=status, wants_factors=False)
        self._lock = threading.Lock()  # a solve writes in KLU's and cuDSS's factors

    def solve(self, rhs: Tensor, transposed: bool, keep_held: bool = True) -> Tensor:
        """Solve A, or A', for `(columns, batch, n)`. Unsolved instances give zero."""
        if not rhs.numel():
            return torch.zeros_like(rhs)
        accuracy = min(max(1e-3 * self.job.options.tol, 1e-13), 1e-10)
        backends, backend = self.backends, self.backend
        is_condensed = self.job.condensed is not None  # then the factors are P's, and never stale
        lost = self.job.factors is None and not is_condensed
        cached = LinearSolve(transposed, keep_held, accuracy, lost or is_condensed, scaled=lost)
        solutions = rhs.new_empty(rhs.shape)
        job = _with_columns(self.job, rhs, solutions)
        with self._lock:
            (job.condensed or backend).run(solve_linearized, cached, job)
        if self._retried is not None and not is_condensed:
            job.status.masked_fill_(self._retried, Status.STALLED)
        job.status.masked_fill_(job.uneven > 0, Status.STALLED)
        if not job.status.count_nonzero():
            return solutions
        for rung in _LADDER:
            members = self._failed(job)
            if not len(members):
                return solutions
            again = rhs.new_empty(len(rhs), len(members), rhs.shape[2])
            retry = _with_columns(self.job.select(members), rhs[:, members], again)
            retry.units = torch.ones_like(retry.z).repeat(2, 1, 1)
            if len(odd := (retry.uneven >= rung.fits_from).nonzero()[:, 0]):
                retry.units[:, odd] = backends.points.units(retry.select(odd))
            chosen = backends.pivoting(backend, rhs.device) if rung.pivots else backend
            settings = cached._replace(
                factorizes=True,
                scaled=True,
                last_resort=rung.pivots,
                sweeps=rung.sweeps,
                shifts=rung.shifts,
            )
            chosen.run(solve_linearized, settings, retry)
            solutions[:, members], job.status[members] = again, retry.status
        if job.options.warns and len(members := self._failed(job)):
            warnings.warn(
                f"The Jacobian is singular at {len(members)} of {len(job)} solutions (first at "
                f"{members[:5].tolist()}), or nearly, so they may not be unique or differentiable. "
                "Their derivative failed its check, and any undetermined part of it was dropped. "
                "Try smoothing > 0, or add a small strictly convex cost.",
                SolveWarning,
                stacklevel=2,
            )
        return solutions

    def check_second_order(self) -> None:
        if self.job.options.warns and not (self.model.doubt or self.model.differentiates_twice):
            warnings.warn(
                "PyTorch's second derivative of the problem's functions disagrees with finite "
                "differences, so forward mode and higher derivatives of the solution may be wrong. "
                "Use backward(), or write fused or custom operations with simpler ones.",
                SolveWarning,
                stacklevel=2,
            )

    def _failed(self, job: Job) -> Tensor:
        return (self.solved & (job.status != Status.SOLVED)).nonzero()[:, 0]

    def can_pull_back(self, wanted: Sequence[bool]) -> bool:
        model = self.model
        if not isinstance(model, TracedModel):
            return True
        if model.tape is None or not model.constant_bounds:
            return False
        if (pullback := model.pullback(wanted)) is None:
            return False
        return self.backends.evaluation.runner(pullback.tape, self.job.z.device) is not None

    def pull_back(self, grad_z: Tensor, wanted: Sequence[bool]) -> list[Tensor | None]:
        """The inputs' gradients: one transposed solve, then one vector-Jacobian product."""
        job, model = self.job, self.model
        weights = self.solve(grad_z[None], transposed=True, keep_held=False)[0]
        if not isinstance(model, TracedModel):
            z = job.z if self.all_solved else job.z.where(self.solved[:, None], 0.0)
            return block_gradients(model.trace, z, weights, job.inputs, wanted)
        pullback = model.pullback(wanted)
        assert pullback is not None
        tape, matrices = pullback
        runner = self.backends.evaluation.runner(tape, grad_z.device)
        assert runner is not None
        chosen = [i for i, is_wanted in enumerate(wanted) if is_wanted]
        unwanted = {f"gradient{i}" for i, is_wanted in enumerate(wanted) if not is_wanted}
        names = [name for name in tape.outputs if name not in unwanted]
        final = {f"gradient{i}" for i in chosen if len(job.inputs[i]) > 1}
        passing = sum(len(tape.outputs[name]) for name in names if name not in final)
        step = max(1, _GRADIENT_BYTES // (8 * passing + runner.bytes_per_instance + 1))
        pieces: dict[int, list[Tensor]] = {i: [] for i in chosen}
        for start in range(0, len(job), step):
            rows = slice(start, start + step)
            inputs = job.select(rows).inputs
            results = runner([job.z[rows], weights[rows], *inputs], names, 3)
            found = dict(zip(names, results, strict=True))
            for result in () if self.all_solved else results:
                result.masked_fill_(~self.solved[rows, None], 0.0)
            for i in chosen:
                pieces[i].append(_gradient(i, inputs[i], found, matrices))
        return [_join(pieces[i], len(x)) if i in pieces else None for i, x in enumerate(job.inputs)]


def _gradient(i: int, x: Tensor, found: dict[str, Tensor], matrices: list[Matrix]) -> Tensor:
    """That of input i, from a pullback's outputs. It is summed if all instances share `x`."""
    gradient = found.get(f"gradient{i}")
    if gradient is None:
        gradient = torch.zeros_like(x)
    elif len(gradient) > len(x):
        gradient = gradient.sum(0, keepdim=True)
    for j, matrix in enumerate(matrices):
        if matrix.store == i:
            left = found[f"left{j}"].reshape(len(x), -1, matrix.rows)
            right = found[f"right{j}"].reshape(len(x), -1, matrix.columns)
            positions = matrix.positions(functools.partial(torch.arange, device=x.device))
            gradient.index_add_(1, positions.flatten(), (left.mT @ right).flatten(1))
    return gradient


def _with_columns(job: Job, rhs: Tensor, solutions: Tensor) -> Job:
    # Lazy negations and zeros have no memory of their own for a kernel to read.
    columns = rhs.clone() if rhs.is_neg() or not rhs.data_ptr() else rhs
    return replace(
        job, status=job.status.clone(), columns=columns.contiguous(), solutions=solutions
    )


def _join(pieces: list[Tensor], batch: int) -> Tensor:
    if len(pieces) == 1:
        return pieces[0]
    return torch.cat(pieces).sum(0, keepdim=True) if batch == 1 else torch.cat(pieces)
