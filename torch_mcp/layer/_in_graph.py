"""A layer's call as `torch.compile(fullgraph=True)` and `torch.export` trace it: one operator.

What this calls must suit PyTorch 2.8's dynamo, which cannot follow a union in `isinstance` or a
named tuple's property.
"""

import itertools
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..compat._pytorch import constant_in_graphs, may_break_graph, stand_in_for
from ..problems._base import Layout
from ..problems._sparse import SparseValues
from ..results._parts import as_plain, from_plain
from ..results._solution import Solution
from ._arguments import flat_instances, kind_of, read_start
from ._description import Description, describe
from ._operators import solve_operator

if TYPE_CHECKING:
    from ._layer import MCPLayer

layers = weakref.WeakValueDictionary[str, "MCPLayer"]()  # by their handles
_numbers = itertools.count()


class Graphs:
    """What the graphs that hold one layer know of it. A new handle makes dynamo trace again."""

    def __init__(self, layer: "MCPLayer") -> None:
        self.handle = f"layer{next(_numbers)}"
        self.descriptions: dict[str, Description] = {}  # by the operator's key
        self.anchors: list[Any] = []  # of the last
        layers[self.handle] = layer


@constant_in_graphs
def must_stay_in_graph() -> bool:
    """Where the graph may break, the layer runs eagerly, and sees all that the model has done."""
    return torch.compiler.is_exporting() or not may_break_graph()


def solve_in_graph(layer: "MCPLayer", given: Sequence[object], init: object) -> Solution:
    problem, graphs = layer.problem, layer._compiled.graphs
    sparse = tuple(name for name, x in zip(problem.params, given) if isinstance(x, SparseValues))  # noqa: B905
    indices = [x.indices for x in given if isinstance(x, SparseValues)]
    values = [x.values if isinstance(x, SparseValues) else x for x in given]
    tensors = [x for x in values if isinstance(x, Tensor)]
    params, kinds = [], []
    for (name, shape), x in zip(problem.params.items(), values, strict=True):
        if not isinstance(x, Tensor):
            device = tensors[0].device if tensors else None
            widest = torch.float32 if device is not None and device.type == "mps" else torch.float64
            x = torch.as_tensor(x, dtype=kind_of(x) or widest, device=device)
        params.append(x if name in sparse else flat_instances(name, x, shape))
        kinds.append(None if x.is_floating_point() else x.dtype == torch.bool)
    key, (size, parts, *rest), cost_count, ways = _describe(graphs.handle, sparse, tuple(kinds))
    layout = Layout(size, from_plain(parts), *rest)
    captured = []
    for k, way in enumerate(ways):
        item = graphs.anchors[k]
        for is_attribute, step in way:
            item = getattr(item, step) if is_attribute else item[step]
        captured.append(item if torch.compiler.is_dynamo_compiling() else stand_in_for(item))
    if not key.startswith(graphs.handle):  # a recipe lacks this step
        params = problem._filled(params, sparse)
    dtypes = [x.dtype for x in tensors if x.is_floating_point()]
    dtype = torch.get_default_dtype()
    for k, own in enumerate(dtypes or [x.dtype for x in captured if x.requires_grad][:1]):
        dtype = torch.promote_types(dtype, own) if k else own
    inputs = [*params, *captured] or [torch.zeros(0)]  # an operator needs a tensor
    wanted = [k for k, x in enumerate(inputs) if x.requires_grad and torch.is_grad_enabled()]
    start = None if init is None else read_start(problem, layout, init)
    z, objective, residual, status, iterations, certificate, doubts, _ = solve_operator(
        key, inputs, indices, start, len(params), wanted, layout.size, cost_count, dtype
    )
    objective = objective if cost_count else None
    return Solution(z, status, residual, iterations, layout.parts, certificate, objective, doubts)


@constant_in_graphs
def _describe(handle: str, sparse: tuple[str, ...], are_boolean: tuple[bool | None, ...]) -> Any:
    layer = layers[handle]
    graphs, options = layer._compiled.graphs, layer._choices()._asdict()
    options = {name: getattr(layer, name) for name in (*options, "elastic") if name != "resumes"}
    kinds = {
        name: torch.bool if is_boolean else torch.int64
        for name, is_boolean in zip(layer.problem.params, are_boolean, strict=True)
        if is_boolean is not None and name not in sparse
    }
    found = describe(
        layer.problem, sparse, kinds, options if torch.compiler.is_exporting() else None
    )
    key = found.recipe or f"{handle}:{len(graphs.descriptions)}:{','.join(sparse)}"
    graphs.anchors = found.anchors
    if not found.recipe:
        graphs.descriptions[key] = found
    own = found.layout  # dynamo cannot look into a constant unless it is of built-in types
    layout = own.size, as_plain(own.parts), own.primal_count, own.leader
    return key, layout, found.cost_count, tuple(route.rest for route in found.routes)
