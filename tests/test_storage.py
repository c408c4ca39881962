import copy
import dataclasses
import inspect
import io
import math
import pickle
import pickletools

import pytest
import torch
from omegaconf import OmegaConf
from torch import nn

import torch_mcp
from examples.experiments import EXPERIMENTS
from examples.experiments.settings import read_run
from torch_mcp import LCP, MCP, QP, MCPLayer, Solution, SolveError, Status, _names, families
from torch_mcp.compiler._model import compile_problem
from torch_mcp.layer import _compiled

from .helpers import ROOT, close, gradient, tensor
from .problems.catalogue import CATALOGUE, check_entry, gap, shared_budget
from .stored import write_program

STORED = ROOT / "tests" / "stored"


def through_torch_save(item, **options):
    file = io.BytesIO()
    torch.save(item, file)
    file.seek(0)
    return torch.load(file, **{"weights_only": False, **options})


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(1, 1)
        self.layer = MCPLayer(MCP(lambda z, t: z - self.net(t), [-math.inf], None, params={"t": 1}))


@pytest.mark.parametrize("clone", [copy.deepcopy, through_torch_save])
def test_a_copied_model_reads_its_own_network(clone):
    model, theta = Model(), torch.ones(1)
    model.layer(theta)
    twin = clone(model)
    twin.net.bias.data += 1
    close(twin.layer(theta).z, model.layer(theta).z + 1, 1e-6)
    close(gradient(twin.layer(theta).z, twin.net.bias), 1)


def test_a_copied_layer_shares_what_it_only_captures():
    weight = tensor([2.0], grad=True)
    layer = MCPLayer(MCP(lambda z, t: z - weight * t, [0.0], None, params={"t": 1}))
    close(gradient(copy.deepcopy(layer)(tensor([3.0])).z, weight), 3)


def test_no_compiled_state_is_stored():
    layer = MCPLayer(families.lane_change(3), tol=1e-6)
    before = len(pickle.dumps(layer))
    layer(families.sample_road(2).requires_grad_()).z.sum().backward()
    assert len(pickle.dumps(layer)) < before + 50  # a `partial` gains an empty __dict__
    assert through_torch_save(layer).tol == 1e-6


def test_solutions_and_errors_are_stored():
    solution = MCPLayer(shared_budget())(tensor([3.0, 2.0, 1.0], grad=True))
    for twin in (through_torch_save(solution, weights_only=True), copy.deepcopy(solution)):
        assert torch.equal(twin.primals[1], solution.primals[1]) and twin.solved
    with pytest.raises(SolveError) as raised:
        MCPLayer(gap(), on_failure="raise")(tensor([0.0]))
    assert not pickle.loads(pickle.dumps(raised.value)).solution.solved


def test_doubts_are_stored():
    solution = MCPLayer(QP(1), on_failure="ignore")([[[1.0]], [[-1.0]]], [0.0])
    assert through_torch_save(solution, weights_only=True).at_minimum.tolist() == [True, False]


def test_a_later_format_is_refused():
    state = MCPLayer(gap())(tensor([2.0])).__getstate__() | {"format_version": 99}
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        object.__new__(Solution).__setstate__(state)


def shown(solution):
    return [part for part in solution._parts if part.name[0] != "_"]


@pytest.mark.parametrize("path", sorted(STORED.glob("format_*.pt")), ids=lambda path: path.stem)
def test_what_each_format_stored_still_opens(path):
    """Never rewrite these files. A new format adds its own, from `python -m tests.stored.write`."""
    for layer, params, solution in torch.load(path, weights_only=False):
        found = layer(*params)
        close(found.z, solution.z, 1e-6)
        assert not (solution.infeasible | solution.unbounded).any()
        assert solution.exact.all() and solution.at_minimum.all()
        if path.stem != "format_1" and hasattr(found, "objective"):
            close(found.objective, solution.objective, 1e-6)
        assert shown(found) == shown(solution) and found.solved.all()
        assert layer(*params, init=solution).solved.all()


def first_release():
    return torch.load(write_program.FOLDER / "objects.pt", weights_only=False)


def test_a_planner_of_the_first_release_goes_on():
    stored = first_release()
    planner, params, plan = (stored[name] for name in ("planner", "params", "plan"))
    again = planner.plan(*params)
    close(torch.stack(again.action), torch.stack(plan.action), 1e-5)
    assert again.solution.shared_inequality_multipliers.max() > 0
    state = stored["rollout"].states[1]
    moved = planner.plan(state, *params[1:], previous=plan)
    close(moved.action[0], stored["rollout"].controls[0][1], 1e-5)
    rollout = planner(*params[:2], torch.ones(6, 2), steps=3)
    close(rollout.states, stored["rollout"].states, 1e-5)


def test_a_model_of_the_first_release_still_trains():
    stored, weights = first_release(), torch.load(write_program.FOLDER / "weights.pt")
    fresh = write_program.Model()
    fresh.load_state_dict(weights["state"])
    for model in (stored["model"], fresh):
        output = model(torch.ones(2))
        close(output, stored["output"], 1e-6)
        close(gradient(output, model.net.bias), stored["output"], 1e-6)
    close(weights["solution"].primals[0], 1)
    assert stored["firm"](torch.ones(2), init=weights["solution"]).solved.all()


def test_the_smaller_objects_of_the_first_release():
    stored = first_release()
    assert stored["status"] is Status.STALLED and stored["error"].solution.solved.all()
    assert stored["check"].passed.all() and stored["check"].curvature.tolist() == [[2], [2]]
    close(MCPLayer(stored["primal_dual"])(tensor([0.25])).y, 0.75)
    close(MCPLayer(LCP(2))(stored["sparse"], -torch.ones(2)).z, [0.5, 0.25])


@pytest.mark.parametrize(
    "name, later",  # the losses of that release's own fourth and fifth steps
    [("market", [63.345714, 65.102607]), ("learned_planner", [0.08522455, 0.07854568])],
)
def test_a_run_of_the_first_release_resumes_with_its_own_config(name, later, tmp_path):
    config = OmegaConf.load(write_program.FOLDER / f"{name}.yaml")
    config.resume, config.experiment.steps = str(write_program.FOLDER / f"{name}.pt"), 5
    module, run = read_run(config, EXPERIMENTS, tmp_path)
    torch.manual_seed(run.seed)
    module.run(run)
    losses = torch.load(tmp_path / "checkpoint.pt")["losses"]
    assert losses[:3] == torch.load(config.resume)["losses"]
    assert losses[3:] == pytest.approx(later, rel=1e-4)


def modules_named(data):
    """Ours, in a pickle and in the pickles inside it."""
    for _, argument, _ in pickletools.genops(data):
        if isinstance(argument, bytes) and argument.startswith(b"\x80"):
            yield from modules_named(argument)
        elif isinstance(argument, str) and argument.startswith("torch_mcp"):
            yield argument


def test_every_module_that_a_pickle_names_is_listed_to_stay():
    layers = torch.load(STORED / "format_2.pt", weights_only=False)
    named = set(modules_named(pickle.dumps([layers, first_release()], protocol=4)))
    listed = {f"torch_mcp.{name}" for name in (*_names.PATHS, "dynamics", "families")}
    assert len(named) > 10 and named <= listed


def test_the_source_of_every_public_name_can_be_shown():
    for name in torch_mcp.__all__:
        item = getattr(torch_mcp, name)
        assert inspect.ismodule(item) or f" {name}" in inspect.getsource(item)


@pytest.mark.parametrize("name", ["shared budget", "equality qp"])
def test_a_compiled_problem_can_be_stored(name, monkeypatch):
    def compile_and_store(*arguments):
        model = compile_problem(*arguments)
        model.compiled = pickle.loads(pickle.dumps(model.compiled))
        with pytest.raises(dataclasses.FrozenInstanceError):
            model.compiled.affine = False
        return model

    monkeypatch.setattr(_compiled, "compile_problem", compile_and_store)
    check_entry(CATALOGUE[name], MCPLayer(CATALOGUE[name].problem(), backend="simd"))
