"""Features that once were right alone and wrong together. `test_crossing.py` has all the pairs."""

import json
import math
import pickle
import threading
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from torch_mcp import (
    QP,
    Agent,
    ContingencyGame,
    CrowdLayer,
    MCPLayer,
    Program,
    RecedingHorizon,
    SolveWarning,
    TrajectoryGame,
    dynamics,
    find_equilibria,
    interpolate,
)
from torch_mcp.layer import _operators

from .helpers import close, gradient, randn, run_python, tensor

LINE = dynamics.Dynamics(lambda x, u, *_: x + u, 1, 1)
ZERO, NO_PAIRS = tensor([[0]]), torch.zeros(2, 0, dtype=torch.int64)
# PyTorch's own modules warn as the compiler imports them.
in_a_graph = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def reach(xs, us, goal):
    return ((xs[0] - goal) ** 2 + 0.1 * us[0] ** 2).sum()


def alone(agent, horizon, **rest):
    return TrajectoryGame([agent], horizon, params={"goal": 1}, **rest)


def tripling():
    return MCPLayer(Program(2, lambda x, t: (x - 3 * t).square().sum(), params={"t": 2}))


class Model(nn.Module):
    def __init__(self, inner, read=lambda layer, t: layer(t).x):
        super().__init__()
        self.inner, self.read = inner, read

    def forward(self, *given):
        return self.read(self.inner, *given)


def exported(model, *given):
    return torch.export.export(model, given).module()


class TestBoundsThatAreRows:
    @staticmethod
    def roomy(xs, us, goal):
        return 50 - xs[0]

    def test_elastic_keeps_rate_bounds_hard(self):
        agent = Agent(LINE, reach, rate_bounds=(-0.1, 0.1), constraints=self.roomy)
        layer = MCPLayer(alone(agent, 2, previous_control=True), elastic=10)
        close(layer(ZERO, tensor([30]), ZERO).controls[0][:, 0], [0.1, 0.2])

    def test_elastic_keeps_the_price_of_a_soft_bound(self):
        limits = {"state_bounds": (None, 1), "state_bound_cost": 100, "constraints": self.roomy}
        layer = MCPLayer(alone(Agent(LINE, reach, **limits), 1), elastic=10)
        close(layer(ZERO, tensor([30])).states[0], 1)

    def test_a_rate_bound_becomes_finite(self):
        upper = tensor([math.inf])
        layer = MCPLayer(
            alone(Agent(LINE, reach, rate_bounds=(None, upper)), 3, previous_control=True)
        )
        assert layer(ZERO, tensor([3]), ZERO).controls[0][0] > 2
        upper.fill_(0.5)
        close(layer(ZERO, tensor([3]), ZERO).controls[0][0], 0.5)

    def test_a_price_goes_from_infinite_to_zero_and_back(self):
        price = tensor([math.inf])
        layer = MCPLayer(
            alone(Agent(LINE, reach, state_bounds=(None, 1), state_bound_cost=price), 1)
        )
        for value, state in (math.inf, 1), (0.5, 2.5), (0, 3 / 1.1), (math.inf, 1):
            price.fill_(value)
            close(layer(ZERO, tensor([3])).states[0], state)

    @pytest.mark.parametrize("goal, unit", [(3, 1), (-2, 1), (0.5, 1), (3, 1e-10)])
    def test_the_slope_of_the_cost_at_a_price_of_zero_is_the_violation(self, goal, unit):
        soft = {"state_bounds": (-1, 1), "state_bound_cost": lambda price: price}
        agent, price = (
            Agent(LINE, lambda xs, us, _: unit * reach(xs, us, goal), **soft),
            tensor(0, True),
        )
        cost = MCPLayer(TrajectoryGame([agent], 1, params={"price": ()}))(ZERO, price).objective
        close(gradient(cost, price), max(abs(goal) / 1.1 - 1, 0), 1e-6)


class TestMinima:
    @pytest.mark.parametrize("size, extra", [(2, 0.0), (3, 0.0), (2, 0.1)])
    def test_a_least_of_hinges(self, size, extra):
        """Where t has a coordinate in its band, the other hinges cost only their `extra`."""

        def cost(x, t):
            hinges = (x.abs() - 1).relu()
            return (x - t).square().sum() + 3 * hinges.amin() + extra * hinges.sum()

        t = 2 * randn(300, size)
        t = t[(t.abs() < 1).any(1)]
        solution = MCPLayer(Program(size, cost, params={"t": size}))(t)
        close(solution.x, t - t.sign() * (t.abs() - 1).clamp(0, extra / 2))

    @pytest.mark.parametrize("unit, weight", [(1e-6, 1), (1e6, 1), (1, 1e-12)])
    def test_a_least_of_hinges_in_odd_units(self, unit, weight):
        def cost(x, t):
            return weight * (
                (x / unit - t).square().sum() + 3 * ((x / unit).abs() - 1).relu().amin()
            )

        t = torch.stack([1 + 0.1 * torch.rand(200), torch.rand(200)], 1).double()
        solution = MCPLayer(Program(2, cost, params={"t": 2}), on_failure="ignore")(t)
        trusted = solution.exact & solution.at_minimum
        assert trusted.sum() > 190
        close(solution.x[trusted] / unit, t[trusted], 1e-6)

    def test_the_way_down_leaves_a_constraint(self, backend):
        cost = lambda x, t: (x - t).square().sum() + 6 * x.relu().amin()
        ordered = Program(2, cost, inequality=lambda x, t: x[0] - x[1], params={"t": 2})
        close(MCPLayer(ordered, backend=backend)(tensor([0.1, 0.13])).x, [0.1, 0])

    def test_homotopy_does_not_call_a_maximum_a_minimum(self):
        wells = Program(1, lambda x: ((x**2 - 1) ** 2).sum())
        with pytest.warns(SolveWarning, match="not at a minimum"):
            assert not MCPLayer(wells, method="homotopy")().at_minimum
        found = find_equilibria(MCPLayer(wells, method="homotopy"), most=3)
        assert found.x[found.solved].round(decimals=6).abs().tolist() == [[1], [1]]

    @pytest.mark.parametrize("unit", [1e-2, 1e-5, 1e-7])
    def test_two_wells_in_small_units(self, unit):
        def cost(x):
            return (((x / unit) ** 2 - 1) ** 2 + 0.1 * x / unit).sum()

        found = find_equilibria(MCPLayer(Program(1, cost, lower=-2 * unit, upper=2 * unit)), most=3)
        assert found.solved.tolist() == [True, True, False]
        close(found.x[:2, 0] / unit, [-1.01227, 0.98726], 1e-4)


@in_a_graph
class TestGraphs:
    def test_an_exported_layer_has_the_derivatives_of_torch_func(self):
        t = tensor([1, 2])
        model = exported(Model(tripling()), t)
        close(torch.func.jacfwd(model)(t), 3 * torch.eye(2))
        close(torch.func.jacrev(model)(t), 3 * torch.eye(2))
        close(torch.func.hessian(lambda t: model(t).square().sum())(t), 18 * torch.eye(2))
        with torch.autograd.forward_ad.dual_level():
            found = model(torch.autograd.forward_ad.make_dual(t, t))
            close(torch.autograd.forward_ad.unpack_dual(found).tangent, 3 * t)

    def test_forward_mode_inside_one_graph_is_refused(self):
        model = Model(tripling())
        whole = torch.compile(torch.func.jacfwd(model), backend="aot_eager", fullgraph=True)
        with pytest.raises(Exception, match="forward mode cannot go through an MCPLayer"):
            whole(tensor([1, 2]))

    def test_what_would_miss_the_kernels_is_refused(self):
        t = tensor([1, 2])
        for model in Model(tripling()), exported(Model(tripling()), t):
            with pytest.raises(RuntimeError, match="linearize"):
                torch.func.linearize(model, t)
        with pytest.raises(NotImplementedError, match="exported MCPLayer.*vectorize"):
            torch.autograd.functional.jacobian(model, t, vectorize=True)

    @pytest.mark.filterwarnings("ignore::UserWarning:torch")
    def test_dynamo_keeps_out_of_the_solver_under_torch_func(self):
        graphs = []
        compiled = torch.compile(
            torch.func.jacrev(Model(tripling())), backend=lambda g, _: graphs.append(g) or g.forward
        )
        close(compiled(tensor([1, 2])), 3 * torch.eye(2))
        traces = (node.stack_trace or "" for graph in graphs for node in graph.graph.nodes)
        assert not any("torch_mcp/" in trace for trace in traces)

    def test_a_weight_that_is_itself_a_bound(self):
        model, t = Model(None), tensor([3])
        model.cap = nn.Parameter(tensor([0.5]))
        model.inner = MCPLayer(
            Program(1, lambda x, t: (x - t) @ (x - t), upper=model.cap, params={"t": 1})
        )
        close(torch.func.functional_call(model, {"cap": tensor([0.9])}, t), 0.9)
        loaded = exported(model, t)
        close(gradient(loaded(t), *loaded.parameters()), 1)

    def test_a_call_while_another_thread_compiles(self):
        layer, began, done = tripling(), threading.Event(), threading.Event()

        def slowly(graph, _):
            began.set()
            done.wait(100)
            return graph.forward

        other = threading.Thread(target=torch.compile(torch.sin, backend=slowly), args=[ZERO])
        other.start()
        try:
            assert began.wait(100)
            close(torch.func.jvp(lambda t: layer(t).x, (randn(2),), (tensor([1, 1]),))[1], 3)
        finally:
            done.set()
            other.join()

    def test_a_problem_that_calls_a_submodule_with_an_index(self):
        model, who = Model(None), torch.tensor([1, 3])
        model.goals = nn.Embedding(5, 2)
        nearest = Program(2, lambda x, k: (x - model.goals(k)).square().sum(), params={"k": ()})
        model.inner = MCPLayer(nearest)
        close(exported(model, who)(who), model.goals(who), 1e-6)

    @staticmethod
    def arguments():
        program = torch.export.export(Model(tripling()), (randn(2),))
        (node,) = (x for x in program.graph.nodes if "torch_mcp" in str(x.target))
        return list(node.args)

    def test_the_operators_suit_inductor(self):
        """AOTInductor passes None for an empty list. No CUDA graph can hold a host's solve."""
        key, _, _, *rest = self.arguments()
        close(_operators._solve(key, [tensor([1, 2])], None, *rest)[0], [3, 6])
        for operator in _operators.solve_operator, _operators.backward_operator:
            assert torch.Tag.cudagraph_unsafe in operator.default.tags

    @pytest.mark.parametrize(
        "name",
        ["import_module", "aten.from_file.default", "aten.add_.Tensor", "aten.mul"],
    )
    def test_a_recipe_may_name_only_pure_operations(self, name):
        key, _, _, *rest = self.arguments()
        assert '"aten.sub.Tensor"' in key
        with pytest.raises(ValueError, match="only PyTorch's own pure operations"):
            _operators._solve(
                key.replace('"aten.sub.Tensor"', json.dumps(name)), [randn(2)], [], *rest
            )

    def test_a_recipe_may_name_only_constants(self):
        key, _, _, *rest = self.arguments()
        with pytest.raises(ValueError, match="only a dtype or a layout"):
            _operators._solve(key.replace('"float64"}', '"load"}'), [randn(2)], [], *rest)

    def test_a_planner_says_that_it_cannot_be_exported(self):
        planner = RecedingHorizon(alone(Agent(LINE, reach), 1))
        model = Model(planner, lambda planner, *given: planner.plan(*given).action[0])
        with pytest.raises(NotImplementedError, match="RecedingHorizon.*export"):
            exported(model, ZERO, tensor([1]))


def test_a_function_that_reaches_its_own_problem_is_pickled():
    scene = SimpleNamespace(weight=2.0)
    scene.agents = [Agent(LINE, lambda xs, us, goal: reach(xs, us, scene.weight * goal))]
    scene.game = TrajectoryGame(scene.agents, 1, params={"goal": 1})
    copied = pickle.loads(pickle.dumps(MCPLayer(scene.game)))
    close(copied(ZERO, tensor([1.1])).states[0], 2)


def test_the_library_changes_no_setting():
    assert "changed: {}" in run_python("tests/settings.py")


class TestRollouts:
    def test_the_world_takes_the_root_of_an_implicit_plan(self):
        moves = dynamics.implicit(lambda x, u, after, _: after * after - (1 + x * x + u), 1, 1)
        agent = Agent(moves, reach, state_bounds=(None, -0.1), control_bounds=(-0.5, 0.5))
        rollout = RecedingHorizon(alone(agent, 3))(tensor([[0.5]]), tensor([-1]), steps=1)
        close(rollout.states[1], -(1.25 + rollout.controls[0]).sqrt())

    def test_retrace_reaches_an_implicit_world(self):
        settings = {"gain": 1.0}
        moves = dynamics.implicit(lambda x, u, after, _: after - x - settings["gain"] * u, 1, 1)
        planner = RecedingHorizon(alone(Agent(moves, reach), 3))
        for settings["gain"] in 1.0, 2.0:
            planner.retrace()
            rollout = planner(ZERO, tensor([1]), steps=1)
            close(rollout.states[1], settings["gain"] * rollout.controls[0])

    def test_a_nan_state_leaves_a_shared_weight_alone(self):
        weight, start, goal = tensor(1, True), tensor([[[0.3]], [[math.nan]]]), tensor([1])
        moves = dynamics.Dynamics(lambda x, u, _: weight * x + u, 1, 1)
        planner = RecedingHorizon(alone(Agent(moves, reach), 3), on_failure="ignore")
        both, sound = planner(start, goal, steps=2), planner(start[0], goal, steps=2)
        close(gradient(both.states[0], weight), gradient(sound.states, weight))

    def test_the_world_gets_an_index_as_one(self):
        gains = tensor([1, 2, 3])
        moves = dynamics.Dynamics(lambda x, u, k: x + gains[k] * u, 1, 1)
        game = TrajectoryGame(
            [Agent(moves, lambda xs, us, _: reach(xs, us, 1))], 2, params={"k": ()}
        )
        rollout = RecedingHorizon(game)(ZERO, torch.tensor(1), steps=1)
        close(rollout.states[1], 2 * rollout.controls[0])

    def test_an_empty_batch(self):
        planner = RecedingHorizon(alone(Agent(LINE, reach), 3))
        assert planner(torch.zeros(0, 1, 1), tensor([1]), steps=2).states.shape == (0, 3, 1, 1)

    def test_unfinished_plans_warn_in_backward(self):
        moves = dynamics.Dynamics(lambda x, u, _: x + u - x.sin(), 1, 1)
        planner = RecedingHorizon(alone(Agent(moves, reach, control_bounds=(-1, 1)), 30), 1)
        goal = tensor([3], True)
        states = planner(tensor([[1]]), goal, steps=1).states
        with pytest.warns(SolveWarning, match="1 of 1 plans are unfinished"):
            gradient(states, goal)


class TestContingencies:
    @pytest.mark.parametrize("logit", [-20, -42, -700])
    def test_an_unlikely_scenario_has_its_own_best_plan(self, logit):
        game = alone(Agent(LINE, reach), 3)
        layer = MCPLayer(ContingencyGame(game, 2, branch_at=1, uncertain=[0], varying=["goal"]))
        plan = layer(ZERO, tensor([[1], [-1]]), tensor([0, logit]).softmax(0))
        rest = MCPLayer(alone(Agent(LINE, reach), 2))(plan.states[0][1, :1], tensor([-1]))
        close(plan.controls[0][1, 1:], rest.controls[0], 1e-6)

    def test_an_uncertain_agent_who_may_be_absent_is_refused(self):
        game = alone(Agent(LINE, reach), 1, maskable=True)
        layer = MCPLayer(ContingencyGame(game, 2, branch_at=1, uncertain=[0], varying=["present"]))
        close(layer(ZERO, tensor([1]), [[True], [True]], [0.5, 0.5]).controls[0], 1 / 1.1)
        with pytest.raises(ValueError, match="uncertain agent must be present"):
            layer(ZERO, tensor([1]), [[True], [False]], [0.5, 0.5])


class TestWhatIsCaptured:
    @staticmethod
    def follows(weight, change, **options):
        problem = Program(1, lambda x, t: (x - weight() * t).square().sum(), params={"t": 1})
        layer = MCPLayer(problem, **options)
        for _ in range(4):
            close(layer(tensor([1])).x, weight())
        change()
        close(layer(tensor([1])).x, weight())

    def test_a_member_of_a_set_is_swapped(self):
        modes = {"cruise"}
        swap = lambda: modes.symmetric_difference_update({"cruise", "park"})
        self.follows(lambda: tensor(1 if "cruise" in modes else 2), swap, time_limit=10.0)

    def test_a_late_item_of_a_list_changes(self):
        costs = [tensor(1) if k == 1200 else 0.0 for k in range(1500)]
        self.follows(lambda: costs[1200], lambda: costs.__setitem__(1200, tensor(3)))


class TestSearches:
    layer = MCPLayer(Program(1, lambda x, t: ((x**2 - 1) ** 2 + t * x).sum(), params={"t": ()}))

    def test_under_torch_func(self):
        slopes = torch.func.jacrev(lambda t: find_equilibria(self.layer, t, most=2).x)(tensor(0))
        close(slopes, -1 / 8)
        close(
            torch.func.jacfwd(lambda t: find_equilibria(self.layer, t, most=2).x)(tensor(0)), slopes
        )

    def test_vmap_is_refused(self):
        with pytest.raises(NotImplementedError, match="find_equilibria cannot go under vmap"):
            torch.func.vmap(lambda t: find_equilibria(self.layer, t).x)(randn(2))

    def test_a_time_limit_holds_for_the_whole_search(self):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            found = find_equilibria(MCPLayer(self.layer.problem, time_limit=1e-9), randn(50))
        assert "cut the search" in str(seen[-1].message) and not found.solved[:, 1:].any()


class TestCrowds:
    @staticmethod
    def loss(wish):
        crowd = CrowdLayer(LINE, lambda x, u, wish: (u - 2 * wish).square().sum(), 1)
        return crowd(ZERO, NO_PAIRS, wish).states.square().sum()

    @pytest.mark.parametrize(
        "way, expected",
        [
            (torch.autograd.functional.hessian, 8),
            (lambda f, x: torch.func.grad(f)(x), 4),
            (lambda f, x: torch.func.jacfwd(f)(x), 4),
        ],
    )
    def test_other_derivatives(self, way, expected):
        close(way(self.loss, tensor([[[0.5]]])), expected)

    @pytest.mark.parametrize("unit", [1, 1e-3, 1e-6, 1e-8, 1e-10, 1e-14])
    def test_small_costs(self, unit):
        cost = lambda x, u, wish: unit * (u - wish).square().sum()
        crowd = CrowdLayer(LINE, cost, 2, control_bounds=(-1, 1))
        close(crowd(ZERO, NO_PAIRS, torch.full((1, 2, 1), 0.7).double()).controls, 0.7)


class TestWarnings:
    @pytest.mark.parametrize("value, word", [(math.nan, "NaN"), (math.inf, "an infinity")])
    def test_a_parameter_that_is_not_finite_is_named(self, value, word):
        with pytest.warns(SolveWarning, match=f"In instance 1, there is {word} in goal"):
            MCPLayer(alone(Agent(LINE, reach), 2))(ZERO, tensor([[1], [value]]))

    def test_what_was_proved_is_said(self):
        with pytest.warns(SolveWarning, match="1 proved infeasible"):
            MCPLayer(QP(1, 2))([[1.0]], [0.0], [[-1.0], [1.0]], [-1.0, 0.0])
        with pytest.warns(SolveWarning, match="1 proved unbounded"):
            MCPLayer(QP(1, 1))([[0.0]], [1.0], [[1.0]], [1.0])

    @pytest.mark.parametrize("transform", [torch.func.jacfwd, torch.func.jacrev, torch.func.vmap])
    def test_a_failure_is_explained_under_torch_func(self, transform):
        agent = Agent(LINE, reach, state_bounds=(None, 1), control_bounds=(-1, 1))
        layer = MCPLayer(alone(agent, 2))
        with pytest.warns(SolveWarning, match="(?s)Furthest off.*already breaks"):
            transform(lambda goal: layer(tensor([[5]]), goal).z)(tensor([[0]]))

    def test_a_start_that_breaks_a_constraint_is_named(self):
        agent = Agent(LINE, reach, state_bounds=(None, 1), control_bounds=(-1, 1))
        with pytest.warns(
            SolveWarning, match="initial_state already breaks agent 0's state_bounds"
        ):
            MCPLayer(alone(agent, 2))(tensor([[5]]), tensor([0]))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_spline_in_half_precision(dtype):
    table = (100 * torch.rand(9)).to(dtype)
    close(interpolate(table, torch.arange(9.0).to(dtype)[:, None], lower=0, upper=8), table, 1e-2)
