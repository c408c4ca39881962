"""The derivative's solve where Newton's matrix M leaves out the slopes N of the lagged values.

With D for the free rows, the true matrix is A = M + D N. GMRES takes M as its preconditioner:

    A' x = b          v + N' D M⁻ᵀ v = b,  and then x = M⁻ᵀ v

The backward pass's tape gives the products with N'. PyTorch gives those with A, for forward mode,
and those with A' where there is no tape.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends.native._job import select
from ..compat._transforms import pull
from ..runtime._run import Run
from ._equations import active_rows, equations
from ._krylov import Operator, gmres
from ._linearization import Linearization
from ._products import Taped, taped_product

_TOL = 1e-11  # share of the right-hand side that GMRES may leave
_ACCEPTED = 1e-7  # a larger share gets a warning
_MOST_STEPS = 80  # each is one product and one solve with M. Ten to twenty are usual


def linearize(run: Run) -> Linearization:
    return Lagging(run) if run.backends.model.lags else Linearization(run)


class Lagging(Linearization):
    def solve(self, rhs: Tensor, transposed: bool, keep_held: bool = True) -> Tensor:
        if not rhs.numel():
            return torch.zeros_like(rhs)
        product = self._taped([False] * len(self.model.sizes)) if transposed else None
        if product is None:
            return self._iterate(self._by_pytorch(rhs, transposed), rhs, transposed)
        return self._iterate(functools.partial(self._by_tape, product), rhs, transposed)

    def pull_back(
        self, z: Tensor, grad_z: Tensor, wanted: Sequence[bool]
    ) -> list[Tensor | None] | None:
        if (product := self._taped(wanted)) is None:
            return None
        run = self.run
        rhs = grad_z.reshape(run.z.shape)
        x = self._iterate(functools.partial(self._by_tape, product), rhs, transposed=True)
        return product(run.z, self._weights(x), run.flat, self.solved())

    def _taped(self, wanted: Sequence[bool]) -> Taped | None:
        return taped_product(self.run.backends, tuple(wanted), self.run.device)

    def _iterate(self, operator: Operator, rhs: Tensor, transposed: bool) -> Tensor:
        """`operator` is A M⁻¹, or the same of their transposes."""
        self.warn_if_unfinished(rhs)
        wanted = rhs.where(self.solved()[:, None], 0.0)
        v, left = gmres(operator, wanted, _TOL, _MOST_STEPS)
        is_off = ~(left <= _ACCEPTED).reshape(-1, self.run.batch).all(0)
        self.warn_if_singular(is_off.nonzero()[:, 0].tolist())
        return super().solve(v, transposed).nan_to_num(0, 0, 0)

    def _by_tape(self, product: Taped, v: Tensor) -> Tensor:
        """A system that is finished has zeros, and costs no product."""
        run = self.run
        weights = super().solve(v, transposed=True, keep_held=False).flatten(0, -2)
        rows = weights.ne(0).any(1).nonzero()[:, 0]
        instances = rows % run.batch
        lag = torch.zeros_like(weights)
        lag[rows] = product.lag(run.z[instances], weights[rows], select(run.flat, instances))
        return v - lag.view_as(v)

    def _by_pytorch(self, rhs: Tensor, transposed: bool) -> Operator:
        run = self.run
        instances = torch.arange(run.batch, device=run.device)
        product = torch.func.vjp(lambda z: equations(self, instances, z, *run.flat), run.z)[1]
        if not transposed:  # the transpose of that
            push = torch.func.vjp(product, torch.ones_like(run.z))[1]
            product = lambda x: push((x,))  # noqa: E731
        for _ in rhs.shape[:-2]:
            product = torch.func.vmap(product)
        held = super().solve
        return lambda v: product(held(v, transposed))[0]

    def _weights(self, x: Tensor) -> Tensor:
        """Share out each row's weight between F and any bounds that the inputs move."""
        run = self.run
        evaluator = run.backends.evaluator(run.device)
        f = evaluator.values(run.z, run.flat)[0]
        lower, upper, _ = evaluator.limits(run.z, run.flat)
        rows = functools.partial(
            active_rows, run.settings.smoothing, run.z, self.inexact()[:, None]
        )
        shares = pull(rows, [f, lower, upper], [True] * 3, x)
        return torch.cat(shares[: len(self.model.compiled.weighted)], 1)
