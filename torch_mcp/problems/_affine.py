"""Quadratic programs and linear complementarity problems, whose parameters are F's own entries."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .. import _checks
from ..results._parts import Part
from ._base import Block, Layout, Problem, Term, one_sided_bounds


class Affine(Problem):
    """A problem whose F is the sum that `_blocks` lists.

    Parameters named `lower` and `upper` come last, and bound the leading variables. Without
    parameters, `_bounds` has NaN for those.
    """

    def F(self, z: Tensor, *params: Tensor) -> Tensor:
        named = dict(zip(self.params, params, strict=True))
        total = torch.zeros_like(z)
        for block in self._blocks() or ():
            term = named[block.parameter]
            if block.column is not None:
                matrix = term.T if block.transposed else term
                term = matrix @ z[block.column : block.column + matrix.shape[1]]
            padding = (block.row, len(z) - block.row - len(term))
            total = total + torch.nn.functional.pad(block.factor * term, padding)
        return total


_HUGE = 1e30  # the solver takes such a limit for none


class QP(Affine):
    """Minimise `x'Px/2 + q'x` subject to `Gx <= h` and `Ax = b`.

    The parameters are `P, q, G, h, A, b`, with those of an empty block left out. `P` is
    symmetrised and may be singular or zero. An entry of `h` may be `+inf`. With `bounds`, two
    more parameters hold x within `lower` and `upper`. They may be infinite, and add no multipliers.

    z is `(x, ν, μ)`, with `Px + q + A'ν + G'μ = 0` and `μ >= 0`. The solution calls ν
    `equality_multipliers`, μ `inequality_multipliers`, and both together `y`.
    """

    _inequalities = ("inequality_multipliers",)

    def __init__(self, n: int, n_ineq: int = 0, n_eq: int = 0, bounds: bool = False) -> None:
        self.n = _checks.count("n", n, least=1)
        self.n_ineq, self.n_eq = _checks.count("n_ineq", n_ineq), _checks.count("n_eq", n_eq)
        params: dict[str, _checks.ShapeLike] = {"P": (n, n), "q": n}
        if n_ineq:
            params |= {"G": (n_ineq, n), "h": n_ineq}
        if n_eq:
            params |= {"A": (n_eq, n), "b": n_eq}
        if _checks.flag("bounds", bounds):
            params |= {"lower": n, "upper": n}
        super().__init__(params)

    def _blocks(self) -> list[Block]:
        blocks = [
            Block("P", factor=0.5, row=0, column=0),
            Block("P", factor=0.5, row=0, column=0, transposed=True),
            Block("q", factor=1, row=0),
        ]
        for matrix, vector, start in (("A", "b", self.n), ("G", "h", self.n + self.n_eq)):
            if matrix in self.params:
                blocks += [
                    Block(matrix, factor=1, row=0, column=start, transposed=True),
                    Block(matrix, factor=-1, row=start, column=0),
                    Block(vector, factor=1, row=start),
                ]
        return blocks

    def _terms(self, layout: Layout) -> list[Term]:
        x = torch.arange(self.n)[None]
        return [*super()._terms(layout), Term("costs", _quadratic_cost, x, torch.tensor([[0]]))]

    def _layout(self, *params: Tensor) -> Layout:
        parts = (
            Part("x", 0, (self.n,)),
            Part("y", self.n, (self.n_eq + self.n_ineq,)),
            Part("equality_multipliers", self.n, (self.n_eq,)),
            Part("inequality_multipliers", self.n + self.n_eq, (self.n_ineq,)),
        )
        return Layout(parts[-1].stop, parts, self.n)

    def _bounds(self, layout: Layout, *params: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = one_sided_bounds(self.n + self.n_eq, self.n_ineq)
        if "lower" not in self.params:
            return lower, upper
        low, high = params[-2:] or [torch.full((self.n,), math.nan, dtype=torch.float64)] * 2
        return torch.cat([low, lower[self.n :].to(low)]), torch.cat([high, upper[self.n :].to(low)])

    def _prepare(self, params: list[Tensor], patterns: Mapping[str, Tensor]) -> list[Tensor]:
        """Turn each row `Gx <= inf` into `0 <= 1`. A NaN in the row stays.

        Looking for one on a device would be a wait, so there its limit only becomes huge.
        """
        if not self.n_ineq:
            return params
        P, q, G, h, *rest = params
        if not h.is_cpu:
            return self._finite(params)
        if math.inf not in h.detach().numpy():
            return params
        h = h.reshape(-1, self.n_ineq)
        absent = h == math.inf
        rows = patterns["G"][0] if "G" in patterns else torch.arange(self.n_ineq * self.n) // self.n
        G = G if "G" in patterns else G.reshape(-1, len(rows))
        return [P, q, G * ~absent[:, rows], h.masked_fill(absent, 1.0), *rest]

    def _finite(self, params: list[Tensor]) -> list[Tensor]:
        pairs = zip(self.params, params, strict=True)
        return [x.masked_fill(x == math.inf, _HUGE) if name == "h" else x for name, x in pairs]

    def _without_cost(self, params: list[Tensor]) -> list[Tensor]:
        return [*(torch.zeros_like(x[:1]) for x in params[:2]), *params[2:]]


def _quadratic_cost(x: Tensor, P: Tensor, q: Tensor, *_: Tensor) -> Tensor:
    return (x @ (0.5 * (P @ x) + q))[None]


class LCP(Affine):
    """Find `0 <= z ⟂ Mz + q >= 0`. The parameters are `M, q`."""

    def __init__(self, n: int) -> None:
        self.n = _checks.count("n", n, least=1)
        super().__init__({"M": (n, n), "q": n})

    def _blocks(self) -> list[Block]:
        return [Block("M", factor=1, row=0, column=0), Block("q", factor=1, row=0)]

    def _layout(self, *params: Tensor) -> Layout:
        return Layout(self.n)

    def _bounds(self, layout: Layout, *params: Tensor) -> tuple[Tensor, Tensor]:
        return one_sided_bounds(free=0, non_negative=self.n)
