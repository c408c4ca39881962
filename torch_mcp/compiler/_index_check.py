"""Checking, before a solve, the indices that come from a problem's parameters."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .rules._indexing import given_indices
from .tracing._graph import Graph
from .tracing._trace import Trace


class IndexCheck:
    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        # One at a time and in order, since an index may itself be looked up.
        self._checks = [
            (k, replace(graph, outputs=[index.values]).only(slice(None)), index)
            for k, graph in enumerate(trace.graphs or ())
            for index in given_indices(graph)
        ]

    def __bool__(self) -> bool:
        return bool(self._checks)

    def __call__(self, inputs: Sequence[Tensor]) -> None:
        """Each input is `(batch, size)`, or `(1, size)` when all share it."""
        batch = max(map(len, inputs))
        for k, graph, (_, _, least, size) in self._checks:
            everywhere = functools.partial(self._indices, k, graph)
            found = torch.func.vmap(everywhere)([x.expand(batch, -1) for x in inputs])
            if len(wrong := ((found < least) | (found >= size)).nonzero()):
                read = zip(self._trace.problem.params, graph.inputs_read()[1:], strict=False)
                names = " and ".join(name for name, is_read in read if is_read) or "a buffer"
                raise IndexError(
                    f"An index from {names} is {found[tuple(wrong[0])]} in instance {wrong[0, 0]}, "
                    f"but must be from {least} to {size - 1} for what it looks up."
                )

    def count_wrong(self, *inputs: Tensor) -> Tensor:
        """For each check, in one instance. It can be traced."""
        counts = []
        for k, graph, (_, _, least, size) in self._checks:
            found = self._indices(k, graph, inputs)
            counts.append(((found < least) | (found >= size)).double().sum())
        return torch.stack(counts)

    def _indices(self, k: int, graph: Graph, inputs: Sequence[Tensor]) -> Tensor:
        trace = self._trace
        z, lagged = (inputs[0].new_zeros(n) for n in (trace.size, trace.lagged_count))
        return trace.at_every_place(k, functools.partial(trace.run, graph), z, lagged, inputs)[0]
