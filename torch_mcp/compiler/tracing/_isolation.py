"""Running users' functions away from the caller's transforms, modes and autocast."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager
from typing import TypeVar

T = TypeVar("T")

_THREAD_NAME = "torch_mcp tracer"
_lock = threading.RLock()  # one trace at a time: each runs users' functions, which may share state


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):  # a child lacks the thread that may hold it
    os.register_at_fork(after_in_child=_renew_lock)


def one_at_a_time() -> AbstractContextManager[bool]:
    return _lock


def fulfil(future: "Future[T]", work: Callable[[], T]) -> None:
    """As an executor would. Those refuse work once the main thread has returned."""
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)


def in_isolation(work: Callable[[], T]) -> T:
    """Run on a new thread, since PyTorch keeps those settings for each thread."""
    future: Future[T] = Future()
    thread = threading.Thread(target=fulfil, args=(future, work), name=_THREAD_NAME)
    with _lock:
        thread.start()
        try:
            return future.result()
        finally:
            thread.join()


def refuse_nesting() -> None:
    if threading.current_thread().name == _THREAD_NAME:
        raise ValueError(
            "A problem's function calls an MCPLayer, which cannot be traced. "
            "Add the inner problem's conditions to the outer one instead."
        )
