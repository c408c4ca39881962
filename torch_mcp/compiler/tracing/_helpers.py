"""The hidden variables that lifting puts at the end of z."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._roles import Role

_FREE = -math.inf, math.inf, 0.0
_LIMITS = {Role.SLOPE: (-1.0, 1.0, 0.0), Role.LENGTH: (0.0, math.inf, 1.0)}
_LIMITS |= dict.fromkeys((Role.WIDTH, Role.EXCESS), (0.0, math.inf, 0.0))
LOWER, UPPER, GUESS = np.array([_LIMITS.get(role, _FREE) for role in Role]).T  # by role


class Helpers(NamedTuple):
    """Each array has an entry for every variable."""

    role: NDArray[np.int64]
    centre: NDArray[
        np.int64
    ]  # a direction's length, a matrix entry's level, and any other variable itself

    @classmethod
    def alike(cls, role: Role, count: int) -> "Helpers":
        return cls(np.full(count, role, dtype=np.int64), np.arange(count))

    def followed_by(self, *others: "Helpers") -> "Helpers":
        blocks = self, *others
        starts = np.cumsum([0, *(len(block.role) for block in blocks)])
        centres = [start + block.centre for start, block in zip(starts, blocks, strict=False)]
        return Helpers(np.concatenate([block.role for block in blocks]), np.concatenate(centres))

    def where(self, *roles: Role) -> NDArray[np.bool_]:
        return np.isin(self.role, roles)

    @property
    def corner_count(self) -> int:
        return int(self.where(Role.SLOPE, Role.LENGTH, Role.LEVEL).sum())
