"""Accurate solves from inexact factors, by iterative refinement.

    r = rhs - (J + diagonal) dz          dz += factors⁻¹ r

The factors are of a regularized or an earlier matrix, and r is of the true one.
"""

from ._arithmetic import Value, Vector, is_finite, largest, span, where
from ._residual import magnitude
from ._scaling import in_solution_units
from ._workspace import Workspace


def linear_residual(ws: Workspace, rhs: Vector, result: Vector, transposed: bool) -> None:
    ws.multiply(ws.dz, result, transposed, False)
    for i in span(ws.n):
        result[i] = rhs[i] - result[i] - ws.diagonal[i] * ws.dz[i]


def correct(ws: Workspace, mask: Value, r: Vector, transposed: bool) -> tuple[Value, Value]:
    """Overwrite r with its solution, and add that to `dz`. Returns the size of each.

    What is not finite in the correction is left out, and makes its size infinite.
    """
    ws.solve(r, transposed)
    change = length = 0.0 * ws.ones
    for i in span(ws.n):
        ws.dz[i] = where(mask & is_finite(r[i]), ws.dz[i] + r[i], ws.dz[i])
        change = largest(change, in_solution_units(ws, i, r[i], transposed))
        length = largest(length, in_solution_units(ws, i, ws.dz[i], transposed))
    return change, length


def solve_refined(ws: Workspace, mask: Value, sweeps: int) -> None:
    """Overwrite `dz` with its solution, refined for as long as each sweep halves the residual."""
    rhs, r = ws.scratch_a, ws.scratch_b
    if sweeps > 0:
        for i in span(ws.n):
            rhs[i] = ws.dz[i]
    ws.solve(ws.dz, False)
    if sweeps > 0:
        size = magnitude(ws, rhs)
        before = 1e30 * size
        for _ in range(sweeps):
            linear_residual(ws, rhs, r, False)
            left = magnitude(ws, r)
            mask = mask & is_finite(left) & (left > 1e-13 * size) & (left < 0.5 * before)
            if not ws.surely(mask):
                break
            correct(ws, mask, r, False)
            before = left
