"""The compiled entry points. Each is built on first use and cached on disk."""

from collections.abc import Callable
from typing import Any

import numba

from ...solver._curvature import examine
from ...solver._loop import interior_point
from ...solver._polish import polish
from ...solver._sensitivity import solve_linearized
from .._native import compile_kernel
from . import _verbs  # noqa: F401 (registers the verbs)
from ._interpreter import run_stage
from ._lanes import write_across
from ._state import state_at
from ._traffic import load_inputs, take_group

_compiled: dict[tuple[Any, ...], Callable[..., bool]] = {}


# Each entry takes the address of a state's table, and returns whether the job is finished.


def _interior_point(table: int, rule: Any) -> bool:
    ws = state_at(table)
    interior_point(ws, rule)
    return ws.fuel >= 0


def _polish(table: int, settings: Any) -> bool:
    ws = state_at(table)
    polish(ws, settings)
    return ws.fuel >= 0


def _examine(table: int, settings: Any) -> bool:
    ws = state_at(table)
    examine(ws, settings)
    return ws.fuel >= 0


def _solve_linearized(table: int, settings: Any) -> bool:
    ws = state_at(table)
    solve_linearized(ws, settings)
    return ws.fuel >= 0


def run_tape(table: int, request: tuple[int, int]) -> bool:
    """Run `stage_count` stages."""
    ws = state_at(table)
    stage_count, output_count = request
    for _ in range(ws.fuel):
        if not take_group(ws):
            return True
        held = ws.instance < ws.batch
        load_inputs(ws, held)
        for stage in range(stage_count):
            run_stage(ws, stage)
        for j in range(output_count):
            address, size, first = ws.outputs[3 * j], ws.outputs[3 * j + 1], ws.outputs[3 * j + 2]
            for i in range(size):
                write_across(address + 8 * i, size * ws.instance, held, ws.output[first + i])
    return False


_ENTRIES: dict[Any, Any] = {
    interior_point: _interior_point,
    polish: _polish,
    examine: _examine,
    solve_linearized: _solve_linearized,
    run_tape: run_tape,
}


def kernel(program: Callable[..., Any], settings: Any) -> Callable[..., bool]:
    """The compiled form of `program` for settings of this class."""
    key = program, type(settings)
    if key not in _compiled:
        # The cache cannot see edits to a researcher's own rule.
        is_ours = type(settings).__module__.startswith(("torch_mcp.", "builtins"))
        signature = numba.int64, numba.typeof(settings)
        _compiled[key] = compile_kernel(
            _ENTRIES[program], signature, type(settings).__name__, is_ours
        )
    return _compiled[key]
