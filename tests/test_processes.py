"""Threads, workers, signals and several machines."""

import gc
import signal
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.data import DataLoader, Dataset

from torch_mcp import QP, MCPLayer, families
from torch_mcp.backends.native import _launch
from torch_mcp.backends.native._job import FINISHED, PAUSED, Outcome
from torch_mcp.compat._team import TEAM
from torch_mcp.runtime import _run
from torch_mcp.runtime._driver import STANDING_SIZE

from .helpers import ROOT, close, gradient, run_python, tensor
from .problems import judges
from .problems.catalogue import cubic, relu


def test_one_layer_from_several_threads(backend):
    layer = MCPLayer(relu(), backend=backend)

    def work(value):
        theta = torch.full((40, 1), float(value), dtype=torch.float64, requires_grad=True)
        z = layer(theta).z
        return z.detach(), gradient(z.square(), theta)

    with ThreadPoolExecutor(4) as pool:
        for value, (z, slope) in enumerate(pool.map(work, range(1, 25)), start=1):
            close(z, value)
            close(slope, 2 * value)


@pytest.mark.parametrize("has_team", [False, True])
def test_callers_share_the_workers(has_team, threads, monkeypatch):
    """There are fewer than they ask for together, and most wake after the work is done."""
    threads(8)
    if not has_team:
        monkeypatch.setattr(TEAM, "_entry", 0)
    layer, theta = MCPLayer(families.lane_change(4)), families.sample_merge(700).requires_grad_()

    def work(_):
        torch.set_num_threads(8)
        z = layer(theta).z
        return torch.cat([z.flatten(), gradient(z.square(), theta).flatten()])

    expected = work(0)
    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(found, expected) for found in pool.map(work, range(40)))


_FORKED = """
import os, torch, torch_mcp as tm
torch.set_num_threads(3)
layer, theta = tm.MCPLayer(tm.families.lane_change(4)), tm.families.sample_merge(999)
expected = layer(theta.requires_grad_()).z.detach().numpy()
if not (child := os.fork()):
    found = layer(theta).z.detach().numpy()
    os._exit(int((found != expected).any() or len(os.listdir("/proc/self/task")) < 3))
assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_a_forked_child_starts_workers_of_its_own():
    run_python("-W", "ignore::DeprecationWarning", "-c", _FORKED)


_IN_TEAM = """
import torch, torch_mcp as tm
from torch_mcp.backends.native._pool import THREADS
layer, theta = tm.MCPLayer(tm.families.lane_change(10)), tm.families.sample_merge(3000)
def step(threads):
    torch.set_num_threads(threads)
    z = layer(theta.requires_grad_()).z
    return torch.cat([z, torch.autograd.grad(z.square().sum(), theta)[0].flatten(1)], 1)
assert torch.equal(step(1), step(3))
assert THREADS.table["size"] == 0
with torch.no_grad():
    layer(theta)
assert THREADS.table["size"] == 2
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs GNU's interface to OpenMP")
@pytest.mark.parametrize("limit", ["2", "64"])
def test_a_large_training_step_runs_on_pytorch_s_threads(limit):
    run_python("-c", _IN_TEAM, env={"OMP_THREAD_LIMIT": limit})


class Solved(Dataset):
    def __init__(self, layer):
        self.layer = layer

    def __len__(self):
        return 2

    def __getitem__(self, seed):
        theta = families.sample_merge(64, seed)
        return theta, self.layer(theta).z, MCPLayer(relu())(tensor([seed + 1.0])).z


@pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork:DeprecationWarning")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_data_loader_workers(start, threads):
    threads(2)
    layer = MCPLayer(families.lane_change())
    layer(families.sample_merge(256))  # the parent has threads of its own by now
    loader = DataLoader(
        Solved(layer), batch_size=None, num_workers=1, multiprocessing_context=start, timeout=200
    )
    for seed, (theta, z, other) in enumerate(loader):
        assert judges.lane_change_residual(z, theta).max() <= 1e-8
        close(other, seed + 1)


def interrupted(monkeypatch, layer, *params):
    """Each instance's iterations, as Ctrl-C leaves them after 50 ms of work."""
    runs, drive = [], _run.Run._drive

    def start_timer(run, *arguments):
        runs.append(run)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)  # counts work done, so load cannot move it
        return drive(run, *arguments)

    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(_run.Run, "_drive", start_timer)
            layer(*params)
    finally:
        signal.signal(signal.SIGVTALRM, before)
    return runs[0].lines[:, STANDING_SIZE + Outcome.positions["iterations"]]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer signal")
@pytest.mark.parametrize(("count", "trains"), [(1, False), (2, False), (2, True)])
@pytest.mark.parametrize(  # the homotopy ends at saddles of these games, and says so
    "options", [{}, {"method": "homotopy", "backend": "klu", "on_failure": "ignore"}]
)
def test_an_interrupt_stops_the_batch_early(options, count, trains, threads, monkeypatch):
    threads(count)
    layer, theta = MCPLayer(families.lane_change(30), **options), families.sample_merge(20_000)
    expected = layer(theta.requires_grad_(trains)[:8])
    assert (interrupted(monkeypatch, layer, theta) > 0).sum() < len(theta) / 2
    assert torch.equal(layer(theta[:8]).z, expected.z)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer signal")
def test_an_interrupt_stops_one_large_qp(monkeypatch):
    M, A, b, phi = families.sample_dense_qp(1, 2200, 2200)
    layer, params = MCPLayer(QP(2200, 2200)), (M, -phi, -A, 1 + b.abs())
    expected = layer(*params)
    layer.retrace()
    assert interrupted(monkeypatch, layer, *params) < int(expected.iterations)
    assert torch.equal(layer(*params).z, expected.z)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer signal")
def test_more_interrupts_cannot_cut_short_the_wait_for_workers():
    M, A, b, phi = families.sample_dense_qp(1, 2200, 2200)
    layer, params = MCPLayer(QP(2200, 2200)), (M, -phi, -A, 1 + b.abs())
    expected, advance, results = layer(*params), _launch._advancer(), []

    def interrupt_each_return(job, launch):
        results.append(advance(job, launch))
        if results[-1] != FINISHED or PAUSED in results:
            raise KeyboardInterrupt
        return FINISHED

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_launch, "_advancer", lambda: interrupt_each_return)
        layer(*params)
    assert results[-2:] == [PAUSED, FINISHED]
    assert torch.equal(layer(*params).z, expected.z)


def test_nothing_outlives_its_use(backend):
    layer, theta = MCPLayer(cubic(), backend=backend), tensor([[2.0]], grad=True)
    gc.collect()
    gc.disable()
    try:
        z = layer(theta).z
        linearization = weakref.ref(z.grad_fn.linearization)
        z.sum().backward()
        del z
        assert linearization() is None
    finally:
        gc.enable()
    model = weakref.ref(layer._compiled.get(layer.problem, {})[0].model)
    del layer
    gc.collect()
    assert model() is None


def test_two_gloo_processes_get_the_gradients_of_one(tmp_path):
    from .distributed import gradients

    script, saved = ROOT / "tests" / "distributed.py", tmp_path / "gradients.pt"
    launch = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    run_python(*launch.split(), script, saved, env={"GLOO_SOCKET_IFNAME": "lo"})
    for found, expected in zip(torch.load(saved), gradients(0, 1), strict=True):
        assert expected.abs().max() > 0
        close(found, expected, 1e-10)
