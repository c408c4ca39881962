"""A function and a factorization as a whole, with the memory that each thread gives its kernels."""

import functools
from typing import cast

from ...solver._constants import IDLE
from ...solver._loop import Program
from ...solver._records import Record
from .._structure import HIDDEN_DIAGONAL
from ._kernels import Kernel
from ._launch import Launcher, Task, launch_kernel
from ._protocols import Factorization, Function, entry_address
from ._tables import Context, Table
from ._target import WIDTH
from ._workspace import NativeWorkspace


class Machine:
    """Runs programs with one function and, unless it only evaluates, a factorization."""

    def __init__(
        self, workspace: NativeWorkspace, function: Function, factorization: Factorization | None,
        work: float,
    ) -> None:  # fmt: skip
        """`workspace` has the constants, and `work` is that of a step besides the two parts."""
        self.workspace = workspace
        self.function = function
        self.factorization = factorization
        self.lane_count = workspace.lane_count
        self._step_work = int(work + function.work + getattr(factorization, "work", 0)) + 1
        self._kernels: dict[object, Kernel] = {}
        launch_kernel()
        refuse_unreachable(8 * self.lane_count * function.slot_count)
        vars(workspace).update(function.outputs, slots=function.slot_count, block=WIDTH, deltas=3)
        workspace.cost_count = len(function.outputs.get("costs", ()))
        workspace.function = entry_address(type(function), self.lane_count)
        if factorization is not None:
            workspace.factorization = entry_address(type(factorization), self.lane_count)

    def kernel(self, program: Program) -> Kernel:
        key = _key(program)
        if key not in self._kernels:
            self._kernels.setdefault(key, Kernel(program, type(self.workspace), self.lane_count))
        return self._kernels[key]

    def link(self, program: Program, context: Context) -> dict[str, int]:
        """See `runtime/_driver.Step`."""
        launcher = self.launcher(program, context)
        entry = int(launch_kernel())
        return {"entry": 0 if launcher.waits else entry, "launch": launcher.table.address}

    def launcher(self, program: Program, context: Context) -> Launcher:
        key = self, _key(program)
        if key not in context.launchers:
            kernel = self.kernel(program)
            allocate = functools.partial(self._addresses, program)
            task = Task(
                kernel.entry, kernel.settings_address, self.lane_count, self._step_work, allocate
            )
            context.launchers[key] = Launcher(task, context)
        return cast(Launcher, context.launchers[key])

    def _addresses(self, program: Program, context: Context) -> tuple[int, int]:
        """Of the context's workspace, and of the program's own record."""
        key = self.workspace, program.state_class
        if self.workspace not in context.tables:
            context.tables[self.workspace] = self.allocate(context)
        if key not in context.tables:
            context.tables[key] = self._table(program.state_class())
        return context.tables[self.workspace].address, context.tables[key].address

    def allocate(self, context: Context) -> Table:
        """A workspace for the context's jobs."""
        table = self._table(self.workspace)
        first, values = self.function.constants
        table["job"], table["z"] = context.job.address, table["slots"]
        table.memory["slots"].reshape(-1, self.lane_count)[first:][: len(values)] = values[:, None]
        table.memory["status"][:] = IDLE
        for name, value in ("diagonal", HIDDEN_DIAGONAL), ("stiffness", 1.0):
            table.memory[name][self.lane_count * self.workspace.n :] = value
        for name, part in (
            ("function_state", self.function),
            ("factorization_state", self.factorization),
        ):
            if part is not None:
                table.inner[name] = self._table(part)
                table[name] = table.inner[name].address
        if self.factorization is not None:
            self.factorization.set_up(table.inner["factorization_state"])
        return table

    def _table(self, record: Record) -> Table:
        return Table(record, self.lane_count, self.workspace.order, self.workspace.m)


def _key(program: Program) -> object:
    return program, type(getattr(program, "rule", program))  # tuples of any class compare equal


def refuse_unreachable(size: int) -> None:
    """An offset has 32 bits."""
    if size >= 2**32:
        raise MemoryError(
            f"A tape or a factorization may take 4 GB in SIMD lanes, and this problem's takes "
            f"{size / 2**30:.1f} GB. Use backend='klu', or make the problem smaller."
        )
