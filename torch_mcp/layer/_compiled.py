"""A layer's compiled state. It is never stored or copied."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._checks import warn
from ..compat._pytorch import outside_transforms
from ..compiler._model import compile_problem
from ..compiler.tracing._captured import Opaque
from ..problems._base import Problem
from ..results._solution import SlowWarning, SolveWarning
from ..runtime._backends import Backends
from ._occupancy import Occupied, covers, widened
from ._prepared import PreparedCall

_KEPT = 8  # sets of patterns, and prepared calls
_MANY_RETRACES = 10


class Compiled(Opaque):
    """The compiled forms of a problem, one for each recent set of sparsity patterns."""

    def __init__(self, elastic: float | None, graphs: Any = None) -> None:
        self._elastic = elastic
        self.graphs = graphs
        self._recent: tuple[Backends, ...] = ()  # replaced whole, so threads need no lock
        self.calls: dict[object, PreparedCall] = {}  # by the shapes and dtypes of their tensors
        self._is_known_slow, self.trace_count = False, 0
        self._retraces = 0  # in a row, for changes in what the problem captures

    def sharing(self) -> "Compiled":
        """For a layer with other options."""
        twin = copy.copy(self)
        twin.calls = {}
        return twin

    def remember(self, key: object, call: PreparedCall) -> None:
        self.calls = dict([*self.calls.items(), (key, call)][-_KEPT:])

    def get(
        self,
        problem: Problem,
        patterns: dict[str, Tensor],
        kinds: Mapping[str, torch.dtype] | None = None,
        occupied: Occupied | None = None,
    ) -> tuple[Backends, list[Tensor]]:
        """The backends, and the live tensors that the problem captures."""
        recent, cause, occupied = self._recent, "", occupied or {}
        for backends in recent:
            model = backends.model
            is_alike = model.problem is problem and (not model.kinds or model.kinds == kinds)
            is_alike = is_alike and covers(model.occupied, occupied)
            if is_alike and _same_patterns(model.patterns, patterns):
                if (live := model.read_live()) is not None:
                    self._retraces = 0
                    return backends, live
                recent, cause = tuple(x for x in recent if x is not backends), model.watch.cause
        if recent and recent[0].model.problem is problem:
            occupied = widened(occupied, recent[0].model.occupied)
        backends = Backends(compile_problem(problem, patterns, kinds, self._elastic, occupied))
        if (live := backends.model.captured()) is None:
            raise ValueError(
                "The problem changes a tensor that it captures. Make it a pure function."
            )
        self._recent, self.calls = (backends, *recent[: _KEPT - 1]), {}
        self._retraces, self.trace_count = self._retraces + bool(cause), self.trace_count + 1
        if self._retraces == _MANY_RETRACES and cause:
            warn(
                f"The problem is traced again at every call, which is slow, because {cause} "
                "keeps changing. Pass what changes as a parameter.",
            )
        if backends.model.doubt:
            warn(backends.model.doubt, SolveWarning)
        if backends.model.slowness and not self._is_known_slow:
            self._is_known_slow = True
            warn(backends.model.slowness, SlowWarning)
        return backends, live


def _same_patterns(first: Mapping[str, Tensor], second: dict[str, Tensor]) -> bool:
    if first.keys() != second.keys():
        return False
    with outside_transforms():
        return all(torch.equal(first[name], second[name]) for name in second)
