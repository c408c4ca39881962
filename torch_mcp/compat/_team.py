"""PyTorch's own threads, which are a team of OpenMP's.

They spin for milliseconds after each operation that they share. Other threads then get half of a
core each, so work that follows such an operation is best given to the team itself.
"""

import ctypes
import os

import torch

_GRAIN = 32768  # entries, above which PyTorch shares an operation out


class _Team:
    def __init__(self) -> None:
        function = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", 0)  # not on Windows
        self._entry = ctypes.cast(function, ctypes.c_void_p).value or 0
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    def entry(self, size: int) -> int:
        """The address of `GOMP_parallel`, if a tensor of this size puts the team to work, or 0."""
        return self._entry if size > _GRAIN else 0

    def _forget(self) -> None:
        """A forked child would wait for its parent's threads for ever."""
        self._entry = 0


TEAM = _Team()
