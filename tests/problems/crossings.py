"""Three agents whose paths cross in the middle."""

import math

import torch

from torch_mcp import Agent, ContingencyGame, RecedingHorizon, TrajectoryGame, dynamics


def driving(own, others, control, goal, care):
    near = sum((-(own[:2] - other[:2]).square().sum()).exp() for other in others)
    return (
        0.1 * (own[:2] - goal).square().sum()
        + (own[3] - 1) ** 2
        + control.square().sum()
        + care * near
    )


def crossing(horizon=20, limit=None, **kind):
    """Unicycles, each of which dislikes being near the others by its own `care`."""

    def driver(i):
        def cost(xs, us, goals, care):
            return driving(xs[i], [*xs[:i], *xs[i + 1 :]], us[i], goals[i], care[i])

        return Agent(dynamics.unicycle(0.2), cost, control_bounds=(limit and -limit, limit))

    return TrajectoryGame(
        [driver(i) for i in range(3)], horizon, params={"goals": (3, 2), "care": 3}, **kind
    )


def hedged(scenarios, horizon=20, limit=None):
    """The first driver does not know the others' goals for a quarter of the horizon."""
    game = crossing(horizon, limit)
    return ContingencyGame(
        game, scenarios, branch_at=horizon // 4, uncertain=[0], varying=["goals"]
    )


def sample_crossings(count, seed=0):
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.rand(count, *shape, generator=generator, dtype=torch.float64)

    angles = 2 * math.pi * (torch.arange(3) / 3 + 0.2 * (draw(3) - 0.5))
    distances, sides = 1.5 + draw(3, 1), torch.stack([angles.cos(), angles.sin()], -1)
    headings = angles[..., None] + math.pi + 0.4 * (draw(3, 1) - 0.5)
    start = torch.cat([sides * distances, headings, 0.6 + 0.6 * draw(3, 1)], -1)
    return start, -2 * sides + draw(3, 2) - 0.5, 0.5 + 2.5 * draw(3)


def sample_scenarios(count, scenarios, seed=0):
    start, goals, care = sample_crossings(count, seed)
    generator = torch.Generator().manual_seed(seed + 1)
    moves = torch.rand(count, scenarios, 3, 2, generator=generator, dtype=torch.float64) - 0.5
    moves[:, :, 0], belief = 0.0, 0.5 + moves[..., 1, 0].abs()
    return start, goals[:, None] + 2 * moves, care, belief / belief.sum(1, keepdim=True)


def passing(horizon=15):
    """Three walkers who keep a metre apart."""

    def walker(i):
        def cost(xs, us, goals):
            return (xs[i][:2] - goals[i]).square().sum() + us[i].square().sum()

        return Agent(dynamics.double_integrator(0.2), cost, control_bounds=(-2, 2))

    def apart(a, b, _):
        return (a[:2] - b[:2]).square().sum() - 1

    return TrajectoryGame(
        [walker(i) for i in range(3)], horizon, pair_constraints=apart, params={"goals": (3, 2)}
    )


def sample_passing(seed):
    start, goals, _ = (x[0] for x in sample_crossings(1, seed))
    return start * torch.tensor([1, 1, 0, 0]), goals


def hurried_leader():
    """A planner with two steps a plan, and the arguments of plans whose goals keep jumping."""

    def walker(i):
        def cost(xs, us, goals):
            near = (-(xs[0][:2] - xs[1][:2]).square().sum()).exp()
            return (xs[i][:2] - goals[i]).square().sum() + 0.1 * us[i].square().sum() + 2 * near

        return Agent(dynamics.double_integrator(0.3), cost, control_bounds=(-1, 1))

    game = TrajectoryGame([walker(0), walker(1)], 4, params={"goals": (2, 2)}, leader=0)
    state = torch.tensor([[-1, 0.1, 1, 0], [1, -0.1, -1, 0]], dtype=torch.float64)
    calls = [(state, goals) for goals in 5 * torch.randn(12, 2, 2, dtype=torch.float64)]
    return RecedingHorizon(game, iterations=2), calls


def ways(states):
    """For each solution and pair of walkers, whether they pass on the left or on the right."""
    places = torch.view_as_complex(torch.stack(states, -3)[..., :2].contiguous())
    gaps = places[..., [0, 0, 1], :] - places[..., [1, 2, 2], :]
    return {tuple(x) for x in ((gaps[..., 1:] / gaps[..., :-1]).angle().sum(-1) > 0).tolist()}
