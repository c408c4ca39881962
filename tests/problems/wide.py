"""Problems with wide products, tables and linear algebra, as users write them.

Each comes with the same problem for Clarabel or Ipopt. `scale` multiplies its main size.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import cvxpy as cp
import numpy as np
import torch
import torch.nn.functional as F

from torch_mcp import MCP, QP, Agent, Game, MCPLayer, Player, TrajectoryGame, dynamics, interpolate

from ..helpers import randn


class Case(NamedTuple):
    layer: MCPLayer
    given: torch.Tensor  # what is differentiated by
    solve: Callable  # from that, to the answers of a batch
    peer: Callable  # sets instance i up, and returns what gives its answer and the solve's seconds
    peer_name: str


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def clarabel(x, cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))

    def solve():
        problem.solve(cp.CLARABEL, warm_start=False)
        return torch.tensor(x.value), problem.solver_stats.solve_time

    return solve


def ipopt(x, cost, rows, answer, **limits):
    """`rows` are zero, unless `limits` say otherwise."""
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = ca.nlpsol("peer", "ipopt", {"x": x, "f": cost, "g": rows}, quiet)

    def solve():
        start = time.perf_counter()
        found = solver(**{"lbg": 0, "ubg": 0} | limits)["x"]
        return answer(torch.tensor(found.full()[:, 0])), time.perf_counter() - start

    return solve


def portfolio(scale=1.0):
    """A model of 500 assets with 20 factors, and a cost of trading."""
    n = round(500 * scale)
    L, own = 0.03 * randn(n, 20), 0.005 + 0.02 * rand(n)
    gain, held = 0.03 * randn(8, n), rand(8, n).softmax(-1)

    def cost(xs, gain, held):
        (x,) = xs
        risk = (x @ L).square().sum() + own @ x**2
        return 5 * risk - gain @ x + 0.005 * (x - held).abs().sum()

    def peer(i):
        x = cp.Variable(n)
        risk = cp.sum_squares(L.numpy().T @ x) + own.numpy() @ x**2
        trade = 0.005 * cp.norm1(x - held[i].numpy())
        return clarabel(x, 5 * risk - gain[i].numpy() @ x + trade, [cp.sum(x) == 1, x >= 0])

    player = Player(n, cost, lambda xs, *_: xs[0].sum() - 1, lower=0)
    layer = MCPLayer(Game([player], params={"gain": n, "held": n}))
    return Case(layer, gain, lambda gain: layer(gain, held).primals[0], peer, "Clarabel")


def dictionary(scale=1.0):
    """Sparse coding with a learned dictionary of 64 by 128."""
    n = round(128 * scale)
    D = F.normalize(randn(64, n), dim=0)
    signal = (randn(8, n) * (rand(8, n) < 0.1 / max(scale, 1))) @ D.T + 0.01 * randn(8, 64)

    def cost(xs, D, y):
        return (D @ xs[0] - y).square().sum() / 2 + 0.1 * xs[0].abs().sum()

    def peer(i):
        x = cp.Variable(n)
        misfit = cp.sum_squares(D.numpy() @ x - signal[i].numpy())
        return clarabel(x, misfit / 2 + 0.1 * cp.norm1(x))

    layer = MCPLayer(Game([Player(n, cost)], params={"D": D.shape, "y": 64}))
    return Case(layer, D, lambda D: layer(D, signal).primals[0], peer, "Clarabel")


def svm_head(scale=1.0):
    """The dual of an SVM with five classes, on 25 examples of 640 features."""
    features, Y = round(640 * scale), torch.eye(5, dtype=torch.float64).repeat(5, 1)
    X = 3 * randn(8, 25, features) / features**0.5

    def cost(xs, X):
        return ((X.T @ xs[0]).square().sum() + xs[0].square().sum()) / 2 - (Y * xs[0]).sum()

    def peer(i):
        x, root = cp.Variable((25, 5)), torch.linalg.cholesky(X[i] @ X[i].T + torch.eye(25))
        value = cp.sum_squares(root.numpy().T @ x) / 2 - cp.sum(cp.multiply(Y.numpy(), x))
        return clarabel(x, value, [cp.sum(x, 1) == 0, x <= 0.1 * Y.numpy()])

    player = Player((25, 5), cost, lambda xs, X: xs[0].sum(1), upper=0.1 * Y)
    layer = MCPLayer(Game([player], params={"X": X.shape[1:]}))
    return Case(layer, X, lambda X: layer(X).primals[0], peer, "Clarabel")


def assignment(scale=1.0):
    """A soft matching of 27 by 27, as a `QP` of dense tensors that are nearly all zeros."""
    side = round(27 * scale**0.5)
    n, eye = side * side, torch.eye(side, dtype=torch.float64)
    A = torch.cat([eye.repeat(1, side), eye.repeat_interleave(side, 1)[1:]])
    P, G, q = 0.1 * torch.eye(n).double(), -torch.eye(n).double(), 0.1 * randn(4, n)
    layer, h, b = MCPLayer(QP(n, n, len(A))), torch.zeros(n), torch.ones(len(A))

    def peer(i):
        x = cp.Variable(n)
        cost = 0.05 * cp.sum_squares(x) + q[i].numpy() @ x
        return clarabel(x, cost, [A.numpy() @ x == 1, x >= 0])

    return Case(layer, q, lambda q: layer(P, q, G, h, A, b).x, peer, "Clarabel")


def traffic(scale=1.0):
    """Flows by destination on a 5 by 5 grid of roads, whose delays read each road's total."""
    side = round(5 * scale**0.25)
    node, n = torch.arange(side * side).view(side, side), side * side
    one_way = torch.cat(
        [torch.stack([g[:-1].flatten(), g[1:].flatten()]) for g in (node, node.T)], 1
    )
    a, b = torch.cat([one_way, one_way.flip(0)], 1)
    roads, free, trips = len(a), 1 + rand(len(a)), 0.1 * rand(n, n).fill_diagonal_(0)
    times = torch.full((n, n), torch.inf).fill_diagonal_(0)
    upper, tolls = F.pad(times.flatten(), (n * roads, 0), value=torch.inf), 0.1 * rand(1, roads)

    def totals(z):
        return z[..., : n * roads].unflatten(-1, (n, roads)).sum(-2)

    def function(z, toll):
        flow, time_to = z[: n * roads].view(n, roads), z[n * roads :].view(n, n)
        leaving = torch.zeros_like(time_to).index_add(1, a, flow).index_add(1, b, -flow)
        excess = free * (1 + 0.15 * totals(z) ** 4) + toll + time_to[:, b] - time_to[:, a]
        return torch.cat([excess.flatten(), (leaving - trips).flatten()])

    def peer(i):
        flow, total = ca.SX.sym("flow", roads, n), ca.SX.sym("total", roads)
        ends = ca.sparsify(ca.DM((F.one_hot(a, n) - F.one_hot(b, n)).T.double().numpy()))
        kept = np.flatnonzero(1 - np.eye(n)).tolist()
        rows = ca.vertcat(ca.vec(ends @ flow - trips.T.numpy())[kept], ca.sum2(flow) - total)
        cost = ca.dot(free.numpy(), total + 0.03 * total**5) + ca.dot(tolls[i].numpy(), total)
        x, least = ca.vertcat(ca.vec(flow), total), [0] * n * roads + [-np.inf] * roads
        return ipopt(x, cost, rows, lambda x: x[-roads:], lbx=least)

    layer = MCPLayer(MCP(function, 0, upper, params={"toll": roads}))
    return Case(layer, tolls, lambda toll: totals(layer(toll).z), peer, "Ipopt")


def _planned_by_ipopt(step, cost, start, sizes, horizon, limit, symbols=ca.SX):
    x, u = (symbols.sym("x", size, horizon) for size in sizes)
    before, guess = ca.horzcat(start.numpy(), x[:, :-1]), [ca.DM(start.numpy())]
    for _ in range(horizon):
        guess.append(step(guess[-1], ca.DM.zeros(sizes[1])))
    rows = ca.vertcat(*(x[:, t] - step(before[:, t], u[:, t]) for t in range(horizon)))
    most = np.r_[np.full(x.numel(), np.inf), np.full(u.numel(), limit)]
    return ipopt(
        ca.veccat(x, u), sum(cost(x[:, t], u[:, t]) for t in range(horizon)), rows,
        lambda found: found[x.numel() :].view(horizon, -1),
        lbx=-most, ubx=most, x0=ca.vertcat(*guess[1:], ca.DM.zeros(u.numel())),
    )  # fmt: skip


def arm(scale=1.0):
    """Seven joints over 15 steps, with `linalg.solve` of the mass matrix in the dynamics."""
    n, horizon, A, starts = 7, round(15 * scale), 0.2 * randn(7, 7), 0.2 * randn(8, 1, 14)

    def step(x, u):
        J = A * x[:n].cos()
        speed = x[n:] + 0.1 * torch.linalg.solve(J @ J.T + torch.eye(n), u - x[:n].sin())
        return torch.cat([x[:n] + 0.1 * speed, speed])

    def cost(xs, us):
        return (xs[0][:n] - 1).square().sum() + 0.1 * us[0].square().sum()

    def their_step(x, u):
        J = A.numpy() @ ca.diag(ca.cos(x[:n]))
        speed = x[n:] + 0.1 * ca.solve(J @ J.T + np.eye(n), u - ca.sin(x[:n]))
        return ca.vertcat(x[:n] + 0.1 * speed, speed)

    def peer(i):
        return _planned_by_ipopt(
            their_step, lambda x, u: ca.sumsqr(x[:n] - 1) + 0.1 * ca.sumsqr(u),
            starts[i, 0], (2 * n, n), horizon, 3,
        )  # fmt: skip

    agent = Agent(dynamics.Dynamics(step, 2 * n, n), cost, control_bounds=(-3, 3))
    layer = MCPLayer(TrajectoryGame([agent], horizon))
    return Case(layer, starts, lambda start: layer(start).controls[0], peer, "Ipopt")


def terrain(scale=1.0, side=None):
    """A point mass over 25 steps, with a cost that is read from a map of 256 by 256."""
    axis = torch.linspace(-5, 5, side or round(256 * scale**0.5), dtype=torch.float64)
    table, goals = 0.3 * axis[:, None].sin() * (axis + 0.4).cos(), 2 + 0.2 * randn(8, 2)
    start = torch.tensor([[-4.0, 0, 0, 0.5]], dtype=torch.float64)

    def step(x, u, _):
        return x + 0.2 * torch.cat([x[2:], u])

    def cost(xs, us, goal):
        height = interpolate(table, xs[0][:2], lower=-5, upper=5)
        return 0.3 * (xs[0][:2] - goal).square().sum() + us[0].square().sum() + height

    def peer(i):
        height = ca.interpolant(
            "height", "bspline", [axis.tolist()] * 2, table.T.flatten().tolist()
        )
        return _planned_by_ipopt(
            lambda x, u: x + 0.2 * ca.vertcat(x[2:], u),
            lambda x, u: 0.3 * ca.sumsqr(x[:2] - goals[i].numpy()) + ca.sumsqr(u) + height(x[:2]),
            start[0], (4, 2), 25, 2, ca.MX,
        )  # fmt: skip

    agent = Agent(dynamics.Dynamics(step, 4, 2), cost, control_bounds=(-2, 2))
    layer = MCPLayer(TrajectoryGame([agent], 25, params={"goal": 2}))
    return Case(layer, goals, lambda goal: layer(start, goal).controls[0], peer, "Ipopt")


PROBLEMS = {
    make.__name__: make
    for make in (portfolio, dictionary, svm_head, assignment, traffic, arm, terrain)
}
