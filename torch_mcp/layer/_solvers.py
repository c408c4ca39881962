"""What an operator's key stands for."""

import functools
import json
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..compat._pytorch import is_transformed, outside_transforms, plain_copy
from ..compiler._recipe import read_recipe
from ..compiler.tracing._captured import follow, is_same
from ..problems._base import Problem
from ..problems._sparse import SparseValues
from ..results._solution import Solution
from ..runtime._backends import Backends
from ..runtime._methods import Homotopy
from . import _operators
from ._arguments import Start
from ._description import RECIPE_VERSION
from ._in_graph import layers
from ._layer import MCPLayer
from ._occupancy import Occupied

_MOST_RECIPES = 64
_CHANGED = (
    "What the problem captures has changed since this graph was compiled, or is assigned inside "
    "it. Call layer.retrace(), or pass that tensor to the layer as a parameter."
)


def _of_layer(
    key: str, params: Sequence[Tensor], indices: Sequence[Tensor], captured: Sequence[Tensor],
    start: Tensor | None,
) -> Solution:  # fmt: skip
    handle, _, sparse = key.split(":", 2)
    layer, live = layers[handle], {}
    found = layer._compiled.graphs.descriptions[key]
    for route, anchor, x in zip(found.routes, found.anchors, captured, strict=False):
        is_moved = route.lead is not None and follow(layer.problem, route.lead) is not anchor
        if route.is_live:
            live[route.key] = x
        if is_moved or not (route.is_live or is_same(x, follow(anchor, route.rest))):
            raise RuntimeError(_CHANGED)
    solution = _call(layer, params, sparse.split(","), indices, live, start)
    if solution.z.shape[-1] != found.layout.size:
        raise RuntimeError(_CHANGED)
    return solution


class _OfRecipe:
    def __init__(self, text: str) -> None:
        self._recipe = json.loads(text)
        self._layer: MCPLayer | None = None
        if (version := self._recipe["version"]) > RECIPE_VERSION:
            raise ValueError(
                f"This program's layer was exported in format {version}, and this release reads "
                f"formats up to {RECIPE_VERSION}. Upgrade torch_mcp."
            )

    def __call__(
        self, params: Sequence[Tensor], indices: Sequence[Tensor], captured: Sequence[Tensor],
        start: Tensor | None,
    ) -> Solution:  # fmt: skip
        if self._layer is None:
            options = dict(self._recipe["options"])
            if isinstance(options["method"], dict):
                options["method"] = Homotopy(**options["method"])
            with outside_transforms():
                weights = [plain_copy(x) if is_transformed(x) else x for x in captured]
                self._layer = MCPLayer(read_recipe(self._recipe["problem"], weights), **options)
        live: dict[object, Tensor] = {
            ((True, "weights"), (False, k)): x for k, x in enumerate(captured)
        }
        return _call(self._layer, params, self._recipe["sparse"], indices, live, start)


def _call(
    layer: MCPLayer, params: Sequence[Tensor], sparse: Sequence[str], indices: Sequence[Tensor],
    live: Mapping[object, Tensor], start: Tensor | None,
) -> Solution:  # fmt: skip
    def compiled(
        problem: Problem,
        patterns: dict[str, Tensor],
        kinds: Mapping[str, torch.dtype],
        occupied: Occupied,
    ) -> tuple[Backends, list[Tensor]]:
        backends, _ = layer._compiled.get(problem, patterns, kinds, occupied)
        if not live.keys() >= set(keys := backends.model.live_keys):
            raise RuntimeError(_CHANGED)
        return backends, [live[key] for key in keys]

    patterns = dict(zip(sparse, indices, strict=False))
    given = [
        SparseValues(patterns[name], x, shape) if name in patterns else x.view(x.shape[:-1] + shape)
        for (name, shape), x in zip(layer.problem.params.items(), params, strict=True)
    ]
    return layer._solve_read(given, None if start is None else Start(start), compiled)


_of_recipe = functools.lru_cache(_MOST_RECIPES)(_OfRecipe)


def register() -> None:
    _operators.find_solver[:] = [
        lambda key: _of_recipe(key) if key.startswith("{") else functools.partial(_of_layer, key)
    ]
