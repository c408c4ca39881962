"""The state of one function's translation: its variables, its statements and who runs them."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from types import FunctionType
from typing import Protocol

from . import _operators, _values
from ._ir import Alone, Assign, Body, Expression, Statement, Store, Type, Variable, Write
from ._language import Refusal
from ._memory import Cell, Table
from ._records import Records
from ._source import read_source
from ._values import Value


class Mode(Enum):
    SERIAL = auto()  # the whole kernel has one thread
    TEAM = auto()  # all of an instance's threads run this code, on the same values
    ROW = auto()  # each runs it for rows of its own
    ALONE = auto()  # one runs it, and the others wait


@dataclass
class SharedLoop:
    """What has been seen in the body of a loop that threads share."""

    counter: Variable | None
    reductions: dict[Variable, str]
    definitions: dict[Variable, Expression] = field(default_factory=dict)
    targets: Table | None = None  # of `add_at`


class Caller(Protocol):
    records: Records
    strip_width: int

    def lift(self, value: object, name: str = "") -> Value: ...

    def call(
        self, frame: "Frame", callee: Value, arguments: Sequence[Value], named: dict[str, Value]
    ) -> Value: ...


class Frame:
    """A function is translated again for as long as that widens the type of some variable."""

    def __init__(
        self, caller: Caller, function: FunctionType, mode: Mode, shapes: dict[str, Value]
    ) -> None:
        """`shapes` has the variables of each local, as far as earlier passes have found them."""
        self.caller = caller
        self.function = function
        self.mode = mode
        self.source = read_source(function, needs_text=mode is not Mode.SERIAL)
        self.shapes = shapes
        self.is_settled = True
        self.body: Body = []
        self.locals: dict[str, Value] = {}
        self.loop: SharedLoop | None = None
        self.expired: set[str] = set()  # locals that hold some thread's value of another row
        self.unrolled: set[str] = set()  # locals of a loop that is being unrolled
        self.strip_mask: Expression | None = None  # inside a loop that visits a strip at a time
        self.scoped: dict[str, str] = {}  # that loop's own locals, with their variables' names
        self._numbers = itertools.count()

    def emit(self, statement: Statement) -> None:
        if isinstance(statement, Alone) and self.body and isinstance(self.body[-1], Alone):
            self.body[-1].body += statement.body
        else:
            self.body.append(statement)

    @contextlib.contextmanager
    def block(self, mode: Mode | None = None) -> Iterator[Body]:
        """Statements go to a new body meanwhile."""
        outer_body = self.body
        outer_mode = self.mode
        self.body = []
        self.mode = mode or outer_mode
        yield self.body
        self.body = outer_body
        self.mode = outer_mode

    def temporary(self, kind: Type) -> Variable:
        return Variable(self.fresh_name(), kind)

    def fresh_name(self) -> str:
        return f"${next(self._numbers)}"

    def snapshot(self, value: Value, changes: Callable[[Expression], bool], at: int) -> Value:
        """The value as it is before statement `at`, for the parts that later ones may change."""

        def keep(_: str, x: Expression) -> Expression:
            if not changes(x):
                return x
            kept = self.temporary(x.type)
            self.body.insert(at, Assign(kept, x))
            return kept

        return _values.map_leaves(keep, value, "")

    def widen(self, name: str, value: Value) -> Value:
        """The variables of `name`, made able to hold this value too."""
        known = self.shapes.get(name, value)
        found = _values.unified(known, value, name)
        if name in self.shapes and _outline(found) != _outline(known):
            self.is_settled = False
        self.shapes[name] = found
        return found

    def bind(self, name: str, value: Value) -> None:
        """Assign a local. A constant that is its only value needs no variable."""
        is_single = self.source.assignments[name] == 1 and name not in self.unrolled
        stays = _values.is_fixed if is_single else lambda _: False
        variable_name = self.scoped.get(name, name)
        own = _values.as_variables(value, variable_name, stays)
        self.locals[name] = own if is_single else self.widen(variable_name, own)
        self.expired.discard(name)
        for target, x in _values.pairs_to_assign(self.locals[name], value):
            if self.loop:
                self.loop.definitions[target] = x
            if target != x:
                self.emit(Assign(target, x))

    def store(self, pointer: Expression, position: Expression, value: Expression) -> Store:
        converted = _operators.number(value, _operators.element_type(pointer))
        return Store(pointer, _operators.index(position), converted)

    def write(self, cell: Cell, value: Expression) -> None:
        statement = Write(cell, _operators.number(value, cell.type))
        if not cell.is_replicated:
            self.emit_once(statement, cell.name)
        elif self.mode in (Mode.ROW, Mode.ALONE):
            raise Refusal(f"{cell.name} belongs to the whole instance; assign it outside the loop")
        else:
            self.emit(statement)

    def emit_once(self, statement: Store | Write, name: str) -> None:
        """A change that one thread makes for all."""
        if self.mode is Mode.ROW:
            raise Refusal(f"{name} belongs to the whole instance; assign it outside the loop")
        self.emit(Alone([statement]) if self.mode is Mode.TEAM else statement)

    def require_one_thread(self, what: str) -> None:
        if self.mode is Mode.TEAM:
            raise Refusal(f"{what} must be inside a loop over span")


def _outline(value: Value) -> list[object]:
    return [x for x in _values.leaves(value) if isinstance(x, Variable)]
