"""The functions that kernels call and the front end does not read: what each one becomes."""

import functools
import math
from collections.abc import Callable

from ..solver import _arithmetic
from . import _language, _operators, _values
from ._frame import Frame, Mode
from ._ir import Expression, Load, Operation, Pointer, Query, Variable
from ._language import Refusal
from ._memory import Scalar, Table
from ._values import Aggregate, Value, expression

Primitive = Callable[..., Value]  # of the frame and the arguments
_MATH = """exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf sqrt
    fabs""".split()
_BINARY_MATH = "pow", "atan2", "hypot", "fmod", "copysign"


def on_expressions(function: Callable[..., Value]) -> Primitive:
    return lambda frame, *values: function(*map(expression, values))


def pointer_to(element: Scalar) -> Primitive:
    """From an address."""

    def convert(address: Expression) -> Expression:
        return _operators.convert(_operators.number(address, Scalar.WORD), Pointer(element))

    return on_expressions(convert)


def record_at(kind: type) -> Primitive:
    return on_expressions(lambda x: Aggregate(kind, (_operators.number(x, Scalar.WORD),)))


def address_of(frame: Frame, value: Value) -> Value:
    """Of a vector, or of a record that is at one."""
    if isinstance(value, Aggregate) and not value.is_tuple:
        return value.items[0]
    _operators.element_type(expression(value))
    return _operators.convert(expression(value), Scalar.WORD)


def fetch_and_add(frame: Frame, counter: Value, amount: Value) -> Value:
    return query(frame, "fetch_and_add", expression(counter), expression(amount))


def query(frame: Frame, name: str, *operands: Expression) -> Variable:
    if frame.mode is Mode.TEAM:
        raise Refusal(f"{name} differs between threads; call it inside alone()")
    result = frame.temporary(Scalar.WORD)
    frame.emit(Query(name, operands, result))
    return result


def _either(condition: bool, a: float, b: float) -> float:
    """As `where`, but integers stay so."""
    raise NotImplementedError


@_arithmetic.inlined
def _larger(a: float, b: float) -> float:
    return _either(b > a, b, a)


@_arithmetic.inlined
def _smaller(a: float, b: float) -> float:
    return _either(b < a, b, a)


def _folding(function: Callable[[float, float], float], least: Scalar) -> Primitive:
    def primitive(frame: Frame, *values: Value) -> Value:
        operands = list(map(expression, values))
        if len(operands) < 2:
            raise Refusal("the larger or smaller is taken of two numbers or more")
        kind = _operators.widest(least, _operators.scalar_type(*operands))
        found, *rest = (_operators.convert(x, kind) for x in operands)
        for x in rest:
            found = expression(frame.caller.call(frame, function, [found, x], {}))
        return found

    return primitive


def _float(x: Expression) -> Expression:
    return _operators.number(x, Scalar.FLOAT)


def _where(condition: Expression, a: Expression, b: Expression) -> Expression:
    return _operators.select(condition, _operators.real(a), _operators.real(b), "where")


def _total(so_far: Expression, term: Expression) -> Expression:
    """The term is rounded first, as it must be where a strip's terms are computed together."""
    term = _operators.real(term)
    return _operators.binary(
        "add", _operators.real(so_far), Operation("convert", (term,), term.type)
    )


def _to_integer(x: Expression) -> Expression:
    kind = _operators.scalar_type(x)
    return _operators.convert(x, Scalar.WORD if kind >= Scalar.FLOAT else max(kind, Scalar.INT))


def _reciprocal(x: Expression) -> Expression:
    return _operators.mathematical("reciprocal", x)


def _add_at(frame: Frame, vector: Value, row: Value, value: Value) -> None:
    frame.require_one_thread("add_at")
    pointer, position = expression(vector), expression(row)
    if frame.mode is Mode.ROW:
        _note_targets(frame, position)
    found = _total(_operators.load(pointer, position), expression(value))
    frame.emit(frame.store(pointer, position, found))


def _note_targets(frame: Frame, position: Expression) -> None:
    """Threads can share such a loop only if each knows beforehand which rows are its to add to."""
    if (loop := frame.loop) is None or loop.counter is None:
        raise Refusal("add_at must stand in the loop over span itself")
    if isinstance(position, Variable):
        position = loop.definitions.get(position, position)
    table = position.source if isinstance(position, Load) else None
    if not (isinstance(table, Table) and position == Load(table, loop.counter, table.element)):
        raise Refusal("the row of add_at must be the loop's entry of a table, as bound_row[k] is")
    if loop.targets not in (None, table):
        raise Refusal("every add_at of one loop must take its row from the same table")
    loop.targets = table


def _enumerate(frame: Frame, items: Value) -> Value:
    pairs = enumerate(_values.items_of(items))
    return Aggregate(tuple, tuple(Aggregate(tuple, (_operators.constant(k), x)) for k, x in pairs))


def _length(frame: Frame, value: Value) -> Value:
    return _operators.constant(
        len(value.values if isinstance(value, Table) else _values.items_of(value))
    )


def _mathematical(name: str) -> Primitive:
    if name in _BINARY_MATH:
        return on_expressions(lambda a, b: _operators.mathematical(name, a, b))
    return on_expressions(lambda x: _operators.mathematical(name, x))


def _rounding(name: str) -> Primitive:
    return on_expressions(lambda x: _to_integer(_operators.mathematical(name, x)))


def _is_nan(x: float) -> bool:
    return x != x


def _is_infinite(x: float) -> bool:
    return abs(x) == math.inf


def _is_finite(x: float) -> bool:
    return abs(x) < math.inf


def _as(function: Callable[..., object]) -> Primitive:
    return lambda frame, *values: frame.caller.call(frame, function, values, {})


PRIMITIVES: dict[object, Primitive] = {
    abs: on_expressions(_operators.absolute),
    bool: on_expressions(_operators.truth),
    enumerate: _enumerate,
    float: on_expressions(_float),
    int: on_expressions(_to_integer),
    len: _length,
    max: _folding(_larger, Scalar.INT),
    min: _folding(_smaller, Scalar.INT),
    **{getattr(math, name): _mathematical(name) for name in (*_MATH, *_BINARY_MATH)},
    math.floor: _rounding("floor"),
    math.ceil: _rounding("ceil"),
    math.isnan: _as(_is_nan),
    math.isinf: _as(_is_infinite),
    math.isfinite: _as(_is_finite),
    **{getattr(_arithmetic, name): _mathematical(name) for name in ("sqrt", "exp", "log")},
    _arithmetic.where: on_expressions(_where),
    _either: on_expressions(functools.partial(_operators.select, name="where")),
    _arithmetic.maximum: _folding(_larger, Scalar.FLOAT),
    _arithmetic.minimum: _folding(_smaller, Scalar.FLOAT),
    _arithmetic.largest: _folding(_larger, Scalar.FLOAT),
    _arithmetic.total: on_expressions(_total),
    _arithmetic.reciprocal: on_expressions(_reciprocal),
    _arithmetic.add_at: _add_at,
    _language.is_assigned: lambda frame, name: _operators.constant(name in frame.locals),
    _language.lane_count: lambda frame: query(frame, "lane_count"),
    _language.nanoseconds: lambda frame: query(frame, "nanoseconds"),
}
