"""Squares and roots that make or unmake a norm."""

import torch
from torch import Tensor

from ._graph import Graph, Invocation, Node, Ref, aten, axes


def without_squared_norms(graph: Graph) -> Graph:
    """`v.norm() ** 2` as a sum of squares, which unlike it has the right Hessian at zero. The
    graph itself if there is none.
    """
    makers = {ref.index: node for node in graph.varying_nodes() for ref in node.results}
    nodes = []
    for node in graph.nodes:
        base = base_of(node, 2)
        maker = makers.get(base.index) if base else None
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


def hidden_norms(graph: Graph) -> list[Node]:
    """The square roots of sums of squares."""
    squares, varying = _sums_of_squares(graph), graph.varying()
    roots = ((node, base_of(node, 0.5)) for node in graph.nodes)
    return [node for node, base in roots if base and base.index in squares.keys() & varying]


def with_norms(graph: Graph) -> Graph:
    """`(a**2 + b**2).sqrt()`, however it is spelled, as the norm that it is."""
    if not (roots := {id(node) for node in hidden_norms(graph)}):
        return graph
    squares, stacks = _sums_of_squares(graph), dict[int, Tensor]()

    def apply(node: Node, call: Invocation) -> object:
        if id(node) in roots:
            return torch.linalg.vector_norm(stacks[node.args[0].index], 2, -1)
        if node.outputs and node.outputs[0] and node.result.index in squares:
            operands = enumerate(node.args[:2])
            given = {
                k: stacks[x.index] for k, x in operands if isinstance(x, Ref) and x.index in stacks
            }
            stacks[node.result.index] = _stack(node, squares[node.result.index], call, given)
        return call()

    return graph.rewritten(apply)


def _sums_of_squares(graph: Graph) -> dict[int, str]:
    """By index, the values that are, each with how its operation makes one."""
    found: dict[int, str] = {}
    for node in graph.nodes:
        first, second = (*node.args, None, None)[:2]
        known = [isinstance(x, Ref) and x.index in found for x in (first, second)]
        if not (node.outputs and node.outputs[0] and node.result.dtype == torch.float64):
            continue
        keeps = {
            "dot": first is second,
            "add": all(known) and node.kwargs.get("alpha", 1) == 1,
            "mul": (known[0] and _is_positive(second)) or (known[1] and _is_positive(first)),
            "div": known[0] and _is_positive(second) and not node.kwargs,
            **dict.fromkeys(("sum", "mean"), known[0] and node.args[0].shape.numel() > 0),
        }
        if base_of(node, 2) or keeps.get(node.name):
            found[node.result.index] = "square" if base_of(node, 2) else node.name
    return found


def _is_positive(item: object) -> bool:
    return isinstance(item, int | float | Tensor) and bool((torch.as_tensor(item) > 0).all())


def _stack(node: Node, kind: str, call: Invocation, given: dict[int, Tensor]) -> Tensor:
    """What the node's result sums the squares of, along one more dimension. `given` has the same of
    the operands that are such sums, by position.
    """
    shape, args = node.result.shape, call.args
    if kind in ("square", "dot"):
        return args[0] if kind == "dot" else args[0][..., None]
    if kind == "add":
        return torch.cat([x.expand(*shape, -1) for x in given.values()], -1)
    if kind in ("mul", "div"):
        own = min(given)
        factor = torch.as_tensor(args[1 - own], dtype=torch.float64)
        return given[own] * factor[..., None] ** (0.5 if kind == "mul" else -0.5)
    dims = axes(args[0].shape, args[1] if len(args) > 1 else None)
    stack = given[0].movedim(dims, [d - 1 - len(dims) for d in range(len(dims))])
    count = args[0].numel() // shape.numel() if kind == "mean" else 1
    return stack.reshape(*shape, -1) * count**-0.5


def base_of(node: Node, exponent: float) -> Ref | None:
    """What the node raises to this power, if it does."""
    first, second = (*node.args, None, None)[:2]
    if node.op is aten.pow.Tensor_Scalar:
        power = second
    elif node.name == "mul" and isinstance(second, Ref) and first is second:
        power = 2
    else:
        power = 0.5 if node.name == "sqrt" else None
    return first if isinstance(first, Ref) and power == exponent else None
