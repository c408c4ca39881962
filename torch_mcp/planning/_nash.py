"""Telling a local Nash equilibrium from a point that is merely stationary."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from ..backends._job import select
from ..backends._memory import CHUNK_BYTES, refuse_above_limit
from ..backends._structure import Pattern
from ..backends.tensor._system import solve_each, without_spectra
from ..derivatives._linearization import Linearization
from ..layer._arguments import bind
from ..layer._batch import Batch
from ..layer._layer import MCPLayer
from ..problems._game import Game
from ..results._solution import Solution
from ..runtime._backends import Backends
from ..runtime._call import Call
from ..runtime._run import Settings
from ..runtime._schedule import Schedule
from ..runtime._strategies import COMPLETING

_SAME_POINT = 1e-3


class NashCheck(NamedTuple):
    passed: Tensor  # for each instance: solved, and every player is at a strict local minimum
    # For each instance and player: the least curvature along the moves open to that player.
    # It is infinite where there are none, and NaN for an unsolved instance.
    curvature: Tensor


@torch.no_grad()
def check_local_nash(
    layer: MCPLayer, solution: Solution, /, *params: Any, tol: float = 1e-7, **named: Any
) -> NashCheck:
    """Test each player's second-order sufficient condition at `solution = layer(*params)`.

    The Hessian of the player's Lagrangian, in that player's own variables, must exceed `tol` along
    every move that keeps the equalities, and the inequalities and bounds whose multipliers exceed
    `tol`. A pass proves a local equilibrium. A clearly negative curvature disproves one, unless
    its direction is blocked by a constraint that is active with a zero multiplier.

    A convex corner of `abs`, `max` or a norm blocks moves as a constraint does. A concave one gives
    minus infinity, or at most zero where a convex one coincides with it.
    """
    if not isinstance(layer, MCPLayer) or not isinstance(layer.problem, Game):
        found = type(getattr(layer, "problem", layer)).__name__
        raise TypeError(f"layer must be an MCPLayer of a Game, got {found}.")
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}.")
    _checks.positive("tol", tol, or_zero=True)
    batch = layer._read(bind(layer.problem, params, named), solution)
    (backends, shape, dtype, device, _, _, _) = batch.outline
    point = batch.start
    solved = solution.solved
    assert point is not None
    n, count = backends.compiled.size, batch.outline.size
    refuse_above_limit(32.0 * n * n, "check_local_nash", n, "Use a shorter horizon.", device)
    step = max(1, CHUNK_BYTES // (32 * n * n))
    if backends.structure.corner_count:
        point, is_found = _with_helpers(layer, batch, point)
        solved = solved & is_found.reshape(shape)
    pieces = [point.new_empty(0, len(layer.problem.players))]
    for first in range(0, count, step):
        z, *inputs = select((point, *batch.inputs), slice(first, first + step))
        z = z.expand(min(step, count - first), n)
        pieces.append(_curvatures(backends, z.contiguous(), [x.contiguous() for x in inputs], tol))
    curvature = torch.cat(pieces).reshape(*shape, len(layer.problem.players))
    curvature = curvature.where(solved[..., None], torch.nan)
    return NashCheck((curvature > tol).all(-1), curvature.to(dtype))


def _with_helpers(layer: MCPLayer, batch: Batch, start: Tensor) -> tuple[Tensor, Tensor]:
    """The solution with its corners' slopes, which it does not store, and where they were found."""
    backends, _, _, device, precision, _, _ = batch.outline
    settings = Settings(layer.tol, precision, layer.smoothing, 100, layer.tol)
    call = Call(Schedule(backends, COMPLETING, layer.backend, device), settings)
    z, _ = call.forward((batch.outline.size,), start, batch.inputs)
    moved = ((z - start).abs() / (1 + z.abs()))[:, backends.structure.primal_rows]
    return z, Linearization(call).solved() & (moved.amax(1) <= _SAME_POINT)


def _curvatures(backends: Backends, z: Tensor, inputs: list[Tensor], tol: float) -> Tensor:
    parts = backends.compiled.layout.parts
    evaluator, pattern = backends.evaluator(z.device), backends.structure.on(z.device)
    f, (lower, upper, _) = evaluator.values(z, inputs)[0], evaluator.limits(z, inputs)
    jacobian = backends.structure.multiplied_out(evaluator.jacobian(z, inputs).nan_to_num(0, 0, 0))
    # At an interior point, a multiplier and its slack are both positive: the larger one counts.
    held = (f > (z - lower).clamp(min=tol)) | (-f > (upper - z).clamp(min=tol)) | (lower == upper)
    binding = (lower == -torch.inf) | (z > f.clamp(min=tol))
    binding &= ~(-f > (upper - z).clamp(min=tol))  # an elastic constraint that is violated

    def rows(name: str) -> list[range]:
        return [range(part.start, part.stop) for part in parts if part.name == name]

    shared = [*rows("shared_equality_multipliers")[0], *rows("shared_inequality_multipliers")[0]]
    least = []
    for own, g, h in zip(
        *map(rows, ("primals", "equality_multipliers", "inequality_multipliers")), strict=True
    ):
        mine, constraints = slice(own.start, own.stop), [*g, *h, *shared]
        normals = jacobian[:, constraints, mine] * binding[:, constraints, None]
        normals = torch.cat([normals, torch.diag_embed(held[:, mine].to(z))], dim=1)
        if not backends.structure.corner_count:
            least.append(_least_curvature(jacobian[:, mine, mine], normals))
            continue
        hessian, edges, ceiling = _corners(pattern, jacobian, held, mine, tol)
        least.append(_least_curvature(hessian, torch.cat([normals, edges], 1)).minimum(ceiling))
    return torch.stack(least, dim=1)


def _corners(
    pattern: Pattern, jacobian: Tensor, held: Tensor, mine: slice, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """A player's Hessian with that of the norms, the normals of the convex corners that z is on,
    and the most curvature that the concave ones allow.
    """
    slopes, centres = pattern.slope_rows, pattern.centre[pattern.slope_rows]
    is_on = torch.where(centres == slopes, ~held[:, slopes], held[:, centres])
    rows, columns = -jacobian[:, slopes, mine], jacobian[:, mine, slopes].mT
    weights = is_on * (rows * columns).sum(2) / (rows.square().sum(2) + 1e-300)
    units = torch.nn.functional.normalize(rows, dim=2)
    net = torch.linalg.eigvalsh(units.mT @ (weights[..., None] * units))[:, 0]
    ceiling = torch.where((weights < -tol).any(1), 0.0, torch.inf).where(net >= -tol, -torch.inf)

    norms = torch.cat([slopes[centres != slopes], pattern.length_rows])
    is_round = ~held[:, pattern.centre[norms]]
    block = jacobian[:, norms[:, None], norms] * is_round[..., None] + torch.diag_embed(~is_round)
    turns = solve_each(block, jacobian[:, norms, mine] * is_round[..., None])
    hessian = jacobian[:, mine, mine] - jacobian[:, mine, norms] @ turns
    if len(spectral := pattern.spectral_rows):
        order = torch.cat([spectral, torch.arange(mine.start, mine.stop).to(spectral)])
        whole = jacobian[:, order[:, None], order]
        hessian = hessian + without_spectra(whole, len(spectral)) - jacobian[:, mine, mine]
    return hessian, units * (weights > tol)[..., None], ceiling.to(jacobian)


def _least_curvature(hessian: Tensor, normals: Tensor) -> Tensor:
    """The smallest eigenvalue of `hessian` on the null space of `normals`."""
    normals = torch.nn.functional.normalize(normals, dim=-1)
    _, singular_values, directions = torch.linalg.svd(normals, full_matrices=False)
    blocked = singular_values > 1e-9
    directions = directions * ~blocked[..., None]
    above_all = 1 + hessian.abs().sum(-1).amax(-1, keepdim=True)
    reduced = directions @ hessian @ directions.mT + torch.diag_embed(blocked * above_all)
    return torch.linalg.eigvalsh(reduced)[:, 0].where(~blocked.all(-1), torch.inf)
