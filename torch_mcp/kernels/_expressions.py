"""Translating Python's expressions. Any call with effects becomes a statement on the way."""

import ast
import functools
import inspect
from collections.abc import Callable, Sequence
from operator import getitem
from types import FunctionType

from . import _operators, _values
from ._frame import Frame
from ._ir import Assign, Body, Constant, Expression, Function, If
from ._language import Refusal
from ._memory import Scalar, Table
from ._source import outer_value
from ._values import Aggregate, Method, Value, expression

OPERATORS: dict[type, str] = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.FloorDiv: "floordiv",
    ast.Mod: "mod", ast.Pow: "pow", ast.BitAnd: "and_", ast.BitOr: "or_", ast.Lt: "lt",
    ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne",
}  # fmt: skip
_NEVER: Expression = _operators.FALSE


def evaluate(frame: Frame, node: ast.expr) -> Value:
    match node:
        case ast.Constant(value):
            return frame.caller.lift(value)
        case ast.Name(name):
            return _name(frame, name)
        case ast.Tuple(items):
            return Aggregate(tuple, tuple(evaluate_all(frame, items)))
        case ast.Attribute(owner, name):
            return _attribute(frame, evaluate(frame, owner), name)
        case ast.Subscript(owner, position):
            return subscript(frame, *evaluate_all(frame, [owner, position]))
        case ast.Call():
            return _call(frame, node)
        case ast.BinOp(left, operator, right):
            return arithmetic(operator, *evaluate_all(frame, [left, right]))
        case ast.UnaryOp():
            return _unary(frame, node)
        case ast.Compare():
            return _compare(frame, node)
        case ast.BoolOp():
            return _short_circuit(frame, node.op, node.values, evaluate)
        case ast.IfExp(test, then, otherwise):
            branches = [functools.partial(evaluate, frame, x) for x in (then, otherwise)]
            return _choose(frame, condition(frame, test), *branches)
    raise Refusal(f"{ast.unparse(node)!r} is not in the kernel language")


def evaluate_all(frame: Frame, nodes: Sequence[ast.expr]) -> list[Value]:
    """From left to right, so a value is read before any later call can change it."""
    found = [(evaluate(frame, node), len(frame.body)) for node in nodes]
    end = len(frame.body)
    kept = [
        x if at == end else frame.snapshot(x, _values.reads_memory, at) for x, at in found[::-1]
    ]
    return kept[::-1]


def refuse_effects(frame: Frame, nodes: Sequence[ast.expr], place: str) -> None:
    """For what Python would not evaluate as often as we do."""
    with frame.block() as body:
        evaluate_all(frame, [x for x in nodes if any(isinstance(y, ast.Call) for y in ast.walk(x))])
    if not Function("", (), (), body).is_pure:
        raise Refusal(f"{place} calls a function that changes memory; call it beforehand")


def condition(frame: Frame, node: ast.expr) -> Expression:
    if isinstance(node, ast.BoolOp):
        return expression(_short_circuit(frame, node.op, node.values, condition))
    return _truth(evaluate(frame, node))


def _truth(value: Value) -> Expression:
    return _operators.FALSE if value is None else _operators.truth(expression(value))


def arithmetic(operator: ast.AST, a: Value, b: Value) -> Expression:
    if type(operator) not in OPERATORS:
        raise Refusal(f"the operator {type(operator).__name__} is not in the kernel language")
    return _operators.binary(OPERATORS[type(operator)], expression(a), expression(b))


def subscript(frame: Frame, owner: Value, position: Value) -> Value:
    if isinstance(owner, Aggregate) and not isinstance(_own_lookup(owner), FunctionType):
        return _item(_values.items_of(owner), expression(position))
    if isinstance(owner, Table):
        return _operators.load(owner, expression(position))
    if isinstance(owner, Expression):
        frame.require_one_thread("reading a vector")
        if frame.caller.strip_width and isinstance(position, Aggregate):
            return frame.caller.call(frame, getitem, [owner, position], {})
        return _operators.load(owner, expression(position))
    return frame.caller.call(frame, _attribute(frame, owner, "__getitem__"), [position], {})


def _own_lookup(owner: Aggregate) -> object:
    return getattr(owner.kind, "__getitem__", None)


def _name(frame: Frame, name: str) -> Value:
    if name not in frame.source.assignments:
        return frame.caller.lift(outer_value(frame.function, name), name)
    if name in frame.expired:
        raise Refusal(
            f"{name} carries a value out of one row of a loop over span; only total and largest may"
        )
    if name not in frame.locals:
        raise Refusal(f"{name} is read before it is assigned; give it a first value above")
    return frame.locals[name]


def _attribute(frame: Frame, owner: Value, name: str) -> Value:
    if isinstance(owner, Aggregate):
        if name in (names := getattr(owner.kind, "_fields", ())):
            return owner.items[names.index(name)]
        if not owner.is_tuple and name in getattr(owner.kind, "fields", ()):
            return frame.caller.records.read(owner, name)
        member = inspect.getattr_static(owner.kind, name, None)
        if isinstance(member, FunctionType):
            return Method(member, owner)
        if isinstance(member, staticmethod):
            return member.__func__
        if isinstance(member, property):
            return frame.caller.call(frame, member.fget, [owner], {})
        raise Refusal(f"{owner.kind.__name__} has no field or method {name}")
    if isinstance(owner, Expression | Table):
        raise Refusal(f"a number or a vector has no attribute {name} in a kernel")
    if not hasattr(owner, name):
        raise Refusal(f"{type(owner).__name__} has no attribute {name}")
    return frame.caller.lift(getattr(owner, name), name)


def _item(items: Sequence[Value], position: Expression) -> Value:
    if not items:
        raise Refusal("an empty tuple has no item")
    if isinstance(position, Constant):
        if not -len(items) <= position.value < len(items):
            raise Refusal(f"a tuple of {len(items)} has no item {position.value}")
        return items[int(position.value)]
    if isinstance(first := items[0], Aggregate) and first.is_tuple:
        rows = (_values.items_of(item, len(first.items)) for item in items)
        return Aggregate(first.kind, tuple(_item(x, position) for x in zip(*rows, strict=True)))
    found = expression(items[-1])
    for k in reversed(range(len(items) - 1)):
        spellings = (_operators.constant(x) for x in (k, k - len(items)))
        is_this = _operators.logical(
            "or", *(_operators.binary("eq", position, x) for x in spellings)
        )
        found = _operators.select(is_this, expression(items[k]), found)
    return found


def _call(frame: Frame, node: ast.Call) -> Value:
    names = [keyword.arg for keyword in node.keywords if keyword.arg]
    if len(names) < len(node.keywords):
        raise Refusal("** in a call is not in the kernel language")
    callee = evaluate(frame, node.func)
    values = evaluate_all(frame, [*node.args, *(keyword.value for keyword in node.keywords)])
    named = dict(zip(names, values[len(node.args) :], strict=True))
    return frame.caller.call(frame, callee, values[: len(node.args)], named)


def _unary(frame: Frame, node: ast.UnaryOp) -> Value:
    if isinstance(node.op, ast.Not):
        return _operators.negation(condition(frame, node.operand))
    x = expression(evaluate(frame, node.operand))
    if isinstance(node.op, ast.Invert):
        if x.type not in (Scalar.BOOL, Scalar.MASK):
            raise Refusal("~ takes a truth; compare the number with something first")
        return _operators.negation(x)
    return _operators.negative(x) if isinstance(node.op, ast.USub) else x


def _compare(frame: Frame, node: ast.Compare) -> Expression:
    refuse_effects(frame, node.comparators[1:], "the end of a chain of comparisons")
    values = evaluate_all(frame, [node.left, *node.comparators])
    pairs = zip(node.ops, values, values[1:], strict=False)
    parts = (_comparison(*pair) for pair in pairs)
    return functools.reduce(functools.partial(_operators.logical, "and"), parts)


def _comparison(operator: ast.cmpop, a: Value, b: Value) -> Expression:
    if isinstance(operator, ast.In | ast.NotIn):
        parts = (arithmetic(ast.Eq(), a, item) for item in _values.items_of(b))
        found = functools.reduce(functools.partial(_operators.logical, "or"), parts, _NEVER)
        return found if isinstance(operator, ast.In) else _operators.negation(found)
    if isinstance(operator, ast.Is | ast.IsNot) and b is None:
        return _operators.constant((a is None) == isinstance(operator, ast.Is))
    return arithmetic(operator, a, b)


def _short_circuit(
    frame: Frame, operator: ast.boolop, nodes: list[ast.expr],
    read: Callable[[Frame, ast.expr], Value],
) -> Value:  # fmt: skip
    first = read(frame, nodes[0])
    if len(nodes) == 1:
        return first
    rest = functools.partial(_short_circuit, frame, operator, nodes[1:], read)
    if isinstance(operator, ast.And):
        return _choose(frame, _truth(first), rest, lambda: first)
    return _choose(frame, _truth(first), lambda: first, rest)


def _choose(
    frame: Frame, test: Expression, then: Callable[[], Value], otherwise: Callable[[], Value]
) -> Value:
    """Only the chosen side is evaluated."""
    if isinstance(test, Constant):
        return then() if test.value else otherwise()
    bodies: list[Body] = []
    values = []
    for side in then, otherwise:
        with frame.block() as body:
            values.append(side())
        bodies.append(body)
    a, b = values
    if not any(bodies) and isinstance(a, Expression) and isinstance(b, Expression):
        if a.type == b.type == Scalar.BOOL and (a is test or b is test):
            return _operators.logical(*(("or", a, b) if a is test else ("and", b, a)))
        return _operators.select(test, a, b)
    result = _values.unified(a, b, frame.fresh_name())
    for body, value in zip(bodies, values, strict=True):
        body += [Assign(*pair) for pair in _values.pairs_to_assign(result, value)]
    frame.emit(If(test, *bodies))
    return result
