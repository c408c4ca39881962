"""A change to anything that a function captures is followed, or warned of."""

import collections
import dataclasses
import itertools
import math
import os
import types

import numpy as np
import pytest
import torch
from torch import nn

from torch_mcp import MCP, Agent, Game, MCPLayer, Player, TrajectoryGame, dynamics
from torch_mcp.compiler.tracing import _watch
from torch_mcp.layer import _compiled

from .helpers import close, gradient, tensor

ONE, THREE = tensor([1.0]), tensor([3.0])
MODE = "plain"


def root(g, **options):
    return MCPLayer(MCP(lambda z, t: z - g(t), [-math.inf], None, params={"t": 1}), **options)


def held(make, read, change):
    def case():
        value = make()
        return lambda t: read(value, t), lambda: change(value)

    return case


def assigned(**values):
    return lambda owner: [setattr(owner, *pair) for pair in values.items()]


def inherited():
    return type("Child", (type("Base", (), {"mode": "a"}),), {})()


def with_property():
    return type("Lazy", (), {"w": property(lambda self: self.raw or 1), "raw": None})()


def linear():
    return nn.Linear(1, 1).double()


Space, Slotted = types.SimpleNamespace, dataclasses.make_dataclass("Slotted", ["w"], slots=True)
CHANGES = {
    "a list grows": held(lambda: [ONE], lambda v, t: t + sum(v), lambda v: v.append(ONE)),
    "a list of numbers grows": held(list, lambda v, t: t + sum(v), lambda v: v.append(2)),
    "a list shrinks": held(lambda: [1, 2], lambda v, t: t * len(v), list.pop),
    "a dict grows": held(dict, lambda v, t: t * v.get("w", 1), lambda v: v.update(w=2)),
    "a set grows": held(set, lambda v, t: t * (1 + ("a" in v)), lambda v: v.add("a")),
    "a deque turns": held(
        lambda: collections.deque([ONE], 1), lambda v, t: t * v[0], lambda v: v.append(THREE)
    ),
    "None becomes a tensor": held(
        lambda: Space(w=None), lambda v, t: t if v.w is None else t + v.w, assigned(w=ONE)
    ),
    "an attribute appears": held(Space, lambda v, t: t * getattr(v, "w", 1), assigned(w=2)),
    "a string": held(lambda: Space(f="sin"), lambda v, t: getattr(t, v.f)(), assigned(f="cos")),
    "a slot": held(lambda: Slotted(ONE), lambda v, t: t * v.w, assigned(w=THREE)),
    "a class attribute": held(
        lambda: type("Config", (), {"mode": "a"}), lambda v, t: t * len(v.mode), assigned(mode="bb")
    ),
    "an inherited attribute": held(
        inherited, lambda v, t: t * len(v.mode), lambda v: assigned(mode="bb")(type(v).__base__)
    ),
    "behind a property": held(with_property, lambda v, t: t * v.w, assigned(raw=2)),
    "an array read as a number": held(
        lambda: np.ones(2), lambda v, t: t * float(v[0]), lambda v: v.fill(2)
    ),
    "a tensor read for its size": held(
        lambda: Space(w=ONE), lambda v, t: t * len(v.w), assigned(w=torch.ones(2))
    ),
    "a hook": held(
        linear, lambda v, t: v(t), lambda v: v.register_forward_hook(lambda *x: 3 * x[2])
    ),
    "an earlier hook": held(
        linear, lambda v, t: v(t), lambda v: v.register_forward_pre_hook(lambda _, x: 3 * x[0])
    ),
    "a bias is dropped": held(linear, lambda v, t: v(t), assigned(bias=None)),
    "a method is patched": held(linear, lambda v, t: v(t), assigned(forward=torch.exp)),
    "another network is chosen": held(
        lambda: Space(a=linear(), b=linear(), use="a"),
        lambda v, t: getattr(v, v.use)(t),
        assigned(use="b"),
    ),
    "a term that is idle at the example": held(
        list, lambda v, t: t + sum((t - x).relu() for x in v), lambda v: v.append(5)
    ),
}


@pytest.fixture(autouse=True)
def no_question_by_the_clock(monkeypatch):
    monkeypatch.setattr(_watch, "_REST", math.inf)
    monkeypatch.setattr(_watch, "_UNEASY_REST", math.inf)


@pytest.fixture
def traces(monkeypatch):
    calls, original = [], _compiled.compile_problem
    monkeypatch.setattr(_compiled, "compile_problem", lambda *a: calls.append(a) or original(*a))
    return calls


@pytest.mark.parametrize("name", CHANGES)
@torch.no_grad()
def test_a_change_is_followed_at_the_next_call(name, backend):
    (g, change), t = CHANGES[name](), tensor([7.0])
    layer, before = root(g, backend=backend), g(t)
    for _ in range(4):  # the fifth call does not ask the function
        close(layer(t).z, before)
    change()
    assert g(t) != before
    close(layer(t).z, g(t))


def test_a_global_string(monkeypatch):
    layer = root(lambda t: t * len(MODE))
    close(layer(ONE).z, 5)
    monkeypatch.setitem(globals(), "MODE", "odd")
    close(layer(ONE).z, 3)


def test_the_network_that_is_chosen_gets_the_gradient(traces):
    nets, use = [linear(), linear()], ["first"]
    layer = root(lambda t: nets[use[0] == "second"](t))
    layer(ONE)
    use[0] = "second"
    close(gradient(layer(THREE).z, nets[1].weight), 3)
    assert len(traces) == 1


def test_obstacles_add_constraints():
    walls = [tensor(3.0)]
    player = Player(
        1, lambda xs, t: (xs[0] - t) ** 2, inequality=lambda xs, t: torch.stack(walls) - xs[0]
    )
    layer = MCPLayer(Game([player], params={"t": 1}))
    close(layer([9.0]).primals[0], 3)
    walls.append(tensor(2.0))
    close(layer([9.0]).inequality_multipliers[0], [0, 14], 1e-6)


def test_a_cost_of_a_trajectory_gains_a_term():
    goals = [1.0]
    moves = dynamics.Dynamics(lambda x, u: x + u, 1, 1)
    agent = Agent(moves, lambda xs, us: sum((xs[0] - goal) ** 2 for goal in goals))
    layer = MCPLayer(TrajectoryGame([agent], 3))
    close(layer([[0.0]]).states[0], 1)
    goals.append(3.0)
    close(layer([[0.0]]).states[0], 2)


def test_a_change_out_of_sight_is_found_by_asking_the_function(monkeypatch):
    layer = root(lambda t: t * float(os.environ.get("TORCH_MCP_TEST_GAIN", 1)))
    close(layer(ONE).z, 1)
    monkeypatch.setenv("TORCH_MCP_TEST_GAIN", "2")
    with pytest.warns(UserWarning, match="not seen at once.*retrace") as seen:
        close(layer(ONE).z, 2)
    assert seen[0].filename == __file__
    for _ in range(4):
        layer(ONE)
    monkeypatch.setenv("TORCH_MCP_TEST_GAIN", "3")
    monkeypatch.setattr(_watch, "_REST", 0)
    with pytest.warns(UserWarning, match="not seen at once"):
        close(layer(ONE).z, 3)


def test_bookkeeping_costs_no_new_trace_and_ever_fewer_looks(traces):
    model, looks = Space(w=ONE, step=0, losses=[], last=None), itertools.count()

    def g(t):
        next(looks)
        return model.w * t

    layer = root(g)
    for model.step in range(200):
        model.last = layer(THREE).z
        model.losses.append(model.last.item())
    assert model.losses == [3] * 200 and len(traces) == 1 and next(looks) < 60


def test_a_new_trace_at_every_call_warns():
    terms = []
    layer = root(lambda t: t + sum(terms))
    with pytest.warns(UserWarning, match="at every call.*because terms") as seen:
        for count in range(13):
            close(layer(ONE).z, 1 + count)
            terms.append(1)
    assert len(seen) == 1


def test_a_change_that_breaks_the_function_raises_until_it_is_undone():
    settings = Space(f="sin")
    layer = root(lambda t: getattr(t, settings.f)())
    layer(ONE)
    settings.f = "sine"
    for _ in range(3):
        with pytest.raises(AttributeError, match="sine"):
            layer(ONE)
    settings.f = "sin"
    close(layer(ONE).z, math.sin(1))
