"""Leaving to PyTorch, once a call, the large computations that do not read z.

Each result becomes one more input. So it lies in memory, where kernels can read it as a matrix or a
table, it is not computed again at each place of a term, and autograd carries its gradient on.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ._graph import Graph, Node, Ref
from ._jumps import LOOKUPS
from ._marks import PRODUCTS
from ._promotion import leaves_in, map_leaves
from ._trace import CPU, Trace

_TABLES = {*LOOKUPS, "searchsorted", "bucketize"}
_VIEWS = {
    *"reshape t transpose permute expand select slice squeeze unsqueeze clone _to_copy".split()
}
_LEAST_READ = 100  # entries of a matrix or a table
_LEAST_WORK = {True: 2_000, False: 100_000}  # of anything else, in a term that is mapped or is not


class Hoisted:
    """A value that is computed from a trace's inputs."""

    def __init__(self, graph: Graph, may_be_nan: Sequence[int]) -> None:
        self.graph, self.shape = graph, graph.outputs[0].shape
        self.reads = [i for i, is_read in enumerate(graph.inputs_read()) if is_read]
        self._checked = [i for i in self.reads if i not in may_be_nan]

    def __call__(self, inputs: Sequence[Tensor]) -> Tensor:
        """Each has a row for every instance, or one for all, as the result does."""
        given = [inputs[i] for i in self.reads]
        if all(len(x) == 1 for x in given):
            return self._of_one(*(x[0] for x in given))[None]
        # The NaN of an instance that will be refused must not reach a shared input's gradient.
        dims = tuple(None if len(x) == 1 else 0 for x in given)
        is_bad = given[0].new_zeros(1, 1, dtype=torch.bool)
        for x in (inputs[i] for i in self._checked if len(inputs[i]) != 1):
            is_bad = is_bad | x.isnan().any(1, keepdim=True)
        given = [x[0] if len(x) == 1 else x.where(~is_bad, 0.5) for x in given]
        return torch.func.vmap(self._of_one, dims)(*given).where(~is_bad, torch.nan)

    def _of_one(self, *given: Tensor) -> Tensor:
        graph, values = self.graph, dict(zip(self.reads, given, strict=True))
        inputs = [
            values[i].reshape(x.shape) if i in values else None for i, x in enumerate(graph.inputs)
        ]
        with torch.autocast(given[0].device.type, enabled=False):
            return graph.replay(inputs, given[0].device)[0].flatten()


def hoist(trace: Trace) -> Trace:
    """The trace with further inputs, or itself if it gains nothing."""
    found: list[Hoisted] = []
    choices = []
    for term, graph in zip(trace.terms, trace.graphs or (), strict=False):
        chosen = {}
        for ref in _choose(graph, [*trace.rows(term)], term.steps is not None):
            part = replace(graph, inputs=graph.inputs[1:], outputs=[ref]).only(slice(None))
            twins = (k for k, other in enumerate(found) if _is_same(part, other.graph))
            if (number := next(twins, len(found))) == len(found):
                found.append(Hoisted(part, trace.may_be_nan))
            chosen[ref.index] = number
        choices.append(chosen)
    if not found:
        return trace
    example = [x[None] for x in trace.second_example()[1:]]
    try:
        examples = [hoisted(example)[0] for hoisted in found]
    except torch.linalg.LinAlgError:  # PyTorch would raise for a whole batch
        return trace
    result = copy.copy(trace)
    result.original, result.hoisted = trace.original or trace, found
    result.sizes = trace.sizes + [x.numel() for x in examples]
    result.live_examples = trace.live_examples + [x.to(CPU) for x in examples]
    result.graphs = [
        _reading(*pair, found) for pair in zip(trace.graphs or (), choices, strict=True)
    ]
    return result


def _is_same(first: Graph, second: Graph) -> bool:
    def bare(graph: Graph) -> Graph:
        pairs = zip(graph.inputs, graph.inputs_read(), strict=True)
        return replace(graph, inputs=[ref for ref, is_read in pairs if is_read])

    return first.inputs_read() == second.inputs_read() and bare(first).is_like(bare(second))


def _choose(graph: Graph, stepped: list[int], is_mapped: bool) -> list[Ref]:
    """The last values that are free of z, of stepped inputs and of computed indices."""
    bound = {graph.inputs[i].index for i in (0, *(1 + i for i in stepped))}
    makers: dict[int, Node] = {}
    chosen: dict[int, Ref] = {}
    for node in graph.nodes:
        has_index = any(ref.dtype == torch.int64 for ref in node.operands) or "linalg" in node.name
        if not has_index and not node.reads(bound):
            makers |= {ref.index: node for ref in node.results}
            continue
        bound.update(ref.index for ref in node.results)
        for ref in node.operands:
            while (maker := makers.get(ref.index)) and _is_view_of_value(maker):
                ref = maker.args[0]
            if ref.index not in makers or ref.dtype != torch.float64:
                continue
            is_matrix = node.name in PRODUCTS and sum(size > 1 for size in ref.shape) > 1
            is_read = (is_matrix or node.name in _TABLES) and ref.shape.numel() >= _LEAST_READ
            if is_read or _work(ref, makers) >= _LEAST_WORK[is_mapped]:
                chosen[ref.index] = ref
    return list(chosen.values())


def _is_view_of_value(node: Node) -> bool:
    """And not of a constant."""
    return node.name in _VIEWS and isinstance(node.args[0], Ref)


def _work(ref: Ref, makers: dict[int, Node]) -> int:
    waiting, met = [ref.index], {}
    while waiting:
        if (node := makers.get(waiting.pop())) and id(node) not in met:
            depth = node.args[-2].shape[-1] if node.name in PRODUCTS - {"convolution"} else 1
            met[id(node)] = node.size * depth * (node.name not in _VIEWS)
            waiting += (operand.index for operand in node.operands)
    return sum(met.values())


def _reading(graph: Graph, chosen: dict[int, int], found: list[Hoisted]) -> Graph:
    """The graph that takes these values as inputs."""
    refs = leaves_in([graph.inputs, *(node.results for node in graph.nodes)], Ref)
    last = max(abs(ref.index) for ref in refs)
    added = [Ref(last + 1 + k, x.shape, torch.float64) for k, x in enumerate(found)]

    def renamed(item: object) -> object:
        return added[chosen[item.index]] if isinstance(item, Ref) and item.index in chosen else item

    nodes = [node.mapped(renamed) for node in graph.nodes]
    return Graph(graph.inputs + added, nodes, map_leaves(renamed, graph.outputs)).only(slice(None))
