"""What each hidden variable does for a lifted corner. The solver's kernels read these numbers."""

from enum import IntEnum


class Role(IntEnum):
    """What a variable does for a lifted corner."""

    NONE = 0
    SLOPE = 1  # of |d|: -1 <= s <= 1 ⟂ -d
    DIRECTION = 2  # an entry of a norm's gradient u, with t u - v = 0
    LENGTH = 3  # of that norm: 0 <= t ⟂ (1 - u'u) / 2
    WIDTH = 4  # over which values are rounded: 0 <= m ⟂ 1/2, so it vanishes with the barrier
    SIDE = (
        5  # of a log-determinant's poles: 1 + its matrix's negative eigenvalues at the start, or 0
    )
    MATRIX = 6  # an entry of the M of `_shrinkage.py`
    LEVEL = 7  # its t
    EXCESS = 8  # of a value of M over t: 0 <= e ⟂ e + t - value, which keeps the steps interior


SPECTRAL_ROLES = Role.MATRIX, Role.LEVEL
