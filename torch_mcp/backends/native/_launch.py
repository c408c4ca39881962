"""Running a kernel over a job's members, on as many threads as the work is worth.

Each thread has a copy of the job, and all take members from one queue. The driver launches kernels
without returning to Python, so all that one thread does alone is to wake the others. Those are
PyTorch's team while it is awake, for a slice of work at a time, and otherwise the pool's workers.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...solver._records import Count, Record
from ._code import Symbol
from ._compile import compile_kernel
from ._job import FINISHED, PAUSED, Job, is_stopping, job_at
from ._lanes import fetch_and_add
from ._llvm import Effort
from ._pointers import address_of, call, words_at
from ._pool import (
    MOST_WORKERS,
    THREADS,
    claim,
    join,
    pool_at,
    take_ticket,
    wake,
    worker_at,
    worker_kernel,
)
from ._records import Counter, viewer
from ._tables import Context, Table

# In units of one multiply-add on lanes: work between pauses, a step so long that the caller's
# thread should only wait, and work worth a thread.
_SLICE, _LONG_STEP, _WORTH_A_THREAD = 30_000_000, 5_000_000, 300_000
_JOB_SIZE = len(Job.fields)


class Task(NamedTuple):
    """A kernel, which takes a workspace and its settings, and returns FINISHED or PAUSED."""

    entry: Symbol
    settings: int  # their address
    lane_count: int
    step_work: int  # for one group of members
    allocate: Callable[[Context], tuple[int, int]]  # gives a thread its workspace, and its state


class Launch(Record):
    is_mutable = True
    next_share: Counter  # for a thread of the team. It is first, to be found by address
    team_shares: Count  # how many the team has
    team_kernel: Count
    workers: Count  # how many the pool gives
    entry: Count
    settings: Count
    lane_count: Count
    step_work: Count
    passes: Count  # between two pauses
    waits: Count  # the caller only does that, and so notices Ctrl-C during a long step
    pool: Count
    shares: Count  # the address of the first, which is the caller's
    share_count: Count


class Share(Record):
    """One thread's part in a launch."""

    is_mutable = True
    job: Count
    workspace: Count
    state: Count
    worker: Count  # while one has it
    has_begun: Count  # that worker is known to have taken it up
    is_finished: Count  # by the team


_SHARE_SIZE = len(Share.fields)
share_at = viewer(Share)


def _advance(job: Job, launch: Launch) -> int:
    """Work or wait for a while. Returns FINISHED or PAUSED, or minus the threads that it lacks
    the means for.
    """
    if not job.launch:
        groups = (job.count + launch.lane_count - 1) // launch.lane_count
        threads = min(groups, 1 + groups * launch.step_work // _WORTH_A_THREAD, job.threads)
        threads = min(max(threads, 1), MOST_WORKERS)
        has_team = job.team != 0 and threads > 1 and not launch.waits
        launch.workers = 0 if has_team else threads - 1 + launch.waits
        if threads > launch.share_count or launch.workers > pool_at(launch.pool).size:
            return -threads
        job.launch = address_of(launch)
        launch.team_shares = threads * has_team
        for k in range(threads):
            _copy_job(job, _share(launch, k))
        for k in range(launch.workers):  # last of all, any that takes this job
            _hand_out(launch, _share(launch, threads - 1 - k))
        job.is_working = not (has_team or _share(launch, 0).worker)
    if launch.team_shares and not (is_stopping(job) or _run_team(job, launch)):
        return PAUSED
    if job.is_working and not is_stopping(job):
        job.passes_left = launch.passes
        if call(launch.entry, (_share(launch, 0).workspace, launch.settings)) == PAUSED:
            return PAUSED
    job.is_working = False
    for k in range(launch.share_count):
        while not _collect(_share(launch, k), k > 0):
            if not is_stopping(job):  # or a second Ctrl-C could free memory that a worker uses
                return PAUSED
    job.launch = 0
    return FINISHED


def _share(launch: Launch, k: int) -> Share:
    return share_at(launch.shares + 8 * _SHARE_SIZE * k)


def _copy_job(job: Job, share: Share) -> None:
    for k in range(_JOB_SIZE):
        words_at(share.job)[k] = words_at(address_of(job))[k]
    job_at(share.job).state = share.state
    share.is_finished = False


def _run_team(job: Job, launch: Launch) -> bool:
    """One slice of each share. Returns whether all are finished."""
    launch.next_share = 0
    call(job.team, (launch.team_kernel, launch, job.threads, 0))  # asking for fewer would end some
    finished = 0
    for k in range(launch.team_shares):
        finished += _share(launch, k).is_finished
    return finished == launch.team_shares


def _work_in_team(launch: Launch) -> int:
    """The team may have fewer threads than were asked for, so each takes shares while any last."""
    k = fetch_and_add(words_at(address_of(launch)), 1)
    while k < launch.team_shares:
        share = _share(launch, k)
        if not share.is_finished:
            job_at(share.job).passes_left = launch.passes
            share.is_finished = call(launch.entry, (share.workspace, launch.settings)) == FINISHED
        k = fetch_and_add(words_at(address_of(launch)), 1)
    return 0


def _hand_out(launch: Launch, share: Share) -> None:
    """If other calls hold all the workers, this one makes do with fewer."""
    share.worker = claim(pool_at(launch.pool))
    share.has_begun = False
    if share.worker:
        worker = worker_at(share.worker)
        worker.job = share.job
        worker.entry = launch.entry
        worker.workspace = share.workspace
        worker.settings = launch.settings
        worker.passes = launch.passes
        wake(worker)


def _collect(share: Share, may_take_back: bool) -> bool:
    """Returns whether no worker has this share any more."""
    if share.worker and may_take_back and not share.has_begun:
        share.has_begun = not take_ticket(worker_at(share.worker))
        share.worker *= share.has_begun
    if share.worker and join(worker_at(share.worker)):
        share.worker = 0
    return not share.worker


@functools.cache
def _team_kernel() -> Symbol:
    return compile_kernel(_work_in_team, (Launch,), effort=Effort.LEAN)


@functools.cache
def launch_kernel() -> Symbol:
    worker_kernel()
    _team_kernel()
    return compile_kernel(_advance, (Job, Launch), effort=Effort.LEAN)


@functools.cache
def _advancer() -> Callable[[int, int], int]:
    return ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(int(launch_kernel()))


class Launcher:
    """The Python side of a `Launch`, for the jobs of one context and its helpers."""

    def __init__(self, task: Task, context: Context) -> None:
        self._task = task
        self.waits = task.step_work > _LONG_STEP
        self.table = Table(Launch())
        self.table.fill(
            entry=int(task.entry),
            settings=task.settings,
            lane_count=task.lane_count,
            step_work=task.step_work,
            passes=_SLICE // task.step_work or 1,
            waits=self.waits,
            team_kernel=int(_team_kernel()),
            pool=THREADS.table.address,
        )
        self._allocate(context, 1)

    def run(self, context: Context) -> None:
        """Over the `count` members of the context's job."""
        try:
            while (result := _advancer()(context.job.address, self.table.address)) != FINISHED:
                if result < 0:
                    self._allocate(context, max(-result, len(self._shares)))
                    THREADS.grow(self.table["workers"])
        except BaseException:
            abandon(context.job)
            raise

    def _allocate(self, context: Context, count: int) -> None:
        context.helpers += [Context(Job()) for _ in range(count - 1 - len(context.helpers))]
        shares = np.zeros((count, _SHARE_SIZE), np.int64)
        for share, own in zip(shares, [context, *context.helpers], strict=False):
            share[:3] = own.job.address, *self._task.allocate(own)
        self._shares = shares
        self.table.fill(shares=shares.ctypes.data, share_count=count)


def abandon(job: Table) -> None:
    """Any workers must be out of the job's memory before it is freed. Its context is then of no
    more use, since it still holds instances.
    """
    if launch := job["launch"]:
        ctypes.c_int64.from_address(job["queue"] + 8).value = True
        _advancer()(job.address, launch)
