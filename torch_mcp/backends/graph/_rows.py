"""Rows of lanes, inside kernels whose workspace holds one instance."""

import math

from ...kernels._ir import Constant
from ...kernels._memory import Scalar
from ...kernels._primitives import pointer_to
from ...solver._arithmetic import Value, inlined, where
from ..native._intrinsics import LANES, PRIMITIVES
from ..native._lanes import Pointer, lane_of
from ..native._pointers import address_of
from ..native._target import WIDTH


def lanes_at(address: int) -> Pointer:
    raise NotImplementedError


def zero_row() -> Value:
    raise NotImplementedError


PRIMITIVES[lanes_at] = pointer_to(Scalar.LANES)
PRIMITIVES[zero_row] = lambda frame: Constant(0.0, LANES)


@inlined
def as_rows(floats: Pointer) -> Pointer:
    """The same memory, which must be aligned, a row of lanes at a time."""
    return lanes_at(address_of(floats))


@inlined
def lane_sum(lanes: Value) -> float:
    found = 0.0
    for lane in range(WIDTH):
        found += lane_of(lanes, lane)
    return found


@inlined
def lane_max(lanes: Value) -> float:
    """Of lanes that are not negative. NaN is passed over."""
    found = 0.0
    for lane in range(WIDTH):
        found = lane_of(lanes, lane) if lane_of(lanes, lane) > found else found
    return found


@inlined
def finite_or_zero(x: Value) -> Value:
    return where(abs(x) < math.inf, x, 0.0)


@inlined
def clear(rows: Pointer, count: int) -> None:
    for r in range(count):
        rows[r] = 0.0


@inlined
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for r in range(count):
        target[r] = source[r]
