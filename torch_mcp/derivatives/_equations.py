"""The equations that a solution satisfies, in PyTorch, to be differentiated to any order."""

import functools

import torch
from torch import Tensor

from ..backends.tensor._evaluators import over_batch
from ..compiler._model import Model
from ..solver._active_set import pressed_side
from ..solver._residual import barrier_force
from ._linearization import Linearization


def equations(
    linearization: Linearization, instances: Tensor, z: Tensor, *inputs: Tensor
) -> Tensor:
    """Zero at the solution: F for a free variable, the distance to its bound for a held one."""
    model, smoothing = linearization.model, linearization.run.settings.smoothing
    one = functools.partial(equation, model, smoothing)
    trust = linearization.inexact()[instances, None]
    solved = linearization.solved()[instances, None]
    z, *flat = _where_solved(linearization, solved, z, *inputs)
    return over_batch(one, z, [trust, *flat]).where(solved, 0.0)


def equation(model: Model, smoothing: float, z: Tensor, trust: Tensor, *flat: Tensor) -> Tensor:
    """Of one instance. With `trust`, F has a say in which variables are held."""
    hair = 1e-100 * (torch.arange(len(z), device=z.device) < model.compiled.layout.size).to(z)
    lower, upper = model.bounds(z, *flat)
    # A hair inside a zero bound, roots and powers have finite slopes. Helpers stay put.
    f = model.function(z + hair * (z == lower).to(z) - hair * (z == upper).to(z), *flat)
    return active_rows(smoothing, z, trust, f, lower, upper)


def active_rows(
    smoothing: float, z: Tensor, trust: Tensor, f: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """The same, from F and the bounds."""
    side = pressed_side(
        z.detach(), f.detach().where(trust, 0.0), lower.detach(), upper.detach(), torch.inf
    )
    if smoothing:
        side = side * (lower == upper)
        f = f - barrier_force(
            smoothing, z, lower.where(side == 0, -torch.inf), upper.where(side == 0, torch.inf)
        )
    return f.where(side == 0, z - lower.where(side > 0, upper.where(side < 0, 0.0)))


def objectives(linearization: Linearization, instances: Tensor, *point: Tensor) -> Tensor:
    """Each player's cost at z and the inputs."""
    solved = linearization.solved()[instances, None]
    z, *inputs = _where_solved(linearization, solved, *point)
    return over_batch(linearization.model.costs, z, inputs).where(solved, 0.0)


def _where_solved(linearization: Linearization, solved: Tensor, *point: Tensor) -> list[Tensor]:
    """Selecting, unlike multiplying, stops an unsolved instance's NaN from spreading."""
    return [x if linearization.all_solved else x.where(solved, x.detach()) for x in point]
