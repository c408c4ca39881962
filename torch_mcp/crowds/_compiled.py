"""A crowd's compiled state. It is never stored or copied."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ..backends.native._clock import now
from ..compiler.tracing._captured import Opaque
from ..layer._batch import Batch, read_batch
from ..layer._compiled import Compiled
from ..problems._base import Problem
from ..runtime._backends import Backends
from ..runtime._choice import Request

_KEPT = 24  # problems, and capacities of large groups
_KEPT_VARIABLES = 200_000  # in those, besides the newest


class Problems(Opaque):
    """Each dict is replaced whole, so threads need no lock."""

    def __init__(self, elastic: float | None) -> None:
        self._elastic = elastic
        self._known: dict[object, tuple[Problem, Compiled]] = {}
        self._large: dict[object, Backends] = {}
        self.set_up_time = 0  # nanoseconds in all, which no deadline counts

    def read(
        self, key: object, make: Callable[[], Problem], given: Sequence[Tensor],
        init: Tensor | None, request: Request,
    ) -> Batch:  # fmt: skip
        began = now()
        if (found := self._known.get(key)) is None:
            found = make(), Compiled(self._elastic)
            self._known = dict([*self._known.items(), (key, found)][-_KEPT:])
        problem, compiled = found
        traces = compiled.trace_count
        batch = read_batch(problem, compiled.get, given, init, request)
        self.set_up_time += (now() - began) * (traces != compiled.trace_count)
        return batch

    def large(self, key: object, make: Callable[[], Backends]) -> Backends:
        began = now()
        found = self._large.get(key) or make()
        self.set_up_time += now() - began
        others = [x for x in self._large.items() if x[0] != key][-_KEPT:]
        while sum(backends.compiled.size for _, backends in others) > _KEPT_VARIABLES:
            others = others[1:]
        self._large = dict([*others, (key, found)])
        return found
