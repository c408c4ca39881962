"""The typed representation. Expressions have no effects, and every conversion is explicit."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from ._memory import Array, Cell, LevelSchedule, Scalar, Table

_PLAIN = "name", "type", "function", "reductions", "emit", "is_invariant", "is_final"


@dataclass(frozen=True)
class Pointer:
    element: Scalar


Type = Scalar | Pointer


@dataclass(frozen=True)
class Constant:
    value: bool | int | float
    type: Scalar


@dataclass(frozen=True)
class Variable:
    name: str
    type: Type


@dataclass(frozen=True)
class Operation:
    """An operator, "convert", "offset" (of a pointer), a function of C's math, or a choice.

    "select", "and" and "or" evaluate only what they need. "where", "and_" and "or_" may do all.
    """

    name: str
    operands: "tuple[Expression, ...]"
    type: Type


@dataclass(frozen=True)
class Address:
    array: Array | Table  # only C can take the address of a table, which must hold floats

    @property
    def type(self) -> Pointer:
        return Pointer(self.array.element)


@dataclass(frozen=True)
class Load:
    source: "Expression | Table"
    index: "Expression"
    type: Scalar
    is_invariant: bool = False  # nothing writes there while the kernel runs


@dataclass(frozen=True)
class Read:
    cell: Cell

    @property
    def type(self) -> Scalar:
        return self.cell.type


@dataclass(frozen=True)
class Apply:
    """A call of a pure function with one result."""

    function: "Function"
    arguments: "tuple[Expression, ...]"
    type: Type


@dataclass(frozen=True)
class Intrinsic:
    """What `emit(builder, *operands)` writes with llvmlite. It may read memory."""

    emit: Callable[..., object]
    operands: "tuple[Expression, ...]"
    type: Type
    name: str = ""  # of the word that it stands for, by which C may know it


Expression: TypeAlias = Constant | Variable | Operation | Address | Load | Read | Apply | Intrinsic
Body: TypeAlias = "list[Statement]"


@dataclass
class Assign:
    target: Variable
    value: Expression
    is_final: bool = False  # only the rest of this body reads the target, and nothing changes it


@dataclass
class Store:
    pointer: Expression
    index: Expression
    value: Expression


@dataclass
class Write:
    cell: Cell
    value: Expression


@dataclass
class Call:
    function: "Function"
    arguments: tuple[Expression, ...]
    results: tuple[Variable, ...]


@dataclass
class Query:
    """What only the machine can answer: "fetch_and_add", "nanoseconds", or rows of "stack"."""

    name: str
    operands: tuple[Expression, ...]
    result: Variable


@dataclass
class Effect:
    """As an `Intrinsic`, but it may write too."""

    emit: Callable[..., object]
    operands: tuple[Expression, ...]
    results: tuple[Variable, ...]  # at most one


@dataclass
class If:
    condition: Expression
    then: Body
    otherwise: Body


@dataclass
class While:
    condition: Expression
    body: Body


@dataclass
class For:
    """As over Python's `range`. The body changes neither `stop`, `step` nor the counter."""

    counter: Variable
    start: Expression
    stop: Expression
    step: Expression
    body: Body


@dataclass
class Break:
    pass


@dataclass
class Continue:
    pass


@dataclass
class Return:
    values: tuple[Expression, ...]


@dataclass
class Parallel:
    """The threads share out `range(count)`, and then meet.

    Each has its own part of a variable in `reductions`, which says "total" or "largest".
    """

    counter: Variable
    count: Expression
    body: Body
    reductions: dict[Variable, str]


@dataclass
class Scheduled:
    """The same over a schedule's instructions. With no threads to share them, they run in order."""

    fields: tuple[Variable, ...]
    schedule: LevelSchedule
    body: Body
    reductions: dict[Variable, str]


@dataclass
class Alone:
    """The threads meet, one of them runs the body, and they meet again."""

    body: Body


Statement: TypeAlias = (
    Assign | Store | Write | Call | Query | Effect | If | While | For | Break | Continue | Return
    | Parallel | Scheduled | Alone
)  # fmt: skip
Node: TypeAlias = Statement | Expression | Table | Array | Cell | LevelSchedule
# The fields of each kind of node that hold others.
_INNER_NAMES = {
    kind: [x.name for x in dataclasses.fields(kind) if x.name not in _PLAIN]
    for kind in get_args(Statement | Operation | Address | Load | Read | Apply | Intrinsic)
}


@dataclass(frozen=True, eq=False, repr=False)
class Function:
    name: str
    parameters: tuple[Variable, ...]
    results: tuple[Type, ...]
    body: Body
    is_long: bool = False  # as machine code, however short its body is
    hint: Literal["", "inlined", "compact"] = ""  # from the decorator of that name
    origin: str = ""  # the module and qualified name of the Python that it came from

    @functools.cached_property
    def nodes(self) -> list[Node]:
        return list(walk(self.body))

    @functools.cached_property
    def callees(self) -> "list[Function]":
        """With one entry for each place of a call."""
        return [node.function for node in self.nodes if isinstance(node, Call | Apply)]

    @functools.cached_property
    def is_pure(self) -> bool:
        """Whether it changes no memory, and waits for no thread."""
        effects = Store | Write | Query | Effect | Parallel | Scheduled | Alone
        has_effects = any(isinstance(node, effects) for node in self.nodes)
        return not has_effects and all(callee.is_pure for callee in self.callees)


def walk(nodes: Iterable[Node]) -> Iterator[Node]:
    """These nodes and all inside them, but not the bodies of the functions that they call."""
    waiting = list(nodes)[::-1]
    while waiting:
        node = waiting.pop()
        yield node
        for name in reversed(_INNER_NAMES.get(type(node), ())):
            inner = getattr(node, name)
            waiting += inner[::-1] if isinstance(inner, list | tuple) else [inner]


def targets(node: Node) -> tuple[Variable, ...]:
    """The variables that it assigns, and does not read."""
    match node:
        case Assign(target) | Query(result=target):
            return (target,)
        case Call(results=found) | Effect(results=found) | Scheduled(fields=found):
            return found
    return ()


def inline(function: Function, arguments: tuple[Expression, ...]) -> Expression:
    """The result of a function that only returns operations on its parameters."""
    values = dict(zip(function.parameters, arguments, strict=True))

    def replaced(x: Expression) -> Expression:
        if isinstance(x, Operation):
            return Operation(x.name, tuple(map(replaced, x.operands)), x.type)
        return values[x] if isinstance(x, Variable) else x

    (statement,) = function.body
    assert isinstance(statement, Return)
    return replaced(statement.values[0])


def reachable(entries: Iterable[Function]) -> list[Function]:
    """These functions and all that they call, each after its callees."""
    found: dict[Function, None] = {}

    def visit(function: Function) -> None:
        if function not in found:
            for callee in function.callees:
                visit(callee)
            found[function] = None

    for entry in entries:
        visit(entry)
    return list(found)
