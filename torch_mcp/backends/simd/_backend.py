"""A backend that runs the solver's programs as machine code, on threads."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ...solver._job import REPORTED, Job
from ...solver._workspace import Kind
from .._memory import MAX_KEPT_BYTES
from .._structure import Structure
from ._ahead import compile_ahead, wait_for
from ._kernels import kernel
from ._lanes import WIDTH
from ._machine import Machine, address, aligned_floats
from ._parts import Part
from ._state import FIELDS, Memory

_PER_VARIABLE = 30  # operations in a step's passes over the vectors


class NativeBackend:
    def __init__(
        self, name: str, structure: Structure, lane_count: int, function: Part, algebra: Part
    ) -> None:
        self.name, self.structure, self._kept_size = name, structure, algebra.kept_size
        compile_ahead(lane_count)
        n = structure.n
        constants = {
            **structure.constants(),
            "admission_cost": WIDTH // 2,
            "whole": np.arange(n),
            "job_size": n,
            "job_rows": np.arange(n),
            "shift_kind": structure.shift_kind,
            "signs": structure.signs,
            "inertia_signs": structure.inertia_signs,
        }
        self._job_size = function.constants.get("job_size", n)
        self._objective_count = function.constants.get("cost_count") or int(
            structure.form.quadratic
        )
        sizes = {Kind.VARIABLES: n, Kind.BOUNDS: len(structure.bound_row)}
        lengths = {
            name: sizes[kind] for name, kind in FIELDS.items() if kind in sizes and name != "z"
        }
        self._machine = Machine(
            lane_count, structure.form.sizes, (function, algebra),
            constants, lengths | {"shifts": 3, "block": WIDTH}, _PER_VARIABLE * n,
        )  # fmt: skip

    def run(self, program: Callable[[Any, Any], None], settings: Any, job: Job) -> None:
        batch, n, machine = len(job), self._job_size, self._machine
        shape, columns, history = (batch,), (0, 0, 0), (0, 0)
        if job.columns is not None and job.solutions is not None:
            whole = len(job.columns), batch, n
            columns = whole[0], address(job.columns, whole), address(job.solutions, whole)
        if job.history is not None:
            history = len(job.history), address(job.history, (len(job.history), len(REPORTED)))
        memory = Memory(
            address(job.z, (batch, n)),
            0 if job.units is None else address(job.units, (2, batch, n)),
            address(job.status, shape, torch.int64),
            address(job.iterations, shape, torch.int64),
            address(job.residual, shape),
            address(job.uneven, shape),
            address(job.bent, shape),
            self._objective_count,
            address(job.objective, (batch, self._objective_count)),
            *columns,
            *history,
            *self._kept(job),
        )
        options = self.structure.describe(job, settings.scaled)
        wait_for(program, machine.lane_count)
        entry = kernel(program, settings, machine.lane_count)
        launch = functools.partial(machine.run, entry, settings, options)
        launch(batch, machine.places(batch, job.inputs), memory)
        if job.launches is not None:
            job.launches.append(launch)

    def _kept(self, job: Job) -> tuple[int, bool, bool]:
        """The address of the job's factors, and whether they are to be written or read."""
        reads = job.columns is not None and job.factors is not None
        if not (reads or job.wants_factors):
            return 0, False, False
        lanes = self._machine.lane_count
        size = -(-len(job) // lanes) * lanes * self._kept_size(job.inputs)
        if not reads:
            if not 0 < 8 * size <= MAX_KEPT_BYTES:
                return 0, False, False
            job.factors = aligned_floats(size, np.empty)
        assert len(job.factors) == size
        return job.factors.ctypes.data, not reads, reads
