"""Telling a local Nash equilibrium from a point that is merely stationary."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from ..derivatives._linearization import Linearization
from ..layer._arguments import Start, bind
from ..layer._batch import Batch
from ..layer._layer import MCPLayer
from ..problems._game import Game
from ..problems._program import Program
from ..results._solution import Solution
from ..runtime._kernel_call import new_call
from ..runtime._run import Settings
from ..runtime._schedule import Schedule
from ..runtime._strategies import COMPLETING
from ._curvatures import least_curvatures

_SAME_POINT = 1e-3  # how far the variables may move while the corners' slopes are found
_STEPS = 100  # to find them


class NashCheck(NamedTuple):
    passed: Tensor  # for each instance: solved, and every player is at a strict local minimum
    # For each instance and player: the least curvature along the moves open to that player.
    # It is infinite where there are none, and NaN for an unsolved instance.
    # A `Program`'s has no player's index.
    curvature: Tensor


@torch.no_grad()
def check_local_nash(
    layer: MCPLayer, solution: Solution, /, *params: object, tol: float = 1e-7, **named: object
) -> NashCheck:
    """Test each player's second-order sufficient condition at `solution = layer(*params)`.

    The Hessian of the player's Lagrangian, in that player's own variables, must exceed `tol` along
    every move that keeps the equalities, and the inequalities and bounds whose multipliers exceed
    `tol`. A pass proves a local equilibrium. A clearly negative curvature disproves one, unless
    its direction is blocked by a constraint that is active with a zero multiplier.

    A convex corner of `abs`, `max` or a norm blocks moves as a constraint does. A concave one gives
    minus infinity, or at most zero where a convex one coincides with it.

    Under feedback the moves are those of one step, to which all later controls react. A leader's
    are those to which the followers react.
    """
    if not isinstance(layer, MCPLayer) or not isinstance(layer.problem, Game):
        found = type(getattr(layer, "problem", layer)).__name__
        raise TypeError(f"check_local_nash's layer must be an MCPLayer of a Game, got {found}.")
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}.")
    _checks.positive("tol", tol, or_zero=True)
    problem = layer.problem
    given = bind(problem, params, named)
    batch = layer._read(given, solution)
    curvature = _curvatures(layer, batch, solution.solved, tol)
    if (opening := batch.outline.backends.compiled.layout.opening) and problem.leader is not None:
        nash = batch.outline.backends.once("followers", lambda: _without_leader(layer, problem))
        nash.smoothing = layer.smoothing
        batch = nash._read(given, Start(solution.z[..., list(opening.rows)]))
        followers = _curvatures(nash, batch, solution.solved, tol, problem.leader)
        curvature = followers.index_copy(
            -1, solution.status.new_tensor([problem.leader]), curvature
        )
    passed = (curvature > tol).all(-1)
    return NashCheck(passed, curvature[..., 0] if isinstance(problem, Program) else curvature)


def _without_leader(layer: MCPLayer, problem: Game) -> MCPLayer:
    problem = copy.copy(problem)
    problem.leader = None
    return MCPLayer(problem, tol=layer.tol)


def _curvatures(
    layer: MCPLayer, batch: Batch, solved: Tensor, tol: float, leader: int | None = None
) -> Tensor:
    """`leader` is a player who is not at a stationary point of this problem."""
    outline, backends = batch.outline, batch.outline.backends
    assert batch.start is not None
    point = batch.start.expand(outline.size, -1)
    solved = solved.to(outline.device)
    if backends.structure.corner_count and leader is None:
        point, is_found = _with_helpers(layer, batch, point)
        solved = solved & is_found.reshape(outline.shape)
    elif backends.structure.corner_count:
        raise NotImplementedError(
            "check_local_nash cannot test the followers of a game with corners, such as abs or a "
            "norm. Write those with smooth functions."
        )
    curvature = least_curvatures(backends, point, batch.inputs, tol)
    curvature = curvature.reshape(*outline.shape, curvature.shape[1])
    return curvature.where(solved[..., None], torch.nan).to(outline.home, outline.dtype)


def _with_helpers(layer: MCPLayer, batch: Batch, start: Tensor) -> tuple[Tensor, Tensor]:
    """The solution with its corners' slopes, which it does not store, and where they were found."""
    backends, request, device = batch.outline.backends, batch.outline.request, batch.outline.device
    settings = Settings(layer.tol, batch.outline.precision, layer.smoothing, _STEPS, layer.tol)
    schedule = backends.once(
        (COMPLETING, request, device), lambda: Schedule(backends, COMPLETING, request, device)
    )
    call = new_call(schedule, settings)
    z, _ = call.forward((batch.outline.size,), start, batch.inputs)
    moved = ((z - start).abs() / (1 + z.abs()))[:, backends.structure.primal_rows]
    return z, Linearization(call).solved() & (moved.amax(1) <= _SAME_POINT)
