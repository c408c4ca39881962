"""A smooth curve through points in the plane, and the coordinates of a place beside it.

With ℓ the lengths of the curve's pieces, its curvatures κ at the points are those of a spline of
clothoids, to first order in the angles:

    ℓ[k-1] κ[k-1] + 2 (ℓ[k-1] + ℓ[k]) κ[k] + ℓ[k] κ[k+1] = 6 × the turn between the chords at k

Each piece is the polynomial c(t) of degree 7, for t from 0 to 1, that has the point, the tangent T,
κ and its slope κ' at both ends. So the heading has two continuous derivatives. The first and last
points have κ = κ' = 0, and a straight piece lies beyond each. One more point near each of them
keeps the way down to zero short.

The *foot* of a place p is the nearest point, where (p - c)·T = 0. A search finds a point of a fine
grid beside it. With a and b the place's coordinates along T and across it there, m = 1 - κ b and
e = a / m, the foot is further along by

    σ = e + A e² + (2 A² - κ² / 3 + κ'' b / 6 m) e³ + O(e⁴),   where A = κ' b / 2 m

and the offset is b - κ a e / 2 - κ' e³ / 6 + O(e⁴). Derivatives pass through these alone, and not
through the search, which makes them cheap.

Nothing here is a norm, a maximum or a `detach`, which the compiler would take for a corner or for a
gradient that is stopped.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

_DEGREE = 7
_SWEEPS = 6  # of Jacobi's method for the curvatures. Each halves the error
_FADE = 1 / 8  # the share of the first and last pieces in which κ falls to zero
# Beside a straight end, this share of the way past the last point counts in the distance. So a
# stretch of the curve itself keeps its places where that end crosses it.
_HANDICAP = 1 / 4
_NEWTON_STEPS = 4
_GRID = 2.0**18  # points on a piece
_REACH = 0.05  # the largest e that the series is trusted with, in lengths of the piece
_LEAST_M = 1e-4  # nearer than this to a centre of curvature, the foot counts as not unique

# The d-th derivative has _FACTORS[d][j] t^j times the coefficient of the power _POWERS[d][j].
_POWERS = [[d + j for j in range(_DEGREE + 1)] for d in range(5)]
_FACTORS = [[[math.perm(k, d)] for k in powers] for d, powers in enumerate(_POWERS)]
# The coefficients of t to t⁷, from c', c'' and c''' at 0 and then at 1, if c is zero at both.
_HERMITE: list[list[float]] = [
    [1, 0, 0, 0, 0, 0],
    [0, 1 / 2, 0, 0, 0, 0],
    [0, 0, 1 / 6, 0, 0, 0],
    [-20, -5, -2 / 3, -15, 5 / 2, -1 / 6],
    [45, 10, 1, 39, -7, 1 / 2],
    [-36, -15 / 2, -2 / 3, -34, 13 / 2, -1 / 2],
    [10, 2, 1 / 6, 10, -2, 1 / 6],
]
# Gauss's rule on [0, 1], and the slope of each of t to t⁷ at its nodes.
_NODES, _WEIGHTS = (x.tolist() for x in np.polynomial.legendre.leggauss(8))
_AT_NODES = [[(k + 1) * ((1 + x) / 2) ** k for k in range(_DEGREE)] for x in _NODES]


class _Pieces(NamedTuple):
    """Views of one table, so that the compiler hoists them as one. Each is `(..., width)`."""

    origin: Tensor
    coefficients: Tensor  # of t to t⁷, each with x and y
    tangent: Tensor  # at the origin
    chord: Tensor
    bulge: Tensor  # origin + t (chord + (1 - t) bulge) is a parabola near the piece
    heading: Tensor  # of the chord, with no jump of 2π from piece to piece
    along: Tensor  # the curve's length up to the origin

    @classmethod
    def of(cls, table: Tensor) -> "_Pieces":
        edges = itertools.accumulate([0, 2, 2 * _DEGREE, 2, 2, 2, 1, 1])
        return cls(*(table[..., start:stop] for start, stop in itertools.pairwise(edges)))


def coordinates(points: Tensor, place: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`(along, offset, heading)`. The two have one floating dtype, and batches that broadcast."""
    piece, t = _nearest_piece(_checked_table(points), place)
    coefficients = piece.coefficients.unflatten(-1, (_DEGREE, 2))
    derivatives = _derivatives(coefficients)
    relative = place - piece.origin
    t = _search(derivatives[..., :3, :, :], relative, t)
    t = (t * _GRID + 0.5).long().to(t.dtype) / _GRID  # an integer has no derivative
    position, velocity, *higher = _evaluate(derivatives, t).unbind(-2)

    slowness = _dot(velocity, velocity).rsqrt()
    a = _dot(velocity, relative - position) * slowness
    b = _cross(velocity, relative - position) * slowness
    kappa, slope, bend = _curvatures(velocity, higher, slowness)
    m = 1 - kappa * b
    room = _REACH * (m - _LEAST_M) / slowness
    m = m.where((a < room) & (-a < room), 1.0)
    e = a / m
    second = slope * b / (2 * m)
    third = 2 * second * second - kappa * kappa / 3 + bend * b / (6 * m)
    sigma = e * (1 + e * (second + e * third))

    powers = torch.stack([t**k for k in range(_DEGREE)], -1)
    along = piece.along[..., 0] + t * _length(coefficients * powers[..., None]) + sigma
    offset = b - e * (kappa * a / 2 + slope * e * e / 6)
    turn = sigma * (kappa + sigma * (slope / 2 + sigma * bend / 6))
    return along, offset, piece.heading[..., 0] + _angle(piece.chord, velocity) + turn


def _checked_table(points: Tensor) -> Tensor:
    """It is infinite if two neighbours are equal, and then gives NaN. With NaN in the table or in
    its gradient, a lane of zeros that an absent agent never reads would fail the others.
    """
    chords = points.diff(dim=-2)
    repeats = (_dot(chords, chords) == 0).any(-1)[..., None, None]
    line = torch.arange(points.shape[-2], dtype=points.dtype, device=points.device)[:, None]
    return _tabulate(points.where(~repeats, line)).masked_fill(repeats, math.inf)


def _tabulate(points: Tensor) -> Tensor:
    """A row of `_Pieces` for each piece. The two straight ones have a chord of length 1."""
    if points.shape[-2] == 2:
        points = _between(points, points.mean(-2, keepdim=True), -2)
    points = _between(points, _between(_near_ends(points), points[..., 1:-1, :], -2), -2)
    chords = points.diff(dim=-2)
    turns = _angle(chords[..., :-1, :], chords[..., 1:, :])
    headings = torch.cat([chords[..., :1, 1].atan2(chords[..., :1, 0]), turns], -1).cumsum(-1)
    lengths, angles, kappa, slope = _fit(_norm(chords), headings, turns)
    tangents = torch.stack([angles.cos(), angles.sin()], -1)
    normals = _left(tangents)
    kappa, slope = (pad(x, (1, 1))[..., None] for x in (kappa, slope))
    jets = torch.stack([tangents, kappa * normals, slope * normals - kappa * kappa * tangents], -2)

    last = points.shape[-2] - 1
    starts = [0, *range(last + 1)]
    stops = [*range(last + 1), last]
    chords = _between(tangents, chords, -2)
    scales = pad(lengths, (1, 1), value=1.0)
    scales = torch.stack([scales, scales**2, scales**3] * 2, -1)[..., None]
    ends = scales * torch.cat([jets[..., starts, :, :], jets[..., stops, :, :]], -2)
    # Less the chord, so that a straight piece has no large terms that cancel.
    ends = ends - _constant([[1], [0], [0]] * 2, points) * chords[..., None, :]
    coefficients = _times(_HERMITE, ends) + pad(chords[..., None, :], (0, 0, 0, _DEGREE - 1))
    along = pad(_length(coefficients[..., 1:-1, :, :]).cumsum(-1), (2, 0))
    columns = _Pieces(
        origin=points[..., starts, :],
        coefficients=coefficients.flatten(-2),
        tangent=tangents[..., starts, :],
        chord=chords,
        bulge=(ends[..., 0, :] - ends[..., 3, :]) / 2,
        heading=_between(angles, headings, -1)[..., None],
        along=along[..., None],
    )
    return torch.cat(columns, -1)


def _near_ends(points: Tensor) -> Tensor:
    """A point near the first and one near the last, each on the circle through the three there."""
    end, second, third = (points[..., [k, -1 - k], :] for k in range(3))
    half_arc = _angle(third - end, third - second)[..., None]  # an inscribed angle
    chord = _FADE * (second - end) * (1 + half_arc * half_arc / 6)
    angle = (_FADE - 1) * half_arc
    return end + chord * angle.cos() + _left(chord) * angle.sin()


def _fit(spans: Tensor, headings: Tensor, turns: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From the chords' lengths and angles: ℓ, the tangents' angles, and the inner points' κ and κ'.
    The first and last tangents are those of a curvature that goes on as it is next to them.
    """
    last = turns.shape[-1] - 1
    inner = [0, *range(last + 1), last]  # for each point, itself or the nearest inner one
    neighbours = torch.tensor([inner[:-2], inner[2:]], device=turns.device)
    kappa = 2 * turns / (spans[..., :-1] + spans[..., 1:])
    arcs = spans * (kappa[..., inner[:-1]] + kappa[..., inner[1:]]) / 2
    lengths = spans * (1 + arcs * arcs / 24)
    sides = torch.stack([lengths[..., :-1], lengths[..., 1:]], -2)
    diagonal = 2 * sides.sum(-2)
    alone = 6 * turns / diagonal
    shares = sides / diagonal[..., None, :]
    for _ in range(_SWEEPS):
        beside = kappa[..., neighbours]
        kappa = alone - (shares * beside).sum(-2)
    # With the neighbours that the last sweep read, the chords on both sides give one tangent.
    angles = [
        headings[..., :1] - lengths[..., :1] * kappa[..., :1] / 2,
        headings[..., 1:] - lengths[..., 1:] * (2 * kappa + beside[..., 1, :]) / 6,
        headings[..., -1:] + lengths[..., -1:] * kappa[..., -1:] / 2,
    ]
    # The longer side counts for more, since a slope from the shorter one would make it swing.
    rises = (beside - kappa[..., None, :]) * _constant([[-1], [1]], turns)
    slope = (sides * rises).sum(-2) / (sides * sides).sum(-2)
    return lengths, torch.cat(angles, -1), kappa, slope


def _nearest_piece(table: Tensor, place: Tensor) -> tuple[_Pieces, Tensor]:
    """The piece that has the foot, and an estimate of t there.

    A piece has a nearest point inside it if the place is ahead of its start and not of its end.
    Some piece always has. One that is NaN is taken before any other.
    """
    *batch, count, width = table.shape
    pieces = _Pieces.of(table)
    relative = place[..., None, :] - pieces.origin
    ahead = _dot(relative, pieces.tangent)
    t = ahead / pad(ahead[..., 1:-1] - ahead[..., 2:], (1, 1), value=1 / (1 - _HANDICAP))
    share = t[..., None]
    gap = relative - share * (pieces.chord + (1 - share) * pieces.bulge)
    is_missed = pad(ahead[..., 1:], (1, 0)) < 0
    is_missed = is_missed | (pad(ahead[..., 1:], (0, 1), value=-1.0) >= 0)
    index = _dot(gap, gap).masked_fill(is_missed, math.inf).argmin(-1, keepdim=True)
    rows = index + count * torch.arange(math.prod(batch), device=table.device).view(*batch, 1)
    found = table.reshape(-1, width).index_select(0, rows.flatten())
    return _Pieces.of(found.reshape(*rows.shape[:-1], width)), t.gather(-1, index)[..., 0]


def _search(derivatives: Tensor, relative: Tensor, t: Tensor) -> Tensor:
    """The foot's t in [0, 1], by Newton's method. A step that leaves the bracket halves it."""
    low = torch.zeros_like(t)
    high = torch.ones_like(t)
    t = t.where(t > 0, low).where(t < 1, high)
    for _ in range(_NEWTON_STEPS):
        position, velocity, acceleration = _evaluate(derivatives, t).unbind(-2)
        gap = relative - position
        ahead = _dot(gap, velocity)
        low = t.where(ahead > 0, low)
        high = high.where(ahead > 0, t)
        t = t + ahead / (_dot(velocity, velocity) - _dot(gap, acceleration))
        t = t.where((low <= t) & (t <= high), (low + high) / 2)
    return t


def _curvatures(
    velocity: Tensor, higher: Sequence[Tensor], slowness: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """κ, κ' and κ'' by arc length. With r = x + iy for each higher derivative over the velocity,
    log c' = log speed + i heading has the derivatives r₂, r₃ - r₂² and r₄ - 3 r₂ r₃ + 2 r₂³.
    """
    x2, x3, _ = (_dot(velocity, c) * slowness**2 for c in higher)
    y2, y3, y4 = (_cross(velocity, c) * slowness**2 for c in higher)
    speeding = x3 - x2 * x2 + y2 * y2
    second = y3 - 2 * x2 * y2
    third = y4 - 3 * (x2 * y3 + y2 * x3) + 2 * y2 * (3 * x2 * x2 - y2 * y2)
    bend = third - 3 * second * x2 - y2 * speeding + 2 * y2 * x2 * x2
    return y2 * slowness, (second - y2 * x2) * slowness**2, bend * slowness**3


def _derivatives(coefficients: Tensor) -> Tensor:
    """`(..., order, power, 2)`: the coefficients of c and of its first four derivatives."""
    powers = torch.tensor(_POWERS, device=coefficients.device)
    return pad(coefficients, (0, 0, 1, 4))[..., powers, :] * _constant(_FACTORS, coefficients)


def _evaluate(derivatives: Tensor, t: Tensor) -> Tensor:
    *rest, total = derivatives.unbind(-2)
    t = t[..., None, None]
    for coefficient in reversed(rest):
        total = torch.addcmul(coefficient, total, t)
    return total


def _length(coefficients: Tensor) -> Tensor:
    speeds = _norm(_times(_AT_NODES, coefficients))
    return (speeds * _constant(_WEIGHTS, speeds)).sum(-1) / 2


def _between(ends: Tensor, middle: Tensor, dim: int) -> Tensor:
    """The first of `ends`, then `middle`, and the last of `ends`."""
    return torch.cat([ends.narrow(dim, 0, 1), middle, ends.narrow(dim, -1, 1)], dim)


def _times(matrix: Sequence[Sequence[float]], vectors: Tensor) -> Tensor:
    """As one product for the whole batch, in the vectors' own precision."""
    with torch.autocast(vectors.device.type, enabled=False):
        return (vectors.mT.contiguous() @ _constant(matrix, vectors).T).mT


def _constant(values: Sequence[object], like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=like.dtype, device=like.device)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    x, y = (a * b).unbind(-1)  # PyTorch is slow to reduce so short a dimension
    return x + y


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _left(a: Tensor) -> Tensor:
    return a.flip(-1) * _constant([-1, 1], a)


def _angle(a: Tensor, b: Tensor) -> Tensor:
    return torch.atan2(_cross(a, b), _dot(a, b))


def _norm(a: Tensor) -> Tensor:
    square = _dot(a, a)
    return square * square.rsqrt()
