"""Wide linear maps, and large sparse problems. The eager F and finite differences judge."""

import math

import pytest
import torch
import torch.nn.functional as F

from torch_mcp import LCP, MCP, QP, Game, MCPLayer, Player, Status, check_local_nash
from torch_mcp.compiler._model import compile_problem

from .helpers import close, gradient, randn, tensor
from .problems.wide import PROBLEMS, portfolio
from .test_stages import check_against_differences, model_of

N = 90
LOADS = torch.arange(3 * N, dtype=torch.float64).square().sin().view(3, N) / 3


def near(x, t):
    return (x - t).square().sum() / 2


def one_player(cost, *constraints, **bounds):
    return Game([Player(N, cost, *constraints, **bounds)], params={"t": N})


def rivals(i):
    def cost(xs, t):
        return near(xs[i], (1 + i) * t) + 0.01 * (1 + i) * xs[i].sum() * (xs[0] + xs[1]).sum()

    return Player(N, cost, lower=0)


WIDE = {
    "factors": lambda: one_player(lambda xs, t: near(xs[0], t) + (LOADS @ xs[0]).square().sum()),
    "a product of sums": lambda: one_player(
        lambda xs, t: near(xs[0], t) + 0.01 * xs[0].sum() * (LOADS[0] @ xs[0]), lower=-1
    ),
    "nested": lambda: one_player(
        lambda xs, t: near(xs[0], t) + F.softplus((xs[0] - xs[0].mean()).square().sum() / 30 - 2)
    ),
    "in a constraint": lambda: one_player(
        lambda xs, t: near(xs[0], t),
        lambda xs, t: xs[0].sum() - 1,
        lambda xs, t: 0.1 - (LOADS @ xs[0]).square().sum(),
    ),
    "with corners": lambda: one_player(
        lambda xs, t: near(xs[0], t) + (LOADS @ xs[0]).square().sum() + 0.3 * xs[0].abs().sum()
    ),
    "two players": lambda: Game([rivals(0), rivals(1)], params={"t": N}),
    "no cost": lambda: MCP(
        lambda z, t: z + LOADS.flip(1).T @ (LOADS @ z).tanh() / 9 + z.mean() - t,
        torch.zeros(N),
        None,
        params={"t": N},
    ),
}


@pytest.mark.parametrize("name", WIDE)
def test_a_wide_map_stays_out_of_the_matrix(name, backend):
    layer, t = MCPLayer(WIDE[name](), tol=1e-11, backend=backend), randn(3, N, grad=True)
    check_against_differences(lambda: layer(t).z.sin().sum(), [t])
    compiled = model_of(layer).compiled
    assert compiled.hidden.size and compiled.entry_count < 15 * compiled.size
    assert compiled.symmetric == (name not in ("with corners", "two players", "no cost"))


@pytest.mark.parametrize("name", WIDE)
def test_the_steps_are_those_of_the_whole_matrix(name, monkeypatch):
    t = randn(3, N)
    hidden = MCPLayer(WIDE[name]())(t)
    monkeypatch.setattr("torch_mcp.compiler.ir._hidden._LEAST_FILL", math.inf)
    whole = (layer := MCPLayer(WIDE[name]()))(t)
    assert not model_of(layer).compiled.hidden.size
    close(hidden.z, whole.z, 1e-9)
    assert (hidden.iterations - whole.iterations).abs().max() <= 1


def test_every_derivative_mode_and_the_nash_check():
    layer, t = MCPLayer(WIDE["in a constraint"](), tol=1e-11), randn(N, grad=True)
    assert torch.autograd.gradcheck(lambda t: layer(t).z, t, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda t: layer(t).z, t, fast_mode=True)
    layer = MCPLayer(WIDE["a product of sums"]())
    solution = layer(t := 0.1 * randn(N))
    hessian = torch.func.jacrev(layer.problem.F)(solution.z, t)
    close(check_local_nash(layer, solution, t).curvature, torch.linalg.eigvalsh(hessian)[0])


def test_a_saddle_along_a_wide_map_is_left(backend):
    """The cost falls along (1, ..., 1) alone, and the start is its stationary point."""

    def cost(xs, t):
        return near(xs[0], t) + (xs[0].mean() ** 2 - 1) ** 2 * N

    solution = MCPLayer(one_player(cost), backend=backend)(torch.zeros(N))
    assert solution.at_minimum
    close(solution.z.abs(), math.sqrt(0.75), 1e-6)


@pytest.mark.parametrize("name", PROBLEMS)
def test_as_users_write_them(name):
    case = PROBLEMS[name](0.5)
    given = case.given.clone().requires_grad_()
    close(case.solve(given)[0], case.peer(0)()[0], 1e-4)
    check_against_differences(lambda: case.solve(given).sin().sum(), [given])


def test_the_tape_and_the_matrix_grow_with_the_nonzeros():
    def sizes(scale):
        compiled = compile_problem(portfolio(scale).layer.problem, {}).compiled
        return tensor([compiled.tape.work, compiled.tape.slot_count, compiled.entry_count])

    assert (sizes(4) < 10.5 * sizes(0.4)).all()


def membrane(side):
    def energy(xs, load):
        u = F.pad(xs[0], (1, 1, 1, 1))
        slopes = u.diff(dim=0)[:, 1:].square() + u.diff(dim=1)[1:].square()
        return (1 + slopes).sqrt().sum() + load * xs[0].sum()

    return Game([Player((side, side), energy, lower=-0.3)], params={"load": ()})


@pytest.mark.parametrize("problem", [lambda: membrane(6), WIDE["in a constraint"]])
def test_any_symmetric_problem_may_be_supernodal(problem):
    layer = MCPLayer(problem(), backend="ldl", tol=1e-11)
    given = (0.2 * randn(11, *next(iter(layer.problem.params.values())))).requires_grad_()
    close(layer(given).z, MCPLayer(problem(), backend="simd")(given).z)
    check_against_differences(lambda: layer(given).z.sin().sum(), [given])


def test_much_fill_goes_to_the_supernodal_factorization():
    layer, load = MCPLayer(membrane(100)), tensor(0.002)
    assert "backend: ldl" in layer.explain(load)
    z = layer(load).z
    assert torch.minimum(layer.problem.F(z, load), z + 0.3).abs().max() < 1e-8


class TestNearlyEmpty:
    n = 200

    def matrices(self):
        eye = torch.eye(self.n, dtype=torch.float64)
        return eye * (1 + randn(self.n).abs()), eye.roll(1, 1) / 2 - eye

    def test_the_answer_and_the_whole_gradient(self):
        (P, G), q, h = self.matrices(), randn(3, self.n), randn(self.n).abs()
        layer, leaves = MCPLayer(QP(self.n, self.n)), [x.requires_grad_() for x in (P, q, G)]
        assert "condensed" not in layer.explain(P, q, G, h)
        assert model_of(layer) and "Jacobian: 1,000 non-zeros" in layer.explain(P, q, G, h)
        found = layer(P, q, G, h)
        expected = torch.vmap(lambda P: layer(P, q, G, h))(P[None])[0]  # which hides the zeros
        close(found.z, expected.z)
        for pair in zip(*(gradient(s.x.sin(), *leaves) for s in (found, expected)), strict=True):
            close(*pair)
        assert torch.autograd.gradgradcheck(lambda q: layer(P, q, G, h).x, q, fast_mode=True)
        close(*(gradient(s.objective, P) for s in (found, expected)))

    def test_zeros_may_come_and_go(self):
        n = 2 * self.n
        layer, q, M = MCPLayer(LCP(n)), randn(n), torch.eye(n, dtype=torch.float64)
        for change in [(3, 5), (7, 0), (slice(None), slice(None)), (2, 9)]:
            moved = M.clone()
            moved[change] += 0.3
            z = layer(torch.stack([M, moved]), q).z[1]
            close(torch.minimum(z, moved @ z + q), 0)

    def test_nan_infinity_and_an_empty_matrix(self):
        (P, G), q, h = self.matrices(), randn(self.n), torch.ones(self.n)
        layer = MCPLayer(QP(self.n, self.n), on_failure="ignore")
        close(layer(P, q, 0 * G, h).x, -q / P.diagonal())
        close(layer(P, q, G, h * math.inf).x, -q / P.diagonal())
        G[5, 9] = math.nan
        assert layer(P, q, G, h).status == Status.NON_FINITE_INPUT
