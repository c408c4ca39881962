import math

import pytest
import torch

from torch_mcp import LCP, MCP, QP, MCPLayer, SparseValues

from .helpers import close, gradient, randn

pytestmark = pytest.mark.filterwarnings(
    "ignore:Sparse (CSR tensor support|invariant checks):UserWarning"
)


def tridiagonal(n, *batch):
    i = torch.arange(n)
    indices = torch.stack([torch.cat([i, i[1:], i[:-1]]), torch.cat([i, i[:-1], i[1:]])])
    indices = indices[:, (indices[0] * n + indices[1]).argsort()]
    values = torch.where(indices[0] == indices[1], 4.0, -1.0) + 0.1 * randn(*batch, 3 * n - 2)
    return indices, values.requires_grad_()


def dense(indices, values, n):
    zeros = values.new_zeros(*values.shape[:-1], n * n)
    return zeros.index_add(-1, indices[0] * n + indices[1], values).unflatten(-1, (n, n))


class TorchSparseLookalike:
    def __init__(self, indices, values, n):
        self.coo = lambda: (*indices, values.movedim(-1, 0))
        self.sparse_sizes = lambda: (n, n)


def csr(indices, values, n):
    starts = torch.searchsorted(indices[0].contiguous(), torch.arange(n + 1))
    batch = values.shape[:-1]
    pattern = (x.expand(*batch, -1).contiguous() for x in (starts, indices[1]))
    return torch.sparse_csr_tensor(*pattern, values, (*batch, n, n))


FORMS = {
    "values": lambda indices, values, n: SparseValues(indices, values, (n, n)),
    "coo": lambda indices, values, n: dense(indices, values, n).to_sparse(),
    "csr": csr,
    "torch_sparse": TorchSparseLookalike,
}


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "problem", [LCP(5), MCP(lambda z, M, q: M @ z + q, [0] * 5, None, params={"M": (5, 5), "q": 5})]
)
def test_every_form_matches_dense(problem, form, batch):
    (indices, values), q, layer = tridiagonal(5, *batch), randn(3, 5), MCPLayer(problem)
    found, expected = (
        layer(FORMS[form](indices, values, 5), q).z,
        layer(dense(indices, values, 5), q).z,
    )
    close(found, expected)
    close(gradient(found.square(), values), gradient(expected.square(), values))


def test_patterns_may_change_differ_in_a_batch_repeat_or_be_empty(backend):
    layer, q = MCPLayer(LCP(3), backend=backend), -torch.ones(3, dtype=torch.float64)
    for _ in range(3):
        M = 3 * torch.eye(3) + randn(2, 3, 3).tanh() * (torch.rand(2, 3, 3) < 0.4)
        close(layer(M.to_sparse(), q).z, layer(M, q).z)
    twice = SparseValues(torch.arange(3).repeat(2, 2), torch.ones(6), (3, 3))
    close(layer(twice, q).z, 0.5)
    close(layer(torch.zeros(3, 3).to_sparse(), -q).z, 0)


def test_a_sparse_qp_to_second_order():
    indices, values = tridiagonal(3)
    layer, q, h = MCPLayer(QP(3, 3)), randn(3), torch.tensor([-1.0, math.inf, 9.0])

    def solve(P, G):
        return layer(SparseValues(indices, P, (3, 3)), q, SparseValues(indices, G, (3, 3)), h).z

    params = values, tridiagonal(3)[1]
    assert torch.autograd.gradcheck(solve, params, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, params)


@pytest.mark.parametrize(
    "use",
    [
        lambda M, z: z @ M,
        lambda M, z: torch.mv(M.T, z) + M.t().matmul(z) + torch.matmul(z, M.mT),
        lambda M, z: (0.5 * (M + M.T) - M / 4) @ z * M.shape[0],
        lambda M, z: (M @ torch.stack([z, z], 1)).sum(1) + M.sum(0) + M.diagonal(),
        lambda M, z: torch.einsum("ij,j->i", M, z) + M[0] + (M * z).sum(1),
    ],
)
def test_what_a_function_can_do_with_one(use):
    (indices, values), q = tridiagonal(4), randn(4)
    layer = MCPLayer(
        MCP(lambda z, M, q: use(M, z) + q, [-math.inf] * 4, None, params={"M": (4, 4), "q": 4})
    )
    z = layer(SparseValues(indices, values, (4, 4)), q).z
    close(use(dense(indices, values, 4), z), -q)


def test_a_captured_sparse_matrix():
    M, q = dense(*tridiagonal(4), 4).detach().float(), randn(4)
    sparse = M.to_sparse()
    layer = MCPLayer(MCP(lambda z, q: sparse @ z + q, [-math.inf] * 4, None, params={"q": 4}))
    close(M.double() @ layer(q).z, -q)
    sparse *= 2
    close(2 * M.double() @ layer(q).z, -q)


def test_a_large_one_is_never_made_dense():
    n = 30_000
    (indices, values), q = tridiagonal(n), randn(n, grad=True)
    M = SparseValues(indices, values, (n, n))
    z = MCPLayer(LCP(n))(M, q).z
    f = q.index_add(0, indices[0], values * z[indices[1]])
    assert torch.minimum(z, f).abs().max() <= 1e-8
    by_values, by_q = gradient(z, values, q)
    # z is homogeneous of degree 1 in q, and of degree -1 in M.
    close(by_q @ q, z.sum())
    close(by_values @ values, -z.sum())
    with pytest.raises(TypeError, match="would make a sparse matrix.*dense"):
        MCPLayer(
            MCP(lambda z, M, q: M.exp() @ z, torch.zeros(n), None, params={"M": (n, n), "q": n})
        )(M, q)
