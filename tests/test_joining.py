"""Solutions and plans, indexed and joined as tensors of their batch's shape are."""

import pickle

import pytest
import torch
from torch.utils.data import DataLoader, default_collate

from torch_mcp import LCP, QP, Agent, MCPLayer, RecedingHorizon, TrajectoryGame, dynamics

from .helpers import close, gradient, randn, tensor

MASK = torch.tensor([True, False, True])
OPERATIONS = {
    "integer": lambda x: x[1],
    "slices": lambda x: x[:, 1:],
    "last": lambda x: x[..., -1, None],
    "mask": lambda x: x[:, MASK],
    "lists": lambda x: x[[1, 0], [0, 2]],
    "nothing": lambda x: x[:0],
    "cat": lambda x: torch.cat([x[1:], x]),
    "cat last": lambda x: torch.cat((x, x[:, :1]), dim=-1),
    "concatenate": lambda x: torch.concatenate([x, x], axis=-2),
    "stack": lambda x: torch.stack([x[1, 2], x[0, 1]]),
    "stack last": lambda x: torch.stack(tensors=[x[1], x[0]], dim=-1),
    "where": lambda x: torch.where(MASK, x[0], x[1]),
    "where, broadcast": lambda x: torch.where(MASK[:2, None], x[0], other=x[1, 1]),
    "collate": lambda x: default_collate([{"old": x[1]}, {"old": x[0]}])["old"],
    "loader": lambda x: list(DataLoader([x[0, k] for k in range(3)], batch_size=2))[0],
}


def walkers(horizon=3, **options):
    def walker(i):
        def cost(xs, us, goal):
            return (xs[i][:2] - goal).square().sum() + us[i].square().sum()

        return Agent(dynamics.double_integrator(0.3), cost, **options)

    return TrajectoryGame([walker(0), walker(1)], horizon, params={"goal": 2})


@pytest.fixture(scope="module")
def planned():
    goals = randn(2, 3, 2, grad=True)
    return RecedingHorizon(walkers()).plan(randn(2, 3, 2, 4), goals), goals


def fields(solution):
    names = "z status residual iterations objective exact infeasible".split()
    return [*(getattr(solution, name) for name in names), solution.states[1]]


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_moves_every_field_as_it_moves_a_tensor(name, planned):
    (plan, goals), operation = planned, OPERATIONS[name]
    numbers = operation(torch.arange(6).view(2, 3))
    moved = operation(plan)
    assert type(moved) is type(plan) and type(moved.controls) is tuple
    found = [*fields(operation(plan.solution)), *fields(moved.solution), *moved.controls]
    whole = [*fields(plan.solution) * 2, *plan.controls]
    for new, old in zip(found, whole, strict=True):
        expected = old.flatten(0, 1)[numbers]
        assert new.dtype == old.dtype and new.equal(expected)
        if old.requires_grad:
            close(gradient(new, goals), gradient(expected, goals))


def test_a_plan_is_detached_moved_stored_and_unpacked(planned):
    plan, _ = planned
    single = pickle.loads(pickle.dumps(plan.detach().to(torch.float32)))
    assert not (single.controls[0].requires_grad or plan.detach().solution.z.requires_grad)
    assert single.controls[1].dtype == single.solution.z.dtype == torch.float32
    assert torch.cat([single, plan]).action[0].dtype == torch.float64
    controls, solution = plan
    assert controls is plan.controls and solution is plan.solution
    lone = plan[0, 0]
    assert lone[0] is lone.controls and lone[-1] is lone.solution
    assert lone[None].action[0].shape == (1, 2)


def test_under_transforms_and_in_one_graph():
    layer = MCPLayer(QP(1))

    def joined(q):
        solution = layer(torch.ones(1, 1).to(q), q)
        both = torch.cat([solution[:1], torch.where(solution.solved, solution, solution[0])])
        return torch.stack([both, both.detach()], -1).z.square().sum()

    q = tensor([[1], [2]], grad=True)
    close(torch.func.jacfwd(joined)(q), [[4], [4]])
    close(torch.func.vmap(joined)(torch.stack([q, 2 * q])), [12, 48])
    torch.compiler.reset()
    close(gradient(torch.compile(joined, backend="aot_eager", fullgraph=True)(q), q), [[4], [4]])


def test_a_follower_keeps_its_slopes():
    def following(xs, us, goal):
        return ((us[1] - us[0]) ** 2 / 2 + 0.2 * us[1].abs()).sum()

    line = dynamics.Dynamics(lambda x, u, goal: x + u, 1, 1)
    leader = Agent(line, lambda xs, us, goal: ((xs[0] - goal) ** 2 + xs[1] ** 2 + us[0] ** 2).sum())
    layer = MCPLayer(
        TrajectoryGame([leader, Agent(line, following)], 2, params={"goal": 1}, leader=0)
    )
    given = torch.zeros(2, 1), tensor([[0.2], [0.9], [3]])
    whole = layer(*given)
    stored = pickle.loads(pickle.dumps(whole))
    quick, slow = (layer(*given, init=x).iterations for x in (whole, stored))
    assert quick[0] < slow[0] and quick[2] < slow[2]
    mixed = torch.cat([whole[:2].detach().to("cpu"), stored[2:]])
    assert layer(*given, init=mixed).iterations.tolist() == [*quick[:2], slow[2]]


def test_what_cannot_be_joined_is_named(planned):
    plan, _ = planned
    given = randn(2, 3, 2, 4), randn(2)
    for other in walkers(4), walkers(control_horizon=2):
        with pytest.raises(ValueError, match=r"one problem.*60 variables.*another has \d+ var"):
            torch.cat([plan, RecedingHorizon(other).plan(*given)])
    alike = (MCPLayer(x)(torch.eye(2), torch.ones(2)) for x in (QP(2), LCP(2)))
    with pytest.raises(ValueError, match="an objective, while .* no objective"):
        default_collate(list(alike))
    for join, error, message in [
        (lambda: torch.cat([plan, plan.solution]), TypeError, "another Plan, got Solution"),
        (lambda: torch.where(MASK, plan.solution, 0.0), TypeError, "another Solution, got float"),
        (lambda: torch.where(MASK.long(), plan, plan), TypeError, "booleans, got torch.int64"),
        (lambda: torch.sum(plan.solution), TypeError, "not into sum"),
        (lambda: torch.cat([plan, plan], 2), IndexError, r"range of \[-2, 1\]"),
        (lambda: torch.stack([plan, plan], -4), IndexError, r"range of \[-3, 2\]"),
        (lambda: torch.cat([plan[0, 0], plan[0, 0]]), RuntimeError, "zero-dimensional"),
        (lambda: plan[0, 0, 0], IndexError, "too many indices"),
    ]:
        with pytest.raises(error, match=message):
            join()


def test_a_plan_is_refused_as_a_dataset():
    plan = RecedingHorizon(walkers()).plan(randn(5, 2, 4), randn(5, 2))
    with pytest.raises(TypeError, match="Give the DataLoader a list"):
        list(DataLoader(plan, batch_size=2))
