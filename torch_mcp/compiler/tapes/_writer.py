"""Writing a tape, from programs and from sums of slots."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._lowering import lower
from ._program import Program
from ._routine import Indices
from ._schedule import schedule
from ._tape import Map, Op, Tape

_STAGE_COUNT = 4


class Writer:
    """Until `finish`, constants have negative slots, since their number is not yet known.

    The tape's inputs are the `varying` ones, which change between runs of stage 1, and `fixed`.
    """

    def __init__(self, varying: Sequence[int], fixed: Sequence[int]) -> None:
        self._input_sizes, self._first_store = (*varying, *fixed), len(varying)
        self._constants = np.zeros(0)
        self._stages = np.repeat(
            np.array([1, 0], np.int8), [sum(varying), sum(fixed)]
        )  # of each slot
        self._rows = [np.empty((0, 6), dtype=np.int64)]  # stage, opcode, result, a, b and c
        self._terms = [np.empty((0, 2), dtype=np.int64)]
        self._maps: list[Map] = []

    @property
    def slot_count(self) -> int:
        return len(self._stages)

    def constant(self, values: ArrayLike) -> Indices:
        bits, which = np.unique(np.asarray(values, np.float64).view(np.int64), return_inverse=True)
        slots = -1 - len(self._constants) - which
        self._constants = np.append(self._constants, bits.view(np.float64))
        return slots

    def place(self, program: Program, reads: Indices, carried: int = 0) -> list[Indices]:
        """Run the program on each row of slots in `reads`. Returns each group's slots, by row.

        A wide result has the slots from its own on. With `carried`, that many leading symbols take
        the results of the row before.
        """
        if len(reads) == 1 and not program.matrices:
            return [slots[None] for slots in self._inline(program, reads[0])]
        slots = {i: reads[:, i] for i in range(program.symbol_count)}
        constants = self.constant(list(program.constants.values()))
        slots |= {
            i: np.full(len(reads), s) for i, s in zip(program.constants, constants, strict=True)
        }
        if carried:
            (nodes,) = program.outputs
            return [self._map(program, 0, nodes, reads, carried)]
        computed = [i for i in dict.fromkeys(sum(program.outputs, [])) if i not in slots]
        for stage in sorted({program.stages[i] for i in computed}):
            nodes = [i for i in computed if program.stages[i] == stage]
            slots |= dict(zip(nodes, self._map(program, stage, nodes, reads).T, strict=True))
        return [
            np.array([slots[i] for i in nodes], dtype=np.int64).reshape(-1, len(reads)).T
            for nodes in program.outputs
        ]

    def add_up(self, count: int, owners: Indices, slots: Indices) -> Indices:
        """For each of `count` owners, a slot with the sum of its `slots`. -1 drops a slot."""
        kept = np.flatnonzero((owners >= 0) & (self._values(slots) != 0))
        kept = kept[np.lexsort((self._stage_of(slots[kept]), slots[kept] >= 0, owners[kept]))]
        owners, slots = owners[kept], slots[kept]
        while True:
            leads = (np.arange(len(owners)) - np.searchsorted(owners, owners)) % 2 == 0
            left = np.flatnonzero(leads[:-1] & ~leads[1:])
            if not len(left):
                break
            slots[left] = self._add(slots[left], slots[left + 1])
            owners, slots = owners[leads], slots[leads]
        totals = self.constant(np.zeros(count))
        totals[owners] = slots
        return totals

    def sums(
        self, stage: int, count: int, owners: Indices, pairs: Indices, start: Indices | None = None
    ) -> Indices:
        """`count` new slots: slot k is `start[k]` plus the products of the `pairs` that it owns."""
        order = np.argsort(owners, kind="stable")
        edges = sum(map(len, self._terms)) + np.searchsorted(owners[order], np.arange(count + 1))
        start = self.constant(np.zeros(count)) if start is None else start
        self._terms.append(pairs[order])
        return self._write(np.full(count, stage), "dot", edges[:-1], edges[1:], start)

    def finish(
        self, outputs: Mapping[str, Indices], pool: NDArray[np.float64] | None = None
    ) -> Tape:
        bits, which = np.unique(self._constants.view(np.int64), return_inverse=True)
        first = sum(self._input_sizes)
        later = np.arange(first, self.slot_count) + len(bits)
        final = np.concatenate([np.arange(first), later, first + which[::-1]])
        rows = np.concatenate(self._rows)
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        has_slots = (rows[:, 1] != Op["dot"]) & (rows[:, 1] != Op["map"])
        rows[:, 2::3], rows[has_slots, 3:5] = final[rows[:, 2::3]], final[rows[has_slots, 3:5]]
        changes = np.any(np.diff(rows[:, :2], axis=0, prepend=-1), axis=1)
        edges = np.append(np.flatnonzero(changes), len(rows))
        runs = np.stack([rows[edges[:-1], 1], edges[:-1], edges[1:]], axis=1)
        return Tape(
            self._input_sizes,
            self._first_store,
            bits.view(np.float64),
            np.zeros(0) if pool is None else pool,
            self.slot_count + len(bits),
            np.ascontiguousarray(rows[:, 2:], dtype=np.uint32),
            np.ascontiguousarray(runs, dtype=np.uint32),
            tuple(np.searchsorted(rows[edges[:-1], 0], range(_STAGE_COUNT + 1)).tolist()),
            np.ascontiguousarray(final[np.concatenate(self._terms)], dtype=np.uint32),
            tuple(m._replace(reads=final[m.reads], first=int(final[m.first])) for m in self._maps),
            {name: final[slots] for name, slots in outputs.items()},
        )

    def _values(self, slots: Indices) -> NDArray[np.float64]:
        """Those of constants, with NaN for other slots."""
        return np.append(self._constants, np.nan)[np.maximum(-1 - slots, -1)]

    def _stage_of(self, slots: Indices) -> Indices:
        return np.where(slots < 0, 0, self._stages[np.maximum(slots, 0)])

    def _allocate(self, stages: Indices) -> Indices:
        self._stages = np.append(self._stages, stages.astype(np.int8))
        return np.arange(self.slot_count - len(stages), self.slot_count)

    def _write(self, stages: Indices, name: str, a: Indices, b: Indices, c: Indices) -> Indices:
        results = self._allocate(stages)
        self._rows.append(np.stack(np.broadcast_arrays(stages, Op[name], results, a, b, c), axis=1))
        return results

    def _add(self, a: Indices, b: Indices) -> Indices:
        results = self.constant(self._values(a) + self._values(b))
        varies = (a >= 0) | (b >= 0)
        a, b = a[varies], b[varies]
        results[varies] = self._write(
            np.maximum(self._stage_of(a), self._stage_of(b)), "add", a, b, a
        )
        return results

    def _inline(self, program: Program, reads: Indices) -> list[Indices]:
        rows, slots = schedule(program)
        leaves = np.concatenate([reads, self.constant(list(program.constants.values()))])
        stages = np.zeros(max(int(rows[:, 2].max(initial=0)) + 1 - len(leaves), 0), dtype=np.int64)
        stages[rows[:, 2] - len(leaves)] = rows[:, 0]
        own = np.concatenate([leaves, self._allocate(stages)])
        rows[:, 2:] = own[rows[:, 2:]]
        self._rows.append(rows)
        return [own[slots[nodes]] for nodes in program.outputs]

    def _map(
        self, program: Program, stage: int, nodes: list[int], reads: Indices, carried: int = 0
    ) -> Indices:
        routine, symbols = lower(program, nodes)
        widths = np.array([program.widths.get(i, 1) for i in nodes])
        results = self._allocate(np.full(len(reads) * widths.sum(), stage)).reshape(len(reads), -1)
        reads, first = reads.copy(), int(results[0, 0])
        reads[1:, :carried] = results[:-1, :carried]
        self._rows.append(np.array([[stage, Op["map"], first, len(self._maps), 0, first]]))
        self._maps.append(Map(routine, reads[:, symbols], first, carried > 0))
        return results[:, np.cumsum(widths) - widths]
