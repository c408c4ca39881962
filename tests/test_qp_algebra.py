"""The linear algebra that is special to QPs: the condensed form, and the sparse L D L'."""

import math
import re

import numpy as np
import piqp
import pytest
import scipy.sparse
import torch

from torch_mcp import LCP, QP, MCPLayer, SolveWarning, SparseValues, Status
from torch_mcp.backends.linalg._supernodes import Tree

from .helpers import close, gradient, randn, tensor

# Variables, inequalities, equalities, batch, and whether it shares its matrices.
FORMS = {
    "lanes": (6, 4, 1, 11, False),
    "lanes, more rows than variables": (5, 9, 0, 11, False),
    "lanes, five times as many": (7, 35, 1, 11, False),
    "one at a time, four times as many": (45, 181, 2, 2, False),
    "one at a time": (70, 33, 4, 3, False),
    "one at a time, shared": (41, 17, 2, 2, True),
    "lanes on shared matrices": (41, 17, 2, 11, True),
    "equalities alone": (7, 0, 3, 2, False),
    "no constraints": (40, 0, 0, 2, False),
}


def draw(n, m, p, batch, shared=False):
    """A strictly convex QP with a feasible point."""
    own = () if shared else (batch,)
    root, G, A, inside = randn(*own, n, n), randn(*own, m, n), randn(*own, p, n), randn(batch, n, 1)
    skew = randn(*own, n, n)
    P = root @ root.mT / n + 0.1 * torch.eye(n) + skew - skew.mT
    h, b = (G @ inside)[..., 0] + torch.rand(batch, m), (A @ inside)[..., 0]
    problem, params = QP(n, m, p), {"P": P, "q": randn(batch, n), "G": G, "h": h, "A": A, "b": b}
    return problem, [params[name] for name in problem.params]


def on_active_set(problem, solution, params):
    """x from the optimality conditions, by `torch.linalg`. It checks that they all hold."""
    n, batch, found = problem.n, len(solution.z), []
    given = {"G": randn(0, n), "h": randn(0), "A": randn(0, n), "b": randn(0)}
    for name, x in zip(problem.params, params, strict=True):
        given[name] = x
    each = [given[k].expand(batch, *given[k].shape[-1 - k.isupper() :]) for k in "PqGhAb"]
    for P, q, G, h, A, b, mu in zip(*each, solution.inequality_multipliers, strict=True):
        C, d = torch.cat([A, G[mu > 0]]), torch.cat([b, h[mu > 0]])
        top, bottom = [(P + P.T) / 2, C.T], [C, C.new_zeros(len(C), len(C))]
        matrix = torch.cat([torch.cat(top, 1), torch.cat(bottom, 1)])
        x, y = torch.linalg.solve(matrix, torch.cat([-q, d])).split([n, len(C)])
        assert (G @ x <= h + 1e-9).all() and (y[len(A) :] >= -1e-9).all()
        found.append(x)
    return torch.stack(found)


def check(problem, params, **options):
    params = [x.requires_grad_() for x in params]
    solution = MCPLayer(problem, **options)(*params)
    expected = on_active_set(problem, solution, params)
    close(solution.x, expected, 1e-8)
    weights = torch.randn_like(expected)
    pairs = gradient(weights * solution.x, *params), gradient(weights * expected, *params)
    for found, right in zip(*pairs, strict=True):
        close(found, right, 1e-6)


class TestCondensed:
    @pytest.mark.parametrize("form", FORMS)
    def test_solutions_and_gradients(self, form, capsys):
        check(*draw(*FORMS[form]), verbose=True)
        attempts = [line for line in capsys.readouterr().out.splitlines() if "attempt" in line]
        assert attempts and all("backend 'condensed'" in line for line in attempts)

    @pytest.mark.parametrize("size", [(9, 30, 2, 11), (50, 150, 2, 2)])
    @pytest.mark.parametrize("kind", ["one vertex", "repeated rows", "slabs", "far", "zero rows"])
    def test_pivots_alone_solve_degenerate_programs(self, kind, size, capsys):
        problem, (P, q, G, h, A, b) = draw(*size)
        inside = torch.linalg.lstsq(A, b[..., None]).solution
        level = (G @ inside)[..., 0]
        h = level + (kind != "one vertex") * torch.rand_like(h)
        if kind == "repeated rows":
            G[:, 1::2], h[:, 1::2] = G[:, ::2], h[:, ::2]
            A[:, 1], b[:, 1] = A[:, 0], b[:, 0]
        if kind == "slabs":
            G[:, 3:6], h[:, :3], h[:, 3:6] = -G[:, :3], level[:, :3], -level[:, :3]
        if kind == "zero rows":
            G[:, :2], h[:, 0], h[:, 1] = 0.0, 0.0, 1.0
        q = q * (1e3 if kind == "far" else 1.0)
        solution = MCPLayer(problem, verbose=True)(P, q, G, h, A, b)
        assert re.findall("attempt '(.*?)'", capsys.readouterr().out) == ["dual pivoting"]
        x, nu, mu = (v[..., None] for v in solution.z.split([size[0], size[2], size[1]], -1))
        close(((P + P.mT) / 2 @ x + A.mT @ nu + G.mT @ mu)[..., 0], -q, 1e-8)
        close(torch.minimum(mu, h[..., None] - G @ x), 0, 1e-8)
        close((A @ x)[..., 0], b, 1e-8)

    @pytest.mark.parametrize("size", [(9, 30, 2, 11), (50, 150, 2, 2)])
    @pytest.mark.parametrize("price", [0.01, 0.3, 1.0, 10.0])
    def test_pivots_solve_elastic_programs(self, price, size, capsys):
        problem, (P, q, G, h, A, b) = draw(*size)
        h = h - 1.0
        solution = MCPLayer(problem, elastic=price, verbose=True)(P, q, G, h, A, b)
        attempts = re.findall("attempt '(.*?)'", capsys.readouterr().out)
        assert attempts == ["dual pivoting"] + ["newton"] * (price > 1)  # past the pivots' budget
        x, nu, mu = (v[..., None] for v in solution.z.split([size[0], size[2], size[1]], -1))
        close(((P + P.mT) / 2 @ x + A.mT @ nu + G.mT @ mu)[..., 0], -q, 1e-8)
        close((mu + G @ x - h[..., None]).clamp(0, price), mu, 1e-8)
        assert (mu == price).any()

    def test_higher_derivatives(self):
        problem, params = draw(3, 2, 1, 2)
        layer, leaves = MCPLayer(problem), [x.requires_grad_() for x in params]
        options = {"fast_mode": True, "check_batched_grad": True}
        assert torch.autograd.gradcheck(lambda *p: layer(*p).z, leaves, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(lambda *p: layer(*p).z, leaves, **options)

    @pytest.mark.parametrize("form", ["lanes", "one at a time"])
    def test_a_p_that_is_only_definite_along_the_equalities(self, form):
        """The first is indefinite, the second singular, and any others are definite."""
        problem, (P, q, G, h, A, b) = draw(*FORMS[form])
        P[0] -= 5 * A[0].T @ A[0]
        across = torch.eye(problem.n) - A[1].pinverse() @ A[1]
        P[1] = across @ P[1] @ across
        check(problem, [P, q, G, h, A, b])
        check(problem, [P[1], q, G[1], h[1], A[1], b[1]])

    @pytest.mark.parametrize("form", ["lanes", "one at a time", "lanes on shared matrices"])
    def test_bad_members_leave_the_others_alone(self, form):
        problem, (P, q, G, h, A, b) = draw(*FORMS[form])
        h[2, ::2] = math.inf
        expected = MCPLayer(problem)(P, q, G, h, A, b)
        close(expected.x, on_active_set(problem, expected, (P, q, G, h, A, b)))
        G[..., 1, :] = -G[..., 0, :] if G.ndim == 3 else G[1]
        q[0, 0], h[1, :2] = math.nan, -1.0
        layer = MCPLayer(problem, on_failure="ignore")
        solution = layer(P, q.requires_grad_(), G, h, A, b)
        assert solution.status[0] == Status.NON_FINITE_INPUT
        assert solution.infeasible[1] == (G.ndim == 3)
        slopes = gradient(solution.x.square(), q)
        assert slopes.isfinite().all() and not slopes[0].any() and slopes[2].any()

    def test_nan_in_a_matrix(self):
        problem, params = draw(*FORMS["lanes"])
        params[0][3, 0, 1] = params[2][9, 1, 1] = math.nan
        with pytest.warns(SolveWarning, match=r"2 NON_FINITE_INPUT, first at \[3, 9\]"):
            assert MCPLayer(problem)(*params).solved.sum() == 9

    def test_smoothing_and_starts(self):
        problem, (P, q, G, h, A, b) = draw(*FORMS["lanes"])
        smooth = MCPLayer(problem, smoothing=1e-2)(P, q, G, h, A, b)
        close(smooth.inequality_multipliers * (h - (G @ smooth.x[..., None])[..., 0]), 1e-2)
        layer = MCPLayer(problem)
        cold = layer(P, q, G, h, A, b)
        warm = layer(P, q, G, h, A, b, init=cold)
        close(warm.z, cold.z)
        assert warm.iterations.max() <= 1
        close(layer(P, q, G, h, A, b, init=1e3 * randn(6)).z, cold.z)

    def test_one_step_is_not_enough(self):
        problem, params = draw(*FORMS["one at a time"])
        solution = MCPLayer(problem, max_iterations=1, on_failure="ignore")(*params)
        assert (solution.status == Status.ITERATION_LIMIT).all()
        params[0] = -params[0]
        solution = MCPLayer(problem, max_iterations=1, on_failure="ignore")(*params)
        assert (solution.status == Status.ITERATION_LIMIT).all()

    @pytest.mark.parametrize("form", ["lanes", "one at a time", "lanes on shared matrices"])
    def test_threads_change_nothing(self, form, threads):
        n, m, p, batch, shared = FORMS[form]
        problem, params = draw(n, m, p, 60 * batch, shared)
        layer, found = MCPLayer(problem), []
        for count in (1, 3):
            threads(count)
            z = layer(params[0], params[1].requires_grad_(), *params[2:]).z
            found.append(torch.cat([z, gradient(z.square(), params[1])], 1))
        assert torch.equal(*found)


def sparse(matrix):
    entries = scipy.sparse.coo_array(matrix)
    return SparseValues(torch.tensor(np.stack(entries.coords)), tensor(entries.data), entries.shape)


def grid_laplacian(side):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line).tocsc()


def sparse_cases():
    """P, q, G, h, A and b."""
    rng, eye, stack = np.random.default_rng(0), scipy.sparse.eye_array, scipy.sparse.vstack
    n = 400
    heat = scipy.sparse.hstack([grid_laplacian(20), -eye(n)])
    controls = scipy.sparse.hstack([0 * eye(n), eye(n)])
    costs = scipy.sparse.diags_array(np.r_[np.ones(n), np.full(n, 1e-2)])
    targets = np.r_[rng.normal(size=n), np.zeros(n)]
    yield "heat", (costs, targets, stack([controls, -controls]), np.ones(2 * n), heat, np.zeros(n))
    bends = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    noisy = np.linspace(-1, 1, n) ** 2 + 0.1 * rng.normal(size=n)
    yield "convex fit", (eye(n), -noisy, bends, np.zeros(n - 2), np.ones((1, n)), [noisy.sum()])
    sums = stack([scipy.sparse.kron(*pair) for pair in [(eye(20), [1] * 20), ([1] * 20, eye(20))]])
    yield "assignment", (0 * eye(n), rng.random(n), -eye(n), np.zeros(n), sums, np.ones(40))


class TestSparse:
    @pytest.mark.parametrize("name", dict(sparse_cases()))
    def test_against_piqp(self, name):
        P, q, G, h, A, b = dict(sparse_cases())[name]
        (P, G, A), peer = map(scipy.sparse.csc_array, (P, G, A)), piqp.SparseSolver()
        peer.settings.eps_abs = peer.settings.eps_duality_gap_abs = 1e-10
        peer.setup(P, q, A, np.array(b), G, None, h)
        peer.solve()
        layer = MCPLayer(QP(len(q), len(h), len(b)))
        params = sparse(P), tensor(q), sparse(G), tensor(h), sparse(A), tensor(b)
        assert "backend: ldl" in layer.explain(*params)
        solution = layer(*params)
        close(solution.x, peer.result.x.copy(), 1e-4)
        assert solution.iterations <= 60

    def test_gradients_of_a_batch(self):
        n, P = 144, grid_laplacian(12).tocoo()
        values, q, h = tensor(P.data).repeat(3, 1), randn(3, n), torch.rand(n).double()
        leaves = [x.requires_grad_() for x in (values, q, h)]
        indices, G = sparse(P).indices, torch.eye(n, dtype=torch.float64)
        layer = MCPLayer(QP(n, n), backend="ldl")
        solution = layer(SparseValues(indices, values, (n, n)), q, sparse(G), h)
        whole = torch.stack([(0 * G).index_put(tuple(indices), row) for row in values])
        expected = on_active_set(layer.problem, solution, (whole, q, G, h))
        pairs = gradient(solution.x.sin(), *leaves), gradient(expected.sin(), *leaves)
        for found, right in zip(*pairs, strict=True):
            close(found, right)

    def test_bad_members(self):
        layer = MCPLayer(QP(1, 2), backend="ldl", on_failure="ignore")
        h = tensor([[1, 1], [-1, -1], [math.nan, 1], [math.inf, -3]])
        solution = layer([[1.0]], [-2.0], [[1.0], [-1.0]], h)
        assert solution.solved.tolist() == [True, False, False, True]
        assert solution.infeasible[1] and solution.status[2] == Status.NON_FINITE_INPUT
        close(solution.x[[0, 3], 0], [1, 3])

    @pytest.mark.parametrize("side", [1, 3, 14])
    def test_an_unsymmetric_matrix(self, side):
        """Diffusion in a wind, whose factors have single columns and wide panels."""
        pattern = grid_laplacian(side).toarray()
        M = (
            tensor(pattern + 0.5 * np.eye(side**2))
            + torch.tensor(pattern != 0) * randn(side**2, side**2) / 9
        )
        q, layer = randn(3, side**2, grad=True), MCPLayer(LCP(side**2), backend="ldl")
        z = layer(M.to_sparse(), q).z
        close(torch.minimum(z, z @ M.T + q), 0, 1e-10)
        held = torch.where((z > 0)[..., None], M, torch.eye(side**2))
        expected = torch.stack(list(map(torch.linalg.solve, held, -q * (z > 0))))
        close(gradient(z.sin(), q), gradient(expected.sin(), q))
        assert layer(M.to_sparse(), q).iterations.max() < 15

    def test_the_tree_counts_the_entries_of_the_factor(self):
        matrix = grid_laplacian(15).tocoo()
        tree = Tree(*matrix.coords, np.ones(225, dtype=np.int64), 10**6)
        factor = np.linalg.cholesky(matrix.toarray()[np.ix_(tree.order, tree.order)])
        assert tree.heights.tolist() == (np.count_nonzero(factor, axis=0) - 1).tolist()
        assert tree.entries < 0.6 * 15**3  # the band's
        assert Tree(*matrix.coords, np.ones(225, dtype=np.int64), 100).heights is None

    def test_a_dense_row_fills_nothing(self):
        """The projection on the simplex, whose threshold comes from sorting."""
        n, eye = 20_000, scipy.sparse.eye_array
        y = 0.01 * randn(n)
        params = sparse(eye(n)), -y, sparse(-eye(n)), 0 * y, torch.ones(1, n), [1.0]
        layer = MCPLayer(QP(n, n, 1))
        assert f"factors: {4 * n + 1:,} non-zeros" in layer.explain(*params)
        level = ((y.sort(descending=True).values.cumsum(0) - 1) / torch.arange(1, n + 1)).max()
        close(layer(*params).x, (y - level).relu(), 1e-10)
