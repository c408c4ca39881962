"""Translating Python's statements. A branch on a constant leaves only the side that is taken."""

import ast
from operator import setitem

from . import _language, _loops, _operators, _values
from ._expressions import arithmetic, condition, evaluate, evaluate_all, refuse_effects, subscript
from ._frame import Frame, Mode
from ._ir import (
    Alone,
    Break,
    Constant,
    Continue,
    Expression,
    If,
    Read,
    Return,
    Variable,
    While,
    walk,
)
from ._language import Refusal, Untranslatable
from ._source import assigned
from ._values import Aggregate, Value, expression

RESULT = "$result"


def translate_body(frame: Frame, body: list[ast.stmt]) -> bool:
    """Returns whether control can reach its end."""
    for node in body:
        try:
            if not _statement(frame, node):
                return False
        except Refusal as reason:
            place = f"{frame.function.__code__.co_filename}, line {node.lineno}"
            raise Untranslatable(f"{place}: {reason}.") from None
    return True


def _statement(frame: Frame, node: ast.stmt) -> bool:
    match node:
        case ast.Expr(value):
            evaluate(frame, value)
        case ast.Assign(targets, value):
            _assign(frame, targets, evaluate(frame, value))
        case ast.AnnAssign(target, _, value) if value:
            _assign(frame, [target], evaluate(frame, value))
        case ast.AugAssign(target, operator, value):
            refuse_effects(frame, [target], "the target of an augmented assignment")
            operands = evaluate_all(frame, [target, value])
            _assign(frame, [target], arithmetic(operator, *operands))
        case ast.If():
            return _if(frame, node)
        case ast.While(orelse=[]):
            return _while(frame, node)
        case ast.For(orelse=[]):
            _loops.translate_for(frame, node, translate_body)
        case ast.For() | ast.While():
            raise Refusal("a loop's else is not in the kernel language")
        case ast.With([ast.withitem(ast.Call(callee, [], []), None)], body):
            if evaluate(frame, callee) is not _language.alone:
                raise Refusal("with takes only alone()")
            _alone(frame, body)
        case ast.Return(value):
            finish(frame, None if value is None else evaluate(frame, value))
            return False
        case ast.Break():
            frame.emit(Break())
            return False
        case ast.Continue():
            frame.emit(Continue())
            return False
        case ast.Pass():
            pass
        case _:
            raise Refusal(f"{ast.unparse(node).splitlines()[0]!r} is not in the kernel language")
    return True


def finish(frame: Frame, value: Value) -> None:
    pairs = _values.pairs_to_assign(frame.widen(RESULT, value), value)
    frame.emit(Return(tuple(x for _, x in pairs)))


def _assign(frame: Frame, targets: list[ast.expr], value: Value) -> None:
    """Every part of the value is as it was before the first target changed."""
    pairs = [pair for target in targets for pair in _values.unpacked(target, value)]
    names: set[str] = set()
    has_stored = False
    for k, (target, part) in enumerate(pairs):

        def changes(x: Expression, has_stored: bool = has_stored) -> bool:
            read = {v.name.partition(".")[0] for v in walk([x]) if isinstance(v, Variable)}
            return bool(read & names) or (has_stored and _values.reads_memory(x))

        if isinstance(target, ast.Name) and isinstance(part, Aggregate):
            names.add(target.id)  # its own parts may change places
        pairs[k] = target, frame.snapshot(part, changes, len(frame.body))
        if isinstance(target, ast.Name):
            names.add(target.id)
        else:
            has_stored = True
    for target, part in pairs:
        _assign_one(frame, target, part)


def _assign_one(frame: Frame, target: ast.expr, value: Value) -> None:
    match target:
        case ast.Name(name):
            frame.bind(name, value)
        case ast.Subscript(owner, position):
            vector, row = evaluate_all(frame, [owner, position])
            if not isinstance(vector, Expression):
                subscript(frame, vector, row)  # which says what is wrong, if it cannot even be read
                raise Refusal(f"{ast.unparse(owner)} is constant in this kernel")
            frame.require_one_thread("writing a vector")
            if frame.caller.strip_width and isinstance(row, Aggregate):
                frame.caller.call(frame, setitem, [vector, row, value], {})
            else:
                frame.emit(frame.store(vector, expression(row), expression(value)))
        case ast.Attribute(owner, name):
            record = evaluate(frame, owner)
            if isinstance(record, Aggregate) and name in getattr(record.kind, "positions", ()):
                place = frame.caller.records.place(record, name)
                frame.emit_once(frame.store(*place, expression(value)), name)
            elif isinstance(found := frame.caller.lift(getattr(record, name, None)), Read):
                frame.write(found.cell, expression(value))
            else:
                raise Refusal(f"{ast.unparse(target)} cannot be assigned")
        case _:
            raise Refusal(f"{ast.unparse(target)} cannot be assigned")


def _if(frame: Frame, node: ast.If) -> bool:
    test = condition(frame, node.test)
    if isinstance(test, Constant):
        return translate_body(frame, node.body if test.value else node.orelse)
    before = frame.expired
    after: set[str] = set()
    bodies = []
    goes_on = False
    for side in node.body, node.orelse:
        frame.expired = set(before)
        with frame.block() as body:
            if translate_body(frame, side):
                goes_on = True
                after |= frame.expired
        bodies.append(body)
    frame.expired = after
    if any(bodies):
        frame.emit(If(test, *bodies))
    return goes_on


def _while(frame: Frame, node: ast.While) -> bool:
    with frame.block() as body:
        test = condition(frame, node.test)
        if body:  # the test has effects
            frame.emit(If(_operators.negation(test), [Break()], []))
            test = _operators.TRUE
        if test != _operators.FALSE:
            translate_body(frame, node.body)
    if body:
        frame.emit(While(test, body))
    return test != _operators.TRUE or any(isinstance(x, Break) for x in walk(body))


def _alone(frame: Frame, nodes: list[ast.stmt]) -> None:
    if frame.mode is not Mode.TEAM:
        translate_body(frame, nodes)
        return
    _loops.refuse_exits(nodes, "alone()")
    with frame.block(Mode.ALONE) as body:
        translate_body(frame, nodes)
    frame.expired |= set(assigned(nodes))
    if body:
        frame.emit(Alone(body))
