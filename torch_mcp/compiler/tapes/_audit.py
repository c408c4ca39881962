"""Checking what was recorded, and the tapes made from it, at an example point."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from ...problems._sums import readable
from ..ir._kernels import Indices, Numbers, Pool
from ..tracing._differences import autograd_matches, autograd_matches_twice, matches_differences
from ..tracing._graph import Untraceable
from ..tracing._trace import Trace, agree
from ._pieces import Gradient, Piece, Slopes


def has_true_slopes(
    trace: Trace, function: Callable[..., Tensor], may_fail: bool, twice: bool = False
) -> bool:
    """Whether PyTorch differentiates each term rightly, as `trace.replay` or `trace.eager` gives
    it. `may_fail` excuses an error.
    """
    example, matches = trace.second_example(), autograd_matches_twice if twice else autograd_matches
    for k, term in enumerate(trace.terms):
        read = trace.graphs[k].inputs_read() if trace.graphs else [True] * len(example)
        moves = [a and b for a, b in zip(read, [True, *trace.continuous()], strict=True)]
        if term.output == "guess" or not any(moves):
            continue
        try:
            point = trace.at_first_place(term, *example)
            if not matches(functools.partial(function, k), point, moves):
                return False
        except RuntimeError:
            if not may_fail:
                return False
    return True


class Audit:
    """Of pieces, at their first places. Each check raises `Untraceable` if it fails.

    Attributes:
        example: z followed by the inputs, and then what negative positions read.
    """

    def __init__(self, trace: Trace, pool: Pool) -> None:
        self._trace, self._point, self._pool = trace, trace.second_example(), pool
        ends = trace.example_lagged().flip(0), self._point[0].new_zeros(1)
        self.example = torch.cat([*self._point, *ends]).numpy()

    @property
    def stores(self) -> list[Numbers]:
        """The inputs, and then the pool of constants, which derivatives may have added to."""
        return [*(tensor.numpy() for tensor in self._point[1:]), self._pool.values]

    def check_values(self, piece: Piece) -> None:
        function, point = self._term(piece)
        found = self._evaluate(piece, piece.results)
        with contextlib.suppress(torch.linalg.LinAlgError):
            if not agree(torch.tensor(found), function(*point)):
                raise Untraceable("its tape disagrees with the eager function")

    def check_jacobian(self, piece: Piece, slopes: Slopes) -> None:
        function, point = self._term(piece)
        (rows, columns, nodes), hidden = slopes.entries, slopes.hidden
        entries = self._evaluate(piece, nodes)

        def product(weights: Tensor, direction: list[Tensor]) -> float:
            move, left = (np.pad(x.numpy(), (0, hidden.size)) for x in (direction[0], weights))
            if hidden.size:
                matrix = scipy.sparse.csr_array((entries, (rows, columns)), (len(left), len(move)))
                definitions, given = matrix[len(weights) + hidden.rows], len(direction[0])
                rhs = -(definitions @ move)
                move[given:] = scipy.sparse.linalg.spsolve_triangular(definitions[:, given:], rhs)
            return _dot(left[rows] * move[columns], entries)

        if not matches_differences(function, point, [x is point[0] for x in point], product):
            raise Untraceable("its tape's Jacobian disagrees with finite differences")

    def check_pullback(self, piece: Piece, wanted: Sequence[bool], gradient: Gradient) -> None:
        trace, (function, _) = self._trace, self._term(piece)
        term = piece.term
        is_lagged = term.output == "lagged"

        def at_first_place(lagged: Tensor, z: Tensor, *flat: Tensor) -> Tensor:
            values = readable(term, z, flat, lagged)[term.reads[0]]
            return function(values, *trace.at_first_place(term, z, *flat)[1:])

        def product(weights: Tensor, direction: list[Tensor]) -> float:
            lagged, z, *flat = (v.numpy() for v in direction)
            move = np.concatenate([z, *flat, lagged[::-1], [0.0]])
            nodes = gradient.outputs
            seeds = weights.repeat(2) / -2 if is_lagged else weights
            found = self._evaluate(piece, np.concatenate(nodes), seeds.numpy())
            own, *rest = np.split(found, np.cumsum([len(x) for x in nodes])[:-1])
            total = _dot(move[piece.locate(gradient.leaves)[0]], own)
            for (kernel, _, _), left, right in zip(
                gradient.stored, rest[::2], rest[1::2], strict=True
            ):
                with np.errstate(all="ignore"):
                    total += _dot(
                        left, kernel.apply(right.reshape(-1, kernel.sizes[0]), flat).ravel()
                    )
            return -total

        moves = [a and b for a, b in zip(wanted, trace.continuous(), strict=True)]
        point = [trace.example_lagged(), *self._point]
        moves = [trace.lagged_count > 0, is_lagged, *moves]
        if not matches_differences(at_first_place, point, moves, product):
            raise Untraceable("its tape's gradient disagrees with finite differences")

    def _term(self, piece: Piece) -> tuple[Callable[..., Tensor], list[Tensor]]:
        k = next(k for k, term in enumerate(self._trace.terms) if term is piece.term)
        point = self._trace.at_first_place(piece.term, *self._point)
        return functools.partial(self._trace.replay, k), point

    def _evaluate(self, piece: Piece, nodes: Indices, weights: Numbers | None = None) -> Numbers:
        return piece.evaluate(nodes, self.example, self.stores, weights, slice(1))[0]


def _dot(factors: Numbers, entries: Numbers) -> float:
    """An entry that does not count may be anything."""
    with np.errstate(all="ignore"):
        return float(factors[factors != 0] @ entries[factors != 0])
