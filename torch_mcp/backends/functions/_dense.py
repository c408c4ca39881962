"""A dense QP's F. With the multipliers' rows negated its Jacobian is one symmetric panel:

signs * J = [P  C']          with the constraints C = [A; G]
            [C  0 ]
"""

from ...compiler._problem import CompiledProblem
from ...solver._arithmetic import Operand, Value, inlined, minimum
from ...solver._records import Count
from ..native._lanes import Pointer, floats_of
from ..native._protocols import apply_signs
from ..native._records import Counter, Positions, Rows
from ..native._strips import read_run
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace
from ..panels._panels import Panel, add_symmetric_product
from ._blocks import QuadraticFunction, constants, matrix


def padded(rows: int, lane_count: int) -> int:
    """A distance between columns. It is an odd number of cache lines, which spreads them out."""
    line = WIDTH // lane_count
    return (-(-rows // line) | 1) * line


class DenseQp(QuadraticFunction):
    """Each lane has its own copy of the matrices."""

    free_count: Count
    height: Count  # between columns
    stack_count: Count
    stacks: Positions  # of each matrix of constraints: its input, first row and number of rows
    buffer: Rows
    loaded: Counter  # the job whose matrices, which all its instances share, are in place

    def __init__(self, problem: CompiledProblem, lane_count: int, copies: int) -> None:
        self.free_count = n = int((~problem.is_multiplier).sum())
        self.height = padded(problem.size, copies)
        self.buffer = problem.size + WIDTH
        super().__init__(problem, self.height * n * copies // lane_count)
        # P and q lead, and each other matrix is followed by its vector.
        self.stacks = [
            (k, block.row, shape[0])
            for k, (name, shape) in enumerate(problem.shapes.items())
            for block in problem.blocks
            if block.parameter == name and block.row >= n and block.column is not None
        ]
        self.stack_count = len(self.stacks)
        self.work = problem.size * n * lane_count / 4

    def entries(self, rows: Pointer) -> Pointer:
        return rows

    def owners(self, ws: NativeWorkspace) -> Value | float:
        return _instances(ws)

    def admit(self, ws: NativeWorkspace) -> None:
        if self.loaded != ws.job.serial:
            _load_matrices(self, ws, self.entries(matrix(ws)), self.entries(self.buffer))
        _load_constants(self, ws, j=1, first=0, count=self.free_count)
        for k in range(0, 3 * self.stack_count, 3):
            _load_constants(self, ws, self.stacks[k] + 1, self.stacks[k + 1], self.stacks[k + 2])

    def multiply(
        self,
        ws: NativeWorkspace,
        vector: Pointer,
        result: Pointer,
        transposed: bool,
        absolute: bool,
    ) -> None:
        x = self.buffer
        panel = Panel(self.entries(matrix(ws)), self.height, ws.n, self.free_count)
        for i in range(ws.n):
            signed = ws.signs[i] * vector[i] if transposed else vector[i]
            x[i] = abs(signed) if absolute else signed
            result[i] = 0.0
        if absolute:
            add_symmetric_product(panel, x, result, absolute=True)
        else:
            add_symmetric_product(panel, x, result, absolute=False)
        if not (absolute or transposed):
            apply_signs(ws, ws.signs, result)


class SharedDenseQp(DenseQp):
    """The lanes share one copy."""

    def entries(self, rows: Pointer) -> Pointer:
        return floats_of(rows)

    def owners(self, ws: NativeWorkspace) -> Value | float:
        return 0.0


@inlined
def serial_if_shared(ws: NativeWorkspace, stack_count: int) -> int:
    strides = 0
    for k in range(1 + stack_count):
        strides |= ws.job.inputs[4 * k + 1]
    return 0 if strides else ws.job.serial


@inlined
def _instances(ws: NativeWorkspace) -> Value:
    """Empty lanes repeat the last."""
    return minimum(ws.instance, ws.job.batch - 1.0)


def _read(
    ws: NativeWorkspace, j: int, instances: Operand, start: int, count: int, buffer: Pointer
) -> Pointer:
    return read_run(
        ws.job.inputs[2 * j] + 8 * start, ws.job.inputs[2 * j + 1] * instances, count, buffer
    )


def _load_matrices(own: DenseQp, ws: NativeWorkspace, a: Pointer, buffer: Pointer) -> None:
    n = own.free_count
    height = own.height
    instances = own.owners(ws)
    for i in range(n):
        row = _read(ws, 0, instances, i * n, n, buffer)
        for j in range(i, n):
            a[j + i * height] = row[j]
        for j in range(i):
            a[i + j * height] = 0.5 * (a[i + j * height] + row[j])
    for k in range(own.stack_count):
        given = own.stacks[3 * k]
        first = own.stacks[3 * k + 1]
        for i in range(own.stacks[3 * k + 2]):
            row = _read(ws, given, instances, i * n, n, buffer)
            for j in range(n):
                a[first + i + j * height] = row[j]
    own.loaded = serial_if_shared(ws, own.stack_count)


def _load_constants(own: DenseQp, ws: NativeWorkspace, j: int, first: int, count: int) -> None:
    given = _read(ws, j, _instances(ws), 0, count, own.buffer)
    for i in range(count):
        constants(ws)[first + i] = given[i]
