"""A linear task's QP for HPIPM, as CasADi ships it: with its stages detected, and not condensed."""

from collections.abc import Callable

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..control_tasks import CASADI, Task

Array = NDArray[np.float64]


def make_hpipm(task: Task, tol: float) -> Callable[[Array], Array]:
    """From a batch of initial states to their controls, in one call of CasADi."""
    n, m, horizon = len(task.weights), len(task.limits), task.horizon
    z, start, weights = (
        ca.SX.sym("z", horizon * (n + m) + n),
        ca.MX.sym("start", n),
        ca.DM(task.weights),
    )
    xs = [z[t * (n + m) :][:n] for t in range(horizon + 1)]
    us = [z[t * (n + m) + n :][:m] for t in range(horizon)]
    cost = sum(ca.dot(weights, x**2) for x in xs) + 9 * ca.dot(weights, xs[-1] ** 2)
    cost += task.effort * sum(ca.sumsqr(u) for u in us)
    defects = ca.vertcat(*(task.step(CASADI, xs[t], us[t]) - xs[t + 1] for t in range(horizon)))
    h, a = (ca.evalf(x) for x in (ca.hessian(cost, z)[0], ca.jacobian(defects, z)))
    stages = {
        "N": horizon,
        "nx": [n] * (horizon + 1),
        "nu": [m] * horizon + [0],
        "ng": [0] * (horizon + 1),
    }
    goals = dict.fromkeys(("res_g_max", "res_b_max", "res_d_max", "res_m_max"), tol)
    solver = ca.conic(
        "lq",
        "hpipm",
        {"h": h.sparsity(), "a": a.sparsity()},
        stages | {"hpipm": goals | {"iter_max": 50}},
    )
    limits = np.tile(np.r_[task.limits, np.full(n, np.inf)], horizon)
    found = solver(
        h=h, a=a, lba=0, uba=0, lbx=ca.vertcat(start, -limits), ubx=ca.vertcat(start, limits)
    )
    one = ca.Function("controls", [start], [found["x"][n:]])
    return lambda starts: one(starts.T).full().T.reshape(len(starts), horizon, -1)[..., :m]
