"""The workspace's verbs, as methods of the native state."""

import functools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload_method

from ...compat._numba import INNER_OPTIONS
from ...solver._arithmetic import Value, exp, log, where
from . import _math, _traffic
from ._lanes import LANES, any_lane, define_twice, lane_by_lane, llvm
from ._parts import (
    ABSOLUTE,
    BEND,
    DIFFERENTIATE,
    EVALUATE,
    FACTORIZE,
    KEEP,
    MULTIPLY,
    SOLVE,
    TRANSPOSED,
    is_stopping,
    perform,
)
from ._state import State, StateType


def admitted(ws: State) -> bool:
    return ws.newcomers > 0


def any_(ws: State, mask: Value) -> bool:
    return any_lane(mask)


def surely(ws: State, mask: Value) -> bool:
    return any_lane(mask)


def evaluate(ws: State) -> None:
    perform(ws, ws.function, EVALUATE, ws.z, ws.z, 0)


def differentiate(ws: State) -> None:
    perform(ws, ws.function, DIFFERENTIATE, ws.z, ws.z, 0)


def multiply(ws: State, vector: Any, result: Any, transposed: bool, absolute: bool) -> None:
    options = TRANSPOSED * transposed + ABSOLUTE * absolute
    perform(ws, ws.function, MULTIPLY, vector, result, options)


def factorize(ws: State, mask: Value, primal: float, equality: float, inequality: float) -> None:
    if any_lane(mask) and not is_stopping(ws):
        ws.shifts[0], ws.shifts[1], ws.shifts[2] = primal, equality, inequality
        ws.chosen = where(mask, 1.0, 0.0)
        perform(ws, ws.algebra, FACTORIZE, ws.z, ws.z, 0)


def is_bent(ws: State, mask: Value) -> Value:
    if any_lane(mask):
        ws.chosen = where(mask, 1.0, 0.0)
        perform(ws, ws.algebra, BEND, ws.z, ws.z, 0)
    return mask & (ws.negative > 0.0)


def keep_factors(ws: State, mask: Value) -> None:
    if ws.writes_kept:
        ws.chosen = where(mask, 1.0, 0.0)
        perform(ws, ws.algebra, KEEP, ws.z, ws.z, 0)


def solve(ws: State, vector: Any, transposed: bool) -> None:
    if not is_stopping(ws):
        perform(ws, ws.algebra, SOLVE, vector, vector, TRANSPOSED * transposed)


def _add_verb(verb: Callable[..., Any]) -> None:
    resolve = functools.wraps(verb)(lambda *_: verb)
    overload_method(StateType, verb.__name__.rstrip("_"), jit_options=INNER_OPTIONS)(resolve)


def _add_rule_method(name: str) -> None:
    """A step rule's methods are compiled from its own class."""

    @overload_method(types.BaseNamedTuple, name, strict=False, jit_options=INNER_OPTIONS)
    def resolve(self: Any, ws: Any, mask: Any) -> Any:
        return getattr(self.instance_class, name, None)


define_twice(exp, LANES, (LANES,), lane_by_lane("exp"), llvm("exp"))
define_twice(log, LANES, (LANES,), _math.log, llvm("log"))
for _verb in (
    *(admitted, any_, surely, evaluate, differentiate, multiply),
    *(factorize, is_bent, keep_factors, solve),
    *(_traffic.refill, _traffic.next_group, _traffic.next_columns, _traffic.report),
):
    _add_verb(_verb)
for _name in ("start", "step", "gives_up"):
    _add_rule_method(_name)
