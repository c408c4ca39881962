"""Natural units from a problem's own numbers, whatever units it was written in.

    minimise Σ weight (x[row] - x[column] - log |entry|)²          unit = exp(x)

The sum is over the Jacobian's entries, and over F's constant parts as one more column, whose unit
is 1. Equilibration alone starts from the user's units and, on the sparse matrices of optimality
conditions, never forgets them. This fit does, as Curtis and Reid's (1972) does for a matrix.
It is kernel code, for one instance.
"""

import math
from typing import NamedTuple

from ._arithmetic import Memory
from ._constants import NO_LIMIT

_MOST_STEPS = 200
_SETTLED = 1e-3  # the change of a logarithm at which the fit ends
_WIDEST = 70.0  # the largest logarithm of a unit


class Fit(NamedTuple):
    """The unknowns are the logarithms of z's units, then of F's, and then a zero."""

    size: int  # of z and F
    order: int  # of the matrix, with any hidden unknowns
    entry_count: int
    rows: Memory
    columns: Memory
    entries: Memory
    f: Memory
    z: Memory
    units: Memory  # the result: those of z, and then of F
    # Spare space, with the lengths of `spare_lengths`.
    weights: Memory
    constants: Memory
    x: Memory
    inverse: Memory  # of the normal equations' diagonal
    residual: Memory
    direction: Memory
    product: Memory

    def ends(self, term: int) -> tuple[int, int]:
        """The unknowns of its row and of its column."""
        if term < self.entry_count:
            return self.order + self.rows[term], self.columns[term]
        return self.order + term - self.entry_count, 2 * self.order

    def magnitude(self, term: int) -> float:
        is_entry = term < self.entry_count
        value = abs(self.entries[term]) if is_entry else self.constants[term - self.entry_count]
        return value if value < math.inf else 0.0

    def misfit(self, term: int) -> float:
        """The logarithm of its size in the present units."""
        row, column = self.ends(term)
        return math.log(self.magnitude(term)) + self.x[column] - self.x[row]


def spare_lengths(order: int, entry_count: int) -> dict[str, int]:
    """In the order of the fields."""
    lengths = dict.fromkeys(("x", "inverse", "residual", "direction", "product"), 2 * order + 1)
    return {"weights": entry_count + order, "constants": order, **lengths}


def fit_units(fit: Fit) -> None:
    """Set `units`, in which the entries and the constant parts are as near 1 as they can be."""
    _find_constants(fit)
    for k in range(2 * fit.order + 1):
        fit.x[k] = 0.0
    for term in range(fit.entry_count + fit.order):
        fit.weights[term] = 1.0 if fit.magnitude(term) > 0.0 else 0.0
    _solve_least_squares(fit)
    for term in range(fit.entry_count + fit.order):  # what came out tiny now counts for little
        if fit.weights[term] > 0.0:
            fit.weights[term] = 1.0 / (1.0 + (min(fit.misfit(term), 0.0) / 3.0) ** 2)
    _solve_least_squares(fit)
    for i in range(fit.size):
        fit.units[i] = _unit(fit.x[i])
        fit.units[fit.size + i] = _unit(fit.x[fit.order + i])


def _unit(logarithm: float) -> float:
    return math.exp(min(max(logarithm, -_WIDEST), _WIDEST))


def _find_constants(fit: Fit) -> None:
    """|F - J z|, where that is neither rounding error nor a huge limit."""
    terms = fit.product
    for i in range(fit.order):
        fit.constants[i] = fit.f[i] if i < fit.size else 0.0
        terms[i] = 0.0
    for e in range(fit.entry_count):
        if fit.columns[e] < fit.size and fit.magnitude(e) > 0.0:
            term = fit.entries[e] * fit.z[fit.columns[e]]
            fit.constants[fit.rows[e]] -= term
            terms[fit.rows[e]] += abs(term)
    for i in range(fit.order):
        constant = abs(fit.constants[i])
        counts = 1e-9 * terms[i] < constant < NO_LIMIT * (1.0 + terms[i])
        fit.constants[i] = constant if counts else 0.0


def _solve_least_squares(fit: Fit) -> None:
    """Conjugate gradients from `x`, preconditioned by the diagonal."""
    count = 2 * fit.order + 1
    _set_up_equations(fit)
    before = 1.0
    for _ in range(_MOST_STEPS):
        size = 0.0
        longest = 0.0
        for k in range(count):
            step = fit.inverse[k] * fit.residual[k]
            size += step * fit.residual[k]
            longest = max(longest, abs(step))
        if longest <= _SETTLED:
            break
        for k in range(count):
            fit.direction[k] = fit.inverse[k] * fit.residual[k] + size / before * fit.direction[k]
        before = size
        length = size / _multiply_direction(fit)
        for k in range(count):
            fit.x[k] += length * fit.direction[k]
            fit.residual[k] -= length * fit.product[k]
    for k in range(count):
        fit.x[k] = fit.x[k] if math.isfinite(fit.x[k]) else 0.0


def _set_up_equations(fit: Fit) -> None:
    last = 2 * fit.order
    for k in range(last + 1):
        fit.inverse[k] = fit.residual[k] = fit.direction[k] = 0.0
    for term in range(fit.entry_count + fit.order):
        weight = fit.weights[term]
        if weight > 0.0:
            row, column = fit.ends(term)
            force = weight * fit.misfit(term)
            fit.residual[row] += force
            fit.residual[column] -= force
            fit.inverse[row] += weight
            fit.inverse[column] += weight
    for k in range(last + 1):
        fit.inverse[k] = 1.0 / fit.inverse[k] if k < last and fit.inverse[k] > 0.0 else 0.0


def _multiply_direction(fit: Fit) -> float:
    """Set `product`. Returns the curvature along `direction`."""
    curvature = 0.0
    for k in range(2 * fit.order + 1):
        fit.product[k] = 0.0
    for term in range(fit.entry_count + fit.order):
        row, column = fit.ends(term)
        gap = fit.direction[row] - fit.direction[column]
        fit.product[row] += fit.weights[term] * gap
        fit.product[column] -= fit.weights[term] * gap
        curvature += fit.weights[term] * gap * gap
    return curvature
