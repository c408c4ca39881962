"""Reading tables at computed places: indices, `searchsorted`, `grid_sample` and `interpolate`."""

import itertools
import math

import pytest
import scipy.interpolate
import torch
import torch.nn.functional as F

from torch_mcp import MCP, Agent, Game, MCPLayer, Player, TrajectoryGame, dynamics, interpolate
from torch_mcp.compiler._model import compile_problem
from torch_mcp.compiler.tracing._sampling import grid_sample

from .helpers import close, gradient, randn, tensor
from .test_compiler import check_tape
from .test_stages import check_against_differences

TABLE = torch.arange(300, dtype=torch.float64).square().sin().view(10, 30)
KNOTS = torch.linspace(-2, 2, 37, dtype=torch.float64) ** 3


def cell(x, count):
    return (3 * x.detach()).floor().long() % count


READS = {
    "flat": lambda x, y: x * TABLE.flatten()[cell(x, 300)],
    "two axes": lambda x, y: y * TABLE[cell(x, 10), cell(y, 30) - 30],
    "rows": lambda x, y: x * TABLE[cell(y[0], 10)][:6],
    "a view": lambda x, y: x * TABLE.T[3].gather(0, cell(y, 10)),
    "computed values": lambda x, y: (x * y)[cell(x, 6)],
    "a parameter": lambda x, y: x * y.repeat(2).flip(0)[cell(x, 12)],
    "searchsorted": lambda x, y: y * torch.searchsorted(KNOTS, x.detach()),
    "to the right": lambda x, y: y * torch.searchsorted(KNOTS, x.detach().round(), right=True),
    "rows of knots": lambda x, y: (
        y * torch.searchsorted(torch.stack([KNOTS, KNOTS / 2]), x.detach().view(2, 3)).flatten()
    ),
    "bucketize": lambda x, y: y * torch.bucketize(x.detach(), KNOTS[10:14]),
    "spline": lambda x, y: interpolate(TABLE, torch.stack([x, y], 1), lower=-1, upper=(1, 2)),
}


@pytest.mark.parametrize("name", READS)
def test_a_read_as_a_value_and_in_a_cost(name):
    check_tape(READS[name])
    check_tape(torch.func.grad(lambda x, y: (READS[name](x, y) * x).sum()))


@pytest.mark.parametrize("shape", [(300,), (10, 30), (2, 3)])
def test_a_read_outside_fails_its_instance(shape):
    table = TABLE.flatten()[: math.prod(shape)].view(shape)

    def function(z, t):
        return z - table[..., (t + 0 * z.detach()).long()].flatten()[:1]

    layer = MCPLayer(MCP(function, [-9], 9, params={"t": 1}), on_failure="ignore")
    solution = layer(tensor([[2.0], [-1.0], [shape[-1]], [-1e300], [-shape[-1] - 1]]))
    assert solution.solved.tolist() == [True, True, False, False, False]
    close(solution.z[:2, 0], table.view(-1, shape[-1])[0, [2, -1]])


@pytest.mark.parametrize(
    ("mode", "padding", "aligned"),
    list(
        itertools.product(
            ("bilinear", "bicubic", "nearest"), ("zeros", "border", "reflection"), (True, False)
        )
    ),
)
def test_grid_sample_is_pytorchs(mode, padding, aligned):
    for sizes in [(5, 7), (1, 4)] + [(4, 3, 5)] * (mode != "bicubic"):
        image, grid = randn(2, 3, *sizes, grad=True), randn(2, *sizes[::-1], len(sizes), grad=True)
        ours, theirs = (
            f(image, grid, mode, padding, aligned) for f in (grid_sample, F.grid_sample)
        )
        close(ours, theirs, 1e-12)
        torch.testing.assert_close(*(gradient(x.sin(), image, grid) for x in (ours, theirs)))


def planner(height, **options):
    def cost(xs, us, goal, *rest):
        position = xs[0][:2]
        return (position - goal).square().sum() + us[0].square().sum() + height(position, *rest)

    agent = Agent(dynamics.unicycle(0.3), cost, control_bounds=(-2, 2))
    return TrajectoryGame([agent], 5, params={"goal": 2, **options})


def hills(size):
    axis = torch.linspace(-3, 3, size, dtype=torch.float64)
    return 0.3 * axis[:, None].sin() * (axis + 0.4).cos()


def by_spline(position, table):
    return interpolate(table, position, lower=-3, upper=3)


def by_grid_sample(position, table):
    point = position.view(1, 1, 1, 2) / 3
    return F.grid_sample(table[None, None], point, "bicubic", align_corners=True).sum()


@pytest.mark.parametrize("read", [by_spline, by_grid_sample])
def test_planning_on_a_learned_map(read, backend):
    table, start, goal = (
        hills(24).requires_grad_(),
        tensor([[0, 0, 0.3, 1.0]]),
        randn(3, 2, grad=True),
    )
    layer = MCPLayer(planner(lambda position: read(position, table)), tol=1e-11, backend=backend)
    check_against_differences(lambda: layer(start, goal).z.sin().sum(), [table, goal])


@pytest.mark.parametrize("read", [by_spline, by_grid_sample])
def test_each_instance_may_have_its_own_map(read):
    tables = (hills(20) * tensor([1.0, -1.0, 0.5])[:, None, None]).requires_grad_()
    layer, start = MCPLayer(planner(read, table=(20, 20)), tol=1e-11), tensor([[0, 0, 0.3, 1.0]])

    def solve(tables):
        return layer(start, tensor([1.0, 0.5]), tables).z

    close(solve(tables)[1], solve(tables[1]), 1e-10)
    close(torch.vmap(solve)(tables), solve(tables), 1e-10)
    check_against_differences(lambda: solve(tables).sin().sum(), [tables])
    assert torch.autograd.gradcheck(solve, tables, check_forward_ad=True, fast_mode=True)


def test_the_tape_does_not_grow_with_the_map():
    def work(size):
        table = hills(size)
        return compile_problem(planner(lambda x: by_spline(x, table)), {}).compiled.tape.work

    assert work(500) == work(32)


def test_a_stall_on_a_table_suggests_the_spline():
    table = tensor([[1.0, 0.5, 0.0, 0.5, 1.0]]).expand(2, 5)

    def cost(xs, t):
        point = torch.cat([xs[0], 0 * xs[0]]).view(1, 1, 1, 2)
        height = F.grid_sample(table[None, None], point, "bilinear", "border", align_corners=True)
        return height.sum() + (xs[0] - t) ** 2

    with pytest.warns(UserWarning, match=r"(?s)interpolate.*F\.grid_sample\(table"):
        MCPLayer(Game([Player(1, cost)], params={"t": 1}))([0.1])


class TestSpline:
    @pytest.mark.parametrize("shape", [(2,), (3,), (50,), (4, 9), (5, 2, 6)])
    def test_it_passes_through_the_table(self, shape):
        table = randn(*shape, 2, 3)
        axes = (torch.linspace(-1, k + 1, n, dtype=torch.float64) for k, n in enumerate(shape))
        points = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
        upper = [k + 1 for k in range(len(shape))]
        close(interpolate(table, points, lower=-1, upper=upper), table, 1e-12)

    def test_it_reproduces_a_cubic(self):
        def cubic(x, y):
            return x**3 * y - 2 * x * y**3 + y

        axes = (torch.linspace(0, 2, n, dtype=torch.float64) for n in (4, 11))
        table, points = cubic(*torch.meshgrid(*axes, indexing="ij")), 2 * torch.rand(50, 2).double()
        close(interpolate(table, points, lower=0, upper=2), cubic(*points.T), 1e-11)

    def test_a_periodic_one_is_scipys(self):
        table, x = randn(8)[[*range(8), 0]], 9 * randn(200)
        spline = scipy.interpolate.CubicSpline(torch.linspace(1, 3, 9), table, bc_type="periodic")
        close(interpolate(table, x[:, None], lower=1, upper=3, periodic=True), spline(x), 1e-11)

    def test_two_derivatives_are_continuous_at_knots_and_edges(self):
        table = randn(5)

        def read(x):
            return interpolate(table, x[None], lower=0, upper=4)

        knots = torch.arange(5, dtype=torch.float64)
        for function in read, (slope := torch.func.grad(read)), torch.func.grad(slope):
            before, at, after = (torch.vmap(function)(knots + h) for h in (-1e-9, 0, 1e-9))
            close(before, at, 1e-6), close(after, at, 1e-6)

    def test_it_keeps_the_dtype_and_passes_nan_on(self):
        found = interpolate(torch.arange(4), torch.tensor([[1.5], [math.nan]]), lower=0, upper=3)
        assert found.dtype == torch.float32 and found[1].isnan()
        close(found[0], 1.5, 1e-5)

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ({"table": [1, 2]}, "table must be a real tensor, got list"),
            ({"points": torch.zeros(5)}, r"d from 1 to 3.*\(5,\)"),
            ({"table": torch.zeros(1, 4)}, "at least two"),
            ({"lower": (0, 0, 0)}, "lower must have an entry for each of the 2 axes, got 3"),
            ({"upper": (1, 0)}, "lower must be below upper"),
            ({"upper": math.inf}, "finite"),
        ],
    )
    def test_bad_input(self, arguments, message):
        good = {"table": torch.zeros(3, 4), "points": torch.zeros(2), "lower": 0, "upper": 1}
        with pytest.raises((TypeError, ValueError), match=message):
            interpolate(**good | arguments)
