"""Records inside kernels: a pointer to a table of words, whose entries read as attributes.

One pointer keeps calls cheap and compile times short. A record's methods compile as they are.
"""

import inspect
from collections.abc import Callable
from enum import Enum, auto
from typing import Annotated, Any, NamedTuple, SupportsIndex, TypeVar

from ...kernels import _operators
from ...kernels._frame import Frame
from ...kernels._ir import Constant, Expression, Load, Pointer, Type
from ...kernels._language import Refusal
from ...kernels._memory import Scalar
from ...kernels._primitives import record_at
from ...kernels._records import Records
from ...kernels._values import Aggregate, Value, expression
from ...solver._arithmetic import inlined
from ...solver._records import Kind, Record, state_of
from ...solver._workspace import Options
from ._intrinsics import FLOAT, FLOATS, LANES, PRIMITIVES, WORD

R = TypeVar("R", bound=Record)


class Extra(Enum):
    """Kinds of field that only kernels have. In Python the first three are given as lengths."""

    ROWS = auto()  # lanes, which each thread has to itself
    FLOATS = auto()  # the same, without lanes
    WORDS = auto()  # the same, of int64
    OFFSETS = auto()  # indices of rows, held as `OffsetType`
    INTEGERS = auto()  # int64, which all threads share
    COUNTER = auto()  # a count that kernels may change


Rows = Annotated[Any, Extra.ROWS]
Floats = Annotated[Any, Extra.FLOATS]
Words = Annotated[Any, Extra.WORDS]
Offsets = Annotated[Any, Extra.OFFSETS]
Integers = Annotated[Any, Extra.INTEGERS]
Positions = Annotated[Any, Kind.INDICES]
Weights = Annotated[Any, Kind.NUMBERS]
Counter = Annotated[int, Extra.COUNTER]
Entry = Annotated[SupportsIndex, Kind.COUNT]  # the address of a function

_PLAIN: dict[object, Type] = {
    Kind.INDICES: Pointer(Scalar.INT),
    Kind.NUMBER: FLOAT,
    **dict.fromkeys((Kind.OUTPUT, Extra.OFFSETS), Pointer(Scalar.OFFSET)),
    **dict.fromkeys((Kind.NUMBERS, Extra.FLOATS), FLOATS),
    **dict.fromkeys((Extra.INTEGERS, Extra.WORDS), Pointer(WORD)),
    **dict.fromkeys((Kind.COUNT, Extra.COUNTER), WORD),
}


class Gathered(NamedTuple):
    """An `Output` on lanes, whose rows lie anywhere among the slots."""

    slots: Any
    offsets: Any

    @inlined
    def __getitem__(self, i: Any) -> Any:
        return self.slots[self.offsets[i]]


class TabledRecords(Records):
    """As `Table` lays them out. With one lane, an `Output`'s slots are adjacent."""

    def __init__(self, lane_count: int) -> None:
        self._lane_count = lane_count
        self._number = LANES if lane_count > 1 else FLOAT

    def read(self, record: Aggregate, name: str) -> Value:
        if name == "lane_count":
            return _operators.constant(self._lane_count)
        if name == "ones":
            return Constant(1.0, self._number)
        record = _holder(record, name)
        kind = _fields(record)[name]
        if isinstance(kind, type):
            return Aggregate(kind, (_word(record, name, WORD),))
        found = _word(record, name, _PLAIN.get(kind, Pointer(self._number)))
        if kind is Kind.INSTANCE:
            return _operators.load(found, _operators.constant(0))
        if kind is not Kind.OUTPUT:
            return found
        slots = expression(self.read(record, "slots"))
        if self._lane_count > 1:
            return Aggregate(Gathered, (slots, found))
        return _operators.offset(slots, Load(found, _operators.constant(0), Scalar.OFFSET, True))

    def place(self, record: Aggregate, name: str) -> tuple[Expression, Expression]:
        record = _holder(record, name)
        if _fields(record)[name] is Kind.INSTANCE:
            return _word(record, name, Pointer(self._number)), _operators.constant(0)
        if not _is_mutable(record, name):
            raise Refusal(f"{name} cannot be assigned; declare it as a Counter or as PerInstance")
        return super().place(record, name)


def viewer(record: type[R]) -> Callable[[int], R]:
    """A function for kernels, from an address to the record that lies there."""

    def view(address: int) -> R:
        raise NotImplementedError

    PRIMITIVES[view] = record_at(record)
    return view


def _fields(record: Aggregate) -> dict[str, Any]:
    assert issubclass(record.kind, Record)
    return record.kind.fields


def _holder(record: Aggregate, name: str) -> Aggregate:
    """A workspace's options are its job's."""
    return _job(record) if name in Options.fields and "job" in _fields(record) else record


def _job(ws: Aggregate) -> Aggregate:
    return Aggregate(_fields(ws)["job"], (_word(ws, "job", WORD),))


def _is_mutable(record: Aggregate, name: str) -> bool:
    is_counter = _fields(record)[name] is Extra.COUNTER or name == "max_iterations"
    return is_counter or hasattr(record.kind, "is_mutable")


def _word(record: Aggregate, name: str, kind: Type) -> Expression:
    """LLVM may hoist the load of a fixed one out of loops that store."""
    table, position = Records().place(record, name)
    found = Load(table, position, _operators.element_type(table), not _is_mutable(record, name))
    return _operators.convert(found, kind)


def _find_state(frame: Frame, ws: Aggregate, owner: Aggregate) -> Value:
    state_class = inspect.getattr_static(owner.kind, "state_class").fget(None)
    return Aggregate(state_class, (_word(_job(ws), "state", WORD),))


PRIMITIVES[state_of] = _find_state
