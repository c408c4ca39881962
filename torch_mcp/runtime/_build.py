"""Putting each backend together from its parts, or saying why it cannot be."""

from collections.abc import Callable
from typing import Any, cast

import torch

from ..backends._memory import refuse_above_limit
from ..backends._structure import Structure
from ..backends.cuda import _cudss
from ..backends.functions._dense import DenseQp, SharedDenseQp
from ..backends.functions._sparse import SparseQp
from ..backends.functions._taped import taped_function
from ..backends.linalg._condensed import Condensed, SharedCondensed
from ..backends.linalg._frontal import Frontal
from ..backends.linalg._fronts import plan_fronts
from ..backends.linalg._klu import Klu
from ..backends.linalg._lanewise import LanewiseLdl
from ..backends.linalg._ldl import Supernodal
from ..backends.linalg._lu import LanesLu
from ..backends.linalg._ordering import Ordering
from ..backends.native._backend import NativeBackend
from ..backends.native._job import Backend
from ..backends.native._protocols import Factorization
from ..backends.native._target import ROW_BYTES, WIDTH
from ..backends.tensor._backend import TensorBackend
from ..backends.tensor._dense import DenseSystem
from ..backends.tensor._evaluators import Evaluator
from ..backends.tensor._superlu import SuperLuSystem
from ..compiler._problem import CompiledProblem
from ._choice import Choice, Request, order_for_lanes

_FORCED_BUDGET = 4e8  # multiply-adds, for backend="simd"


def build(
    name: Request,
    choice: Choice,
    evaluator: Callable[[torch.device], Evaluator],
    device: torch.device,
    lane_count: int = WIDTH,
) -> Backend:
    """For any request but "auto". Only "simd" has a choice of `lane_count`."""
    problem = choice.problem
    structure = choice.structure
    is_native = isinstance(name, type) and issubclass(name, Factorization)
    if (is_native or name in ("simd", "ldl")) and not problem.has_tape:
        raise ValueError(
            f"backend={name!r} needs a tape, and this problem has none: {problem.obstacle}. "
            "Use backend='auto'."
        )
    if name == "simd":
        return _simd(structure, _ordering(choice), lane_count)
    if name == "ldl":
        return _ldl(choice)
    label = getattr(name, "__name__", str(name))
    kind = cast(Any, name)
    if is_native or (name == "klu" and choice.is_klu_native):
        function = taped_function(structure)
        matrix = structure.extended
        own = kind(matrix, function) if is_native else Klu(matrix, function, choice.tree)
        return NativeBackend(label, structure, WIDTH, function, own)
    if name == "dense":
        kind = DenseSystem
    elif name == "klu":
        kind = SuperLuSystem
    elif name == "cudss":
        kind = _cudss.system(device)
    return TensorBackend(label, structure, evaluator(device), kind, device)


def build_condensed(structure: Structure, lanes: int, copies: int) -> Backend:
    function = (DenseQp if copies == lanes else SharedDenseQp)(structure.compiled, lanes, copies)
    own = (Condensed if copies == lanes else SharedCondensed)(structure, function, lanes, copies)
    return NativeBackend("condensed", structure, lanes, function, own)


def build_folded(problem: CompiledProblem | None, lane_count: int) -> Backend | None:
    ordering = problem and order_for_lanes(problem)
    return _simd(Structure(problem), ordering, lane_count) if problem and ordering else None


def _simd(structure: Structure, ordering: Ordering, lane_count: int) -> Backend:
    own = _on_lanes(structure.extended, ordering, lane_count)  # first, as it may refuse
    return NativeBackend("simd", structure, lane_count, taped_function(structure, lane_count), own)


def _on_lanes(matrix: Structure, ordering: Ordering, lane_count: int) -> Factorization:
    work = ordering.multiply_adds
    sides = 1 if matrix.compiled.symmetric else 2
    tape = matrix.compiled.tape
    assert tape is not None
    needed = ROW_BYTES * (tape.slot_count + sides * ordering.entries) + 48 * sides * work
    refuse_above_limit(needed, "backend='simd'", matrix.n, "Use backend='klu' or 'dense'.")
    plan = plan_fronts(matrix, ordering)
    return Frontal(matrix, plan, lane_count) if plan else LanesLu(matrix, ordering)


def _ordering(choice: Choice) -> Ordering:
    problem = choice.problem
    ordering = choice.ordering or order_for_lanes(problem, _FORCED_BUDGET)
    if ordering is None:
        raise MemoryError(
            f"backend='simd' allows {_FORCED_BUDGET:,.0f} multiply-adds in a factorization, "
            f"and this problem ({problem.size:,} variables) needs more. Use backend='auto'."
        )
    return ordering


def _ldl(choice: Choice) -> Backend:
    problem = choice.problem
    structure = choice.structure
    if problem.quadratic:
        return NativeBackend(
            "ldl", structure, 1, SparseQp(problem), Supernodal(structure, choice.tree)
        )
    function = taped_function(structure)
    own = LanewiseLdl(structure.extended, function, choice.tree)
    return NativeBackend("ldl", structure, WIDTH, function, own)
