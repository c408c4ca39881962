"""The front end: it specialises Python functions to their arguments, and gives typed functions.

Objects such as a workspace are static, so a problem's sizes are constants, and code for what the
problem lacks is never read. Tuples and records at addresses are passed as their numbers.
"""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import FunctionType, MethodType

import numpy as np

from . import _operators, _values
from ._frame import Frame, Mode
from ._ir import Address, Apply, Call, Expression, Function, Read, Variable
from ._language import Refusal, Untranslatable
from ._memory import Array, Cell, Table
from ._primitives import PRIMITIVES, Primitive
from ._records import Records
from ._statements import RESULT, finish, translate_body
from ._values import Aggregate, Method, Value

_signature = functools.lru_cache(1024)(functools.partial(inspect.signature, follow_wrapped=False))


class FrontEnd:
    """For one kernel. `primitives` gives a meaning to functions besides the language's own."""

    def __init__(
        self,
        primitives: Mapping[object, Primitive] | None = None,
        records: Records | None = None,
        strip_width: int = 0,
    ) -> None:
        """With a `strip_width`, a loop over `span` visits that many rows at once: see `Strip`."""
        self.records = records or Records()
        self._primitives = {**PRIMITIVES, **(primitives or {})}
        self.strip_width = strip_width
        # Each holds its static arguments, whose identity is its key.
        self._translated: dict[Hashable, tuple[Function, Value, list[Value]] | None] = {}
        self._tables: dict[int, Table] = {}

    def translate(self, entry: Callable[..., object], *arguments: object, mode: Mode) -> Function:
        """The variables among `arguments` stand for the function's parameters."""
        values = list(map(self.lift, arguments))
        if isinstance(entry, MethodType):
            values.insert(0, self.lift(entry.__self__))
            entry = entry.__func__
        assert isinstance(entry, FunctionType)
        try:
            return self._specialised(entry, values, mode)[0]
        except Refusal as reason:
            raise Untranslatable(f"{entry.__qualname__}: {reason}.") from None

    def lift(self, value: object, name: str = "") -> Value:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, bool | int | float):
            return _operators.constant(value)
        if isinstance(value, tuple | list):
            kind = type(value) if isinstance(value, tuple) else tuple
            return Aggregate(kind, tuple(self.lift(item, name) for item in value))
        if isinstance(value, np.ndarray):
            if value.ndim != 1:
                raise Refusal(
                    f"{name} has {value.ndim} dimensions, and a table has one; flatten it"
                )
            return self._tables.setdefault(id(value), Table(name, value))
        if isinstance(value, Array):
            return Address(value)
        return Read(value) if isinstance(value, Cell) else value

    def call(
        self, frame: Frame, callee: Value, arguments: Sequence[Value], named: dict[str, Value]
    ) -> Value:
        if isinstance(callee, MethodType):
            callee = Method(callee.__func__, self.lift(callee.__self__))
        if isinstance(callee, Method):
            return self.call(frame, callee.function, [callee.receiver, *arguments], named)
        if isinstance(callee, Function):  # which was written in the representation itself
            pairs = zip(arguments, callee.parameters, strict=True)
            passed = tuple(_operators.convert(_values.expression(x), y.type) for x, y in pairs)
            single = Variable("", callee.results[0]) if callee.results else None
            return _emit_call(frame, callee, passed, single)
        if isinstance(callee, Hashable) and callee in self._primitives:
            try:
                return self._primitives[callee](frame, *arguments, **named)
            except TypeError:
                raise Refusal(f"{_name_of(callee)} has the wrong arguments") from None
        if isinstance(callee, type) and issubclass(callee, tuple) and hasattr(callee, "_fields"):
            return Aggregate(callee, tuple(self._bound(callee, arguments, named)))
        if not isinstance(callee, FunctionType):
            raise Refusal(f"{_name_of(callee)} cannot be called in a kernel; see docs/kernels.md")
        values = self._bound(callee, arguments, named)
        function, result = self._specialised(callee, values, frame.mode)
        parts = (x for value in values for x in _values.leaves(value) if isinstance(x, Expression))
        return _emit_call(
            frame, function, tuple(x for x in parts if not _values.is_switch(x)), result
        )

    def _bound(
        self, callee: Callable[..., object], arguments: Sequence[Value], named: dict[str, Value]
    ) -> list[Value]:
        signature = _signature(callee)
        try:
            given = signature.bind(*arguments, **named).arguments
        except TypeError as error:
            raise Refusal(f"in the call of {_name_of(callee)}, {error}") from None
        if any(x.kind in (x.VAR_POSITIONAL, x.VAR_KEYWORD) for x in signature.parameters.values()):
            raise Refusal(f"{_name_of(callee)} takes * or **, and a kernel's functions cannot")
        return [
            given[name] if name in given else self.lift(parameter.default)
            for name, parameter in signature.parameters.items()
        ]

    def _specialised(
        self, function: FunctionType, values: list[Value], mode: Mode
    ) -> tuple[Function, Value]:
        """With its result, in which variables stand for what the call returns."""
        key = function, mode, *map(_values.signature, values)
        if key not in self._translated:
            self._translated[key] = None
            self._translated[key] = *self._translate(function, values, mode), values
        if (found := self._translated[key]) is None:
            raise Refusal(f"{function.__name__} calls itself, and a kernel has no recursion")
        return found[:2]

    def _translate(
        self, function: FunctionType, values: list[Value], mode: Mode
    ) -> tuple[Function, Value]:
        shapes: dict[str, Value] = {}
        while True:
            frame = Frame(self, function, mode, shapes)
            pairs = zip(function.__code__.co_varnames, values, strict=False)
            parameters = tuple(x for name, value in pairs for x in _receive(frame, name, value))
            if translate_body(frame, frame.source.body):
                _finish_at_the_end(frame)
            if frame.is_settled:
                break
        if RESULT not in shapes:
            raise Refusal(f"{function.__name__} never returns; end its loop with break or return")
        results = (x.type for x in _values.leaves(shapes[RESULT]) if isinstance(x, Variable))
        hint = vars(function).get("hint", "")
        origin = f"{function.__module__}.{function.__qualname__}"
        found = Function(
            function.__name__, parameters, tuple(results), frame.body, hint=hint, origin=origin
        )
        return found, shapes[RESULT]


def _finish_at_the_end(frame: Frame) -> None:
    try:
        finish(frame, None)
    except Refusal:
        code = frame.function.__code__
        raise Untranslatable(
            f"{code.co_filename}, line {code.co_firstlineno}: {code.co_name} returns a value, and "
            "can also reach its end without one."
        ) from None


def _receive(frame: Frame, name: str, value: Value) -> list[Variable]:
    """Bind an argument. Returns the parameters that carry it."""
    if frame.source.assignments[name] == 1:
        frame.locals[name] = given = _values.as_variables(value, name, _values.is_switch)
    else:
        given = _values.as_variables(value, f"given {name}", _values.is_switch)
        frame.bind(name, given)
    return [x for x in _values.leaves(given) if isinstance(x, Variable)]


def _emit_call(
    frame: Frame, function: Function, arguments: tuple[Expression, ...], result: Value
) -> Value:
    if function.is_pure and isinstance(result, Variable):
        return Apply(function, arguments, result.type)
    result = _values.as_variables(result, frame.fresh_name(), _values.is_fixed)
    targets = tuple(x for x in _values.leaves(result) if isinstance(x, Variable))
    if targets or not function.is_pure:
        frame.emit(Call(function, arguments, targets))
    return result


def _name_of(callee: object) -> str:
    name = getattr(callee, "__name__", type(callee).__name__)
    return f"NumPy's {name}" if isinstance(callee, np.ufunc) else name
