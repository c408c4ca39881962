"""What every backend derives from a problem: its bounds, kinds of variables and matrix pattern."""

import functools
import weakref
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..compiler._problem import CompiledProblem
from ..compiler.ir._kernels import Indices
from ..compiler.tracing._roles import SPECTRAL_ROLES, Role
from ..solver._corners import Corners
from ..solver._smooth import Smooth

# Stands in for an infinite slope, such as that of a square root at zero.
STEEPEST = 1e30
HIDDEN_DIAGONAL = 1e-12  # keeps the fixed pivot of a hidden unknown from zero


class Pattern:
    """A structure's arrays as tensors on one device. Each is made on first use."""

    def __init__(self, structure: "Structure", device: torch.device) -> None:
        self._structure = weakref.proxy(structure)
        self._device = device

    def __getattr__(self, name: str) -> Tensor:
        with torch.inference_mode(False):
            tensor = torch.as_tensor(getattr(self._structure, name), device=self._device)
        setattr(self, name, tensor)
        return tensor


class Structure:
    def __init__(self, problem: CompiledProblem) -> None:
        self.compiled = problem
        self.n = problem.size
        lower = np.flatnonzero(problem.has_lower)
        upper = np.flatnonzero(problem.has_upper)
        self.bound_row = np.concatenate([lower, upper])
        self.bound_side = np.concatenate([np.ones(len(lower)), -np.ones(len(upper))])
        self.primal = (~problem.is_multiplier).astype(np.float64)
        self.is_helper = problem.helpers.role > 0
        is_limited = problem.has_lower | problem.has_upper | self.is_helper
        is_own = np.arange(self.n) < (problem.layout.primal_count or problem.layout.size)
        has_room = problem.has_lower & problem.has_upper & (problem.lower != problem.upper)
        self.boxed = (is_own & has_room).astype(np.float64)
        is_hard = problem.is_multiplier & ~self.is_helper & ~problem.has_upper
        self.hard_bound = np.flatnonzero(is_hard[lower])
        self.hard_row = lower[self.hard_bound]
        self.hard_count = len(self.hard_bound)
        self.kind = problem.is_multiplier * (1 + is_limited)  # of regularization
        self.helper = self.is_helper.astype(np.float64)
        self.follower = _followers(problem).astype(np.float64)
        self.role = problem.helpers.role.astype(np.float64)
        self.centre = problem.helpers.centre
        self.primal_rows = np.flatnonzero(~problem.is_multiplier)
        self.multiplier_rows = np.flatnonzero(problem.is_multiplier & ~self.is_helper)
        self.signs = 2 * self.primal - 1
        self.inertia_signs = 2 * (self.primal + self.is_helper) - 1
        self.on_primal = self.primal[self.bound_row]
        self.player = problem.player.astype(np.float64)
        draws = np.random.default_rng(0).uniform(-0.5, 0.5, self.n)
        self.noise = draws + np.copysign(0.5, draws)
        self.length = np.full(self.n, float(self.n))
        if problem.pattern:
            self.length[:] = np.bincount(problem.pattern[0], minlength=self.n)[: self.n]
        self.corner_count = problem.helpers.corner_count
        # Eliminated in this order, each kind of helper has a diagonal block.
        self.slope_rows = np.flatnonzero(problem.helpers.where(Role.SLOPE, Role.DIRECTION))
        self.length_rows = np.flatnonzero(problem.helpers.where(Role.LENGTH))
        self.spectral_rows = np.flatnonzero(problem.helpers.where(*SPECTRAL_ROLES))  # a full one
        self.derived: dict[Any, Any] = {}  # what backends work out once for this structure

    @property
    def extended(self) -> "Structure":
        """Of the Newton matrix, in which any hidden unknowns follow z. Factorizations get this."""
        if self.compiled.hidden.size and Structure not in self.derived:
            self.derived[Structure] = Structure(self.compiled.extended)
        return self.derived.get(Structure, self)

    @property
    def definitions(self) -> Indices:
        """The row that defines each hidden unknown."""
        return self.n + self.compiled.hidden.rows

    @property
    def definition_signs(self) -> NDArray[np.float64]:
        return 1.0 - 2 * self.compiled.hidden.is_multiplier

    def multiplied_out(self, entries: Tensor) -> Tensor:
        """The dense Jacobians, from a batch of the matrix's entries."""
        n = self.n
        order = self.extended.n
        pattern = self.on(entries.device)
        matrix = entries.new_zeros(len(entries), order, order)
        matrix[:, pattern.rows, pattern.columns] = entries
        if order == n:
            return matrix
        rows = matrix[:, pattern.definitions]
        hidden = torch.linalg.solve_triangular(rows[..., n:], rows[..., :n], upper=False)
        return matrix[:, :n, :n] - matrix[:, :n, n:] @ hidden

    def on(self, device: torch.device) -> Pattern:
        return self.derived.setdefault(device, Pattern(self, device))

    @property
    def rows(self) -> Indices:
        return self.compiled.pattern[0] if self.compiled.pattern else np.arange(self.n**2) // self.n

    @property
    def columns(self) -> Indices:
        return self.compiled.pattern[1] if self.compiled.pattern else np.arange(self.n**2) % self.n

    @property
    def matrix_rows(self) -> Indices:
        return np.repeat(np.arange(self.n), np.diff(self.matrix[0]))

    @property
    def matrix_columns(self) -> Indices:
        return self.matrix[1]

    @property
    def jacobian_targets(self) -> Indices:
        return self.matrix[2]

    @property
    def diagonal_targets(self) -> Indices:
        return self.matrix[3]

    @functools.cached_property
    def matrix(self) -> tuple[Indices, Indices, Indices, Indices]:
        """J + I in compressed rows: the row starts, the columns, and where J and I land."""
        n = self.n
        rows = self.rows
        columns = self.columns
        keys = np.concatenate([rows * n + columns, np.arange(n) * (n + 1)])
        places, targets = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(places, np.arange(n + 1) * n)
        return starts, places % n, targets[: len(rows)], targets[len(rows) :]

    def corners(self) -> Smooth:
        if not self.corner_count:
            return Smooth()
        corners = Corners()
        vars(corners).update(count=self.corner_count, role=self.role, centre=self.centre)
        return corners

    def facts(self) -> dict[str, object]:
        """The values of the workspace's `Facts`."""
        problem = self.compiled
        two_sided = self.compiled.has_lower & self.compiled.has_upper
        own = "n bound_row bound_side primal on_primal helper follower player noise".split()
        own += "boxed length hard_count hard_bound hard_row".split()
        given = "affine has_jumps has_potential plain_bounds quadratic symmetric sums_costs".split()
        return {
            **{name: getattr(self, name) for name in own},
            **{name: getattr(problem, name) for name in given},
            "has_followers": bool(self.follower.any()),
            "has_spectra": len(self.spectral_rows) > 0,
            "m": len(self.bound_row),
            "leader": -1 if problem.layout.leader is None else problem.layout.leader,
            "players": int(problem.player.max()) + 1,
            "elastic": bool(two_sided[self.multiplier_rows].any()),
        }


def _followers(problem: CompiledProblem) -> NDArray[np.bool_]:
    """Besides helpers, the multipliers of limits on a spectrum. No other reads itself."""
    found = problem.helpers.where(Role.SIDE, Role.EXCESS, *SPECTRAL_ROLES)
    if problem.pattern and problem.helpers.where(Role.MATRIX).any():
        rows, columns = problem.pattern
        reads_itself = np.isin(np.arange(problem.size), rows[rows == columns])
        found |= reads_itself & problem.is_multiplier & (problem.helpers.role == Role.NONE)
    return found
