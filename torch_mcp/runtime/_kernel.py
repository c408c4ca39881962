"""The part of a schedule that a GPU's kernel takes, compiled."""

from collections.abc import Sequence
from typing import cast

from ..backends._structure import Structure
from ..backends.block._forms import Form
from ..backends.cuda._launch import Kernel
from ..compiler.tracing._trace import CPU
from ..kernels._language import Untranslatable
from ..solver._loop import Program
from ._backends import Backends
from ._block import BlockDriver, Variant
from ._driver import Need
from ._schedule import Schedule, Task
from ._single import twin_for
from ._strategies import Row


class ScheduleKernel:
    """
    Attributes:
        rest: the whole schedule on the host, for the instances that need more.
        resumes_at: its first step that the kernel lacks.
        factors_row: the row whose factors a derivative starts from.
    """

    def __init__(self, schedule: Schedule, variant: Variant) -> None:
        backends = schedule.backends
        placer = backends.placer
        chosen = choose_rows(
            schedule.rows, placer.is_condensed, backends.structure.corner_count > 0
        )
        own = Schedule(backends, [schedule.rows[k] for k in chosen], "cuda", schedule.device)
        self.rest = Schedule(backends, schedule.rows, "auto", CPU)
        lacking = min(set(range(len(schedule.rows) + 1)) - set(chosen))
        self.resumes_at = schedule.first_step_of(lacking)
        self.factors_row = own.tasks[own.first_keeping].row
        forms = (_form(backends, task, not variant.smooths) for task in own.tasks)
        tasks = [(form, cast(Program, x.program)) for form, x in zip(forms, own.tasks, strict=True)]
        driver = BlockDriver(own.steps, tasks, variant)
        self.kept_size = driver.kept_size
        try:
            entry = driver.translate()
        except Untranslatable as error:
            raise ValueError(
                f"backend='cuda' cannot compile this method: {error} docs/kernels.md says what a "
                "kernel may contain. Use backend='auto' to run it on the host."
            ) from None
        self.kernel = Kernel(entry, placer.threads, placer.registers, schedule.device)


def choose_rows(rows: Sequence[Row], is_condensed: bool, has_corners: bool) -> list[int]:
    """The attempts up to the first from a cold start, any right after it that reuse its code or
    sharpen its corners, and the first test of curvature. For a derivative, all that can run there.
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


def _form(backends: Backends, task: Task, folds: bool) -> Form:
    found = None
    if twin := twin_for(backends.model, task, folds):
        found = backends.once((Form, twin), lambda: backends.placer.form_of(Structure(twin)))
    return found or cast(Form, backends.placer.form)
