import ctypes
import math
import re
import sys
from types import SimpleNamespace

import pytest
import torch
from torch.nn.functional import scaled_dot_product_attention
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_mcp import MCP, QP, MCPLayer, families
from torch_mcp.backends.block import _tape_plan
from torch_mcp.backends.cuda import _runner
from torch_mcp.backends.functions._taped import TapeRunner
from torch_mcp.backends.tensor._evaluators import FuncEvaluator
from torch_mcp.compiler._model import compile_problem
from torch_mcp.compiler.tracing._trace import CPU
from torch_mcp.cuda import kernel_source

from .fake_cupy import compile_for_a_gpu, compile_with, on_the_host
from .helpers import close, gradient, randn
from .problems import spectral
from .problems.catalogue import CATALOGUE, check_entry
from .problems.staged import NETWORKS, crossing, steered_by
from .test_algebra import ALGEBRA, matrix, spread
from .test_compiler import OPERATIONS, N
from .test_spectra import disc, steered
from .test_stages import one_agent
from .test_tables import READS

PROBLEMS = {
    "game": families.lane_change,
    "random qp": families.random_qp,
    "qp": lambda: QP(8, 4, 2),
    "stages": lambda: crossing(3),
    "network": lambda: steered_by(NETWORKS["gated"](), 2),
    "algebra and tables": lambda: MCP(
        lambda z, p: (
            sum(f(z, p) for f in READS.values())
            + spread(torch.linalg.svdvals(matrix(z, p, 4)))
            + sum(spread(ALGEBRA[name](matrix(z, p, 20))) for name in ("slogdet", "cholesky"))
        ),
        [-math.inf] * N,
        None,
        params={"p": N},
    ),
    "algebra in a stage": lambda: one_agent(
        lambda xs, us: spread(torch.linalg.inv(matrix(torch.cat([*xs, *us]), us[0], 18))), horizon=2
    ),
    "every operation": lambda: MCP(
        lambda z, p: sum(f(z, p) for f in OPERATIONS.values()),
        [-math.inf] * N,
        None,
        params={"p": N},
    ),
}
CONES = {"a cone": lambda: spectral.contraction(5).game, "at every step": lambda: steered(disc)}


@pytest.mark.parametrize("name", PROBLEMS)
def test_nvrtc_compiles_it(name):
    pytest.importorskip("cuda.bindings.nvrtc")
    problem = PROBLEMS[name]()
    cubin = compile_for_a_gpu(kernel_source(problem))
    assert b"evaluate_f" in cubin and b"evaluate_jacobian" in cubin


def test_nvcc_compiles_it(tmp_path):
    source = kernel_source(PROBLEMS["stages"]())
    cubin = compile_with("nvcc", source, tmp_path / "kernels.cu", "-cubin", "-arch=sm_80")
    assert b"evaluate_jacobian" in cubin.read_bytes()


@pytest.mark.parametrize("problem", [families.lane_change, crossing])
def test_the_code_does_not_grow_with_the_horizon(problem, cupy):
    def code(horizon):
        tape = compile_problem(problem(horizon), {}).compiled.tape
        launched = _runner.runner(tape, cupy.memory.device).prepare(list(tape.outputs)).code.source
        source = launched + kernel_source(problem(horizon))
        return len(re.sub(r"^TABLE .*?\};$|^//[^\n]*", "", source, flags=re.M | re.S))

    assert code(40) < 1.05 * code(4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_on_the_host_it_matches_the_tape(name, tmp_path):
    problem = PROBLEMS[name]()
    library, tape = (
        on_the_host(kernel_source(problem), tmp_path / "k"),
        compile_problem(problem, {}).compiled.tape,
    )
    inputs = [randn(size, 5) for size in tape.input_sizes]
    for output in ("f", "jacobian"):
        result = randn(len(tape.outputs[output]), 5)
        words = [5, *(word for x in inputs for word in (x.data_ptr(), 5, 1)), result.data_ptr()]
        getattr(library, "evaluate_" + output)(*map(ctypes.c_int64, words))
        close(result.T, TapeRunner(tape)([x.T.contiguous() for x in inputs], [output])[0], 1e-11)


@pytest.mark.parametrize("name", PROBLEMS | CONES)
def test_launched_on_workers_it_matches_the_tape(name, cupy):
    tape = compile_problem((PROBLEMS | CONES)[name](), {}).compiled.tape
    inputs = [randn(33 if j % 2 == 0 else 1, size) for j, size in enumerate(tape.input_sizes)]
    inputs = [x.abs() if name in CONES else x for x in inputs]  # a width is not negative
    names = list(tape.outputs)
    cupy.is_falling, device = len(name) % 2, cupy.memory.device
    found = _runner.runner(tape, device)([x.to(device) for x in inputs], names)
    results = [x.cpu() for x in found], TapeRunner(tape)(inputs, names)
    torch.testing.assert_close(*results, rtol=1e-10, atol=1e-10, equal_nan=True)


@pytest.mark.parametrize("name", ["ensemble"])
def test_a_map_with_much_scratch_takes_its_places_in_turns(name, cupy, monkeypatch):
    problem = steered_by(NETWORKS[name](), 5)
    tape = compile_problem(problem, {}).compiled.tape
    most = max(m.routine.sizes[2] for m in tape.maps)
    monkeypatch.setattr(_tape_plan, "_MOST_SCRATCH", 2 * most + 2)  # two of five
    monkeypatch.setitem(PROBLEMS, name, lambda: problem)
    test_launched_on_workers_it_matches_the_tape(name, cupy)
    assert "first += 2" in cupy.sources[0]


@pytest.mark.parametrize("name", ["every kind of bound", "projection on a ball"])
def test_solving_with_launched_kernels(name, cupy):
    check_entry(
        CATALOGUE[name], MCPLayer(CATALOGUE[name].problem(), backend="dense"), cupy.memory.device
    )
    assert {launch.stream for launch in cupy.launches} == {77}


def test_a_network_is_trained_through_launched_kernels(cupy):
    net, params = NETWORKS["gated"](), (0.3 * randn(2, 1, 3), 0.3 * randn(3))
    found, expected = (
        gradient(
            MCPLayer(steered_by(net, 3), backend=name)(*(x.to(device) for x in params)).controls[0],
            *net.parameters(),
        )
        for name, device in (("dense", cupy.memory.device), ("simd", CPU))
    )
    assert len(cupy.sources) == 4  # the limits, F, its Jacobian and the pullback
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", CATALOGUE)
def test_without_cupy_pytorch_evaluates(name, cupy, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    check_entry(
        CATALOGUE[name], MCPLayer(CATALOGUE[name].problem(), backend="dense"), cupy.memory.device
    )


@pytest.mark.parametrize("failing", ["import", "compile"])
def test_with_a_broken_cupy_pytorch_evaluates(failing, cupy, monkeypatch, caplog, tmp_path):
    def compile():
        raise RuntimeError("no driver")

    cupy.RawKernel = lambda source, name: SimpleNamespace(compile=compile)
    if failing == "import":
        (tmp_path / "cupy.py").write_text("raise TypeError('no driver')")
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, "cupy")
    entry = CATALOGUE["shared budget"]
    check_entry(entry, MCPLayer(entry.problem(), backend="dense"), cupy.memory.device)
    assert "with PyTorch" in caplog.text and "no driver" in caplog.text


def test_stages_too_long_to_compile_are_left_to_pytorch(cupy, monkeypatch, caplog):
    monkeypatch.setattr(_runner, "MOST_STATEMENTS", 10)
    assert (
        _runner.runner(compile_problem(crossing(3), {}).compiled.tape, cupy.memory.device) is None
    )
    assert "the limit is 10" in caplog.text and not cupy.sources


class HostReads(TorchDispatchMode):
    """Counts the operations that take host tensors to the device."""

    count = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        self.count += len({x.device for x in tensors if x.ndim or x.is_meta}) > 1
        return result


@pytest.mark.parametrize("name", ["game", "stages", "network", "sparse"])
def test_constants_go_to_a_device_once(name):
    """The meta device stands in for a GPU."""
    sparse = MCP(lambda z, A: A @ z**3, [0.0] * 3, None, params={"A": (3, 3)})
    patterns = {"A": torch.tensor([[0, 1, 2], [1, 2, 0]])} if name == "sparse" else {}
    model = compile_problem(sparse if patterns else PROBLEMS[name](), patterns)
    evaluator, counts = FuncEvaluator(model, torch.device("meta")), []
    z, *inputs = (
        randn(2, size).to("meta") for size in (model.compiled.size, *model.compiled.sizes)
    )
    for _ in range(2):
        with HostReads() as reads:
            for evaluate in (evaluator.jacobian, evaluator.values, evaluator.limits):
                evaluate(z, inputs)
        counts.append(reads.count)
    assert counts[0] > 0 == counts[1]


@pytest.mark.parametrize("kind", ["function", "module"])
def test_attention_is_recorded_in_operations_that_every_device_has(kind):
    module = torch.nn.TransformerEncoderLayer(2, 1, 4, dropout=0, batch_first=True).double().eval()

    def F(z, t):
        x = z.view(1, 2, 2)
        mixed = module(x) if kind == "module" else scaled_dot_product_attention(*[x[None]] * 3)
        return 4 * z + 0.1 * mixed.flatten() - t

    problem, t = MCP(F, [-math.inf] * 4, None, params={"t": 4}), randn(4, grad=True)
    graph = compile_problem(problem, {}).trace.graphs[0]
    assert not [node.name for node in graph.nodes if "cpu" in node.name or "attention" in node.name]
    z = MCPLayer(problem)(t).z
    close(F(z, t), 0)
    slope = torch.autograd.functional.jacobian(lambda z: F(z, t), z.detach())
    close(gradient(z, t), slope.inverse().sum(0))


def test_a_problem_with_no_tape_is_refused():
    with pytest.raises(ValueError, match="no tape.*lgamma"):
        kernel_source(CATALOGUE["no tape"].problem())
