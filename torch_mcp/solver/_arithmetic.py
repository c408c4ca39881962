"""The vocabulary of the solver, as it acts on tensors. The SIMD backend gives it a second meaning.

A loop `for i in span(n)` visits each row of a vector. On SIMD lanes a row is several instances'
values. On tensors the loop runs once, with every row at once, shaped `(n, batch)`. `largest` and
`total` reduce whatever rows a visit holds to one value for each instance.
"""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar

import torch

Function = TypeVar("Function", bound=Callable[..., Any])
Value = torch.Tensor  # in a kernel, lanes or one float
Operand = Value | float
Memory = Any  # a kernel's array, table or pointer. In Python it is only a description of those
Row = slice | int | Value  # all rows, one, or those that a vector of indices names

EVERY_ROW = slice(None)


class Vector(Protocol):
    def __getitem__(self, row: Row, /) -> Value: ...

    def __setitem__(self, row: Row, value: Operand, /) -> None: ...


_WHOLE = 1.5 * 2.0**52  # a sum with this has no fraction


def inlined(function: Function) -> Function:
    """For what a hot loop calls. In Python it stays as it is."""
    vars(function)["hint"] = "inlined"
    return function


def compact(function: Function) -> Function:
    """Its loops are short, and a compiler should neither unroll nor vectorize them."""
    vars(function)["hint"] = "compact"
    return function


def span(count: int) -> Iterable[Row]:
    return (EVERY_ROW,) if count else ()


def where(condition: Value, if_true: Operand, if_false: Operand) -> Value:
    if not isinstance(if_true, torch.Tensor) and not isinstance(if_false, torch.Tensor):
        if_true = torch.full((), if_true, dtype=torch.float64, device=condition.device)
    return torch.where(condition, if_true, if_false)


def maximum(a: Operand, b: Operand) -> Value:
    """The larger of `a` and `b`. A NaN in `b` is passed over; keep NaN out of `a`."""
    if isinstance(a, torch.Tensor) and isinstance(b, torch.Tensor):
        return torch.fmax(a, b)
    return torch.where(torch.as_tensor(b > a), b, a)


def minimum(a: Operand, b: Operand) -> Value:
    """The smaller of `a` and `b`, with NaN as in `maximum`."""
    if isinstance(a, torch.Tensor) and isinstance(b, torch.Tensor):
        return torch.fmin(a, b)
    return torch.where(torch.as_tensor(b < a), b, a)


def reciprocal(x: Value) -> Value:
    """1 / x to within rounding, for a finite x that is not zero. SIMD lanes have a quick way."""
    return 1.0 / x


def sqrt(x: Value) -> Value:
    return torch.sqrt(x)


def exp(x: Value) -> Value:
    return torch.exp(x)


def log(x: Value) -> Value:
    return torch.log(x)


def largest(so_far: Value, rows: Value) -> Value:
    """`maximum` over the rows and `so_far`. NaN is passed over."""
    top = rows.nan_to_num(-torch.inf, torch.inf, -torch.inf).amax(-2, keepdim=True)
    return maximum(so_far, top)


def total(so_far: Value, rows: Value) -> Value:
    return so_far + rows.sum(-2, keepdim=True)


def add_at(vector: Vector, row: Value, value: Value) -> None:
    """`vector[row] += value`, where a row may be named twice."""
    vector[EVERY_ROW] = vector[EVERY_ROW].index_add(-2, row, value)


def clamp(x: Value, low: Operand, high: Operand) -> Value:
    """`x` within its limits. NaN becomes `low`."""
    return minimum(high, maximum(low, x))


def rounded(x: Value) -> Value:
    """The nearest whole number, for an x below 2⁵¹."""
    return (x + _WHOLE) - _WHOLE


def is_finite(x: Value) -> Value:
    return abs(x) < 1e300
