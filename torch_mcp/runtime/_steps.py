"""Performing the steps that the driver hands back to Python."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backends.native._clock import now
from ..backends.native._job import REPORTED, Factors, Work, select
from ..backends.native._tables import Context
from ..solver._constants import SOLVED, SOLVED_TO_ROUNDING
from ..solver._loop import InteriorPoint
from ..solver.polish._polish import Polish
from ._driver import BEST, GIVEN, OUTCOME_SIZE, STANDING_SIZE, Standing
from ._schedule import Schedule

_MOST_LINES = 2000  # of an iteration table
_PENDING = Standing.positions["is_pending"]


class Tensors(NamedTuple):
    """A batch, as the driver has it by address. The first three are z."""

    given: Tensor | None
    best: Tensor
    trial: Tensor
    inputs: list[Tensor]
    ledger: NDArray[np.float64]
    members: NDArray[np.int64]
    columns: Tensor | None
    solutions: Tensor | None


class Performer:
    def __init__(self, schedule: Schedule, context: Context, batch: Tensors, verbose: bool) -> None:
        self._schedule = schedule
        self._context = context
        self._batch = batch
        self._verbose = verbose
        self._units: Tensor | None = None
        self._history: Tensor | None = None

    def keep_pending(self) -> None:
        batch = self._batch
        if not self._schedule.is_on_host and len(
            better := np.flatnonzero(batch.ledger[:, _PENDING])
        ):
            batch.best[better] = batch.trial[better]
            batch.ledger[:, _PENDING] = 0

    def perform(self, step: np.void, factors: Factors) -> None:
        """The driver's present step. If it can do that itself next time, it is told how."""
        batch = self._batch
        job = self._context.job
        position = job["position"]
        is_first = job["is_first"]
        row, program, _ = self._schedule.tasks[position]
        members = batch.members[: job["count"]]
        target = batch.best if is_first else batch.trial
        self.keep_pending()
        if job["deadline"] and not step["launch"]:  # set-up does not count against it
            before = now()
            self._schedule.prepare_step(
                position, target.shape[0], batch.inputs, not job["smoothing"], self._context
            )
            job["deadline"] += now() - before
        if isinstance(program, str):
            self._work_out(program, members, target)
            return
        backend = self._schedule.backend(
            position, target.shape[0], batch.inputs, not job["smoothing"]
        )
        if self._verbose and isinstance(program, InteriorPoint):
            self._history = torch.from_numpy(np.full((_MOST_LINES, len(REPORTED)), -1.0))
            job["history_size"] = _MOST_LINES
            job["history"] = self._history.data_ptr()
        width = OUTCOME_SIZE + job["players"]
        outcomes = batch.ledger[:, STANDING_SIZE + (0 if is_first else width) :][:, :width]
        source = {GIVEN: batch.given, BEST: batch.best}.get(int(step["source"]), target)
        points = source if job["has_start"] else None, target, self._units if row.natural else None
        work = Work(
            self._context,
            batch.inputs,
            members,
            outcomes,
            *points,
            *batch[-2:],
            factors,
            self._history,
        )
        backend.run(program, work)
        if not (self._verbose or step["launch"]):
            for name, value in backend.link(program, self._context).items():
                step[name] = value
        if self._verbose and isinstance(program, Polish) and step["verdict"]:
            _print_table(row.name, backend.name, self._history, outcomes[members])
            self._history = None
            job["history_size"] = 0

    def _work_out(self, what: str, members: NDArray[np.int64], target: Tensor) -> None:
        best = self._batch.best
        points = self._schedule.backends.points(target.device)
        inputs = select(self._batch.inputs, members)
        if what in ("units", "fitted"):
            if self._units is None:
                self._units = best.new_empty(2, *best.shape)
                self._context.job["fitted"] = self._units.data_ptr()
            z = best if what == "units" else target
            self._units[:, members] = points.units(z[members], inputs)
        else:
            target[members] = points.vertices(len(members), inputs)


def _print_table(
    name: str, backend: str, history: Tensor | None, outcomes: NDArray[np.float64]
) -> None:
    status, _, error = outcomes.T[:3]
    print(f"attempt {name!r} on backend {backend!r}, first of {len(status)} instances:")
    print(f"{'iteration':>10}{'residual':>16}{'barrier':>16}{'step':>16}{'regularization':>16}")
    for iteration, *values in [] if history is None else history[history[:, 0] >= 0].tolist():
        print(f"{iteration:10.0f}" + "".join(f"{value:16.2e}" for value in values))
    solved = np.isin(status, (SOLVED, SOLVED_TO_ROUNDING)).sum()
    print(f"{'polish':>10}{error[0]:16.2e}\nsolved {solved} of {len(status)}")
