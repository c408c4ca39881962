"""A layer's compiled state. It is never stored or copied."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..backends._backends import Backends
from ..compat._pytorch import outside_transforms
from ..compiler._captured import Opaque
from ..compiler._isolation import refuse_nesting
from ..compiler._model import compile_problem
from ..problems._base import Problem
from ..results._solution import SolveWarning
from ._repeat import Repeat

_KEPT = 8  # sets of patterns, and calls to repeat
_MANY_RETRACES = 10


class Compiled(Opaque):
    """The compiled forms of a problem, one for each recent set of sparsity patterns."""

    def __init__(self, elastic: float | None) -> None:
        self._elastic = elastic
        self._recent: tuple[Backends, ...] = ()  # replaced whole, so threads need no lock
        self._repeats: dict[Any, Repeat] = {}  # by signature
        self._retraces = 0  # in a row, for changes in what the problem captures

    def repeat(self, key: Any) -> Repeat | None:
        refuse_nesting()
        return self._repeats.get(key)

    def remember(self, key: Any, repeat: Repeat | None) -> None:
        others = [pair for pair in self._repeats.items() if pair[0] != key]
        self._repeats = dict([(key, repeat), *others[: _KEPT - 1]] if repeat else others)

    def get(
        self,
        problem: Problem,
        patterns: dict[str, Tensor],
        kinds: Mapping[str, torch.dtype] | None = None,
    ) -> tuple[Backends, list[Tensor]]:
        """The backends, and the live tensors that the problem captures."""
        refuse_nesting()
        recent, cause = self._recent, ""
        for backends in recent:
            trace, watch = backends.model.trace, backends.model.watch
            is_alike = trace.problem is problem and (not trace.kinds or trace.kinds == kinds)
            if is_alike and _same_patterns(trace.patterns, patterns):
                live, is_quiet = trace.read_live(), watch.is_quiet()
                if live is not None and not is_quiet:
                    live = trace.read_live() if watch.holds() else None
                if live is not None:
                    self._retraces = 0
                    return backends, live
                recent, cause = tuple(x for x in recent if x is not backends), watch.cause
        backends = Backends(compile_problem(problem, patterns, kinds, self._elastic))
        if (live := backends.model.trace.read_live()) is None:
            raise ValueError(
                "The problem changes a tensor that it captures. Make it a pure function."
            )
        self._recent, self._repeats = (backends, *recent[: _KEPT - 1]), {}
        self._retraces += bool(cause)
        if self._retraces == _MANY_RETRACES and cause:
            warnings.warn(
                f"The problem is traced again at every call, which is slow, because {cause} "
                "keeps changing. Pass what changes as a parameter.",
                stacklevel=8,
            )
        if backends.model.doubt:
            warnings.warn(backends.model.doubt, SolveWarning, stacklevel=8)
        return backends, live


def _same_patterns(first: Mapping[str, Tensor], second: dict[str, Tensor]) -> bool:
    if first.keys() != second.keys():
        return False
    with outside_transforms():
        return all(torch.equal(first[name], second[name]) for name in second)
