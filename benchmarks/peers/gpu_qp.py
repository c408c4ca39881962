"""QP layers that run on a GPU, for `min x'Px/2 + q'x` with `Gx <= h`, in float64.

Each takes a batch `P, q, G, h` and a tolerance, and returns its two `Passes`.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_MOST_STEPS = 30  # qpax's default, and more than qpth's


class Passes(NamedTuple):
    """`forward()` gives the answer and a record, and `backward(record)` the gradient of the
    answer's sum by the last parameter. Both give arrays that `torch.from_dlpack` takes.
    """

    forward: Callable[[], tuple[Any, Any]]
    backward: Callable[[Any], Any]


def by_autograd(solve: Callable[..., Tensor], params: Sequence[Tensor]) -> Passes:
    last = params[-1].detach().requires_grad_()

    def forward() -> tuple[Tensor, Tensor]:
        x = solve(*params[:-1], last)
        return x.detach(), x

    return Passes(forward, lambda x: torch.autograd.grad(x.sum(), last)[0])


def qpth(params: Sequence[Tensor], tol: float) -> Passes:
    from qpth.qp import QPFunction

    layer = QPFunction(eps=tol, maxIter=_MOST_STEPS, verbose=-1, check_Q_spd=False)
    empty = params[0].new_empty(0)
    return by_autograd(lambda *given: layer(*given, empty, empty), params)


def qpax(params: Sequence[Tensor], tol: float) -> Passes:
    """Both passes are compiled by JAX. qpax differentiates a smoothed problem, whose
    complementarity products are here the tolerance.
    """
    # Otherwise JAX takes three quarters of the GPU's memory from PyTorch.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax
    from qpax import solve_qp_primal

    jax.config.update("jax_enable_x64", True)
    home = params[0].device
    device = jax.devices(home.type)[home.index or 0]
    arrays = [jax.device_put(x.cpu().numpy(), device) for x in params]

    def solve(P: Any, q: Any, G: Any, h: Any) -> Any:
        options = {"solver_tol": tol, "target_kappa": tol, "max_iter": _MOST_STEPS}
        return solve_qp_primal(P, q, G[:0], h[:0], G, h, **options)  # with no equalities

    @jax.jit
    def forward(P: Any, q: Any, G: Any, h: Any) -> tuple[Any, Any]:
        x, pull_back = jax.vjp(lambda h: jax.vmap(solve)(P, q, G, h), h)
        return x, (x, pull_back)

    @jax.jit
    def backward(x: Any, pull_back: Any) -> Any:
        return pull_back(jax.numpy.ones_like(x))[0]

    return Passes(
        lambda: jax.block_until_ready(forward(*arrays)),
        lambda record: jax.block_until_ready(backward(*record)),
    )


PEERS = {"qpax": qpax, "qpth": qpth}
