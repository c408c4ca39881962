"""Natural units from a problem's own numbers, whatever units it was written in.

    minimise Σ weight (x[row] - x[column] - log |entry|)²          unit = exp(x)

The sum is over the Jacobian's entries, and over F's constant parts as one more column, whose unit
is 1. Equilibration alone starts from the user's units and, on the sparse matrices of optimality
conditions, never forgets them. This fit does, as Curtis and Reid's (1972) does for a matrix.
It is kernel code, for one instance.
"""

import math
from typing import NamedTuple

import numpy as np

from ...compiler.ir._kernels import Indices
from ...kernels._language import Memory, add_at, largest, span, total
from ...solver._constants import NO_LIMIT

_MOST_STEPS = 200
_SETTLED = 1e-3  # the change of a logarithm at which the fit ends
_WIDEST = 70.0  # the largest logarithm of a unit


class Fit(NamedTuple):
    """The unknowns are the logarithms of z's units, then of F's, and then a zero. The terms are the
    entries, and then the constant parts.
    """

    size: int  # of z and F
    order: int  # of the matrix, with any hidden unknowns
    entry_count: int
    rows: Memory  # these two are from `unknowns_of_terms`
    columns: Memory
    entries: Memory
    f: Memory
    z: Memory
    units: Memory  # the result: those of z, and then of F
    # Spare space, with the lengths of `spare_lengths`.
    weights: Memory
    constants: Memory  # by the unknown of their row
    x: Memory
    inverse: Memory  # of the normal equations' diagonal
    residual: Memory
    direction: Memory
    product: Memory

    def term_count(self) -> int:
        return self.entry_count + self.order

    def unknown_count(self) -> int:
        return 2 * self.order + 1

    def magnitude(self, term: int) -> float:
        is_entry = term < self.entry_count
        value = abs(self.entries[term]) if is_entry else self.constants[self.rows[term]]
        return value if value < math.inf else 0.0

    def misfit(self, term: int) -> float:
        """The logarithm of its size in the present units, or 0 if it has no weight."""
        if self.weights[term] == 0.0:
            return 0.0
        return math.log(self.magnitude(term)) + self.x[self.columns[term]] - self.x[self.rows[term]]

    def gap(self, term: int) -> float:
        """What `direction` takes from its misfit."""
        return self.direction[self.rows[term]] - self.direction[self.columns[term]]


def unknowns_of_terms(order: int, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """Those of each term's row and of its column, from the Jacobian's pattern."""
    return order + np.r_[rows, np.arange(order)], np.r_[columns, np.full(order, 2 * order)]


def spare_lengths(order: int, entry_count: int) -> dict[str, int]:
    """In the order of the fields."""
    vectors = "constants", "x", "inverse", "residual", "direction", "product"
    return {"weights": entry_count + order, **dict.fromkeys(vectors, 2 * order + 1)}


def fit_units(fit: Fit) -> None:
    """Set `units`, in which the entries and the constant parts are as near 1 as they can be."""
    _find_constants(fit)
    for k in span(fit.unknown_count()):
        fit.x[k] = 0.0
    for term in span(fit.term_count()):
        fit.weights[term] = 1.0 if fit.magnitude(term) > 0.0 else 0.0
    _solve_least_squares(fit)
    for term in span(fit.term_count()):  # what came out tiny now counts for little
        fit.weights[term] /= 1.0 + (min(fit.misfit(term), 0.0) / 3.0) ** 2
    _solve_least_squares(fit)
    for i in span(fit.size):
        fit.units[i] = _unit(fit.x[i])
        fit.units[fit.size + i] = _unit(fit.x[fit.order + i])


def _unit(logarithm: float) -> float:
    return math.exp(min(max(logarithm, -_WIDEST), _WIDEST))


def _find_constants(fit: Fit) -> None:
    """|F - J z|, where that is neither rounding error nor a huge limit."""
    terms = fit.product
    for i in span(fit.order):
        fit.constants[fit.order + i] = fit.f[i] if i < fit.size else 0.0
        terms[fit.order + i] = 0.0
    for e in span(fit.entry_count):
        if fit.columns[e] < fit.size and fit.magnitude(e) > 0.0:
            term = fit.entries[e] * fit.z[fit.columns[e]]
            add_at(fit.constants, fit.rows[e], -term)
            add_at(terms, fit.rows[e], abs(term))
    for i in span(fit.order):
        row = fit.order + i
        constant = abs(fit.constants[row])
        counts = 1e-9 * terms[row] < constant < NO_LIMIT * (1.0 + terms[row])
        fit.constants[row] = constant if counts else 0.0


def _solve_least_squares(fit: Fit) -> None:
    """Conjugate gradients from `x`, preconditioned by the diagonal."""
    count = fit.unknown_count()
    _set_up_equations(fit)
    before = 1.0
    for _ in range(_MOST_STEPS):
        size = 0.0
        longest = 0.0
        for k in span(count):
            step = fit.inverse[k] * fit.residual[k]
            size = total(size, step * fit.residual[k])
            longest = largest(longest, abs(step))
        if longest <= _SETTLED:
            break
        for k in span(count):
            fit.direction[k] = fit.inverse[k] * fit.residual[k] + size / before * fit.direction[k]
        before = size
        length = size / _multiply_direction(fit)
        for k in span(count):
            fit.x[k] += length * fit.direction[k]
            fit.residual[k] -= length * fit.product[k]
    for k in span(count):
        fit.x[k] = fit.x[k] if math.isfinite(fit.x[k]) else 0.0


def _set_up_equations(fit: Fit) -> None:
    for k in span(fit.unknown_count()):
        fit.inverse[k] = fit.residual[k] = fit.direction[k] = 0.0
    for term in span(fit.term_count()):
        add_at(fit.residual, fit.rows[term], fit.weights[term] * fit.misfit(term))
        add_at(fit.inverse, fit.rows[term], fit.weights[term])
    for e in span(fit.entry_count):  # the last unknown gets no equation, and so stays zero
        add_at(fit.residual, fit.columns[e], -fit.weights[e] * fit.misfit(e))
        add_at(fit.inverse, fit.columns[e], fit.weights[e])
    for k in span(fit.unknown_count()):
        fit.inverse[k] = 1.0 / fit.inverse[k] if fit.inverse[k] > 0.0 else 0.0


def _multiply_direction(fit: Fit) -> float:
    """Set `product`. Returns the curvature along `direction`."""
    curvature = 0.0
    for k in span(fit.unknown_count()):
        fit.product[k] = 0.0
    for term in span(fit.term_count()):
        gap = fit.gap(term)
        add_at(fit.product, fit.rows[term], fit.weights[term] * gap)
        curvature = total(curvature, fit.weights[term] * gap * gap)
    for e in span(fit.entry_count):
        add_at(fit.product, fit.columns[e], -fit.weights[e] * fit.gap(e))
    return curvature
