"""Trajectory games, whose stages are compiled once. Their eager, whole-horizon F is the judge."""

import pytest
import torch
from torch import nn

from torch_mcp import Agent, MCPLayer, TrajectoryGame, dynamics
from torch_mcp.backends.functions._taped import TapeRunner
from torch_mcp.compiler._model import compile_problem

from .helpers import close, gradient, randn, tensor
from .problems.staged import NETWORKS, crossing, layers, sample_crossing, steered_by


def model_of(layer):
    return layer._compiled.get(layer.problem, {})[0].model


def check_tape(game):
    model = compile_problem(game, {})
    assert model.compiled.tape is not None and model.compiled.tape.maps, model.compiled.obstacle
    live = [x[None] for x in model.trace.live_examples]
    for batch in (1, 8):  # across places, and across instances
        z, params = (
            randn(batch, model.compiled.size),
            [randn(batch, *s) for s in game.params.values()],
        )
        flat = [z, *(p.flatten(1) for p in params), *live]
        f, entries, guess = TapeRunner(model.compiled.tape)(flat, ["f", "jacobian", "guess"])
        own = [p[-1] for p in params]
        jacobian = torch.zeros(model.compiled.size, model.compiled.size, dtype=torch.float64)
        jacobian[model.compiled.pattern] = entries[-1]
        close(f[-1], game.F(z[-1], *own), 1e-10)
        close(jacobian, torch.func.jacrev(game.F)(z[-1], *own), 1e-9)
        close(guess[-1], game._guess(model.trace.layout, *own), 1e-10)
        close(model.trace.function(*(x[-1] for x in flat)), f[-1], 1e-10)
        close(model.trace.limits(*(x[-1] for x in flat))[2], guess[-1], 1e-10)
    signed = torch.where(torch.tensor(model.compiled.is_multiplier)[:, None], -jacobian, jacobian)
    assert model.compiled.symmetric == torch.allclose(signed, signed.T)
    return model


def check_against_differences(loss, leaves, step=1e-6):
    for leaf, found in zip(leaves, torch.autograd.grad(loss(), leaves), strict=True):
        direction, values = torch.randn_like(leaf), []
        with torch.no_grad():
            for change in (step, -2 * step, step):
                leaf += change * direction
                values.append(loss())
        close((found * direction).sum(), (values[0] - values[1]) / (2 * step), 2e-6)


def one_agent(stage_cost, step=None, horizon=4, **options):
    moves = dynamics.Dynamics(step, 4, 2) if step else dynamics.unicycle(0.3)
    return TrajectoryGame([Agent(moves, stage_cost)], horizon, **options)


def effort(states, controls, *_):
    return states[0].square().sum() + controls[0].square().sum()


def test_every_kind_of_function():
    assert not check_tape(crossing(5)).compiled.symmetric


@pytest.mark.parametrize("name", NETWORKS)
def test_networks_and_their_weights(name):
    network = NETWORKS[name]().double()
    game = steered_by(network, 3)
    tape = check_tape(game).compiled.tape
    assert (sum(m.routine.multiply_adds for m in tape.maps) > 0) == (name != "narrow")
    layer, start, goal = MCPLayer(game, tol=1e-11), randn(3, 1, 3, grad=True), randn(3, grad=True)
    weights = [w for w in network.parameters() if w.requires_grad]
    check_against_differences(lambda: layer(start, goal).z.sin().sum(), [start, goal, *weights])


def test_a_potential_game_is_seen_to_be_symmetric():
    def cost(i):
        return lambda xs, us: us[i].square().sum() + (xs[0] - xs[1]).square().sum().neg().exp()

    agents = [Agent(dynamics.unicycle(), cost(i)) for i in range(2)]
    assert check_tape(TrajectoryGame(agents, 3)).compiled.symmetric


@pytest.mark.parametrize("stop", [torch.Tensor.detach, torch.no_grad()(lambda x: x + 0)])
def test_a_stopped_gradient_makes_the_hessian_unsymmetric(stop):
    game = one_agent(lambda xs, us: effort(xs, us) + xs[0][0] * stop(us[0][1]))
    model = compile_problem(game, {})
    z, start = randn(1, model.compiled.size), randn(1, 4)
    (entries,) = TapeRunner(model.compiled.tape)([z, start], ["jacobian"])
    steps = 1e-6 * torch.eye(model.compiled.size, dtype=torch.float64)
    columns = [(game.F(z[0] + h, start) - game.F(z[0] - h, start)) / 2e-6 for h in steps]
    close(entries[0], torch.stack(columns, 1)[model.compiled.pattern], 1e-6)
    assert not model.compiled.symmetric


def test_the_code_does_not_grow_with_the_horizon_or_the_width():
    def statements(horizon, width):
        tape = compile_problem(steered_by(layers(width, width), horizon), {}).compiled.tape
        return sum(len(block.statements) for m in tape.maps for block in m.routine.blocks)

    assert statements(3, 16) == statements(60, 200)


def test_solutions_and_gradients_on_every_backend(backend):
    layer = MCPLayer(crossing(4), backend=backend, tol=1e-11)
    params = [x.requires_grad_() for x in sample_crossing(3, 4)]
    check_against_differences(lambda: sum(x.sin().sum() for x in layer(*params).states), params)
    assert model_of(layer).folded.size == model_of(layer).compiled.size - 4 * 4


def test_an_instance_is_the_same_alone_and_in_a_batch():
    layer = MCPLayer(steered_by(layers(16, 16), 11))
    start, goal = randn(11, 1, 3), randn(11, 3)
    together = layer(start, goal).z
    assert all(torch.equal(layer(start[i], goal[i]).z, together[i]) for i in range(11))


def test_training_changes_the_weights_in_place_without_a_new_trace():
    network = layers(32)
    layer, start, goal = MCPLayer(steered_by(network, 5)), randn(4, 1, 3), randn(3)
    layer(start, goal).controls[0].square().sum().backward()
    model = model_of(layer)
    torch.optim.SGD(network.parameters(), 0.05).step()
    close(layer(start, goal).z, MCPLayer(steered_by(network, 5))(start, goal).z, 1e-12)
    assert model_of(layer) is model


def test_weights_that_differ_between_instances():
    def step(x, u, first, second):
        return x + 0.2 * (torch.cat([x[2:], u]) + second @ (first @ torch.cat([x, u])).tanh())

    layer = MCPLayer(
        one_agent(effort, step, params={"first": (64, 6), "second": (4, 64)}), tol=1e-11
    )
    start, first = randn(9, 1, 4), (0.3 * randn(9, 64, 6)).requires_grad_()
    second = (0.1 * randn(4, 64)).requires_grad_()
    assert "dense products" in layer.explain(start, first, second)
    close(layer(start, first, second).z[8], layer(start[8], first[8], second).z, 1e-12)
    check_against_differences(lambda: layer(start, first, second).z.sin().sum(), [first, second])


def test_forward_mode_second_order_and_vmap():
    network = layers(16).double()
    holder = nn.Module()
    holder.network, holder.layer = network, MCPLayer(steered_by(network, 3), tol=1e-11)
    start, goal = 0.3 * randn(1, 3), (0.3 * randn(3)).requires_grad_()
    holder.forward = lambda goal: holder.layer(start, goal).states[0][-1]

    def solve(weight, goal):
        return torch.func.functional_call(holder, {"network.2.weight": weight}, goal)

    weight = network[2].weight.detach().clone().requires_grad_()
    assert torch.autograd.gradcheck(solve, (weight, goal), check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, (weight, goal), fast_mode=True)
    several = torch.stack([weight, -weight, 2 * weight])
    together = torch.func.vmap(solve, (0, None))(several, goal)
    apart = torch.stack([solve(w, goal) for w in several])
    close(together, apart)
    close(gradient(together.sin(), weight), gradient(apart.sin(), weight))


def test_a_failed_instance_leaves_the_weights_gradient_alone():
    network = layers(16).double()
    layer, start = MCPLayer(steered_by(network, 3), on_failure="ignore"), randn(3, 1, 3)
    start[1] = torch.nan
    found, expected = (layer(x, randn(3) * 0).z for x in (start, start[::2]))
    close(gradient(found, network[0].weight), gradient(expected, network[0].weight))


def test_a_stage_with_no_tape_keeps_its_band():
    game = one_agent(lambda xs, us: effort(xs, us) + (3 + xs[0][0] ** 2).lgamma(), horizon=40)
    layer, start = MCPLayer(game, tol=1e-11), tensor([[1.0, 0.5, 0.2, 0.3]], grad=True)
    assert "torch.func" in layer.explain(start) and "backend: klu" in layer.explain(start)
    assert model_of(layer).compiled.entry_count < 20 * model_of(layer).compiled.size
    assert game.F(layer(start).z, start).abs().max() < 1e-9
    check_against_differences(lambda: layer(start).z.sin().sum(), [start])


def test_a_subclass_keeps_its_own_function():
    class Pushed(TrajectoryGame):
        def F(self, z, *params):
            return super().F(z, *params) + 0.1

    game, start = Pushed([Agent(dynamics.unicycle(), effort)], 3), randn(1, 4)
    assert game.F(MCPLayer(game)(start).z, start).abs().max() < 1e-8
