"""The tape of the backward pass: a vector-Jacobian product of F by its inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ._audit import Audit
from ._links import pull_back
from ._pieces import Piece, select
from ._program import Program
from ._routine import POOL, Indices, Matrix
from ._tape import Tape
from ._writer import Writer


class Pullback(NamedTuple):
    """`tape` takes z, a weight for each row of F, and the inputs.

    The gradient of -F by input i is its output `gradient{i}`, where it has one, plus the part of
    the `matrices` that lie in that input. Matrix j's is the sum of the outer products of the
    vectors in `left{j}` and `right{j}`, which is best left to one BLAS call.
    """

    tape: Tape
    matrices: list[Matrix]


def write_pullback(
    pieces: Sequence[Piece], size: int, sizes: Sequence[int], wanted: Sequence[bool], audit: Audit
) -> Pullback:
    """`pieces` are terms of F."""
    writer = Writer([size, size], sizes)
    is_wanted = np.repeat([False, *wanted], [size, *sizes])
    owners, slots = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
    outputs: dict[str, Indices] = {}
    matrices: list[Matrix] = []
    for piece in pieces:
        stores = [link.matrix.store for link in piece.links]
        learned = [j for j, store in enumerate(stores) if store >= 0 and wanted[store]]
        places = is_wanted[piece.reads].any(1) | bool(learned)
        if not places.any():
            continue
        reads, writes = piece.reads[places], piece.writes[places]
        columns = np.flatnonzero(is_wanted[reads].any(0))
        weights = ca.SX.sym("weights", piece.results.numel())
        gradient, by_results, links = pull_back(piece.links, -piece.results, piece.symbols, weights)
        audit.check_pullback(piece, wanted, weights, links, gradient, by_results)
        factors = [factor for j in learned for factor in (by_results[j], links[j].source)]
        symbols = ca.vertcat(weights, piece.symbols)
        groups = ca.SX(0, 1), ca.vertcat(select(gradient, columns), *factors)
        program = Program(symbols, symbols.numel(), links, groups)
        seeds = np.where(writes < 0, writer.constant([0.0]), size + writes)
        found = writer.place(program, np.hstack([seeds, reads + size * (reads >= size)]))[1]
        edges = np.cumsum([len(columns), *(factor.numel() for factor in factors)])
        own, *vectors = np.split(found, edges[:-1], axis=1)
        owners.append(np.where(is_wanted[reads], reads - size, -1)[:, columns].ravel())
        slots.append(own.ravel())
        for j, left, right in zip(learned, vectors[::2], vectors[1::2], strict=True):
            outputs[f"left{len(matrices)}"] = _elements(left, links[j].matrix.rows)
            outputs[f"right{len(matrices)}"] = _elements(right, links[j].matrix.columns)
            matrices.append(links[j].matrix)
    owned, starts = np.concatenate(owners), np.cumsum([0, *sizes])
    totals = writer.add_up(starts[-1], owned, np.concatenate(slots))
    for i in np.unique(np.searchsorted(starts, owned[owned >= 0], side="right") - 1):
        outputs[f"gradient{i}"] = totals[starts[i] : starts[i + 1]]
    return Pullback(writer.finish(outputs, audit.stores[POOL]), matrices)


def _elements(slots: Indices, length: int) -> Indices:
    """The slots of vectors, of which a wide one is given by its first, or by its one constant."""
    return (slots + (slots >= 0) * np.arange(length // slots.shape[1])).ravel()
