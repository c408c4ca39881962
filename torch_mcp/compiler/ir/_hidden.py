"""Hidden unknowns, which keep a wide linear map from filling the Newton matrix.

    J = A + U V          [A   U] [dz]   [rhs]
                         [-V  I] [dy] = [ 0 ]

The steps in z are the same. In a Lagrangian each y comes with the gradient w by it, as a variable
does with the multiplier of its definition. So a symmetric matrix stays symmetric, and each pair
adds one positive and one negative eigenvalue.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ._derivatives import Linearization, Sweep
from ._expressions import MARKED, MINUS_ONE, NEG, ONE, Mark
from ._kernels import Indices, distinct
from ._products import MIN_WIDTH, NO_ENTRIES, Entries, joined

_LEAST_FILL, _LEAST_GAIN = 5_000, 4  # entries that are spared, and those over the ones added


class Hidden(NamedTuple):
    """Each is a linear function of z and of those before it."""

    rows: Indices = np.zeros(0, dtype=np.int64)  # the one that defines each, counted among them
    is_multiplier: NDArray[np.bool_] = np.zeros(0, dtype=bool)  # its entry there is -1, and not 1
    depth: int = 0  # no chain of definitions is longer

    @property
    def size(self) -> int:
        return len(self.rows)


def sweep_with_hidden(
    linearization: Linearization, seeds: Entries, width: int
) -> tuple[Entries, Hidden]:
    """The Jacobian of the roots. The rows and columns of hidden unknowns follow the roots', and
    the `width` directions.
    """
    hiding = _Hiding(linearization, seeds, width)
    levels = {mark.level for mark in linearization.expressions.marks}
    hiding.sweep.run(False, {3 * k: functools.partial(hiding.visit, k) for k in levels})
    return hiding.finish()


class _Hiding:
    def __init__(self, linearization: Linearization, seeds: Entries, width: int) -> None:
        self._linearization, self._expressions = linearization, linearization.expressions
        self.sweep, self._width = Sweep(linearization, seeds), width
        self._definitions = [NO_ENTRIES]  # by the number of the unknown
        self._rows: list[int] = []
        self._is_multiplier: list[bool] = []
        self._unpaired: dict[int, tuple[Indices, Indices]] = {}  # by tag: elements, and unknowns

    def visit(self, level: int) -> None:
        for mark in (mark for mark in self._expressions.marks if mark.level == level):
            if -mark.tag in self._unpaired:
                elements, partners = self._unpaired.pop(-mark.tag)
                self._hide(mark.nodes[elements], partners)
            elif mark.tag >= 0 and len(elements := self._choose(mark)):
                unknowns = self._hide(mark.nodes[elements], None)
                self._unpaired |= {mark.tag: (elements, unknowns)} if mark.tag else {}

    def finish(self) -> tuple[Entries, Hidden]:
        for _, partners in self._unpaired.values():  # no gradient passes through these
            self._hide(0 * partners, partners)
        hidden = Hidden(
            np.array(self._rows, dtype=np.int64),
            np.array(self._is_multiplier, bool),
            len(self._definitions) - 1,
        )
        unknowns, columns, nodes = joined(*self._definitions)
        is_plain, ends = ~hidden.is_multiplier, self._linearization.ends
        nodes[is_plain[unknowns]] = self._expressions.apply(NEG, nodes[is_plain[unknowns]])
        rows, own = len(ends) + hidden.rows, self._width + np.arange(hidden.size)
        diagonal = Entries(rows, own, np.where(is_plain, ONE, MINUS_ONE))
        return joined(
            self.sweep.at(ends), Entries(rows[unknowns], columns, nodes), diagonal
        ), hidden

    @functools.cached_property
    def _reach(self) -> NDArray[np.float64]:
        return self._linearization.reach()

    def _choose(self, mark: Mark) -> Indices:
        """The elements that read many variables and feed many rows, if hiding them pays. Those that
        share variables fill the same block.
        """
        rows, columns, _ = self.sweep.at(mark.nodes)
        reads, feeds = np.bincount(rows, minlength=len(mark.nodes)), self._reach[mark.nodes]
        is_wide = np.minimum(reads, feeds) >= MIN_WIDTH
        if not len(elements := np.flatnonzero(is_wide)):
            return elements
        ends = rows[is_wide[rows]], len(reads) + columns[is_wide[rows]]
        shape = (1 + ends[1].max(),) * 2
        links = scipy.sparse.coo_array((ends[0] >= 0, ends), shape)
        _, blocks = scipy.sparse.csgraph.connected_components(links, directed=False)
        widths = np.bincount(blocks[distinct(ends[1])], minlength=len(blocks))
        heights = widths.astype(np.float64)
        np.maximum.at(heights, blocks[elements], feeds[elements])
        fill = min(reads[elements] @ feeds[elements], widths @ heights)
        added = (reads + feeds)[elements].sum()
        return elements if fill >= max(_LEAST_FILL, _LEAST_GAIN * added) else elements[:0]

    def _hide(self, nodes: Indices, partners: Indices | None) -> Indices:
        unknowns, found = len(self._rows) + np.arange(len(nodes)), self.sweep.at(nodes)
        self._definitions.append(found._replace(rows=unknowns[found.rows]))
        self._rows += (unknowns if partners is None else partners).tolist()
        self._is_multiplier += [partners is not None] * len(nodes)
        for partner, unknown in zip(() if partners is None else partners, unknowns, strict=False):
            self._rows[partner] = int(unknown)
        seeds = Entries(nodes, self._width + unknowns, 0 * nodes + ONE)
        self.sweep.put(seeds.where(self._expressions.op[nodes] == MARKED))
        return unknowns
