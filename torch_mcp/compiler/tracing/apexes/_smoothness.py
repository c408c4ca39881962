"""Which lengths have a smooth cost, found by putting each on its apex at random points.

The Lagrangian then has no slope by the length, but has curvature. An ordinary distance has a slope,
and one that only scales its own vector, as in `v * v.norm()`, has no curvature.
"""

import contextlib
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ....compat._transforms import gradients
from .._graph import Graph, Invocation, Node, Ref, aten
from .._probes import Prober
from ._mending import is_smooth, one_sided_abs

LENGTHS = {aten.abs.default, aten.linalg_vector_norm.default, aten.acos.default}
_ROUNDS = 0, 1, 4  # of the corners' probes: positive parameters, signed ones, and any sizes
_MOST_POINTS = 256  # a rotation's error is smooth only within a right angle of its goal


def find_smooth(prober: Prober, graph: Graph, nodes: Sequence[Node]) -> list[Node]:
    """Those of the nodes that are among the `LENGTHS`, and smooth at some point."""
    lengths = [node for node in nodes if node.op in LENGTHS and node.size]
    if not lengths:
        return []
    found = torch.zeros(len(lengths), dtype=torch.bool)
    generator = torch.Generator().manual_seed(0)
    test = functools.partial(_test, prober, graph, lengths)
    for count in _ROUNDS:
        with contextlib.suppress(RuntimeError, IndexError):  # outside the function's domain
            found |= prober.probe(graph, lengths, test, count, generator, _MOST_POINTS)
        if found.all():
            break
    return [node for node, is_found in zip(lengths, found, strict=True) if is_found]


def _test(
    prober: Prober, graph: Graph, lengths: list[Node], inputs: list[Tensor], masks: Sequence[Tensor]
) -> Tensor:
    """For each length, whether it is smooth where its mask puts it on the apex."""
    numbers = {id(node): j for j, node in enumerate(lengths)}
    zeroed = _sources(graph, lengths, masks)
    # Inequalities are slack at half of the points, and then cannot hide a smooth cost.
    are_slack = inputs[1].sum().mul(1e6).sin() > 0
    values = inputs[1].masked_fill(prober.non_negative & are_slack, 0.0)

    def moved(ref: Ref | None, value: Tensor) -> Tensor:
        for mask in zeroed.get(ref.index, ()) if ref else ():
            value = value.masked_fill(mask, 0.0)
        return value

    def total(*nudges: Tensor) -> tuple[Tensor]:
        def apply(node: Node, call: Invocation) -> object:
            result = one_sided_abs(*call.args) if node.op is aten.abs.default else call()
            if isinstance(result, tuple | list):
                return [moved(*pair) for pair in zip(node.outputs, result, strict=True)]
            if (j := numbers.get(id(node))) is not None:
                result = result.nan_to_num().masked_fill(masks[j], 0.0) + nudges[j]
            return moved(node.outputs[0], result)

        own = moved(graph.inputs[0], inputs[0])
        costs, constraints = graph.run([own, *inputs[1:]], apply)
        return (prober.lagrangian.total(costs, constraints, values),)

    def slopes(*nudges: Tensor) -> tuple[Tensor, ...]:
        found = gradients(total, *nudges)
        return torch.cat([x.flatten() for x in found]).sum(), *found

    found = gradients(slopes, *(torch.zeros(mask.shape, dtype=torch.float64) for mask in masks))
    seen = []
    for mask, curvature, slope in zip(masks, found, found[len(masks) :], strict=False):
        seen.append((mask & (curvature != 0) & is_smooth(slope, curvature, 0.0)).any())
    return torch.stack(seen)


def _sources(graph: Graph, lengths: list[Node], masks: Sequence[Tensor]) -> dict[int, list[Tensor]]:
    """By index, the entries to zero. A vector is zeroed where it is made, for all its readers."""
    makers = {ref.index: node for node in graph.nodes for ref in node.results}
    found: dict[int, list[Tensor]] = {}
    for node, mask in zip(lengths, masks, strict=True):
        if node.op is aten.acos.default:
            continue
        ref = node.args[0]
        mask = mask if node.op is aten.abs.default else mask[:, None].expand(ref.shape)
        while (maker := makers.get(ref.index)) and maker.name in ("reshape", "permute"):
            ref = maker.args[0]
            if maker.name == "permute":
                order = [d % mask.ndim for d in maker.args[1]]
                mask = mask.permute([order.index(d) for d in range(mask.ndim)])
            mask = mask.reshape(ref.shape)
        found.setdefault(ref.index, []).append(mask)
    return found
