"""Whether a trace still describes its problem.

Recording the problem again is what decides. That is slow, so it waits for one of two signs: a
change in the surroundings, or other values from the user's functions, which are asked now and then.
A question costs as much as a hundred small solves. So it is asked by the clock, and at calls 2, 4,
8 and so on only if the functions may read something that the surroundings lack.
"""

import contextlib
import time
from collections import Counter
from collections.abc import Iterable

import torch

from ..._checks import warn
from ._captured import Opaque, Path
from ._isolation import in_isolation, one_at_a_time
from ._surroundings import Surroundings, spell
from ._trace import Trace, survey

# Changes of one place that are all looked into. A count of steps is then looked into ever less.
_PATIENCE = 8
# The time between two questions to the functions, over the time that one takes. It is shorter
# while a change has not been looked into.
_REST, _UNEASY_REST = 1000, 10


class Watch(Opaque):
    asks = True  # the functions, now and then. A call with a deadline has no time for that

    def __init__(self, trace: Trace) -> None:
        self._traces = [trace, *filter(None, [trace.original])]
        self._trace = self._traces[-1]
        self._surroundings = Surroundings(trace.problem, trace.met_numpy)
        self._reference = self._trace  # as the problem was when it was last recorded
        self._counts: Counter[Path] = Counter()
        self._pending: dict[Path, bool] = {}  # changes since then, and whether of numbers
        self._named: set[Path] = set()  # numbers that a warning has named
        self._calls, self._asked, self._cost = 1, 0.0, trace.sampling_time
        self._is_busy = False
        self.cause = ""  # what ended the trace

    def is_quiet(self) -> bool:
        """Whether this call needs no closer look. If so, it is counted."""
        if self._is_due() or not self._surroundings.are_same() or self._is_busy:
            return False
        self._calls += 1
        return True

    def holds(self) -> bool:
        """Whether the trace is still to be used. It is if only numbers have changed: that warns."""
        with one_at_a_time():
            was_busy, self._is_busy = self._is_busy, True
            holds = self._look_closer(was_busy)
            self._is_busy = not holds  # after an error too, so that the next call raises again
        return holds

    def _is_due(self) -> bool:
        if self._calls == 1:  # the time that the first call spent compiling does not count
            self._asked = time.perf_counter()
        rest = _UNEASY_REST if self._pending else _REST
        is_unsure = self._pending or not self._surroundings.is_complete
        is_early = bool(is_unsure) and (self._calls + 1).bit_count() == 1
        is_late = time.perf_counter() - self._asked > rest * self._cost
        return (is_early or is_late) and self.asks and self._trace.graphs is not None

    def _look_closer(self, is_urgent: bool) -> bool:
        for path, is_of_numbers in self._surroundings.changes():
            self._pending[path] = self._pending.get(path, True) and is_of_numbers
            self._counts[path] += 1
            count, is_known = self._counts[path], is_of_numbers and path in self._named
            is_urgent |= (count <= _PATIENCE or count.bit_count() == 1) and not is_known
        is_due, self._calls = self._is_due(), self._calls + 1
        if not is_urgent and (not is_due or self._gives_same_values()):
            return True
        now, is_same = self._record_again()
        if now is not None and is_same:
            if not self._named:  # it may read other tensors in the same way
                for trace in self._traces:
                    trace.live, trace.folded = now.live, now.folded
        elif self._pending and all(self._pending.values()) and self._trace.graphs is not None:
            self._warn_of_numbers()
        else:
            self.cause = self._spelled(self._pending)
            if not is_urgent:
                warn(
                    f"The problem's functions have changed{self.cause and ' with ' + self.cause}, "
                    "in a way that is not seen at once, so recent calls may have solved the old "
                    "problem. It is traced again now. Call layer.retrace() after such a change.",
                )
            return False
        self._reference, self._pending = now or self._reference, {}
        self._surroundings = Surroundings(self._trace.problem, self._reference.met_numpy)
        self._asked = time.perf_counter()
        return True

    def _gives_same_values(self) -> bool:
        def work() -> bool:
            with contextlib.suppress(Exception):  # recording again will say what is wrong
                pairs = zip(self._reference.sample(), self._reference.samples, strict=True)
                return all(
                    a.shape == b.shape and torch.allclose(a, b, 1e-12, 0, True) for a, b in pairs
                )
            return False

        start = time.perf_counter()
        is_same = in_isolation(work)
        self._surroundings.changes()  # the functions' own doing
        self._asked = time.perf_counter()
        self._cost = self._asked - start
        return is_same

    def _record_again(self) -> tuple[Trace | None, bool]:
        """The new trace, and whether it is like the last."""
        surveyed = survey(self._trace.problem)

        def work() -> tuple[Trace | None, bool]:
            with contextlib.suppress(Exception):  # compiling will raise it
                now = self._trace.again(*surveyed)
                now.samples = now.sample()
                return now, now.is_like(self._reference)
            return None, False

        return in_isolation(work)

    def _warn_of_numbers(self) -> None:
        if new := [path for path in self._pending if path not in self._named]:
            self._named.update(new)
            warn(
                f"{self._spelled(new)} changed after the problem was traced, and the layer keeps "
                "to the old value. Call layer.retrace() to read it again, or make it a parameter "
                "if it changes often.",
            )

    def _spelled(self, paths: Iterable[Path]) -> str:
        return ", ".join(dict.fromkeys(spell(self._trace.problem, path) for path in paths))
