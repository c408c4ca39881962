"""On a machine's first run, a second process compiles the kernels that a solve will need last.

It only fills numba's cache. If it cannot start, fails or is late, they are compiled here instead.
"""

import atexit
import contextlib
import functools
import os
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import numba
import torch

from ...solver._polish import Polish, polish
from ...solver._sensitivity import LinearSolve, solve_linearized
from ._kernels import is_uncached, kernel

_LAST: dict[Any, Any] = {
    polish: Polish(),
    solve_linearized: LinearSolve(True, False, 0.0, False, False),
}
_PATIENCE = 60.0  # seconds
_CODE = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import fill_cache; fill_cache()"
# By process, since a forked child hears nothing from its parent's helper.
_expected: dict[tuple[int, Any, int], threading.Event] = {}


@functools.cache
def compile_ahead(lane_count: int) -> None:
    is_python = Path(sys.executable or "").name.startswith("python")  # not an embedding program
    is_python &= not getattr(sys, "frozen", False)  # nor a bundled one, which would start again
    if not (is_python and torch.get_num_threads() > 1 and is_uncached(polish, Polish, lane_count)):
        return
    with contextlib.suppress(OSError):
        helper = subprocess.Popen(
            [sys.executable, "-c", _CODE, str(lane_count), *map(str, sys.path)],
            bufsize=0,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR)},
        )
        atexit.register(helper.kill)
        events = {(os.getpid(), program, lane_count): threading.Event() for program in _LAST}
        _expected.update(events)
        threading.Thread(target=_listen, args=(helper, events.values()), daemon=True).start()


def _listen(helper: Any, events: Any) -> None:
    with helper:
        for event in events:
            helper.stdout.readline()  # which also returns when the helper ends
            event.set()


def wait_for(program: Any, lane_count: int) -> None:
    if _expected and (event := _expected.pop((os.getpid(), program, lane_count), None)):
        event.wait(_PATIENCE)


def fill_cache() -> None:
    """The helper's work. It prints a line after each kernel."""
    for program, settings in _LAST.items():
        kernel(program, settings, int(sys.argv[1]))
        print(flush=True)
