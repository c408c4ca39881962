import math

import pytest
import torch

from torch_mcp import MCP, QP, MCPLayer, SolveError, SolveWarning, Status, families

from .helpers import close, gradient, tensor
from .problems import classic, judges, others, variations
from .problems.catalogue import cubic, gap, program, relu

CASES = classic.CASES + others.CASES
SAMPLERS = [families.sample_road, families.sample_merge]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_start_and_perturbed_ones(case):
    layer = MCPLayer(variations.as_problem(case), on_failure="ignore")
    solution = layer(case.theta, init=torch.stack(case.starts))
    assert solution.solved.all()
    assert judges.case_residual(case, solution.z).max() <= 1e-8
    if case.name in classic.PUBLISHED and case.name != "fk_a8":  # which has a segment of them
        indices, values, tolerance = classic.PUBLISHED[case.name]
        close(solution.z[0, list(indices)], values, tolerance)
    perturbed = layer(case.theta, init=variations.perturbed_starts(case, 8))
    assert perturbed.solved.sum() >= (3 if case.name == "ehl_kost" else 8)
    assert judges.case_residual(case, perturbed.z[perturbed.solved]).max() <= 1e-8


def test_other_units_lose_at_most_one_in_a_hundred():
    solved = []
    for case in classic.CASES:
        rows, units, starts = variations.random_units(case, repeats=2)
        solution = MCPLayer(variations.in_other_units(case), on_failure="ignore")(
            rows, units, init=starts
        )
        error = variations.residual_in_units(case, solution.z, rows, units)
        assert (error[solution.status == Status.SOLVED] <= 1e-8).all(), case.name
        solved.append(solution.solved)
    assert torch.cat(solved).double().mean() >= 0.99


@pytest.mark.parametrize("sample", SAMPLERS)
@pytest.mark.parametrize(
    "horizon, batch, tol, guess, least",
    [
        (10, 1024, 1e-4, True, 1024),
        (10, 1024, 1e-8, True, 1024),
        (30, 256, 1e-8, True, 256),
        (50, 256, 1e-8, True, 256),
        (100, 256, 1e-8, True, 255),
        (50, 256, 1e-8, False, 255),
    ],
)
def test_lane_change(sample, horizon, batch, tol, guess, least):
    theta = sample(batch)
    solution = MCPLayer(families.lane_change(horizon, guess=guess), tol=tol, on_failure="ignore")(
        theta
    )
    error = judges.lane_change_residual(solution.z, theta)
    assert torch.equal(error <= tol, solution.solved)
    assert solution.solved.sum() >= least
    rounding = 1e-11 + 1e-15 * solution.z.abs().amax(1)  # a repeated limit's multiplier can be huge
    assert ((solution.residual - error).abs() <= rounding).all()


def test_sparse_qps_are_solved_or_dismissed_quickly():
    params = families.sample_sparse_qp(1024)
    solvable = torch.tensor(
        [bool(judges.random_qp_has_solution(*one)) for one in zip(*params, strict=True)]
    )
    solution = MCPLayer(families.random_qp(), on_failure="ignore")(*params)
    assert solution.solved[solvable].sum() >= solvable.sum() - 1
    assert not solution.solved[~solvable].any()
    assert (
        judges.random_qp_residual(solution.z, *params)[solution.status == Status.SOLVED] <= 1e-8
    ).all()
    assert solution.iterations[~solvable].double().mean() <= 25


def test_degenerate_and_badly_scaled_linear_programs(backend):
    """Built around a known optimum, with a repeated row, and scaled by up to 1e3."""
    n, m, batch = 12, 30, 6
    G = torch.randn(batch, m, n, dtype=torch.float64) * (torch.rand(batch, m, n) < 0.5)
    G[:, 1] = G[:, 0]
    x, y = (
        torch.randn(batch, n, 1).double(),
        torch.rand(batch, m, 1).double() * (torch.arange(m) < 18)[:, None],
    )
    h = (G @ x)[..., 0] + (torch.arange(m) >= 22)
    q = -(G.mT @ y)[..., 0]
    rows, units = 10 ** (3 * torch.rand(m).double()), 10 ** (3 * torch.rand(n).double() - 1)
    layer = MCPLayer(QP(n, m), backend=backend)
    solution = layer(torch.zeros(n, n), q * units, rows[:, None] * G * units, rows * h)
    close((solution.x * units * q).sum(-1), (x[..., 0] * q).sum(-1), 1e-6)


def test_warm_start_takes_a_fraction_of_the_steps():
    layer, theta = MCPLayer(families.lane_change()), families.sample_merge(256)
    moved = theta + 1e-3 * torch.randn_like(theta)
    cold, warm = layer(moved), layer(moved, init=layer(theta))
    assert warm.iterations.sum() <= 0.4 * cold.iterations.sum()
    assert judges.lane_change_residual(warm.z, moved).max() <= 1e-8


@pytest.mark.parametrize("start", [-5.0, 0.0, 1e12, math.nan, math.inf])
def test_any_start_will_do(start, backend):
    close(MCPLayer(relu(), backend=backend)(tensor([2.0]), init=[start]).z, 2)


def test_steps_back_off_from_where_f_is_undefined(backend):
    problem = MCP(lambda z, t: z.log() - t, [-math.inf], None, params={"t": 1})
    theta = tensor([[-5.0], [0.5]])
    for init in ([3.0], None):  # at the default start, zero, F is infinite
        close(MCPLayer(problem, backend=backend)(theta, init=init).z, theta.exp())


def test_solved_to_rounding(backend):
    problem = MCP(lambda z, t: z * z - t, [0.0], None, params={"t": 1})
    theta = tensor([[2e12]], grad=True)
    solution = MCPLayer(problem, backend=backend)(theta)
    assert (
        solution.status == Status.SOLVED_TO_ROUNDING
        and solution.solved
        and solution.residual > 1e-8
    )
    close(solution.z / 2e12**0.5, 1, 1e-15)
    close(gradient(solution.z, theta) * 2 * 2e12**0.5, 1)


def test_a_large_solution_is_not_taken_for_divergence():
    problem = MCP(lambda z, t: t * z - 1, [0.0], None, params={"t": 1})
    close(MCPLayer(problem)(tensor([1e-12])).z / 1e12, 1)


def test_each_failure_has_its_status(backend):
    def status(problem, theta, **options):
        solution = MCPLayer(problem, backend=backend, on_failure="ignore", **options)(tensor(theta))
        assert solution.z.isfinite().all() and solution.iterations <= options.get(
            "max_iterations", 2000
        )
        return Status(int(solution.status))

    crossed = MCP(lambda z, t: z, lambda t: t, 0.0, params={"t": 1})
    assert status(cubic(), [1e3], max_iterations=2) == Status.ITERATION_LIMIT
    assert status(gap(), [0.0]) == Status.DIVERGED
    assert status(cubic(), [math.nan]) == Status.NON_FINITE_INPUT
    assert status(crossed, [1.0]) == Status.CROSSED_BOUNDS
    if backend == "simd":  # this one climbs the whole ladder
        no_root = MCP(lambda z, t: z * z + t, [-math.inf], None, params={"t": 1})
        assert status(no_root, [1.0]) == Status.STALLED


def test_failures_are_reported_once_with_advice():
    theta = tensor([[2.0], [0.0], [math.nan], [0.5]])
    with pytest.warns(SolveWarning) as caught:
        MCPLayer(gap())(theta)
    (warning,) = caught
    assert warning.filename == __file__
    for phrase in ("3 of 4", "2 DIVERGED, first at [1, 3]", "1 NON_FINITE_INPUT", "Check the"):
        assert phrase in str(warning.message)
    with pytest.raises(SolveError, match=r"\(0, 1\)") as raised:
        MCPLayer(gap(), on_failure="raise")(theta.view(2, 2, 1))
    assert raised.value.solution.solved.tolist() == [[True, False], [False, False]]


def test_verbose_prints_a_line_for_each_iteration(capsys, backend):
    solution = MCPLayer(cubic(), verbose=True, backend=backend)(tensor([[2.0], [9.0]]))
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    table = [row for row in rows if row[0].isdigit()]
    assert [int(row[0]) for row in table] == list(range(1, int(solution.iterations[0]) + 1))
    assert float(table[-1][1]) <= 1e-8 < float(table[0][1])


def test_a_program_passes_a_saddle_on_the_way_to_its_minimum():
    """Wood's function has a stationary point of value 7.877 on the path from this start."""

    def wood(x, theta):
        valleys = 100 * (x[1] - x[0] ** 2) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2
        d = x - theta
        return valleys + d[0] ** 2 + d[2] ** 2 + 10.1 * (d[1] ** 2 + d[3] ** 2) + 19.8 * d[1] * d[3]

    layer = MCPLayer(program(4, wood, inequality=lambda x, t: torch.cat([x + 10, 10 - x])))
    close(layer(tensor([1.0]), init=(tensor([-3.0, -1, -3, -1]),)).primals[0], 1)


def test_folding_inequalities_into_bounds_changes_no_answer():
    """Scaled, repeated, moving and equal limits, of which only some can be folded."""

    def limits(x, t):
        rows = [2 * x[0] + 1, 3 - 4 * x[0], x[1], 5 * x[1] + 1, x[2] - t[0], x[3] - 1, 1 - x[3]]
        return torch.stack(rows)

    problem = program(4, lambda x, t: (x - t).square().sum(), None, limits, theta=4)
    layer, theta = MCPLayer(problem), 2 * torch.randn(32, 4, dtype=torch.float64)
    a, b, c, _ = theta.T
    expected = torch.stack([a.clamp(-0.5, 0.75), b.relu(), c.maximum(a), a**0], 1)
    close(layer(theta).primals[0], expected)
    assert layer._compiled.get(problem, {})[0].model.folded.size == 11 - 4
