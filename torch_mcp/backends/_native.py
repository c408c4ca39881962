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


def compile_kernel(entry: Any, signature: Any, variant: str = "", cache: bool = True) -> Any:
    """`entry` as machine code that releases the GIL, from the disk cache if it is there."""
    # numba's cache watches only the entry's own file, so the name carries a hash of the rest.
    twin = types.FunctionType(entry.__code__, entry.__globals__, entry.__name__)
    twin.__qualname__ = f"{entry.__name__}_{variant}_{source_hash()}"
    dispatcher = numba.njit(nogil=True, **ENTRY_OPTIONS)(twin)
    with numba.core.event.install_listener("numba:compile", _Announcer(dispatcher)):
        try:
            if cache:
                dispatcher.enable_caching()
            return dispatcher.compile(signature)
        except (RuntimeError, OSError) as error:
            if not cache:
                raise
            logger.warning("The kernel cache is unusable (%s). Set NUMBA_CACHE_DIR.", error)
    if dispatcher.signatures:
        return dispatcher.get_overload(signature)
    return compile_kernel(entry, signature, variant, cache=False)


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
def source_hash() -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for pattern in _KERNEL_SOURCES:
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(256, "torch_mcp")


def run_on_threads(work: Callable[[list[bool]], None], count: int) -> None:
    """Run `work` here and on `count - 1` helpers. Each takes tasks until none is left.

    It should return soon after the list that it is given stops being empty, as on Ctrl-C.
    """
    stopping: list[bool] = []
    helpers = []
    try:
        for _ in range(count - 1):
            helpers.append(_pool(os.getpid()).submit(work, stopping))
        work(stopping)
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:  # the helpers must be out of the job's memory before it is freed
        stopping.append(True)
        wait([helper for helper in helpers if not helper.cancel()])
        raise
