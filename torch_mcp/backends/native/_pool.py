"""The process's worker threads. They run only machine code, so waking one needs no GIL.

A worker sleeps on a lock of CPython's C interface, which every platform has. Whoever raises its
`claims` from zero may give it a task. Its `ticket` then decides a race: either the worker takes the
task up, or the caller takes it back, having done all the work before the worker woke.
"""

import ctypes
import functools
import os
import threading

import numpy as np

from ...solver._records import Count, Record
from ._code import Symbol
from ._compile import compile_kernel
from ._job import FINISHED, PAUSED, Job, is_stopping, job_at
from ._lanes import fetch_and_add
from ._llvm import Effort
from ._pointers import address_of, call, words_at
from ._records import Counter, viewer
from ._tables import Table

MOST_WORKERS = 1024
_POLLING = 20_000  # microseconds between looks at Ctrl-C
_FOR_EVER = -1


class Pool(Record):
    size: Counter
    workers: Count  # the address of their addresses
    acquire: Count  # the address of a function that takes a lock, with a limit on the wait
    release: Count


class Worker(Record):
    is_mutable = True
    claims: Count
    ticket: Count
    wake: Count  # a lock
    done: Count  # another
    pool: Count
    # Its task.
    job: Count
    entry: Count
    workspace: Count
    settings: Count
    passes: Count  # between two looks at whether to stop


pool_at, worker_at = viewer(Pool), viewer(Worker)
_TICKET = 8 * Worker.positions["ticket"]


def claim(pool: Pool) -> int:
    """The address of an idle worker, which is now the caller's, or 0."""
    for k in range(pool.size):
        found = words_at(pool.workers)[k]
        if worker_at(found).claims == 0 and fetch_and_add(words_at(found), 1) == 0:
            return found
    return 0


def wake(worker: Worker) -> None:
    worker.ticket = 0
    call(pool_at(worker.pool).release, (worker.wake,))


def take_ticket(worker: Worker) -> bool:
    return fetch_and_add(words_at(address_of(worker) + _TICKET), 1) == 0


def join(worker: Worker) -> bool:
    """Wait a while for one that took its task up. Returns whether it has finished, and is free."""
    is_done = _acquire(worker, worker.done, _POLLING)
    if is_done:
        worker.claims = 0
    return is_done


def _acquire(worker: Worker, lock: int, microseconds: int) -> bool:
    return call(pool_at(worker.pool).acquire, (lock, microseconds, 0)) & 0xFF == 1


def _serve(worker: Worker) -> int:
    while _acquire(worker, worker.wake, _FOR_EVER):
        if take_ticket(worker):
            _work(worker, job_at(worker.job))
            call(pool_at(worker.pool).release, (worker.done,))
        else:
            worker.claims = 0
    return 0


def _work(worker: Worker, job: Job) -> None:
    result = PAUSED
    while result != FINISHED and not is_stopping(job):
        job.passes_left = worker.passes
        result = call(worker.entry, (worker.workspace, worker.settings))


@functools.cache
def worker_kernel() -> Symbol:
    return compile_kernel(_serve, (Worker,), effort=Effort.LEAN)


def _c_function(name: str, *arguments: type) -> "ctypes._FuncPointer":
    return ctypes.PYFUNCTYPE(ctypes.c_size_t, *arguments)((name, ctypes.pythonapi))


def _c_address(name: str) -> int:
    return ctypes.cast(_c_function(name), ctypes.c_void_p).value or 0


class _Threads:
    """The Python side of the `Pool`."""

    def __init__(self) -> None:
        self.table = Table(Pool())
        self._addresses = np.zeros(MOST_WORKERS, np.int64)
        self._workers: list[Table] = []
        self.table.fill(
            workers=self._addresses.ctypes.data,
            acquire=_c_address("PyThread_acquire_lock_timed"),
            release=_c_address("PyThread_release_lock"),
        )
        self.forget()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.forget)

    def forget(self) -> None:
        """A forked child has none of its parent's threads."""
        self.table["size"] = 0
        self._growing = threading.Lock()

    def grow(self, size: int) -> None:
        start = _c_function("PyThread_start_new_thread", ctypes.c_size_t, ctypes.c_size_t)
        with self._growing:
            for k in range(self.table["size"], size):
                self._workers.append(worker := Table(Worker()))
                worker.fill(wake=_new_taken_lock(), done=_new_taken_lock(), pool=self.table.address)
                if ctypes.c_long(start(int(worker_kernel()), worker.address)).value == -1:
                    raise RuntimeError(
                        f"The system refused a thread, after {k}. Ask for fewer with "
                        "torch.set_num_threads."
                    )
                self._addresses[k] = worker.address
                self.table["size"] = k + 1


def _new_taken_lock() -> int:
    lock: int = _c_function("PyThread_allocate_lock")()
    _c_function("PyThread_acquire_lock", ctypes.c_size_t, ctypes.c_int)(lock, 0)
    return lock


THREADS = _Threads()
