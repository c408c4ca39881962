"""A level schedule as *rounds*, in each of which every thread performs at most one instruction.

An instruction is packed into words of 32 bits. Bit 0 says that there is one, and bit 1 that the
threads meet after this round.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._memory import LevelSchedule

PRESENT, MEETS = 1, 2
PASS = 4  # rounds whose instructions a thread reads together, in one access for each word
_FLAG_BITS = 2


class Field(NamedTuple):
    word: int
    shift: int
    bits: int


class Rounds:
    def __init__(self, schedule: LevelSchedule, threads: int) -> None:
        self._schedule = schedule
        self._threads = threads
        levels = schedule.levels[schedule.order]
        chains = schedule.chains[schedule.order]
        is_new_level = np.r_[True, levels[1:] != levels[:-1]]
        is_new_chain = is_new_level | np.r_[True, chains[1:] != chains[:-1]]
        level = np.cumsum(is_new_level) - 1
        chain = np.cumsum(is_new_chain) - 1
        starts = np.flatnonzero(is_new_chain)
        lengths = np.diff(np.r_[starts, len(chain)])
        thread, first_round = _deal(level[starts], lengths, threads)
        within = first_round[chain] + np.arange(len(chain)) - starts[chain]
        heights = np.maximum.reduceat(within, np.flatnonzero(is_new_level)) + 1
        self._ends = np.cumsum(heights)
        self._round = (self._ends - heights)[level] + within
        self._thread = thread[chain]

    @property
    def count(self) -> int:
        return int(self._ends[-1])

    @functools.cached_property
    def fields(self) -> list[Field]:
        found = []
        word, shift = 0, _FLAG_BITS
        for largest in self._schedule.fields.max(0).tolist():
            bits = max(largest.bit_length(), 1)
            if shift + bits > 32:
                word += 1
                shift = 0
            found.append(Field(word, shift, bits))
            shift += bits
        return found

    def packed(self, passes: int) -> NDArray[np.uint32]:
        """Shaped `(passes, words, threads, PASS)`. Rounds past the last are empty."""
        words = np.zeros((passes * PASS, self.fields[-1].word + 1, self._threads), np.uint32)
        words[self._round, 0, self._thread] = PRESENT
        words[self._ends - 1, 0] |= np.uint32(MEETS)
        columns = self._schedule.fields[self._schedule.order].T.astype(np.uint32)
        for field, column in zip(self.fields, columns, strict=True):
            words[self._round, field.word, self._thread] |= column << np.uint32(field.shift)
        return np.moveaxis(words.reshape(passes, PASS, -1, self._threads), 1, -1)


def _deal(levels: NDArray, lengths: NDArray, threads: int) -> tuple[NDArray, NDArray]:
    """Each chain's thread, and its first round in its level.

    Chains are dealt like cards, the longest first, and back and forth to even out the loads.
    """
    order = np.lexsort((-lengths, levels))
    level = levels[order]
    turn, position = np.divmod(np.arange(len(order)) - np.searchsorted(level, level), threads)
    thread = np.empty_like(order)
    thread[order] = np.where(turn % 2, threads - 1 - position, position)
    queue = np.lexsort((-lengths, thread, levels))
    keys = levels[queue] * threads + thread[queue]
    before = np.cumsum(lengths[queue]) - lengths[queue]
    first_round = np.empty_like(order)
    first_round[queue] = before - before[np.searchsorted(keys, keys)]
    return thread, first_round
