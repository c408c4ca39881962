"""The monotonic clock inside kernels."""

import ctypes
import time
from typing import Any

from ._job import Job
from ._pointers import address_of, call

CLOCK = 0  # the address of `clock_gettime`, where there is one
if hasattr(time, "clock_gettime"):
    CLOCK = ctypes.cast(ctypes.CDLL(None).clock_gettime, ctypes.c_void_p).value or 0
_SECONDS, _MONOTONIC = 8 * Job.positions["seconds"], getattr(time, "CLOCK_MONOTONIC", 0)


def now() -> int:
    """On Windows before Python 3.13, `time.monotonic_ns` ticks only every 15.6 ms."""
    return time.clock_gettime_ns(_MONOTONIC) if CLOCK else time.perf_counter_ns()


def read_clock(job: Any) -> int:
    """Past the job's deadline, no instance has iterations left. Without a clock it gives the
    time that Python last wrote.
    """
    if job.clock:
        call(job.clock, (_MONOTONIC, address_of(job) + _SECONDS))
    reading: int = 1_000_000_000 * job.seconds + job.nanoseconds
    if 0 < job.deadline <= reading:
        job.max_iterations = 0.0
    return reading
