"""On a machine's first run, a second process compiles some of the kernels that a call will need.

It only fills numba's cache. If it cannot start, fails or is late, they are compiled here instead.
It starts when a backend is built, so the first call builds one before it asks for the driver.
"""

import atexit
import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numba
import torch

from ..backends.native import _cache
from ..backends.native._cache import memoized
from ..backends.native._kernels import is_uncached, kernel, kernel_name
from ..backends.native._workspace import CorneredWorkspace, NativeWorkspace
from ..solver._loop import Program
from ..solver.polish._polish import Polish
from ..solver.polish._sensitivity import LinearSolve
from ._driver import Driver, driver

_PROGRAMS: tuple[Program, ...] = Polish(), LinearSolve(True, False, False, False)
_CODE = f"import sys; sys.path[:] = sys.argv[3:]; from {__name__} import fill_cache; fill_cache()"
_WORKSPACES = NativeWorkspace, CorneredWorkspace


@memoized
def compile_ahead(has_corners: bool, lane_count: int) -> None:
    names = [kernel_name(program, _WORKSPACES[has_corners], lane_count) for program in _PROGRAMS]
    is_python = Path(sys.executable or "").name.startswith("python")  # not an embedding program
    is_python &= not getattr(sys, "frozen", False)  # nor a bundled one, which would start again
    if not (is_python and torch.get_num_threads() > 1 and is_uncached(names[0])):
        return
    with contextlib.suppress(OSError):
        helper = subprocess.Popen(
            [sys.executable, "-c", _CODE, *map(str, (int(has_corners), lane_count, *sys.path))],
            bufsize=0,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR)},
        )
        atexit.register(helper.kill)
        events = {(os.getpid(), name): threading.Event() for name in (Driver.__name__, *names)}
        _cache.expected.update(events)
        threading.Thread(target=_listen, args=(helper, events.values()), daemon=True).start()


def _listen(helper: Any, events: Iterable[threading.Event]) -> None:
    with helper:
        for event in events:
            helper.stdout.readline()  # which also returns when the helper ends
            event.set()


def fill_cache() -> None:
    """The helper's work. It prints a line after each kernel."""
    driver()
    print(flush=True)
    for program in _PROGRAMS:
        kernel(program, _WORKSPACES[int(sys.argv[1])], int(sys.argv[2]))
        print(flush=True)
