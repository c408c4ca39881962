"""The derivative's solve where Newton's matrix leaves out part of the Jacobian.

That matrix preconditions GMRES, whose products are exact.
"""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..runtime._run import Run
from ._equations import equations
from ._krylov import gmres
from ._linearization import Linearization

_TOL, _ACCEPTED, _MOST_STEPS = 1e-11, 1e-7, 80


def linearize(run: Run) -> Linearization:
    return Lagging(run) if run.backends.model.lags else Linearization(run)


class Lagging(Linearization):
    def solve(self, rhs: Tensor, transposed: bool, keep_held: bool = True) -> Tensor:
        if not rhs.numel():
            return torch.zeros_like(rhs)
        product = self._product(transposed)
        for _ in rhs.shape[:-2]:
            product = torch.func.vmap(product)
        held = functools.partial(super().solve, transposed=transposed)
        wanted = rhs.where(self.solved()[:, None], 0.0)
        solutions, left = gmres(product, held, wanted, _TOL, _MOST_STEPS)
        is_off = ~(left <= _ACCEPTED).reshape(-1, self.run.batch).all(0)
        self.warn_if_singular(is_off.nonzero()[:, 0].tolist())
        return solutions.nan_to_num(0, 0, 0)

    def pull_back(self, z: Tensor, grad_z: Tensor, wanted: Sequence[bool]) -> None:
        return None

    def _product(self, transposed: bool) -> Callable[[Tensor], Tensor]:
        run = self.run
        instances = torch.arange(run.batch, device=run.device)
        pull = torch.func.vjp(lambda z: equations(self, instances, z, *run.flat), run.z)[1]
        if not transposed:  # the transpose of that
            push = torch.func.vjp(pull, torch.ones_like(run.z))[1]
            return lambda x: push((x,))[0]
        return lambda x: pull(x)[0]
