"""`RecedingHorizon.plan` around the solver of exported C."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..compiler._model import Model
from ..kernels._language import Memory
from ..kernels._memory import Array
from ..planning._shift import one_step_on
from ..planning._stages import Stages
from ._operands import TracedFunction
from ._solver import Solver


class Planner:
    """`controls` has the plan in force: a row for each step, with every agent's controls."""

    def __init__(self, model: Model, stages: Stages, solver: Solver, applied: Array) -> None:
        """`applied` is where the problem reads `previous_control`."""
        layout = model.compiled.layout
        declared = len(model.problem.params)
        pointers = solver.problem_inputs.pointers[:declared]
        self.solver = solver
        self.first, self.second, self.shares = one_step_on(layout.parts, layout.size)
        self.width = sum(stages.control_sizes)
        self.size = stages.horizon * self.width
        self.controls: Memory = Array("controls", self.size)
        self.applied: Memory = applied
        self.scenarios = stages.tree.scenarios
        self.belief: Memory = pointers[-1]  # of a contingency game
        own = [part.positions() for part in layout.parts if part.name == "controls"]
        self.places = np.concatenate(own, -1).ravel()

        def traced(what: str, function: Callable[..., Tensor]) -> TracedFunction:
            def of_flat(*flat: Tensor) -> Tensor:
                return function(*model.arguments(flat)).flatten()

            return TracedFunction(what, of_flat, model.sizes[:declared], pointers)

        self.idle = traced("idle controls", lambda *x: torch.cat(stages.idle_controls(*x), -1))
        self.limits = None
        if layout.leader is not None:
            self.limits = traced("control bounds", stages.control_limits)

    def plan(self, max_iterations: float, tol: float, options: int) -> None:
        solver = self.solver
        has_plan = solver.has_solution != 0
        for k in range(self.width):
            self.applied[k] = self.controls[k]
        self.shift()
        solver.solve(max_iterations, tol, options)
        if solver.is_usable():
            first = self.size * self.likeliest()
            for k in range(self.size):
                self.controls[k] = solver.z[self.places[first + k]]
            self.keep_within_bounds(first)
        else:
            self.fall_back(self.size - self.width if has_plan else 0)

    def shift(self) -> None:
        """Start from the last solution, one step on."""
        solver = self.solver
        solver.start_at_the_last()
        for i in range(solver.shown if solver.is_usable() else 0):
            moved = solver.z[self.first[i]]
            solver.start[i] = moved + self.shares[i] * (solver.z[self.second[i]] - moved)

    def likeliest(self) -> int:
        found = 0
        for scenario in range(1, self.scenarios):
            if self.belief[scenario] > self.belief[found]:
                found = scenario
        return found

    def keep_within_bounds(self, first: int) -> None:
        """As `RecedingHorizon._within_bounds`."""
        if self.limits is not None and not self.solver.is_solved():
            self.limits.run()
            for k in range(self.size):
                lower = self.limits[first + k]
                upper = self.limits[self.scenarios * self.size + first + k]
                self.controls[k] = min(max(self.controls[k], lower), upper)

    def fall_back(self, kept: int) -> None:
        """Keep to so many entries of the last plan, and then idle."""
        self.idle.run()
        for k in range(kept):
            self.controls[k] = self.controls[k + self.width]
        for k in range(kept, self.size):
            self.controls[k] = self.idle[k]
