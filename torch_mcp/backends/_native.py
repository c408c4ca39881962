"""Compiling kernels, and running them on threads.

numba's own `parallel=True` is avoided: its pools clash with fork and with callers' threads.
"""

import functools
import hashlib
import logging
import os
import types
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numba
import torch

from ..solver._jit import ENTRY_OPTIONS

logger = logging.getLogger("torch_mcp")

_KERNEL_SOURCES = (
    "solver/*.py",
    "backends/simd/*.py",
    "backends/_structure.py",
    "compiler/_routine.py",
    "compiler/_tape.py",
    "_status.py",
)
_GLANCE = 0.05  # seconds
_callees: list[Any] = []  # their code lives as long as they do


def compile_kernel(entry: Any, signature: Any, variant: str = "", cache: bool = True) -> Any:
    """`entry` as machine code that releases the GIL, from the disk cache if it is there."""
    return _compiled(entry, signature, variant, cache, ENTRY_OPTIONS).entry_point


def run_loop(loop: Any, *arguments: Any) -> Any:
    """Call a function of arrays and numbers, compiled for these arguments."""
    return _loops(loop, tuple(map(numba.typeof, arguments)))(*arguments)


_loops = functools.cache(compile_kernel)


@functools.cache
def compile_callee(entry: Any, signature: Any, variant: str) -> int:
    """The address of `entry` as a C function, for kernels to call."""
    options = ENTRY_OPTIONS | {"no_cfunc_wrapper": False, "no_cpython_wrapper": True}
    _callees.append(result := _compiled(entry, signature, variant, True, options))
    return result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name)


def _compiled(entry: Any, signature: Any, variant: str, cache: bool, options: Any) -> Any:
    # numba's cache watches only the entry's own file, so the name carries a hash of the rest.
    twin = types.FunctionType(entry.__code__, entry.__globals__, entry.__name__)
    is_apart = entry.__module__.startswith(f"{__package__}.simd.")
    further = () if is_apart else ("backends/algebra/*.py",)
    twin.__qualname__ = f"{entry.__name__}_{variant}_{source_hash(*further)}"
    dispatcher = numba.njit(nogil=True, **options)(twin)
    with numba.core.event.install_listener("numba:compile", _Announcer(dispatcher)):
        try:
            if cache:
                dispatcher.enable_caching()
            dispatcher.compile(signature)
        except (RuntimeError, OSError) as error:
            if not cache:
                raise
            logger.warning("The kernel cache is unusable (%s). Set NUMBA_CACHE_DIR.", error)
    if dispatcher.signatures:
        return dispatcher.overloads[dispatcher.signatures[0]]
    return _compiled(entry, signature, variant, False, options)


class _Announcer(numba.core.event.Listener):
    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"] is self.dispatcher:
            logger.warning(
                "torch_mcp is compiling its %s kernel. This happens once on a machine.",
                self.dispatcher.__name__.strip("_").replace("_", " "),
            )

    def on_end(self, event: Any) -> None:
        pass


@functools.cache
def source_hash(*further: str) -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for pattern in (*_KERNEL_SOURCES, *further):
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(256, "torch_mcp")


def run_in_pieces(task: Callable[[int, int], None], count: int, size: int) -> None:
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
            helpers.append(_pool(os.getpid()).submit(work))
        if not waits:
            work()
        for helper in helpers:
            if waits or not helper.cancel():
                while not wait([helper], _GLANCE).done:  # a signal may have gone to another thread
                    pass
                helper.result()
    except BaseException:  # the helpers must be out of the job's memory before it is freed
        stop()
        wait([helper for helper in helpers if not helper.cancel()])
        raise
