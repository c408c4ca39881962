"""Compiling kernels with numba, and keeping its cache of them sound."""

import contextlib
import functools
import hashlib
import logging
import os
import re
import sys
import threading
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from ...compat._lookup import release, remedy
from ...compat._numba import ENTRY_OPTIONS, enable_caching, event, target

logger = logging.getLogger("torch_mcp")

# What the solver's programs are made of, and what other kernels read besides.
_SOLVER_SOURCES = (
    *("solver/**/*.py", "backends/native/*.py", "backends/codegen/*.py", "backends/_job.py"),
    *("compat/_numba.py", "compiler/tracing/_roles.py", "results/_status.py"),
)
_OTHER_SOURCES = (
    *("backends/functions/*.py", "backends/linalg/*.py", "runtime/_driver.py"),
    *("compiler/tapes/_routine.py", "compiler/ir/_kernels.py", "compiler/ir/_operations.py"),
)
# numba's files for a kernel: its module, its name with our hash, its line and Python's version.
_CACHE_FILE = re.compile(r"\w+\.(?P<name>\w+_(?P<hash>[0-9a-f]{12}))-\d+\.py.*\.nb[ic]")
F = TypeVar("F")
memoized: Callable[[F], F] = cast(Any, functools.cache)  # mypy takes classes to be unhashable
# What a helper is compiling, by process: a forked child hears nothing from its parent's.
expected: dict[tuple[int, str], threading.Event] = {}
_PATIENCE = 60.0  # seconds, for one of those
_callees: list[Any] = []  # their code lives as long as they do


@functools.cache
def compile_kernel(entry: Any, signature: object, variant: str = "") -> Callable[..., Any]:
    """`entry` as machine code that releases the GIL, from the disk cache if it is there."""
    with _blaming_the_release():
        return _cached(entry, signature, variant, ENTRY_OPTIONS).entry_point


def run_loop(loop: Any, *arguments: Any) -> Any:
    """Call a function of arrays and numbers, compiled for these arguments."""
    return compile_kernel(loop, tuple(map(numba.typeof, arguments)))(*arguments)


@memoized
def compile_callee(entry: Any, signature: object, source: type, name: str) -> int:
    """The address of `entry` as a C function, which runs the methods of `source`.

    What a user has written is never cached, since the cache could not see edits to it.
    """
    options = ENTRY_OPTIONS | {"no_cfunc_wrapper": False, "no_cpython_wrapper": True}
    if source.__module__.startswith("torch_mcp."):
        if ready := expected.pop((os.getpid(), name), None):
            ready.wait(_PATIENCE)
        with _blaming_the_release():
            result = _cached(entry, signature, name, options)
    else:
        result = _compile(entry, signature, name, name, options, False)
    _callees.append(result)
    return result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name)


@contextlib.contextmanager
def _blaming_the_release() -> Iterator[None]:
    """Our kernels compile with every release that was tested, so a failure means another."""
    try:
        yield
    except (numba.NumbaError, AttributeError, KeyError, NameError, TypeError) as error:
        raise RuntimeError(
            f"{release('numba')} cannot compile torch_mcp's kernels: see the error above. "
            f"{remedy('numba')}"
        ) from error


def awaits_caching(entry: Any, variant: str) -> bool:
    if numba.config.DISABLE_JIT:
        return False
    try:
        folder = Path(numba.njit(cache=True)(entry).stats.cache_path)
    except RuntimeError:  # there is nowhere to write
        return False
    python = "py{}{}".format(*sys.version_info)
    return not any(folder.glob(f"*.{_cache_name(entry, variant)}-*.{python}*.nbi"))


def _cache_name(entry: Any, variant: str) -> str:
    """numba's cache watches only the entry's own file, so the name carries a hash of the rest.

    It names the processor too: two kinds that write one index at once can swap their code.
    """
    digest = source_hash(entry.__module__ != f"{__package__}._kernels")
    processor = hashlib.sha256(repr(target()).encode()).hexdigest()[:8]
    return f"{entry.__name__}_{variant}_{processor}_{digest}"


def _cached(entry: Any, signature: Any, variant: str, options: Any) -> Any:
    name, label = _cache_name(entry, variant), variant or entry.__name__
    for _ in range(2):  # the first failure removes a damaged file
        with contextlib.suppress(_UnusableCache):
            return _compile(entry, signature, name, label, options, True)
    logger.warning("torch_mcp cannot cache its kernels. Set NUMBA_CACHE_DIR to a writable folder.")
    return _compile(entry, signature, name, label, options, False)


class _UnusableCache(Exception):
    pass


def _compile(entry: Any, signature: Any, name: str, label: str, options: Any, caches: bool) -> Any:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but torch_mcp's kernels exist only as machine code. "
            "Unset it for this process."
        )
    twin = types.FunctionType(entry.__code__, entry.__globals__, label)
    twin.__qualname__ = name
    dispatcher = numba.njit(nogil=True, **options)(twin)
    announcer = _Announcer(dispatcher)
    try:
        with event.install_listener("numba:compile", announcer):
            if caches:
                enable_caching(dispatcher)
            dispatcher.compile(signature)
    except Exception as error:  # unpickling a damaged file can raise anything
        if not caches or (announcer.has_started and not dispatcher.signatures):
            raise
        logger.info("The cache of kernel %s is unusable (%r).", name, error)
        _remove_stale(dispatcher, name)
        if not dispatcher.signatures:
            raise _UnusableCache from error
    if announcer.has_started:
        _remove_stale(dispatcher)
    return dispatcher.overloads[dispatcher.signatures[0]]


def _remove_stale(dispatcher: Any, damaged: str = "") -> None:
    """From the dispatcher's folder, other releases' kernels and the one named `damaged`."""
    folder = dispatcher.stats.cache_path
    current = source_hash(False), source_hash()
    with contextlib.suppress(OSError):
        for path in Path(folder).iterdir() if folder else ():
            found = _CACHE_FILE.fullmatch(path.name)
            if found and (found["hash"] not in current or found["name"] == damaged):
                path.unlink(missing_ok=True)


class _Announcer(event.Listener):
    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher, self.has_started = dispatcher, False

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self.dispatcher:
            self.has_started = True
            logger.warning(
                "torch_mcp is compiling its %s kernel. This happens once on a machine.",
                " ".join(re.findall(r"[A-Z]?[a-z]+", self.dispatcher.__name__)).lower(),
            )

    def on_end(self, ended: Any) -> None:
        pass


@functools.cache
def source_hash(of_all: bool = True) -> str:
    package, digest = Path(__file__).parents[2], hashlib.sha256()
    for pattern in _SOLVER_SOURCES + _OTHER_SOURCES * of_all:
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
