"""`backend="simd"`: function, Jacobian, sparse LU and line search, eight instances at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ...compiler._folding import Folded
from ...compiler._form import LIMITS
from ...solver._job import REPORTED, Job
from ...solver._workspace import Kind
from .._structure import MAX_KEPT_BYTES, Structure, refuse_above_limit
from ._elimination import Elimination
from ._kernels import kernel
from ._lanes import WIDTH
from ._machine import Machine, address, aligned_rows
from ._ordering import Ordering
from ._state import FIELDS


class SimdBackend:
    name = "simd"

    def __init__(self, structure: Structure, ordering: Ordering) -> None:
        form, tape = structure.form, structure.form.tape
        assert tape is not None and form.pattern is not None
        self.structure = structure
        n, (rows, columns), slots = form.size, form.pattern, tape.outputs["jacobian"]
        sides = 1 if form.symmetric else 2
        needed = (
            64 * (tape.slot_count + sides * ordering.entries) + 48 * sides * ordering.multiply_adds
        )
        refuse_above_limit(needed, "backend='simd'", n, "Use backend='klu' or 'dense'.")

        plan = Elimination(ordering, form.symmetric)
        self.factor_size = plan.factor_size
        signs = 2 * structure.primal - 1 if form.symmetric else np.ones(n)
        sources, source_signs = np.zeros((2, plan.factor_size))
        stored = rows >= columns if form.symmetric else slice(None)
        entries = plan.locate(rows[stored], columns[stored])
        sources[entries], source_signs[entries] = slots[stored], signs[rows[stored]]
        varying = np.intersect1d(slots, tape.written(2)) if tape.is_steep else slots[:0]
        whole = tape.outputs.get("whole", np.arange(n))
        self._job_size = len(whole)
        constants = {
            **structure.constants(),
            **{name: tape.outputs[name] for name in ("f", "costs", *LIMITS)},
            "cost_count": len(tape.outputs["costs"]),
            **{name: value for name, value in vars(plan).items() if name in FIELDS},
            "whole": whole,
            "job_size": len(whole),
            "job_rows": form.kept if isinstance(form, Folded) else whole,
            "jacobian_slots": slots,
            "row_starts": np.searchsorted(rows, np.arange(n + 1)),
            "columns": columns,
            "varying_slots": varying,
            "varying_count": len(varying),
            "shift_kind": structure.shift_kind,
            "signs": signs,
            "inertia_signs": 2 * (structure.primal + structure.is_helper) - 1,
            "sources": sources,
            "source_signs": source_signs,
        }
        sizes = {Kind.VARIABLES: n, Kind.BOUNDS: len(structure.bound_row)}
        lengths = {
            name: sizes[kind] for name, kind in FIELDS.items() if kind in sizes and name != "z"
        }
        lengths |= {"factors": self.factor_size, "shifts": 3, "scratch": plan.scratch_size}
        # Every other entry is loaded, read or not, so that a NaN in it is reported.
        in_matrices = np.isin(np.arange(-1, len(tape.input_sizes) - 1), list(tape.stores()))
        loaded = np.flatnonzero(np.repeat(~in_matrices, tape.input_sizes))
        if tape.maps:
            loaded = np.union1d(loaded, tape.inputs_read())
        self._machine = Machine(tape, constants, lengths, 1, loaded[n:])
        self.multiply_adds = sides * ordering.multiply_adds
        self._pass_cost = tape.work + 30 * n + self.multiply_adds + 4 * sides * ordering.entries

    def run(self, program: Callable[[Any, Any], None], settings: Any, job: Job) -> None:
        batch, n = len(job), self._job_size
        kept_rows = -(-batch // WIDTH) * self.factor_size
        writes_kept = job.wants_factors and 64 * kept_rows <= MAX_KEPT_BYTES
        if writes_kept:
            job.factors = aligned_rows(kept_rows, np.empty)
        reads_kept = job.columns is not None and job.factors is not None
        assert job.factors is None or len(job.factors) == kept_rows
        call = {
            **self.structure.describe(job, settings.scaled),
            "job_z": address(job.z, (batch, n)),
            "job_units": 0 if job.units is None else address(job.units, (2, batch, n)),
            "job_status": address(job.status, (batch,), torch.int64),
            "job_iterations": address(job.iterations, (batch,), torch.int64),
            "job_residual": address(job.residual, (batch,)),
            "job_uneven": address(job.uneven, (batch,)),
            "job_bent": address(job.bent, (batch,)),
            "writes_kept": writes_kept,
            "reads_kept": reads_kept,
            "column_count": 0,
            "history_size": 0,
        }
        if writes_kept or reads_kept:
            call["kept"] = job.factors.ctypes.data
        if job.columns is not None and job.solutions is not None:
            count = call["column_count"] = len(job.columns)
            call["job_columns"] = address(job.columns, (count, batch, n))
            call["job_solutions"] = address(job.solutions, (count, batch, n))
        if job.history is not None:
            count = call["history_size"] = len(job.history)
            call["history"] = address(job.history, (count, len(REPORTED)))
        self._machine.run(
            kernel(program, settings), settings, batch, job.inputs, call, self._pass_cost
        )
