"""The Python side of a record in a kernel: a table of words, and the memory that they point to."""

import ctypes
import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ...solver._records import Kind, Record
from ._records import Extra
from ._target import ROW_BYTES, WIDTH

_SHARED: dict[object, type] = {
    **dict.fromkeys((Kind.INDICES, Kind.OUTPUT, Extra.OFFSETS), np.uint32),
    Extra.INTEGERS: np.int64,
    Kind.NUMBERS: np.float64,
}
_view_bytes: Callable[..., ctypes.c_char] = ctypes.c_char.from_buffer
_OWNED = Kind.VARIABLES, Kind.BOUNDS, Kind.INSTANCE, Extra.ROWS, Extra.FLOATS, Extra.WORDS


def aligned_floats(
    count: int, allocate: Callable[[int], NDArray] = np.zeros
) -> NDArray[np.float64]:
    raw = allocate(count + WIDTH)
    start = -address_in(raw) % ROW_BYTES // 8
    return raw[start : start + count]


def _padded(values: ArrayLike, dtype: type) -> NDArray:
    """A strip may reach past the end."""
    return np.concatenate([np.array(values, dtype).ravel(), np.zeros(WIDTH, dtype)])


def address_in(memory: NDArray) -> int:
    """Of an array that is not empty, quicker than NumPy's own way."""
    return ctypes.addressof(_view_bytes(memory))


def _owned_sizes(record: Record, lanes: int, n: int, m: int) -> dict[str, int]:
    """Floats for each field that a thread has to itself, in whole cache lines."""
    lengths: dict[object, int] = {Kind.VARIABLES: n, Kind.BOUNDS: m, Kind.INSTANCE: 1}
    sizes = {}
    for name, kind in record.fields.items():
        if kind in _OWNED:
            width = 1 if kind in (Extra.FLOATS, Extra.WORDS) else lanes
            sizes[name] = -(-lengths.get(kind, vars(record).get(name, 0)) * width // WIDTH) * WIDTH
    return sizes


def table_bytes(record: Record, lanes: int, n: int, m: int) -> int:
    """What a `Table` with these arguments would allocate."""
    inner = [x for x in vars(record).values() if isinstance(x, Record)]
    own = 8 * sum(_owned_sizes(record, lanes, n, m).values())
    return own + sum(table_bytes(x, lanes, n, m) for x in inner)


class Table:
    """One thread's copy of a record, filled in from the attributes that the record has.

    Attributes:
        named: the words, as attributes with the fields' names.
        fill: sets those that it gets as keywords.
        memory: what the thread has to itself, for each field that points there.
        inner: the tables of the fields that are records.
    """

    def __init__(self, record: Record, lanes: int = 1, n: int = 0, m: int = 0) -> None:
        self.words = np.zeros(len(record.fields), np.int64)
        self.address = self.words.ctypes.data
        fields = ((name, kind is Kind.NUMBER) for name, kind in record.fields.items())
        self.named = _structure(*fields).from_address(self.address)
        self.fill: Callable[..., None] = self.named.__init__  # type: ignore[misc]
        self.inner: dict[str, Table] = {}
        given = vars(record)
        shared = given.setdefault("_converted", {})
        sizes = _owned_sizes(record, lanes, n, m)
        for name, kind in record.fields.items():
            value = given.get(name, 0)
            if isinstance(kind, type):
                self.inner[name] = Table(value or kind(), lanes, n, m)
                self[name] = self.inner[name].address
            elif kind in _SHARED and name in given:
                if name not in shared:
                    scale = 8 * lanes if kind in (Kind.OUTPUT, Extra.OFFSETS) else 1
                    shared.setdefault(name, _padded(value, _SHARED[kind]) * scale)
                self[name] = shared[name].ctypes.data
            elif kind not in _OWNED:
                self[name] = value if kind is Kind.NUMBER else int(value)
        ends = np.cumsum(list(sizes.values()), dtype=np.int64)
        pieces = np.split(aligned_floats(sum(sizes.values()) + WIDTH), ends)
        self.memory = dict(zip(sizes, pieces, strict=False))
        self.fill(**{name: piece.ctypes.data for name, piece in self.memory.items()})

    def __getitem__(self, name: str) -> int:
        return getattr(self.named, name)

    def __setitem__(self, name: str, value: float) -> None:
        setattr(self.named, name, value)


@functools.cache
def _structure(*fields: tuple[str, bool]) -> type[ctypes.Structure]:
    """From each field's name, and whether it is a float."""
    words = [(x, ctypes.c_double if is_float else ctypes.c_int64) for x, is_float in fields]
    return type("Words", (ctypes.Structure,), {"_fields_": words, "__slots__": ()})


class Context:
    """All that one thread works in. It is reused between calls, and never shared during one."""

    def __init__(self, job: Record) -> None:
        self.job = Table(job)
        self.tables: dict[object, Table] = {}
        self.launchers: dict[object, object] = {}
        self.helpers: list[Context] = []  # of the other threads that work on its jobs
        self.nested: list[Context] = []  # of backends that its kernels call


def take_context(job: type[Record], idle: list[Context]) -> Context:
    try:
        return idle.pop()
    except IndexError:
        return Context(job())


def new_tensor(shape: Sequence[int]) -> Tensor:
    """Of float64 on the host, and not cleared. NumPy allocates in less time than PyTorch."""
    return torch.from_numpy(np.empty(shape))


def places(batch: int, inputs: Sequence[Tensor], sizes: Sequence[int]) -> list[int]:
    """Each input's address and stride, once it is known to be what a kernel will take it for."""
    found: list[int] = []
    assert len(inputs) == len(sizes)
    for k, x in enumerate(inputs):  # a strict `zip` takes longer than the rest
        stride = 0 if x.numel() == sizes[k] else sizes[k]
        found += address(x, batch * stride if stride else sizes[k]), stride
    return found


def address(x: Tensor, count: int) -> int:
    if not (x.numel() == count and x.dtype is torch.float64 and x.is_contiguous()):
        raise AssertionError(f"a kernel expected {count} adjacent float64, not {x.dtype} {x.shape}")
    if not (pointer := x.data_ptr()) and count:
        raise TypeError(f"The layer needs tensors that hold data, got {type(x).__name__}.")
    return pointer
