"""The solver's programs, compiled. Each is built on first use and cached on disk."""

from collections.abc import Callable
from typing import Any

import numba

from ...solver._curvature import examine
from ...solver._loop import interior_point
from ...solver._polish import polish
from ...solver._sensitivity import solve_linearized
from .._native import awaits_caching, compile_kernel
from . import _verbs  # noqa: F401 (registers the verbs)
from ._state import State, StateType

_compiled: dict[tuple[Any, ...], Callable[..., bool]] = {}


# Each entry returns whether the job is finished.


def _interior_point(ws: State, rule: Any) -> bool:
    interior_point(ws, rule)
    return ws.fuel >= 0


def _polish(ws: State, settings: Any) -> bool:
    polish(ws, settings)
    return ws.fuel >= 0


def _examine(ws: State, settings: Any) -> bool:
    examine(ws, settings)
    return ws.fuel >= 0


def _solve_linearized(ws: State, settings: Any) -> bool:
    solve_linearized(ws, settings)
    return ws.fuel >= 0


_ENTRIES: dict[Any, Any] = {
    interior_point: _interior_point,
    polish: _polish,
    examine: _examine,
    solve_linearized: _solve_linearized,
}


def kernel(program: Callable[..., Any], settings: Any, lane_count: int) -> Callable[..., bool]:
    """The compiled form of a program, or of another entry, for settings of this class."""
    key = program, type(settings), lane_count
    if key not in _compiled:
        is_ours = type(settings).__module__.startswith(("torch_mcp.", "builtins"))
        signature = StateType(lane_count), numba.typeof(settings)
        variant = _variant(type(settings), lane_count)
        _compiled[key] = compile_kernel(_ENTRIES.get(program, program), signature, variant, is_ours)
    return _compiled[key]


def is_uncached(program: Callable[..., Any], settings: type, lane_count: int) -> bool:
    """Whether the disk cache lacks this kernel, and could take it."""
    return awaits_caching(_ENTRIES[program], _variant(settings, lane_count))


def _variant(settings: type, lane_count: int) -> str:
    return f"{settings.__name__}{lane_count}"
