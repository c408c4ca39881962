"""The nearest point to t that is at most a half, written as each kind of problem."""

import torch

from torch_mcp import LCP, MCP, QP, Game, Player, Program, SparseValues

from .games import BATCH

N, LIMIT = 3, 0.5


def _cost(x, t):
    return (x - t).square().sum() / 2


def _eye():
    return torch.eye(N, dtype=torch.float64).repeat(BATCH, 1, 1)


def _qp(t, matrix):
    return [matrix(), -t, matrix(), torch.full_like(t, LIMIT)]


def _sparse_eye():
    return SparseValues(torch.arange(N).repeat(2, 1), torch.ones(N, dtype=torch.float64), (N, N))


def _game(**shared):
    players = [
        Player(N, lambda xs, t: _cost(xs[0], t)),
        Player(N, lambda xs, t: _cost(xs[1], xs[0]), lambda xs, t: xs[1][0] - t[0], upper=9.0),
    ]
    return Game(players, params={"t": N}, **shared)


_T = {"params": {"t": N}}
# The problem, its arguments for t, and x from its solution.
KINDS = {
    "Program": (
        lambda: Program(N, _cost, inequality=lambda x, t: LIMIT - x, **_T),
        lambda t: [t],
        lambda s: s.x,
    ),
    "names": (
        lambda: Program(
            {"a": 1, "b": N - 1},
            lambda x, t: _cost(torch.cat([x["a"], x["b"]]), t),
            inequality=lambda x, t: {"first": LIMIT - x["a"], "rest": LIMIT - x["b"]},
            **_T,
        ),
        lambda t: [t],
        lambda s: torch.cat([s.x["a"], s.x["b"]], -1),
    ),
    "eigvalsh": (
        lambda: Program(N, _cost, None, lambda x, t: LIMIT - torch.linalg.eigvalsh(x.diag()), **_T),
        lambda t: [t],
        lambda s: s.x,
    ),
    "Game": (
        lambda: _game(shared_inequality=lambda xs, t: LIMIT - xs[0]),
        lambda t: [t],
        lambda s: s.primals[0],
    ),
    "MCP": (lambda: MCP(lambda z, t: z - t, None, [LIMIT] * N, **_T), lambda t: [t], lambda s: s.z),
    "primal_dual": (
        lambda: MCP.primal_dual(
            lambda x, y, t: x - t + y, lambda x, y, t: LIMIT - x, n_x=N, n_y=N, **_T
        ),
        lambda t: [t],
        lambda s: s.x,
    ),
    "LCP": (lambda: LCP(N), lambda t: [_eye(), t - LIMIT], lambda s: LIMIT - s.z),
    "QP": (lambda: QP(N, N), lambda t: _qp(t, _eye), lambda s: s.x),
    "SparseValues": (lambda: QP(N, N), lambda t: _qp(t, _sparse_eye), lambda s: s.x),
}  # fmt: skip


class Projection:
    """It has the attributes of a `Scene`."""

    network, weights = None, ()

    def __init__(self, kind, seed):
        make, arguments, self.read = KINDS[kind]
        generator = torch.Generator().manual_seed(seed)
        noise = 0.1 * torch.rand(BATCH, N, generator=generator, dtype=torch.float64)
        self.target = torch.tensor([-0.4, 0.7, 1.6]) + noise
        self.problem, self.params = make(), arguments(self.target)

    def judge(self, solution, params, options):
        t = self.target[: len(solution.z)]
        gap = LIMIT - t
        x = LIMIT - (gap + (gap**2 + 4 * options.get("smoothing", 0)).sqrt()) / 2
        x = x.maximum(t - options.get("elastic", torch.inf))
        torch.testing.assert_close(
            self.read(solution), x, rtol=0, atol=1e-7 + options.get("tol", 0)
        )
