"""The backward pass of exported C.

    gradient = -(∂R/∂p)' A⁻ᵀ grad_z

R is F for a free variable, and the distance to its bound for a held one. A is ∂R/∂z.
"""

import math
from collections.abc import Mapping, Sequence

from ..backends.block._binding import stretch
from ..backends.native._lanes import rows_from
from ..compiler._model import Model
from ..compiler.ir._kernels import Matrix, Table
from ..compiler.tapes._pullback import Pullback
from ..kernels._language import Memory
from ..kernels._memory import Array, Cell, Scalar
from ..results._status import Status
from ..solver._active_set import pressed_side
from ..solver._arithmetic import Operand
from ._operands import Computation, Pointer
from ._solver import Solver

NO_GRADIENT = -1


class _Product(Computation):
    """A pullback, which adds each wanted input's gradient to its target."""

    def __init__(
        self, label: str, pullback: Pullback, pointers: Sequence[Pointer],
        targets: Mapping[int, Pointer],
    ) -> None:  # fmt: skip
        tape, kernels = pullback
        super().__init__(label, tape, list(tape.outputs), pointers)
        names = {f"gradient{i}": target for i, target in targets.items()}
        self.direct: list[tuple[Memory, Memory]] = [
            (self.outputs[x], target) for x, target in names.items() if x in tape.outputs
        ]
        self.matrices: list[tuple[Matrix, Memory, Memory, Memory]] = []
        self.tables: list[tuple[Table, Memory, Memory, Memory]] = []
        for j, kernel in enumerate(kernels):
            rest = self.outputs[f"left{j}"], self.outputs[f"right{j}"], targets[kernel.store]
            if isinstance(kernel, Matrix):
                self.matrices.append((kernel, *rest))
            else:
                self.tables.append((kernel, *rest))

    def add(self) -> None:
        self.run()
        for gradient, target in self.direct:
            for k in range(len(gradient.places)):
                target[k] += gradient[k]
        for matrix, left, right, of_matrix in self.matrices:
            _add_outer_products(matrix, left, right, of_matrix)
        for table, slopes, places, of_table in self.tables:
            for k in range(len(slopes.places)):
                if 0.0 <= places[k] < table.length:
                    of_table[table.offset + int(places[k])] += slopes[k]


def _add_outer_products(matrix: Matrix, left: Memory, right: Memory, target: Memory) -> None:
    for vector in range(len(left.places) // matrix.rows):
        for r in range(matrix.rows):
            row = rows_from(target, matrix.offset + r * matrix.row_stride)
            weight = left[vector * matrix.rows + r]
            for c in range(matrix.columns):
                row[c * matrix.column_stride] += weight * right[vector * matrix.columns + c]


class Gradient:
    """
    Attributes:
        obstacle: why there is none, or nothing.
    """

    def __init__(self, model: Model, solver: Solver, fields: Mapping[int, Pointer]) -> None:
        """`fields` has the place for the gradient of each parameter that the caller gives."""
        inputs = solver.problem_inputs
        self.solver = solver
        self.status: Memory = Cell("backward_status", Scalar.WORD)
        self.n = solver.size
        self.has_moving_bounds = not model.compiled.constant_bounds
        self.weights: Memory = solver.trial_z
        if self.has_moving_bounds:
            self.weights = Array("weights", 3 * self.n)
        of_derived = Array("derived_gradient", inputs.derived.length)
        self.cleared: list[tuple[Memory, int]] = [(x, model.sizes[k]) for k, x in fields.items()]
        self.cleared.append((stretch(of_derived), of_derived.length))
        names = list(model.problem.params)
        own = {k: x for k, x in fields.items() if names[k] not in model.kinds and model.sizes[k]}
        targets = own | {k: stretch(of_derived, start) for k, start in inputs.starts.items()}
        stages = [("gradient", model, stretch(self.weights), inputs.pointers, targets)]
        if (derivation := inputs.derivation) is not None:
            weights = stretch(of_derived)
            stages.append(("derived gradient", derivation.model, weights, derivation.pointers, own))
        self.obstacle = "a feedback game's needs PyTorch" if model.lags else ""
        self.products = []
        for label, source, weights, pointers, wanted in stages if own and not model.lags else ():
            if pullback := source.pullback([k in wanted for k in range(len(pointers))]):
                pointers = [stretch(solver.z), weights, *pointers]
                self.products.append(_Product(label, pullback, pointers, wanted))
            else:
                self.obstacle = "the derivative by the parameters could not be compiled"
        self.exists = not self.obstacle

    def backward(self, grad_z: Memory) -> None:
        self.status = self.pull_back(grad_z)

    def pull_back(self, grad_z: Memory) -> int:
        solver = self.solver
        for target, size in self.cleared:
            for k in range(size):
                target[k] = 0.0
        if not (self.exists and solver.has_solution):
            return NO_GRADIENT
        if solver.is_solved() and solver.is_loose:
            solver.sharpen()
        if not solver.is_solved():
            return solver.status
        if not solver.problem_inputs.prepare():
            return Status.NON_FINITE_INPUT
        for i in range(self.n):
            solver.start[i] = grad_z[i] if i < solver.shown else 0.0
        is_accepted = solver.solve_transposed(solver.start, self.weights)
        if self.has_moving_bounds:
            self.weigh_bounds()
        for product in self.products:
            product.add()
        return Status.SOLVED if is_accepted else Status.STALLED

    def weigh_bounds(self) -> None:
        """Share out each row's weight between F and its bounds, as `equation` in PyTorch does."""
        solver = self.solver
        algebra = solver.algebra
        algebra.evaluate_at(solver.z)
        for i in range(self.n):
            z = solver.z[i]
            lower = algebra.lower[i]
            upper = algebra.upper[i]
            pressure = 0.0 if solver.exact else algebra.slots[self.n + i]
            side: Operand = pressed_side(z, pressure, lower, upper, math.inf)  # type: ignore[arg-type]
            by_lower = float(side > 0.0)
            by_upper = float(side < 0.0)
            if solver.smoothing > 0.0 and lower != upper:
                side = 0.0
                by_lower = solver.smoothing / (z - lower) ** 2
                by_upper = solver.smoothing / (upper - z) ** 2
            weight = self.weights[i]
            self.weights[i] = weight if side == 0.0 else 0.0
            self.weights[self.n + i] = -weight * by_lower
            self.weights[2 * self.n + i] = -weight * by_upper
