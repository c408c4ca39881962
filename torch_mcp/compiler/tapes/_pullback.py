"""The tape of the backward pass: a vector-Jacobian product of F by its inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..ir._expressions import WEIGHTS
from ..ir._kernels import POOL, Indices, Matrix, Table, distinct
from ._audit import Audit
from ._pieces import Piece, pull_back
from ._stages import Staged
from ._tape import Tape
from ._writer import Writer


class Pullback(NamedTuple):
    """`tape` takes z, a weight for each row of F, and the inputs. Where the inputs move bounds,
    weights for the lower and then the upper bounds follow F's, and those count as further rows.

    The gradient of -F by input i is its output `gradient{i}`, where it has one, plus the part of
    the `kernels` that read that input in place. Kernel j was applied to the vectors in `right{j}`,
    and `left{j}` has the gradients by its results. The rest is best left to one call of PyTorch's.
    """

    tape: Tape
    kernels: list[Matrix | Table]


def write_pullback(
    pieces: Sequence[Piece], weighted: Sequence[str], size: int, sizes: Sequence[int],
    wanted: Sequence[bool], audit: Audit,
) -> Pullback:  # fmt: skip
    """`pieces` are terms of the outputs that are `weighted`."""
    weight_count = size * len(weighted)
    writer = Writer([size, weight_count], sizes)
    is_wanted = np.repeat([False, *wanted], [size, *sizes])
    owners, slots = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
    outputs: dict[str, Indices] = {}
    kernels: list[Matrix | Table] = []
    for piece in pieces:
        gradient = pull_back(piece, wanted)
        targets = piece.locate(gradient.leaves)
        if not (places := is_wanted[targets].any(1) | bool(gradient.stored)).any():
            continue
        audit.check_pullback(piece, wanted, gradient)
        first = size + size * weighted.index(piece.term.output)
        seeds = np.where(piece.writes < 0, writer.constant([0.0]), first + piece.writes)

        def locate(leaves: Indices, piece: Piece = piece, seeds: Indices = seeds) -> Indices:
            is_weight, found = piece.expressions.a[leaves] == WEIGHTS, piece.locate(leaves)
            found += weight_count * (found >= size)
            found[:, is_weight] = seeds[:, piece.expressions.b[leaves[is_weight]]]
            return found[places]  # noqa: B023

        staged = Staged(piece.expressions, [targets[0, :0], np.concatenate(gradient.outputs)])
        edges = np.cumsum([len(nodes) for nodes in gradient.outputs])[:-1]
        own, *vectors = np.split(writer.place(staged, locate)[1], edges, axis=1)
        owners.append(np.where(is_wanted[targets], targets - size, -1)[places].ravel())
        slots.append(own.ravel())
        for (kernel, _, _), left, right in zip(
            gradient.stored, vectors[::2], vectors[1::2], strict=True
        ):
            outputs |= {f"left{len(kernels)}": left.ravel(), f"right{len(kernels)}": right.ravel()}
            kernels.append(kernel)
    owned, starts = np.concatenate(owners), np.cumsum([0, *sizes])
    totals = writer.add_up(starts[-1], owned, np.concatenate(slots))
    for i in distinct(np.searchsorted(starts, owned[owned >= 0], side="right") - 1):
        outputs[f"gradient{i}"] = totals[starts[i] : starts[i + 1]]
    return Pullback(writer.finish(outputs, audit.stores[POOL]), kernels)
