"""KLU's C interface, as found in nbklu's extension module, and batch loops over it.

nbklu's copy of KLU neither frees nor nulls an object's outer struct, and returns a gutted struct
for a singular matrix. So `status` is tested instead of the pointer, and the struct is freed here.
"""

import ctypes
import functools
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from .._native import compile_kernel

COMMON = np.dtype(
    [(name, "f8") for name in ("tol", "memgrow", "initmem_amd", "initmem", "maxwork")]
    + [(name, "i4") for name in ("btf", "ordering", "scale")]
    + [("user_order", "u8"), ("user_data", "u8")]
    + [(name, "i4") for name in ("halt_if_singular", "status", "nrealloc", "structural_rank")]
    + [(name, "i4") for name in ("numerical_rank", "singular_col", "noffdiag")]
    + [(name, "f8") for name in ("flops", "rcond", "condest", "rgrowth", "work")]
    + [("memusage", "u8"), ("mempeak", "u8")],
    align=True,
)
_P, _I = ctypes.c_size_t, ctypes.c_int32  # pointers travel as integers
_SIGNATURES = {
    "defaults": (_I, _P),
    "analyze": (_P, _I, _P, _P, _P),
    "factor": (_P, _P, _P, _P, _P, _P),
    "refactor": (_I, _P, _P, _P, _P, _P, _P),
    "solve": (_I, _P, _P, _I, _I, _P, _P),
    "tsolve": (_I, _P, _P, _I, _I, _P, _P),
    "free_numeric": (_I, _P, _P),
    "free_symbolic": (_I, _P, _P),
    "free": (_P, _P, _P, _P, _P),
}
# Old pivots are kept while a probe's backward error is below this.
_REPIVOT_ABOVE = 1e-11


@functools.cache
def load() -> dict[str, Any] | None:
    """The functions by name, or None where nbklu or its C symbols are missing."""
    try:
        import nbklu._ext

        library = ctypes.CDLL(nbklu._ext.__file__)
        functions = {name: getattr(library, "klu_" + name) for name in _SIGNATURES}
    except (ImportError, OSError, AttributeError):
        return None
    for name, (result, *arguments) in _SIGNATURES.items():
        functions[name].restype, functions[name].argtypes = result, arguments
    return functions


def factorize_members(
    refactor: Any, factor: Any, solve: Any, free_numeric: Any, free: Any, common: Any,
    starts: Any, indices: Any, symbolic: int, numeric: Any, entries: Any, probe: Any, members: Any,
) -> None:  # fmt: skip
    n, settings = len(starts) - 1, common.ctypes.data
    pattern = starts.ctypes.data, indices.ctypes.data
    for i in members:
        values = entries[i]
        if numeric[i] and refactor(*pattern, values.ctypes.data, symbolic, numeric[i], settings):
            for row in range(n):
                probe[row] = 1.0 + row % 7
            good = solve(symbolic, numeric[i], n, 1, probe.ctypes.data, settings) == 1
            for row in range(n):
                left = size = 1.0 + row % 7
                for e in range(starts[row], starts[row + 1]):
                    term = values[e] * probe[indices[e]]
                    left, size = left - term, size + abs(term)
                good &= abs(left) <= _REPIVOT_ABOVE * size < np.inf
            if good:
                continue
        free_numeric(numeric[i:].ctypes.data, settings)
        free(numeric[i], 1, 1, settings)
        numeric[i] = factor(*pattern, values.ctypes.data, symbolic, settings)
        if common[0].status != 0:
            numeric[i] = free(numeric[i], 1, 1, settings)


def solve_members(
    solve: Any, common: Any, symbolic: int, numeric: Any, rhs: Any, members: Any
) -> None:
    _, count, n = rhs.shape
    for i in members:
        if not (
            numeric[i]
            and solve(symbolic, numeric[i], n, count, rhs[i].ctypes.data, common.ctypes.data)
        ):
            for column in range(count):
                for row in range(n):
                    rhs[i, column, row] = np.nan


_kernels: dict[Any, Any] = {}


def run(loop: Any, *arguments: Any) -> None:
    """The C functions arrive as arguments, which lets the compiled loop be cached."""
    if loop not in _kernels:
        _kernels[loop] = compile_kernel(loop, tuple(map(numba.typeof, arguments)))
    _kernels[loop](*arguments)


def new_common(functions: dict[str, Any]) -> NDArray[Any]:
    """KLU's settings and status. Each thread needs its own."""
    common = np.zeros(1, COMMON)
    functions["defaults"](common.ctypes.data)
    return common


def release(functions: dict[str, Any], kind: str, handles: NDArray[np.uintp]) -> None:
    """Free "numeric" or "symbolic" objects, and null their handles."""
    common = new_common(functions)
    for i in np.flatnonzero(handles):
        functions["free_" + kind](handles[i:].ctypes.data, common.ctypes.data)
        handles[i] = functions["free"](int(handles[i]), 1, 1, common.ctypes.data)
