"""A factorization on lanes that runs machine code written for its pattern, a front at a time."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...solver._arithmetic import Value, minimum, span, where
from ...solver._records import Count
from .._structure import Structure
from ..native._code import Symbol, link
from ..native._lanes import Pointer, rows_from
from ..native._llvm import Effort
from ..native._machine import refuse_unreachable
from ..native._pointers import address_of, call
from ..native._protocols import Factorization, apply_signs, kept_factors, reads_kept
from ..native._records import Integers, Offsets, Rows, Weights
from ..native._tables import Table
from ..native._target import ROW_BYTES
from ..native._workspace import NativeWorkspace
from ._eliminations import ARGUMENTS, write_fronts
from ._fronts import Fronts

# The words that describe a front in `Frontal.fronts`.
ELIMINATE, FORWARD, BACKWARD, VARIABLES, SOURCES, TARGETS, COLUMNS, WORDS = range(8)


class Frontal(Factorization):
    """See `Fronts`, and `_front_writer.py` for the equations."""

    effort = Effort.LEAN
    calls_blas = False
    front_count: Count
    fronts: Integers
    variables: Offsets
    sources: Offsets  # slots
    targets: Offsets
    pivot_places: Offsets
    pivot_signs: Weights  # `inertia_signs`, by column
    twin: Count  # where U begins, or 0 if L serves for it
    factor_size: Count
    factors: Rows
    deltas: Rows
    unit_stiffness: Rows

    def __init__(self, structure: Structure, plan: Fronts, lane_count: int) -> None:
        problem = structure.compiled
        length = int(plan.pivot_places[-1])
        assert problem.tape is not None
        self.twin = 0 if problem.symmetric else length
        self.factor_size = self.factors = self.twin + length
        refuse_unreachable(ROW_BYTES * self.factor_size)
        recipe = plan.shapes, lane_count
        code = link(recipe, lambda: write_fronts(*recipe), Effort.STRAIGHT)
        self.fronts = [
            (*(Symbol(code, f"{name}{shape}") for name in ARGUMENTS), *places)
            for shape, *places in plan.calls
        ]
        self.front_count = len(plan.calls)
        self.variables = plan.variables
        self.targets = plan.targets
        self.sources = problem.tape.outputs["jacobian"][np.array(plan.sources, np.int64)]
        self.pivot_places = plan.pivot_places
        self.pivot_signs = structure.inertia_signs[plan.order]
        self.deltas = 6
        self.unit_stiffness = structure.n
        self.work = plan.performed

    def kept_size(self, inputs: Sequence[Tensor]) -> int:
        return self.factor_size

    def set_up(self, table: Table) -> None:
        table.memory["unit_stiffness"][:] = 1.0

    def factorize(self, ws: NativeWorkspace, mask: Value) -> None:
        for kind in range(3):
            self.deltas[kind] = ws.deltas[kind]
            self.deltas[3 + kind] = ws.deltas[0]
        self.deltas[5] = minimum(ws.deltas[0], ws.deltas[2])
        lower = self.factors
        upper = rows_from(self.factors, self.twin)
        stiffness = ws.stiffness if ws.scaled else self.unit_stiffness
        for at in range(0, WORDS * self.front_count, WORDS):
            first = self.fronts[at + COLUMNS]
            arguments = (
                address_of(self.variables) + 4 * self.fronts[at + VARIABLES],
                address_of(self.sources) + 4 * self.fronts[at + SOURCES],
                address_of(self.targets) + 4 * self.fronts[at + TARGETS],
                rows_from(lower, first), rows_from(upper, first), lower, upper,
                ws.slots, ws.diagonal, stiffness, self.deltas,
            )  # fmt: skip
            call(self.fronts[at + ELIMINATE], arguments)

    def solve(self, ws: NativeWorkspace, vector: Pointer, transposed: bool) -> None:
        lower = kept_factors(ws, self.factor_size) if reads_kept(ws) else self.factors
        upper = rows_from(lower, self.twin)
        if transposed:
            lower, upper = upper, lower
        if transposed and not self.twin:
            apply_signs(ws, ws.signs, vector)
        for front in range(self.front_count):
            self.substitute(WORDS * front, FORWARD, lower, vector)
        for front in range(self.front_count - 1, -1, -1):
            self.substitute(WORDS * front, BACKWARD, upper, vector)
        if transposed and not self.twin:
            apply_signs(ws, ws.signs, vector)

    def substitute(self, at: int, way: int, factor: Pointer, vector: Pointer) -> None:
        variables = address_of(self.variables) + 4 * self.fronts[at + VARIABLES]
        call(
            self.fronts[at + way], (variables, rows_from(factor, self.fronts[at + COLUMNS]), vector)
        )

    def negative_pivots(self, ws: NativeWorkspace, mask: Value) -> Value:
        negative = 0.0 * ws.ones
        for k in range(ws.order):
            negative += where(self.factors[self.pivot_places[k]] < 0.0, self.pivot_signs[k], 0.0)
        return negative

    def keep(self, ws: NativeWorkspace, mask: Value) -> None:
        kept = kept_factors(ws, self.factor_size)
        for e in span(self.factor_size):
            kept[e] = where(mask, self.factors[e], kept[e])
