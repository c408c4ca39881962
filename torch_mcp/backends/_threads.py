"""Running kernels on threads."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import torch

from ..compiler.tracing._isolation import fulfil

T = TypeVar("T")

_POLLING = 0.05  # seconds between looks at Ctrl-C


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(256, "torch_mcp")


def start_thread(work: Callable[[], T]) -> Future[T]:
    try:
        return _pool(os.getpid()).submit(work)
    except RuntimeError:  # the main thread has returned
        future: Future[T] = Future()
        threading.Thread(target=fulfil, args=(future, work), name="torch_mcp").start()
        return future


def run_in_pieces(task: Callable[[int, int], object], count: int, size: int) -> None:
    """Call `task(start, stop)` for each piece of `range(count)`, on PyTorch's number of threads."""
    starts = list(range(0, count, size))
    waiting = iter(starts)

    def work() -> None:
        for start in waiting:
            task(start, min(start + size, count))

    run_on_threads(work, min(torch.get_num_threads(), len(starts)), starts.clear)


def run_on_threads(
    work: Callable[[], None], count: int, stop: Callable[[], None], waits: bool = False
) -> None:
    """Run `work` on `count` threads, each of which takes tasks until none is left.

    It should return soon after `stop` is called, as it is on Ctrl-C. This thread is one of them,
    unless it `waits`, and so stays free to notice Ctrl-C during a long task.
    """
    helpers = []
    try:
        for _ in range(count - (not waits)):
            helpers.append(start_thread(work))
        if not waits:
            work()
        for helper in helpers:
            if waits or not helper.cancel():
                while not wait([helper], _POLLING).done:  # a signal may have gone to another thread
                    pass
                helper.result()
    except BaseException:  # the helpers must be out of the job's memory before it is freed
        stop()
        wait([helper for helper in helpers if not helper.cancel()])
        raise
