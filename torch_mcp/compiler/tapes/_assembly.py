"""Adding pieces up into F, its Jacobian, the costs, the bounds and the guess."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...problems._base import Term
from .._problem import LIMITS
from ._links import Numbers, evaluate
from ._pieces import ZERO, Piece, Slopes, differentiate, select
from ._program import Program
from ._routine import Indices
from ._writer import Writer


class Assembly:
    """A tape that is written but for `writer.finish(outputs)`.

    Attributes:
        pattern: the Jacobian's rows and columns, row by row.
        slopes: for each piece of F, its derivatives and their positions in the Jacobian.
        affine: whether the Jacobian is known to be the same at every z.
    """

    def __init__(self, pieces: Sequence[Piece], size: int, input_sizes: Sequence[int]) -> None:
        self.size, self.writer, self.affine = size, Writer([size], input_sizes), True
        self.slopes: list[tuple[Piece, Slopes, Indices]] = []
        self._parts: defaultdict[str, list[tuple[Indices, Indices]]] = defaultdict(list)
        for piece in pieces:
            self._place(piece)
        self.outputs = {
            name: self.writer.add_up(size, *self._join(name)) for name in ("f", *LIMITS)
        }
        payers, slots = self._join("costs")
        self.outputs["costs"] = self.writer.add_up(1 + payers.max(initial=-1), payers, slots)
        keys, slots = self._join("jacobian")
        self._keys = np.unique(keys[keys >= 0])
        self.outputs["jacobian"] = self.writer.add_up(len(self._keys), self._entries(keys), slots)
        self.pattern = self._keys // size, self._keys % size

    def asymmetric_part(self, example: Numbers, stores: Sequence[Numbers]) -> Numbers:
        """The Jacobian's entries at z and the inputs, less what is known to be symmetric."""
        sample = np.zeros(len(self._keys))
        for piece, slopes, keys in self.slopes:
            chosen = np.flatnonzero(~slopes.mirrored)
            entries, owners = select(slopes.entries, chosen), self._entries(keys[:, chosen])
            values = evaluate(slopes.links, entries, piece.symbols, example[piece.reads], stores)
            sample += np.bincount(owners[owners >= 0], values[owners >= 0], len(sample))
        return sample

    def _place(self, piece: Piece) -> None:
        term, count = piece.term, piece.value_count
        reads = np.where(piece.reads == ZERO, self.writer.constant([0.0]), piece.reads)
        rows = np.flatnonzero((piece.writes >= 0).any(0) | term.carries)
        results = select(piece.results, rows)
        if term.output == "f":
            slopes = differentiate(piece)
            keys = _keys(piece.writes[:, slopes.rows], piece.reads[:, slopes.columns], self.size)
            used = np.flatnonzero((keys >= 0).any(0))
            groups = results, select(slopes.entries, used)
            program = Program(piece.symbols, count, slopes.links, groups)
            self.affine &= program.is_affine
            slots, entries = self.writer.place(program, reads)
            self._parts["jacobian"].append((keys[:, used], entries))
            self.slopes.append((piece, slopes, keys))
        else:
            varying = count if term.output == "costs" else 0
            program = Program(piece.symbols, varying, piece.links, [results])
            (slots,) = self.writer.place(program, reads, count * term.carries)
        self._parts[term.output].append((piece.writes[:, rows], slots))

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
    found = np.unique(np.concatenate(keys, axis=None))
    return found[found >= 0] // size, found[found >= 0] % size
