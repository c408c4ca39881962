"""One call of a layer, below autograd."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import Shape
from ..backends.native._job import as_rows
from ._run import Run
from ._schedule import Schedule
from ._verdicts import certify, judge_close_calls


class Call(Run):
    def forward(
        self, shape: Shape, start: Tensor | None, inputs: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor | None]:
        model = self.backends.model
        problem = self.backends.compiled
        given = [(x.resolve_neg() if x.is_neg() else x).contiguous() for x in inputs]
        if model.index_check and all(shape):
            model.index_check(list(map(as_rows, given, problem.sizes)))
        given = model.problem._prepare(given, model.patterns)
        z = self.solve(shape, start, model.compressed(given))
        if self.unsettled:
            self.settle(given)
            if self.is_late:
                self.schedule.pass_turn(self.results[0], self.results[1])
        if not (players := problem.cost_count):
            return z, None
        return z, self.costs((*shape, players))

    def settle(self, given: Sequence[Tensor]) -> None:
        """Pass the last verdicts. `given` has the inputs before they were compressed."""
        if self.backends.compiled.affine and not self.is_late:
            certify(self)
        judge_close_calls(self, list(map(as_rows, given, self.backends.model.sizes)))

    def fields(self) -> list[Tensor]:
        """Each instance's status, iterations, certificate, doubts and residual."""
        words = self.results
        numbers = self.results.view(np.float64)
        columns = words[0, ...], words[1, ...], words[2, ...], words[3, ...], numbers[4, ...]
        return list(map(torch.from_numpy, columns))

    def costs(self, shape: Shape) -> Tensor:
        costs = torch.from_numpy(self.results[5:].view(np.float64).reshape(shape))
        return costs if self.schedule.is_on_host else costs.to(self.device)

    def prepare(self, schedule: Schedule, batch: int, inputs: Sequence[Tensor]) -> None:
        """Compile all that this call's schedule, or one for its derivative, could need."""
        schedule.prepare(batch, inputs, not self.settings.smoothing)

    def derivative_kinds(self, batch: int) -> list[tuple[bool, bool]]:
        """Whether its factors are of a condensed problem, and whether they are lost: each case."""
        condensed = {False, any(row.on == "condensed" for row in self.schedule.rows)}
        return list(itertools.product(condensed, {False, self.settings.time_limit is not None}))
