"""On a machine's first run, a second process compiles the kernels that a solve will need last.

It only fills numba's cache. If it cannot start, fails or is late, they are compiled here instead.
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

from ...solver._loop import Program
from ...solver.polish._polish import Polish
from ...solver.polish._sensitivity import LinearSolve
from ._cache import memoized
from ._kernels import is_uncached, kernel
from ._workspace import CorneredWorkspace, NativeWorkspace

_LAST: tuple[Program, ...] = Polish(), LinearSolve(True, False, False, False)
_PATIENCE = 60.0  # seconds
_CODE = f"import sys; sys.path[:] = sys.argv[3:]; from {__name__} import fill_cache; fill_cache()"
# By process, since a forked child hears nothing from its parent's helper.
_expected: dict[tuple[int, type, type, int], threading.Event] = {}


@memoized
def compile_ahead(workspace: type[NativeWorkspace], lane_count: int) -> None:
    is_python = Path(sys.executable or "").name.startswith("python")  # not an embedding program
    is_python &= not getattr(sys, "frozen", False)  # nor a bundled one, which would start again
    is_possible = is_python and torch.get_num_threads() > 1
    if not (is_possible and is_uncached(_LAST[0], workspace, lane_count)):
        return
    with contextlib.suppress(OSError):
        helper = subprocess.Popen(
            [sys.executable, "-c", _CODE, workspace.__name__, str(lane_count), *map(str, sys.path)],
            bufsize=0,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR)},
        )
        atexit.register(helper.kill)
        events = {(os.getpid(), type(x), workspace, lane_count): threading.Event() for x in _LAST}
        _expected.update(events)
        threading.Thread(target=_listen, args=(helper, events.values()), daemon=True).start()


def _listen(helper: Any, events: Iterable[threading.Event]) -> None:
    with helper:
        for event in events:
            helper.stdout.readline()  # which also returns when the helper ends
            event.set()


def wait_for(program: type, workspace: type, lane_count: int) -> None:
    if _expected and (event := _expected.pop((os.getpid(), program, workspace, lane_count), None)):
        event.wait(_PATIENCE)


def fill_cache() -> None:
    """The helper's work. It prints a line after each kernel."""
    workspace = {x.__name__: x for x in (NativeWorkspace, CorneredWorkspace)}[sys.argv[1]]
    for program in _LAST:
        kernel(program, workspace, int(sys.argv[2]))
        print(flush=True)
