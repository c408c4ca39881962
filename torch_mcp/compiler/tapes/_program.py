"""Some nodes as a short program, in which a long run of like nodes is one *wide* value.

A wide value is computed by a loop. So the code of a network does not grow with its layers' width.
Values of different widths meet only in the scratch, through calls.
"""

from typing import NamedTuple

import numpy as np

from ..ir._expressions import ADD, CONSTANT, LEAF, MUL, ONE, RESULT
from ..ir._kernels import Indices, Kernel, Shuffle, Table, distinct
from ..ir._products import MIN_WIDTH
from ._stages import Staged

# Besides instructions, constants and leaves: a call, and some adjacent results of one.
CALL, ELEMENT = -1, -2
_DEEPEST = 150  # operations between two calls, in one wide value


class Call(NamedTuple):
    """Its operands lie end to end: any computed matrix, and then so many `vectors`."""

    kernel: Kernel | None  # with none, the results are the operands
    vectors: int = 1


class Program:
    """Values in the order to compute them.

    Attributes:
        outputs: the values that hold `nodes`, which are the roots in some order.
        details: a constant's number, a leaf's node, a `Call`, or an element's place in its call.
    """

    def __init__(self, staged: Staged, roots: Indices) -> None:
        self._expressions = expressions = staged.expressions
        self._op, self.ops = staged.op, list[int]()
        self.operands: list[tuple[int, ...]] = []
        self.widths: list[int] = []
        self.details: list[object] = []
        self._seen: dict[object, int] = {}
        self._scalars: dict[int, int] = {}
        # The wide value or call that already holds each node, and where.
        self._home, self._place = np.full((2, len(staged.op)), -1)
        needed = np.flatnonzero(expressions.needed(roots))
        calls = list(expressions.calls_of(needed[self._op[needed] == RESULT]))
        # Without dense work, straight code keeps its values in registers, and is the quicker.
        self._has_loops = any(not isinstance(call.kernel, Table) for call, _ in calls)
        for call, rows in calls:
            matrix, vectors = expressions.plain(call.shared), expressions.plain(call.sources[rows])
            parts = [matrix, *(vectors if vectors.shape[1] >= MIN_WIDTH else [vectors.ravel()])]
            operands = [value for part in parts for value in self._pieces(part)]
            value = self._add(CALL, operands, 1, Call(call.kernel, len(rows)))
            self._settle(call.results[rows].ravel(), value)
        in_order = roots[np.sort(np.unique(roots, return_index=True)[1])]
        self.nodes = np.sort(in_order) if self._has_loops else in_order
        self.outputs = self._pieces(self.nodes)

    def _add(self, op: int, operands: list[int], width: int, detail: object = None) -> int:
        index = self._seen.setdefault((op, *operands, width, detail), len(self.ops))
        if index == len(self.ops):
            self.ops.append(op)
            self.operands.append(tuple(operands))
            self.widths.append(width)
            self.details.append(detail)
        return index

    def _settle(self, nodes: Indices, value: int) -> int:
        self._home[nodes], self._place[nodes] = value, np.arange(len(nodes))
        return value

    def _element(self, value: int, place: int, width: int) -> int:
        call = value if self.ops[value] == CALL else self._add(CALL, [value], 1, Call(None))
        return self._add(ELEMENT, [call], width, place)

    def _result(self, kernel: Kernel | None, operands: list[int], width: int) -> int:
        return self._element(self._add(CALL, operands, 1, Call(kernel)), 0, width)

    def _scalar(self, root: int) -> int:
        """Depth first, which keeps few values in registers."""
        known, waiting = self._scalars, [int(root)]
        while waiting:
            node, op = waiting[-1], int(self._op[waiting[-1]])
            if node in known:
                waiting.pop()
            elif self._home[node] >= 0:
                known[node] = self._element(int(self._home[node]), int(self._place[node]), 1)
            elif op in (CONSTANT, LEAF):
                known[node] = self._add(op, [], 1, node if op == LEAF else self._number(node))
            elif missing := [x for x in self._operands(node) if x not in known]:
                waiting += missing[::-1]
            else:
                operands = [known[x] for x in self._operands(node)]
                known[node] = operands[0] if op > RESULT else self._add(op, operands, 1)
        return known[int(root)]

    def _number(self, node: int) -> str:
        return float(self._expressions.value[node]).hex()

    def _operands(self, node: int) -> list[int]:
        return [int(self._expressions.a[node]), int(self._expressions.b[node])]

    def _pieces(self, nodes: Indices, depth: int = 0) -> list[int]:
        """Values that hold these nodes, end to end."""
        if len(nodes) < MIN_WIDTH or not self._has_loops:
            return list(map(self._scalar, nodes))
        if self._is_alike(nodes):
            return [self._wide(nodes, depth)]
        kinds = self._op[nodes] << 32 | self._expressions.level[nodes]
        runs = np.split(nodes, 1 + np.flatnonzero(np.diff(kinds)))
        is_mixed = len(nodes) > MIN_WIDTH**2 and len(runs) > len(nodes) / MIN_WIDTH
        if is_mixed and not np.array_equal(grouped := self._grouped(nodes), nodes):
            return [self._shuffled(grouped, nodes, depth)]
        is_wide = [len(run) >= MIN_WIDTH and len(runs) > 1 for run in runs]
        return [
            value
            for run, wide in zip(runs, is_wide, strict=True)
            for value in (self._pieces(run, depth) if wide else map(self._scalar, run))
        ]

    def _is_alike(self, nodes: Indices) -> bool:
        kinds = self._op[nodes]
        if (self._home[nodes] >= 0).all() or (nodes == nodes[0]).all():
            return True
        if (kinds != kinds[0]).any():
            return False
        is_new = not all(map(self._scalars.__contains__, nodes.tolist()))
        return self._is_stored(nodes) if kinds[0] in (CONSTANT, LEAF) else is_new

    def _is_stored(self, nodes: Indices) -> bool:
        return self._expressions.in_memory(nodes[:, None]) is not None

    def _grouped(self, nodes: Indices) -> Indices:
        """Each once, with like ones together."""
        once = distinct(nodes)
        keys = self._op[once], self._expressions.level[once]
        return once[np.lexsort(keys)]

    def _shuffled(self, once: Indices, nodes: Indices, depth: int) -> int:
        order = np.argsort(once)
        positions = order[np.searchsorted(once[order], nodes)].tolist()
        kernel = Shuffle(len(once), tuple(positions))
        return self._result(kernel, self._pieces(once, depth + 1), len(nodes))

    def _wide(self, nodes: Indices, depth: int) -> int:
        """One value that holds these nodes."""
        expressions, width, op = self._expressions, len(nodes), int(self._op[nodes[0]])
        if (self._home[nodes] >= 0).all():
            return self._from_homes(nodes)
        if not self._is_alike(nodes) or depth > _DEEPEST:
            alone = map(self._scalar, nodes)
            pieces = list(alone) if depth > _DEEPEST else self._pieces(nodes, depth + 1)
            return pieces[0] if len(pieces) == 1 else self._result(None, pieces, width)
        if op == CONSTANT and (nodes == nodes[0]).all():
            return self._add(op, [], width, self._number(nodes[0]))
        if op in (CONSTANT, LEAF) and (matrix := expressions.in_memory(nodes[:, None])):
            return self._result(matrix, [self._scalar(ONE)], width)
        if 2 * len(once := distinct(nodes)) <= width:
            return self._shuffled(once, nodes, depth)
        a, b = expressions.plain(expressions.a[nodes]), expressions.plain(expressions.b[nodes])
        if expressions.op[nodes[0]] in (ADD, MUL):  # their order is by number, which may differ
            swaps = expressions.level[a] > expressions.level[b]
            a, b = np.where(swaps, b, a), np.where(swaps, a, b)
        operands = [self._wide(x, depth + 1) for x in (a, b)]
        return self._settle(nodes, self._add(op, operands, width))

    def _from_homes(self, nodes: Indices) -> int:
        (homes, which), places = np.unique(self._home[nodes], False, True), self._place[nodes]
        first, width = int(homes[0]), len(nodes)
        if len(homes) == 1 and (np.diff(places) == 1).all():
            is_whole = self.ops[first] != CALL and self.widths[first] == width
            return first if is_whole else self._element(first, int(places[0]), width)
        starts, stops = np.full(len(homes), places.max()), np.zeros(len(homes), dtype=np.int64)
        np.minimum.at(starts, which, places)
        np.maximum.at(stops, which, places + 1)
        sizes = stops - starts
        spans = zip(homes.tolist(), starts.tolist(), sizes.tolist(), strict=True)
        positions = places + (np.cumsum(sizes) - sizes - starts)[which]
        kernel = Shuffle(int(sizes.sum()), tuple(positions.tolist()))
        return self._result(kernel, [self._element(*span) for span in spans], width)
