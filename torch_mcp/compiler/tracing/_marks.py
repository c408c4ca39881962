"""Marking the linear maps of a Lagrangian that may be too wide to multiply out.

A mark must leave values alone, and leave a twin in the recorded gradient. A roll by whole turns
does both: its gradient rolls back by as many. The number of turns is the mark's tag. One more mark
keeps a value off the tape.
"""

import torch
from torch import Tensor

from ._graph import Graph, Node, Ref, aten

PRODUCTS = {"mm", "mv", "bmm", "dot", "addmm", "addmv", "baddbmm", "convolution"}
_SUMS = {"sum", "mean"}
_SCATTERS = {"index_add": 2, "scatter_add": 2}  # with the position of the index
_MAPS = {*PRODUCTS, *_SUMS, *_SCATTERS}
_LINEAR = {
    *"add sub rsub neg cat stack reshape slice select clone unsqueeze squeeze".split(),
    *_SUMS,
}
_TURNS = 1 << 20  # before the first tag, which no user's roll has
_LEAST_TERMS = 16  # in an element
LEAST_VARIABLES = 64


def marked(x: Tensor, tag: int) -> Tensor:
    return x.roll((_TURNS + tag) * x.numel())


def off_tape(x: Tensor) -> Tensor:
    """The same to PyTorch, and zero on a tape, as is the gradient through it."""
    return marked(x, 0)


def is_off_tape(node: Node) -> bool:
    is_roll = node.name == "roll" and not any(node.args[2:])
    return is_roll and abs(node.args[1][0]) == _TURNS * node.size


def tag_of(node: Node) -> int:
    """Negative in a gradient, and zero for what is no mark."""
    if node.name != "roll" or any(node.args[2:]) or not node.size:
        return 0
    turns, rest = divmod(abs(shift := node.args[1][0]), node.size)
    return 0 if rest or turns <= _TURNS else (turns - _TURNS) * (1 if shift > 0 else -1)


def with_one_twin(nodes: list[Node]) -> list[Node]:
    """Each further derivative copies the marks that it passes. Keep the first of each tag, and the
    last twin, which is the gradient's.
    """
    marks = {tag_of(node): node for node in reversed(nodes) if tag_of(node) > 0}
    marks |= {tag_of(node): node for node in nodes if tag_of(node) < 0}

    def plain(node: Node) -> Node:
        return Node(aten.clone.default, node.args[:1], {}, node.outputs)

    return [node if marks.get(tag_of(node), node) is node else plain(node) for node in nodes]


def is_wide_map(node: Node) -> bool:
    """Whether some element of the result is a sum of many terms."""
    if node.name not in _MAPS or not node.size or node.result.dtype != torch.float64:
        return False
    if node.name in _SCATTERS:
        index = node.args[_SCATTERS[node.name]]
        return isinstance(index, Tensor) and bool(
            (index.flatten().bincount() >= _LEAST_TERMS).any()
        )
    if node.name in _SUMS:
        return node.args[0].shape.numel() >= _LEAST_TERMS * node.size
    terms = (
        node.args[1].shape[1:].numel() if node.name == "convolution" else node.args[-2].shape[-1]
    )
    return terms >= _LEAST_TERMS


def curved_maps(graph: Graph) -> list[Node]:
    """The wide maps of the first input that do not merely add to the outputs."""
    varying, is_curved, found = graph.varying(), set[int](), []
    for node in reversed(graph.varying_nodes()):
        operands = [ref.index for ref in node.operands if ref.index in varying]
        is_scaling = node.name == "mul" or (
            node.name == "div" and not isinstance(node.args[1], Ref)
        )
        is_linear = node.name in _LINEAR or (is_scaling and len(operands) == 1)
        feeds_curve = node.makes(is_curved)
        is_curved.update(operands if feeds_curve or not is_linear else ())
        found += [node] * (feeds_curve and is_wide_map(node))
    return found[::-1]
