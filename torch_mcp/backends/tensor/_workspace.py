"""The solver's workspace as tensors: a column for each instance."""

from typing import Any

import torch
from torch import Tensor

from ...solver._arithmetic import EVERY_ROW, where
from ...solver._job import REPORTED, Job
from ...solver._workspace import NON_FINITE_INPUT, RUNNING, Kind, Workspace, fields
from .._structure import JOB_FIELDS, STEEPEST, Structure
from ._evaluators import Evaluator
from ._system import System, may_read

_FIELDS = fields(Workspace)


class Rows:
    """A vector, `(..., rows, batch)`. Assignment rebinds it, so values read earlier stay valid."""

    def __init__(self, value: Tensor) -> None:
        self.value = value

    def __getitem__(self, rows: Any) -> Tensor:
        return self.value if rows is EVERY_ROW else self.value.index_select(-2, rows)

    def __setitem__(self, rows: Any, value: Tensor) -> None:
        assert rows is EVERY_ROW, "use add_at to write some of the rows"
        shape = self.value.shape[-2:]
        self.value = value if value.shape[-2:] == shape else value.expand(*value.shape[:-2], *shape)

    def by_instance(self) -> Tensor:
        return self.value.mT


class TensorWorkspace(Workspace):
    """Holds one chunk of a job. Finished instances are dropped, so the work shrinks with them."""

    def __init__(
        self, structure: Structure, evaluator: Evaluator, system: System, job: Job, scaled: bool
    ) -> None:
        self._evaluator, self._system, self._job = evaluator, system, job
        self._inputs = job.inputs
        self._pattern = structure.on(job.z.device)
        self._instances = torch.arange(len(job), device=job.z.device)
        self._visits = self._column_visits = 0
        self._has_jacobian = False
        self._factorized: Tensor | None = None  # the last diagonal
        vars(self).update(structure.constants())
        vars(self).update(zip(JOB_FIELDS, structure.describe(job, scaled), strict=True))
        self.ones = job.z.new_ones(1, len(job))
        for name, kind in _FIELDS.items():
            if kind is Kind.INSTANCE:
                setattr(self, name, self.ones)
            elif kind is Kind.INDICES:
                setattr(self, name, Rows(getattr(self._pattern, name)))
            elif kind is Kind.NUMBERS:
                setattr(self, name, Rows(getattr(self._pattern, name)[:, None]))
            elif kind in (Kind.VARIABLES, Kind.OUTPUT, Kind.BOUNDS):
                setattr(
                    self,
                    name,
                    Rows(self.ones.expand(self.m if kind is Kind.BOUNDS else self.n, -1)),
                )
        self._admit()

    def _admit(self) -> None:
        job = self._job
        self.z[EVERY_ROW] = (job.z.clone() if job.has_start else torch.zeros_like(job.z)).T
        self.iterations, self.status = job.iterations[None].double(), job.status[None].double()
        if job.units is not None:
            self.unit_z, self.unit_f = (Rows(units.T) for units in job.units)
        for values in self._inputs:
            self.status = self.status.masked_fill(values.isnan().any(1), NON_FINITE_INPUT)
        limits = self._evaluator.limits(self._point(), self._inputs)
        self.lower, self.upper, self.guess = (Rows(values.T) for values in limits)

    def _hand_in(self) -> None:
        job, instances = self._job, self._instances
        job.status.index_copy_(0, instances, self.status.reshape(-1, len(instances)).amax(0).long())
        if job.columns is None:
            job.z.index_copy_(0, instances, self.z.by_instance())
            job.iterations.index_copy_(0, instances, self.iterations[0].long())
            job.residual.index_copy_(0, instances, self.error[0])
            job.uneven.index_copy_(0, instances, self.uneven[0])
            job.bent.index_copy_(0, instances, self.bent[0])

    def _point(self) -> Tensor:
        """z as `(batch, n)`. On a GPU instances lie side by side, for coalesced reads."""
        z = self.z.value
        return z.T.contiguous() if z.is_cpu else z.contiguous().T

    def refill(self) -> bool:
        self._visits += 1
        if self._visits == 1:
            return True
        running = (self.status[0] == RUNNING).nonzero()[:, 0]  # a step's one wait for the device
        if len(running) < len(self._instances):
            self._hand_in()
            if len(running):
                self._keep(running)
        return len(running) > 0

    def _keep(self, members: Tensor) -> None:
        self._instances = self._instances[members]
        self._inputs = [x if len(x) == 1 else x[members] for x in self._inputs]
        self._system.select(members)
        for name, kind in _FIELDS.items():
            field = getattr(self, name)
            if kind is Kind.INSTANCE:
                setattr(self, name, field[:, members])
            elif kind in (Kind.VARIABLES, Kind.OUTPUT, Kind.BOUNDS):
                field.value = field.value.T[members].T

    def admitted(self) -> bool:
        return self._visits == 1

    def next_group(self) -> bool:
        self._visits += 1
        if self._visits > 1:
            self._hand_in()
            if self._job.columns is None:
                self._job.objective.copy_(self.objective.T if self.quadratic else self._costs)
        return self._visits == 1

    def next_columns(self) -> bool:
        assert self._job.columns is not None and self._job.solutions is not None
        self._column_visits += 1
        if self._column_visits == 1:
            self.rhs[EVERY_ROW] = self._job.columns.mT
        else:
            self._job.solutions.copy_(self.dz.by_instance())
        return self._column_visits == 1

    def any(self, mask: Tensor) -> bool:
        return not may_read(mask) or bool(mask.any())

    def surely(self, mask: Tensor) -> bool:
        return bool(mask.any())

    def evaluate(self) -> None:
        f, self._costs = self._evaluator.values(self._point(), self._inputs)
        self.f[EVERY_ROW], self.cost = f.T, self._costs.sum(1)[None]

    def differentiate(self) -> None:
        if not (self.affine and self._has_jacobian):
            values = self._evaluator.jacobian(self._point(), self._inputs)
            self._system.load(values.nan_to_num_(torch.nan, STEEPEST, -STEEPEST))
            self._has_jacobian = True

    def multiply(self, vector: Rows, result: Rows, transposed: bool, absolute: bool) -> None:
        result[EVERY_ROW] = self._system.multiply(vector.by_instance(), transposed, absolute).mT

    def factorize(self, mask: Tensor, primal: float, equality: float, inequality: float) -> None:
        kinds = self._pattern.shift_kind[:, None]
        shift = where(kinds == 0, primal, where(kinds == 1, equality, inequality))
        diagonal = self.diagonal.value + shift * (
            self.stiffness.value if self.scaled else self.ones
        )
        self._system.factorize(diagonal.T, mask[0])
        self._factorized = diagonal.T

    def is_bent(self, mask: Tensor) -> Tensor:
        if self._factorized is None or not self.any(mask):
            return mask & ~mask
        return mask & self._system.is_bent(self._factorized, mask[0])

    def keep_factors(self, mask: Tensor) -> None:
        """The backend keeps the whole system."""

    def solve(self, vector: Rows, transposed: bool) -> None:
        rhs = vector.by_instance()
        solution = self._system.solve(rhs.reshape(-1, *rhs.shape[-2:]), transposed)
        vector[EVERY_ROW] = solution.reshape(rhs.shape).mT

    def report(self) -> None:
        history = self._job.history
        if history is not None and self._instances[0] == 0 and self.status[0, 0] == RUNNING:
            line = int(self.steps[0, 0]) - 1
            history[line : line + 1] = torch.stack([getattr(self, name)[0, 0] for name in REPORTED])
