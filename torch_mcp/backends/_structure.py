"""What every backend derives from a form: its bounds, kinds of variables and matrix pattern."""

import functools
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compiler._form import Form
from ..compiler._roles import Role
from ..compiler._routine import Indices
from ..solver._job import Job

# Stands in for an infinite slope, such as that of a square root at zero.
STEEPEST = 1e30
# The workspace's fields that depend on the call.
JOB_FIELDS = "has_start scaled weighted tol goal precision smoothing max_iterations".split()


class Pattern:
    """A structure's arrays as tensors on one device. Each is made on first use."""

    def __init__(self, structure: "Structure", device: torch.device) -> None:
        self._structure, self._device = weakref.proxy(structure), device

    def __getattr__(self, name: str) -> Tensor:
        with torch.inference_mode(False):
            tensor = torch.as_tensor(getattr(self._structure, name), device=self._device)
        setattr(self, name, tensor)
        return tensor


class Structure:
    def __init__(self, form: Form) -> None:
        self.form, self.n = form, form.size
        lower, upper = np.flatnonzero(form.has_lower), np.flatnonzero(form.has_upper)
        self.bound_row = np.concatenate([lower, upper])
        self.bound_side = np.concatenate([np.ones(len(lower)), -np.ones(len(upper))])
        self.primal = (~form.is_multiplier).astype(np.float64)
        # Which of a factorization's three shifts a variable gets.
        self.is_helper = form.helpers.role > 0
        is_limited = form.has_lower | form.has_upper | self.is_helper
        self.shift_kind = form.is_multiplier * (1 + is_limited)
        self.role, self.centre = form.helpers.role.astype(np.float64), form.helpers.centre
        self.primal_rows = np.flatnonzero(~form.is_multiplier)
        self.multiplier_rows = np.flatnonzero(form.is_multiplier & ~self.is_helper)
        self.signs = 2 * self.primal - 1
        self.inertia_signs = 2 * (self.primal + self.is_helper) - 1
        self.on_primal = self.primal[self.bound_row]
        self.player = form.player.astype(np.float64)
        draws = np.random.default_rng(0).uniform(-0.5, 0.5, self.n)
        self.noise = draws + np.copysign(0.5, draws)
        self.corner_count = form.helpers.corner_count
        # Eliminated in this order, each kind of helper has a diagonal block.
        self.slope_rows = np.flatnonzero(form.helpers.where(Role.SLOPE, Role.DIRECTION))
        self.length_rows = np.flatnonzero(form.helpers.where(Role.LENGTH))
        self.derived: dict[Any, Any] = {}  # what backends work out once for this structure

    def on(self, device: torch.device) -> Pattern:
        return self.derived.setdefault(device, Pattern(self, device))

    @property
    def rows(self) -> Indices:
        return self.form.pattern[0] if self.form.pattern else np.arange(self.n**2) // self.n

    @property
    def columns(self) -> Indices:
        return self.form.pattern[1] if self.form.pattern else np.arange(self.n**2) % self.n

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
        n, rows, columns = self.n, self.rows, self.columns
        keys = np.concatenate([rows * n + columns, np.arange(n) * (n + 1)])
        places, targets = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(places, np.arange(n + 1) * n)
        return starts, places % n, targets[: len(rows)], targets[len(rows) :]

    def describe(self, job: Job, scaled: bool) -> tuple[Any, ...]:
        """The values of `JOB_FIELDS`."""
        tol, smoothing, max_iterations, _, _, precision, _ = job.options
        weighted, goal = scaled or not self.form.plain_bounds, job.goal
        return job.has_start, scaled, weighted, tol, goal, precision, smoothing, max_iterations

    def constants(self) -> dict[str, Any]:
        """The workspace's fields that depend on the problem alone."""
        return {
            "n": self.n,
            "m": len(self.bound_row),
            "affine": self.form.affine,
            "plain_bounds": self.form.plain_bounds,
            "bound_row": self.bound_row,
            "bound_side": self.bound_side,
            "primal": self.primal,
            "on_primal": self.on_primal,
            "player": self.player,
            "players": int(self.form.player.max()) + 1,
            "elastic": bool(
                (self.form.has_lower & self.form.has_upper)[self.multiplier_rows].any()
            ),
            "quadratic": self.form.quadratic,
            "symmetric": self.form.symmetric,
            "sums_costs": self.form.sums_costs,
            "noise": self.noise,
            "corners": self.corner_count,
            "role": self.role,
            "centre": self.centre,
        }
