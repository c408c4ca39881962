"""A problem as JSON: its recorded operations, with nothing of the user's Python.

An exported program holds this text, so a process that lacks the user's code can solve the problem.
"""

import base64
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..compat._pytorch import OpOverload, pure_signature
from ..problems._affine import LCP, QP
from ..problems._base import Lagrangian, Layout, Opening, Problem, Stepped, Term
from ..results._parts import as_plain, from_plain
from .tracing._captured import Opaque
from .tracing._graph import Graph, Node, Ref
from .tracing._trace import Trace

# A recipe comes from a file, so it may name only these constants, and pure operations of these
# libraries that make tensors from tensors or are among the factories.
_CONSTANTS = torch.dtype, torch.layout, torch.memory_format
_LIBRARIES = "aten", "prims"
_FACTORIES = (
    "arange empty empty_strided eye full linspace logspace ones scalar_tensor zeros".split()
)


def write_recipe(trace: Trace) -> dict[str, object]:
    problem, layout = trace.problem, trace.layout
    if isinstance(problem, QP):
        return {"QP": [problem.n, problem.n_ineq, problem.n_eq, "lower" in problem.params]}
    if isinstance(problem, LCP):
        return {"LCP": [problem.n]}
    if trace.graphs is None or trace.patterns:
        obstacle = trace.obstacle or f"its parameter {min(trace.patterns)} is sparse"
        raise ValueError(
            f"The problem cannot be exported, because {obstacle}. Use torch.compile, or torch.save."
        )
    live = cast(list[Tensor], [captured.read(problem) for captured in trace.live])
    leaders = {t.lagrangian: t for t in trace.terms if t.lagrangian and t.output == "f"}
    numbers: dict[object, int] = {lagrangian: k for k, lagrangian in enumerate(leaders)}
    terms = [
        [
            t.output,
            graph,
            t.reads,
            t.writes,
            t.steps,
            numbers.get(t.lagrangian),
            t.mirrors,
            t.source,
        ]
        for t, graph in zip(trace.terms, trace.graphs, strict=True)
    ]
    return {
        "params": problem.params,
        "stepped": problem._stepped(),
        "inequalities": problem._inequalities,
        "stops_gradient": trace.stops_gradient,
        "layout": [
            layout.size,
            as_plain(layout.parts),
            layout.primal_count,
            layout.leader,
            layout.opening,
        ],
        "slope_count": layout.slope_count,
        "lagrangians": _plain([[x.own, trace.record_parts(t, live)] for x, t in leaders.items()]),
        "terms": _plain(terms),
    }


def read_recipe(recipe: dict[str, Any], weights: Sequence[Tensor]) -> Problem:
    """`weights` are examples of the live tensors."""
    if "QP" in recipe:
        return QP(*recipe["QP"])
    return LCP(*recipe["LCP"]) if "LCP" in recipe else Recorded(recipe, weights)


class _Records(Opaque):
    def __init__(self, recipe: dict[str, Any]) -> None:
        size, parts, primal_count, leader, opening = recipe["layout"]
        opening = opening and Opening(tuple(opening[0]), opening[1])
        slope_count = recipe.get("slope_count", 0)
        self.layout = Layout(size, from_plain(parts), primal_count, leader, opening, slope_count)
        self.stepped = {int(k): Stepped(*x) for k, x in recipe["stepped"].items()}
        self.lagrangians, self.terms = _rich(recipe["lagrangians"]), _rich(recipe["terms"])


class Recorded(Problem):
    def __init__(self, recipe: dict[str, Any], weights: Sequence[Tensor]) -> None:
        super().__init__(recipe["params"])
        self._records, self._inequalities = _Records(recipe), tuple(recipe["inequalities"])
        self._stops_gradient = recipe["stops_gradient"]
        with torch.inference_mode(False):
            self.weights = [nn.Parameter(x.detach().cpu().clone()) for x in weights]

    def _layout(self, *params: object) -> Layout:
        return self._records.layout

    def _stepped(self) -> dict[int, Stepped]:
        return self._records.stepped

    def _terms(self, layout: Layout) -> list[Term]:
        lagrangians = {
            k: Lagrangian(functools.partial(self._replay, graph), own)
            for k, (own, graph) in enumerate(self._records.lagrangians)
        }
        terms = []
        for output, graph, reads, writes, steps, k, mirrors, source in self._records.terms:
            function, lagrangian = functools.partial(self._result, graph), lagrangians.get(k)
            terms.append(
                Term(output, function, reads, writes, steps, lagrangian, mirrors, 0, source)
            )
        return terms

    def _replay(self, graph: Graph, *inputs: Tensor) -> list[Tensor]:
        return graph.replay([*(x.reshape(-1) for x in inputs), *self.weights], inputs[0].device)

    def _result(self, graph: Graph, *inputs: Tensor) -> Tensor:
        return self._replay(graph, *inputs)[0]


def _plain(item: object) -> object:
    """What JSON lacks becomes a dict with one key, its kind."""
    if isinstance(item, Graph):
        nodes = [
            [str(_operation(str(n.op))), n.args, list(n.kwargs.items()), n.outputs]
            for n in item.nodes
        ]
        return {"graph": _plain([item.inputs, nodes, item.outputs])}
    if isinstance(item, Ref):
        return {"ref": _plain([item.index, item.shape, item.dtype])}
    if isinstance(item, Tensor):
        array = item.detach().cpu().resolve_conj().resolve_neg().numpy()
        return {
            "tensor": [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]
        }
    if isinstance(item, _CONSTANTS):
        return {"torch": str(item).removeprefix("torch.")}
    if isinstance(item, torch.device):
        return {"device": None}
    if isinstance(item, complex):
        return {"complex": [item.real, item.imag]}
    return [_plain(x) for x in item] if isinstance(item, list | tuple) else item


def _rich(item: object) -> Any:
    if not isinstance(item, dict):
        return [_rich(x) for x in item] if isinstance(item, list) else item
    ((kind, plain),) = item.items()
    return _READERS[kind](*_rich(plain)) if isinstance(plain, list) else _READERS[kind](plain)


def _graph(inputs: list[Ref], nodes: list[list[Any]], outputs: list[Ref | Tensor]) -> Graph:
    return Graph(
        inputs, [Node(_operation(f), tuple(a), dict(k), o) for f, a, k, o in nodes], outputs
    )


def _operation(name: str) -> OpOverload:
    library, *path = name.split(".")
    if library in _LIBRARIES and len(path) == 2:
        found = getattr(getattr(getattr(torch.ops, library), path[0], None), path[1], None)
        if signature := pure_signature(found):
            takes, gives = signature
            if gives and (takes or path[0] in _FACTORIES):
                return cast(OpOverload, found)
    raise ValueError(
        f"An exported problem may hold only PyTorch's own pure operations on tensors, and {name!r} "
        "is none. Use torch.compile, or torch.save."
    )


def _constant(name: str) -> torch.dtype | torch.layout | torch.memory_format:
    if not isinstance(found := vars(torch).get(name), _CONSTANTS):
        raise ValueError(f"An exported problem may name only a dtype or a layout, got {name!r}.")
    return found


def _tensor(dtype: str, shape: list[int], data: str) -> Tensor:
    return torch.tensor(np.frombuffer(base64.b64decode(data), dtype).reshape(shape))


_READERS: dict[str, Callable[..., object]] = {
    "graph": _graph,
    "ref": lambda index, shape, dtype: Ref(index, torch.Size(shape), dtype),
    "tensor": _tensor,
    "torch": _constant,
    "device": lambda _: torch.device("cpu"),
    "complex": complex,
}
