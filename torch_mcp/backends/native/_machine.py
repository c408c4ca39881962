"""Calling kernels: the memory that each thread gives them, and the threads."""

import ctypes

import torch

from ...solver._constants import IDLE
from ...solver._loop import Program
from ...solver._records import Record
from .._structure import HIDDEN_DIAGONAL
from .._threads import run_on_threads
from ._job import Job
from ._kernels import FINISHED, PAUSED, Kernel
from ._protocols import Factorization, Function, entry_address
from ._tables import Seat, Table, take_seat
from ._target import WIDTH
from ._workspace import NativeWorkspace

# In units of one multiply-add on lanes: work between pauses, a step so long that the caller's
# thread should only wait, and work worth a thread.
_SLICE, _LONG_STEP, _WORTH_A_THREAD = 30_000_000, 5_000_000, 300_000
_JOB_SIZE = len(Job.fields)


class Machine:
    """Runs programs with one function and, unless it only evaluates, a factorization."""

    def __init__(
        self, workspace: NativeWorkspace, function: Function, factorization: Factorization | None,
        work: float,
    ) -> None:  # fmt: skip
        """`workspace` has the constants, and `work` is that of a step besides the two parts."""
        self.workspace, self.function, self.factorization = workspace, function, factorization
        self.lane_count, self.idle = workspace.lane_count, list[Seat]()
        self._step_work = int(work + function.work + getattr(factorization, "work", 0)) + 1
        self._kernels: dict[object, Kernel] = {}
        self._fuel = _SLICE // self._step_work or 1
        refuse_unreachable(8 * self.lane_count * function.slot_count)
        vars(workspace).update(function.outputs, slots=function.slot_count, block=WIDTH, deltas=3)
        workspace.cost_count = len(function.outputs.get("costs", ()))
        workspace.function = entry_address(type(function), self.lane_count)
        if factorization is not None:
            workspace.factorization = entry_address(type(factorization), self.lane_count)

    def kernel(self, program: Program) -> Kernel:
        key = program, type(getattr(program, "rule", program))  # tuples of any class compare equal
        if key not in self._kernels:
            self._kernels.setdefault(key, Kernel(program, type(self.workspace), self.lane_count))
        return self._kernels[key]

    def link(self, program: Program, seat: Seat) -> dict[str, int]:
        """See `runtime/_driver.Step`."""
        found, (workspace, state) = self.kernel(program), self._tables(program, seat)
        groups = max(-(-_WORTH_A_THREAD // self._step_work) - 1, 1)
        return {
            "entry": 0 if self._step_work > _LONG_STEP else int(found.entry),
            "workspace": workspace.address,
            "state": state.address,
            "settings": found.settings_address,
            "fuel": self._fuel,
            "most_alone": groups * self.lane_count,
        }

    def launch(self, program: Program, own: Seat, count: int) -> None:
        """Run the program over the `count` members of the seat's job."""
        groups, waits = -(-count // self.lane_count), self._step_work > _LONG_STEP
        threads = min(groups, 1 + groups * self._step_work // _WORTH_A_THREAD)
        threads = threads if threads == 1 else min(threads, torch.get_num_threads())
        if threads == 1 and not waits:
            self._work(program, own, [])
            return
        self.kernel(program)  # or each thread would compile it
        job, spare, stopped = own.job.words[:_JOB_SIZE].copy(), [own], list[bool]()

        def work() -> None:
            seat = take_seat(Job, spare, self.idle)
            seat.job.words[:_JOB_SIZE] = job
            if self._work(program, seat, stopped) and seat is not own:
                self.idle.append(seat)  # one that was stopped still holds instances

        def stop() -> None:
            stopped.append(True)
            ctypes.c_int64.from_address(own.job.named.queue + 8).value = 1

        run_on_threads(work, threads, stop, waits)

    def _work(self, program: Program, seat: Seat, stopped: list[bool]) -> bool:
        found, (workspace, state) = self.kernel(program), self._tables(program, seat)
        seat.job.named.state = state.address
        result = PAUSED
        while result == PAUSED and not stopped:
            seat.job.named.fuel = self._fuel
            result = found.call(workspace.address, found.settings_address)
        return result == FINISHED

    def _tables(self, program: Program, seat: Seat) -> tuple[Table, Table]:
        key = self.workspace, program.state_class
        if key not in seat.tables:
            if self.workspace not in seat.tables:
                seat.tables[self.workspace] = self._furnish(seat)
            seat.tables[key] = self._table(program.state_class())
        return seat.tables[self.workspace], seat.tables[key]

    def _furnish(self, seat: Seat) -> Table:
        table, (first, values) = self._table(self.workspace), self.function.constants
        table["job"], table["z"] = seat.job.address, table["slots"]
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


def refuse_unreachable(size: int) -> None:
    """An offset has 32 bits."""
    if size >= 2**32:
        raise MemoryError(
            f"A tape or a factorization may take 4 GB in SIMD lanes, and this problem's takes "
            f"{size / 2**30:.1f} GB. Use backend='klu', or make the problem smaller."
        )
