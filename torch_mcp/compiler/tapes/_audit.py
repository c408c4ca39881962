"""Checking what was recorded, and the tapes made from it, at an example point."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np
import torch
from torch import Tensor

from ..tracing._differences import autograd_matches, autograd_matches_twice, matches_differences
from ..tracing._graph import Untraceable
from ..tracing._trace import Trace, agree
from ._links import Link, Numbers, evaluate, evaluate_vectors
from ._pieces import Piece, Slopes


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
        example: z followed by the inputs.
        stores: the inputs, and then the pool of constant matrices.
    """

    def __init__(self, trace: Trace, pool: Numbers) -> None:
        self._trace, self._point = trace, trace.second_example()
        self.example = torch.cat(self._point).numpy()
        self.stores = [*(tensor.numpy() for tensor in self._point[1:]), pool]

    def check_values(self, piece: Piece) -> None:
        function, point = self._term(piece)
        found = self._evaluate(piece, piece.links, piece.results)
        with contextlib.suppress(torch.linalg.LinAlgError):
            if not agree(torch.tensor(found), function(*point)):
                raise Untraceable("its tape disagrees with the eager function")

    def check_jacobian(self, piece: Piece, slopes: Slopes) -> None:
        function, point = self._term(piece)
        entries = self._evaluate(piece, slopes.links, slopes.entries)

        def product(weights: Tensor, direction: list[Tensor]) -> float:
            factors = weights.numpy()[slopes.rows] * direction[0].numpy()[slopes.columns]
            return _dot(factors, entries)

        if not matches_differences(function, point, [x is point[0] for x in point], product):
            raise Untraceable("its tape's Jacobian disagrees with finite differences")

    def check_pullback(
        self,
        piece: Piece,
        wanted: Sequence[bool],
        weights: ca.SX,
        links: list[Link],
        gradient: ca.SX,
        by_results: Sequence[ca.SX],
    ) -> None:
        """`gradient` is that of `-weights'results` by the symbols. The matrices that links read in
        place are not symbols: `by_results` has the gradient by each link's result.
        """
        trace, (function, _) = self._trace, self._term(piece)
        symbols = ca.vertcat(weights, piece.symbols)

        def at_first_place(*point: Tensor) -> Tensor:
            return function(*trace.at_first_place(piece.term, *point))

        def product(given: Tensor, direction: list[Tensor]) -> float:
            move, stores = torch.cat(direction).numpy(), [v.numpy() for v in direction[1:]]
            values = np.r_[given.numpy(), self.example[piece.reads[0]]][None]
            learned = [
                (link, slope)
                for link, slope in zip(piece.links, by_results, strict=True)
                if link.matrix.store >= 0 and wanted[link.matrix.store]
            ]
            vectors = [(gradient, gradient.numel())]
            for link, slope in learned:
                vectors += [(slope, link.matrix.rows), (link.source, link.matrix.columns)]
            first, *rest = evaluate_vectors(links, vectors, symbols, values, self.stores)
            total = _dot(move[piece.reads[0]], first[0])
            for (link, _), left, right in zip(learned, rest[::2], rest[1::2], strict=True):
                total += left[0] @ stores[link.matrix.store][link.matrix.positions()] @ right[0]
            return -total

        moves = [a and b for a, b in zip(wanted, trace.continuous(), strict=True)]
        if not matches_differences(at_first_place, self._point, [False, *moves], product):
            raise Untraceable("its tape's gradient disagrees with finite differences")

    def _term(self, piece: Piece) -> tuple[Callable[..., Tensor], list[Tensor]]:
        k = next(k for k, term in enumerate(self._trace.terms) if term is piece.term)
        point = self._trace.at_first_place(piece.term, *self._point)
        return functools.partial(self._trace.replay, k), point

    def _evaluate(self, piece: Piece, links: list[Link], expression: ca.SX) -> Numbers:
        values = self.example[piece.reads[:1]]
        return evaluate(links, expression, piece.symbols, values, self.stores)[0]


def _dot(factors: Numbers, entries: Numbers) -> float:
    """An entry that does not count may be anything."""
    with np.errstate(all="ignore"):
        return float(factors[factors != 0] @ entries[factors != 0])
