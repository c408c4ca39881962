"""The interior point loop. Every backend and every method runs this function."""

from typing import NamedTuple, Protocol

from ._arithmetic import Value, is_finite, where
from ._constants import (
    DIVERGED,
    FEASIBLE_ONLY,
    INFEASIBLE,
    ITERATION_LIMIT,
    NO_SOLUTION,
    RUNNING,
    SOLVED,
    STALLED,
    UNDEFINED_START,
)
from ._iterate import load_start
from ._records import Record
from ._residual import is_feasible, magnitude, residual, rules_out_solution
from ._workspace import Workspace


class Rule(Protocol):
    """The method: a NamedTuple of numbers. It may have a `state_class`, the record that it owns."""

    @property
    def scaled(self) -> bool:
        """Whether it works in `Units`."""

    def start(self, ws: Workspace, mask: Value) -> None:
        """Place these instances' slacks and duals, and evaluate F."""

    def step(self, ws: Workspace, mask: Value) -> Value | None:
        """Move these instances, and evaluate F. The Jacobian is current. A rule that has worked
        out the new `residual` returns it.
        """

    def gives_up(self, ws: Workspace, mask: Value) -> Value:
        """Which of them have stopped making progress. It may set their `status`, to say why."""


class Program(Protocol):
    """What a backend runs over a job: a NamedTuple of settings, with the record that it owns."""

    @property
    def scaled(self) -> bool: ...

    @property
    def state_class(self) -> type[Record]: ...

    def run(self, ws: Workspace) -> None: ...


class InteriorPoint(NamedTuple):
    rule: Rule

    @property
    def scaled(self) -> bool:
        return self.rule.scaled

    @property
    def state_class(self) -> type[Record]:
        return getattr(self.rule, "state_class", Record)

    def run(self, ws: Workspace) -> None:
        """Take Newton steps until each instance has a status."""
        while ws.refill():
            if ws.admitted():
                begin(ws, self.rule, ws.fresh > 0.0)
            running = ws.status == RUNNING
            ws.differentiate()
            error = self.rule.step(ws, running)
            ws.steps = where(running, ws.steps + 1.0, ws.steps)
            ws.iterations = where(running, ws.iterations + 1.0, ws.iterations)
            ws.error = residual(ws) if error is None else error
            ws.report()
            ws.status = where(running, verdict(ws, self.rule, running), ws.status)


def begin(ws: Workspace, rule: Rule, fresh: Value) -> None:
    load_start(ws, fresh)
    fresh = fresh & (ws.status == RUNNING)
    ws.steps = where(fresh, 0.0, ws.steps)
    rule.start(ws, fresh)
    ws.error = residual(ws)
    status = where(ws.iterations >= ws.max_iterations, ITERATION_LIMIT, RUNNING)
    status = where(is_finite(ws.error), status, UNDEFINED_START)
    ws.status = where(fresh, where(ws.error <= ws.goal, SOLVED, status), ws.status)


def verdict(ws: Workspace, rule: Rule, running: Value) -> Value:
    stopped = rule.gives_up(ws, running) | ~is_finite(ws.error)
    status = where(stopped & (ws.status == RUNNING), STALLED, ws.status)
    if ws.affine or ws.any(running & stopped):
        growth = magnitude(ws, ws.z) / ws.start_size
        status = where(stopped & (growth > 1e6), DIVERGED, status)
        far = running & ~stopped & (growth > 1e2)  # a rule that stops may have moved z from F
        if ws.affine and ws.any(far):
            status = diagnose(ws, far, status)
    out_of_steps = (status == RUNNING) & (ws.iterations >= ws.max_iterations)
    return where(ws.error <= ws.goal, SOLVED, where(out_of_steps, ITERATION_LIMIT, status))


def diagnose(ws: Workspace, mask: Value, status: Value) -> Value:
    """The status of an affine problem, if its last step shows that it has no solution."""
    mask = mask & rules_out_solution(ws, 1.0)
    if ws.any(mask):
        status = where(mask, where(is_feasible(ws), FEASIBLE_ONLY, NO_SOLUTION), status)
        status = where(mask & rules_out_solution(ws, 0.0), INFEASIBLE, status)
    return status
