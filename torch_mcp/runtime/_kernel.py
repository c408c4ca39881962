"""A schedule on a GPU: which of its rows each kernel takes, and which are left for the host."""

import functools
from collections.abc import Sequence
from typing import cast

from ..backends._structure import Structure
from ..backends.block._forms import Form
from ..backends.cuda._launch import Kernel
from ..compiler.tracing._trace import CPU
from ..kernels._language import Untranslatable
from ._backends import Backends
from ._block import BlockDriver, Variant
from ._driver import Need
from ._schedule import Schedule, Task
from ._single import twin_for
from ._strategies import Row

_AFTER_A_WIN = Need.INEXACT, Need.SUSPECT, Need.SADDLE  # whichever row it was


class ScheduleKernel:
    def __init__(self, schedule: Schedule, form: Form, variant: Variant) -> None:
        backends = schedule.backends
        placer = backends.placer
        twins = (_twin_form(backends, task, not variant.smooths) for task in schedule.tasks)
        tasks = [(x or form, task.program) for x, task in zip(twins, schedule.tasks, strict=True)]
        driver = BlockDriver(schedule.steps, tasks, variant)
        self.form = form
        self.kept_size = driver.kept_size
        self.factors_row = schedule.tasks[schedule.first_keeping].row
        try:
            entry = driver.translate()
        except Untranslatable as error:
            raise ValueError(
                f"backend='cuda' cannot compile this method: {error} docs/kernels.md says what a "
                "kernel may contain. Use backend='auto' to run it on the host."
            ) from None
        self.kernel = Kernel(entry, placer.threads, placer.registers, schedule.device)


class Kernels:
    """Most batches need only the `first`. The `second` takes several times as long to compile."""

    def __init__(self, schedule: Schedule, variant: Variant) -> None:
        backends = schedule.backends
        placer = backends.placer
        has_corners = backends.structure.corner_count > 0
        chosen = first_rows(schedule.rows, placer.is_condensed, has_corners)
        own = schedule.part([schedule.rows[k] for k in chosen], "cuda", schedule.device)
        self.first = ScheduleKernel(own, cast(Form, placer.form), variant)
        self._schedule = schedule
        self._variant = variant
        self._left = [
            row
            for k, row in enumerate(schedule.rows)
            if k not in chosen or row.need in _AFTER_A_WIN
        ]

    @functools.cached_property
    def second(self) -> ScheduleKernel | None:
        """None for a dense QP that a kernel can hold only condensed."""
        if (form := self._schedule.backends.placer.whole_form) is None:
            return None
        rows = [row for row in self._left if not _needs_library(row)]
        own = self._schedule.part(rows, "cuda", self._schedule.device)
        return ScheduleKernel(own, form, self._variant._replace(resumes=True))

    @functools.cached_property
    def on_the_host(self) -> Schedule:
        has_second = self._schedule.backends.placer.whole_form is not None
        rows = [
            row
            for row in self._left
            if _needs_library(row) or row.need in _AFTER_A_WIN or not has_second
        ]
        return self._schedule.part(rows, "auto", CPU)


def first_rows(rows: Sequence[Row], is_condensed: bool, has_corners: bool) -> list[int]:
    """The attempts up to the first from a cold start, any right after it that reuse its code or
    sharpen its corners, and the first test of curvature. For a derivative, those that fit no units.
    """
    chosen = []
    rules = set()
    is_cold = is_closed = False
    for k, row in enumerate(rows):
        is_ours = row.need == Need.LATE or (row.on == "condensed") == is_condensed
        if not is_ours or getattr(row.finish, "pivots", False) or row.escapes:
            continue
        can_run = (
            row.on != "pivoting" and row.start in ("given", "guess", "best") and not row.natural
        )
        if row.need == Need.UNSOLVED:
            rule = row.rule, row.finish
            is_wanted = not is_cold or (row.start == "best" and has_corners) or rule in rules
            is_closed = is_closed or not (can_run and is_wanted)
            can_run = not is_closed
            is_cold = is_cold or (row.rule is not None and not row.is_warm)
            rules.add(rule)
        if can_run and row.need not in (Need.INEXACT, Need.SADDLE):
            chosen.append(k)
    return chosen


def _needs_library(row: Row) -> bool:
    """Row exchanges are KLU's or LAPACK's, and dual pivoting calls BLAS."""
    return row.on in ("pivoting", "condensed")


def _twin_form(backends: Backends, task: Task, folds: bool) -> Form | None:
    if (twin := twin_for(backends.model, task, folds)) is None:
        return None
    return backends.once((Form, twin), lambda: backends.placer.form_of(Structure(twin)))
