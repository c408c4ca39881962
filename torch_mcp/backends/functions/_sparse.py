"""A sparse QP's F for one instance, from its Jacobian's entries in compressed rows.

    entries[target] = Σ factor * input[position]          over the terms with that target

The constants of F follow the entries, and are sums of terms too.
"""

import numpy as np

from ...compiler._problem import CompiledProblem
from ...solver._arithmetic import Value, compact, inlined
from ...solver._constants import NON_FINITE_INPUT
from ...solver._records import Count
from ..native._across import read_across
from ..native._lanes import Pointer
from ..native._protocols import apply_signs
from ..native._records import Positions, Weights
from ..native._workspace import NativeWorkspace
from ._blocks import QuadraticFunction, constants, limits, matrix


class SparseQp(QuadraticFunction):
    term_count: Count
    term_places: Positions  # of each: its input, its position there, and its entry
    term_factors: Weights
    row_starts: Positions
    columns: Positions
    given_bounds: Count
    bounds_input: Count  # the lower ones. The upper follow

    def __init__(self, problem: CompiledProblem) -> None:
        assert problem.terms is not None
        (rows, self.columns), coefficients, sources, self.term_factors = problem.terms
        super().__init__(problem, len(rows) + problem.size)
        starts = np.cumsum([0, *problem.sizes])
        inputs = np.searchsorted(starts, sources, "right") - 1
        self.term_places = np.stack([inputs, sources - starts[inputs], coefficients], axis=1)
        self.row_starts = np.searchsorted(rows, np.arange(problem.size + 1))
        self.term_count = len(sources)
        self.work = 2 * len(rows)
        self.given_bounds = problem.given_bounds
        self.bounds_input = len(problem.sizes) - 2

    def admit(self, ws: NativeWorkspace) -> None:
        entries = matrix(ws)
        count = self.row_starts[ws.n]
        has_nan = False
        for e in range(count + ws.n):
            entries[e] = 0.0
        for t in range(self.term_count):
            j = self.term_places[3 * t]
            position = self.term_places[3 * t + 1]
            value = _input_entry(ws, j, position)
            entries[self.term_places[3 * t + 2]] += self.term_factors[t] * value
            has_nan |= bool(value != value)
        for i in range(ws.n):
            constants(ws)[i] = entries[count + i]
        for side in range(2):
            for i in range(self.given_bounds):
                limits(ws)[side * ws.n + i] = _input_entry(ws, self.bounds_input + side, i)
        if has_nan:
            ws.status = NON_FINITE_INPUT * ws.ones

    def multiply(
        self,
        ws: NativeWorkspace,
        vector: Pointer,
        result: Pointer,
        transposed: bool,
        absolute: bool,
    ) -> None:
        if transposed and not absolute:  # which differs only by signs
            apply_signs(ws, ws.signs, vector)
        _multiply(self, ws, vector, result, absolute)
        if transposed and not absolute:
            apply_signs(ws, ws.signs, vector)
            apply_signs(ws, ws.signs, result)


@inlined
def _input_entry(ws: NativeWorkspace, j: int, position: int) -> Value:
    offset = ws.job.inputs[2 * j + 1] * ws.instance
    return read_across(ws.job.inputs[2 * j] + 8 * position, offset, True, 0.0)


@compact
def _multiply(own: SparseQp, ws: NativeWorkspace, x: Pointer, y: Pointer, absolute: bool) -> None:
    entries = matrix(ws)
    for i in range(ws.n):
        value = 0.0
        if absolute:
            for e in range(own.row_starts[i], own.row_starts[i + 1]):
                value += abs(entries[e] * x[own.columns[e]])
        else:
            for e in range(own.row_starts[i], own.row_starts[i + 1]):
                value += entries[e] * x[own.columns[e]]
        y[i] = value
