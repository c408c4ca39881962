"""Machine code in this process, from the cache on disk or from LLVM."""

import functools
import hashlib
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path

import llvmlite
from llvmlite import binding

from . import _disk_cache
from ._llvm import Effort, compile_object, in_background, target_machine
from ._target import TARGET

# Whatever a kernel's code is made of.
_SOURCES = (
    *("solver/**/*.py", "kernels/*.py", "backends/_structure.py", "backends/tensor/_colouring.py"),
    *(
        f"backends/{folder}/*.py"
        for folder in ("native", "codegen", "panels", "functions", "linalg", "graph")
    ),
    *("runtime/_driver.py", "results/_status.py", "compiler/tracing/_roles.py"),
    *("compiler/tapes/_routine.py", "compiler/ir/_kernels.py", "compiler/ir/_operations.py"),
)


class Code:
    """It stays in place for as long as this lives. Another thread may still be compiling it."""

    def __init__(self, key: str, write: Callable[[], str], effort: Effort) -> None:
        self._engine: Future[binding.ExecutionEngine]
        if (stored := _disk_cache.read(key)) is None:
            self._engine = in_background(functools.partial(_build, key, write(), effort))
        else:
            self._engine = Future()
            self._engine.set_result(_load(stored))

    def address_of(self, function: str) -> int:
        """It waits for the code."""
        address: int = self._engine.result().get_function_address(function)
        assert address
        return address


@dataclass(frozen=True)
class Symbol:
    """A function's address, which is waited for only when it is used as an integer."""

    code: Code
    name: str

    def __index__(self) -> int:
        return self.code.address_of(self.name)


_loaded: weakref.WeakValueDictionary[str, Code] = weakref.WeakValueDictionary()


def link(recipe: object, write: Callable[[], str], effort: Effort) -> Code:
    """`recipe` has all that `write` depends on, besides the package's source and the processor."""
    whole = recipe, TARGET, llvmlite.__version__, source_hash()
    key = hashlib.sha256(repr(whole).encode()).hexdigest()
    if (code := _loaded.get(key)) is None:
        code = _loaded[key] = Code(key, write, effort)
    return code


@functools.cache
def source_hash() -> str:
    package = Path(__file__).parents[2]
    digest = hashlib.sha256()
    for pattern in _SOURCES:
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _build(key: str, text: str, effort: Effort) -> binding.ExecutionEngine:
    object_file = compile_object(text, effort)
    _disk_cache.store(key, object_file)
    return _load(object_file)


def _load(object_file: bytes) -> binding.ExecutionEngine:
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine(0))
    engine.add_object_file(binding.ObjectFileRef.from_data(object_file))
    engine.finalize_object()
    return engine
