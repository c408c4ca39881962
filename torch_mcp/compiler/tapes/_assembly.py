"""Adding pieces up into F, its Jacobian, the costs, the bounds and the guess."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...problems._base import Term
from .._problem import LIMITS
from ..ir._hidden import Hidden
from ..ir._kernels import Indices, Numbers, distinct
from ._pieces import Piece, Slopes, differentiate, with_lagged
from ._stages import Staged
from ._writer import Writer


class Assembly:
    """A tape that is written but for `writer.finish(outputs)`.

    Attributes:
        pattern: the Newton matrix's rows and columns, row by row. Those of `hidden` come last.
        slopes: for each piece of F, its derivatives and their positions in that matrix.
        affine: whether the Jacobian is known to be the same at every z.
    """

    def __init__(self, pieces: Sequence[Piece], size: int, input_sizes: Sequence[int]) -> None:
        self.size, self.writer, self.affine = size, Writer([size], input_sizes), True
        self.slopes: list[tuple[Piece, Slopes, Indices]] = []
        self.hidden, self._lagged = Hidden(), np.arange(0)
        self._parts: defaultdict[str, list[tuple[Indices, Indices]]] = defaultdict(list)
        for piece in pieces:
            self._place(piece)
        self.outputs = {
            name: self.writer.add_up(size, *self._join(name)) for name in ("f", *LIMITS)
        }
        payers, slots = self._join("costs")
        self.outputs["costs"] = self.writer.add_up(1 + payers.max(initial=-1), payers, slots)
        keys, slots = self._join("jacobian")
        self._keys = distinct(keys[keys >= 0])
        self.outputs["jacobian"] = self.writer.add_up(len(self._keys), self._entries(keys), slots)
        self.pattern = np.divmod(self._keys, size + self.hidden.size)

    def asymmetric_part(self, example: Numbers, stores: Sequence[Numbers]) -> Numbers:
        """The matrix's entries at z and the inputs, less what is known to be symmetric."""
        sample = np.zeros(len(self._keys))
        for piece, slopes, keys in self.slopes:
            chosen = np.flatnonzero(~slopes.mirrored)
            owners = self._entries(keys[:, chosen])
            values = piece.evaluate(slopes.entries.nodes[chosen], example, stores)
            sample += np.bincount(owners[owners >= 0], values[owners >= 0], len(sample))
        return sample

    def _place(self, piece: Piece) -> None:
        term, zero = piece.term, self.writer.constant([0.0])

        def locate(leaves: Indices) -> Indices:
            return with_lagged(piece.locate(leaves), self._lagged, zero)

        rows = np.flatnonzero((piece.writes >= 0).any(0) | term.carries)
        if term.output == "f":
            slopes = differentiate(piece)
            self.hidden = slopes.hidden if slopes.hidden.size else self.hidden
            keys = self._positions(piece, slopes)
            used = np.flatnonzero((keys >= 0).any(0))
            staged = Staged(piece.expressions, [piece.results[rows], slopes.entries.nodes[used]])
            self.affine &= staged.is_affine
            slots, entries = self.writer.place(staged, locate)
            self._parts["jacobian"].append((keys[:, used], entries))
            self.slopes.append((piece, slopes, keys))
        else:
            staged = Staged(piece.expressions, [piece.results[rows]])
            (slots,) = self.writer.place(staged, locate, piece.links if term.carries else None)
        self._parts[term.output].append((piece.writes[:, rows], slots))
        if term.output == "lagged":
            self._lagged = self.writer.add_up(1 + piece.writes.max(), *self._join("lagged"))

    def _positions(self, piece: Piece, slopes: Slopes) -> Indices:
        """Only a term that is all of F has hidden unknowns."""
        hidden = np.tile(self.size + np.arange(self.hidden.size), (len(piece.reads), 1))
        reads = np.where(piece.reads < self.size, piece.reads, -1)
        rows, columns = np.c_[piece.writes, hidden], np.c_[reads, hidden]
        rows, columns = rows[:, slopes.entries.rows], columns[:, slopes.entries.columns]
        return _keys(rows, columns, self.size + self.hidden.size)

    def _join(self, name: str) -> tuple[Indices, Indices]:
        owners, slots = zip(*self._parts[name] or [(np.arange(0),) * 2], strict=True)
        return np.concatenate(owners, axis=None), np.concatenate(slots, axis=None)

    def _entries(self, keys: Indices) -> Indices:
        return np.where(keys >= 0, np.searchsorted(self._keys, keys), -1)


def _keys(rows: Indices, columns: Indices, size: int) -> Indices:
    """Positions in the Jacobian, row by row, with -1 for those outside it."""
    return np.where((rows >= 0) & (columns >= 0) & (columns < size), rows * size + columns, -1)


def block_pattern(terms: Sequence[Term], size: int) -> tuple[Indices, Indices] | None:
    """The Jacobian's pattern if each term's results may depend on all its values. None is dense."""
    keys: list[NDArray[np.int64]] = []
    for term in (term for term in terms if term.output == "f"):
        if term.steps is None:
            return None
        results, own = term.writes.shape[1], term.primals
        depends = np.ones((results, term.reads.shape[1]), dtype=bool)
        if own is not None:  # constraints do not read multipliers
            depends[own:, own:results] = False
        rows, columns = np.nonzero(depends)
        keys.append(_keys(term.writes.numpy()[:, rows], term.reads.numpy()[:, columns], size))
    found = distinct(np.concatenate(keys, axis=None))
    return found[found >= 0] // size, found[found >= 0] % size
