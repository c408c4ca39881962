"""The kernels on other processors' instructions: run where this one has them, or else compiled."""

import pytest

from torch_mcp.backends.native._target import TARGET, _read_target

from .helpers import run_python

SOLVES = """
import pytest, torch
from tests.problems.judges import lane_change_residual, random_qp_residual
from tests.problems.walkers import ROOM, crowd_layer, sample_crowd
from torch_mcp import QP, MCPLayer, families
from torch_mcp.backends.native._target import WIDTH

assert WIDTH == 4
M, A, b, phi = families.sample_dense_qp(9, 37, 11)
for backend in "auto", "simd":  # condensed, and in tiles
    solution = MCPLayer(QP(37, 11), backend=backend, on_failure="raise")(M, -phi, -A, -b)
    assert random_qp_residual(solution.z, M, A, b, phi).max() < 1e-8
    assert solution.iterations.max() < 15
layer, theta = MCPLayer(families.lane_change(), on_failure="raise"), families.sample_merge(9)
assert lane_change_residual(layer(theta).z, theta).max() < 1e-8
assert torch.equal(layer(theta[4]).z, layer(theta).z[4])
assert torch.autograd.gradcheck(lambda t: layer(t).z[:6], theta[0].requires_grad_(), atol=1e-4)
start, (i, j), wish, _ = crowd = sample_crowd(40, horizon=6)
paths = crowd_layer("constraints", 6, on_failure="raise")(*crowd).states
assert abs((paths[i] - paths[j]).norm(dim=-1).min() - ROOM) < 1e-9
assert (paths[:, -1] - start - 0.4 * wish.sum(1)).sum(0).abs().max() < 1e-9
raise SystemExit(pytest.main(["-q", "tests/test_vector_math.py"]))
"""

# For a processor that need not be here, so it runs nothing.
COMPILES = """
import sys
from types import SimpleNamespace
from llvmlite import binding

triple, processor, width, register = sys.argv[1:]
assembly = []
binding.initialize_all_targets(), binding.initialize_all_asmprinters()
binding.get_process_triple = lambda: triple
name, _, features = processor.partition(",")
binding.get_host_cpu_name = lambda: name
binding.get_host_cpu_features = lambda: SimpleNamespace(flatten=lambda: features)

from benchmarks.control_tasks import TASKS, as_game
from torch_mcp import MCPLayer
from torch_mcp.backends.functions._dense import DenseQp
from torch_mcp.backends.linalg._condensed import Condensed
from torch_mcp.backends.native import _code, _llvm, _protocols, _target
from torch_mcp.runtime import _build, _driver, _settings
from torch_mcp.solver._loop import InteriorPoint

assert _target.WIDTH == int(width)
_llvm._emit = lambda module, machine: assembly.append(machine.emit_assembly(module)) or b""
_code._load = lambda _: None
task = TASKS["cartpole"]
given = task.sample(8)[:, None], task.weights
choice = MCPLayer(as_game(task))._read(given, None).outline.backends.choice
for lanes in 1, _target.WIDTH:
    backend = _build.build("simd", choice, None, None, lanes)
    for program in InteriorPoint(_settings.DESCENT.rule), _settings.QUICK:
        backend.kernel(program)
_protocols.entry_address(DenseQp, 1), _protocols.entry_address(Condensed, 1)
_driver.start_compiling_driver()
_llvm.finish_compiling()
assert any("eliminate0" in text for text in assembly) and len(assembly) >= 16
assert "".join(assembly).count(register) > 1000
"""
PROCESSORS = {
    "avx512": ("x86_64", "skylake-avx512,+avx512f,+fma", 8, "%zmm"),
    "avx2": ("x86_64", "haswell,+avx2,+fma", 4, "%ymm"),
    "sse2": ("x86_64", "x86-64,+sse2", 4, "%xmm"),
    "arm": ("aarch64", "neoverse-n1,+neon", 4, ".2d"),
}


@pytest.mark.parametrize("name", PROCESSORS)
def test_the_kernels_run_or_compile_for(name, tmp_path):
    family, processor, width, register = PROCESSORS[name]
    env = {"TORCH_MCP_CACHE_DIR": str(tmp_path), "OMP_NUM_THREADS": "1"}
    if TARGET.has(name):
        assert " passed" in run_python("-c", SOLVES, env=env | {"TORCH_MCP_CPU": name})
    else:
        triple = f"{family}-unknown-linux-gnu"
        run_python("-c", COMPILES, triple, processor, width, register, env=env)


def test_an_unknown_processor_is_refused(monkeypatch):
    monkeypatch.setenv("TORCH_MCP_CPU", "native")
    with pytest.raises(ValueError, match="TORCH_MCP_CPU must name.*avx2, sse2; got 'native'"):
        _read_target()
