"""What a Python expression stands for while it is translated.

A value is an IR expression, an `Aggregate` of values, or any other Python object. Such an object is
*static*: it exists only while compiling, and its attributes are read then.
"""

import ast
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from . import _operators
from ._ir import Address, Apply, Constant, Expression, Intrinsic, Load, Read, Variable, walk
from ._language import Refusal
from ._memory import Scalar

Value: TypeAlias = object


@dataclass(frozen=True)
class Aggregate:
    """A tuple of its `items`, or a record at the address that is its one item."""

    kind: type
    items: tuple[Value, ...]

    @property
    def is_tuple(self) -> bool:
        return issubclass(self.kind, tuple)


class Strip(NamedTuple):
    """As many adjacent rows as there are lanes. Those outside `mask` lie past the loop's end.

    A target that has strips gives a meaning to `Strip(first, stop)`, and to `operator.getitem` and
    `operator.setitem` with one for the row.
    """

    first: Expression
    mask: Expression


class Method(NamedTuple):
    function: Callable[..., object]
    receiver: Value


def expression(value: Value) -> Expression:
    if not isinstance(value, Expression):
        kind = value.kind if isinstance(value, Aggregate) else type(value)
        raise Refusal(f"a {kind.__name__} is used where a number is needed")
    return value


def items_of(value: Value, count: int | None = None) -> tuple[Value, ...]:
    if not (isinstance(value, Aggregate) and value.is_tuple):
        raise Refusal("a tuple is needed here")
    if count not in (None, len(value.items)):
        raise Refusal(f"{len(value.items)} values are unpacked into {count}")
    return value.items


def unpacked(target: ast.expr, value: Value) -> list[tuple[ast.expr, Value]]:
    """Each target inside this one, but for `_`, with its part of the value."""
    if isinstance(target, ast.Tuple):
        parts = zip(target.elts, items_of(value, len(target.elts)), strict=True)
        return [pair for part in parts for pair in unpacked(*part)]
    return [] if isinstance(target, ast.Name) and target.id == "_" else [(target, value)]


def leaves(value: Value) -> Iterator[Value]:
    if isinstance(value, Aggregate):
        for item in value.items:
            yield from leaves(item)
    else:
        yield value


def map_leaves(change: Callable[[str, Expression], Value], value: Value, name: str) -> Value:
    """With `change` applied to each expression in it, and to a name for that part."""
    if not isinstance(value, Aggregate):
        return change(name, value) if isinstance(value, Expression) else value
    labels = getattr(value.kind, "_fields", range(len(value.items)))
    names = [f"{name}.{label}" for label in labels] if value.is_tuple else [name]
    items = (map_leaves(change, x, own) for x, own in zip(value.items, names, strict=True))
    return Aggregate(value.kind, tuple(items))


def as_variables(value: Value, name: str, stays: Callable[[Expression], bool]) -> Value:
    """A like value, with a variable in place of each expression unless that `stays`."""
    return map_leaves(lambda own, x: x if stays(x) else Variable(own, x.type), value, name)


def is_fixed(x: Expression) -> bool:
    return isinstance(x, Constant | Address)


def is_switch(x: Expression) -> bool:
    """A function is compiled apart for each constant truth that it gets, but not for numbers."""
    return isinstance(x, Constant) and x.type == Scalar.BOOL


def reads_memory(x: Expression) -> bool:
    return any(isinstance(node, Load | Read | Apply | Intrinsic) for node in walk([x]))


def signature(value: Value) -> Hashable:
    """All of an argument that its function's code depends on."""
    if isinstance(value, Aggregate):
        return value.kind, *map(signature, value.items)
    if isinstance(value, Expression):
        return value if is_switch(value) else value.type
    return "static", id(value)


def unified(first: Value, second: Value, name: str) -> Value:
    """Variables that can hold either. What is fixed, and the same in both, stays."""
    return as_variables(_either(first, second), name, is_fixed)


def _either(first: Value, second: Value) -> Value:
    if isinstance(first, Aggregate) and isinstance(second, Aggregate):
        if first.kind is second.kind and len(first.items) == len(second.items):
            return Aggregate(first.kind, tuple(map(_either, first.items, second.items)))
    elif isinstance(first, Expression) and isinstance(second, Expression):
        # The two zeros are equal, but print differently.
        is_same = is_fixed(first) and first == second and repr(first) == repr(second)
        return first if is_same else Variable("", _operators.joined(first.type, second.type))
    elif first is second:
        return first
    raise Refusal("one name or result would hold values of different kinds")


def pairs_to_assign(targets: Value, value: Value) -> list[tuple[Variable, Expression]]:
    """Each variable among `targets`, with its part of the value in its own type."""
    return [
        (target, _operators.convert(expression(x), target.type))
        for target, x in zip(leaves(targets), leaves(value), strict=True)
        if isinstance(target, Variable)
    ]
