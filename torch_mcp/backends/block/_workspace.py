"""The solver's workspace for one instance: the one that is `first` in its job."""

from typing import Any

import numpy as np

from ...kernels._frame import Frame
from ...kernels._language import Memory, Refusal, alone, span
from ...kernels._memory import Cell, Scalar
from ...kernels._values import Aggregate
from ...solver._arithmetic import Value
from ...solver._constants import RUNNING
from ...solver._loop import Program
from ...solver._records import Record
from ...solver._workspace import Options, Workspace
from .._structure import Structure
from ..native._job import Outcome
from ..native._lanes import rows_from
from ..native._pointers import address_of, floats_at
from ._binding import allocate, stretch

_COUNTERS = "visits", "column"  # of calls that admit, and of right-hand sides
_FORWARDED = "lower", "upper", "guess", "differentiate", "multiply", "solve"
_OBJECTIVES = len(Outcome.fields)


class Algebra:
    """What a workspace asks of its problem. Most methods are the verbs of the same names."""

    structure: Structure
    slots: Memory  # z, and then F
    lower: Memory
    upper: Memory
    guess: Memory
    costs: Memory
    cost_count = 0
    whole: Memory = None  # all of z, if this problem has only a part of it
    whole_size: int
    kept_size = 0  # floats that an instance keeps for its derivative

    def admit(self, ws: "BlockWorkspace") -> None:
        """Take up the selected instance. It may set the status."""

    def evaluate(self, ws: "BlockWorkspace") -> None:
        raise NotImplementedError

    def differentiate(self) -> None:
        pass

    def multiply(self, vector: Memory, result: Memory, transposed: bool, absolute: bool) -> None:
        raise NotImplementedError

    def complete(self) -> None:
        """Set `whole`."""

    def factorize(self, ws: "BlockWorkspace", deltas: tuple[float, float, float]) -> None:
        raise NotImplementedError

    def solve(self, vector: Memory, transposed: bool) -> None:
        raise NotImplementedError

    def negative_pivots(self) -> float:
        """As `Factorization.negative_pivots`."""
        return 0.0

    def keep(self, ws: "BlockWorkspace") -> None:
        pass


class BlockWorkspace(Workspace):
    def __init__(self, algebra: Algebra, job: Any, scaled: bool) -> None:
        """Workspaces take turns, and so may share their memory."""
        structure = algebra.structure
        self.algebra = algebra
        self.job = job
        self.label = "scaled" if scaled else "plain"
        self.owner = *algebra.slots.owner, self
        self.states: dict[type[Record], Record] = {}
        given = vars(self)
        given.update(structure.facts(), **{name: getattr(job, name) for name in Options.fields})
        given.update({name: getattr(algebra, name) for name in _FORWARDED})
        given.update(scaled=scaled, ones=1.0, corners=structure.corners(), z=algebra.slots)
        given["f"] = stretch(algebra.slots, self.n)
        kept = structure.compiled.kept
        self.own_rows = np.arange(self.n) if kept is None else kept
        self.is_folded = kept is not None
        given.update({x: Cell(x, Scalar.WORD, self.owner, is_replicated=True) for x in _COUNTERS})
        allocate(self, self.owner, self.n, self.m)

    def state(self, kind: type[Record]) -> Record:
        if kind not in self.states:
            self.states[kind] = kind()
            allocate(self.states[kind], (*self.owner, kind), self.n, self.m)
        return self.states[kind]

    def perform(self, program: Program) -> None:
        self.visits = 0
        program.run(self)

    def refill(self) -> bool:
        self.visits += 1
        self.fresh = self.admitted() * self.ones
        if self.admitted():
            self.admit()
        elif self.status != RUNNING:
            self.hand_in()
            return False
        return True

    def admitted(self) -> bool:
        return self.visits == 1

    def next_group(self) -> bool:
        self.visits += 1
        if self.admitted():
            self.admit()
        else:
            self.hand_in()
        return self.admitted()

    def next_columns(self, rhs: Memory) -> bool:
        job = self.job
        if self.column > 0:
            solution = self.point(job.solutions + 8 * (self.column - 1) * job.batch * self.n)
            for i in span(self.n):
                solution[i] = self.dz[i]
        if self.column < job.column_count:
            given = self.point(job.columns + 8 * self.column * job.batch * self.n)
            for i in span(self.n):
                rhs[i] = given[i]
        self.column += 1
        return self.column <= job.column_count

    def point(self, address: int) -> Memory:
        """This instance's row of a batch of z."""
        return rows_from(floats_at(address), self.algebra.whole_size * self.job.first)

    def admit(self) -> None:
        outcome = self.job.outcome()
        self.status = outcome.status
        self.iterations = outcome.iterations
        self.uneven = self.suspect = self.objective = 0.0 * self.ones
        self.column = 0
        if self.has_start:
            start = self.point(self.job.source)
            for i in span(self.n):
                self.z[i] = start[self.own_rows[i] if self.is_folded else i]
        if self.scaled:
            self.load_units()
        self.algebra.admit(self)

    def load_units(self) -> None:
        job = self.job
        for i in span(self.n):
            self.unit_z[i] = self.unit_f[i] = self.stiffness[i] = 1.0
        if job.fitted and job.units:
            for i in span(self.n):
                self.unit_z[i] = job.natural_units[i]
                self.unit_f[i] = job.natural_units[self.n + i]

    def hand_in(self) -> None:
        algebra = self.algebra
        outcome = self.job.outcome()
        outcome.status = self.status
        if self.job.column_count:
            return
        with alone():
            outcome.iterations = self.iterations
            outcome.error = self.error
            outcome.uneven = self.uneven
            outcome.suspect = self.suspect
            objectives = rows_from(floats_at(address_of(outcome)), _OBJECTIVES)
            for k in range(1 if self.quadratic else algebra.cost_count):
                objectives[k] = self.objective if self.quadratic else algebra.costs[k]
        algebra.complete()
        target = self.point(self.job.target)
        for i in span(algebra.whole_size):
            target[i] = algebra.whole[i] if self.is_folded else self.z[i]

    def any(self, mask: Value) -> bool:
        return bool(mask)

    surely = any

    def evaluate(self) -> None:
        self.algebra.evaluate(self)

    def factorize(self, mask: Value, primal: float, equality: float, inequality: float) -> None:
        self.job.watch_clock()
        self.job.hear_of_step(self.iterations)
        if mask:
            self.algebra.factorize(self, (primal, equality, inequality))

    def negative_pivots(self, mask: Value) -> Value:
        return self.ones * (self.algebra.negative_pivots() if mask else 0.0)

    def keep_factors(self, mask: Value) -> None:
        if mask and self.job.kept:
            self.algebra.keep(self)

    def report(self) -> None:
        self.job.hear_of_step(self.iterations)


def find_state(frame: Frame, ws: object, owner: object) -> Record:
    """The kernel compiler's meaning of `state_of`."""
    kind = getattr(owner.kind, "state_class", None) if isinstance(owner, Aggregate) else None
    if not (isinstance(ws, BlockWorkspace) and isinstance(kind, property) and kind.fget):
        raise Refusal("state_of takes the workspace, and a rule with a state_class property")
    return ws.state(kind.fget(None))
