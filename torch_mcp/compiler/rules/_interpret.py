"""Running a graph on symbolic tensors."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...compat._pytorch import decompositions, overload_name
from ..ir import _symbolic as sym
from ..ir._symbolic import Array, Operand, Symbolic, add_into, current, lift, where
from ..tracing._graph import Graph, Invocation, Node, Recorder, Ref, Untraceable, ValueDependence
from ..tracing._marks import is_off_tape, is_wide_map, tag_of
from ..tracing._promotion import as_sequence, leaves_in, map_leaves
from ._complex import Complex, apply_complex
from ._elementwise import ELEMENTWISE, wrap
from ._indexing import is_lookup, look_up
from ._rules import ACCUMULATES, MOVES, OTHERS

_NARROW = torch.int8, torch.uint8, torch.int16, torch.uint16, torch.int32, torch.uint32


def interpret(graph: Graph, inputs: Sequence[Symbolic | None], marks: bool) -> Symbolic:
    """The graph's one output, in the current expressions. `marks` marks each wide linear map."""

    def apply(node: Node, call: Invocation) -> object:
        if is_off_tape(node):
            return lift(0).expand(node.result.shape)
        try:
            result = call.args[0] if (tag := tag_of(node)) else _apply(node, call)
        except Untraceable as reason:
            reason.operation = node.name
            raise
        if isinstance(result, Symbolic) and (tag or (marks and is_wide_map(node))):
            return Symbolic(current.get().marked(result.nodes.ravel(), tag).reshape(result.shape))
        return result

    try:
        return lift(graph.run(inputs, apply)[0])
    except KeyError as error:
        makers = (n for n in graph.nodes if n.makes(error.args))
        name = next((node.name for node in makers), "an operation")
        reason = Untraceable(f"a further result of {name} has no tape rule")
        reason.operation = name
        raise reason from error


def _apply(node: Node, call: Invocation) -> object:
    """Every value is held as a float64, so other types are imitated or refused."""
    dtype = getattr(node.outputs[0], "dtype", torch.float64) if node.outputs else torch.float64
    if dtype.is_floating_point and dtype.itemsize == 1:
        raise Untraceable(f"{dtype} has no tape rule")
    if node.involves_complex:
        result = apply_complex(node, call, _follow_rule)
        return _decompose(node, call) if result is None else result
    result = _follow_rule(node, call)
    if dtype in _NARROW and isinstance(result, Symbolic) and node.name not in MOVES:
        return wrap(result, dtype)
    return result


def _follow_rule(node: Node, call: Invocation) -> object:
    name = node.name
    args, kwargs = call.args, call.keywords
    if name in ("max", "min") and overload_name(node.op) == "other":
        name += "imum"
    if name.removesuffix("_copy") in MOVES:
        name = name if name in MOVES else name.removesuffix("_copy")
    if is_lookup(name, node):
        return look_up(name, args, kwargs.get("alpha", 1))
    if name == "scatter" and isinstance(args[2], Symbolic) and "reduce" not in kwargs:
        return _write_by_index(*args)
    if name.endswith("index_put") and leaves_in(args[1], Symbolic):
        return _write_by_mask(getattr(node.args[1][0], "dtype", None), *args)
    if name in ACCUMULATES and (not name.endswith("index_put") or any(args[3:4])):
        return _accumulate(call, ACCUMULATES[name])
    if name in MOVES and "reduce" not in kwargs:
        return _move(call, MOVES[name])
    if name in ELEMENTWISE and "decimals" not in kwargs:
        return _map(name, node, call)
    if name in OTHERS:
        if name in ("var", "sum") and str(node.op).startswith("prims."):
            kwargs = kwargs | ({"correction": args[2]} if len(args) > 2 else {})
            args = args[:2]
        return OTHERS[name](*args, **kwargs)
    return _decompose(node, call)


def _map(name: str, node: Node, call: Invocation) -> Symbolic:
    is_boolean = getattr(node.outputs[0], "dtype", None) == torch.bool
    if name.startswith("bitwise") and not is_boolean:
        raise Untraceable(f"{name} on integers has no tape rule")
    operands = (None if x is None else lift(x) for x in call.args)
    result = ELEMENTWISE[name](*operands, **call.keywords).expand(node.result.shape)
    return sym.unequal(result, 0) if is_boolean and name == "add" else result


def _refuse_varying_indices(op: object, args: Sequence[object]) -> None:
    if leaves_in(args, Symbolic):
        raise Untraceable(f"{op} has indices that depend on the inputs")


def _move(call: Invocation, moved: tuple[int, ...]) -> object:
    """Run the operation itself on the nodes' numbers."""

    def number(item: Operand) -> Tensor | float:
        numbers = lift(item).as_tensor()
        return numbers if isinstance(item, Symbolic | Tensor) else numbers.item()

    numbered = [map_leaves(number, x) if i in moved else x for i, x in enumerate(call.args)]
    _refuse_varying_indices(call.func, numbered)
    found = call.func(*numbered, **call.keywords)
    return map_leaves(lambda x: Symbolic(x.numpy().astype(np.int64)), found)


def _accumulate(call: Invocation, position: int) -> Symbolic:
    args = call.args
    _refuse_varying_indices(call.func, args[1:position])
    base, terms = lift(args[0]), lift(args[position])
    numbers = 1 + torch.arange(base.nodes.size).reshape(base.shape)
    if position == 2:  # index_put broadcasts its values
        terms = terms.expand(torch.ops.aten.index(numbers, args[1]).shape)
    # The operation is linear, so its transpose sends each element's number to its terms.
    with torch.enable_grad():
        probe = torch.zeros(terms.shape, dtype=torch.float64, requires_grad=True)
        zeros = torch.zeros(base.shape, dtype=torch.float64)
        result = call.func(zeros, *args[1:position], probe, *args[position + 1 :])
        (targets,) = torch.autograd.grad((result * numbers).sum(), probe)
    return add_into(base, targets.long().numpy() - 1, call.keywords.get("alpha", 1) * terms)


def _write_by_mask(
    dtype: torch.dtype | None, base: Array, indices: list[Array], value: Array,
    accumulate: bool = False,
) -> Symbolic:  # fmt: skip
    """`dtype` is that of the first index."""
    is_mask = dtype == torch.bool and len(indices) == 1 and indices[0].shape == tuple(base.shape)
    if not is_mask or value.shape or accumulate:
        raise Untraceable("index_put has indices that depend on the inputs")
    return where(indices[0], value, base)


def _write_by_index(base: Array, dim: int, index: Symbolic, source: Operand) -> Symbolic:
    """Scatter one element along `dim`, as the gradient of `max` does."""
    shape = list(base.shape)
    if not shape or list(index.shape) != [
        1 if d == dim % len(shape) else n for d, n in enumerate(shape)
    ]:
        raise Untraceable("scatter has indices that depend on the inputs")
    return where(sym.equal(index, np.indices(shape, sparse=True)[dim]), source, base)


def _decompose(node: Node, call: Invocation) -> object:
    no_rule = Untraceable(f"{node.name} has no tape rule")
    if node.op not in decompositions():
        raise no_rule
    examples = [torch.ones(ref.shape, dtype=ref.dtype) for ref in node.operands]
    unused = iter(examples)
    example = node.mapped(lambda item: next(unused) if isinstance(item, Ref) else item)
    try:
        with Recorder(examples) as recorder:
            result = decompositions()[node.op](*example.args, **example.kwargs)
    except (RuntimeError, ValueDependence) as error:
        raise no_rule from error
    if result is NotImplemented:
        raise no_rule
    graph = recorder.graph(as_sequence(result))
    if any(inner.op is node.op for inner in graph.nodes):
        raise no_rule
    outputs = graph.run(leaves_in((call.args, call.keywords), (Symbolic, Complex)), _apply)
    return [
        lift(output) if isinstance(output, Tensor) and not output.is_complex() else output
        for output in outputs
    ]
