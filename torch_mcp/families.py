"""Ready-made problems: a two-car lane-change game and random QPs, with samplers for both.

Model functions take one instance. Samplers return float64 batches, batch first.
"""

import functools

import torch
from torch import Tensor

from . import _checks
from .problems._game import Game, Player
from .problems._mcp import MCP

__all__ = [
    "lane_change",
    "random_qp",
    "sample_dense_qp",
    "sample_merge",
    "sample_road",
    "sample_sparse_qp",
]

DT = 0.1
ROAD_WIDTH, ROAD_LENGTH = 4.0, 50.0
LANE_CENTRES = (1.0, 3.0)
SAFE_DISTANCE = 2.0


def lane_change(horizon: int = 10, *, guess: bool = True) -> Game:
    """Two cars that keep their distance while each heads for its lane.

    A car's plan has shape `(horizon, 6)`: px, py, vx, vy, ax, ay at each step. The parameter
    `theta` has shape `(2, 5)`: each car's initial px, py, vx, vy and its preferred lane centre.
    With `guess`, the solver starts from both cars coasting.
    """
    _checks.count("horizon", horizon, least=1)
    players = [
        Player((horizon, 6), *(functools.partial(f, car) for f in (_cost, _dynamics, _limits)))
        for car in range(2)
    ]
    return Game(
        players,
        shared_inequality=_separation,
        params={"theta": (2, 5)},
        initial_guess=functools.partial(_coasting, horizon) if guess else None,
    )


def _cost(car: int, plans: tuple[Tensor, ...], theta: Tensor) -> Tensor:
    px, _, vx, vy, ax, ay = plans[car].unbind(-1)
    stage = (px - theta[car, 4]) ** 2 + 0.5 * (vx**2 + (vy - 2) ** 2) + 0.1 * (ax**2 + ay**2)
    return stage.mean()


def _dynamics(car: int, plans: tuple[Tensor, ...], theta: Tensor) -> Tensor:
    p, v, a = plans[car][:-1].split(2, dim=-1)
    following = torch.cat([p + DT * v + 0.5 * DT**2 * a, v + DT * a], dim=-1)
    return (plans[car][:, :4] - torch.cat([theta[car, None, :4], following])).flatten()


def _limits(car: int, plans: tuple[Tensor, ...], theta: Tensor) -> Tensor:
    plan = plans[car]
    low = plan.new_tensor([0.0, 0.0, -10.0, 0.0, -5.0, -5.0])
    high = plan.new_tensor([ROAD_WIDTH, ROAD_LENGTH, 10.0, 10.0, 3.0, 3.0])
    return torch.cat([plan - low, high - plan], dim=-1).flatten()


def _separation(plans: tuple[Tensor, ...], theta: Tensor) -> Tensor:
    return (plans[0][:, :2] - plans[1][:, :2]).square().sum(-1) - SAFE_DISTANCE**2


def _coasting(horizon: int, theta: Tensor) -> tuple[Tensor, ...]:
    time = DT * torch.arange(horizon, dtype=theta.dtype)[:, None]
    p, v = theta[:, None, :2], theta[:, None, 2:4].expand(2, horizon, 2)
    return tuple(torch.cat([p + time * v, v, torch.zeros_like(v)], dim=-1))


def _keep_apart(theta: Tensor, gap: float, batch: int) -> Tensor:
    return theta[(theta[:, 0, :2] - theta[:, 1, :2]).norm(dim=-1) > gap][:batch].contiguous()


def sample_road(batch: int, seed: int = 0) -> Tensor:
    """Two cars at rest anywhere on the road, random lanes. Standing still is always feasible."""
    rng = torch.Generator().manual_seed(seed)
    u = torch.rand(2 * batch + 32, 2, 3, generator=rng, dtype=torch.float64)
    theta = u.new_zeros(len(u), 2, 5)
    theta[..., 0], theta[..., 1] = ROAD_WIDTH * u[..., 0], ROAD_LENGTH * u[..., 1]
    theta[..., 4] = torch.where(u[..., 2] < 0.5, *LANE_CENTRES)
    return _keep_apart(theta, SAFE_DISTANCE + 0.05, batch)


def sample_merge(batch: int, seed: int = 0) -> Tensor:
    """Two moving cars side by side that want the same lane: the shared constraint binds."""
    rng = torch.Generator().manual_seed(seed)
    u = torch.rand(4 * batch + 64, 6, generator=rng, dtype=torch.float64)
    theta = u.new_zeros(len(u), 2, 5)
    theta[:, 0, 0], theta[:, 1, 0] = 0.8 + 0.4 * u[:, 0], 2.8 + 0.5 * u[:, 1]
    theta[:, 0, 1] = 1.5 + 4 * u[:, 2]
    theta[:, 1, 1] = theta[:, 0, 1] + 2 * u[:, 3] - 1
    theta[..., 3] = 0.5 + 1.5 * u[:, 4:]
    theta[..., 4] = LANE_CENTRES[0]
    return _keep_apart(theta, SAFE_DISTANCE + 0.15, batch)


def random_qp(n: int = 32, m: int = 16) -> MCP:
    """Minimise `x'Mx/2 - phi'x` subject to `Ax - b >= 0`. The parameters are `M, A, b, phi`."""
    params: dict[str, _checks.ShapeLike] = {"M": (n, n), "A": (m, n), "b": m, "phi": n}
    return MCP.primal_dual(_stationarity, _slack, n_x=n, n_y=m, params=params)


def _stationarity(x: Tensor, y: Tensor, M: Tensor, A: Tensor, b: Tensor, phi: Tensor) -> Tensor:
    return M @ x - phi - A.T @ y


def _slack(x: Tensor, y: Tensor, M: Tensor, A: Tensor, b: Tensor, phi: Tensor) -> Tensor:
    return A @ x - b


def sample_sparse_qp(batch: int, n: int = 32, m: int = 16, seed: int = 0) -> tuple[Tensor, ...]:
    """M = P'P and A with 90% zeros. At 32 x 16 over half are infeasible or unbounded."""
    rng = torch.Generator().manual_seed(seed)

    def sparse(*shape: int) -> Tensor:
        return _normal(rng, batch, *shape) * (torch.rand(batch, *shape, generator=rng) < 0.1)

    P = sparse(n, n)
    return P.mT @ P, sparse(m, n), _normal(rng, batch, m), _normal(rng, batch, n)


def sample_dense_qp(batch: int, n: int = 32, m: int = 16, seed: int = 0) -> tuple[Tensor, ...]:
    """Strictly convex, and feasible when m <= n."""
    rng = torch.Generator().manual_seed(seed)
    P = _normal(rng, batch, n, n)
    M = P.mT @ P / n + 0.1 * torch.eye(n, dtype=torch.float64)
    return M, _normal(rng, batch, m, n), _normal(rng, batch, m), _normal(rng, batch, n)


def _normal(rng: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=rng, dtype=torch.float64)
