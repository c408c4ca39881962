"""Typed expressions from Python's operators, with constants folded."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ._ir import Constant, Expression, Load, Operation, Pointer, Type
from ._language import Refusal
from ._memory import Scalar, Table

BOOL, INT, WORD, FLOAT, MASK, LANES, OFFSET = Scalar
TRUE = Constant(True, BOOL)
FALSE = Constant(False, BOOL)
COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"
_PYTHON_TYPES: dict[Type, Callable[[Any], Any]] = {
    BOOL: bool, INT: int, WORD: int, FLOAT: float, MASK: bool, LANES: float,
}  # fmt: skip
_WIDE = MASK, LANES
_ONE_NEEDED = "one number is needed where each instance has its own; choose with where, not with if"


def constant(value: bool | int | float) -> Constant:
    if isinstance(value, bool):
        return Constant(value, BOOL)
    if isinstance(value, int):
        return Constant(int(value), INT if abs(value) < 2**31 else WORD)
    return Constant(float(value), FLOAT)


def widest(*kinds: Scalar) -> Scalar:
    found = max(kinds)
    if found == OFFSET and min(kinds) != OFFSET:
        raise Refusal("an entry of Offsets can only index rows; declare it as Positions")
    return LANES if found == MASK and any(BOOL < kind < MASK for kind in kinds) else found


def joined(first: Type, second: Type) -> Type:
    """The type that holds both."""
    if isinstance(first, Scalar) and isinstance(second, Scalar):
        return widest(first, second)
    if first != second:
        raise Refusal("a vector is used where a number is, or one of another kind")
    return first


def convert(x: Expression, kind: Type) -> Expression:
    if x.type == kind:
        return x
    if x.type in _WIDE and kind not in _WIDE:
        raise Refusal(_ONE_NEEDED)
    if isinstance(x, Constant) and isinstance(kind, Scalar):
        return Constant(_PYTHON_TYPES[kind](x.value), kind)
    return Operation("convert", (x,), kind)


def scalar_type(*operands: Expression) -> Scalar:
    kinds = [x.type for x in operands]
    if not all(isinstance(kind, Scalar) for kind in kinds):
        raise Refusal("a whole vector is used as a number; read its rows in a loop over span")
    return widest(*(kind for kind in kinds if isinstance(kind, Scalar)))


def number(x: Expression, kind: Scalar) -> Expression:
    widest(scalar_type(x), kind)
    return convert(x, kind)


def real(x: Expression) -> Expression:
    return convert(x, widest(scalar_type(x), FLOAT))


def truths(x: Expression) -> Expression:
    return x if x.type in (BOOL, MASK) else binary("ne", x, constant(0))


def truth(x: Expression) -> Expression:
    return convert(truths(x), BOOL)


def negation(x: Expression) -> Expression:
    x = truths(x)
    if isinstance(x, Constant):
        return Constant(not x.value, x.type)
    return Operation("not", (x,), x.type)


def negative(x: Expression) -> Expression:
    kind = widest(scalar_type(x), INT)
    x = convert(x, kind)
    return Constant(-x.value, kind) if isinstance(x, Constant) else Operation("neg", (x,), kind)


def logical(name: str, a: Expression, b: Expression) -> Expression:
    """Any spelling of "and" or "or", of two truths or masks."""
    kind = scalar_type(a, b)
    a = convert(a, kind)
    b = convert(b, kind)
    for known, other in (a, b), (b, a):
        if isinstance(known, Constant):
            return other if known.value == name.startswith("and") else known
    return Operation(name.rstrip("_") + "_" if kind == MASK else name, (a, b), kind)


def binary(name: str, a: Expression, b: Expression) -> Expression:
    """`name` is that of the function in Python's `operator`."""
    kind = scalar_type(a, b)
    if kind in (BOOL, MASK) and name in ("and_", "or_"):
        return logical(name, a, b)
    if kind >= FLOAT and name in ("and_", "or_", "floordiv", "mod"):
        raise Refusal("&, |, // and % take truths or integers, and not floats")
    if name == "pow":
        if (
            kind < FLOAT
            and isinstance(a, Constant)
            and isinstance(b, Constant)
            and 0 <= b.value < 63
        ):
            return constant(a.value**b.value)
        return binary("mul", a, a) if b == constant(2) else mathematical("pow", a, b)
    kind = widest(kind, FLOAT if name == "truediv" else INT)
    a = convert(a, kind)
    b = convert(b, kind)
    if isinstance(a, Constant) and isinstance(b, Constant):
        return _folded(name, a, b)
    if name in ("mul", "add"):
        for known, other in (a, b), (b, a):
            if isinstance(known, Constant) and _is_neutral(name, known):
                return other
            if name == "mul" and kind < FLOAT and known == Constant(0, kind):
                return known
    return Operation(name, (a, b), _result_type(name, kind))


def _result_type(name: str, kind: Scalar) -> Scalar:
    if name not in COMPARISONS:
        return kind
    return MASK if kind == LANES else BOOL


def _is_neutral(name: str, x: Constant) -> bool:
    """A float's zero is not: adding it changes the sign of the other zero."""
    return x.value == 1 if name == "mul" else x.value == 0 and x.type < FLOAT


def _folded(name: str, a: Constant, b: Constant) -> Expression:
    if a.type < FLOAT and b.value == 0 and name in ("floordiv", "mod"):
        raise Refusal("an integer is divided by zero")
    with np.errstate(all="ignore"):
        value = getattr(operator, name)(np.array(a.value), np.array(b.value))
    found = constant(value.item())
    return convert(found, widest(found.type, _result_type(name, a.type)))


def select(condition: Expression, a: Expression, b: Expression, name: str = "select") -> Expression:
    """With the name "where", the condition may be a mask."""
    condition = truths(condition) if name == "where" else truth(condition)
    kind = joined(a.type, b.type)
    kind = joined(kind, MASK) if condition.type == MASK else kind
    a = convert(a, kind)
    b = convert(b, kind)
    if isinstance(condition, Constant):
        return a if condition.value else b
    if isinstance(a, Constant) and repr(a) == repr(b):  # which tells the two zeros apart
        return a
    return Operation(name, (condition, a, b), kind)


def mathematical(name: str, *operands: Expression) -> Expression:
    """A function of the C library."""
    kind = widest(scalar_type(*operands), FLOAT)
    return Operation(name, tuple(convert(x, kind) for x in operands), kind)


def absolute(x: Expression) -> Expression:
    if isinstance(x, Constant):
        return Constant(abs(x.value), widest(x.type, INT))
    if scalar_type(x) >= FLOAT:
        return mathematical("fabs", x)
    return select(binary("lt", x, constant(0)), negative(x), x)


def index(x: Expression) -> Expression:
    if x.type == OFFSET:
        return x
    if scalar_type(x) >= FLOAT:
        raise Refusal("an index is a float; convert it with int")
    return convert(x, joined(x.type, INT))


def goes_on(counter: Expression, stop: Expression, step: Expression) -> Expression:
    """Whether a range has that item."""
    rises = logical("and", binary("gt", step, constant(0)), binary("lt", counter, stop))
    falls = logical("and", binary("lt", step, constant(0)), binary("gt", counter, stop))
    return logical("or", rises, falls)


def element_type(pointer: Expression) -> Scalar:
    if not isinstance(pointer.type, Pointer):
        raise Refusal("a number is used as a vector")
    return pointer.type.element


def offset(pointer: Expression, count: Expression) -> Expression:
    element_type(pointer)
    if count == constant(0):
        return pointer
    return Operation("offset", (pointer, index(count)), pointer.type)


def load(source: Expression | Table, position: Expression) -> Expression:
    position = index(position)
    if not isinstance(source, Table):
        return Load(source, position, element_type(source))
    if not len(source.values):  # which no loop reaches
        return convert(constant(math.nan if source.element == FLOAT else 0), source.element)
    if source.element == FLOAT and source.is_uniform:  # `add_at` must see a table of rows
        position = constant(0)
    if isinstance(position, Constant):
        if not -len(source.values) <= position.value < len(source.values):
            raise Refusal(f"{source.name} has no entry {position.value}")
        return convert(constant(source.values.item(int(position.value))), source.element)
    return Load(source, position, source.element)
