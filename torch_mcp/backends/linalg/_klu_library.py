"""KLU's C interface, as found in nbklu's extension module, and its use from kernels.

nbklu's copy of KLU neither frees nor nulls an object's outer struct, and returns a gutted struct
for a singular matrix. So `status` is tested instead of the pointer, and the struct is freed here.
"""

import ctypes
import functools
import weakref

import numpy as np
from numpy.typing import NDArray

from .._structure import Structure
from ..native._lanes import Pointer
from ..native._pointers import address_of, call, floats_at, integers_at

Functions = dict[str, "ctypes._NamedFuncPointer"]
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
# The words of an analysis' table: the functions, then these.
_, _, FACTOR, REFACTOR, SOLVE, TSOLVE, FREE_NUMERIC, _, FREE = range(len(_SIGNATURES))
SYMBOLIC, SIZE, STARTS, INDICES = range(FREE + 1, FREE + 5)
_STATUS = COMMON.fields["status"][1] // 4  # type: ignore[index]
_AMD, _COLAMD = 0, 1
# Old pivots are kept while a probe's backward error is below this.
_REPIVOT_ABOVE = 1e-11


@functools.cache
def load() -> Functions | None:
    """The functions by name, or None where nbklu or its C symbols are missing."""
    try:
        import nbklu._ext

        library = ctypes.CDLL(nbklu._ext.__file__)
        functions = {name: getattr(library, "klu_" + name) for name in _SIGNATURES}
    except (ImportError, OSError, AttributeError):
        return None
    for name, (result, *arguments) in _SIGNATURES.items():
        functions[name].restype = result
        functions[name].argtypes = arguments
    return functions


class Analysis:
    """The ordering, which every instance and thread shares.

    KLU reads our compressed rows as columns, so it factorizes the transpose.
    """

    def __init__(self, structure: Structure) -> None:
        functions = load()
        assert functions is not None
        self.functions = functions
        common = new_common(functions)
        self._pattern = [a.astype(np.int32) for a in structure.matrix[:2]]
        # Multipliers have no diagonal, and pivots off it ruin AMD's order: a long trajectory fills
        # in entirely. COLAMD's holds for any pivots.
        common["ordering"] = _COLAMD if structure.compiled.is_multiplier.any() else _AMD
        pattern = structure.n, *(a.ctypes.data for a in self._pattern)
        symbolic = functions["analyze"](*pattern, common.ctypes.data)
        if not symbolic or common[0]["status"] != 0:
            raise MemoryError(
                f"KLU cannot analyse {len(self._pattern[1]):,} non-zeros. Make the problem smaller."
            )
        weakref.finalize(self, release, functions, "symbolic", np.array([symbolic]))
        addresses = (ctypes.cast(f, ctypes.c_void_p).value for f in functions.values())
        self.table = np.array([*addresses, symbolic, *pattern], dtype=np.int64)


def new_common(functions: Functions) -> NDArray[np.void]:
    """KLU's settings and status. Each thread needs its own."""
    common = np.zeros(1, COMMON)
    functions["defaults"](common.ctypes.data)
    return common


def release(functions: Functions, kind: str, handles: NDArray[np.int64]) -> None:
    """Free "numeric" or "symbolic" objects, and null their handles."""
    common = new_common(functions)
    for i in np.flatnonzero(handles):
        functions["free_" + kind](handles[i:].ctypes.data, common.ctypes.data)
        handles[i] = functions["free"](int(handles[i]), 1, 1, common.ctypes.data)


# Below, `klu` is an analysis' table and `handles[i]` a lane's factors, or 0. The rest are
# addresses: of the settings, the matrix's entries and a vector.


def forget(klu: Pointer, common: int, handles: Pointer, i: int) -> None:
    call(klu[FREE_NUMERIC], (address_of(handles) + 8 * i, common))
    handles[i] = call(klu[FREE], (handles[i], 1, 1, common))


def factorize(
    klu: Pointer, common: int, handles: Pointer, i: int, entries: int, spare: int
) -> None:
    """With the last pivots, if a probe x = A⁻¹ b has |b - A x| <= 1e-11 (|b| + |A| |x|)."""
    matrix = (klu[STARTS], klu[INDICES], entries, klu[SYMBOLIC])
    n = klu[SIZE]
    if handles[i] and call(klu[REFACTOR], (matrix, handles[i], common)) & 1:
        starts = integers_at(klu[STARTS])
        indices = integers_at(klu[INDICES])
        probe = floats_at(spare)
        good = True
        for row in range(n):
            probe[row] = 1.0 + (row & 7)
        solve(klu, common, handles[i], spare, transposed=False)
        for row in range(n):
            left = size = 1.0 + (row & 7)
            for e in range(starts[row], starts[row + 1]):
                term = floats_at(entries)[e] * probe[indices[e]]
                left -= term
                size += abs(term)
            good &= abs(left) <= _REPIVOT_ABOVE * size < np.inf
        if good:
            return
    forget(klu, common, handles, i)
    handles[i] = call(klu[FACTOR], (matrix, common))
    if integers_at(common)[_STATUS] != 0:
        handles[i] = call(klu[FREE], (handles[i], 1, 1, common))


def solve(klu: Pointer, common: int, handle: int, vector: int, transposed: bool) -> None:
    """In place. Without factors the result is NaN."""
    arguments = klu[SYMBOLIC], handle, klu[SIZE], 1, vector, common
    if not (handle and call(klu[SOLVE if transposed else TSOLVE], arguments) & 1):
        for e in range(klu[SIZE]):
            floats_at(vector)[e] = np.nan
