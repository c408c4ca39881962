"""Putting each backend together from its parts, or saying why it cannot be."""

from typing import Any

import torch

from ..compiler._form import Form
from ..compiler._model import BlockModel
from ..solver._job import Backend
from ._choice import Choice, order_for_lanes
from ._evaluation import Evaluation
from ._structure import Structure
from .algebra import _klu_library
from .algebra._assembled import assembled_function
from .algebra._condensed import condensed_algebra
from .algebra._dense import dense_function
from .algebra._klu import klu_algebra
from .algebra._ldl import ldl_algebra
from .cuda import _cudss
from .simd._backend import NativeBackend
from .simd._lanes import WIDTH
from .simd._lu import lu_part
from .simd._ordering import Ordering
from .simd._taped import taped_function
from .tensor._backend import TensorBackend
from .tensor._dense import DenseSystem
from .tensor._klu import KluSystem
from .tensor._superlu import SuperLuSystem
from .tensor._system import System

_FORCED_BUDGET = 4e8  # multiply-adds, for backend="simd"


def build(name: Any, choice: Choice, evaluation: Evaluation, device: torch.device) -> Backend:
    """`name` is one of `NAMES` but "auto", or a subclass of `System`."""
    model, structure = choice.model, choice.structure
    if name in ("simd", "ldl", "klu") and device.type != "cpu":
        raise ValueError(
            f"backend={name!r} runs on the CPU, and the parameters are on {device}. "
            "Move them, or use backend='auto'."
        )
    if name == "simd":
        return _simd(structure, _ordering(choice))
    if name == "ldl":
        return _ldl(choice)
    if name == "klu" and choice.is_klu_native:
        algebra = klu_algebra(structure, choice.tree)
        return NativeBackend(name, structure, WIDTH, taped_function(model), algebra)
    system: type[System] = name
    if name == "dense":
        system = DenseSystem
    elif name == "klu":
        system = KluSystem if _klu_library.load() else SuperLuSystem
    elif name == "cudss":
        system = _cudss.system(device)
    label = name if isinstance(name, str) else name.__name__
    return TensorBackend(label, structure, evaluation.evaluator(device), system, device)


def build_condensed(choice: Choice, lanes: int, copies: int) -> Backend:
    assert choice.condensable and isinstance(model := choice.model, BlockModel)
    function = dense_function(model, lanes, copies)
    algebra = condensed_algebra(*choice.condensable, lanes, copies)
    return NativeBackend("condensed", choice.structure, lanes, function, algebra)


def build_folded(form: Form | None) -> Backend | None:
    ordering = form and order_for_lanes(form)
    return _simd(Structure(form), ordering) if form and ordering else None


def _simd(structure: Structure, ordering: Ordering) -> Backend:
    algebra = lu_part(structure, ordering)  # which may refuse, before anything is built
    return NativeBackend("simd", structure, WIDTH, taped_function(structure.form), algebra)


def _ordering(choice: Choice) -> Ordering:
    model = choice.model
    if model.tape is None:
        raise ValueError(
            f"backend='simd' needs a tape, and this problem has none: {model.obstacle}. "
            "Use backend='auto'."
        )
    ordering = choice.ordering or order_for_lanes(model, _FORCED_BUDGET)
    if ordering is None:
        raise MemoryError(
            f"backend='simd' allows {_FORCED_BUDGET:,.0f} multiply-adds in a factorization, "
            f"and this problem ({model.size:,} variables) needs more. Use backend='auto'."
        )
    return ordering


def _ldl(choice: Choice) -> Backend:
    if not (isinstance(model := choice.model, BlockModel) and choice.suits_ldl):
        raise ValueError(
            "backend='ldl' is for a QP whose matrices are sparse or small, and this "
            f"{type(model.trace.problem).__name__} is not one. Use backend='auto'."
        )
    algebra = ldl_algebra(choice.structure, choice.tree)
    return NativeBackend("ldl", choice.structure, 1, assembled_function(model), algebra)
