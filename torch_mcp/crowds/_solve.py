"""The solver's own programs, run on a crowd. Each agent is a column, and each group an instance."""

from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backends.native._job import Outcome, Work
from ..backends.tensor._workspace import TensorWorkspace
from ..solver._arithmetic import EVERY_ROW, GATHER
from ..solver._constants import (
    DIVERGED,
    EPSILON,
    INEXACT,
    ITERATION_LIMIT,
    NON_FINITE_INPUT,
    RUNNING,
    SOLVED,
    SOLVED_TO_ROUNDING,
    STALLED,
    UNDEFINED_START,
)
from ..solver._loop import InteriorPoint, Program
from ..solver._residual import residual, violation
from ..solver.polish._polish import Polish
from ..solver.polish._sensitivity import LinearSolve
from ..solver.rules._descent import Descent
from ..solver.rules._search import Search
from ._crowd import Crowd
from ._rule import Local
from ._system import FEW, CrowdSystem

_POLISH = Polish(rounds=4, is_loose=True, sweeps=3, grace=1)
# Each with how far it scatters the agents who were in trouble, or None to begin at the given start.
_ATTEMPTS = (
    (Local(), None),
    *((Local(), distance) for distance in (0.03, 0.1, 0.03, 0.3, 0.1)),
    (Descent(max_steps=60.0), 0.0),
    (Search(max_steps=40.0), 0.0),
)
# Constraints part a few agents' plans into far-apart equilibria. From the guess, such a group takes
# the steps that a `TrajectoryGame` would, and so most often agrees with it.
_AS_A_GAME = (Descent(max_steps=60.0), None)
_LARGEST_SHARE = 1e-5  # of an agent's forces that may be left unbalanced
_MANY = 50  # agents, among whom one step length gets nowhere


class Options(NamedTuple):
    tol: float
    max_iterations: int
    smoothing: float
    deadline: int


class Outcomes(NamedTuple):
    """For each agent."""

    z: Tensor
    status: Tensor
    iterations: Tensor
    residual: Tensor


class _Workspace(TensorWorkspace):
    def _keep(self, members: Tensor) -> None:
        super()._keep(members)
        self._evaluator = cast(CrowdSystem, self._system).crowd

    def follow(self, cut: Tensor) -> None:
        """After the bounds have changed the controls by `cut`, make the states and costates fit."""
        system = cast(CrowdSystem, self._system)
        self.z[EVERY_ROW] = system.follow(self._point(), cut.T).T
        self.evaluate()
        self.z[EVERY_ROW] = system.balance(self._point(), self.f[EVERY_ROW].T).T
        self.evaluate()
        self.error = residual(self)


def solve(crowd: Crowd, start: Tensor | None, options: Options) -> Outcomes:
    """NaN in `start` asks for the guess."""
    zero = torch.zeros(crowd.count, dtype=torch.float64)
    given = zero[:, None].expand(-1, crowd.width) + torch.nan
    if start is not None:
        given[:, : start.shape[1]] = start
    status = (zero + STALLED).masked_fill(crowd.has_nan(), NON_FINITE_INPUT)
    best = Outcomes(given.nan_to_num(0, 0, 0), status, zero.clone(), zero + torch.inf)
    sizes = crowd.graph.gather(zero + 1, "sum")
    is_few = (sizes <= FEW) & (start is None and crowd.rows is not None)
    latest, is_troubled = best.z.clone(), zero > 0
    for seed, (rule, distance) in enumerate((_AS_A_GAME, *_ATTEMPTS)):
        has_failed = (best.status == STALLED) | (best.status == DIVERGED)
        fits = (sizes <= _MANY) | isinstance(rule, Local) if seed else is_few
        if not len(agents := (has_failed & fits).nonzero()[:, 0]):
            continue
        z = given[agents] if distance is None else latest[agents]
        _scatter(crowd, z, (distance or 0.0) * is_troubled[agents], seed)
        trial, is_troubled[agents] = _attempt(
            crowd.select(agents), rule, z, best.iterations[agents], options
        )
        is_better = (trial.status <= SOLVED_TO_ROUNDING) | (trial.residual < best.residual[agents])
        best.z[agents[is_better]], best.residual[agents[is_better]] = (
            z[is_better],
            trial.residual[is_better],
        )
        best.status[agents], best.iterations[agents] = trial.status, trial.iterations
        latest[agents] = z.where(trial.status[:, None] == STALLED, best.z[agents])
    best.status[_is_too_faint(crowd, best, options)] = STALLED
    return best


def _is_too_faint(crowd: Crowd, best: Outcomes, options: Options) -> Tensor:
    """For each agent, whether someone in its group meets `tol` only because its costs are tiny."""
    z, is_solved = best.z, best.status <= SOLVED_TO_ROUNDING
    if not is_solved.any():
        return is_solved
    f, (lower, upper, _) = crowd.values(z, [])[0], crowd.limits(z, [])
    errors = violation(f, z, lower, upper, options.smoothing)[:, : crowd.primals].amax(1)
    forces = torch.cat([f[:, : crowd.primals], z[:, crowd.primals :]], 1).abs().amax(1)
    share = max(_LARGEST_SHARE, 1e2 * options.tol)
    if (is_faint := is_solved & (errors > share * forces)).any():
        stiffness = crowd.slopes(z).hessians.abs().amax((1, 2))
        is_faint &= errors > share * stiffness * (1 + z[:, : crowd.primals].abs().amax(1))
    return crowd.graph.gather(is_faint.to(z), "amax") > 0


def _attempt(
    crowd: Crowd, rule: Any, z: Tensor, iterations: Tensor, options: Options
) -> tuple[Outcomes, Tensor]:
    """It moves z. Returns also the agents that are most to blame for a failure."""
    outcomes = np.zeros((crowd.count, len(Outcome.fields) + 1))
    outcomes[:, 0], outcomes[:, 1] = RUNNING, iterations.numpy()
    _run(crowd, InteriorPoint(rule), z, outcomes, options)
    polish = _POLISH._replace(lands=not isinstance(rule, Local))
    is_curved = _run(crowd, polish, z, outcomes, options).is_curved
    status, iterations, error = torch.from_numpy(outcomes).T[:3]
    status = status.where(status != INEXACT, SOLVED).where(
        status != UNDEFINED_START, NON_FINITE_INPUT
    )
    is_saddle = crowd.graph.gather(is_curved.to(z), "amax") > 0
    status = status.masked_fill(is_saddle & (status <= SOLVED_TO_ROUNDING), STALLED)
    is_spent = (status == STALLED) & (iterations >= options.max_iterations)
    if (status == STALLED).any():
        lower, upper, _ = crowd.limits(z, [])
        own = violation(crowd.values(z, [])[0], z, lower, upper, options.smoothing)
        is_curved = is_curved | (own.amax(1) > (0.2 * error).clamp(min=options.tol))
    return Outcomes(z, status.masked_fill(is_spent, ITERATION_LIMIT), iterations, error), is_curved


def _scatter(crowd: Crowd, z: Tensor, distances: Tensor, seed: int) -> None:
    """An agent leans one way, by a share of how far it goes, and drops its multipliers."""
    generator = torch.Generator().manual_seed(seed)
    states = z[:, : crowd.states].unflatten(1, (crowd.horizon, -1))
    noise = torch.randn(len(z), 1, crowd.size, generator=generator, dtype=z.dtype)
    reach = states.var(1, correction=0, keepdim=True).mean(2, keepdim=True).sqrt() + 0.1
    states += distances[:, None, None] * reach * noise
    z[distances > 0, crowd.own :] = 0.0


def solve_transposed(
    crowd: Crowd, z: Tensor, rhs: Tensor, options: Options
) -> tuple[Tensor, Tensor]:
    """At a solution. Returns the weights of its equations, and the agents whose check failed."""
    outcomes = np.zeros((crowd.count, len(Outcome.fields) + 1))
    columns = rhs[None], torch.zeros_like(rhs[None])
    program = LinearSolve(transposed=True, keep_held=True, factorizes=True, scaled=False)
    _run(crowd, program, z, outcomes, options._replace(deadline=0), columns)
    return columns[1][0], torch.from_numpy(outcomes[:, 0] != SOLVED)


def _run(
    crowd: Crowd, program: Program, z: Tensor, outcomes: NDArray[np.float64], options: Options,
    columns: tuple[Tensor | None, Tensor | None] = (None, None),
) -> CrowdSystem:  # fmt: skip
    job = options._asdict() | {"precision": EPSILON, "has_start": 1, "scaled": program.scaled}
    context: Any = SimpleNamespace(job=job | {"goal": options.tol})
    work = Work(context, [], np.arange(crowd.count), outcomes, z, z, None, *columns, None, None)
    system = CrowdSystem(crowd, isinstance(getattr(program, "rule", None), Local))
    token = GATHER.set(lambda values, kind: system.crowd.graph.gather(values, kind))
    try:
        ws = _Workspace(crowd.structure(), crowd, system, work, program.state_class())
        program.run(ws)
        ws.close()
    finally:
        GATHER.reset(token)
    return system
