"""Turning routines into machine code in this process, with LLVM alone."""

import hashlib
import weakref
from typing import Any

import llvmlite
from llvmlite import binding

from ...compat._numba import target
from ...compiler.tapes._routine import Routine
from ..native._cache import source_hash
from . import _disk_cache
from ._routines import ENTRY, write_module

# LLVM's optimizing code generator takes several seconds on more statements than this. Its quick
# one takes a fifth of the time, and its code about twice.
_MOST_OPTIMIZED = 20_000


class Code:
    """A routine's machine code, which stays at `address` for as long as this lives."""

    def __init__(self, object_file: bytes) -> None:
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(0))
        self._engine.add_object_file(binding.ObjectFileRef.from_data(object_file))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(ENTRY)
        assert self.address


_loaded: weakref.WeakValueDictionary[str, Code] = weakref.WeakValueDictionary()


def link(routine: Routine) -> Code:
    recipe = routine, target(), llvmlite.__version__, source_hash()
    key = hashlib.sha256(repr(recipe).encode()).hexdigest()
    if (code := _loaded.get(key)) is None:
        code = _loaded[key] = Code(_disk_cache.fetch(key, lambda: _compile(routine)))
    return code


def _compile(routine: Routine) -> bytes:
    length = sum(len(block.statements) for block in routine.blocks)
    machine = _machine(2 if length <= _MOST_OPTIMIZED else 0)
    written = write_module(routine)
    written.triple, written.data_layout = target()[0], str(machine.target_data)
    # Some processors' own tuning schedules the code once more, which takes most of the time.
    text = str(written).replace(" nounwind\n", ' nounwind "tune-cpu"="generic"\n')
    return machine.emit_object(binding.parse_assembly(text, binding.create_context()))


def _machine(level: int) -> Any:
    triple, cpu, features = target()
    return binding.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=level, codemodel="jitdefault", jit=True
    )
