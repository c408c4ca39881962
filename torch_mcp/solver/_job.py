"""A batch on its way through a backend."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

# The columns of the iteration table, each a field of the workspace.
REPORTED = ("iterations", "error", "barrier", "step_length", "damping")


class Options(NamedTuple):
    tol: float
    smoothing: float
    max_iterations: int
    verbose: bool
    warns: bool  # of a singular derivative
    precision: float  # the relative rounding of the caller's data
    is_loose: bool  # a small duality gap is accurate enough, with no exact active set


@dataclass
class Job:
    """Contiguous tensors on one device. A backend writes its results into them."""

    options: Options
    inputs: list[Tensor]  # float64, each (batch, size), or (1, size) when all share it
    z: Tensor  # float64, (batch, n)
    status: Tensor  # int64, (batch,)
    iterations: Tensor  # int64, (batch,)
    residual: Tensor  # float64, (batch,)
    uneven: Tensor  # float64, (batch,): 1 where the solution needs natural units
    bent: Tensor  # float64, (batch,): 1 where some player may not be at a minimum
    objective: Tensor  # float64, (batch, players), with no column if the problem has no cost
    has_start: bool  # whether z holds anything yet
    goal: float  # the residual at which the interior point loop stops
    units: Tensor | None = None  # of z and of F, (2, batch, n), for scaling to start from
    # Right-hand sides, (count, batch, n), and their solutions. Such a job leaves z alone.
    columns: Tensor | None = None
    solutions: Tensor | None = None
    wants_factors: bool = False
    factors: Any = None  # the backend's own record of them
    condensed: "Backend | None" = None  # where the plan starts, and so whose the factors are
    history: Tensor | None = None  # the first instance's iteration table
    # Collects the kernels that ran, for as long as running them again would give the same result.
    launches: list[Callable[..., None]] | None = None

    def __len__(self) -> int:
        return self.z.shape[0]

    def unsettled(self) -> Tensor:
        """The instances that are not plainly solved, at a minimum."""
        if not self.z.is_cpu:
            return torch.logical_or(self.status, self.bent).nonzero()[:, 0]
        flags = np.logical_or(self.status.numpy(), self.bent.numpy())  # see `filled`
        return torch.from_numpy(np.flatnonzero(flags))

    def select(self, members: Tensor | slice) -> "Job":
        """Some of the instances: a view for a slice, and otherwise a copy."""
        return replace(
            self,
            inputs=[x if x.shape[0] == 1 else x[members] for x in self.inputs],
            z=self.z[members],
            status=self.status[members],
            iterations=self.iterations[members],
            residual=self.residual[members],
            uneven=self.uneven[members],
            bent=self.bent[members],
            objective=self.objective[members],
            units=None if self.units is None else self.units[:, members],
            columns=None if self.columns is None else self.columns[:, members],
            solutions=None if self.solutions is None else self.solutions[:, members],
            wants_factors=False,
            factors=None,
            launches=None,
        )


def filled(count: int, value: int, device: torch.device) -> Tensor:
    """On the CPU by NumPy: PyTorch's threads would go on spinning, on the cores that ours need."""
    if device.type == "cpu":
        return torch.from_numpy(np.full(count, value, dtype=np.int64))
    return torch.full((count,), value, device=device)


class Backend(Protocol):
    @property
    def name(self) -> str: ...

    def run(self, program: Callable[[Any, Any], None], settings: Any, job: Job) -> None:
        """Call `program(workspace, settings)` until it has seen every instance of the job."""


class Points(Protocol):
    """What is worked out from F and its Jacobian outside the loop."""

    def units(self, job: Job) -> Tensor:
        """Natural units at the job's z."""

    def vertices(self, job: Job) -> Tensor:
        """An affine problem's solutions by complementary pivoting, with NaN where that fails."""


class Alternatives(Protocol):
    """Other backends for the same problem."""

    @property
    def points(self) -> Points: ...

    def pivoting(self, backend: Backend, device: torch.device) -> Backend: ...

    def examining(self, backend: Backend, device: torch.device) -> Backend: ...

    def folded(self, backend: Backend) -> Backend: ...
