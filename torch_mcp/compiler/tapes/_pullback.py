"""The tape of the backward pass: a vector-Jacobian product of F by its inputs.

Where F reads lagged values, the tape computes those first. The other terms' gradients by them are
then the lagged term's weights, and it visits its places from the last to the first.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problems._base import earlier
from ..ir._expressions import WEIGHTS
from ..ir._kernels import POOL, Indices, Matrix, Table, distinct
from ._audit import Audit
from ._pieces import Gradient, Piece, pull_back, with_lagged
from ._stages import Staged
from ._tape import Tape
from ._writer import Locate, Writer

LAG = "lag"
_NONE = np.zeros(0, dtype=np.int64)


class Pullback(NamedTuple):
    """`tape` takes z, a weight for each row of F, and the inputs. Where the inputs move bounds,
    weights for the lower and then the upper bounds follow F's, and those count as further rows.

    The gradient of -F by input i is its output `gradient{i}`, where it has one, plus the part of
    the `kernels` that read that input in place. Kernel j was applied to the vectors in `right{j}`,
    and `left{j}` has the gradients by its results. The rest is best left to one call of PyTorch's.

    With lagged values, the output `LAG` is the part of the gradient by z that passes through them.
    """

    tape: Tape
    kernels: list[Matrix | Table]


def write_pullback(
    pieces: Sequence[Piece], weighted: Sequence[str], size: int, sizes: Sequence[int],
    wanted: Sequence[bool], audit: Audit,
) -> Pullback:  # fmt: skip
    """`pieces` are terms of the outputs that are `weighted`, after any lagged term."""
    chain = _Chain(size, size * len(weighted), sizes, wanted, audit)
    lagged = [piece for piece in pieces if piece.term.output == "lagged"]
    for piece in lagged:
        chain.compute_lagged(piece)
    for piece in pieces[len(lagged) :]:
        chain.add(piece, size + size * weighted.index(piece.term.output))
    for piece in lagged:
        chain.add_lagged(piece)
    return chain.finish()


class _Chain:
    """Gathers the slopes of pieces, each with the position that it is by, as in a `Piece`."""

    def __init__(
        self, size: int, weight_count: int, sizes: Sequence[int], wanted: Sequence[bool],
        audit: Audit,
    ) -> None:  # fmt: skip
        self._size = size
        self._weight_count = weight_count
        self._starts = np.cumsum([size, *sizes])
        self._wanted = wanted
        self._is_wanted = np.repeat([False, *wanted], [size, *sizes])
        self._audit = audit
        self._writer = Writer([size, weight_count], sizes)
        self._zero = self._writer.constant([0.0])
        self._lagged = _NONE
        self._targets = [_NONE]
        self._slopes = [_NONE]
        self._outputs: dict[str, Indices] = {}
        self._kernels: list[Matrix | Table] = []

    def compute_lagged(self, piece: Piece) -> None:
        staged = Staged(piece.expressions, [piece.results])
        locate = functools.partial(self._locate, piece, piece.writes[:, :0])
        (slots,) = self._writer.place(staged, locate, piece.links if piece.term.carries else None)
        count = 1 + piece.writes.max()
        self._lagged = self._writer.add_up(count, piece.writes.ravel(), slots.ravel())

    def add(self, piece: Piece, first_weight: int) -> None:
        gradient = pull_back(piece, self._wanted)
        targets = piece.locate(gradient.leaves)
        counts = (targets < -1) | self._is_wanted[np.maximum(targets, 0)]
        places = np.flatnonzero(counts.any(1) | bool(gradient.stored))
        if len(places):
            seeds = np.where(piece.writes < 0, self._zero, first_weight + piece.writes)
            self._place(piece, gradient, seeds, places, None)

    def add_lagged(self, piece: Piece) -> None:
        """After all the pieces that read it."""
        gradient = pull_back(piece, self._wanted)
        targets, slopes = self._gathered()
        entries = earlier(0) - targets  # negative for what is not lagged
        totals = self._writer.add_up(len(self._lagged), entries, slopes)
        first = np.where(piece.writes < 0, self._zero, totals[piece.writes])
        seeds = np.c_[first, np.broadcast_to(self._zero, first.shape)]  # the second half is linked
        links = functools.partial(_links_in_reverse, piece, gradient)
        places = np.arange(len(seeds))[::-1]
        self._place(piece, gradient, seeds, places, links if piece.term.carries else None)

    def finish(self) -> Pullback:
        starts = self._starts
        targets, slopes = self._gathered()
        is_kept = (targets < self._size) | self._is_wanted[np.maximum(targets, 0)]
        targets = np.where(is_kept, targets, -1)
        totals = self._writer.add_up(starts[-1], targets, slopes)
        for i in distinct(np.searchsorted(starts, targets[targets >= self._size], "right") - 1):
            self._outputs[f"gradient{i}"] = totals[starts[i] : starts[i + 1]]
        if len(self._lagged):
            self._outputs[LAG] = totals[: self._size]
        return Pullback(self._writer.finish(self._outputs, self._audit.stores[POOL]), self._kernels)

    def _place(
        self, piece: Piece, gradient: Gradient, seeds: Indices, places: Indices,
        links: Locate | None,
    ) -> None:  # fmt: skip
        self._audit.check_pullback(piece, self._wanted, gradient)
        staged = Staged(piece.expressions, [_NONE, np.concatenate(gradient.outputs)])
        slots = self._writer.place(staged, lambda x: self._locate(piece, seeds, x)[places], links)
        edges = np.cumsum([len(nodes) for nodes in gradient.outputs])[:-1]
        own, *vectors = np.split(slots[1], edges, axis=1)
        targets = piece.locate(gradient.leaves)[places]
        if piece.term.output != "lagged":  # Newton's matrix has its slopes by z
            targets[(targets >= 0) & (targets < self._size)] = -1
        self._targets.append(targets.ravel())
        self._slopes.append(own.ravel())
        for (kernel, _, _), left, right in zip(
            gradient.stored, vectors[::2], vectors[1::2], strict=True
        ):
            self._outputs[f"left{len(self._kernels)}"] = left.ravel()
            self._outputs[f"right{len(self._kernels)}"] = right.ravel()
            self._kernels.append(kernel)

    def _locate(self, piece: Piece, seeds: Indices, leaves: Indices) -> Indices:
        """`seeds` has the slots of the weights at each place."""
        found = piece.locate(leaves)
        found += self._weight_count * (found >= self._size)
        found = with_lagged(found, self._lagged, self._zero)
        is_weight = piece.expressions.a[leaves] == WEIGHTS
        found[:, is_weight] = seeds[:, piece.expressions.b[leaves[is_weight]]]
        return found

    def _gathered(self) -> tuple[Indices, Indices]:
        return np.concatenate(self._targets), np.concatenate(self._slopes)


def _links_in_reverse(piece: Piece, gradient: Gradient, leaves: Indices) -> Indices:
    """The second weight of a carried result is the slope by the one value that reads it."""
    readers = piece.links(gradient.leaves)[::-1]
    places, slopes = np.nonzero(readers >= 0)
    second = np.full(piece.writes.shape, -1)
    second.flat[readers[places, slopes]] = places * sum(map(len, gradient.outputs)) + slopes
    weights = np.c_[np.full_like(second, -1), second][::-1]
    is_weight = piece.expressions.a[leaves] == WEIGHTS
    found = np.full((len(second), len(leaves)), -1)
    found[:, is_weight] = weights[:, piece.expressions.b[leaves[is_weight]]]
    return found
