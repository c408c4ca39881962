"""A function's expressions: numbered scalar nodes, which are made and read an array at a time.

A tensor is an array of node numbers, so moving data makes no node. Equal nodes are made once, and
constants are folded. A *call* applies a kernel to several vectors, and makes a node for each result
but none for the work inside.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..tracing._graph import Untraceable
from ._kernels import COMPUTED, POOL, Indices, InPlace, Matrix, Pool, Table, distinct
from ._operations import Op, compute, opcodes

ZERO, ONE, MINUS_ONE = range(3)  # the first nodes
# Besides operations. A leaf's operands are its source and its place there, and a result's are its
# call and its place. The last two equal their operand, and `FROZEN` has no derivative.
CONSTANT, LEAF, RESULT, MARKED, FROZEN = range(len(Op), len(Op) + 5)
VALUES, WEIGHTS = -1, -2  # sources besides the inputs: the term's values, and a pullback's weights
# What a node is computed from: z, an input of interest, an unbounded slope, or a dense product.
VARYING, WANTED, WILD, DENSE = 1, 2, 4, 8
ADD, SUB, MUL, DIV, NEG, IF = opcodes("add sub mul div neg if_else_zero")

MAX_NODES = 40_000_000  # eight lanes of each must lie within 4 GB
_MOST_SHARED = 1 << 16  # a larger array is compared with earlier ones whole, not node by node
_WILDNESS = np.full(FROZEN + 1, WILD, np.int8)
_WILDNESS[[*opcodes("add sub mul div neg sin cos tan atan tanh erf fabs sign floor ceil")]] = 0
_WILDNESS[[MARKED, FROZEN]] = 0
_COLUMNS = {
    "op": np.int8, "a": np.int32, "b": np.int32, "level": np.int32, "phase": np.int32,
    "flags": np.int8, "value": np.float64,
}  # fmt: skip
_NONE = np.zeros(0, dtype=np.int64)


class Call(NamedTuple):
    kernel: Matrix | Table | InPlace
    matrix: Indices  # a product's, as nodes; or one leaf of the input that a table lies in
    sources: Indices  # a row for each vector
    results: Indices

    @property
    def shared(self) -> Indices:
        """What it reads besides the vectors."""
        return self.matrix.ravel() if getattr(self.kernel, "store", POOL) == COMPUTED else _NONE


class Mark(NamedTuple):
    """A tensor that may become hidden unknowns. A negative tag is for the gradient by another."""

    tag: int
    nodes: Indices
    level: int


class Expressions:
    """`stores` has the inputs that kernels may read in place, each with the least size that pays.

    Attributes:
        level: of each node, the length of the longest path from a leaf.
        phase: the most calls on any such path.
        is_mapped: whether the function applies at many places, and so becomes machine code.
    """

    op: NDArray[np.int8]
    a: NDArray[np.int32]
    b: NDArray[np.int32]
    level: NDArray[np.int32]
    phase: NDArray[np.int32]
    flags: NDArray[np.int8]
    value: NDArray[np.float64]

    def __init__(self, pool: Pool, stores: Mapping[int, int], is_mapped: bool) -> None:
        self.pool, self.stores, self.is_mapped, self.count = pool, stores, is_mapped, 0
        vars(self).update({name: np.zeros(1024, kind) for name, kind in _COLUMNS.items()})
        self.calls: list[Call] = []
        self.marks: list[Mark] = []
        self._nodes: dict[int, int] = {}
        self._constants: dict[int, int] = {}
        self._arrays: dict[object, Indices] = {}
        self._numbers: dict[float, int] = {}
        for value in (0.0, 1.0, -1.0):
            self.number(value)

    def leaves(self, source: int, count: int, flags: int) -> Indices:
        return self._append(count, op=LEAF, a=source, b=np.arange(count), flags=flags)

    def constant(self, values: ArrayLike) -> Indices:
        array = np.asarray(values, np.float64) + 0.0  # which has one zero
        flat, nodes = array.ravel(), np.zeros(array.size, dtype=np.int64)
        used = np.flatnonzero(flat) if self.count else slice(None)
        nodes[used], new = self._find(self._constants, flat[used].view(np.int64))
        if len(new):
            self._append(len(new), op=CONSTANT, value=flat[used][new])
        return nodes.reshape(array.shape)

    def number(self, value: float) -> int:
        """As `constant`, and many times quicker for one that has been met before."""
        if value not in self._numbers:
            self._numbers[value] = int(self.constant(value))
        return self._numbers[value]

    def apply(self, op: int, a: Indices, b: Indices | None = None) -> Indices:
        """An operation on vectors of nodes."""
        b = a if b is None else b
        kinds = self.op[a], self.op[b]
        if (is_known := (kinds[0] == CONSTANT) & (kinds[1] == CONSTANT)).any():
            nodes, rest = np.empty_like(a), ~is_known
            numbers = self.value[a[is_known]], self.value[b[is_known]]
            nodes[is_known] = self.constant(compute(op, *numbers))
            nodes[rest] = self.apply(op, a[rest], b[rest])
            return nodes
        if not len(a):
            return a
        if op == NEG:
            return self._unless(kinds[0] == NEG, self.a[a], NEG, a, a)
        if op == IF:
            is_plain = (kinds[0] == CONSTANT) | (b == ZERO)
            return self._unless(is_plain, b * (a != ZERO), IF, a, b)
        if op not in (ADD, SUB, MUL, DIV):
            return self._make(op, a, b)
        # Signs move outwards, where a sum absorbs them.
        minus_a, minus_b = kinds[0] == NEG, kinds[1] == NEG
        a, b = np.where(minus_a, self.a[a], a), np.where(minus_b, self.a[b], b)
        if op in (ADD, SUB):
            nodes, flips = self._sum(a, b, minus_a, minus_b ^ (op == SUB))
        else:
            nodes, flips = self._product(op, a, b)
            flips ^= minus_a ^ minus_b
        if flips.any():
            nodes[flips] = self.apply(NEG, nodes[flips])
        return nodes

    def frozen(self, nodes: Indices) -> Indices:
        return self._unless(self.op[nodes] == CONSTANT, nodes, FROZEN, nodes, nodes)

    def marked(self, nodes: Indices, tag: int) -> Indices:
        """Its nodes have one level, which is above that of its partner."""
        varies, nodes = np.flatnonzero(self.flags[nodes] & VARYING), nodes.copy()
        earlier = [mark.level for mark in self.marks if mark.tag == -tag]
        own, level = nodes[varies], 1 + max([self.level[nodes].max(initial=0), *earlier])
        nodes[varies] = self._append(
            len(own), op=MARKED, a=own, b=own, level=level, phase=self.phase[own],
            flags=self.flags[own],
        )  # fmt: skip
        self.marks.append(Mark(tag, nodes, int(level)))
        return nodes

    def call(
        self, kernel: Matrix | Table | InPlace, sources: Indices, matrix: Indices = _NONE
    ) -> Indices:
        """The results, with a row for each row of `sources`."""
        rows = {row.tobytes(): row for row in sources}
        order = {key: k for k, key in enumerate(rows)}
        key = kernel, matrix.tobytes(), b"".join(rows)
        if key not in self._arrays:
            self._arrays[key] = self._call(kernel, np.stack(list(rows.values())), matrix)
        return self._arrays[key][[order[row.tobytes()] for row in sources]]

    def in_memory(self, nodes: Indices) -> Matrix | None:
        """A matrix of nodes as it lies in a store, if it does."""
        kinds = self.op[nodes]
        if (kinds == CONSTANT).all():
            return self.pool.add(self.value[nodes])
        store, places = int(self.a[nodes[0, 0]]), self.b[nodes]
        if nodes.size < self.stores.get(store, np.inf) or (kinds != LEAF).any():
            return None
        first, (rows, columns) = int(places[0, 0]), nodes.shape
        strides = int(places[min(1, rows - 1), 0]), int(places[0, min(1, columns - 1)])
        matrix = Matrix(store, first, rows, columns, *(stride - first for stride in strides))
        is_regular = (self.a[nodes] == store).all() and np.array_equal(matrix.positions(), places)
        return matrix if is_regular else None

    def needed(self, roots: Indices, passes: NDArray[np.bool_] | None = None) -> NDArray[np.bool_]:
        """Which nodes `roots` are computed from. The search ends at the kinds that `passes` bars,
        and in that case at every call but a product.
        """
        is_needed, nodes = np.zeros(self.count, dtype=bool), roots
        while len(nodes := distinct(nodes[~is_needed[nodes]])):
            is_needed[nodes], kinds = True, self.op[nodes]
            has_operands = (kinds < CONSTANT) | (kinds > RESULT)
            inner = nodes[has_operands if passes is None else has_operands & passes[kinds]]
            found: list[NDArray] = [self.a[inner], self.b[inner]]
            for call, rows in self.calls_of(nodes[kinds == RESULT]):
                if passes is None or isinstance(call.kernel, Matrix):
                    found += call.sources[rows].ravel(), call.shared
            nodes = np.concatenate(found)
        return is_needed

    def calls_of(self, results: Indices) -> Iterator[tuple[Call, Indices]]:
        """In the order that they were made, each with the rows that these results lie in."""
        for own in groups(self.a[results]):
            call = self.calls[self.a[results[own[0]]]]
            yield call, distinct(self.b[results[own]] // call.results.shape[1])

    def plain(self, nodes: NDArray) -> Indices:
        """The nodes that hold these values, with marks and freezing looked through."""
        while (is_alias := self.op[nodes] > RESULT).any():
            nodes = np.where(is_alias, self.a[nodes], nodes)
        return nodes.astype(np.int64)

    def _call(self, kernel: Matrix | Table | InPlace, sources: Indices, matrix: Indices) -> Indices:
        if getattr(kernel, "store", POOL) == POOL and (self.op[sources] == CONSTANT).all():
            with np.errstate(all="ignore"):
                return self.constant(kernel.apply(self.value[sources], [self.pool.values]))
        read, count = np.r_[sources.ravel(), matrix.ravel()], len(sources) * kernel.sizes[1]
        flags = np.bitwise_or.reduce(self.flags[read]) | DENSE * isinstance(kernel, Matrix)
        results = self._append(
            count, op=RESULT, a=len(self.calls), b=np.arange(count), flags=flags,
            level=1 + self.level[read].max(), phase=1 + self.phase[read].max(),
        ).reshape(len(sources), -1)  # fmt: skip
        self.calls.append(Call(kernel, matrix, sources, results))
        return results

    def _sum(
        self, a: Indices, b: Indices, minus_a: NDArray[np.bool_], minus_b: NDArray[np.bool_]
    ) -> tuple[Indices, NDArray[np.bool_]]:
        """Of ±a ±b: nodes, and which of them are still to be negated."""
        differs, lacks_a, lacks_b = minus_a != minus_b, a == ZERO, b == ZERO
        swaps, cancels = np.where(differs, minus_a, a > b), differs & (a == b)
        first, second = np.where(swaps, b, a), np.where(swaps, a, b)
        is_plain, op = lacks_a | lacks_b | cancels, np.where(differs, SUB, ADD)
        nodes = self._unless(is_plain, (a + b) * ~cancels, op, first, second)
        return nodes, (minus_a | lacks_a) & (minus_b | lacks_b)

    def _product(self, op: int, a: Indices, b: Indices) -> tuple[Indices, NDArray[np.bool_]]:
        if op == MUL:
            a, b = np.maximum(a, b), np.minimum(a, b)
        is_zero = (b if op == MUL else a) == ZERO
        is_plain = is_zero | (b == ONE) | (b == MINUS_ONE)
        return self._unless(is_plain, a * ~is_zero, op, a, b), b == MINUS_ONE

    def _unless(
        self, is_plain: NDArray[np.bool_], plain: NDArray, op: int | NDArray, a: Indices, b: Indices
    ) -> Indices:
        """The operation, or `plain` where there is no need of it."""
        if not is_plain.any():
            return self._make(op, a, b)
        nodes = plain.astype(np.int64)
        if len(rest := np.flatnonzero(~is_plain)):
            nodes[rest] = self._make(op if isinstance(op, int) else op[rest], a[rest], b[rest])
        return nodes

    def _make(self, op: int | NDArray, a: Indices, b: Indices) -> Indices:
        nodes, new = self._find(self._nodes, (op << 56) + (a.astype(np.int64) << 28) + b)
        if len(new):
            op, a, b = op if isinstance(op, int) else op[new], a[new], b[new]
            self._append(
                len(new), op=op, a=a, b=b, level=1 + np.maximum(self.level[a], self.level[b]),
                phase=np.maximum(self.phase[a], self.phase[b]),
                flags=self.flags[a] | self.flags[b] | _WILDNESS[op],
            )  # fmt: skip
        return nodes

    def _find(self, known: dict[int, int], keys: Indices) -> tuple[Indices, Indices]:
        """The node of each key, and which keys are new. The caller appends those."""
        if len(keys) > _MOST_SHARED:
            whole = known is self._nodes, keys.tobytes()
            if whole in self._arrays:
                return self._arrays[whole].copy(), _NONE
            _, new, which = np.unique(keys, return_index=True, return_inverse=True)
            self._arrays[whole] = self.count + which
            return self.count + which, new
        listed = keys.tolist()
        places = dict(zip(listed, range(len(listed)), strict=True))
        new_keys = list(itertools.filterfalse(known.__contains__, places))
        known.update(zip(new_keys, itertools.count(self.count)))
        nodes = np.fromiter(map(known.__getitem__, listed), np.int64, len(listed))
        return nodes, np.fromiter(map(places.__getitem__, new_keys), np.int64, len(new_keys))

    def _append(self, count: int, **columns: ArrayLike) -> Indices:
        start, stop = self.count, refuse_huge(self.count + count)
        if stop > len(self.op):
            for name in _COLUMNS:
                grown = np.zeros(2 * stop, _COLUMNS[name])
                grown[:start] = getattr(self, name)[:start]
                setattr(self, name, grown)
        for name, values in columns.items():
            getattr(self, name)[start:stop] = values
        self.count = stop
        return np.arange(start, stop)


def refuse_huge(count: int) -> int:
    if count > MAX_NODES:
        raise Untraceable(f"it has {count:,} values, and a tape may have {MAX_NODES:,}")
    return count


def groups(keys: NDArray) -> list[Indices]:
    """The positions of each distinct key, from the least key up."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []
