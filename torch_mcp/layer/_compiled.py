"""A layer's compiled state. It is never stored or copied."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..backends._backends import Backends
from ..compat._pytorch import outside_transforms
from ..compiler._captured import Opaque
from ..compiler._model import compile_problem, refuse_nesting, traces_alike
from ..compiler._trace import Trace
from ..problems._base import Problem
from ._repeat import Repeat

_KEPT = 8  # sets of patterns, and calls to repeat


class Compiled(Opaque):
    """The compiled forms of a problem, one for each recent set of sparsity patterns."""

    def __init__(self, elastic: float | None) -> None:
        self._elastic = elastic
        self._recent: tuple[Backends, ...] = ()  # replaced whole, so threads need no lock
        self._repeats: dict[Any, Repeat] = {}  # by signature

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
        recent = self._recent
        for backends in recent:
            trace = backends.model.trace
            is_alike = trace.problem is problem and (not trace.kinds or trace.kinds == kinds)
            if is_alike and _same_patterns(trace.patterns, patterns):
                if (live := trace.read_live()) is not None:
                    _warn_of_changed_numbers(trace)
                    return backends, live
                recent = tuple(other for other in recent if other is not backends)
        backends = Backends(compile_problem(problem, patterns, kinds, self._elastic))
        if (live := backends.model.trace.read_live()) is None:
            raise ValueError(
                "The problem changes a tensor that it captures. Make it a pure function."
            )
        self._recent, self._repeats = (backends, *recent[: _KEPT - 1]), {}
        return backends, live


def _warn_of_changed_numbers(trace: Trace) -> None:
    changed = trace.watch.changed_numbers()
    if changed and trace.graphs is not None and not traces_alike(trace):
        trace.watch.forget(changed)
        names = ", ".join(dict.fromkeys(map(trace.watch.name, changed)))
        warnings.warn(
            f"{names} changed after the problem was traced, and the layer keeps to the old value. "
            "Call layer.retrace() to read it again, or make it a parameter if it changes often.",
            stacklevel=9,
        )


def _same_patterns(first: Mapping[str, Tensor], second: dict[str, Tensor]) -> bool:
    if first.keys() != second.keys():
        return False
    with outside_transforms():
        return all(torch.equal(first[name], second[name]) for name in second)
