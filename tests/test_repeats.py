"""A call that looks like an earlier one skips reading its arguments, and must not show it."""

import math

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

from torch_mcp import MCP, QP, MCPLayer, SolveWarning, Status, families

from .helpers import close, randn, tensor
from .problems.corners import program

FIELDS = "z", "status", "residual", "iterations", "infeasible", "objective"
ONE = tensor([[1.0]])


@pytest.fixture
def whole_calls(monkeypatch):
    made, read = [], MCPLayer._solve_read
    monkeypatch.setattr(MCPLayer, "_solve_read", lambda *a: made.append(1) or read(*a))
    return made


def clipping():
    """min(-q, h), called once."""
    layer = MCPLayer(QP(1, 1))
    layer(ONE, tensor([-2]), ONE, tensor([1]))
    return layer


def qp(*batch):
    return torch.eye(3).double(), randn(*batch, 3), randn(*batch, 2, 3), randn(2).abs()


def shrinkage():
    cost = lambda x, p: ((x - p).square() / 2 + x.abs()).sum()  # noqa: E731
    return program(3, cost, {"p": 3})


CASES = {
    "alone": (lambda: QP(3, 2), qp),
    "a batch of batches": (lambda: QP(3, 2), lambda: qp(2, 5)),
    "float32": (lambda: QP(3, 2), lambda: [x.float() for x in qp(3)]),
    "transposed": (lambda: QP(3, 2), lambda: (*qp()[:2], randn(3, 2).T, randn(2, 2)[:, 0])),
    "negated": (lambda: QP(3, 2), lambda: [torch._neg_view(-x) for x in qp()]),
    "a game": (lambda: families.lane_change(3), lambda: [families.sample_merge(1) + 0.1 * randn()]),
    "hidden variables": (shrinkage, lambda: [3 * randn(2, 3)]),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("as_init", [lambda solution: solution, lambda solution: solution.z + 0.1])
def test_a_warm_start_gives_what_a_first_call_would(name, as_init, whole_calls):
    make, draw = CASES[name]
    layer, arguments = MCPLayer(make()), [draw() for _ in range(3)]
    starts = [as_init(layer(*draw())) for _ in arguments]
    found = [layer(*given, init=start) for given, start in zip(arguments, starts, strict=True)]
    assert len(whole_calls) == 2
    expected = MCPLayer(make())(*arguments[-1], init=starts[-1])
    assert found[-1].z.equal(expected.z) and found[-1].iterations.equal(expected.iterations)


@pytest.mark.parametrize("name", CASES)
def test_it_gives_what_a_first_call_would(name, whole_calls):
    make, draw = CASES[name]
    layer, arguments = MCPLayer(make()), [draw() for _ in range(3)]
    solutions = [layer(*given) for given in arguments]
    assert len(whole_calls) == 1
    for given, found in zip(arguments, solutions, strict=True):
        layer.tol = float(str(layer.tol))  # another object
        expected = layer(*given)
        for field in FIELDS:
            torch.testing.assert_close(
                *(getattr(s, field) for s in (found, expected)), rtol=0, atol=0
            )
        assert found.z.is_contiguous() and found._parts == expected._parts
    assert len(whole_calls) == 4


def test_values_that_need_the_whole_call():
    def solve(P, q, h):
        return clipping()(P * ONE, tensor([q]), ONE, tensor([h]))

    free = solve(1, -2, math.inf)
    assert free.x == 2 and free.status == Status.SOLVED
    close(solve(0, -2, 1).x, 1)
    with pytest.warns(SolveWarning, match="NON_FINITE_INPUT"):
        solve(1, math.nan, 1)
    with pytest.warns(SolveWarning):
        assert solve(0, 2, 1).unbounded


def test_the_checks_stay():
    layer, q = clipping(), tensor([-2])
    with pytest.raises(ValueError, match=r"h must have shape \(1,\)"):
        layer(ONE, q, ONE, tensor([1, 2]))
    with pytest.raises(TypeError, match="h must be real"):
        layer(ONE, q, ONE, q.to(torch.complex128))
    with pytest.raises(ValueError, match="h is on meta"):
        layer(ONE, q, ONE, q.to("meta"))
    with pytest.raises(TypeError, match="Missing h"):
        layer(ONE, q, ONE)
    close(layer(h=tensor([5]), G=2 * ONE, q=3 * q, P=ONE).x, 2.5)
    close(layer(ONE.to_sparse(), q, ONE, tensor([5])).x, 2)


def test_derivatives_are_not_skipped():
    layer, q, h = clipping(), tensor([-0.5], grad=True), tensor([1])
    close(torch.autograd.grad(layer(ONE, q, ONE, h).x, q)[0], -1)
    close(torch.func.jacrev(lambda q: layer(ONE, q, ONE, h).x)(q.detach()), -1)
    with forward_ad.dual_level():
        x = layer(ONE, forward_ad.make_dual(q.detach(), h), ONE, h).x
        close(forward_ad.unpack_dual(x).tangent, -1)


def test_new_options_count(capsys):
    layer, given = clipping(), (ONE, tensor([-2]), ONE, tensor([1]))
    layer.smoothing = 2.0
    close(layer(*given).x, 0)
    layer.verbose = True
    for _ in range(2):
        layer(*given)
        assert "attempt" in capsys.readouterr().out


def test_a_module_is_read_at_every_call(whole_calls):
    linear, theta = nn.Linear(1, 1), tensor([2])
    layer = MCPLayer(MCP(lambda z, t: z - linear(t), [-math.inf], None, params={"t": 1}))
    with torch.no_grad():
        for _ in range(3):
            linear.bias += 1
            close(layer(theta).z, linear(theta.float()), 1e-6)
    assert len(whole_calls) == 1
    assert layer(theta).z.requires_grad


def test_indices_are_checked_at_every_call():
    table = tensor([1, 2])
    layer = MCPLayer(MCP(lambda z, i: z - table[i], [-math.inf], None, params={"i": 1}))
    close(layer(torch.tensor([1])).z, 2)
    with pytest.raises(IndexError, match="is 2"):
        layer(torch.tensor([2]))


def test_a_gradient_reads_the_values_that_the_call_had():
    """Here the caller's tensor has new memory by then, and the old has been given to others."""
    layer = MCPLayer(MCP(lambda z, t: z - t * t, [-math.inf], None, params={"t": 1}))
    for _ in range(2):
        t = torch.full((50_000, 1), 3.0, dtype=torch.float64, requires_grad=True)
        z = layer(t).z
        t.data = torch.zeros_like(t)
        others = [torch.full_like(t, 7.0) for _ in range(4)]
        close(torch.autograd.grad(z, t, others[0])[0], 42)
