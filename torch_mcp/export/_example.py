"""The module and the instance that an export is given: what is read of them, and what refused."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..compat._pytorch import has_forward_hooks
from ..compiler._model import Model, compile_problem
from ..compiler.tracing._trace import CPU
from ..layer._arguments import read_arguments
from ..layer._batch import Batch, read_batch
from ..layer._layer import MCPLayer
from ..planning._receding import RecedingHorizon
from ..problems._base import Problem
from ..runtime._backends import Backends

_MOST_VALUES = 2_000_000  # in a tape and its inputs, each of which is some words of C


def checked_layer(module: object) -> MCPLayer:
    """The one that solves for this module. The C would lack any Python around it."""
    if not isinstance(module, MCPLayer | RecedingHorizon):
        raise TypeError(
            f"export_c takes an MCPLayer or a RecedingHorizon, got {type(module).__name__}. Export "
            "the layer that holds the problem. A crowd can be written as a TrajectoryGame."
        )
    layer = module
    if isinstance(layer, RecedingHorizon):
        _refuse_override(layer, RecedingHorizon, "plan")
        layer = layer.layer
    _refuse_override(layer, MCPLayer, "forward")
    if has_forward_hooks(layer):
        raise ValueError(
            "export_c cannot take a layer that has forward hooks, since the C would not run them. "
            "Remove them, and move any that change values into the problem."
        )
    return layer


def _refuse_override(module: object, base: type, method: str) -> None:
    if getattr(getattr(module, method), "__func__", None) is not getattr(base, method):
        raise TypeError(
            f"export_c cannot take this {type(module).__name__}, since the C would not run its own "
            f"`{method}`. Move that work into the problem, or export a plain {base.__name__}."
        )


def read_values(problem: Problem, given: Sequence[Any]) -> list[Tensor]:
    """Each parameter, flat."""
    values = read_arguments(problem, given).values
    for (name, x), own in zip(values.items(), given, strict=True):
        if x.shape[:-1].numel() != 1:
            raise ValueError(
                f"export_c takes one instance as its example, and {name} has the batch dimensions "
                f"{tuple(x.shape[:-1])}. Pass one of shape {problem.params[name]}."
            )
        if isinstance(own, Tensor) and not _keeps_its_order(own):
            raise ValueError(
                f"export_c takes the order of {name}'s entries from the example, and this "
                f"{own.layout} tensor's would change. Pass {name}.to_sparse_coo().coalesce(), or "
                "a SparseValues."
            )
    return list(values.values())


def _keeps_its_order(x: Tensor) -> bool:
    return x.is_coalesced() if x.is_sparse else x.layout in (torch.strided, torch.sparse_csr)


def read_example(layer: MCPLayer, given: Sequence[Any]) -> Batch:
    """With a trace of its own, in which every entry of a dense matrix may be other than zero."""

    def compiled(
        _: Problem, patterns: dict[str, Tensor], kinds: Mapping[str, torch.dtype], __: object
    ) -> tuple[Backends, list[Tensor]]:
        backends = Backends(_with_fewest_kinds(layer, patterns, kinds))
        if reason := _obstacle(backends):
            raise ValueError(f"export_c cannot take this problem, because {reason}")
        return backends, layer._as_held(backends.model.captured() or [])

    batch = read_batch(layer.problem, compiled, given, None, "simd")
    outline = batch.outline._replace(dtype=torch.float64, home=CPU, request="auto")
    return batch._replace(outline=outline)


def _with_fewest_kinds(
    layer: MCPLayer, patterns: dict[str, Tensor], kinds: Mapping[str, torch.dtype]
) -> Model:
    """A parameter is real if it can be, even though the example has whole numbers for it."""
    model = compile_problem(layer.problem, patterns, kinds, layer.elastic)
    for name in [key for key, kind in model.kinds.items() if kind is not torch.bool]:
        fewer = {key: kind for key, kind in model.kinds.items() if key != name}
        with contextlib.suppress(RuntimeError, IndexError, TypeError):
            model = compile_problem(layer.problem, patterns, fewer, layer.elastic)
    return model


def _obstacle(backends: Backends) -> str:
    problem = backends.compiled
    if not problem.has_tape:
        return f"it does not compile: {problem.obstacle}. docs/problems.md lists what does."
    if backends.choice.ordering is None:
        return "its factorization takes more than 30 million multiply-adds. Make it smaller."
    tape = problem.tape
    assert tape is not None
    count = tape.slot_count + len(tape.instructions) + len(tape.terms) + len(tape.pool)
    if count > _MOST_VALUES:
        return f"it has {count:,} values, and the limit is {_MOST_VALUES:,}. Make it smaller."
    return ""
