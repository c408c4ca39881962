"""Running a graph on symbolic tensors."""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import torch
from torch import Tensor

from ...compat._pytorch import decompositions, overload_name
from .._symbolic import Symbolic, add_into, lift
from ..tracing._graph import Graph, Node, Recorder, Ref, Untraceable, ValueDependence
from ..tracing._promotion import map_leaves
from ._elementwise import ELEMENTWISE, wrap
from ._lookups import is_lookup, look_up
from ._rules import ACCUMULATES, MOVES, OTHERS
from ._wide import Scope, current, elementwise, is_weight

# Past these, differentiating the expressions takes longer than `torch.func` takes to solve.
MAX_PRODUCT_TERMS, MAX_SWEPT_TERMS, MAX_ELEMENTS = 150_000, 5_000_000, 10_000_000
_COST_OF_COMPILING = 50  # a term that becomes machine code counts this many times

PRODUCTS = {"mm", "mv", "bmm", "addmm", "addmv", "baddbmm"}
_NARROW = torch.int8, torch.uint8, torch.int16, torch.uint16, torch.int32, torch.uint32


def interpret(graph: Graph, inputs: Sequence[Symbolic], scope: Scope) -> ca.SX:
    """The graph's one output as a flat expression. The first input is what varies."""
    budget = _Budget(math.prod(inputs[0].shape), _COST_OF_COMPILING if scope.is_mapped else 1)

    def apply(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        budget.spend(node, args)
        return _apply(node, args, kwargs)

    token = current.set(scope)
    try:
        return lift(graph.run(inputs, apply)[0]).data
    except KeyError as error:
        raise Untraceable("an auxiliary result of an operation has no tape rule") from error
    finally:
        current.reset(token)


class _Budget:
    """Refuses an operation that would make the expressions huge."""

    def __init__(self, variables: int, weight: int) -> None:
        self.weight = weight
        self.variables, self.terms, self.widest, self.elements = variables, 0, 0, 0

    def spend(self, node: Node, args: tuple[Any, ...]) -> None:
        name, size = node.name, node.size
        factors = (x.reshape(x.shape[1:]) if x.shape[:-2] == (1,) else x for x in args[-2:])
        if name in PRODUCTS and not any(map(is_weight, factors)):
            width = product_width(node)
            self.terms, self.widest = self.terms + int(size * width), max(self.widest, int(width))
        elif name == "convolution":
            self.terms += size * math.prod(node.args[1].shape[1:])
        sweeps = min(self.widest, self.variables)  # over the terms, for a dense Jacobian
        terms = self.weight * self.terms
        if terms > MAX_PRODUCT_TERMS or terms * sweeps > MAX_SWEPT_TERMS:
            raise Untraceable(f"its tape would be huge (over {self.terms:,} terms in products)")
        if name not in MOVES and name != "_to_copy":
            self.elements += size
        if self.elements > MAX_ELEMENTS:
            raise Untraceable(f"its tape would be huge (over {self.elements:,} operations)")


def product_width(node: Node) -> float:
    """The non-zero terms in each element of a product."""
    left, right = node.args[-2:]
    return left.shape[-1] * _density(left) * _density(right)


def _density(factor: Ref | Tensor) -> float:
    return 1.0 if isinstance(factor, Ref) else int(factor.count_nonzero()) / max(factor.numel(), 1)


def _apply(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Every value is held as a float64, so other types are imitated or refused."""
    dtype = getattr(node.outputs[0], "dtype", torch.float64) if node.outputs else torch.float64
    if dtype.is_complex or (dtype.is_floating_point and dtype.itemsize == 1):
        raise Untraceable(f"{dtype} has no tape rule")
    result = _follow_rule(node, args, kwargs)
    if dtype in _NARROW and isinstance(result, Symbolic) and node.name not in MOVES:
        return elementwise(lambda x: wrap(x, dtype), result)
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
        if node.op.namespace == "prims" and name in ("var", "sum"):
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

    def rule(*columns: Any) -> Any:
        given = iter(columns)
        result = ELEMENTWISE[name](*(None if a is None else next(given) for a in args), **kwargs)
        return result != 0 if is_boolean and name == "add" else result

    return elementwise(rule, *(arg for arg in args if arg is not None))


def _refuse_varying_indices(op: Any, args: Sequence[Any]) -> None:
    if _is_symbolic(list(args)):
        raise Untraceable(f"{op} has indices that depend on the inputs")


def _move(op: Any, moved: tuple[int, ...], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Run the operation itself on element numbers, where 0 stands for a zero, then gather."""
    sources: list[Symbolic] = []
    count = 1

    def number(item: Any) -> Any:
        nonlocal count
        source = lift(item)
        numbers = source.numbers(count).double()
        sources.append(source)
        count += numbers.numel()
        return numbers if isinstance(item, Symbolic | Tensor) else numbers.item()

    numbered = [map_leaves(number, arg) if i in moved else arg for i, arg in enumerate(args)]
    _refuse_varying_indices(op, numbered)

    def gather(numbers: Tensor) -> Symbolic:
        if len(sources) == 1 and numbers.all():  # spares a copy, and keeps a view a view
            return sources[0].take(numbers - 1)
        return Symbolic(ca.densify(ca.vertcat(0, *(x.data for x in sources))), ()).take(numbers)

    return map_leaves(gather, op(*numbered, **kwargs))


def _accumulate(op: Any, position: int, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Symbolic:
    _refuse_varying_indices(op, args[1:position])
    base, terms = lift(args[0]), lift(args[position])
    if position == 2:  # index_put broadcasts its values
        terms = terms.expand(torch.ops.aten.index(base.numbers(), args[1]).shape)
    # The operation is linear, so its transpose sends each element's number to its terms.
    with torch.enable_grad():
        probe = torch.zeros(terms.shape, dtype=torch.float64, requires_grad=True)
        zeros = torch.zeros(base.shape, dtype=torch.float64)
        result = op(zeros, *args[1:position], probe, *args[position + 1 :])
        (targets,) = torch.autograd.grad((result * base.numbers(1)).sum(), probe)
    scaled = Symbolic(kwargs.get("alpha", 1) * terms.data, terms.shape)
    return add_into(base, targets.long() - 1, scaled)


def _write_by_mask(base: Any, indices: list[Any], value: Any, accumulate: bool = False) -> Symbolic:
    mask = indices[0]
    if len(indices) > 1 or mask.shape != tuple(base.shape) or value.shape or accumulate:
        raise Untraceable("index_put has indices that depend on the inputs")
    return elementwise(ca.if_else, mask, value, base)


def _write_by_index(base: Any, dim: int, index: Symbolic, source: Any) -> Symbolic:
    """Scatter one element along `dim`, as the gradient of `max` does."""
    shape = list(base.shape)
    if not shape or list(index.shape) != [
        1 if d == dim % len(shape) else n for d, n in enumerate(shape)
    ]:
        raise Untraceable("scatter has indices that depend on the inputs")
    positions = torch.arange(shape[dim]).reshape([-1] + [1] * (len(shape) - 1)).movedim(0, dim)
    return elementwise(ca.if_else, elementwise(ca.eq, index, positions), source, base)


def _decompose(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if node.op not in decompositions():
        raise Untraceable(f"{node.op} has no tape rule")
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
        raise Untraceable(f"{node.op} has no tape rule") from error
    if result is NotImplemented:
        raise Untraceable(f"{node.op} has no tape rule")
    graph = recorder.graph(result if isinstance(result, tuple | list) else [result])
    if any(inner.op is node.op for inner in graph.nodes):
        raise Untraceable(f"{node.op} has no tape rule")
    outputs = graph.run([value for value in values if isinstance(value, Symbolic)], _apply)
    return [None if output is None else lift(output) for output in outputs]
