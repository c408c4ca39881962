"""Running a graph on symbolic tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...compat._pytorch import decompositions, overload_name
from ..ir import _symbolic as sym
from ..ir._symbolic import Symbolic, add_into, current, lift, where
from ..tracing._graph import Graph, Node, Recorder, Ref, Untraceable, ValueDependence, refs_in
from ..tracing._marks import is_wide_map, tag_of
from ..tracing._promotion import map_leaves
from ._complex import Complex, apply_complex, involves_complex
from ._elementwise import ELEMENTWISE, wrap
from ._indexing import is_lookup, look_up
from ._rules import ACCUMULATES, MOVES, OTHERS

_NARROW = torch.int8, torch.uint8, torch.int16, torch.uint16, torch.int32, torch.uint32


def interpret(graph: Graph, inputs: Sequence[Symbolic | None], marks: bool) -> Symbolic:
    """The graph's one output, in the current expressions. `marks` marks each wide linear map."""

    def apply(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        try:
            result = args[0] if (tag := tag_of(node)) else _apply(node, args, kwargs)
        except Untraceable as reason:
            reason.operation = node.name
            raise
        if isinstance(result, Symbolic) and (tag or (marks and is_wide_map(node))):
            return Symbolic(current.get().marked(result.nodes.ravel(), tag).reshape(result.shape))
        return result

    try:
        return lift(graph.run(inputs, apply)[0])
    except KeyError as error:
        makers = (n for n in graph.nodes if error.args[0] in [x.index for x in refs_in(n.outputs)])
        name = next((node.name for node in makers), "an operation")
        reason = Untraceable(f"a further result of {name} has no tape rule")
        reason.operation = name
        raise reason from error


def _apply(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Every value is held as a float64, so other types are imitated or refused."""
    dtype = getattr(node.outputs[0], "dtype", torch.float64) if node.outputs else torch.float64
    if dtype.is_floating_point and dtype.itemsize == 1:
        raise Untraceable(f"{dtype} has no tape rule")
    if involves_complex(node):
        result = apply_complex(node, args, kwargs, _follow_rule)
        return _decompose(node, args, kwargs) if result is NotImplemented else result
    result = _follow_rule(node, args, kwargs)
    if dtype in _NARROW and isinstance(result, Symbolic) and node.name not in MOVES:
        return wrap(result, dtype)
    return result


def _follow_rule(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    name = node.name
    if name in ("max", "min") and overload_name(node.op) == "other":
        name += "imum"
    if name.removesuffix("_copy") in MOVES:
        name = name if name in MOVES else name.removesuffix("_copy")
    if is_lookup(name, node):
        return look_up(name, args, kwargs.get("alpha", 1))
    if name == "scatter" and isinstance(args[2], Symbolic) and "reduce" not in kwargs:
        return _write_by_index(*args)
    if name.endswith("index_put") and _is_symbolic(args[1]):
        if getattr(node.args[1][0], "dtype", None) != torch.bool:
            raise Untraceable("index_put has indices that depend on the inputs")
        return _write_by_mask(*args)
    if name in ACCUMULATES and (not name.endswith("index_put") or any(args[3:4])):
        return _accumulate(node.op, ACCUMULATES[name], args, kwargs)
    if name in MOVES and "reduce" not in kwargs:
        return _move(node.op, MOVES[name], args, kwargs)
    if name in ELEMENTWISE and "decimals" not in kwargs:
        return _map(name, node, args, kwargs)
    if name in OTHERS:
        if name in ("var", "sum") and node.op.namespace == "prims":
            kwargs = kwargs | ({"correction": args[2]} if len(args) > 2 else {})
            args = args[:2]
        return OTHERS[name](*args, **kwargs)
    return _decompose(node, args, kwargs)


def _is_symbolic(value: Any) -> bool:
    leaves: list[Any] = []
    map_leaves(leaves.append, value)
    return any(isinstance(leaf, Symbolic) for leaf in leaves)


def _map(name: str, node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Symbolic:
    is_boolean = getattr(node.outputs[0], "dtype", None) == torch.bool
    if name.startswith("bitwise") and not is_boolean:
        raise Untraceable(f"{name} on integers has no tape rule")
    result = ELEMENTWISE[name](*(None if x is None else lift(x) for x in args), **kwargs)
    result = result.expand(node.result.shape)
    return sym.unequal(result, 0) if is_boolean and name == "add" else result


def _refuse_varying_indices(op: Any, args: Sequence[Any]) -> None:
    if _is_symbolic(list(args)):
        raise Untraceable(f"{op} has indices that depend on the inputs")


def _move(op: Any, moved: tuple[int, ...], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Run the operation itself on the nodes' numbers."""

    def number(item: Any) -> Any:
        numbers = lift(item).as_tensor()
        return numbers if isinstance(item, Symbolic | Tensor) else numbers.item()

    numbered = [map_leaves(number, arg) if i in moved else arg for i, arg in enumerate(args)]
    _refuse_varying_indices(op, numbered)
    return map_leaves(lambda x: Symbolic(x.numpy().astype(np.int64)), op(*numbered, **kwargs))


def _accumulate(op: Any, position: int, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Symbolic:
    _refuse_varying_indices(op, args[1:position])
    base, terms = lift(args[0]), lift(args[position])
    numbers = 1 + torch.arange(base.nodes.size).reshape(base.shape)
    if position == 2:  # index_put broadcasts its values
        terms = terms.expand(torch.ops.aten.index(numbers, args[1]).shape)
    # The operation is linear, so its transpose sends each element's number to its terms.
    with torch.enable_grad():
        probe = torch.zeros(terms.shape, dtype=torch.float64, requires_grad=True)
        zeros = torch.zeros(base.shape, dtype=torch.float64)
        result = op(zeros, *args[1:position], probe, *args[position + 1 :])
        (targets,) = torch.autograd.grad((result * numbers).sum(), probe)
    return add_into(base, targets.long().numpy() - 1, kwargs.get("alpha", 1) * terms)


def _write_by_mask(base: Any, indices: list[Any], value: Any, accumulate: bool = False) -> Symbolic:
    mask = indices[0]
    if len(indices) > 1 or mask.shape != tuple(base.shape) or value.shape or accumulate:
        raise Untraceable("index_put has indices that depend on the inputs")
    return where(mask, value, base)


def _write_by_index(base: Any, dim: int, index: Symbolic, source: Any) -> Symbolic:
    """Scatter one element along `dim`, as the gradient of `max` does."""
    shape = list(base.shape)
    if not shape or list(index.shape) != [
        1 if d == dim % len(shape) else n for d, n in enumerate(shape)
    ]:
        raise Untraceable("scatter has indices that depend on the inputs")
    return where(sym.equal(index, np.indices(shape, sparse=True)[dim]), source, base)


def _decompose(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if node.op not in decompositions():
        raise Untraceable(f"{node.name} has no tape rule")
    examples: list[Tensor] = []

    def example(item: Any) -> Any:
        if not isinstance(item, Ref):
            return item
        examples.append(torch.ones(item.shape, dtype=item.dtype))
        return examples[-1]

    example_args, example_kwargs = map_leaves(example, (node.args, node.kwargs))
    values: list[Any] = []
    map_leaves(values.append, (args, kwargs))
    try:
        with Recorder(examples) as recorder:
            result = decompositions()[node.op](*example_args, **example_kwargs)
    except (RuntimeError, ValueDependence) as error:
        raise Untraceable(f"{node.name} has no tape rule") from error
    if result is NotImplemented:
        raise Untraceable(f"{node.name} has no tape rule")
    graph = recorder.graph(result if isinstance(result, tuple | list) else [result])
    if any(inner.op is node.op for inner in graph.nodes):
        raise Untraceable(f"{node.name} has no tape rule")
    outputs = graph.run(
        [value for value in values if isinstance(value, Symbolic | Complex)], _apply
    )
    return [
        lift(output) if isinstance(output, Tensor) and not output.is_complex() else output
        for output in outputs
    ]
