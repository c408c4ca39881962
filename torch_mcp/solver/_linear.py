"""Accurate solves from inexact factors: iterative refinement against the unshifted matrix."""

import math
from typing import Any

from ._arithmetic import Value, is_finite, largest, portable, span, where
from ._residual import magnitude
from ._scaling import unit_f, unit_z
from ._workspace import Workspace


@portable
def linear_residual(ws: Workspace, transposed: bool) -> None:
    """Set `work` to `rhs` - (J + diagonal) `dz`."""
    ws.multiply(ws.dz, ws.work, transposed, False)
    for i in span(ws.n):
        ws.work[i] = ws.rhs[i] - ws.work[i] - ws.diagonal[i] * ws.dz[i]


@portable
def correct(ws: Workspace, mask: Value, transposed: bool) -> tuple[Value, Value]:
    """Solve for the residual in `work`, and add the result to `dz`. Returns the size of each.

    What is not finite in the correction is left out, and makes its size infinite.
    """
    ws.solve(ws.work, transposed)
    change = length = 0.0 * ws.ones
    for i in span(ws.n):
        step = ws.work[i]
        ws.dz[i] = where(mask & is_finite(step), ws.dz[i] + step, ws.dz[i])
        change = largest(change, solution_entry(ws, i, step, transposed))
        length = largest(length, solution_entry(ws, i, ws.dz[i], transposed))
    return change, length


@portable
def solution_size(ws: Workspace, vector: Any, transposed: bool) -> Value:
    size = 0.0 * ws.ones
    for i in span(ws.n):
        size = largest(size, solution_entry(ws, i, vector[i], transposed))
    return size


@portable
def solution_entry(ws: Workspace, i: Any, entry: Value, transposed: bool) -> Value:
    """Its size in natural units, or infinity for NaN."""
    entry = abs(entry)
    if ws.scaled:
        entry = entry * unit_f(ws, i) if transposed else entry / unit_z(ws, i)
    return where(is_finite(entry), entry, math.inf)


@portable
def solve_refined(ws: Workspace, mask: Value, sweeps: int) -> None:
    """Overwrite `dz` with its solution, refined for as long as each sweep halves the residual."""
    if sweeps > 0:
        for i in span(ws.n):
            ws.rhs[i] = ws.dz[i]
    ws.solve(ws.dz, False)
    if sweeps > 0:
        size = magnitude(ws, ws.rhs)
        before = 1e30 * size
        for _ in range(sweeps):
            linear_residual(ws, False)
            left = magnitude(ws, ws.work)
            mask = mask & is_finite(left) & (left > 1e-13 * size) & (left < 0.5 * before)
            if not ws.surely(mask):
                break
            correct(ws, mask, False)
            before = left
