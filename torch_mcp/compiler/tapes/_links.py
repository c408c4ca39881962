"""Dense products as links between CasADi expressions, and the chain rule across them.

CasADi knows only scalars. So a link's result is a fresh symbol, and a *wide* symbol stands for a
whole vector: an expression of wide symbols is computed for each of their elements. Values of
different widths meet only through links. The size of the expressions is then independent of the
width of a network's layers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ._routine import IDENTITY, Matrix

Numbers = NDArray[np.float64]


class Link(NamedTuple):
    """`result = matrix @ source`. Each is a scalar for every element, or one wide expression."""

    matrix: Matrix
    source: ca.SX
    result: ca.SX


def connect(links: list[Link], matrix: Matrix, source: ca.SX, wide: bool) -> ca.SX:
    """The result of a product, which is added to `links` unless it is zero."""
    size = 1 if wide else matrix.rows
    source = ca.densify(source)
    used = ca.sparsify(source).sparsity().row()
    if not used:
        return ca.SX.zeros(size)
    if len(used) == 1 < source.numel():  # as in the first layer's derivatives
        matrix, source = matrix.column(used[0]), source[used[0]]
    links.append(Link(matrix, source, ca.SX.sym("link", size)))
    return links[-1].result


def push_forward(
    links: list[Link], expression: ca.SX, symbols: ca.SX, seeds: ca.SX
) -> tuple[ca.SX, list[Link]]:
    """The derivatives of `expression` along each column of `seeds`, and all the links they need."""
    extended = list(links)
    for matrix, source, result in links:
        slopes = ca.horzsplit(ca.jtimes(source, symbols, seeds))
        tangents = [connect(extended, matrix, slope, result.numel() == 1) for slope in slopes]
        symbols, seeds = ca.vertcat(symbols, result), ca.vertcat(seeds, ca.horzcat(*tangents))
    return ca.jtimes(expression, symbols, seeds), extended


def pull_back(
    links: list[Link], expression: ca.SX, symbols: ca.SX, weights: ca.SX
) -> tuple[ca.SX, list[ca.SX], list[Link]]:
    """The gradient of `weights'expression` by `symbols` and by each link's result, and all the
    links that these need.
    """
    extended, by_results = list(links), []
    everything = ca.vertcat(symbols, *(link.result for link in links))
    gradient = ca.densify(ca.jtimes(expression, everything, weights, True))
    end = everything.numel()
    for matrix, source, result in reversed(links):
        end -= result.numel()
        by_results.append(gradient[end : end + result.numel()])
        if not source.is_constant():
            back = connect(extended, matrix.transposed(), by_results[-1], source.numel() == 1)
            gradient += ca.jtimes(source, everything, back, True)
    return ca.vertsplit(gradient, [0, end, gradient.numel()])[0], by_results[::-1], extended


def evaluate(
    links: list[Link],
    expression: ca.SX,
    symbols: ca.SX,
    values: Numbers,
    stores: Sequence[Numbers],
) -> Numbers:
    """`expression` for each row of `values`. `stores` hold the matrices, by their `store`."""
    if not expression.numel():
        return np.zeros((len(values), 0))
    return evaluate_vectors(links, [(expression, expression.numel())], symbols, values, stores)[0]


def evaluate_vectors(
    links: list[Link],
    vectors: Sequence[tuple[ca.SX, int]],
    symbols: ca.SX,
    values: Numbers,
    stores: Sequence[Numbers],
) -> list[Numbers]:
    """As `evaluate`, of several expressions that may be wide. Each comes with its length."""
    count = len(values)
    known = [(symbols, values.T[:, :, None])]  # by symbol, row and element

    def compute(target: ca.SX, length: int) -> Numbers:
        width = length // target.numel()
        given = [(x, v) for x, v in known if not links or ca.depends_on(target, x)]
        function = ca.Function("sample", [x for x, _ in given], [ca.densify(target)])
        shaped = [np.broadcast_to(v, (len(v), count, width)) for _, v in given]
        found = function.call([v.reshape(len(v), count * width) for v in shaped])[0].full()
        found = np.broadcast_to(found, (target.numel(), count * width)).reshape(-1, count, width)
        return found.transpose(1, 0, 2).reshape(count, length)

    for matrix, source, result in links:
        with np.errstate(all="ignore"):
            products = compute(source, matrix.columns) @ _dense(matrix, stores).T
        known.append((result, products.reshape(count, result.numel(), -1).transpose(1, 0, 2)))
    return [compute(*vector) for vector in vectors]


def _dense(matrix: Matrix, stores: Sequence[Numbers]) -> Numbers:
    if matrix.store == IDENTITY:
        return np.eye(matrix.rows, matrix.columns, matrix.offset)
    return stores[matrix.store][matrix.positions()]
