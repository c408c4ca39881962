"""The workspace's verbs, as methods of the SIMD state."""

import functools
import math
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload_method

from ...solver._arithmetic import Value, exp, log, where
from ...solver._jit import INNER_OPTIONS
from .._structure import STEEPEST
from . import _lu, _math, _traffic
from ._interpreter import run_stage
from ._lanes import LANES, any_lane, define, lane_by_lane
from ._state import State, StateType


def admitted(ws: State) -> bool:
    return ws.newcomers > 0


def any_(ws: State, mask: Value) -> bool:
    return any_lane(mask)


def surely(ws: State, mask: Value) -> bool:
    return any_lane(mask)


def evaluate(ws: State) -> None:
    run_stage(ws, 1)
    cost = 0.0 * ws.ones
    for player in range(ws.cost_count):
        cost += ws.costs[player]
    ws.cost = cost


def differentiate(ws: State) -> None:
    run_stage(ws, 2)
    for e in range(ws.varying_count):
        slope = ws.slots[ws.varying_slots[e]]
        slope = where(slope == math.inf, STEEPEST, where(slope == -math.inf, -STEEPEST, slope))
        ws.slots[ws.varying_slots[e]] = slope


def multiply(ws: State, vector: Any, result: Any, transposed: bool, absolute: bool) -> None:
    slots, entries, starts, columns = ws.slots, ws.jacobian_slots, ws.row_starts, ws.columns
    if transposed:
        for i in range(ws.n):
            result[i] = 0.0
        for i in range(ws.n):
            value = vector[i]
            for e in range(starts[i], starts[i + 1]):
                term = slots[entries[e]] * value
                result[columns[e]] += abs(term) if absolute else term
    else:
        for i in range(ws.n):
            value = 0.0 * ws.ones
            for e in range(starts[i], starts[i + 1]):
                term = slots[entries[e]] * vector[columns[e]]
                value += abs(term) if absolute else term
            result[i] = value


def _add_verb(verb: Callable[..., Any]) -> None:
    resolve = functools.wraps(verb)(lambda *_: verb)
    overload_method(StateType, verb.__name__.rstrip("_"), jit_options=INNER_OPTIONS)(resolve)


def _add_rule_method(name: str) -> None:
    """A step rule's methods are compiled from its own class."""

    @overload_method(types.BaseNamedTuple, name, strict=False, jit_options=INNER_OPTIONS)
    def resolve(self: Any, ws: Any, mask: Any) -> Any:
        return getattr(self.instance_class, name, None)


define(exp, LANES, (LANES,), lane_by_lane("exp"))
define(log, LANES, (LANES,), _math.log)
for _verb in (
    *(admitted, any_, surely, evaluate, differentiate, multiply),
    *(_lu.factorize, _lu.is_bent, _lu.keep_factors, _lu.solve),
    *(_traffic.refill, _traffic.next_group, _traffic.next_columns, _traffic.report),
):
    _add_verb(_verb)
for _name in ("start", "step", "gives_up"):
    _add_rule_method(_name)
