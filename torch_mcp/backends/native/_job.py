"""What a backend is asked to do: run one program on some instances of a batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ...solver._arithmetic import inlined
from ...solver._loop import Program
from ...solver._records import Count, Number, Record
from ...solver._workspace import Options
from ._records import Counter, Integers, Weights, viewer
from ._tables import Context

FINISHED, PAUSED = 1, 2  # what a kernel returns
# The columns of the iteration table, each a field of the workspace.
REPORTED = ("iterations", "error", "barrier", "step_length", "regularization")
Factors = NDArray[np.float64] | list[Any] | None  # a backend's own record of them


class Outcome(Record):
    """Where an instance stands, in the workspace's terms. Each player's objective follows."""

    is_mutable = True
    status: Number
    iterations: Number
    error: Number
    uneven: Number
    suspect: Number


class Job(Options):
    """For a kernel. What is not a count is an address, and 0 means that there is none."""

    serial: Count  # differs between calls, so that what their instances share is loaded once
    batch: Count
    queue: Integers  # the next member, and whether to stop: threads share both
    inputs: Integers  # of each: its address, and the distance between instances
    members: Count  # the instances to run, as int64. Without them it is the first `count`
    count: Count
    stride: Count  # between two instances' outcomes
    column_count: Count
    columns: Count  # right-hand sides, (column_count, batch, n). Such a job leaves z alone
    solutions: Count
    outputs: Integers  # of a bare tape run: each one's address, size and place in `whole`
    outcomes: Count
    source: Count  # of z
    target: Count
    units: Count  # of z and of F, (2, batch, n), for scaling to start from
    kept: Count  # every group's factors, to write or, with `columns`, to read
    history_size: Count
    history: Weights  # the first member's iteration table
    threads: Count  # that it may use
    team: Count  # the function that runs a kernel on PyTorch's threads, if those are awake
    launch: Counter  # the one in progress
    is_working: Counter  # the caller's own thread has not finished its share of that
    state: Counter  # the program's own record
    passes_left: Counter  # before the kernel pauses
    clock: Count  # the address of `clock_gettime`
    seconds: Counter  # its reading
    nanoseconds: Counter


job_at = viewer(Job)


@inlined
def is_stopping(job: Job) -> bool:
    """Whether it has been given up, as on Ctrl-C."""
    return job.queue[1] != 0


class Work(NamedTuple):
    """The same for Python. `context.job` has the numbers. Tensors are of the whole batch."""

    context: Context
    inputs: list[Tensor]  # each (batch, size), or (1, size) when all share it
    members: NDArray[np.int64]
    outcomes: NDArray[np.float64]
    source: Tensor | None
    target: Tensor
    units: Tensor | None
    columns: Tensor | None
    solutions: Tensor | None
    factors: Factors
    history: Tensor | None


class Backend(Protocol):
    name: str
    exchanges_rows: bool  # or its pivots are fixed, and may fail
    has_inertia: bool

    def start_compiling(self, program: Program) -> None:
        """In the background, if it compiles at all."""

    def link(self, program: Program, context: Context) -> dict[str, int]:
        """Compile what the program needs. Returns how a kernel can call it, if one can."""

    def room_for_factors(self, batch: int, inputs: Sequence[Tensor]) -> Factors:
        """Where to keep them for a derivative, unless they are too big or not worth it."""

    def run(self, program: Program, work: Work) -> None: ...


def as_rows(x: Tensor, size: int) -> Tensor:
    """An input with a row for each instance, or with one if all share it."""
    return x.reshape(x.numel() // size if size else 1, size)


def select(inputs: Sequence[Tensor], members: NDArray[np.int64] | Tensor | slice) -> list[Tensor]:
    """Some instances' rows."""
    return [x if len(x) == 1 else x[members] for x in inputs]
