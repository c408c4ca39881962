"""From LLVM IR to machine code in this process, by way of the cache on disk."""

import functools
import hashlib
import weakref
from collections.abc import Callable
from enum import Enum, auto
from pathlib import Path

import llvmlite
from llvmlite import binding

from . import _disk_cache
from ._target import TARGET

# Whatever a kernel's code is made of.
_SOURCES = (
    *("solver/**/*.py", "kernels/*.py", "backends/_structure.py", "backends/tensor/_colouring.py"),
    *(
        f"backends/{folder}/*.py"
        for folder in ("native", "codegen", "panels", "functions", "linalg")
    ),
    *("runtime/_driver.py", "results/_status.py", "compiler/tracing/_roles.py"),
    *("compiler/tapes/_routine.py", "compiler/ir/_kernels.py", "compiler/ir/_operations.py"),
)


class Effort(Enum):
    QUICK = auto()  # a fifth of the next one's time, for code that takes about twice as long
    STRAIGHT = auto()  # for code that is written as it should run
    LEAN = auto()  # inline and simplify, but leave loops as they are
    FULL = auto()  # unroll and vectorize them too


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


_loaded: weakref.WeakValueDictionary[str, Code] = weakref.WeakValueDictionary()


def link(recipe: object, write: Callable[[], str], effort: Effort) -> Code:
    """`recipe` has all that `write` depends on, besides the package's source and the processor."""
    whole = recipe, TARGET, llvmlite.__version__, source_hash()
    key = hashlib.sha256(repr(whole).encode()).hexdigest()
    if (code := _loaded.get(key)) is None:
        code = _loaded[key] = Code(_disk_cache.fetch(key, lambda: _compile(write(), effort)))
    return code


@functools.cache
def source_hash() -> str:
    package, digest = Path(__file__).parents[2], hashlib.sha256()
    for pattern in _SOURCES:
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _compile(text: str, effort: Effort) -> bytes:
    # Some processors' own tuning schedules the code once more, which takes most of the time.
    text = text.replace(" nounwind\n", ' nounwind "tune-cpu"="generic"\n')
    machine = _machine(0 if effort is Effort.QUICK else 2)
    module = binding.parse_assembly(text, binding.create_context())
    module.triple, module.data_layout = TARGET.triple, str(machine.target_data)
    if effort in (Effort.LEAN, Effort.FULL):
        _optimize(module, machine, effort is Effort.FULL)
    return machine.emit_object(module)


def _optimize(module: binding.ModuleRef, machine: binding.TargetMachine, loops: bool) -> None:
    options = binding.create_pipeline_tuning_options(speed_level=3 if loops else 1)
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = loops
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)


def _machine(level: int) -> binding.TargetMachine:
    return binding.Target.from_triple(TARGET.triple).create_target_machine(
        TARGET.processor, TARGET.features, level, codemodel="jitdefault", jit=True
    )
