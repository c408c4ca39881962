"""Giving records their memory, and addresses their meaning, for the kernel compiler."""

from collections.abc import Mapping

from ...kernels._front_end import FrontEnd
from ...kernels._ir import Address, Expression
from ...kernels._memory import Array, Cell, Owner, Scalar
from ...kernels._operators import constant, offset
from ...kernels._primitives import PRIMITIVES, Primitive
from ...solver._records import Kind, Record
from ..native._lanes import any_lane
from ..native._pointers import ADDRESSES
from ..native._records import Extra

_CELLS: dict[object, Scalar] = {
    Kind.INSTANCE: Scalar.FLOAT,
    Kind.NUMBER: Scalar.FLOAT,
    Kind.COUNT: Scalar.WORD,
    Extra.COUNTER: Scalar.WORD,
}


def allocate(record: Record, owner: Owner, n: int = 0, m: int = 0) -> None:
    """Give memory to each field that has no value. The others are constants of the kernel."""
    given = vars(record)
    for name, kind in record.fields.items():
        if isinstance(kind, type):
            allocate(given.setdefault(name, kind()), owner, n, m)
        elif kind in _CELLS:
            given.setdefault(name, Cell(name, _CELLS[kind], owner, kind is Kind.INSTANCE))
        elif kind in (Kind.VARIABLES, Kind.BOUNDS):
            given.setdefault(name, Array(name, m if kind is Kind.BOUNDS else n, owner))


def stretch(array: Array, start: int = 0) -> Expression:
    """A pointer to its entries from `start` on."""
    return offset(Address(array), constant(start))


def front_end(primitives: Mapping[object, Primitive] | None = None) -> FrontEnd:
    return FrontEnd({**ADDRESSES, any_lane: PRIMITIVES[bool], **(primitives or {})})
