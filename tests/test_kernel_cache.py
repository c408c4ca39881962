"""Machine code on disk."""

import functools
import shutil

import pytest

from torch_mcp import Agent, MCPLayer, TrajectoryGame, dynamics
from torch_mcp.backends.linalg._trees import find_parents
from torch_mcp.backends.native import _code, _compile, _disk_cache, _llvm
from torch_mcp.backends.native._intrinsics import WORD

from .helpers import tensor
from .test_kernel_language import module_of

GAME = TrajectoryGame(
    [Agent(dynamics.unicycle(), lambda xs, us: (xs[0] ** 2).sum() + us[0] @ us[0])], 3
)
START = tensor([[1.0, 0.5, 0.2, 0.3]])
compile_once = functools.cache(_llvm.compile_object)  # what counts here is that LLVM is asked


def solve():
    assert GAME.F(MCPLayer(GAME)(START).z, START).abs().max() < 1e-8


def ask_for_a_kernel():
    _compile.compile_kernel(find_parents, (WORD, *[_compile.ir.Pointer(WORD)] * 4))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    solve()  # the solver's own kernels then stay in memory
    monkeypatch.setenv("TORCH_MCP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiled(cache, monkeypatch):
    """Runs something with nothing in memory, and returns how many modules that compiled."""
    calls = []
    monkeypatch.setattr(_code, "compile_object", lambda *x: calls.append(x) or compile_once(*x))

    def count(work):
        monkeypatch.setattr(_code, "_loaded", {})
        calls.clear()
        work()
        _llvm.finish_compiling()
        return len(calls)

    return count


@pytest.mark.parametrize("work", [solve, ask_for_a_kernel])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[::-1]])
def test_a_damaged_file_is_rebuilt_once(work, damage, cache, compiled):
    assert compiled(work) > 0 and compiled(work) == 0
    path = next(cache.iterdir())
    path.write_bytes(damage(path.read_bytes()))
    assert compiled(work) == 1 and compiled(work) == 0


def test_an_unwritable_folder_is_bypassed(cache, compiled):
    cache.write_text("a file, where the folder should be")
    assert compiled(solve) == compiled(solve) > 0


def test_it_keeps_to_its_size_and_leaves_other_files(cache, compiled, monkeypatch):
    compiled(solve)
    sizes = [path.stat().st_size for path in cache.iterdir()]
    assert max(sizes) < sum(sizes)
    shutil.rmtree(cache)
    monkeypatch.setattr(_disk_cache, "MAX_BYTES", max(sizes))
    cache.mkdir()
    (cache / "theirs.txt").write_text("kept")
    compiled(solve)
    assert 0 < sum(path.stat().st_size for path in cache.glob("*.stage")) <= max(sizes)
    assert (cache / "theirs.txt").exists()


@pytest.mark.parametrize(
    "name, other",
    [("TARGET", _code.TARGET._replace(processor="generic")), ("source_hash", lambda: "another")],
)
def test_each_processor_and_release_has_its_own_files(name, other, cache, compiled, monkeypatch):
    assert compiled(ask_for_a_kernel)
    with monkeypatch.context() as patch:
        patch.setattr(_code, name, other)
        assert compiled(ask_for_a_kernel)
    assert len(list(cache.iterdir())) == 2 and not compiled(ask_for_a_kernel)


def test_a_users_function_is_compiled_as_it_ran(cache, tmp_path):
    """Whatever its file has come to say, and whatever the cache has under its name."""
    first = module_of("def scaled(x):\n    return 2 * x\n", tmp_path).scaled
    second = module_of("def scaled(x):\n    return 300 * x\n", tmp_path).scaled
    assert [_compile.callable_kernel(f, WORD)(7) for f in (first, second)] == [14, 2100]
