"""One call of a layer, below autograd."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import Shape
from ..backends._job import as_rows
from ._run import Run
from ._verdicts import certify, judge_close_calls


class Call(Run):
    def forward(
        self, shape: Shape, start: Tensor | None, inputs: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor | None]:
        model, problem = self.backends.model, self.backends.compiled
        given = [(x.resolve_neg() if x.is_neg() else x).contiguous() for x in inputs]
        if model.index_check and all(shape):
            model.index_check(list(map(as_rows, given, problem.sizes)))
        given = model.problem._prepare(given, model.patterns)
        z = self.solve(shape, start, model.compressed(given))
        if self.unsettled:
            if problem.affine and not self.is_late:
                certify(self)
            judge_close_calls(self, list(map(as_rows, given, model.sizes)))
        if not (players := problem.cost_count):
            return z, None
        costs = torch.from_numpy(self.results[5:].view(np.float64).reshape(*shape, players))
        return z, costs if z.is_cpu else costs.to(z.device)
