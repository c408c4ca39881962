"""Estimates of one Newton step on each backend, for `backend="auto"`.

Each is a sum of counts times the seconds that one takes:

    step = evaluation + multiply_adds * seconds each + entries * seconds each + launches

On lanes that is paid once for a group of `WIDTH` instances, and elsewhere once for each.
"""

import math

import torch

from ..backends.block._forms import Form
from ..backends.cuda._occupancy import Occupancy, Properties
from ..backends.linalg._ordering import Ordering
from ..backends.linalg._supernodes import Tree
from ..backends.native._target import WIDTH
from ..compiler._problem import CompiledProblem
from ..compiler.ir._operations import ELEMENTARY
from ..compiler.tapes._tape import Tape

# Seconds, fitted to `benchmarks/run.py suite=backends` and `suite=control`.
_PYTHON_STEP, _TORCH_OPERATION = 3e-3, 150e-6
_INSTRUCTION, _STATEMENT, _ELEMENTARY, _PRODUCT_TERM = 2.5e-9, 0.8e-9, 30e-9, 0.6e-9
_SIMD_MULTIPLY_ADD, _SIMD_ENTRY, _SIMD_ENTRY_UNCACHED = 0.9e-9, 15e-9, 30e-9
_DENSE_MULTIPLY_ADD, _DENSE_ENTRY = 0.09e-9, 18e-9
_KLU_MULTIPLY_ADD, _KLU_ENTRY, _TENSOR_VARIABLE = 1.6e-9, 100e-9, 600e-9
_LDL_MULTIPLY_ADD, _LDL_ENTRY = 0.2e-9, 9e-9
# Seconds on an H100: its batched LU, and cuDSS.
_DEVICE_MULTIPLY_ADD, _DEVICE_ENTRY = 4e-12, 0.2e-9
_CUDSS_MULTIPLY_ADD, _CUDSS_ENTRY = 2e-12, 0.7e-9
# Its cycles: a round of instructions and its barrier, an operation that waits for the last, and
# the least that one takes of its multiprocessor.
_ROUND, _CHAINED, _LEAST_ISSUE = 250, 12, 6
_ROUND_ISSUES = 2  # operations in a round
_SPILLED_LOSS = 1.6  # where the factors lie in global memory
_LAUNCH, _ROUND_TRIP, _COPIED_BYTE = 0.6e-3, 1.5e-3, 0.15e-9  # seconds, once in a call
_STEPS = 10  # of a typical solve
_THREAD_SCALING = 0.85  # the power of their number by which threads gain, fitted on 16 cores
_ALONE_GAIN = 3  # of one instance in its own form, over a group on lanes
_CONDENSED_GAIN = 5  # its steps factorize the constraints alone
_CACHED_ENTRIES = 12_000 * 8 // WIDTH  # rows of lanes in a core's second-level cache
_FEW_ENTRIES = 1_100  # so few that idle lanes cost less than the call does


def step_seconds(
    problem: CompiledProblem, ordering: Ordering | Tree | None, batch: int
) -> dict[str, float]:
    n = problem.size + problem.hidden.size
    groups = math.ceil(batch / WIDTH)
    entries, work = _fill(n, ordering)
    sides = 1 if problem.symmetric else 2
    rows = sides * entries + problem.entry_count / 2 + 8 * n
    per_row = _SIMD_ENTRY if rows < _CACHED_ENTRIES else _SIMD_ENTRY_UNCACHED
    costs = {}
    if not problem.has_tape:
        evaluation = _eager_seconds(problem)
    else:
        tape = None if problem.blocks else problem.tape
        evaluation = (
            _tape_seconds(tape, batch) if tape else groups * problem.entry_count * _INSTRUCTION
        )
        costs["simd"] = evaluation + groups * (sides * work * _SIMD_MULTIPLY_ADD + rows * per_row)
    # These run F again for the Jacobian, and copy every entry out of the lanes.
    copying = 1.5 * evaluation + groups * problem.entry_count * per_row
    if isinstance(ordering, Tree):
        on_lanes = 0.0 if problem.quadratic else copying + groups * 8 * n * per_row
        costs["ldl"] = on_lanes + batch * (sides * work * _LDL_MULTIPLY_ADD + rows * _LDL_ENTRY)
    python = _PYTHON_STEP + batch * n * _TENSOR_VARIABLE
    is_native = problem.has_tape and not problem.helpers.corner_count
    each = factorization_seconds(n, ordering)
    return costs | {
        "klu": copying + batch * each["klu"] + (0.0 if is_native else python),
        "dense": copying + batch * each["dense"] + python,
    }


def host_step_seconds(
    problem: CompiledProblem, ordering: Ordering | Tree | None, batch: int, is_condensed: bool
) -> float:
    """For tensors on a device, with a step's share of copying the inputs there and z back."""
    costs = step_seconds(problem, ordering, batch)
    if batch == 1 and "simd" in costs:
        costs["simd"] /= _ALONE_GAIN
    least = min(costs.values())
    threads = min(torch.get_num_threads(), math.ceil(batch / WIDTH))
    copying = batch * problem.size + (batch if problem.blocks else 1) * sum(problem.sizes)
    solving = least / threads**_THREAD_SCALING / (_CONDENSED_GAIN if is_condensed else 1)
    return solving + (_ROUND_TRIP + 8 * copying * _COPIED_BYTE) / _STEPS


def kernel_step_seconds(form: Form, device: Properties, occupancy: Occupancy, batch: int) -> float:
    """A multiprocessor's blocks hide each other's waits, until together they keep its float64 units
    or its memory busy.
    """
    each = math.ceil(batch / device.multiprocessors)
    issue = max(_LEAST_ISSUE, device.float64_ratio / 4)  # cycles for an operation of a whole warp
    effort = form.effort
    latency = (
        effort.rounds * _ROUND + effort.chained * _CHAINED + _ROUND_ISSUES * effort.rounds * issue
    )
    cycles = max(math.ceil(each / occupancy.blocks) * latency, each * effort.operations * issue)
    if form.hot_bytes > occupancy.shared_bytes:
        cycles *= _SPILLED_LOSS
    return cycles / device.hertz + _LAUNCH / _STEPS


def dense_step_seconds(problem: CompiledProblem, batch: int) -> float:
    """On a device. Python launches each operation, however small the batch."""
    n = problem.size + problem.hidden.size
    launches = 2 * _PYTHON_STEP + _eager_seconds(problem)
    return launches + batch * (n**3 / 3 * _DEVICE_MULTIPLY_ADD + n * n * _DEVICE_ENTRY)


def cudss_step_seconds(problem: CompiledProblem, ordering: Ordering | Tree, batch: int) -> float:
    entries, work = _fill(problem.size + problem.hidden.size, ordering)
    launches = 3 * _PYTHON_STEP + _eager_seconds(problem)
    return launches + 2 * batch * (work * _CUDSS_MULTIPLY_ADD + entries * _CUDSS_ENTRY)


def factorization_seconds(n: int, ordering: Ordering | Tree | None) -> dict[str, float]:
    """For one instance, with row exchanges."""
    entries, work = _fill(n, ordering)
    return {
        "klu": 2 * (work * _KLU_MULTIPLY_ADD + entries * _KLU_ENTRY),
        "dense": n**3 / 3 * _DENSE_MULTIPLY_ADD + n * n * _DENSE_ENTRY,
    }


def _eager_seconds(problem: CompiledProblem) -> float:
    """For PyTorch to evaluate a problem that has no tape."""
    return 0.0 if problem.has_tape else _TORCH_OPERATION * problem.eager_operations


def _fill(n: int, ordering: Ordering | Tree | None) -> tuple[float, float]:
    """A factor's entries and multiply-adds. With no ordering, it is taken to be full."""
    return (ordering.entries + n, ordering.multiply_adds) if ordering else (n * n / 2, n**3 / 6)


def condensed_lanes(n: int, m: int, batch: int, is_shared: bool) -> tuple[int, int]:
    """How many instances of a condensed QP to take at once, and how many copies of its matrices to
    hold. What has lanes must stay in the cache.
    """
    rows = n * (n + 2 * m) + m * m
    if rows <= _FEW_ENTRIES:
        return WIDTH, WIDTH
    if 2 * batch < WIDTH:
        return 1, 1
    if is_shared and m * m <= 2 * _CACHED_ENTRIES:
        return WIDTH, 1
    return (WIDTH, WIDTH) if rows <= _CACHED_ENTRIES else (1, 1)


def _tape_seconds(tape: Tape, batch: int) -> float:
    groups = math.ceil(batch / WIDTH)
    seconds = groups * (len(tape.instructions) + len(tape.terms)) * _INSTRUCTION
    for routine, reads, _, _ in tape.maps:
        calls = sum(b.width * sum(s[0] in ELEMENTARY for s in b.statements) for b in routine.blocks)
        once = routine.operations * _STATEMENT + calls * _ELEMENTARY
        runs = min(groups * len(reads), batch * math.ceil(len(reads) / WIDTH))
        seconds += runs * (once + routine.multiply_adds * _PRODUCT_TERM)
    return seconds
