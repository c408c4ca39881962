"""One instance has a form of its own, which must give the bits that it would get in a batch."""

import pytest
import torch

from benchmarks.control_tasks import TASKS, as_game
from torch_mcp import MCP, QP, MCPLayer, Program, families
from torch_mcp.backends.linalg._lu import LanesLu

from .helpers import gradient
from .problems.catalogue import CATALOGUE


def check_alone(layer, first, *rest, members=(0, 3)):
    """All the arguments are batched."""

    def run(rows):
        leaf = first[rows].detach().requires_grad_()
        solution = layer(leaf, *(x[rows] for x in rest))
        slope = gradient(solution.z.sin(), leaf)
        return solution.z, solution.status, solution.iterations, solution.residual, slope

    together = run(slice(None))
    for i in members:
        for whole, alone in zip(together, run(i), strict=True):
            assert torch.equal(whole[i], alone)
    assert backend_of(layer, 1).lane_count == 1 < backend_of(layer, 2).lane_count


def backend_of(layer, batch):
    return layer._compiled._recent[0].get("simd", batch, torch.device("cpu"))


def on_lanes(problem, **options):
    return MCPLayer(problem, backend="simd", on_failure="ignore", **options)


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name != "no tape"])
def test_the_catalogue(name):
    entry = CATALOGUE[name]
    params = entry.sample()
    batch = max(map(len, params))
    check_alone(
        on_lanes(entry.problem()),
        *(x if len(x) == batch else x.expand(batch, *x.shape) for x in params),
    )


@pytest.mark.parametrize("options", [{}, {"smoothing": 1e-3}, {"method": "homotopy"}])
def test_games(options):
    theta = torch.cat([families.sample_merge(3), families.sample_road(3)]).double()
    check_alone(on_lanes(families.lane_change(4), **options), theta, members=range(6))


def test_nonlinear_dynamics():
    task = TASKS["cartpole"]
    weights = torch.tensor(task.weights, dtype=torch.float64).expand(9, -1)
    check_alone(on_lanes(as_game(task)), task.sample(9)[:, None], weights)


def test_a_factorization_in_tiles():
    M, A, b, phi = families.sample_dense_qp(5, 45, 11)
    layer = on_lanes(QP(45, 11))
    check_alone(layer, M, -phi, -A, -b)
    assert isinstance(backend_of(layer, 1).factorization, LanesLu)


@pytest.mark.parametrize("n", [1, 3, 4, 5, 8, 9, 17])
def test_corners_with_any_number_of_rows_past_the_last_strip(n):
    cost = lambda x, t: (x - t).cosh().sum() + x.abs().sum() + (x - 1).norm()
    check_alone(on_lanes(Program(n, cost, params={"t": n})), torch.randn(5, n).double())


def test_an_instance_that_meets_every_row_of_the_table():
    wavy = MCP(
        lambda z, t: z.square() + z.flip(0).sin() + t, [-9.0] * 3, torch.inf, params={"t": 3}
    )
    hopeless = MCP(
        lambda z, t: z.square() + 2 + t.square(), [-torch.inf] * 3, torch.inf, params={"t": 3}
    )
    for problem in wavy, hopeless:
        check_alone(on_lanes(problem), 3 * torch.randn(5, 3).double(), members=range(5))
