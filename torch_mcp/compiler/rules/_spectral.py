"""Eigenvalues, from one kernel that has no derivative of its own.

With the eigenvectors Q held fixed and Y = Q' dA Q, the values change by the diagonal of Y, and a
function φ of the matrix by Q (Γ ∘ Y) Q', where Γ has φ's divided differences (Daleckii and Krein).
"""

import numpy as np

from ..ir import _symbolic as sym
from ..ir._kernels import COMPUTED, Jacobi, Matrix
from ..ir._symbolic import Symbolic, current, reduce, total
from ..tracing._graph import Untraceable
from ..tracing._shrinkage import TINY, Block, Use, barrier, find_level
from ._algebra import diagonal, in_place
from ._elementwise import Rule

_LEAST_CALLED = 5  # rows
_NEGLIGIBLE = 2.0**-56  # of the largest entry


def _diagonalized(matrix: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic]:
    """Of the lower triangle: the values in rising order, Q', and Y."""
    if not matrix.nodes.size:
        raise Untraceable("the eigenvalues of an empty matrix have no tape rule")
    matrix = _symmetric(matrix)
    least = _NEGLIGIBLE * reduce(sym.maximum, 0, abs(matrix.frozen()), [-2, -1])
    left, turn, _ = in_place(Jacobi(matrix.shape[-1]), matrix, least)
    change = _symmetric(_between(turn, matrix - matrix.frozen(), turn))
    return diagonal(left), turn, change


def _between(left: Symbolic, middle: Symbolic, right: Symbolic) -> Symbolic:
    """left @ middle @ right', as calls, which a Jacobian repeats for every entry."""
    if middle.shape[-1] < _LEAST_CALLED:
        return left @ middle @ right.mT
    found = np.empty((*middle.shape[:-2], left.shape[-2], right.shape[-2]), dtype=np.int64)
    for k in np.ndindex(middle.shape[:-2]):
        vectors = middle.nodes[k].T
        for factor in left.nodes[k], right.nodes[k]:
            kernel = Matrix(COMPUTED, 0, len(factor), factor.shape[1], factor.shape[1], 1)
            vectors = current.get().call(kernel, vectors, factor).T
        found[k] = vectors.T
    return Symbolic(found)


def _symmetric(matrix: Symbolic) -> Symbolic:
    return Symbolic(np.tril(matrix.nodes) + np.tril(matrix.nodes, -1).swapaxes(-1, -2))


def _dilated(matrix: Symbolic) -> Symbolic:
    """The lower triangle of [[0, M], [M', 0]], whose eigenvalues are ±σ."""
    *batch, rows, columns = matrix.shape
    return Symbolic(np.pad(matrix.mT.nodes, [(0, 0)] * len(batch) + [(rows, 0), (0, columns)]))


def _eigenvalues(matrix: Symbolic, triangle: str = "L", *_: object) -> tuple[Symbolic]:
    values, _turn, change = _diagonalized(matrix.mT if triangle.upper() == "U" else matrix)
    return (values + diagonal(change),)


def _singular_values(matrix: Symbolic, *_: object, **__: object) -> tuple[None, Symbolic]:
    return None, _eigenvalues(_dilated(matrix))[0][..., ::-1][..., : min(matrix.shape[-2:])]


def _shrink(values: Symbolic, block: Block) -> tuple[Symbolic, Symbolic, Symbolic, Symbolic]:
    matrix, level = (values[x] for x in block.places)
    (rows, columns), rounding = block.shape[-2:], 2 * values[block.width] + TINY
    fixed, turn, change = _diagonalized(_dilated(matrix) if block.is_singular else matrix)
    spectrum, eye = fixed + diagonal(change), np.eye(fixed.shape[-1])
    if block.use is Use.LARGEST:
        found = find_level(fixed, rounding, sym.sqrt, lambda x: total(x, -1))
        level, slope = (x.frozen() for x in found)
        x = spectrum - level[:, None]
        level = level + (total(x + sym.sqrt(x * x + rounding), -1) / 2 - 1) / slope
        level = sym.maximum(level, 0) if block.is_singular else level
    inner = sym.lift(0.0)
    for distance, sign in block.terms:
        x = spectrum - (level + distance)[:, None]
        roots = sym.sqrt(x * x + rounding)
        ratios = (x[..., None] + x[:, None]) / (roots[..., None] + roots[:, None])
        slopes = (sign / 2 * (1 + ratios) * (1 - eye)).frozen()
        inner = inner + sign / 2 * (x + roots)[..., None] * eye + slopes * change
    logs = total(barrier(block, spectrum - level[:, None], rounding, sym.sqrt, sym.log), -1)
    if not block.is_singular:
        return _symmetric(_between(turn.mT, inner, turn.mT)), spectrum, level, logs
    excess = _between(2 * turn[..., :rows].mT, inner, turn[..., rows:].mT)
    return excess, spectrum[:, ::-1][:, : min(rows, columns)], level, logs


SPECTRAL: dict[str, Rule] = {
    "_linalg_eigh": _eigenvalues,
    "_linalg_svd": _singular_values,
    "shrink": _shrink,
}
