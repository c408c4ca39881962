"""The second kernel of `backend="cuda"`, with the later rows, and what is left for the host."""

import math

import torch

from torch_mcp import LCP, MCP, QP, MCPLayer, Status, families
from torch_mcp.runtime._kernel import ScheduleKernel

from .helpers import close, gradient, randn, tensor
from .problems import classic, late
from .problems.catalogue import trap
from .test_cuda_kernel import on
from .test_driver import wells
from .test_pivoting import bimatrix_games, natural_residual


def test_saddles_are_escaped_and_a_bad_init_is_left(cupy, handed):
    layer, w = wells(), tensor([[1.0, 2.0], [-4.0, 1.0], [1.0, -9.0]], grad=True)
    layer.backend = "cuda"
    solution = layer(*on(cupy, w))
    assert solution.at_minimum.all()
    close(solution.z.abs().cpu(), [[0, 0], [2, 0], [0, 3]])
    close(solution.objective.cpu(), [[0], [-4], [-81 / 4]])
    close(gradient(solution.z.square(), w), [[0, 0], [-1, 0], [0, -1]])
    trapped = MCPLayer(trap(), backend="cuda")(*on(cupy, tensor(0.5)), init=[-40.0])
    close(trapped.primals[0].cpu(), 2.25)
    assert not handed


def test_other_starts(cupy, handed):
    p = tensor([[1.0], [2.0], [3.0]], grad=True)
    x = MCPLayer(late.far_hill(), backend="cuda")(*on(cupy, p)).x.cpu()
    close(late.height(x, p), 0)
    close(gradient(late.height(x, p), p), 0)
    assert not handed


def test_fitted_units(cupy, handed):
    case, problem, *params = late.in_odd_units(30)
    layer, found = MCPLayer(problem, backend="cuda"), []
    for cupy.is_falling in (False, True):
        found.append(layer(*on(cupy, *params)).z.cpu())
    assert torch.equal(*found) and not handed
    assert all(classic.natural_residual(case, z) < 1e-7 for z in found[0])


def test_a_gradient_in_odd_units(cupy, handed):
    """The rows' units leave z = cbrt(a) as it is."""
    units = tensor([1e-9, 1.0, 1e4])
    problem = MCP(lambda z, a: units * (z**3 - a), [-math.inf] * 3, params={"a": 3})
    a = (1 + randn(4, 3).abs()).requires_grad_()
    z = MCPLayer(problem, backend="cuda")(*on(cupy, a), init=[1.0] * 3).z.cpu()
    close(z, a ** (1 / 3))
    close(gradient(z, a), a ** (-2 / 3) / 3)
    assert not handed


def linear_programs(cupy):
    """The second is quadratic. Then come NaN, and an unbounded one."""
    P = torch.stack([torch.zeros(2, 2), torch.eye(2), torch.eye(2), torch.zeros(2, 2)]).double()
    q = tensor([[-1, -1], [-3, 1], [math.nan, 0], [1, 0]])
    h = tensor([1, 2], grad=True)
    layer = MCPLayer(QP(2, 2), backend="cuda", on_failure="ignore")
    solution = layer(*on(cupy, P, q, torch.eye(2).double(), h))
    close(solution.x[:2].cpu(), [[1, 2], [1, -1]])
    assert solution.status[2] == Status.NON_FINITE_INPUT and solution.unbounded[3]
    close(gradient(solution.x, h), [2, 1])


def test_a_qp_that_cannot_be_condensed_goes_to_the_host_only_for_a_certificate(cupy, handed):
    linear_programs(cupy)
    assert handed == [1]


def test_a_qp_that_fits_only_condensed_is_not_lost(cupy, handed, monkeypatch):
    monkeypatch.setattr("torch_mcp.runtime._placement.sparse_form", lambda *_: None)
    linear_programs(cupy)
    assert handed == [3, 1]


def test_the_host_pivots(cupy, handed):
    games = bimatrix_games(40, 8, 2)
    z = MCPLayer(LCP(10), backend="cuda")(*on(cupy, games, tensor([-1] * 10))).z.cpu()
    for M, own in zip(games.numpy(), z.numpy(), strict=True):
        assert natural_residual(M, -1, own) < 1e-9
    assert 0 < handed[0] < 12


def test_a_deadline_ends_the_later_rows(cupy, handed):
    layer = MCPLayer(late.far_hill(), backend="cuda", time_limit=100.0, on_failure="ignore")
    (p,) = on(cupy, tensor([[1.0], [2.0]]))
    assert layer(p).solved.all()
    layer.time_limit = 1e-9
    assert (layer(p).status == Status.TIME_LIMIT).all() and not handed


def test_every_row_is_in_a_kernel_unless_it_needs_a_library(cupy, monkeypatch):
    schedules, make = [], ScheduleKernel.__init__
    record = lambda self, schedule, *rest: schedules.append(schedule) or make(self, schedule, *rest)
    monkeypatch.setattr(ScheduleKernel, "__init__", record)
    MCPLayer(families.lane_change(2), backend="cuda").prepare(*on(cupy, families.sample_merge(2)))
    assert len(schedules) == 6  # two each for a cold start, a guess and a warm start
    for first, second in zip(schedules[::2], schedules[1::2], strict=True):
        lacking = set(first.table) - {*first.rows, *second.rows}
        assert lacking == {row for row in first.table if row.on == "pivoting"}
        assert len(lacking) < len(first.table) / 4
