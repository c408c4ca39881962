"""Records: named state that is tensors in Python, and one table of addresses in a kernel.

A record is a class whose annotations say what each field holds. Every step rule, function and
factorization declares its own, and a backend finds the memory for it.
"""

import typing
from enum import Enum, auto
from typing import Annotated, ClassVar, Protocol, TypeVar

from ._arithmetic import Value, Vector


class Kind(Enum):
    VARIABLES = auto()  # a value for each variable of each instance
    BOUNDS = auto()  # a value for each finite bound of each instance
    OUTPUT = auto()  # as VARIABLES, but written by the function
    INSTANCE = auto()  # one value for each instance
    INDICES = auto()  # integers that all instances share
    NUMBERS = auto()  # floats that all instances share
    COUNT = auto()
    NUMBER = auto()


Variables = Annotated[Vector, Kind.VARIABLES]
Bounds = Annotated[Vector, Kind.BOUNDS]
Output = Annotated[Vector, Kind.OUTPUT]
PerInstance = Annotated[Value, Kind.INSTANCE]
Indices = Annotated[Vector, Kind.INDICES]
Numbers = Annotated[Vector, Kind.NUMBERS]
Count = Annotated[int, Kind.COUNT]
Number = Annotated[float, Kind.NUMBER]


class Record:
    """A field may be another record. Attributes of other types exist only in Python."""

    fields: ClassVar[dict[str, "Enum | type[Record]"]] = {}
    positions: ClassVar[dict[str, int]] = {}  # a subclass keeps those of its last base

    def __init_subclass__(cls) -> None:
        cls.fields = {}
        for name, hint in typing.get_type_hints(cls, include_extras=True).items():
            if typing.get_origin(hint) is Annotated:
                cls.fields[name] = hint.__metadata__[0]
            elif Record in getattr(hint, "__mro__", ()):
                cls.fields[name] = hint
        cls.positions = {name: position for position, name in enumerate(cls.fields)}


Own = TypeVar("Own", covariant=True)


class Owner(Protocol[Own]):
    @property
    def state_class(self) -> type[Own]: ...


def state_of(ws: object, owner: Owner[Own]) -> Own:
    """The record that the running rule or program declares as its `state_class`."""
    return vars(ws)["own"]
