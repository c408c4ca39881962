"""Which corners matter, found by putting each on its corner at random points.

A corner's *weight* is the slope of the Lagrangian by its result. F jumps by twice the weight, so
`relu(x) ** 2` needs nothing. No minimum lies on a corner whose weight makes it concave, as that of
a least distance does.
"""

import functools
import itertools
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...compat._transforms import gradients
from ...problems._base import Lagrangian
from ._corners import PRIMITIVES, list_corners
from ._graph import Graph, Invocation, Node, Ref, aten
from .apexes._guards import is_cosine_limit

# Each round has one set of parameters. Every `_GROUPS`-th corner is probed at the same points.
_ROUNDS, _GROUPS, _POINTS = 8, 8, 12
_SIGNED = 4  # parameters are positive in one of so many rounds
_DECADES = 4.0  # sizes are drawn from this far on either side of 1
_LEAK = 1e-3  # the least slope of a later corner, which must not hide an earlier one's weight
_NOISE = 1e-13  # a weight this small beside the gradient has cancelled, as a softmax's shift does
_MOST_ELEMENTS = 4_000_000  # held at once


class Findings(NamedTuple):
    jumping: list[Node]  # the corners at which F can jump
    holding: list[Node]  # those of them that can be convex, and so hold a minimum
    concave: list[Node]  # those that can be so with positive parameters, as weights in a cost are


class Prober(NamedTuple):
    """Draws the points at which one Lagrangian is tried."""

    lagrangian: Lagrangian
    non_negative: Tensor  # marks the values that are
    fixed: dict[int, Tensor]  # the masks and indices

    def probe(
        self,
        graph: Graph,
        corners: list[Node],
        test: Callable[[list[Tensor], Sequence[Tensor]], Tensor],
        count: int,
        generator: torch.Generator,
        most_points: int = 0,
    ) -> Tensor:
        """Which of the test's answers are true at some point of this round. The test takes the
        graph's inputs, and for each corner the elements to put on it. A small graph gets up to
        `most_points`.
        """

        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, dtype=torch.float64)

        def draw(shape: Sequence[int], size: Tensor, is_signed: Tensor | bool) -> Tensor:
            return size * (uniform(*shape) - 0.5 * is_signed)

        def sizes(*shape: int) -> Tensor:
            return 10 ** (_DECADES * (2 * uniform(*shape) - 1) ** 3)

        groups, is_signed = min(_GROUPS, len(corners)), count % _SIGNED > 0
        chunk = max(1, _MOST_ELEMENTS // sum(node.size for node in graph.nodes))
        points = max(groups * _POINTS, min(most_points, chunk // _ROUNDS))
        shape = points, len(self.non_negative)
        values = draw(shape, sizes(points, 1), ~self.non_negative * (uniform(points, 1) < 0.8))
        inputs = [
            self.fixed[i]
            if i in self.fixed
            else draw(ref.shape, sizes() if count > 1 else torch.ones(()), is_signed)
            for i, ref in enumerate(graph.inputs[2:])
        ]
        share = uniform(points) * 1.3  # of an operation's elements that are put on their corners
        group = torch.arange(points) % groups
        masks = [
            (uniform(*node.result.shape, points) < share * (group == j % groups)).movedim(-1, 0)
            for j, node in enumerate(corners)
        ]

        def at(values: Tensor, *masks: Tensor) -> Tensor:
            return test([values[: self.lagrangian.own], values, *inputs], masks)

        return torch.func.vmap(at, chunk_size=chunk)(values, *masks).any(0)


def find_corners(prober: Prober, graph: Graph, smooth: Container[Node]) -> Findings:
    """One of the `smooth` jumps only if it can be convex. A squared angle is concave at half a
    turn, and its helpers would be undetermined at its minimum.
    """
    corners = list_corners(graph)
    if not corners:
        return Findings([], [], [])
    convex, concave, met, surely_concave = torch.zeros(4, len(corners), dtype=torch.bool)
    generator = torch.Generator().manual_seed(0)
    weigh = functools.partial(_weigh, graph, prober.lagrangian, corners)
    for count in range(_ROUNDS):
        try:
            found = prober.probe(graph, corners, weigh, count, generator)
        except (RuntimeError, IndexError):  # the point is outside the function's domain
            continue
        convex, concave, met = convex | found[0], concave | found[1], met | found[2]
        surely_concave = surely_concave | (found[1] & (count % _SIGNED == 0))
        if convex.any() and (convex | concave).all():
            break
    convex |= ~met | torch.tensor([is_cosine_limit(node) for node in corners])
    concave &= torch.tensor([node not in smooth for node in corners])
    kinds = convex | concave, convex, surely_concave
    return Findings(*(list(itertools.compress(corners, kind)) for kind in kinds))


def _weigh(
    graph: Graph,
    lagrangian: Lagrangian,
    corners: list[Node],
    inputs: list[Tensor],
    masks: Sequence[Tensor],
) -> Tensor:
    """For each corner, whether it is convex, concave, and met at all. An argument is changed where
    it is made, so that `x * x.abs()` sees it twice.
    """
    varying, numbers = graph.varying(), {node.result.index: j for j, node in enumerate(corners)}
    moves: dict[int, list[tuple[Tensor, Tensor | float]]] = {}

    def note(node: Node, call: Invocation) -> object:
        if node.op in PRIMITIVES and (j := numbers.get(node.result.index)) is not None:
            is_norm = node.op is aten.linalg_vector_norm.default
            mask = masks[j][..., None] if is_norm else masks[j]
            others = (0.0,) if is_norm or len(call.args) == 1 else call.args[::-1]
            for ref, other in zip(node.args, others, strict=False):
                is_free = isinstance(ref, Ref) and ref.index in varying
                if is_free and (is_norm or ref.shape == mask.shape):
                    moves.setdefault(ref.index, []).append((mask, other))
                    break
        return call()

    def moved(ref: Ref | None, value: Tensor) -> Tensor:
        for mask, other in moves.get(ref.index, ()) if ref else ():
            value = torch.where(mask, other, value)
        return value

    def total(shift: Tensor, *nudges: Tensor) -> tuple[Tensor]:
        def apply(node: Node, call: Invocation) -> object:
            result = call()
            if isinstance(result, tuple | list):
                return [moved(*pair) for pair in zip(node.outputs, result, strict=True)]
            if node.op in PRIMITIVES and (j := numbers.get(node.result.index)) is not None:
                result = result + _sign(node) * nudges[j] + _leak(node, call.args, result)
            return moved(node.outputs[0], result)

        own = moved(graph.inputs[0], inputs[0]) + shift
        costs, constraints = graph.run([own, *inputs[1:]], apply)
        return (lagrangian.total(costs, constraints, inputs[1]),)

    costs, constraints = graph.run(inputs, note)
    is_defined = lagrangian.total(costs, constraints, inputs[1]).isfinite()
    zeros = (torch.zeros(x.shape, dtype=torch.float64) for x in (inputs[0], *masks))
    forces, *weights = gradients(total, *zeros)
    noise = _NOISE * forces.abs().nan_to_num(0, 0).max()
    found = []
    for weight, mask in zip(weights, masks, strict=True):
        seen = weight > noise, weight < -noise, is_defined
        found.append(torch.stack([(mask & x).any() for x in seen]))
    return torch.stack(found, 1) & is_defined


def _leak(node: Node, args: Sequence[Tensor], result: Tensor) -> Tensor:
    """Zero, with a slope where PyTorch has none: for the loser of a pair, and at a norm's apex."""
    if node.op in (aten.maximum.default, aten.minimum.default):
        inner = args[0] + args[1]
    else:
        inner = (result == 0) * (args[0] if node.op is aten.abs.default else args[0].sum(1))
    return _LEAK * (inner - inner.detach())


def _sign(node: Node) -> float:
    return -1.0 if node.op is aten.minimum.default else 1.0
