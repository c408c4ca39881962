"""Finding that the dense matrices of a large `QP` or `LCP` are nearly all zeros."""

import math
from collections.abc import Mapping

import numpy as np
import torch

from ..compat._pytorch import TRANSFORMED, derivative_mode
from ..compiler.ir._kernels import Indices
from ..problems._base import Problem
from ..runtime._choice import LARGE
from ._arguments import Arguments

Occupied = Mapping[str, Indices]  # for some parameters, the entries that are not known to be zero
_MOST_FULL = 0.1  # the share of all its matrices' entries


def is_worth_a_look(problem: Problem) -> bool:
    vectors = (problem.params.get(name, (0,)) for name in ("q", "h", "b"))
    return sum(map(math.prod, vectors)) >= LARGE and problem._blocks() is not None


def find_occupied(problem: Problem, arguments: Arguments) -> Occupied:
    """The entries that are not zero in some instance, or nothing if they are many."""
    matrices = {
        name: arguments.values[name]
        for name, shape in problem.params.items()
        if len(shape) == 2 and name not in arguments.patterns
    }
    if derivative_mode(list(matrices.values())) == TRANSFORMED:  # the values are out of sight
        return {}
    room = _MOST_FULL * sum(math.prod(shape) for shape in problem.params.values())
    for instances in slice(1), slice(None):  # the first alone shows most dense ones
        rows = (x.detach().reshape(-1, x.shape[-1])[instances] for x in matrices.values())
        masks = list(map(_is_used, rows))
        if sum(map(np.count_nonzero, masks)) > room:
            return {}
    return dict(zip(matrices, map(np.flatnonzero, masks), strict=True))


def covers(known: Occupied, found: Occupied) -> bool:
    return known.keys() == found.keys() and all(
        np.array_equal(found[name], x) or np.isin(found[name], x).all() for name, x in known.items()
    )


def widened(found: Occupied, earlier: Occupied) -> Occupied:
    """With the entries of an earlier call, so that zeros which come and go are soon all covered."""
    both = {name: np.union1d(x, earlier.get(name, x)) for name, x in found.items()}
    return both if sum(map(len, both.values())) <= 2 * sum(map(len, found.values())) else found


def _is_used(rows: torch.Tensor) -> np.ndarray:
    """On the CPU by NumPy, which leaves no threads spinning."""
    used = rows.resolve_neg().numpy() != 0 if rows.is_cpu else (rows != 0).cpu().numpy()
    return used[0] if len(used) == 1 else np.asarray(used.any(0))
