"""Translating `for`: over a range, a tuple, the rows of a `span`, or a schedule.

Threads share the last two. Nothing then passes from one row to the next, or out of the loop, but
through `total`, `largest` and `add_at`.
"""

import ast
import contextlib
from collections.abc import Callable, Iterator

from ..solver import _arithmetic
from . import _language, _operators, _values
from ._expressions import evaluate, evaluate_all
from ._frame import Frame, Mode, SharedLoop
from ._ir import Body, Constant, Expression, For, If, Parallel, Scheduled, Variable
from ._language import Refusal
from ._memory import LevelSchedule, Scalar
from ._source import assigned
from ._values import Strip, Value, expression

TranslateBody = Callable[[Frame, list[ast.stmt]], bool]


def translate_for(frame: Frame, node: ast.For, translate: TranslateBody) -> None:
    call = node.iter if isinstance(node.iter, ast.Call) else None
    callee = call and evaluate(frame, call.func)
    if not (call and callee in (range, _arithmetic.span, _language.scheduled)):
        _unroll(frame, node, _values.items_of(evaluate(frame, node.iter)), translate)
        return
    arguments = evaluate_all(frame, call.args)
    if call.keywords or not 1 <= len(arguments) <= (3 if callee is range else 1):
        raise Refusal(f"{ast.unparse(call)} has the wrong arguments")
    if callee is _language.scheduled:
        _scheduled(frame, node, arguments[0], translate)
        return
    limits = [_operators.index(expression(x)) for x in arguments]
    if callee is _arithmetic.span and frame.mode is Mode.TEAM:
        _span(frame, node, limits[0], translate)
    elif callee is _arithmetic.span and frame.caller.strip_width:
        _in_strips(frame, node, limits[0], translate)
    else:
        _range(frame, node, limits, translate)


def refuse_exits(body: list[ast.stmt], what: str) -> None:
    """A `break` of an inner loop stays inside."""
    if any(isinstance(x, ast.Return) for node in body for x in ast.walk(node)) or _breaks(body):
        raise Refusal(f"break, continue and return cannot leave {what}")


def _breaks(body: list[ast.stmt]) -> bool:
    inner = (x.body + getattr(x, "orelse", []) for x in body if isinstance(x, ast.If | ast.With))
    return any(isinstance(x, ast.Break | ast.Continue) for x in body) or any(map(_breaks, inner))


def _unroll(
    frame: Frame, node: ast.For, items: tuple[Value, ...], translate: TranslateBody
) -> None:
    refuse_exits(node.body, "a loop over a tuple")
    outer = frame.unrolled
    frame.unrolled = outer | set(assigned(node.body))
    items = tuple(frame.snapshot(x, _varies, len(frame.body)) for x in items)
    for item in items:
        for target, part in _values.unpacked(node.target, item):
            (name,) = _names(target)
            is_numbers = all(isinstance(x, Expression) for x in _values.leaves(part))
            if name in assigned(node.body) or (is_numbers and frame.source.assignments[name] > 1):
                frame.bind(name, part)
            else:
                frame.locals[name] = part
                frame.expired.discard(name)
        translate(frame, node.body)
    frame.unrolled = outer


def _range(frame: Frame, node: ast.For, limits: list[Expression], translate: TranslateBody) -> None:
    start = limits[0] if len(limits) > 1 else _operators.constant(0)
    stop = limits[min(1, len(limits) - 1)]
    step = limits[2] if len(limits) > 2 else _operators.constant(1)
    if step == _operators.constant(0):
        raise Refusal("the step of a range must not be zero")
    if _operators.goes_on(start, stop, step) == _operators.FALSE:
        return
    stop, step = (expression(frame.snapshot(x, _varies, len(frame.body))) for x in (stop, step))
    (counter,) = _counters(frame, node, [_operators.scalar_type(start, stop, step)])
    with frame.block() as body:
        translate(frame, node.body)
    start, stop = (_operators.convert(x, counter.type) for x in (start, stop))
    frame.emit(For(counter, start, stop, step, body))


def _span(frame: Frame, node: ast.For, count: Expression, translate: TranslateBody) -> None:
    if isinstance(count, Constant) and count.value <= 0:
        return
    count = expression(frame.snapshot(count, _varies, len(frame.body)))
    (counter,) = _counters(frame, node, [_operators.scalar_type(count)])
    with _shared(frame, node, counter) as (loop, body):
        translate(frame, node.body)
    if loop.targets is None:
        frame.emit(Parallel(counter, count, body, loop.reductions))
        return
    # The thread that owns a target of `add_at` visits all the rows that name it, in their order.
    if count != _operators.constant(len(loop.targets.values)):
        body = [If(_operators.binary("lt", counter, count), body, [])]
    frame.emit(Scheduled((counter,), loop.targets.by_entry, body, loop.reductions))


def _in_strips(frame: Frame, node: ast.For, count: Expression, translate: TranslateBody) -> None:
    """The lanes hold adjacent rows of one instance. Each keeps its own `largest` until the end."""
    count = expression(frame.snapshot(count, _varies, len(frame.body)))
    reduced = _reductions(frame, node.body)
    (row,) = _names(node.target)
    private = {row, *assigned(node.body)} - reduced.keys()
    maxima = {x: expression(frame.locals[x]) for x, how in reduced.items() if how == "largest"}
    frame.expired |= private
    frame.scoped = {x: f"{x}.{node.lineno}" for x in (*private, *maxima)}
    for name, so_far in maxima.items():
        frame.bind(name, _operators.convert(so_far, Scalar.LANES))
    first = frame.temporary(Scalar.WORD)
    with frame.block() as body:
        frame.bind(row, frame.caller.call(frame, Strip, [first, count], {}))
        frame.strip_mask = expression(_values.items_of(frame.locals[row])[1])
        translate(frame, node.body)
    start, stop = (_operators.convert(x, Scalar.WORD) for x in (_operators.constant(0), count))
    frame.emit(For(first, start, stop, _operators.constant(frame.caller.strip_width), body))
    frame.strip_mask = None
    frame.scoped = {}
    frame.expired |= private
    for name, so_far in maxima.items():
        frame.bind(
            name, frame.caller.call(frame, _arithmetic.largest, [so_far, frame.locals[name]], {})
        )


def _scheduled(frame: Frame, node: ast.For, schedule: Value, translate: TranslateBody) -> None:
    if not isinstance(schedule, LevelSchedule):
        raise Refusal("scheduled takes a LevelSchedule")
    if not len(schedule):
        return
    fields = _counters(frame, node, [Scalar.INT] * schedule.fields.shape[1])
    if frame.mode is Mode.TEAM:
        with _shared(frame, node, None) as (loop, body):
            translate(frame, node.body)
        frame.emit(Scheduled(fields, schedule, body, loop.reductions))
    elif frame.mode is Mode.SERIAL:
        with frame.block() as body:
            translate(frame, node.body)
        frame.emit(Scheduled(fields, schedule, body, {}))
    else:
        raise Refusal("a schedule cannot run inside another loop that threads share")


def _varies(x: Expression) -> bool:
    return not _values.is_fixed(x)


def _names(target: ast.expr) -> list[str]:
    parts = target.elts if isinstance(target, ast.Tuple) else [target]
    if not all(isinstance(x, ast.Name) for x in parts):
        raise Refusal("a loop's variables must be plain names")
    return list(map(ast.unparse, parts))


def _counters(frame: Frame, node: ast.For, kinds: list[Scalar]) -> tuple[Variable, ...]:
    names = _names(node.target)
    if len(names) != len(kinds):
        raise Refusal(f"this loop gives {len(kinds)} values, and not {len(names)}")
    if set(names) & set(assigned(node.body)) - {"_"}:
        raise Refusal("a loop's variable is assigned inside it")
    found = []
    for name, kind in zip(names, kinds, strict=True):
        own = frame.fresh_name() if name == "_" else name
        frame.locals[name] = variable = frame.widen(own, Variable(own, kind))
        assert isinstance(variable, Variable)
        found.append(variable)
    frame.expired -= set(names)
    return tuple(found)


@contextlib.contextmanager
def _shared(
    frame: Frame, node: ast.For, counter: Variable | None
) -> Iterator[tuple[SharedLoop, Body]]:
    refuse_exits(node.body, "a loop that threads share")
    reduced = _reductions(frame, node.body)
    private = set(assigned(node.body)) - reduced.keys()
    frame.expired |= private
    frame.loop = SharedLoop(counter, {Variable(x, Scalar.FLOAT): how for x, how in reduced.items()})
    with frame.block(Mode.ROW) as body:
        yield frame.loop, body
    frame.loop = None
    frame.expired |= private | set(_names(node.target))


def _reductions(frame: Frame, body: list[ast.stmt]) -> dict[str, str]:
    """The locals that the loop uses only as in `x = total(x, ...)`, with that function's name."""
    nodes = [x for node in body for x in ast.walk(node)]
    uses: dict[str, list[str]] = {}
    for assignment in (x for x in nodes if isinstance(x, ast.Assign)):
        sides = assignment.targets[0], assignment.value
        for target, value in zip(*(getattr(x, "elts", [x]) for x in sides), strict=False):
            match target, value:
                case ast.Name(name), ast.Call(callee, [ast.Name(first), _]) if first == name:
                    for function in _arithmetic.total, _arithmetic.largest:
                        if _is_global(frame, callee) and evaluate(frame, callee) is function:
                            uses.setdefault(name, []).append(function.__name__)
    names = [x.id for x in nodes if isinstance(x, ast.Name)]
    return {
        name: found[0]
        for name, found in uses.items()
        if names.count(name) == 2 * found.count(found[0])
        and frame.locals.get(name) in [Variable(name, kind) for kind in Scalar]
        and name not in frame.expired
    }


def _is_global(frame: Frame, node: ast.expr) -> bool:
    while isinstance(node, ast.Attribute):
        node = node.value
    return isinstance(node, ast.Name) and node.id not in frame.source.assignments
