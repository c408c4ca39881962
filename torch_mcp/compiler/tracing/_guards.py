"""Clamps that only guard a length against rounding, and would hide its slope at the apex."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._apexes import EXCESS
from ._graph import Graph, Invocation, Node, Ref, aten
from ._promotion import map_leaves

_MARGIN = 1.1e-6  # a limit this near to 1, such as 1 - 1e-7, stands for 1
_RESHAPES = {"reshape", "clone", "unsqueeze", "squeeze", "_to_copy"}
Limits = tuple[float, float]


def without_cosine_guards(graph: Graph, angles: Sequence[Node]) -> Graph:
    """The clamps before these arccosines let a cosine pass that is 1 but for rounding. They become
    selections, which are never lifted: the angle's slope is infinite on their corners.
    """
    makers = {ref.index: node for node in graph.nodes for ref in node.results}
    guards: dict[int, tuple[int, Limits, bool]] = {}
    for angle in angles:
        ref, is_mirrored = angle.args[0], False
        while node := makers.get(ref.index):
            is_mirrored |= node.name == "abs"
            position = int(not isinstance(node.args[0], Ref))
            if limits := _limits(node):
                guards[id(node)] = position, limits, is_mirrored
            elif node.name not in {"abs", *_RESHAPES}:
                break
            ref = node.args[position]

    def apply(node: Node, call: Invocation) -> object:
        if id(node) not in guards:
            return call()
        position, (low, high), is_mirrored = guards[id(node)]
        x = call.args[position]
        if is_mirrored and abs(low + 1) <= _MARGIN:
            x = x.masked_fill(x < -1 - EXCESS, -1.0)
        elif low > -math.inf:
            x = x.masked_fill(x < low, low)
        if abs(high - 1) <= _MARGIN:
            return x.masked_fill(x > 1 + EXCESS, 1.0)
        return x.masked_fill(x > high, high)

    return graph.rewritten(apply) if guards else graph


def without_idle_floors(graph: Graph) -> Graph:
    """Of a graph `in_primitives`: the maximum of a length and zero is that length."""
    lengths: set[int] = set()
    twins: dict[int, Ref] = {}
    nodes = []

    def renamed(item: object) -> object:
        return twins.get(item.index, item) if isinstance(item, Ref) else item

    for node in (node.mapped(renamed) for node in graph.nodes):
        known = [ref for ref in node.operands if ref.index in lengths]
        is_floor = node.op is aten.maximum.default and _limits(node) == (0, math.inf)
        if known and is_floor and known[0].shape == node.result.shape:
            twins[node.result.index] = known[0]
            continue
        is_scaled = node.name in ("mul", "div") and (_constant(node.args[1]) or 0) > 0
        is_kept = node.name in _RESHAPES or is_scaled or (_limits(node) or (-1, -1))[1] >= 0
        if node.name in ("abs", "linalg_vector_norm") or (known and is_kept):
            lengths.add(node.result.index)
        nodes.append(node)
    return Graph(graph.inputs, nodes, map_leaves(renamed, graph.outputs))


def _limits(node: Node) -> Limits | None:
    """Those of a clamp of one tensor between two numbers, however it is spelled."""
    given = [x for x in node.args if not isinstance(x, Ref)]
    if len(node.operands) != 1 or node.kwargs:
        return None
    if node.name in ("clamp", "clamp_min", "maximum"):
        low, high = (*given, None)[:2]
    elif node.name in ("clamp_max", "minimum"):
        low, high = None, given[0]
    elif node.name == "hardtanh":
        low, high = (*given, *(-1.0, 1.0)[len(given) :])
    else:
        return None
    lowest = -math.inf if low is None else _constant(low)
    highest = math.inf if high is None else _constant(high)
    return None if lowest is None or highest is None else (lowest, highest)


def _constant(item: object) -> float | None:
    """The one number that an argument holds, if it does."""
    if not isinstance(item, Tensor | int | float):
        return None
    values = torch.as_tensor(item, dtype=torch.float64).unique()
    return float(values) if len(values) == 1 else None
