"""The Python side of a record in a kernel: a table of words, and the memory that they point to."""

import ctypes
import struct
from collections.abc import Callable, Mapping, Sequence
from typing import Any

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


def address_in(memory: Any) -> int:
    """Of an array that is not empty, quicker than NumPy's own way."""
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


class Table:
    """One thread's copy of a record, filled in from the attributes that the record has."""

    def __init__(self, record: Record, lanes: int = 1, n: int = 0, m: int = 0) -> None:
        self.record, self.words = record, np.zeros(len(record.fields), np.int64)
        self.address, given = self.words.ctypes.data, vars(record)
        self.inner: dict[str, Table] = {}
        lengths: dict[object, int] = {Kind.VARIABLES: n, Kind.BOUNDS: m, Kind.INSTANCE: 1}
        shared, sizes = given.setdefault("_converted", {}), {}
        for name, kind in record.fields.items():
            value = given.get(name, 0)
            if isinstance(kind, type):
                self.inner[name] = Table(value or kind(), lanes, n, m)
                self[name] = self.inner[name].address
            elif kind in _OWNED:  # in whole cache lines
                width = 1 if kind in (Extra.FLOATS, Extra.WORDS) else lanes
                sizes[name] = -(-lengths.get(kind, value) * width // WIDTH) * WIDTH
            elif kind in _SHARED and name in given:
                if name not in shared:
                    scale = 8 * lanes if kind in (Kind.OUTPUT, Extra.OFFSETS) else 1
                    shared.setdefault(name, _padded(value, _SHARED[kind]) * scale)
                self[name] = shared[name].ctypes.data
            else:
                self[name] = value
        ends = np.cumsum(list(sizes.values()), dtype=np.int64)
        pieces = np.split(aligned_floats(sum(sizes.values()) + WIDTH), ends)
        self.memory = dict(zip(sizes, pieces, strict=False))
        for name, piece in self.memory.items():
            self[name] = piece.ctypes.data

    def __getitem__(self, name: str) -> int:
        return self._view(name)[self.record.positions[name]].item()

    def __setitem__(self, name: str, value: float) -> None:
        self._view(name)[self.record.positions[name]] = value

    def _view(self, name: str) -> NDArray:
        return (
            self.words.view(np.float64) if self.record.fields[name] is Kind.NUMBER else self.words
        )


class Seat:
    """All that one thread works in. It is reused between calls, and never shared during one."""

    def __init__(self, job: Record) -> None:
        self.job = Table(job)
        self.tables: dict[object, Table] = {}


def take_seat(job: type[Record], *pools: list[Seat]) -> Seat:
    for idle in pools:
        try:
            return idle.pop()
        except IndexError:
            continue
    return Seat(job())


def packer(record: type[Record], names: Sequence[str]) -> Callable[..., None]:
    """`pack(words, 0, *values)` sets these fields in one stroke, and clears the others."""
    assert list(names) == [name for name in record.fields if name in names]
    letters: Mapping[object, str] = {Kind.NUMBER: "d"}
    form = (
        letters.get(kind, "q") if name in names else "8x" for name, kind in record.fields.items()
    )
    return struct.Struct("".join(form)).pack_into


def places(batch: int, inputs: Sequence[Tensor], sizes: Sequence[int]) -> list[int]:
    """Each input's address and stride, once it is known to be what a kernel will take it for."""
    found: list[int] = []
    for x, size in zip(inputs, sizes, strict=True):
        found += (address(x, size), 0) if x.numel() == size else (address(x, batch * size), size)
    return found


def address(x: Tensor, count: int) -> int:
    if not (x.numel() == count and x.dtype is torch.float64 and x.is_contiguous()):
        raise AssertionError(f"a kernel expected {count} adjacent float64, not {x.dtype} {x.shape}")
    if not (pointer := x.data_ptr()) and count:
        raise TypeError(f"The layer needs tensors that hold data, got {type(x).__name__}.")
    return pointer
