"""Writing a tape, from expressions and from sums of slots."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..ir._expressions import CONSTANT, LEAF, RESULT, Call, groups
from ..ir._kernels import Indices
from ..ir._operations import Op
from ._lowering import around, lower
from ._program import Program
from ._routine import Buffer, Routine
from ._schedule import WINDOW, schedule
from ._stages import Staged
from ._tape import Map, Tape

Locate = Callable[[Indices], Indices]  # the slots of some leaves, with a row for each place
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

    def place(self, staged: Staged, locate: Locate, links: Locate | None = None) -> list[Indices]:
        """Compute the groups at each place, and return their slots, with a row for each place.

        `links` gives, for each place and leaf, the earlier result that it is, or -1.
        """
        expressions, outputs = staged.expressions, np.concatenate(staged.groups)
        count, kinds = len(locate(outputs[:0])), staged.op[outputs]
        if count == 1:
            slots = self._inline(staged, locate)[outputs][None]
        else:
            slots = np.zeros((count, len(outputs)), dtype=np.int64)
            slots[:, kinds == LEAF] = locate(outputs[kinds == LEAF])
            slots[:, kinds == CONSTANT] = self.constant(
                expressions.value[outputs[kinds == CONSTANT]]
            )
            computed = np.flatnonzero(~np.isin(kinds, (LEAF, CONSTANT)) | (links is not None))
            for own in groups(staged.stage[outputs[computed]] * (links is None)):
                slots[:, computed[own]] = self._as_routine(
                    staged, outputs[computed[own]], locate, links
                )
        return np.split(slots, np.cumsum([len(x) for x in staged.groups])[:-1], axis=1)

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

    def _inline(self, staged: Staged, locate: Locate) -> Indices:
        """As instructions, with a map for each call. Returns the slot of every node."""
        expressions, kinds = staged.expressions, staged.op[staged.nodes]
        slots, (nodes, op, operands, spare) = np.zeros_like(staged.op), schedule(staged)
        leaves, constants, results = (staged.nodes[kinds == k] for k in (LEAF, CONSTANT, RESULT))
        slots[leaves], slots[constants] = (
            locate(leaves)[0],
            self.constant(expressions.value[constants]),
        )
        slots[nodes[spare < 0]] = self._allocate(staged.stage[nodes[spare < 0]])
        shared = self._allocate(np.zeros(min(WINDOW, 1 + spare.max(initial=-1))))
        slots[nodes[spare >= 0]] = shared[spare[spare >= 0]]
        # Each row of a call runs in the first stage that needs it, ahead of its phase's arithmetic.
        turns: dict[tuple[int, int, int], tuple[Call, Indices] | Indices] = {}
        for k, (call, rows) in enumerate(expressions.calls_of(results)):
            stages = staged.stage[call.results[rows]]
            stages = np.where(stages > 0, stages, stages.max()).min(1)
            for own in groups(stages):
                turns[stages[own[0]], expressions.phase[call.results[0, 0]], k] = call, rows[own]
        for own in groups(staged.stage[nodes] << 32 | expressions.phase[nodes]):
            turns[staged.stage[nodes[own[0]]], expressions.phase[nodes[own[0]]], len(results)] = own
        for (stage, _, _), turn in sorted(turns.items()):
            if isinstance(turn, tuple):
                call, rows = turn
                shared, sources = (
                    slots[expressions.plain(x)] for x in (call.shared, call.sources[rows])
                )
                reads = np.r_[shared, sources.ravel()][None] if len(shared) else sources
                found = self._map(around(call.kernel, len(rows) // len(reads)), stage, reads)
                slots[call.results[rows]] = found.reshape(len(rows), -1)
            else:
                columns = (
                    np.full(len(turn), stage),
                    op[turn],
                    slots[nodes[turn]],
                    slots[operands[turn]],
                )
                self._rows.append(np.column_stack(columns))
        return slots

    def _as_routine(
        self, staged: Staged, nodes: Indices, locate: Locate, links: Locate | None
    ) -> Indices:
        """As one routine. Returns the nodes' slots."""
        program = Program(staged, nodes)
        (routine, leaves), order = lower(program), np.argsort(program.nodes)
        reads, columns = locate(leaves), order[np.searchsorted(program.nodes[order], nodes)]
        stage = int(staged.stage[nodes].max())
        results = self._map(routine, stage, reads, links is not None)[:, columns]
        if links is not None:
            own = links(leaves)
            reads[:] = np.where(own < 0, reads, results.ravel()[own])
        return results

    def _map(
        self, routine: Routine, stage: int, reads: Indices, sequential: bool = False
    ) -> Indices:
        results = self._allocate(np.full(len(reads) * routine.sizes[Buffer.OUTPUT], stage))
        self._rows.append(
            np.array([[stage, Op["map"], results[0], len(self._maps), 0, results[0]]])
        )
        self._maps.append(Map(routine, reads, int(results[0]), sequential))
        return results.reshape(len(reads), -1)
