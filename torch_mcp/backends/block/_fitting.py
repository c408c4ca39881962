"""Fitting natural units for one instance, inside a kernel."""

from typing import Any

from ...kernels._memory import Array
from ..linalg import _units
from ..native._lanes import rows_from
from ..native._pointers import floats_at
from ._sparse import SparseAlgebra


class Fitting:
    """It sets its job's `natural_units`."""

    def __init__(self, algebra: SparseAlgebra, job: Any) -> None:
        structure = algebra.structure
        order = structure.extended.n
        entry_count = structure.compiled.entry_count
        lengths = _units.spare_lengths(order, entry_count)
        self.algebra = algebra
        self.job = job
        self.fit = _units.Fit(
            algebra.n,
            order,
            entry_count,
            *_units.unknowns_of_terms(order, structure.rows, structure.columns),
            entries=algebra.tape.outputs["jacobian"],
            f=algebra.f,
            z=algebra.slots,
            units=job.natural_units,
            **{name: Array(name, length, (algebra, self)) for name, length in lengths.items()},
        )

    def perform(self, at_best: bool) -> None:
        points = floats_at(self.job.best if at_best else self.job.target)
        self.algebra.evaluate_at(rows_from(points, self.algebra.n * self.job.first))
        self.algebra.differentiate()
        _units.fit_units(self.fit)
