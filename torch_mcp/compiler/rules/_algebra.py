"""Small dense linear algebra, from one kernel that has no derivative of its own.

Each rule takes a step of Newton's method from what the kernel finds. With that held fixed, the step
has the right slope, and its value only gains digits:

    solve        X + A⁻¹ (B - A X)
    logdet       log |det A| + trace(A⁻¹ dA)
    cholesky     L + L Φ(L⁻¹ A L⁻ᵀ - I), where Φ keeps the lower triangle and halves the diagonal
"""

import math

import numpy as np

from ..ir import _symbolic as sym
from ..ir._expressions import ONE
from ..ir._kernels import GaussJordan, InPlace
from ..ir._symbolic import Array, Symbolic, current, lift, reduce, total, where
from ._elementwise import Rule

_TERMS, _RADIUS = 16, 0.75  # of the exponential's series, and the norm up to which it is exact
_SQUARINGS = 16  # so a norm may be up to 49,000, and a larger one gives NaN


def in_place(kernel: InPlace, matrix: Symbolic, last: Symbolic) -> tuple[Symbolic, ...]:
    """What the kernel leaves of each A, of the I beside it, and of the number that follows them."""
    *batch, n, _ = matrix.shape
    beside = np.broadcast_to(ONE * np.eye(n, dtype=np.int64), matrix.shape)
    rows = np.concatenate([matrix.nodes, beside], -1).reshape(-1, 2 * n * n)
    found = current.get().call(kernel, np.c_[rows, last.expand(batch).nodes.ravel()])
    left, right = np.split(found[:, :-1].reshape(*batch, n, 2 * n), 2, -1)
    return Symbolic(left), Symbolic(right), Symbolic(found[:, -1].reshape(batch))


def _eliminated(matrix: Symbolic, exchanges_rows: bool) -> tuple[Symbolic, Symbolic, Symbolic]:
    """What is left of the matrix, its inverse, and the sign of the exchanges."""
    if not matrix.nodes.size:
        return matrix, matrix, lift(np.ones(matrix.shape[:-2]))
    left, right, sign = in_place(GaussJordan(matrix.shape[-1], exchanges_rows), matrix, lift(1.0))
    return left, right * (1 / diagonal(left))[..., None], sign


def diagonal(matrix: Symbolic) -> Symbolic:
    return Symbolic(matrix.nodes.diagonal(0, -2, -1))


def _lower(matrix: Symbolic, offset: int = 0) -> Symbolic:
    return Symbolic(np.tril(matrix.nodes, offset))


def _inverse(matrix: Symbolic) -> Symbolic:
    """With no derivative. A matrix and its transpose share one call."""
    if matrix.mT.nodes.tobytes() < matrix.nodes.tobytes():
        return _inverse(matrix.mT).mT
    return _eliminated(matrix, True)[1]


def solve(matrix: Symbolic, rhs: Symbolic, left: bool = True) -> Symbolic:
    if not left:
        return solve(matrix.mT, rhs.mT).mT
    inverse = _inverse(matrix)
    x = (inverse @ rhs.frozen()).frozen()
    return x + inverse @ (rhs - matrix @ x)


def _solve_either(matrix: Array, rhs: Array, *, left: bool = True, **_: object) -> tuple[Symbolic]:
    """Of matrices, or of vectors."""
    matrix, rhs = lift(matrix), lift(rhs)
    if len(rhs.shape) == 1 or rhs.shape == matrix.shape[:-1]:
        return (solve(matrix, rhs[..., None], left)[..., 0],)
    return (solve(matrix, rhs, left),)


def _solve_triangular(
    matrix: Array, rhs: Array, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Symbolic:
    lower = _lower(lift(matrix).mT if upper else lift(matrix), -unitriangular)
    lower = lower + unitriangular * np.eye(lower.shape[-1])
    return solve(lower.mT if upper else lower, lift(rhs), left)


def _solve_by_cholesky(rhs: Array, factor: Array, upper: bool = False) -> Symbolic:
    lower = _lower(lift(factor).mT if upper else lift(factor))
    return solve(lower.mT, solve(lower, lift(rhs)))


def _identity(matrix: Array) -> Symbolic:
    return lift(np.eye(matrix.shape[-1])).expand(matrix.shape)


def _log_determinant(matrix: Symbolic) -> tuple[Symbolic, Symbolic]:
    """With the sign first."""
    if matrix.mT.nodes.tobytes() < matrix.nodes.tobytes():
        return _log_determinant(matrix.mT)
    left, inverse, sign = _eliminated(matrix, True)
    pivots, trace = diagonal(left), total(inverse.mT * matrix, [-2, -1])
    logarithm = total(sym.log(abs(pivots)), -1) + (trace - trace.frozen())
    is_regular = ~reduce(sym.either, 0, ~pivots, -1)
    sign = sym.masked(is_regular, sign * reduce(sym.mul, 1, sym.sign(pivots), -1))
    return sign, where(is_regular, logarithm, -math.inf)


def _determinant(matrix: Symbolic) -> tuple[Symbolic]:
    sign, logarithm = _log_determinant(matrix)
    return (sign * sym.exp(logarithm),)


def _cholesky(matrix: Symbolic, *, upper: bool = False, **_: object) -> tuple[Symbolic]:
    """A matrix that is not positive definite gives NaN."""
    matrix = matrix.mT if upper else matrix
    matrix = _lower(matrix) + _lower(matrix, -1).mT
    left, inverse = _eliminated(matrix, False)[:2]
    lower = _lower(left) * (1 / sym.sqrt(diagonal(left)))[..., None, :]
    undo, eye = _lower(lower.mT @ inverse), np.eye(matrix.shape[-1])
    lower = lower + lower @ (_lower(undo @ (matrix - matrix.frozen()) @ undo.mT) * (1 - eye / 2))
    return (lower.mT if upper else lower,)


def _exponential(matrix: Symbolic) -> Symbolic:
    """By scaling and squaring, with the series in Paterson and Stockmeyer's order (1973)."""
    norm = reduce(sym.maximum, 0, total(abs(matrix.frozen()), -1, True), -2, True)
    count = sym.maximum(sym.ceil(sym.log(norm / _RADIUS) / math.log(2)), 0)
    powers = [_identity(matrix), matrix * where(count <= _SQUARINGS, 0.5**count, math.nan)]
    for _ in range(3):
        powers.append(powers[-1] @ powers[1])
    result = lift(0.0).expand(matrix.shape)
    for first in range(_TERMS - 4, -1, -4):
        terms = (power * (1 / math.factorial(first + k)) for k, power in enumerate(powers[:4]))
        result = sum(terms, result @ powers[4])
    for k in range(_SQUARINGS):
        result = where(count > k, result @ result, result)
    return result


ALGEBRA: dict[str, Rule] = {
    "_linalg_solve_ex": _solve_either,
    "linalg_inv_ex": lambda matrix, **_: (solve(matrix, _identity(matrix)),),
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _solve_by_cholesky,
    "cholesky_inverse": lambda x, upper=False: _solve_by_cholesky(_identity(x), x, upper),
    "_linalg_slogdet": _log_determinant,
    "_linalg_det": _determinant,
    "linalg_cholesky_ex": _cholesky,
    "linalg_matrix_exp": _exponential,
}
