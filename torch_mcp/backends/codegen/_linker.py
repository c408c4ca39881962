"""Turning routines and fronts into machine code in this process, with LLVM alone."""

import hashlib
import weakref
from collections.abc import Callable
from typing import Any

import llvmlite
from llvmlite import binding

from ...compat._numba import target
from ...compiler.tapes._routine import Routine
from ..linalg._fronts import Shape
from ..native._cache import source_hash
from . import _disk_cache
from ._eliminations import write_fronts
from ._routines import ENTRY, write_module

# LLVM's optimizing code generator takes several seconds on more statements than this. Its quick
# one takes a fifth of the time, and its code about twice.
_MOST_OPTIMIZED = 20_000


class Code:
    """Machine code, which stays in place for as long as this lives."""

    def __init__(self, object_file: bytes) -> None:
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(0))
        self._engine.add_object_file(binding.ObjectFileRef.from_data(object_file))
        self._engine.finalize_object()

    def address_of(self, function: str) -> int:
        address: int = self._engine.get_function_address(function)
        assert address
        return address

    @property
    def address(self) -> int:
        """Of a routine."""
        return self.address_of(ENTRY)


_loaded: weakref.WeakValueDictionary[str, Code] = weakref.WeakValueDictionary()


def link(routine: Routine) -> Code:
    length = sum(len(block.statements) for block in routine.blocks)
    return _link(routine, lambda: str(write_module(routine)), length <= _MOST_OPTIMIZED)


def link_fronts(shapes: tuple[Shape, ...]) -> Code:
    return _link(shapes, lambda: write_fronts(shapes), True)


def _link(source: object, write: Callable[[], str], optimizes: bool) -> Code:
    recipe = source, target(), llvmlite.__version__, source_hash()
    key = hashlib.sha256(repr(recipe).encode()).hexdigest()
    if (code := _loaded.get(key)) is None:
        code = _loaded[key] = Code(_disk_cache.fetch(key, lambda: _compile(write(), optimizes)))
    return code


def _compile(text: str, optimizes: bool) -> bytes:
    # Some processors' own tuning schedules the code once more, which takes most of the time.
    text = text.replace(" nounwind\n", ' nounwind "tune-cpu"="generic"\n')
    module, machine = (
        binding.parse_assembly(text, binding.create_context()),
        _machine(2 * optimizes),
    )
    module.triple, module.data_layout = target()[0], str(machine.target_data)
    return machine.emit_object(module)


def _machine(level: int) -> Any:
    triple, cpu, features = target()
    return binding.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=level, codemodel="jitdefault", jit=True
    )
