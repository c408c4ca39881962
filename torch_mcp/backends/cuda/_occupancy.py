"""How many threads share an instance, and how many instances share a multiprocessor."""

from typing import NamedTuple

from ...compiler.tapes._tape import Tape

_REGISTERS = 65_536  # of a multiprocessor, on every GPU that CUDA 12 supports
_MOST_BLOCKS = 16  # on one, likewise
_RESERVED = 1024  # bytes of shared memory that CUDA takes from each block
_SHARE = 0.86  # of the most shared memory. The rest is first-level cache, which holds the tables
_SPILLED_BLOCKS = 4  # where even one's hot arrays do not fit, these hide global memory's latency


class Properties(NamedTuple):
    multiprocessors: int
    shared_bytes: int  # of a multiprocessor
    block_shared_bytes: int  # the most that one block may have
    threads: int  # on a multiprocessor at once
    hertz: float
    float64_ratio: int  # how many times slower float64 is than float32


class Occupancy(NamedTuple):
    blocks: int  # on one multiprocessor
    shared_bytes: int  # for each


def threads_for(size: int, registers: int) -> int:
    """A few rows of a vector for each. Two blocks at once beat one of twice the size."""
    threads = 32 if size <= 32 else 64 if size <= 96 else 128 if size <= 512 else 256
    return min(threads, _REGISTERS // (2 * registers))


def registers_for(tape: Tape | None) -> int:
    """For each thread. A long stretch of arithmetic has many values alive."""
    maps = tape.maps if tape else ()
    longest = max((len(x.statements) for m in maps for x in m.routine.blocks), default=0)
    return 64 if longest <= 200 else 128 if longest <= 1500 else 256


def occupy(device: Properties, threads: int, registers: int, hot_bytes: int) -> Occupancy:
    """As many blocks as can each have their hot arrays in shared memory."""
    most = min(_MOST_BLOCKS, device.threads // threads, _REGISTERS // (threads * registers))

    def room(blocks: int, share: float) -> int:
        each = int(share * device.shared_bytes) // blocks - _RESERVED
        return min(each, device.block_shared_bytes)

    for blocks in range(most, 0, -1):
        if hot_bytes <= room(blocks, 1.0):
            return Occupancy(blocks, max(hot_bytes, room(blocks, _SHARE)))
    blocks = min(most, _SPILLED_BLOCKS)
    return Occupancy(blocks, room(blocks, _SHARE))
