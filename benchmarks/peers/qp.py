"""QP layers. Each `make(n, m)` returns `solve(P, q, G, h) -> x` for `Gx <= h`, on a batch."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_mcp import QP, MCPLayer

from . import qp_solvers

Solve = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def ours(n: int, m: int) -> Solve:
    layer = MCPLayer(QP(n, m))
    return lambda *params: layer(*params).x


def moreau(n: int, m: int) -> Solve:
    from moreau import Cones, Settings
    from moreau.torch import Solver

    def pattern(rows: int) -> tuple[Tensor, Tensor]:
        return torch.arange(rows + 1) * n, torch.arange(n).repeat(rows)

    solvers = {}

    def solve(P: Tensor, q: Tensor, G: Tensor, h: Tensor) -> Tensor:
        if len(q) not in solvers:
            settings = Settings(device="cpu", batch_size=len(q), enable_grad=True)
            solvers[len(q)] = Solver(
                n, m, *pattern(n), *pattern(m), Cones(num_nonneg_cones=m), settings
            )
        return solvers[len(q)].solve(P.flatten(1), G.flatten(1), q, h).x

    return solve


def qpth(n: int, m: int) -> Solve:
    from qpth.qp import QPFunction

    empty = torch.empty(0, dtype=torch.float64)
    return lambda *params: QPFunction(verbose=-1, check_Q_spd=False)(*params, empty, empty)


def proxsuite(n: int, m: int) -> Solve:
    from proxsuite.torch.qplayer import QPFunction

    def solve(P: Tensor, q: Tensor, G: Tensor, h: Tensor) -> Tensor:
        empty = q.new_empty(0)
        return QPFunction(omp_parallel=True)(P, q, empty, empty, G, torch.full_like(h, -1e20), h)[0]

    return solve


def cvxpylayers(n: int, m: int) -> Solve:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, params = cp.Variable(n), [cp.Parameter(shape) for shape in ((n, n), n, (m, n), m)]
    root, q, G, h = params
    problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(root @ x) + q @ x), [G @ x <= h])
    layer = CvxpyLayer(problem, params, [x])
    return lambda P, *rest: layer(torch.linalg.cholesky(P).mT, *rest)[0]


def piqp(n: int, m: int) -> Solve:
    """Forward only, one instance after another."""
    import piqp  # noqa: F401 (so that its absence shows now)

    def solve(*params: Tensor) -> Tensor:
        instances = zip(*(x.detach().numpy() for x in params), strict=True)
        return torch.stack([torch.tensor(qp_solvers.piqp(*one)) for one in instances])

    return solve


PEERS = {make.__name__: make for make in (moreau, qpth, proxsuite, cvxpylayers, piqp)}
