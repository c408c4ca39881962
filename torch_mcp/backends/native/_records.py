"""Records inside kernels: a pointer to a table of words, whose entries read as attributes.

One pointer keeps calls cheap and compile times short. A record's methods compile as they are.
"""

import functools
import inspect
from collections.abc import Callable
from enum import Enum, auto
from typing import Annotated, Any, TypeVar

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, overload_method, type_callable

from ...compat._numba import (
    INNER_OPTIONS,
    AttributeTemplate,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
)
from ...solver._records import Kind, Record, state_of
from ...solver._workspace import Options
from ._cache import memoized
from ._lanes import (
    DOUBLE,
    FLOATS,
    GATHERED,
    INT32,
    INT64,
    LANES,
    OFFSET,
    PAIR,
    ROWS,
    WIDTH,
    represent,
)
from ._pointers import as_pointer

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

_PLAIN: dict[Any, types.Type] = {
    Kind.INDICES: types.CPointer(types.int32),
    Extra.OFFSETS: types.CPointer(OFFSET),
    Kind.NUMBER: types.float64,
    **dict.fromkeys((Kind.NUMBERS, Extra.FLOATS), FLOATS),
    **dict.fromkeys((Extra.INTEGERS, Extra.WORDS), types.CPointer(types.int64)),
    **dict.fromkeys((Kind.COUNT, Extra.COUNTER), types.int64),
}


class RecordType(types.Type):
    """With one lane, an `Output`'s slots are adjacent."""

    def __init__(self, record: type[Record], lane_count: int) -> None:
        self.record, self.lane_count = record, lane_count
        self.rows = ROWS if lane_count == WIDTH else FLOATS
        super().__init__(f"{record.__name__}{lane_count}")

    def __reduce__(self) -> tuple[object, ...]:
        return record_type, (self.record, self.lane_count)

    def type_of(self, name: str) -> types.Type:
        kind, is_wide = self.record.fields[name], self.lane_count == WIDTH
        if isinstance(kind, type):
            return record_type(kind, self.lane_count)
        if kind is Kind.INSTANCE:
            return LANES if is_wide else types.float64
        return GATHERED if is_wide and kind is Kind.OUTPUT else _PLAIN.get(kind, self.rows)

    def is_mutable(self, name: str) -> bool:
        is_counter = self.record.fields[name] is Extra.COUNTER or name == "max_iterations"
        return is_counter or hasattr(self.record, "is_mutable")


@memoized
def record_type(record: type[Record], lane_count: int) -> RecordType:
    own = type("RecordType", (RecordType,), {})  # numba finds methods by a type's class
    represent(own, INT64.as_pointer())
    for name, method in inspect.getmembers(record, inspect.isfunction):
        if not name.startswith("__"):
            overload_method(own, name, jit_options=INNER_OPTIONS)(_resolver(method))
    result = own(record, lane_count)
    for name in record.fields:  # the records inside it, before numba meets them
        result.type_of(name)
    return result


def _resolver(method: Callable[..., object]) -> Callable[..., object]:
    return functools.wraps(method)(lambda *_: method)


def viewer(record: type[R]) -> Callable[[int], R]:
    """A function for kernels, from an address to the record that lies there."""
    kind = record_type(record, 1)
    return intrinsic(lambda _, address: (kind(types.int64), as_pointer))


@type_callable(state_of)
def _type_state(_: object) -> Callable[..., RecordType]:
    return lambda ws, owner: record_type(owner.instance_class.state_class.fget(None), ws.lane_count)


@lower_builtin(state_of, RecordType, types.BaseNamedTuple)
def _find_state(_: object, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    job = _word(builder, signature.args[0], values[0], "job", INT64.as_pointer())
    return _word(builder, signature.args[0].type_of("job"), job, "state", INT64.as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, owner: RecordType, name: str) -> types.Type | None:
        return owner.type_of(name) if name in owner.record.fields else None


def _fixed(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    """A load that LLVM may hoist out of loops that store."""
    value = builder.load(address)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _word(
    builder: ir.IRBuilder, owner: RecordType, table: ir.Value, name: str, kind: ir.Type = None
) -> ir.Value:
    """An entry of the table, or with `kind`, the pointer that it holds."""
    if name in Options.fields and "job" in owner.record.fields:  # a workspace's are its job's
        job = _word(builder, owner, table, "job", INT64.as_pointer())
        return _word(builder, owner.type_of("job"), job, name)
    address = builder.gep(table, [INT64(owner.record.positions[name])])
    word = builder.load(address) if owner.is_mutable(name) else _fixed(builder, address)
    return word if kind is None else builder.inttoptr(word, kind)


@lower_getattr_generic(RecordType)
def _read(context: Any, builder: ir.IRBuilder, owner: RecordType, table: Any, name: str) -> Any:
    kind, word = owner.record.fields[name], functools.partial(_word, builder, owner, table)
    rows, result = map(context.get_value_type, (owner.rows, owner.type_of(name)))
    if name == "lane_count":
        return INT64(owner.lane_count)
    if name == "ones":
        return context.cast(builder, DOUBLE(1.0), types.float64, owner.type_of(name))
    if kind is Kind.INSTANCE:
        return builder.load(word(name, rows))
    if kind is Kind.OUTPUT and owner.lane_count == 1:
        offset = builder.zext(_fixed(builder, word(name, INT32.as_pointer())), INT64)
        return builder.gep(word("slots", rows), [builder.lshr(offset, INT64(3))])
    if kind is Kind.OUTPUT:
        pair = builder.insert_value(PAIR(ir.Undefined), word("slots", rows), 0)
        return builder.insert_value(pair, word(name, INT32.as_pointer()), 1)
    return word(name, result) if result.is_pointer else builder.bitcast(word(name), result)


@lower_setattr_generic(RecordType)
def _write(context: Any, builder: ir.IRBuilder, signature: Any, values: Any, name: str) -> None:
    (owner, given), table = signature.args, values[0]
    value = context.cast(builder, values[1], given, owner.type_of(name))
    if owner.record.fields[name] is Kind.INSTANCE:
        builder.store(value, _word(builder, owner, table, name, value.type.as_pointer()))
    else:
        assert owner.is_mutable(name), f"{name} cannot be assigned"
        place = builder.gep(table, [INT64(owner.record.positions[name])])
        builder.store(builder.bitcast(value, INT64), place)
