"""numba's cache of our kernels, and the process that helps to fill it."""

import contextlib
import os
import subprocess
import sys
from types import SimpleNamespace

import numba
import pytest

from torch_mcp import MCPLayer
from torch_mcp.backends.native import _cache
from torch_mcp.runtime import _ahead
from torch_mcp.runtime._driver import Driver

from .helpers import close, tensor
from .problems.catalogue import cubic


def doubled(x):
    return 2 * x


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.fixture
def compiles(cache, caplog):
    """Asks for a kernel and runs it. Says whether it had to be compiled."""

    def ask():
        caplog.clear()
        assert _cache.compile_kernel.__wrapped__(doubled, (numba.int64,))(21) == 42
        return "is compiling" in caplog.text

    return ask


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data[::-1]],
    ids=["empty", "truncated", "garbled"],
)
def test_a_damaged_file_is_rebuilt_once(suffix, damage, cache, compiles):
    assert _cache.awaits_caching(doubled, "")
    assert compiles() and not compiles()
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert compiles() and not compiles()
    assert not _cache.awaits_caching(doubled, "")


def test_only_our_kernels_of_other_releases_are_removed(cache, compiles):
    compiles()
    (index,) = cache.rglob("*.nbi")
    old = index.with_name("_kernels._polish_Polish_0123456789ab-26.py311.1.nbc")
    kept = [
        index.with_name(f"_kernels._polish_Polish8_{_cache.source_hash()}-26.py312.nbi"),
        index.with_name("theirs.function-3.py311.nbi"),
    ]
    for path in (old, *kept):
        path.touch()
    index.unlink()
    assert compiles() and not old.exists() and all(path.exists() for path in kept)


@pytest.fixture
def first_run(monkeypatch, threads):
    """The cache looks empty, so a helper is wanted. Yields the processes that were started."""
    started = []

    def popen(*arguments, **options):
        started.append(subprocess.Popen(*arguments, **options))
        return started[-1]

    spy = SimpleNamespace(Popen=popen, PIPE=subprocess.PIPE, DEVNULL=subprocess.DEVNULL)
    monkeypatch.setattr(_ahead, "subprocess", spy)
    monkeypatch.setattr(_ahead, "is_uncached", lambda *_: True)
    _ahead.compile_ahead.cache_clear()
    threads(2)
    yield started
    _cache.expected.clear()
    for helper in started:
        with contextlib.suppress(OSError):
            helper.kill()


def solve_and_differentiate():
    theta = tensor([2.0], grad=True)
    MCPLayer(cubic(), backend="simd")(theta).z.backward()
    close(theta.grad, 1 / 4)


def test_one_helper_runs_to_its_end(first_run):
    solve_and_differentiate()
    assert [helper.wait(200) for helper in first_run] == [0]
    assert all(ready.wait(10) for ready in _cache.expected.values())


@pytest.mark.parametrize("code", ["raise SystemExit(1)", "import time; time.sleep(300)"])
def test_a_helper_that_fails_or_hangs_is_done_without(code, first_run, monkeypatch):
    monkeypatch.setattr(_ahead, "_CODE", code)
    monkeypatch.setattr(_cache, "_PATIENCE", 0.1)
    solve_and_differentiate()
    assert _cache.compile_callee.__wrapped__(doubled, numba.int64(numba.int64), Driver, "Driver")
    assert (os.getpid(), "Driver") not in _cache.expected
    assert len(first_run) == 1


@pytest.mark.parametrize("executable, count", [("/no/python", 2), ("/bin/app", 2), (None, 1)])
def test_no_helper_without_a_python_and_a_thread(
    executable, count, first_run, threads, monkeypatch
):
    monkeypatch.setattr(sys, "executable", executable or sys.executable)
    threads(count)
    solve_and_differentiate()
    assert not first_run


def test_no_helper_in_a_bundled_program(first_run, monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    solve_and_differentiate()
    assert not first_run


def test_each_processor_has_its_own_files(cache, compiles, monkeypatch):
    assert compiles()
    with monkeypatch.context() as patch:
        patch.setattr(_cache, "target", lambda: ("x86_64-unknown-linux-gnu", "another", ""))
        assert _cache.awaits_caching(doubled, "") and compiles()
    assert len(list(cache.rglob("*.nbi"))) == 2 and not compiles()
