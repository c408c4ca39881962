import contextlib
import gc
import inspect
import math
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from enum import EnumMeta

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_mcp import LCP, MCPLayer, families
from torch_mcp.backends import _device
from torch_mcp.backends.cuda import _cudss, _cudss_plan
from torch_mcp.backends.tensor import _dense, _workspace
from torch_mcp.compiler.tracing._watch import Watch
from torch_mcp.runtime._backends import Backends

from . import fake_cudss
from .helpers import close, gradient, run_python, tensor
from .problems.catalogue import CATALOGUE, check_entry, cubic, relu
from .problems.corners import PROXIMAL, largest_gain, network_task, stage_cost
from .test_planners import GOALS, START, everything, padded

CPU = torch.device("cpu")


@pytest.fixture
def cudss(monkeypatch):
    """CPU tensors pass for CUDA ones. At the end, every cuDSS object must have been freed."""
    fake = fake_cudss.Bindings()
    monkeypatch.setattr(_cudss, "_bindings", lambda: fake)
    monkeypatch.setattr(_device, "is_gpu", lambda device: True)
    monkeypatch.setattr(_device, "current_stream", lambda device: 77)
    monkeypatch.setattr(_device, "on_device", lambda device: contextlib.nullcontext())
    monkeypatch.setattr(_device, "total_memory", lambda device: 16 << 30)
    gc.freeze()  # the stand-in searches the newer objects for a pointer's tensor
    yield fake
    gc.unfreeze()
    gc.collect()
    assert not fake.live


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    for module in (_dense, _workspace):
        monkeypatch.setattr(module, "may_read", lambda tensor: False)


@pytest.mark.parametrize("method", ["auto", "homotopy"])
@pytest.mark.parametrize("name", CATALOGUE)
def test_catalogue(name, method, cudss, as_on_a_gpu):
    check_entry(
        CATALOGUE[name], MCPLayer(CATALOGUE[name].problem(), backend="cudss", method=method)
    )
    assert {entry.stream for entry in cudss.log} == {77}


def test_an_elastic_crowd_with_an_absent_agent(cudss, as_on_a_gpu):
    goals, masses = (-0.05 * GOALS[:2]).requires_grad_(), torch.ones(5, 2)
    two = MCPLayer(everything(2), elastic=5)(0.2 * START[:2], goals, masses)
    params = padded(0.2 * START[:2]), padded(goals), padded(masses, 1), [True, False, True]
    three = MCPLayer(everything(3, maskable=True), elastic=5, backend="cudss")(*params)
    assert three.shared_inequality_multipliers.max() == 5
    close(three.objective[::2], two.objective, 1e-6)
    close(gradient(three.objective, goals), gradient(two.objective, goals), 1e-5)


def test_compaction_keeps_the_answers_and_cuts_the_work(cudss):
    params = families.sample_dense_qp(64, 8, 4)
    layer = MCPLayer(families.random_qp(8, 4), backend="cudss")
    solution = layer(*params)
    close(solution.z, MCPLayer(layer.problem)(*params).z)
    sizes = [entry.batch for entry in cudss.log if entry.phase == "FACTORIZATION"]
    active = [
        int((solution.iterations > step).sum()) for step in range(int(solution.iterations.max()))
    ]
    assert all(count <= size < 2 * count for count, size in zip(active, sizes, strict=False))
    assert active[-1] <= 16
    layer(*params)
    analysed = [entry.batch for entry in cudss.log if entry.phase == "ANALYSIS"]
    assert sorted(analysed) == sorted(set(sizes))  # once for each size, over both calls


def test_factors_live_until_backward_in_another_thread(cudss):
    layer, theta = MCPLayer(cubic(), backend="cudss"), tensor([[2.0], [10.0]], grad=True)
    first, second = layer(theta).z, layer(theta.flip(0)).z
    del layer
    gc.collect()
    cudss.log.clear()
    with ThreadPoolExecutor(1) as thread:
        close(thread.submit(gradient, first[0] + second[0], theta).result()[:, 0], [1 / 4, 1 / 13])
    assert {entry.phase for entry in cudss.log} == {"SOLVE"}
    assert threading.get_ident() not in {entry.thread for entry in cudss.log}
    gc.disable()
    try:
        del first, second
        assert not cudss.live  # at once, with no help from the collector
    finally:
        gc.enable()


def test_unrolled_calls_are_analysed_in_the_first_step_of_training_only(cudss):
    layer, analyses = MCPLayer(cubic(), backend="cudss"), []
    for _ in range(3):
        cudss.log.clear()
        z = theta = tensor([[2.0], [10.0]], grad=True)
        for _ in range(10):
            z = layer(z).z
        z.sum().backward()
        assert (theta.grad > 0).all()
        analyses.append(sum(entry.phase == "ANALYSIS" for entry in cudss.log))
    assert analyses[0] >= 10 and analyses[1:] == [0, 0]


def test_idle_plans_stay_within_the_devices_memory(cudss, monkeypatch):
    monkeypatch.setattr(_device, "total_memory", lambda device: 8000)
    layer = MCPLayer(cubic(), backend="cudss")
    held = [layer(tensor([2.0], grad=True)) for _ in range(20)]
    assert sum(item.kind == "data" for item in cudss.live.values()) == len(held)
    del held
    assert sum(item.kind == "data" for item in cudss.live.values()) == 5


def test_limits_are_those_of_the_device(cudss, monkeypatch):
    theta, problem = families.sample_merge(12), families.lane_change(2)
    monkeypatch.setattr(_device, "total_memory", lambda device: 400_000)
    with pytest.raises(MemoryError, match="backend='dense' needs"):
        MCPLayer(problem, backend="dense")(theta)
    assert MCPLayer(problem, backend="cudss")(theta).solved.all()
    assert max(entry.batch for entry in cudss.log) < len(theta)


@pytest.mark.parametrize("name", ["shared budget", "projection on a ball"])
def test_refinement_stops_as_soon_as_it_does_on_a_cpu(name, cudss, request, monkeypatch):
    solve, calls = _workspace.TensorWorkspace.solve, []
    monkeypatch.setattr(_workspace.TensorWorkspace, "solve", lambda *a: calls.append(solve(*a)))

    def solves():
        calls.clear()
        torch.manual_seed(0)
        check_entry(CATALOGUE[name], MCPLayer(CATALOGUE[name].problem(), backend="cudss"))
        return len(calls)

    on_a_cpu = solves()
    request.getfixturevalue("as_on_a_gpu")
    assert solves() == on_a_cpu


def test_the_stand_in_pivots_only_inside_a_supernode(cudss):
    """The tips of an arrow are eliminated first, and one of these has no diagonal to speak of."""
    matrix = np.array([[1e-20, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1], [1, 1, 1, 1]])
    pattern = scipy.sparse.csr_array(matrix)
    plan = _cudss_plan.CudssPlan(cudss, pattern.indptr, pattern.indices, 1, CPU)
    plan.values[0], plan.rhs[0] = tensor(pattern.data), tensor(matrix @ [0.1, 0.2, 0.3, 0.7])
    plan.factorize()
    plan.solve(False)
    assert np.linalg.cond(matrix) < 10 and 1e-6 < abs(plan.solution[0, 0] - 0.1) < 1e3


@pytest.mark.parametrize("sample", [families.sample_road, families.sample_merge])
def test_games_need_no_better_pivots(sample, cudss, as_on_a_gpu, monkeypatch):
    theta = sample(8).requires_grad_()
    expected = MCPLayer(families.lane_change(6))(theta).primals[0]
    monkeypatch.setattr(Backends, "pivoting", lambda self, backend, device: backend)
    found = MCPLayer(families.lane_change(6), backend="cudss")(theta).primals[0]
    close(found, expected, 1e-6)
    close(gradient(found, theta), gradient(expected, theta), 1e-5)


def test_a_wrong_solve_is_caught_by_its_residual(cudss):
    layer = MCPLayer(LCP(2))
    system = _cudss.CudssSystem(layer._compiled.get(layer.problem, {})[0].structure, 3, CPU)
    system.load(tensor([[2.0, 1, 0, 2], [1, 1, 1, 1], [1, math.nan, 0, 1]]))
    system.factorize(torch.zeros(3, 2).double(), torch.ones(3, dtype=torch.bool))
    x = system.solve(tensor([[[4.0, 4.0], [1, 2], [1, 1]]]), transposed=True)[0]
    close(x[0], [2, 1])
    assert x[1:].isnan().all()


class Waits(TorchDispatchMode):
    """Counts the operations that would make the host wait for a device."""

    count = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name = op.overloadpacket.__name__
        by_mask = name.startswith("index") and isinstance(args[1], list) and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )  # fmt: skip
        self.count += by_mask or name in (
            "_local_scalar_dense",
            "nonzero",
            "equal",
            "masked_select",
            "_linalg_check_errors",
        )
        return op(*args, **(kwargs or {}))


@pytest.mark.parametrize("backend", ["cudss", "dense"])
def test_one_wait_for_each_newton_step(backend, cudss, as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(Watch, "is_quiet", lambda _: True)  # it compares constants on the host
    layer, overheads, steps = MCPLayer(cubic(), backend=backend), set(), set()
    for largest in (2.0, 2.0, 300.0):
        with Waits() as waits:
            solution = layer(tensor([[1.0], [largest]]))
        steps.add(int(solution.iterations.max()))
        overheads.add(waits.count - int(solution.iterations.max()))
    assert len(steps) == 2 and len(overheads) == 1 and overheads.pop() <= 6  # the polish


def test_the_stand_in_is_strict(cudss):
    plan = _cudss_plan.CudssPlan(cudss, np.array([0, 1]), np.array([0]), 2, CPU)
    indices = torch.tensor([0, 1])
    for misuse, message in (
        (lambda: plan.solve(False), "no analysis"),
        (lambda: cudss.matrix_create_dn(1, 1, 1, plan.rhs.data_ptr(), 1, 1), "layout"),
        (
            lambda: cudss.matrix_create_csr(
                1, 1, 1, *[indices.data_ptr(), 0] * 2, 10, 10, 1, 0, 0, 0
            ),
            "int64",
        ),
        (lambda: cudss.destroy(plan._handle), "outlives"),
        (lambda: (plan.close(), plan.factorize()), "use after free"),
    ):
        with pytest.raises(fake_cudss.Misuse, match=message):
            misuse()


def test_we_and_the_stand_in_agree_with_the_real_bindings():
    real = pytest.importorskip("nvmath.bindings.cudss")
    from nvmath import CudaDataType, LibraryPropertyType

    used = set(
        re.findall(r"\bcudss\.(\w+)", inspect.getsource(_cudss_plan) + inspect.getsource(_cudss))
    )
    offered = {name: value for name, value in vars(fake_cudss.Bindings).items() if name[0] != "_"}
    assert used == offered.keys()
    for name, ours in offered.items():
        theirs = getattr(real, name)
        if isinstance(ours, EnumMeta):
            assert {member.name: int(theirs[member.name]) for member in ours} == {
                m.name: m.value for m in ours
            }
        else:
            declared = re.search(r"\((.*?)\)", theirs.__doc__)[1]
            names = [argument.split()[-1] for argument in declared.split(",") if argument]
            assert names == list(inspect.signature(ours).parameters)[1:]
    for parameter in fake_cudss.Bindings.ConfigParam:
        assert real.get_config_param_dtype(parameter) == np.int32
    assert (_cudss_plan._FLOAT64, _cudss_plan._INT32) == (
        CudaDataType.CUDA_R_64F,
        CudaDataType.CUDA_R_32I,
    )
    assert LibraryPropertyType.MAJOR_VERSION == 0


def test_what_is_missing_is_named(monkeypatch):
    with pytest.raises(RuntimeError, match="needs CUDA tensors"):
        MCPLayer(relu(), backend="cudss")(torch.ones(1))
    monkeypatch.setattr(_cudss, "_bindings", lambda: __import__("no_such_package"))
    assert re.search(r"nvmath-python.*\[cuda13\]", _cudss.missing(torch.device("cuda")))


def test_importing_loads_no_gpu_library():
    code = "import sys, torch_mcp.cuda; print(sorted({'cupy', 'nvmath'} & sys.modules.keys()))"
    assert run_python("-c", code).strip() == "[]"


@pytest.mark.parametrize("name", PROXIMAL)
def test_corners(cudss, name):
    problem, right = PROXIMAL[name]
    p = torch.randn(8, 6, dtype=torch.float64, requires_grad=True)
    x = MCPLayer(problem, backend="cudss")(p).primals[0]
    close(x, right(p))
    close(gradient(x.square(), p), gradient(right(p).square(), p))


def test_a_relu_network_as_dynamics(cudss):
    _, step, game = network_task([16], 6)
    start = torch.randn(4, 1, 2, dtype=torch.float64)
    controls = MCPLayer(game, backend="cudss")(start).controls[0]
    assert largest_gain(step, stage_cost, start, controls) < 1e-11
