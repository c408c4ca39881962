"""What stands in for a corner of eigenvalues or singular values.

A matrix A and the corner's slope share their eigenvectors. So one helper M, their sum, gives both:

    G = P(M - t)     P(x) = (x + sqrt(x² + 2 width)) / 2, on each eigenvalue or singular value

    the largest value        A = M - G, and the slope G has a trace of 1, which sets the level t
    limit - values >= 0      A = M - G, the multiplier is G, and t is the limit
    the sum of the values    A = G, the slope is M - G, and t = 1

G is smooth wherever no value of M equals t, however many of A's coincide. This is Robinson's
normal map (1992), with the rounding of Chen, Harker, Kanzow and Smale.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ir._kernels import Indices
from ..ir._symbolic import Symbolic
from ._helpers import Helpers
from ._roles import Role

T = TypeVar("T", Tensor, Symbolic)
_ORDERS = 5  # of the derivatives that are right in PyTorch
_LEVEL_STEPS = 14
TINY = 1e-50  # keeps a root from zero


class Use(Enum):
    LARGEST = auto()
    SUM = auto()
    LIMIT = auto()


@dataclass(frozen=True)
class Block:
    """The helpers of a batch of matrices: the entries of each M, each t, and each excess."""

    use: Use
    shape: tuple[int, ...]  # of the batch of matrices
    is_singular: bool
    cap: float | None  # on an elastic multiplier
    width: int = 0  # where the width is among the term's values, as is the next
    first: int = 0

    @property
    def count(self) -> int:
        return math.prod(self.shape[:-2])

    @property
    def entries(self) -> tuple[Indices, Indices]:
        """The rows and columns of one M that are helpers."""
        rows, columns = np.indices(self.shape[-2:]).reshape(2, -1)
        is_held = (rows >= columns) | self.is_singular
        return rows[is_held], columns[is_held]

    @property
    def helpers(self) -> Helpers:
        each, levels = len(self.entries[0]), np.arange(self.count)
        role = np.repeat([Role.MATRIX, Role.LEVEL], [self.count * each, self.count])
        centres = self.count * each + np.r_[levels.repeat(each), levels]
        excesses = self.count * min(self.shape[-2:]) * (self.use is not Use.LIMIT)
        return Helpers(role, centres).followed_by(Helpers.alike(Role.EXCESS, excesses))

    @property
    def places(self) -> tuple[Indices, Indices]:
        """Of each M and each t among the term's values."""
        (rows, columns), own = self.entries, np.zeros(self.shape[-2:], dtype=np.int64)
        own[rows, columns] = np.arange(len(rows))
        own = own if self.is_singular else np.maximum(own, own.T)
        starts = self.first + len(rows) * np.arange(self.count + 1)
        return starts[:-1, None, None] + own, starts[-1] + np.arange(self.count)

    @property
    def results(self) -> list[tuple[int, ...]]:
        """The shapes of what `shrink` returns."""
        sides = self.shape[-2:]
        return [(self.count, *sides), (self.count, min(sides)), (self.count,), (self.count,)]

    @property
    def terms(self) -> list[tuple[float, float]]:
        """G is a sum of P at these distances from t, each with a sign."""
        return [(0.0, 1.0)] if self.cap is None else [(0.0, 1.0), (self.cap, -1.0)]


def shrink(values: Tensor, block: Block) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """G, the values of M in PyTorch's order, t, and the `barrier`.

    PyTorch's eigenvectors have no derivative where two values meet. So they are held fixed, and
    each step of the chord method on the square root adds an order of derivative.
    """
    matrix, level = (values[torch.from_numpy(x).to(values.device)] for x in block.places)
    (rows, columns), rounding = block.shape[-2:], 2 * values[block.width] + TINY
    if block.is_singular:  # [[0, M], [M', 0]] has the eigenvalues ±σ
        matrix = pad(matrix, (rows, 0, 0, columns))
        matrix = matrix + matrix.mT
    spectrum, vectors = torch.linalg.eigh(matrix.detach().nan_to_num(0, 0, 0))
    turned = spectrum.diag_embed() + vectors.mT @ (matrix - matrix.detach()) @ vectors
    eye = torch.eye(turned.shape[-1]).to(turned)

    def positive(level: Tensor) -> Tensor:
        x = turned - level[:, None, None] * eye
        square = x @ x + rounding * eye
        roots = square.detach().diagonal(0, -2, -1).sqrt()
        root, sums = roots.diag_embed(), roots[..., None] + roots[:, None]
        for _ in range(_ORDERS):
            root = root + (square - root @ root) / sums
        return (x + root) / 2

    if block.use is Use.LARGEST:
        level, slope = find_level(spectrum, rounding.detach(), torch.sqrt, lambda x: x.sum(-1))
        for _ in range(_ORDERS):
            level = level + (positive(level).diagonal(0, -2, -1).sum(-1) - 1) / slope
        level = level.clamp(min=0) if block.is_singular else level
    inner = sum((sign * positive(level + far) for far, sign in block.terms), 0 * turned)
    found, spectrum = vectors @ inner @ vectors.mT, _eigenvalues(turned, eye)
    logs = barrier(block, spectrum - level[:, None], rounding, torch.sqrt, torch.log).sum(-1)
    if block.is_singular:
        found, spectrum = 2 * found[:, :rows, rows:], spectrum.flip(-1)[:, : min(rows, columns)]
    return found, spectrum, level, logs


def find_level(
    spectrum: T, rounding: T, sqrt: Callable[[T], T], total: Callable[[T], T]
) -> tuple[T, T]:
    """The t at which the trace of G is 1, and how fast that falls there. The trace is convex in t,
    so Newton's method rises to it steadily.
    """
    level = spectrum[:, -1] - 1
    for _ in range(_LEVEL_STEPS):
        x = spectrum - level[:, None]
        roots = sqrt(x * x + rounding)
        slope = total(1 + x / roots) / 2
        level = level + (total(x + roots) / 2 - 1) / slope
    return level, slope


def barrier(block: Block, x: T, rounding: T, sqrt: Callable[[T], T], log: Callable[[T], T]) -> T:
    """For each x = value - t, what makes the rounded slope the gradient of the result."""
    kept = rounding / 2 / (sqrt(x * x + rounding) + abs(x))  # the smaller of P(x) and P(-x)
    slack = kept + (abs(x) - x) / 2
    if block.use is Use.SUM:  # of the slope from its bound, where the value is P(x)
        return rounding / 4 * log(slack)
    return -rounding / 4 * log(slack)


def _eigenvalues(matrix: Tensor, eye: Tensor) -> Tensor:
    """Of a matrix whose value is diagonal, by the refinement of Ogita and Aishima (2018)."""
    vectors = eye
    for _ in range(3):
        form, defect = vectors.mT @ matrix @ vectors, eye - vectors.mT @ vectors
        found = form.diagonal(0, -2, -1) / (1 - defect.diagonal(0, -2, -1))
        gaps = found[:, None] - found[..., None]
        is_apart = gaps.abs() > 1e-9 * found.abs().amax(-1)[:, None, None]
        turn = (form + found[:, None] * defect) / gaps.where(is_apart, 1.0)
        vectors = vectors + vectors @ turn.where(is_apart, defect / 2)
    return found


def lifted(
    block: Block, values: Tensor, shrunk: list[Tensor], matrix: Tensor, *limit: Tensor
) -> tuple[Tensor, Tensor]:
    """The use's result, and its helpers' rows of F. `limit` has a limit and its multipliers.

    Their rows, μ + t - (the values of M), make them the values of G, and are then the constraints.
    One more result follows those, which joins the costs and has the constraints' gradient.
    """
    helper, held = (values[torch.from_numpy(x)] for x in block.places)
    (excess, spectrum, level, logs), matrix = shrunk, matrix.reshape(helper.shape)
    slope, copy = excess, helper - excess
    if block.use is Use.SUM:
        slope, copy, level = copy, slope, torch.ones_like(level)
    work = (slope * matrix).sum((1, 2))
    result = work + logs
    if block.use is Use.LIMIT:
        level, multipliers = limit[0].flatten(), limit[1].reshape(spectrum.shape)
        value, work = multipliers + held[:, None] - spectrum, work - multipliers.sum(1) * level
        result = torch.cat([value.flatten(), (work - work.detach() + logs).sum()[None]])
        row = held - level
    else:
        over = values[int(block.places[1][-1]) + 1 :][: spectrum.numel()]
        row = torch.cat([held - level, over + (held[:, None] - spectrum).flatten()])
    rows, columns = map(torch.from_numpy, block.entries)
    return result, torch.cat([(copy - matrix)[:, rows, columns].flatten(), row])
