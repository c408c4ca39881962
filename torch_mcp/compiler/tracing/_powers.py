"""Squares and roots that make or unmake a norm."""

from typing import Any

import torch

from ._graph import Graph, Node, Ref

aten = torch.ops.aten


def without_squared_norms(graph: Graph) -> Graph:
    """`v.norm() ** 2` as a sum of squares, which unlike it has the right Hessian at zero. The
    graph itself if there is none.
    """
    makers, varying, nodes = _makers(graph), graph.varying(), []
    for node in graph.nodes:
        base = _base(node, 2)
        maker = makers.get(base.index) if base and base.index in varying else None
        if maker and maker.name == "abs":
            node = Node(aten.pow.Tensor_Scalar, (maker.args[0], 2), {}, node.outputs)
        elif maker and maker.name == "linalg_vector_norm" and maker.args[1:2] in ((), (2,)):
            v = maker.args[0]
            squares = Ref(-node.result.index, v.shape, v.dtype)
            nodes.append(Node(aten.pow.Tensor_Scalar, (v, 2), {}, [squares]))
            node = Node(
                aten.sum.dim_IntList, (squares, *(maker.args[2:] or [None])), {}, node.outputs
            )
        nodes.append(node)
    is_same = all(new is old for new, old in zip(nodes, graph.nodes, strict=False))
    return graph if is_same else Graph(graph.inputs, nodes, graph.outputs).only(slice(None))


def with_norms(graph: Graph) -> Graph:
    """`v.square().sum().sqrt()` as the norm that it is."""
    makers, nodes = _makers(graph), []
    for node in graph.nodes:
        total = makers.get(getattr(_base(node, 0.5), "index", None))
        squares = makers.get(total.args[0].index) if total and total.name == "sum" else None
        if total and squares and (v := _base(squares, 2)):
            node = Node(aten.linalg_vector_norm.default, (v, 2, *total.args[1:]), {}, node.outputs)
        nodes.append(node)
    return Graph(graph.inputs, nodes, graph.outputs)


def _makers(graph: Graph) -> dict[Any, Node]:
    return {ref.index: node for node in graph.nodes for ref in node.outputs if ref}


def _base(node: Node, exponent: float) -> Ref | None:
    """What the node raises to this power, if it does."""
    first, second = (*node.args, None, None)[:2]
    if node.op is aten.pow.Tensor_Scalar:
        power = second
    elif node.name == "mul" and isinstance(second, Ref) and first is second:
        power = 2
    else:
        power = 0.5 if node.name == "sqrt" else None
    return first if isinstance(first, Ref) and power == exponent else None
