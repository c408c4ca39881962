"""The control tasks as staged nonlinear programs for Fatrop, from the rollout of zero controls."""

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from ..control_tasks import CASADI, Task
from .compiled import nlpsol

Solve = Callable[[np.ndarray], tuple[float, bool, int]]


def is_large(task: Task) -> bool:
    """gcc would take many minutes over the peer's functions."""
    x, u = ca.SX.sym("x", len(task.weights)), ca.SX.sym("u", len(task.limits))
    return ca.Function("step", [x, u], [task.step(CASADI, x, u)]).n_instructions() > 5000


def make_solver(task: Task, tol: float, compiled: bool, name: str = "fatrop") -> Solve:
    """Return solve(initial state) -> (cost, success, iterations)."""
    nx, nu, T = len(task.weights), len(task.limits), task.horizon
    x, u = ca.SX.sym("x", nx), ca.SX.sym("u", nu)
    step = ca.Function("step", [x, u], [task.step(CASADI, x, u)])
    start = ca.MX.sym("start", nx)  # MX keeps one copy of the step's code for the whole horizon
    xs, us = [ca.MX.sym("x", nx) for _ in range(T + 1)], [ca.MX.sym("u", nu) for _ in range(T)]
    each = [ca.dot(ca.DM(task.weights), x * x) for x in xs[1:]]
    rows = [xs[k + 1] - step(xs[k], us[k]) for k in range(T)]
    rows.insert(1, xs[0] - start)
    nlp = {
        "x": ca.vertcat(*[v for pair in zip(xs, us, strict=False) for v in pair], xs[-1]),
        "p": start,
        "f": sum(each) + (task.last_factor - 1) * each[-1] + task.effort * sum(map(ca.sumsqr, us)),
        "g": ca.vertcat(*rows),
    }
    options = {"print_time": False, name: {"print_level": 0, "tol": tol}}
    if name == "fatrop":
        options |= {"structure_detection": "auto", "equality": [True] * nx * (T + 1)}
    solver = nlpsol(name, nlp, options, compiled)
    upper = ca.DM(([math.inf] * nx + task.limits) * T + [math.inf] * nx)
    rollout = step.mapaccum(T)

    def solve(state: np.ndarray) -> tuple[float, bool, int]:
        states = np.vstack([state, np.array(rollout(state, np.zeros((nu, T)))).T])
        guess = np.hstack([states, np.zeros((T + 1, nu))]).ravel()[:-nu]
        value = float(solver(p=state, x0=guess, lbx=-upper, ubx=upper, lbg=0, ubg=0)["f"])
        stats = solver.stats()
        return value, stats["success"], stats["iter_count"]

    return solve
