"""`backend="cuda"`, with its kernels' threads emulated. NVRTC checks each kernel on the way."""

import copy
import math
import pickle
import re
import sys
from typing import NamedTuple

import pytest
import torch

from torch_mcp import (
    MCP,
    QP,
    Agent,
    MCPLayer,
    Program,
    RecedingHorizon,
    SolveWarning,
    SparseValues,
    Status,
    TrajectoryGame,
    check_local_nash,
    dynamics,
    families,
)
from torch_mcp.backends import _memory
from torch_mcp.backends.block import _forms
from torch_mcp.backends.cuda import _cudss
from torch_mcp.solver._arithmetic import where
from torch_mcp.solver.rules._newton import Newton

from .fake_cupy import compile_for_a_gpu
from .helpers import close, gradient, randn, tensor
from .problems import chicane, crossings, judges
from .problems.catalogue import CATALOGUE, check_entry, cubic, gap
from .problems.corners import PROXIMAL
from .problems.staged import NETWORKS, steered_by
from .test_tables import by_spline, hills, planner


def on(cupy, *tensors):
    return [x.to(cupy.memory.device) for x in tensors]


def outcome(layer, params, leaves):
    solution = layer(*params)
    slopes = torch.autograd.grad(solution.z.sin().sum(), leaves) if leaves else ()
    fields = solution.z, solution.status, solution.iterations, solution.residual
    return [x.detach().cpu() for x in (*fields, *slopes)]


def compare(cupy, problem, params, leaves, tol=1e-7, **options):
    """The threads' order changes no bit, and the answers and gradients are the host's."""
    layer, found = MCPLayer(problem, backend="cuda", **options), []
    for cupy.is_falling in (False, True):
        found.append(outcome(layer, on(cupy, *params), leaves))
    assert all(map(torch.equal, *found))
    expected = outcome(MCPLayer(problem, **options), params, leaves)
    assert (found[0][1] == Status.SOLVED).all() or torch.equal(found[0][1], expected[1])
    for k in 0, *range(4, len(expected)):
        close(found[0][k], expected[k], tol)
    return found[0], expected


@pytest.mark.parametrize("name", CATALOGUE)
def test_catalogue(name, cupy, handed):
    layer = MCPLayer(CATALOGUE[name].problem(), backend="cuda")
    if name == "no tape":
        with pytest.raises(ValueError, match="backend='cuda'.*no tape.*lgamma"):
            check_entry(CATALOGUE[name], layer, cupy.memory.device)
        return
    for cupy.is_falling in (False, True):
        check_entry(CATALOGUE[name], layer, cupy.memory.device)
    assert cupy.launches and not handed


def test_a_game_with_no_potential_stays_in_the_kernel(cupy, handed):
    starts, rest = chicane.sample_starts(2, 3)
    found, _ = compare(cupy, chicane.chicane_game(15), [starts.requires_grad_(), rest], [starts])
    assert found[2].max() <= 30 and not handed


def test_lane_games_take_one_launch_and_one_wait(cupy, handed):
    theta = families.sample_merge(5).requires_grad_()
    found, expected = compare(cupy, families.lane_change(), [theta], [theta])
    assert judges.lane_change_residual(found[0], theta).max() <= 1e-8
    assert torch.equal(found[2], expected[2]) and not handed

    layer, (given,) = MCPLayer(families.lane_change()), on(cupy, theta.detach())
    assert "backend: cuda, because" in layer.explain(given.requires_grad_())
    gradient(layer(given).z, given)
    cupy.memory.reset()
    cupy.launches.clear()
    solution = layer(given)
    assert [launch.stream for launch in cupy.launches] == [77] and cupy.memory.waits == 1
    gradient(solution.z, given)
    assert len(cupy.launches) == 3 and cupy.memory.waits == 2
    assert not cupy.memory.downloads and not cupy.memory.uploads
    assert solution.status.device == solution.objective.device == given.device

    pytest.importorskip("cuda.bindings.nvrtc")
    assert b".text.kernel" in compile_for_a_gpu(cupy.sources[0])


def test_a_warm_start_and_a_guess(cupy, handed):
    problem, theta = families.lane_change(4), families.sample_merge(4)
    start, near = MCPLayer(problem)(theta), (theta + 0.05 * torch.rand_like(theta)).requires_grad_()
    layer, device = MCPLayer(problem, backend="cuda"), cupy.memory.device
    expected, found = (
        MCPLayer(problem)(near, init=start),
        layer(near.to(device), init=start.to(device)),
    )
    assert torch.equal(found.iterations.cpu(), expected.iterations) and not handed
    close(found.z.cpu(), expected.z)
    close(gradient(found.primals[0], near), gradient(expected.primals[0], near))


def test_a_rollout_fills_in_what_a_start_lacks(cupy, handed):
    game, (start, *params) = crossings.crossing(4, 0.3), crossings.sample_crossings(2)
    options = {"max_iterations": 1, "on_failure": "ignore"}
    host, layer = MCPLayer(game, **options), MCPLayer(game, backend="cuda", **options)
    init = MCPLayer(game)(start, *params).z + 0.1
    init[1, ::2] = math.nan
    found = layer(*on(cupy, start, *params), init=init.to(cupy.memory.device))
    close(found.z.cpu(), host(start, *params, init=init).z)
    assert not handed


def test_failures_are_named_and_leave_the_others_alone(cupy, handed):
    top = tensor([[2.0], [0.0], [math.nan], [7.0]], grad=True)
    layer = MCPLayer(gap(), backend="cuda")
    with pytest.warns(
        SolveWarning, match=r"(?s)2 of 4 .*NON_FINITE_INPUT.*Furthest off in instance 1"
    ):
        solution = layer(*on(cupy, top))
    assert solution.status.tolist() == [0, Status.DIVERGED, Status.NON_FINITE_INPUT, 0]
    assert solution.infeasible.tolist() == [False, True, False, False] and handed == [1]
    assert solution.z.isfinite().all()
    for create_graph in False, True:
        close(gradient(solution.primals[0], top, create_graph=create_graph), [[1], [0], [0], [0]])
    assert layer(*on(cupy, top[:0])).z.shape == (0, 3)


def test_instances_out_of_steps_stay_on_the_device(cupy, handed):
    layer = MCPLayer(cubic(), backend="cuda", max_iterations=2, on_failure="ignore")
    solution = layer(*on(cupy, tensor([[0.0], [1e3]])))
    assert solution.status.tolist() == [0, Status.ITERATION_LIMIT] and not handed
    assert solution.iterations[1] == 2


def test_a_deadline(cupy):
    layer = MCPLayer(cubic(), backend="cuda", time_limit=1e-9, on_failure="ignore")
    (theta,) = on(cupy, tensor([[2.0], [10.0]]))
    late = layer(theta)
    assert (late.status == Status.TIME_LIMIT).all() and late.z.isfinite().all()
    layer.time_limit = 100.0
    close(layer(theta).z.cpu(), [[1], [2]])


def test_a_problem_too_large_for_shared_memory(cupy, handed):
    cupy.attributes.update(MaxSharedMemoryPerMultiprocessor=12 << 10)
    params = [x.requires_grad_() for x in crossings.sample_crossings(2)]
    compare(cupy, crossings.crossing(4, 0.3), params, params)
    assert re.search(r"memory \+ \d+ /\* (factors|slots) \*/", cupy.sources[0])
    assert not handed


def test_a_network_in_float32(cupy, handed):
    net = NETWORKS["gated"]().to(cupy.memory.device)
    params = 0.3 * torch.randn(3, 1, 3), 0.3 * torch.randn(3)
    found, _ = compare(cupy, steered_by(net, 3), params, list(net.parameters()), 1e-4)
    assert found[0].dtype == torch.float32 and not handed


def test_a_learned_map(cupy, handed):
    table, goal = hills(24).requires_grad_(), randn(3, 2, grad=True)
    problem = planner(lambda position: by_spline(position, table))
    compare(cupy, problem, [tensor([[0, 0, 0.3, 1.0]]), goal], [table, goal])
    assert not handed


@pytest.mark.parametrize("name", ["l1", "groups"])
def test_corners(name, cupy, handed):
    (problem, answer), p = PROXIMAL[name], randn(5, 6, grad=True)
    layer = MCPLayer(problem, backend="cuda")
    solution = layer(*on(cupy, p))
    close(solution.primals[0].cpu(), answer(p))
    close(gradient(solution.primals[0], p), gradient(answer(p), p), 1e-6)
    assert not handed


def test_concave_corners_and_the_nash_test(cupy, handed):
    cost = lambda x, p: (x - p).square().sum() - 0.5 * x[0].abs() + x[1:].norm()
    problem, p = Program(3, cost, params={"p": 3}), (2 + randn(3, 3)).requires_grad_()
    found, _ = compare(cupy, problem, [p], [p])
    close(found[0][:, 0], p[:, 0] + 0.25 * p[:, 0].sign())
    layer, (given,) = MCPLayer(problem, backend="cuda"), on(cupy, p)
    assert check_local_nash(layer, layer(given), given).passed.all() and not handed


def test_hidden_unknowns(cupy, handed):
    loads, gain = randn(16, 130) / 9, randn(2, 130, grad=True)
    cost = lambda x, q: (loads @ x).cosh().sum() + x @ x - q @ x
    problem = Program(130, cost, lower=0.0, params={"q": 130})
    assert "wide linear maps" in MCPLayer(problem).explain(gain)
    compare(cupy, problem, [gain], [gain])
    assert not handed


@pytest.mark.parametrize("kind", [{"information": "feedback"}, {"leader": 0}], ids=str)
def test_a_game_that_starts_from_its_opening(kind, cupy, handed):
    def agent(i):
        cost = lambda xs, us, goal: (
            (xs[i] - goal[i]) ** 2 + us[i] ** 2 + xs[0] * xs[1].sin()
        ).sum()
        return Agent(dynamics.Dynamics(lambda x, u, goal: x + u, 1, 1), cost)

    game = TrajectoryGame([agent(0), agent(1)], 3, params={"goal": 2}, **kind)
    goal = (0.3 * randn(2, 2)).requires_grad_()
    compare(cupy, game, [0.3 * randn(2, 2, 1), goal], [goal], 1e-6)
    assert not handed


def standard_qp(batch, n, m):
    M, A, b, phi = families.sample_dense_qp(batch, n, m)
    return [x.requires_grad_() for x in (M, -phi, -A, -b)]


@pytest.mark.parametrize("kind", ["own", "shared", "in chunks"])
def test_dense_qps_are_condensed(kind, cupy, handed, monkeypatch):
    P, q, G, h = standard_qp(5, 12, 8)
    A, b = randn(2, 12, grad=True), 0.1 * randn(5, 2)
    h = h.detach().abs().index_fill(1, torch.tensor([3]), math.inf).requires_grad_()
    params = [P[0], q, G[0], h, A, b] if kind == "shared" else [P, q, G, h, A, b]
    if kind == "in chunks":
        monkeypatch.setattr(_memory, "CHUNK_BYTES", 6000)  # two at a time
    compare(cupy, QP(12, 8, 2), params, [P, q, G, h, A])
    assert len(cupy.launches) == 4 * (3 if kind == "in chunks" else 1) and not handed
    layer, given = MCPLayer(QP(12, 8, 2), backend="cuda"), on(cupy, *params)
    assert "condensed" in layer.explain(*given)
    layer(*given)
    cupy.memory.reset()
    solution = layer(*given)
    assert cupy.memory.waits == 1 and not cupy.memory.downloads
    close(solution.objective.cpu(), MCPLayer(QP(12, 8, 2))(*params).objective)


def test_sparse_and_bounded_qps(cupy, handed):
    P = SparseValues(torch.arange(3).expand(2, 3), tensor([1, 2, 4]).to(cupy.memory.device), (3, 3))
    q, top = tensor([[-4, 1, -2], [1, -8, 0]], grad=True), tensor([1, 3, math.inf], grad=True)
    solution = MCPLayer(QP(3, bounds=True), backend="cuda")(P, *on(cupy, q, -top.detach(), top))
    close(solution.x.cpu(), [[1, -0.5, 0.5], [-1, 3, 0]])
    close(gradient(solution.x, top), [1, 1, 0])


@pytest.mark.parametrize("options", [{"smoothing": 1e-2}, {"method": "homotopy"}, {"elastic": 1.0}])
def test_options(options, cupy, handed):
    entry = CATALOGUE["shared budget"]
    (theta,) = (x[:3].requires_grad_() for x in entry.sample())
    compare(cupy, entry.problem(), [theta], [theta], **options)
    assert not handed


def test_every_derivative_and_lost_factors(cupy, handed, monkeypatch):
    layer, (a,) = MCPLayer(cubic(), backend="cuda"), on(cupy, tensor([2.0]))
    close(torch.func.jacfwd(lambda a: layer(a).z)(a).cpu(), 1 / 4)
    close(torch.func.hessian(lambda a: layer(a).z.sum())(a).cpu(), -3 / 32)
    close(torch.vmap(torch.func.grad(lambda a: layer(a).z.sum()))(a.expand(3, 1)).cpu(), 1 / 4)
    monkeypatch.setattr(_memory, "MAX_KEPT_BYTES", 0)
    for twin in pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer):
        close(gradient(twin(a.requires_grad_()).z, a).cpu(), 1 / 4)
    assert not handed


def test_nothing_is_compiled_after_prepare(cupy):
    entry = CATALOGUE["projection on a ball"]
    layer, (theta,) = MCPLayer(entry.problem(), backend="cuda"), on(cupy, *entry.sample())
    layer.prepare(theta.requires_grad_())
    cupy.sources.clear()
    gradient(layer(theta + 0.1, init=layer(theta)).z, theta)
    assert cupy.launches and not cupy.sources


class Damped(NamedTuple):
    inner: Newton = Newton()
    scaled: bool = False

    @property
    def state_class(self):
        return Newton().state_class

    def start(self, ws, mask):
        self.inner.start(ws, mask)

    def step(self, ws, mask):
        self.inner.step(ws, mask)

    def gives_up(self, ws, mask):
        return where(mask, ws.steps, 0.0) >= 50.0


def test_a_rule_of_ones_own(cupy, handed):
    (theta,) = on(cupy, tensor([[2.0], [10.0]]))
    close(MCPLayer(cubic(), backend="cuda", method=Damped())(theta).z.cpu(), [[1], [2]])
    assert cupy.launches and not handed
    assert "only if you name it" in MCPLayer(cubic(), method=Damped()).explain(theta)
    exec("def step(self, ws, mask): pass", found := {})
    unread = type("Unread", (Damped,), {"step": found["step"]})
    with pytest.raises(ValueError, match="cannot compile this method.*no source for step"):
        MCPLayer(cubic(), backend="cuda", method=unread())(theta)


def test_what_the_kernel_cannot_take_is_refused(cupy, monkeypatch):
    with pytest.raises(ValueError, match="needs CUDA tensors, and the parameters are on cpu"):
        MCPLayer(cubic(), backend="cuda")(tensor([2.0]))
    with pytest.raises(ValueError, match="backend='cuda' cannot go with verbose=True"):
        MCPLayer(cubic(), backend="cuda", verbose=True)
    layer = MCPLayer(cubic(), verbose=True)
    with pytest.raises(ValueError, match="backend='cuda' cannot go with verbose=True"):
        layer.backend = "cuda"
    monkeypatch.setattr(_forms, "MOST_UPDATES", 10)
    (theta,) = on(cupy, families.sample_merge(2))
    with pytest.raises(ValueError, match="factorization takes more than"):
        MCPLayer(families.lane_change(3), backend="cuda")(theta)
    assert MCPLayer(families.lane_change(3))(theta).solved.all() and not cupy.launches


def test_without_cupy_it_solves_on_the_host(cupy, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    layer, (theta,) = MCPLayer(cubic()), on(cupy, tensor([[2.0]] * 1000))
    close(layer(theta).z.cpu(), 1)
    text = layer.explain(theta)
    assert "solved on the host" in text and "CuPy is missing" in text and ".[cuda12]" in text
    with pytest.raises(ValueError, match=r"CuPy is missing.*\.\[cuda13\]"):
        MCPLayer(cubic(), backend="cuda")(theta)


def chosen(problem, *params):
    return MCPLayer(problem).explain(*params).rpartition("backend: ")[2].partition(",")[0]


@pytest.mark.parametrize("ratio, name", [(2, "cuda"), (64, "simd")])
def test_auto_reads_the_float64_rate(ratio, name, cupy, threads):
    threads(16)
    cupy.attributes.update(MultiProcessorCount=24, SingleToDoublePrecisionPerfRatio=ratio)
    assert chosen(families.lane_change(), *on(cupy, families.sample_merge(4096))) == name


def diffusion(*shape):
    def f(z, t):
        grid = z.view(shape)
        around = sum(grid.roll(1, axis) + 0.5 * grid.roll(-1, axis) for axis in range(len(shape)))
        return 2 * len(shape) * z + z**3 - around.flatten() - t

    return MCP(f, torch.zeros(math.prod(shape)), params={"t": 1})


def test_auto_follows_size_and_fill_on_a_gpu(cupy, monkeypatch, threads):
    matrix = torch.rand(900, 900)
    dense = MCP(lambda z, t: matrix @ z.tanh() - t, torch.zeros(900), params={"t": 1})
    assert chosen(dense, *on(cupy, randn(256, 1))) == "dense"

    threads(16)
    assert chosen(diffusion(32, 32), *on(cupy, randn(1, 1))) == "simd"
    assert chosen(diffusion(32, 32), *on(cupy, randn(256, 1))) == "cuda"
    sparse, given = diffusion(16, 16, 16), on(cupy, randn(64, 1))
    for reason, name in ("", "cudss"), ("it is missing", "ldl"):
        monkeypatch.setattr(_cudss, "missing", lambda device, reason=reason: reason)
        assert chosen(sparse, *given) == name


def test_a_closed_loop(cupy, handed):
    game, (start, *params) = crossings.crossing(3, 0.3), crossings.sample_crossings(2)
    rollouts = [
        RecedingHorizon(game, backend=backend)(*given, steps=2).states.cpu()
        for backend, given in (("auto", (start, *params)), ("cuda", on(cupy, start, *params)))
    ]
    close(*rollouts, 1e-6)
    assert cupy.launches
