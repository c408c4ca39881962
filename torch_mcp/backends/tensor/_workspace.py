"""The solver's workspace as tensors: a column for each instance."""

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ...solver._arithmetic import EVERY_ROW, Operand, Row, Vector, where
from ...solver._constants import NON_FINITE_INPUT, RUNNING
from ...solver._records import Kind, Record
from ...solver._scaling import stiffness
from ...solver._workspace import Options, Workspace
from .._structure import HIDDEN_DIAGONAL, STEEPEST, Structure
from ..native._clock import now
from ..native._job import REPORTED, Outcome, Work, select
from ._evaluators import Evaluator
from ._system import System, may_read

_RESULTS = list(Outcome.fields)
_VECTORS = Kind.VARIABLES, Kind.OUTPUT, Kind.BOUNDS


class Rows:
    """A vector, `(..., rows, batch)`. Assignment rebinds it, so values read earlier stay valid."""

    def __init__(self, value: Tensor) -> None:
        self.value = value

    def __getitem__(self, rows: Row) -> Tensor:
        return self.value.index_select(-2, rows) if isinstance(rows, Tensor) else self.value

    def __setitem__(self, rows: Row, value: Operand) -> None:
        assert rows is EVERY_ROW and isinstance(value, Tensor), (
            "use add_at to write some of the rows"
        )
        shape = self.value.shape[-2:]
        self.value = value if value.shape[-2:] == shape else value.expand(*value.shape[:-2], *shape)


class TensorWorkspace(Workspace):
    """Holds one chunk of a job. Finished instances are dropped, so the work shrinks with them."""

    def __init__(
        self, structure: Structure, evaluator: Evaluator, system: System, work: Work, own: Record
    ) -> None:
        """It takes all of `work`'s members, and writes their outcomes on `close`."""
        self._evaluator = evaluator
        self._system = system
        self._work = work
        self.own = own
        self.corners = structure.corners()
        device = work.target.device
        self._pattern = structure.on(device)
        self._hidden = structure.compiled.hidden
        self._may_be_nan = structure.compiled.may_be_nan
        self._kinds = structure.extended.on(device).kind[:, None]
        self._outcomes = _moved(work.outcomes[work.members], device)
        self._members = _moved(work.members, device)
        self._inputs = select(work.inputs, self._members)
        self._rows = torch.arange(len(work.members), device=device)  # of the outcomes
        self._visits = self._column_visits = 0
        self._has_jacobian = False
        self._factorized: Tensor | None = None  # the last diagonal
        # The fields that differ between instances. None stands for this one, to avoid a cycle.
        self._columns: list[tuple[Record | None, str]] = []
        vars(self).update(structure.facts(), **{x: work.context.job[x] for x in Options.fields})
        self.ones = work.target.new_ones(1, len(work.members))
        self._allocate(self)
        self._allocate(own)
        self._admit()

    def _allocate(self, record: Record) -> None:
        for name, kind in record.fields.items():
            if isinstance(kind, type):
                self._allocate(vars(record).setdefault(name, kind()))
            elif kind in (Kind.INDICES, Kind.NUMBERS):
                values = getattr(self._pattern, name)
                setattr(record, name, Rows(values if kind is Kind.INDICES else values[:, None]))
            elif kind is Kind.INSTANCE or kind in _VECTORS:
                rows = Rows(self.ones.expand(self.m if kind is Kind.BOUNDS else self.n, -1))
                setattr(record, name, self.ones if kind is Kind.INSTANCE else rows)
                self._columns.append((None if record is self else record, name))

    def _admit(self) -> None:
        work = self._work
        members = self._members
        self.z[EVERY_ROW] = 0.0 * self.ones if work.source is None else work.source[members].T
        self.status, self.iterations = self._outcomes.T[:2, None].clone()
        if work.units is not None:
            self.unit_z, self.unit_f = (Rows(units[members].T) for units in work.units)
        for i, values in enumerate(self._inputs):
            if i not in self._may_be_nan:
                self.status = self.status.masked_fill(values.isnan().any(1), NON_FINITE_INPUT)
        limits = self._evaluator.limits(self._point(), self._inputs)
        self.lower, self.upper, self.guess = (Rows(values.T) for values in limits)

    def _hand_in(self) -> None:
        if self._work.columns is not None:
            self._outcomes[:, 0] = self.status.reshape(-1, len(self._rows)).amax(0)
            return
        self._work.target.index_copy_(0, self._members, self.z[EVERY_ROW].T)
        costs = self.objective if self.quadratic else self._costs.T
        found = torch.cat([*(getattr(self, name) for name in _RESULTS), costs])
        self._outcomes.index_copy_(0, self._rows, found.T)

    def close(self) -> None:
        self._work.outcomes[self._work.members] = self._outcomes.cpu().numpy()

    def _point(self) -> Tensor:
        """z as `(batch, n)`."""
        return self.z[EVERY_ROW].T.contiguous()

    def refill(self) -> bool:
        self._visits += 1
        if self._visits == 1:
            return True
        running = (self.status[0] == RUNNING).nonzero()[:, 0]  # a step's one wait for the device
        if len(running) < len(self._rows):
            self._hand_in()
            if len(running):
                self._keep(running)
        return len(running) > 0

    def _keep(self, members: Tensor) -> None:
        self._members, self._rows = self._members[members], self._rows[members]
        self._inputs = select(self._inputs, members)
        self._system.select(members)
        for record, name in self._columns:
            if isinstance(field := getattr(record or self, name), Rows):
                field.value = field.value.T[members].T
            else:
                setattr(record or self, name, field[:, members])

    def admitted(self) -> bool:
        return self._visits == 1

    def next_group(self) -> bool:
        self._visits += 1
        if self._visits > 1:
            self._hand_in()
        return self._visits == 1

    def next_columns(self, rhs: Vector) -> bool:
        assert self._work.columns is not None and self._work.solutions is not None
        self._column_visits += 1
        if self._column_visits == 1:
            rhs[EVERY_ROW] = self._work.columns[:, self._members].mT
        else:
            self._work.solutions.index_copy_(1, self._members, self.dz[EVERY_ROW].mT)
        return self._column_visits == 1

    def any(self, mask: Tensor) -> bool:
        return not may_read(mask) or bool(mask.any())

    def surely(self, mask: Tensor) -> bool:
        return bool(mask.any())

    def evaluate(self) -> None:
        f, self._costs = self._evaluator.values(self._point(), self._inputs)
        counted = self._costs if self.leader < 0 else self._costs[:, self.leader, None]
        self.f[EVERY_ROW] = f.T
        self.cost = counted.sum(1)[None]

    def differentiate(self) -> None:
        if not (self.affine and self._has_jacobian):
            values = self._evaluator.jacobian(self._point(), self._inputs)
            self._system.load(values.nan_to_num_(torch.nan, STEEPEST, -STEEPEST))
            self._has_jacobian = True

    def multiply(self, vector: Vector, result: Vector, transposed: bool, absolute: bool) -> None:
        """Each product carries the values of hidden unknowns one definition further."""
        x = self._extended(vector[EVERY_ROW], 0.0).mT
        n = self.n
        product = self._system.multiply(x, transposed, absolute)
        for _ in range(self._hidden.depth):
            ends = self._pattern.definitions, torch.arange(n, x.shape[-1], device=x.device)
            read, written = ends[::-1] if transposed else ends
            step = product[..., read]
            step = (
                step - 2 * x[..., written] if absolute else -self._pattern.definition_signs * step
            )
            x = x.index_add(-1, written, step)
            product = self._system.multiply(x, transposed, absolute)
        result[EVERY_ROW] = product[..., :n].mT

    def _extended(self, rows: Tensor, value: float) -> Tensor:
        return pad(rows, (0, 0, 0, self._hidden.size), value=value) if self._hidden.size else rows

    def factorize(self, mask: Tensor, primal: float, equality: float, inequality: float) -> None:
        if 0 < self.deadline <= now():
            self.max_iterations = 0.0
        delta = where(self._kinds == 0, primal, where(self._kinds == 1, equality, inequality))
        diagonal = self._extended(self.diagonal[EVERY_ROW], HIDDEN_DIAGONAL)
        units = stiffness(self, EVERY_ROW)
        diagonal = diagonal + delta * (self._extended(units, 1.0) if self.scaled else units)
        self._system.factorize(diagonal.T, mask[0])
        self._factorized = diagonal.T

    def negative_pivots(self, mask: Tensor) -> Tensor:
        if self._factorized is None or not self.any(mask):
            return 0.0 * self.ones
        return self.ones * self._system.is_bent(self._factorized, mask[0])

    def keep_factors(self, mask: Tensor) -> None:
        """The backend keeps the whole system."""

    def solve(self, vector: Vector, transposed: bool) -> None:
        rhs = self._extended(vector[EVERY_ROW], 0.0).mT
        solution = self._system.solve(rhs.reshape(-1, *rhs.shape[-2:]), transposed)
        vector[EVERY_ROW] = solution.reshape(rhs.shape)[..., : self.n].mT

    def report(self) -> None:
        history = self._work.history
        if history is not None and self._rows[0] == 0 and self.status[0, 0] == RUNNING:
            line = int(self.steps[0, 0]) - 1
            history[line : line + 1] = torch.stack([getattr(self, name)[0, 0] for name in REPORTED])


def _moved(array: NDArray, device: torch.device) -> Tensor:
    return torch.from_numpy(array).to(device)
