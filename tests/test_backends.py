import math

import pytest
import torch

from torch_mcp import LCP, MCP, QP, Homotopy, MCPLayer, SolveWarning, SparseValues, Status, families
from torch_mcp.backends import _memory
from torch_mcp.backends.native import _backend as _native_backend
from torch_mcp.backends.tensor import _backend, _dense
from torch_mcp.compiler import _model

from .helpers import close, gradient, randn, tensor
from .problems import judges
from .problems.catalogue import CATALOGUE, check_entry, relu


@pytest.mark.parametrize("method", ["auto", "homotopy"])
@pytest.mark.parametrize("name", CATALOGUE)
def test_catalogue(name, method, backend):
    layer = MCPLayer(CATALOGUE[name].problem(), method=method, backend=backend)
    if name == "no tape" and backend == "simd":
        with pytest.raises(ValueError, match="needs a tape.*lgamma"):
            check_entry(CATALOGUE[name], layer)
    else:
        check_entry(CATALOGUE[name], layer)


@pytest.mark.parametrize("n, symmetric", [(13, True), (37, True), (37, False), (70, False)])
def test_dense_panels_match_lapack(n, symmetric, backend):
    root = randn(3, n, n) / n**0.5
    M = (torch.eye(n) * 3 + root).requires_grad_()
    shape = (lambda M: M + M.mT) if symmetric else (lambda M: M)
    problem = MCP(
        lambda z, M, q: shape(M) @ z - q, [-math.inf] * n, None, params={"M": (n, n), "q": n}
    )
    q, weights = randn(3, n), randn(3, n)
    solution, expected = MCPLayer(problem, backend=backend)(M, q), torch.linalg.solve(shape(M), q)
    assert (solution.iterations <= 2).all()  # more would mean inexact factors
    close(solution.z, expected)
    close(gradient(solution.z * weights, M), gradient(expected * weights, M))


@pytest.mark.parametrize("method", ["auto", "homotopy"])
def test_bad_members_leave_the_healthy_alone(backend, method):
    problem = MCP(lambda z, M: M @ z - 1, [-math.inf] * 2, None, params={"M": (2, 2)})
    layer = MCPLayer(problem, backend=backend, method=method, on_failure="ignore")
    M = torch.eye(2, dtype=torch.float64).repeat(6, 1, 1) * 2
    M[1], M[2, 0, 0], M[3, 1, 1], M[4] = 0, math.nan, math.inf, tensor([[1, 1], [2, 2]])
    solution = layer(M.requires_grad_())
    assert solution.solved.tolist() == [True, False, False, False, False, True]
    assert solution.status[2] == solution.status[3] == Status.NON_FINITE_INPUT
    assert solution.z.isfinite().all()
    close(solution.z[[0, 5]], 0.5)
    for create_graph in (False, True):
        slopes = gradient(solution.z, M, create_graph=create_graph)
        assert (slopes[1:5] == 0).all()
        close(slopes[[0, 5]], -0.25)


def test_results_do_not_depend_on_threads_lanes_or_neighbours(threads):
    layer = MCPLayer(families.lane_change(12), backend="simd", on_failure="ignore", tol=1e-6)
    theta = torch.cat([families.sample_merge(40), families.sample_road(40)])
    theta[7, 0, 0], theta[20, 1] = math.nan, theta[20, 0]
    order = torch.randperm(len(theta))[:50]

    def run(theta, count):
        threads(count)
        solution = layer(theta.requires_grad_())
        return solution.z, solution.iterations, gradient(solution.primals[0].square(), theta)

    for whole, part in zip(run(theta.clone(), 1), run(theta[order], 3), strict=True):
        assert torch.equal(whole[order], part)


def test_a_gradient_changes_no_result_and_none_is_prepared_unasked(monkeypatch):
    layer, theta = MCPLayer(families.lane_change(4)), families.sample_merge(9)
    with monkeypatch.context() as patch:
        patch.delattr(_model, "write_pullback")
        plain = layer(theta)
    assert plain.z.grad_fn is None
    assert torch.equal(plain.z, layer(theta.requires_grad_()).z)


@pytest.mark.parametrize("kept", [0, 1 << 30])
def test_chunks_and_discarded_factors_change_nothing(backend, kept, monkeypatch):
    monkeypatch.setattr(_memory, "CHUNK_BYTES", 8000)
    for module in (_memory, _native_backend):
        monkeypatch.setattr(module, "MAX_KEPT_BYTES", kept)
    entry = CATALOGUE["projection on a ball"]
    check_entry(entry, MCPLayer(entry.problem(), backend=backend))


def test_dense_work_falls_with_the_active_count(monkeypatch):
    sizes, factorize = [], _dense._lu
    monkeypatch.setattr(_dense, "_lu", lambda J, d: sizes.append(len(J)) or factorize(J, d))
    solution = MCPLayer(families.random_qp(8, 4), backend="dense")(
        *families.sample_dense_qp(64, 8, 4)
    )
    steps = int(solution.iterations.max())
    assert sizes[:steps] == [int((solution.iterations > k).sum()) for k in range(steps)]
    assert sizes[steps - 1] < 64


def test_klu_pivots_again_when_old_pivots_fail():
    """The diagonal is a fine pivot at the guess, and zero at the solution."""

    def F(z, t):
        x, y = z - t
        return torch.stack([x**3 + y, x + y**3])

    problem = MCP(F, [-torch.inf] * 2, None, params={"t": 2}, initial_guess=lambda t: t + 0.4)
    t = tensor([0.3, -0.2]).requires_grad_()
    z = MCPLayer(problem, backend="klu")(t).z
    close(z, t, 1e-12)
    close(torch.autograd.grad(z @ tensor([1.0, 3.0]), t)[0], [1, 3], 1e-12)


def test_auto_follows_size_and_fill():
    game = MCPLayer(families.lane_change()).explain(families.sample_road(64))
    assert "backend: simd, because" in game and "450" in game and "non-zeros" in game
    M, A, b, phi = families.sample_dense_qp(1, 600, 300)
    for problem, params in (
        (QP(600, 300), (M, -phi, -A, -b)),
        (families.random_qp(600, 300), (M, A, b, phi)),
    ):
        layer = MCPLayer(problem)
        assert "backend: dense, because" in layer.explain(*params)
        assert judges.random_qp_residual(layer(*params).z, M, A, b, phi) <= 1e-8


def test_too_big_is_refused_before_allocating():
    n = 200_000
    identity = SparseValues(torch.arange(n).expand(2, n), torch.ones(n), (n, n))
    with pytest.raises(MemoryError, match=r"GB.*200,000 variables.*backend='klu'"):
        MCPLayer(LCP(n), backend="dense")(identity, torch.ones(n))


def test_homotopy_follows_the_published_iteration(capsys):
    """Algorithm 1 written out on the full system, with its own slack, for 0 <= μ ⟂ μ - θ."""
    theta, mu, w, rho, epsilon, k, expected = 0.7, 1.0, 1.0, 1.0, 0.01, 1, []
    for _ in range(8):
        matrix = tensor([[1, -1], [w, mu]]) + epsilon * torch.eye(2, dtype=torch.float64)
        d_mu, d_w = torch.linalg.solve(matrix, -tensor([mu - theta - w, w * mu - rho])).tolist()
        w += d_w * min(1, -0.9 * w / d_w if d_w < 0 else 1)
        mu += d_mu * min(1, -0.9 * mu / d_mu if d_mu < 0 else 1)
        expected.append(max((mu - theta) * min(mu, 1), theta - mu))
        k += 1
        if max(abs(mu - theta - w), abs(w * mu - rho)) <= rho:
            factor = 1 - math.exp(-0.3 * k)
            rho, epsilon, k = rho * factor, epsilon * factor, 1
    method = Homotopy(epsilon=0.01, tau=0.9, tightening_rate=0.3)
    MCPLayer(relu(), method=method, verbose=True)(tensor([theta]))
    printed = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines()[2:10]]
    assert printed == pytest.approx(expected, rel=1e-2)


def test_homotopy_on_klu_is_native_and_takes_the_same_steps(capsys, monkeypatch, threads):
    theta, options = families.sample_merge(24), {"method": "homotopy", "tol": 1e-4, "verbose": True}

    def solve(backend):
        solution = MCPLayer(families.lane_change(4), backend=backend, **options)(theta)
        lines = capsys.readouterr().out.splitlines()[2:8]
        return solution, tensor([[float(word) for word in line.split()] for line in lines])

    expected, table = solve("dense")
    monkeypatch.delattr(_backend.TensorBackend, "run")
    threads(2)
    found, steps = solve("klu")
    close(steps, table, 1e-2)
    assert torch.equal(found.iterations, expected.iterations)
    close(found.z, expected.z, 1e-5)


def test_homotopy_detects_a_stall(backend):
    problem = MCP(lambda z, t: z * z + t, [-math.inf], None, params={"t": 1})
    method = Homotopy(max_inner=3, max_stalled=2)
    with pytest.warns(SolveWarning, match="STALLED|DIVERGED"):
        solution = MCPLayer(problem, method=method, backend=backend)(tensor([2.0]), init=[0.3])
    assert 6 <= solution.iterations <= 9  # two rounds, then the polish
