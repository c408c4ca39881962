"""Other builds of the libraries, other systems, and tight memory."""

import ctypes
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

from torch_mcp import MCP, QP, MCPLayer, families
from torch_mcp.backends import _host, _memory
from torch_mcp.backends.linalg import _klu_library
from torch_mcp.backends.native import _backend

from .helpers import close, randn, run_python, tensor


def test_a_thread_outlives_the_main_one():
    script = """
import threading, torch, torch_mcp as tm
def loop():
    threading.main_thread().join()
    torch.set_num_threads(2)
    layer = tm.MCPLayer(tm.families.lane_change())
    print("solved", int(layer(tm.families.sample_merge(512)).solved.sum()))
threading.Thread(target=loop).start()"""
    assert "solved 512" in run_python("-c", script)


def test_a_blas_with_64_bit_integers(monkeypatch):
    integer, double = ctypes.POINTER(ctypes.c_int64), ctypes.POINTER(ctypes.c_double)
    sizes = []

    @ctypes.CFUNCTYPE(
        None, *[ctypes.c_char_p] * 2, *[integer] * 3, *[double, double, integer], double, integer,
        double, double, integer,
    )  # fmt: skip
    def dgemm(_, __, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
        def matrix(data, rows, columns, height):
            first = np.ctypeslib.as_array(data, (1,))
            return np.lib.stride_tricks.as_strided(first, (rows[0], columns[0]), (8, 8 * height[0]))

        sizes.extend(read := [x[0] for x in (m, n, k, lda, ldb, ldc)])
        if all(0 <= size < 1000 for size in read):
            matrix(c, m, n, ldc)[:] += alpha[0] * matrix(a, m, k, lda) @ matrix(b, n, k, ldb).T

    address = ctypes.cast(dgemm, ctypes.c_void_p).value
    monkeypatch.setattr(_backend, "dgemm_address", lambda: address)
    root, q = randn(200, 200), randn(200)
    P = root @ root.T + torch.eye(200)
    x = MCPLayer(QP(200, 1))(P, q, torch.zeros(1, 200), [1.0]).x
    assert sizes and min(sizes) >= 0 and max(sizes) < 1000
    close(P @ x, -q)


def test_superlu_fills_in_little_on_a_long_game(monkeypatch):
    fills, splu = [], scipy.sparse.linalg.splu

    def measured(matrix, *args, **options):
        factors = splu(matrix, *args, **options)
        fills.append(factors.nnz / matrix.nnz)
        return factors

    monkeypatch.setattr(_klu_library, "load", lambda: None)
    monkeypatch.setattr(scipy.sparse.linalg, "splu", measured)
    assert MCPLayer(families.lane_change(200), backend="klu")(families.sample_merge(1)).solved
    assert max(fills) < 10


@pytest.fixture
def host():
    _host.host_memory.cache_clear()
    yield _host
    _host.host_memory.cache_clear()


@pytest.mark.parametrize(
    "membership, files",
    [
        ("0::/job/step", {"job/memory.max": 2**30, "job/step/memory.max": "max"}),
        ("0::/not/mounted", {"memory.max": 2**30}),
        ("5:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 2**30}),
    ],
)
def test_a_control_group_limits_memory(membership, files, host, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(host, "_GROUPS", tmp_path)
    monkeypatch.setattr(host, "_MEMBERSHIP", tmp_path / "membership")
    assert _memory.memory_limit() == 2**29


def test_windows_is_asked_for_its_memory(host, monkeypatch):
    def fill(status):
        assert status[0] == ctypes.sizeof(status) == 64
        status[1] = 2**30

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(host, "sys", SimpleNamespace(platform="win32"))
    assert _memory.memory_limit() == 2**29


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_an_expanded_parameter_is_refused_before_it_is_copied():
    script = """
import resource, numpy, torch, torch_mcp as tm
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
n, one = 600_000, torch.ones(())
wide = one.expand(n, n), one.double().expand(n, n), numpy.broadcast_to(1.0, (n, n))
for P in *wide, one.expand(n, 999, 999):
    try:
        tm.MCPLayer(tm.QP(P.shape[-1]))(P, one.expand(P.shape[-1]))
    except MemoryError as error:
        print(error)"""
    assert run_python("-c", script).count("P has shape") == 4


def test_it_needs_neither_numba_nor_casadi():
    script = """
import sys
sys.modules.update(numba=None, casadi=None)
import torch_mcp as tm
layers = [tm.MCPLayer(tm.LCP(1), backend=name) for name in ("simd", "ldl", "dense")]
print([layer([[2.0]], [-1.0]).z.item() for layer in layers])
"""
    assert "[0.5, 0.5, 0.5]" in run_python("-c", script)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace.*(deprecated|not supported)")
@pytest.mark.parametrize("grad", [False, True])
def test_jit_trace_is_refused(grad):
    layer = MCPLayer(MCP(lambda z, t: z - t, [0], None, params={"t": 1}))
    with pytest.raises(RuntimeError, match="jit.trace cannot record"):
        torch.jit.trace(lambda t: layer(t).z, tensor([1.0], grad))


def test_a_small_game_loads_no_slow_library():
    script = """
import sys, torch_mcp as tm
layer = tm.MCPLayer(tm.families.lane_change(4))
layer(tm.families.sample_merge(9).requires_grad_()).z.sum().backward()
print([x for x in ("scipy.sparse", "scipy.linalg", "numba", "casadi") if x in sys.modules])"""
    assert "[]" in run_python("-c", script)
