"""The kernels on other processors' instructions: run where this one has them, or else compiled."""

import platform

import pytest

from torch_mcp.compat._numba import target

from .helpers import run_python

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86's features")

SOLVES = """
import pytest, torch
from tests.problems.judges import lane_change_residual, random_qp_residual
from torch_mcp import QP, MCPLayer, families
from torch_mcp.backends.native._lanes import WIDTH

assert WIDTH == 4
M, A, b, phi = families.sample_dense_qp(9, 37, 11)
for backend in "auto", "simd":  # condensed, and in tiles
    solution = MCPLayer(QP(37, 11), backend=backend, on_failure="raise")(M, -phi, -A, -b)
    assert random_qp_residual(solution.z, M, A, b, phi).max() < 1e-8
    assert solution.iterations.max() < 15
layer, theta = MCPLayer(families.lane_change(), on_failure="raise"), families.sample_merge(9)
assert lane_change_residual(layer(theta).z, theta).max() < 1e-8
assert torch.autograd.gradcheck(lambda t: layer(t).z[:6], theta[0].requires_grad_(), atol=1e-4)
raise SystemExit(pytest.main(["-q", "tests/test_vector_math.py"]))
"""

# Records the IR that a solve hands to LLVM, and compiles it for a processor that need not be here.
COMPILES = """
import sys
from llvmlite import binding

triple, cpu, features, width, register = sys.argv[1:]
from torch_mcp.backends.native import _lanes
assert _lanes.WIDTH == int(width)

modules, parse = [], binding.parse_assembly
binding.parse_assembly = lambda text, *rest: modules.append(text) or parse(text, *rest)
import torch
from benchmarks.control_tasks import TASKS, as_game
from torch_mcp import MCPLayer

task = TASKS["cartpole"]
MCPLayer(as_game(task), on_failure="raise")(task.sample(8)[:, None], task.weights)
binding.initialize_all_targets(), binding.initialize_all_asmprinters()
machine = binding.Target.from_triple(triple).create_target_machine(cpu, features, opt=1)
vectors = [text for text in modules if f"<{width} x double>" in text]
assert any("@eliminate0" in text for text in vectors) and len(vectors) > 20
assembly = ""
for text in vectors:
    module = parse(text, binding.create_context())
    module.triple, module.data_layout = triple, str(machine.target_data)
    assembly += machine.emit_assembly(module)
assert assembly.count(register) > 1000
"""


@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx2,+fma"), ("x86-64", "+sse2")])
def test_narrower_vectors(cpu, features):
    if features.split(",")[0] not in target()[2]:
        pytest.skip("this processor lacks them")
    env = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features, "OMP_NUM_THREADS": "1"}
    assert " passed" in run_python("-c", SOLVES, env=env)


@pytest.mark.parametrize(
    "processor",
    [
        ("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f", "8", "%zmm"),
        ("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon", "4", ".2d"),
    ],
    ids=["avx512", "arm"],
)
def test_the_kernels_compile_for(processor, tmp_path):
    """The IR depends on the processor only through its width, which a numba setting chooses."""
    is_wide = processor[3] == "8"
    if is_wide and "+avx512f" not in target()[2]:
        pytest.skip("recording this IR runs it")
    env = dict.fromkeys(["NUMBA_CACHE_DIR", "TORCH_MCP_CACHE_DIR"], str(tmp_path))
    env |= {} if is_wide else {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2"}
    run_python("-c", COMPILES, *processor, env=env | {"OMP_NUM_THREADS": "1"})
