"""Clamps that only guard a length against rounding, and would hide its slope at the apex."""

import contextlib
import math
from collections.abc import Container, Sequence

import torch
from torch import Tensor

from .._graph import Graph, Invocation, Node, Ref, aten, tolerant
from .._promotion import map_leaves
from ._mending import EXCESS

_MARGIN = 1.1e-6  # a limit this near to 1, such as 1 - 1e-7, stands for 1
_BEYOND = 1 + EXCESS / 2  # where a clamp that is a true corner is moved to
_FAR = 1e6  # a cosine that is still small with variables so large is bounded
_RESHAPES = {"reshape", "clone", "unsqueeze", "squeeze", "_to_copy"}
Limits = tuple[float, float]


def without_cosine_guards(graph: Graph, angles: Sequence[Node], point: list[Tensor]) -> Graph:
    """The clamps before these arccosines let a cosine pass that is 1 but for rounding.

    They become selections, which are never lifted. But a cosine that grows with the variables, as
    that of a quaternion does which a constraint keeps to unit length, takes the solver far into the
    flat part. Its clamp stays a corner, just beyond 1.
    """
    makers = {ref.index: node for node in graph.nodes for ref in node.results}
    guards: dict[int, tuple[Limits, bool]] = {}
    for angle in angles:
        ref, is_mirrored = angle.args[0], False
        while node := makers.get(ref.index):
            is_mirrored |= node.name == "abs"
            if limits := _limits(node):
                guards[id(node)] = limits, is_mirrored
            elif node.name not in {"abs", *_RESHAPES}:
                break
            ref = node.operands[0]

    if not guards:
        return graph
    unbounded = _unbounded(graph, guards, point)

    def apply(node: Node, call: Invocation) -> object:
        if id(node) not in guards:
            return call()
        (low, high), is_mirrored = guards[id(node)]
        x = _clamped(node, call)
        is_corner = id(node) in unbounded
        if abs(high - 1) <= _MARGIN:
            x = x.clamp(max=_BEYOND) if is_corner else x.masked_fill(x > _BEYOND, 1.0)
        elif high < math.inf:
            x = x.masked_fill(x > high, high)
        if is_mirrored and abs(low + 1) <= _MARGIN:
            return x.clamp(min=-_BEYOND) if is_corner else x.masked_fill(x < -_BEYOND, -1.0)
        return x.masked_fill(x < low, low) if low > -math.inf else x

    return graph.rewritten(apply)


def is_cosine_limit(node: Node) -> bool:
    """Whether it is such a corner. No probe can weigh it, since PyTorch's arccosine ends at 1."""
    return _limits(node) in ((-math.inf, _BEYOND), (-_BEYOND, math.inf))


def _unbounded(graph: Graph, guards: Container[int], point: list[Tensor]) -> set[int]:
    """By id, the guards whose cosine grows with the first input."""
    found = set()

    def note(node: Node, call: Invocation) -> object:
        if id(node) not in guards:
            return tolerant(node.name, call)()
        x = _clamped(node, call)
        if (x.abs() > math.sqrt(_FAR)).any():
            found.add(id(node))
        return x

    with contextlib.suppress(RuntimeError, IndexError):  # outside the function's domain
        graph.run([_FAR * point[0], *point[1:]], note)
    return found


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


def _clamped(node: Node, call: Invocation) -> Tensor:
    return call.args[0 if isinstance(node.args[0], Ref) else 1]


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
        low, high = given + [-1.0, 1.0][len(given) :]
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
