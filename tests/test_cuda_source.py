import contextlib
import ctypes
import math
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torch_mcp import MCP, QP, MCPLayer, families
from torch_mcp.backends import _backends
from torch_mcp.backends.simd._taped import TapeRunner
from torch_mcp.compiler._model import compile_problem
from torch_mcp.cuda import _device, _launch, kernel_source

from .helpers import close, randn
from .problems.catalogue import CATALOGUE, check_entry
from .problems.staged import NETWORKS, crossing, steered_by
from .test_compiler import OPERATIONS, N

PROBLEMS = {
    "game": families.lane_change,
    "random qp": families.random_qp,
    "qp": lambda: QP(8, 4, 2),
    "stages": lambda: crossing(3),
    "network": lambda: steered_by(NETWORKS["gated"](), 2),
    "every operation": lambda: MCP(
        lambda z, p: sum(f(z, p) for f in OPERATIONS.values()),
        [-math.inf] * N,
        None,
        params={"p": N},
    ),
}


def compile_with(compiler, source, path, *flags):
    if shutil.which(compiler) is None:
        pytest.skip(f"{compiler} is not installed")
    path.write_text(source)
    subprocess.run([compiler, *flags, path, "-o", path.with_suffix(".out")], check=True)
    return path.with_suffix(".out")


def on_the_host(source, path):
    return ctypes.CDLL(
        str(
            compile_with(
                "g++",
                source,
                path.with_suffix(".cpp"),
                "-shared",
                "-fPIC",
                "-Wall",
                "-Werror",
                "-Wno-unused-variable",
            )
        )
    )


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_compiles_for_the_gpu(name, tmp_path):
    cubin = compile_with(
        "nvcc", kernel_source(PROBLEMS[name]()), tmp_path / "kernels.cu", "-cubin", "-arch=sm_80"
    )
    assert b"evaluate_f" in cubin.read_bytes() and b"evaluate_jacobian" in cubin.read_bytes()


@pytest.mark.parametrize("name", PROBLEMS)
def test_on_the_host_it_matches_the_tape(name, tmp_path):
    problem = PROBLEMS[name]()
    library, tape = (
        on_the_host(kernel_source(problem), tmp_path / "k"),
        compile_problem(problem, {}).tape,
    )
    inputs = [randn(size, 5) for size in tape.input_sizes]
    for output in ("f", "jacobian"):
        result = randn(len(tape.outputs[output]), 5)
        words = [5, *(word for x in inputs for word in (x.data_ptr(), 5, 1)), result.data_ptr()]
        getattr(library, "evaluate_" + output)(*map(ctypes.c_int64, words))
        close(result.T, TapeRunner(tape)([x.T.contiguous() for x in inputs], [output])[0], 1e-11)


@pytest.mark.parametrize("name", ["every kind of bound", "shared budget", "projection on a ball"])
def test_the_launcher_with_kernels_built_for_the_host(name, tmp_path, monkeypatch):
    launches = []

    def raw_kernel(source, function):
        library = on_the_host(source, tmp_path / f"k{abs(hash(source))}")

        def launch(grid, block, arguments):
            assert all(isinstance(a, np.int64 | np.uint64) for a in arguments)
            launches.append(grid[0] * block[0] >= arguments[0])
            getattr(library, function)(*(ctypes.c_int64(int(a)) for a in arguments))

        return launch

    nothing = contextlib.nullcontext
    cupy = SimpleNamespace(
        RawKernel=raw_kernel, cuda=SimpleNamespace(ExternalStream=nothing, Device=nothing)
    )
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setattr(_device, "current_stream", lambda device: 0)
    monkeypatch.setattr(_device, "on_device", nothing)
    monkeypatch.setattr(
        _backends, "TapeRunner", lambda tape: _launch.runner(tape, torch.device("cpu"))
    )
    check_entry(CATALOGUE[name], MCPLayer(CATALOGUE[name].problem(), backend="dense"))
    assert launches and all(launches)


@pytest.mark.parametrize("name", CATALOGUE)
def test_without_cupy_pytorch_evaluates(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(
        _backends, "TapeRunner", lambda tape: _launch.runner(tape, torch.device("cpu"))
    )
    check_entry(CATALOGUE[name], MCPLayer(CATALOGUE[name].problem(), backend="dense"))


def test_a_problem_with_no_tape_is_refused():
    with pytest.raises(ValueError, match="no tape.*lgamma"):
        kernel_source(CATALOGUE["no tape"].problem())
