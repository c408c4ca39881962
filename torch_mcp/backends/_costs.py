"""Estimates of one Newton step on each CPU backend, for `backend="auto"`."""

import math

from ..compiler._form import Form
from .simd._lanes import WIDTH
from .simd._ordering import Ordering

# Seconds, fitted to `benchmarks/run.py suite=backends`.
_PYTHON_STEP = 1.0e-3
_SIMD_MULTIPLY_ADD, _SIMD_ENTRY, _SIMD_ENTRY_UNCACHED = 0.4e-9, 3e-9, 10e-9
_DENSE_MULTIPLY_ADD, _DENSE_ENTRY = 0.04e-9, 6e-9
_KLU_MULTIPLY_ADD, _KLU_ENTRY, _TENSOR_VARIABLE = 0.7e-9, 20e-9, 150e-9
_CACHED_ENTRIES = 30_000  # rows of lanes in a core's second-level cache


def step_seconds(form: Form, ordering: Ordering | None, batch: int) -> dict[str, float]:
    """With no ordering, the factors are taken to be full."""
    n = form.size
    slots = 0 if form.tape is None else form.tape.slot_count
    entries, work = (
        (ordering.entries + n, ordering.multiply_adds) if ordering else (n * n / 2, n**3 / 6)
    )
    sides = 1 if form.symmetric else 2
    rows = sides * entries + slots + 8 * n
    per_row = _SIMD_ENTRY if rows < _CACHED_ENTRIES else _SIMD_ENTRY_UNCACHED
    groups = math.ceil(batch / WIDTH)
    shared = _PYTHON_STEP + batch * n * _TENSOR_VARIABLE + groups * slots * per_row
    simd = groups * (sides * work * _SIMD_MULTIPLY_ADD + rows * per_row)
    return {
        **({} if form.tape is None else {"simd": simd}),
        "klu": shared + 2 * batch * (work * _KLU_MULTIPLY_ADD + entries * _KLU_ENTRY),
        "dense": shared + batch * (n**3 / 3 * _DENSE_MULTIPLY_ADD + n * n * _DENSE_ENTRY),
    }
