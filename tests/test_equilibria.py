"""Feedback, leaders, contingencies and several equilibria, each beside an independent answer."""

import pytest
import torch

from torch_mcp import (
    Agent,
    ContingencyGame,
    Game,
    MCPLayer,
    Player,
    RecedingHorizon,
    SolveWarning,
    TrajectoryGame,
    check_local_nash,
    dynamics,
    find_equilibria,
)

from .helpers import close, gradient, randn, tensor
from .problems import crossings
from .test_stages import check_against_differences

LINE = dynamics.Dynamics(lambda x, u, *_: x + u, 1, 1)


def test_feedback_solves_the_coupled_riccati_equations():
    def move(xs, us, A, B, Q):
        return A @ xs[0] + B @ torch.cat(us)

    def cost(i):
        return lambda xs, us, A, B, Q: (Q[i] @ xs[0]).square().sum() + us[i].square().sum()

    agents = [
        Agent(dynamics.Dynamics(move, 3, 1, joint=True), cost(0)),
        Agent(dynamics.stateless(1), cost(1)),
    ]
    game = TrajectoryGame(
        agents, 6, params={"A": (3, 3), "B": (3, 2), "Q": (2, 3, 3)}, information="feedback"
    )
    x, A, B, Q = randn(5, 3), 0.5 * randn(5, 3, 3), randn(5, 3, 2, grad=True), randn(5, 2, 3, 3)
    solution, to_go, gains = MCPLayer(game)(x, A, B, Q), 0.0, []
    for _ in range(6):
        P = Q.mT @ Q + to_go
        rows = torch.einsum("bxi,bixy->biy", B, P)
        gains.insert(0, K := -torch.linalg.solve(torch.eye(2) + rows @ B, rows @ A))
        closed = (A + B @ K)[:, None]
        to_go = closed.mT @ P @ closed + K[..., None] * K[:, :, None]
    found, expected = torch.cat(solution.gains, -2), torch.stack(gains, 1)
    close(found, expected)
    close(torch.cat(solution.controls, -1)[:, 0], (expected[:, 0] @ x[..., None])[..., 0])
    close(gradient(found.sin(), B), gradient(expected.sin(), B), 1e-6)


def test_feedback_over_two_steps_is_backward_induction():
    """The last step's game is solved by Newton's method, which autograd then differentiates."""

    def step(x, u):
        return x + 0.5 * u + 0.1 * (x * u).sin()

    def costs(x, u, goals):
        return (x - goals) ** 2 + u**2 + 0.5 * (-((x[0] - x[1]) ** 2)).exp()

    def equilibrium(total, u, rounds):
        def slopes(u):
            return torch.func.jacrev(total)(u).diagonal()

        for _ in range(rounds):
            u = u - torch.linalg.solve(torch.func.jacrev(slopes)(u), slopes(u))
        return u

    def agent(i):
        moves = dynamics.Dynamics(lambda x, u, _: step(x, u), 1, 1)
        return Agent(moves, lambda xs, us, goals: costs(torch.cat(xs), torch.cat(us), goals)[i])

    layer = MCPLayer(
        TrajectoryGame([agent(0), agent(1)], 2, params={"goals": 2}, information="feedback")
    )
    for start, goals in randn(3, 2, 2):
        first, last = torch.cat(layer(start[:, None], goals).controls, -1)

        def total(u, start=start, goals=goals, last=last):
            x = step(start, u)
            reply = equilibrium(lambda v: costs(step(x, v), v, goals), last, 2)
            close(reply.detach(), last)
            return costs(x, u, goals) + costs(step(x, reply), reply, goals)

        close(torch.autograd.functional.jacobian(total, first).diagonal(), 0.0)


def test_a_control_on_its_bound_has_no_gain():
    solution = MCPLayer(crossings.crossing(6, 0.1, information="feedback"))(
        *crossings.sample_crossings(4)
    )
    is_held, gains = torch.cat(solution.controls, -1).abs() == 0.1, torch.cat(solution.gains, -2)
    assert is_held.any() and not gains[is_held].any() and gains[~is_held].any()


def test_under_feedback_a_constraint_is_a_barrier_cost():
    def apart(a, b, *_):
        return (a[:2] - b[:2]).square().sum() - 0.3

    given, kind = crossings.sample_crossings(3), {"information": "feedback"}
    game = crossings.crossing(4, pair_constraints=apart, **kind)
    as_cost = crossings.crossing(4, pair_cost=lambda *x: -0.5 * apart(*x).log(), **kind)
    found, expected = MCPLayer(game, smoothing=0.5)(*given), MCPLayer(as_cost)(*given)
    close(torch.stack(found.gains), torch.stack(expected.gains))
    with pytest.raises(ValueError, match="pair_constraints needs smoothing"):
        MCPLayer(game)


@pytest.mark.parametrize("kind", [{"information": "feedback"}, {"leader": 1}, None], ids=str)
def test_gradients_warm_starts_and_the_closed_loop(kind):
    game = crossings.crossing(8, 0.3, **kind) if kind else crossings.hedged(2, 8, 0.3)
    given = crossings.sample_crossings(2) if kind else crossings.sample_scenarios(2, 2)
    layer, leaves = MCPLayer(game, tol=1e-10), [x.requires_grad_() for x in given[1:]]
    solution = layer(*given)
    assert check_local_nash(layer, solution, *given).passed.all()
    assert (layer(*given, init=solution).iterations < solution.iterations).all()
    # Secant steps end within about 1e-10 of a feedback game's solution, too far for a short step.
    step = 1e-4 if kind == {"information": "feedback"} else 1e-6
    check_against_differences(
        lambda: layer(*given, init=solution).states[0].sin().sum(), leaves, step
    )
    with torch.no_grad():
        assert RecedingHorizon(game)(*given, steps=3).solved.all()


def test_a_feedback_plan_does_not_hang_on_the_last_bits_of_its_state():
    start, *rest = (x[1] for x in crossings.sample_crossings(2))
    starts = start * (1 + 1e-13 * randn(16, *start.shape))
    planner = RecedingHorizon(crossings.crossing(8, 0.3, information="feedback"))
    assert planner(starts, *rest, steps=3).solved.all()


def test_a_leading_firm():
    """With a price of 10 - q1 - q2. At the second costs the follower is just kept out."""

    def firm(i):
        return Player((), lambda xs, cost: (cost[i] - (10 - sum(xs))) * xs[i], lower=0)

    cost = tensor([[2, 2], [1, 4.5]], grad=True)
    solution = MCPLayer(Game([firm(0), firm(1)], params={"cost": 2}, leader=0))(cost)
    close(torch.stack(solution.primals, -1), [[4, 2], [5.5, 0]])
    close(gradient(solution.primals[0], cost), [[-1, 0.5], [0, -1]])


def test_a_leader_gains_nothing_by_moving():
    """The followers play again, in a game where the leader's controls are fixed by its bounds."""
    start, goals, care = crossings.sample_crossings(4)
    led = MCPLayer(crossings.crossing(10, 0.4, leader=0))(start, goals, care)

    def driver(i):
        def cost(xs, us, goals, care, _):
            return crossings.driving(xs[i], [*xs[:i], *xs[i + 1 :]], us[i], goals[i], care[i])

        bounds = (-0.4, 0.4) if i else (lambda *params: params[-1],) * 2
        return Agent(dynamics.unicycle(0.2), cost, control_bounds=bounds)

    game = TrajectoryGame(
        [driver(i) for i in range(3)],
        10,
        params={"goals": (3, 2), "care": 3},
        stage_params={"fixed": 2},
    )
    moves = 1e-3 * randn(16, 4, 10, 2) * (torch.arange(16) > 0).view(-1, 1, 1, 1)
    fixed = (led.controls[0] + moves).clamp(-0.4, 0.4)
    costs = MCPLayer(game)(start, goals, care, fixed, init=led.primals).objective
    close(costs[0], led.objective)
    assert (costs[1:, :, 0] > led.objective[:, 0]).all()


def test_one_scenario_is_the_plain_game():
    start, goals, care = crossings.sample_crossings(4)
    hedged = MCPLayer(crossings.hedged(1, 8))(start, goals[:, None], care, [1.0])
    close(hedged.states[1][:, 0], MCPLayer(crossings.crossing(8))(start, goals, care).states[1])


def test_scenarios_match_the_game_by_hand():
    def costs(i, x, u, goal):
        gap = (x[0] - x[1]) ** 2
        return u[i] ** 2 + (x[i] - goal * i) ** 2 + 0.3 * (2 - i) * (-gap).exp()

    def by_hand(i, size):
        def expected(us, start, goals, belief):
            own = torch.cat([us[0][:2].expand(3, 2), us[0][2:].view(3, 2)], 1), us[1].view(3, 4)
            x = [x0 + u.cumsum(1) for x0, u in zip(start, own, strict=True)]
            return belief @ costs(i, x, own, goals[:, None]).sum(1)

        return Player(size, expected, lower=-0.3, upper=0.3)

    agents = [
        Agent(LINE, lambda *x, i=i: costs(i, *x).sum(), control_bounds=(-0.3, 0.3))
        for i in range(2)
    ]
    game = ContingencyGame(
        TrajectoryGame(agents, 4, params={"goals": ()}),
        3,
        branch_at=2,
        uncertain=[0],
        varying=["goals"],
    )
    given = randn(5, 2, 1), randn(5, 3, grad=True), randn(5, 3).softmax(1).requires_grad_()
    params = {"start": (2, 1), "goals": 3, "belief": 3}
    found, expected = (
        MCPLayer(game)(*given),
        MCPLayer(Game([by_hand(0, 8), by_hand(1, 12)], params=params))(*given),
    )
    close(found.controls[0][:, :, :2, 0], expected.primals[0][:, None, :2])
    close(found.objective, expected.objective)
    close(gradient(found.objective, given[2]), gradient(expected.objective, given[2]))


def test_all_three_equilibria_of_two_payoff_matrices():
    def player(i):
        return Player(
            2, lambda xs, A: -xs[0] @ A[i] @ xs[1], lambda xs, A: xs[i].sum() - 1, lower=0
        )

    payoffs = tensor([[[2, 0], [0, 1]], [[1, 0], [0, 2]]]).expand(2, -1, -1, -1)
    layer = MCPLayer(Game([player(0), player(1)], params={"A": (2, 2, 2)}))
    found = find_equilibria(layer, payoffs, most=4)
    assert found.solved.tolist() == [[True, True, True, False]] * 2
    close(found.primals[0][:, :3, 0].sort().values, [0, 2 / 3, 1])
    assert found.z.equal(find_equilibria(layer, payoffs, most=4).z)


def test_all_eight_ways_for_three_walkers_to_pass():
    layer, (start, goals) = MCPLayer(crossings.passing()), crossings.sample_passing(1)
    found = find_equilibria(layer, start, goals.requires_grad_(), most=32)
    solved = found[found.solved]
    assert (
        len(crossings.ways(solved.states)) == 8 and (solved.objective.sum(1).diff() > -1e-9).all()
    )
    close(
        gradient(solved.states[0][3], goals),
        gradient(layer(start, goals, init=solved[3]).states[0], goals),
    )


def test_finding_none_warns():
    never = Game([Player((), lambda xs: xs[0] ** 2, lambda xs: xs[0] ** 2 + 1)])
    with pytest.warns(SolveWarning, match="No solution"):
        assert not find_equilibria(MCPLayer(never), most=2).solved.any()


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: crossings.crossing(3, information="closed"), "information"),
        (lambda: crossings.crossing(3, leader=3), "leader"),
        (lambda: crossings.crossing(3, leader=0, information="feedback"), "leader"),
        (
            lambda: ContingencyGame(
                crossings.crossing(3), 2, branch_at=4, uncertain=[], varying=[]
            ),
            "branch_at",
        ),
        (
            lambda: ContingencyGame(
                crossings.crossing(3), 2, branch_at=1, uncertain=[], varying=["x"]
            ),
            "varying",
        ),
    ],
)
def test_a_bad_kind_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
