"""A convolution and its gradients, as products with the windows of the input."""

import math

import numpy as np
import torch

from ..ir._kernels import Indices
from ..ir._symbolic import Array, Symbolic, add_into, lift, total
from ..tracing._graph import Untraceable


def _windows(
    x: Symbolic,
    weight: Array,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    groups: int,
) -> tuple[Indices, Symbolic, list[int]]:
    """Each window's positions in x, with -1 for padding; its entries; and the result's grid. The
    first two are `(batch, groups, taps of a group's channels, places)`.
    """
    if transposed:
        raise Untraceable("a transposed convolution has no tape rule")
    channels, kernel = x.shape[1], weight.shape[2:]
    # Convolving the positions with one-hot kernels lays them out.
    one_hot = torch.eye(math.prod(kernel), dtype=torch.float64).reshape(-1, 1, *kernel)
    numbers = 1 + torch.arange(x.nodes.size, dtype=torch.float64).reshape(x.shape)
    found = torch.convolution(
        numbers, torch.cat([one_hot] * channels), None,
        stride, padding, dilation, False, [0] * len(kernel), channels,
    )  # fmt: skip
    batch, _, *grid = found.shape
    places = found.round().long().numpy().reshape(batch, groups, -1, math.prod(grid)) - 1
    return places, Symbolic(np.append(x.nodes, 0)[places]), grid


def convolution(
    x: Array, weight: Array, bias: Array | None, stride: list[int], padding: list[int],
    dilation: list[int], transposed: bool, _: object, groups: int,
) -> Symbolic:  # fmt: skip
    x, outputs = lift(x), weight.shape[0]
    _, columns, grid = _windows(x, weight, stride, padding, dilation, transposed, groups)
    result = lift(weight).reshape(groups, outputs // groups, -1) @ columns
    result = result.reshape(x.shape[0], outputs, *grid)
    return result if bias is None else result + lift(bias).reshape(outputs, *[1] * len(grid))


def convolution_gradients(
    grad: Array, x: Array, weight: Array, _: object, stride: list[int], padding: list[int],
    dilation: list[int], transposed: bool, __: object, groups: int, wanted: list[bool],
) -> list[Symbolic | None]:  # fmt: skip
    """By the input, the weight and the bias."""
    x, weight, found = lift(x), lift(weight), list[Symbolic | None]([None] * 3)
    places, columns, grid = _windows(x, weight, stride, padding, dilation, transposed, groups)
    grad = lift(grad).reshape(x.shape[0], groups, -1, math.prod(grid))
    if wanted[0]:
        terms = weight.reshape(groups, grad.shape[2], -1).mT @ grad
        found[0] = add_into(lift(0.0).expand(x.shape), places, terms)
    if wanted[1]:
        found[1] = total(grad @ columns.mT, 0).reshape(*weight.shape)
    if wanted[2]:
        found[2] = total(grad, [0, 3]).reshape(-1)
    return found
