"""The functions are asked early only if they may read what no call looks at."""

import math
import time
from collections import OrderedDict
from os import getenv
from typing import NamedTuple

import numpy as np
import pytest
import scipy.io
import torch
from torch import nn

from benchmarks.control_tasks import TASKS, as_game
from torch_mcp import MCP, MCPLayer, families
from torch_mcp.compiler.tracing import _watch
from torch_mcp.compiler.tracing._surroundings import Surroundings
from torch_mcp.compiler.tracing._trace import Trace

from .helpers import close, tensor

NAME = "TORCH_MCP_TEST_GAIN"


def root(g):
    return MCPLayer(MCP(lambda z, t: z - g(t), [-math.inf], None, params={"t": 1}))


@pytest.fixture
def questions(monkeypatch):
    asked, sample = [], Trace.sample
    monkeypatch.setattr(Trace, "sample", lambda trace: asked.append(trace) or sample(trace))
    monkeypatch.setattr(_watch, "_REST", math.inf)
    return asked


def test_what_is_all_in_sight_is_asked_by_the_clock_alone(questions, monkeypatch):
    net, gain = nn.Linear(1, 1), np.ones(1)
    layer = root(lambda t: net(t) * float(gain[0]) * math.pi)
    for _ in range(20):
        layer(tensor([1.0]))
    assert len(questions) == 1
    monkeypatch.setattr(_watch, "_REST", 0)
    layer(tensor([1.0]))
    assert len(questions) == 2


def test_the_clock_finds_a_change_in_a_library(monkeypatch):
    monkeypatch.setattr(np, "gain", 1.0, raising=False)
    layer = root(lambda t: t * np.gain)
    layer(tensor([1.0]))
    monkeypatch.setattr(np, "gain", 2.0)
    monkeypatch.setattr(_watch, "_REST", 0)
    with pytest.warns(UserWarning, match="not seen at once"):
        close(layer(tensor([1.0])).z, 2)


def test_the_families_and_the_control_tasks_are_all_in_sight():
    for problem in families.lane_change(), *map(as_game, TASKS.values()):
        assert Surroundings(problem, False).is_complete


def imports(t):
    import os

    return t * float(os.environ[NAME])


@pytest.mark.parametrize(
    "way", ["getenv", "import", "open", "path", "loadtxt", "array", "bytes", "module", "method"]
)
def test_a_change_out_of_sight_is_found_at_the_second_call(way, questions, monkeypatch, tmp_path):
    path, large, raw, table = tmp_path / "gain", np.ones(10_000), bytearray(1), {}
    name, look_up = str(path), table.get

    def set_gain(gain):
        path.write_text(str(gain))
        monkeypatch.setenv(NAME, str(gain))
        monkeypatch.setattr(time, "gain", gain, raising=False)
        large[0] = raw[0] = table["gain"] = gain

    def opens(t):
        with open(name) as file:
            return t * float(file.read())

    ways = {
        "getenv": lambda t: t * float(getenv(NAME)),
        "import": imports,
        "open": opens,
        "path": lambda t: t * float(path.read_text()),
        "loadtxt": lambda t: t * float(np.loadtxt(name)),
        "array": lambda t: t * float(large[0]),
        "bytes": lambda t: t * raw[0],
        "module": lambda t: t * time.gain,
        "method": lambda t: t * look_up("gain"),
    }
    set_gain(1)
    layer = root(ways[way])
    close(layer(tensor([1.0])).z, 1)
    set_gain(2)
    with pytest.warns(UserWarning, match="not seen at once"):
        close(layer(tensor([1.0])).z, 2)


@pytest.mark.parametrize(
    "way",
    "super tuple dict operator loadmat objects attribute member key order".split(),
)
def test_a_change_inside_an_unusual_object_is_found_at_the_second_call(way, questions, tmp_path):
    config, path = {}, str(tmp_path / "gain.mat")

    class Base(nn.Module):
        def forward(self, t):
            return config["gain"] * t

    class Derived(Base):
        def forward(self, t):
            return super().forward(t)

    class Car(NamedTuple):
        mass: float

        def weight(self):
            return self.mass * config["gain"]

    class Settings(dict):
        pass

    class Operator:
        def __matmul__(self, t):
            return config["gain"] * t

    class Box:
        pass

    derived, car, settings, operator, box = Derived(), Car(1.0), Settings(), Operator(), Box()
    boxes, members, keyed, one = np.array([box]), {box}, {box: 1.0}, tensor(1.0)
    ordered = OrderedDict({1: 1.0, 2: 2.0})

    def set_gain(gain):
        config["gain"] = settings.gain = box.gain = one.gain = gain
        scipy.io.savemat(path, {"gain": gain})
        ordered.move_to_end(gain, last=False)

    ways = {
        "super": derived,
        "tuple": lambda t: t * car.weight(),
        "dict": lambda t: t * settings.gain,
        "operator": lambda t: operator @ t,
        "loadmat": lambda t: t * scipy.io.loadmat(path)["gain"].item(),
        "objects": lambda t: t * boxes[0].gain,
        "attribute": lambda t: t * one.gain,
        "member": lambda t: t * next(iter(members)).gain,
        "key": lambda t: t * next(iter(keyed)).gain,
        "order": lambda t: t * next(iter(ordered.values())),
    }
    set_gain(1)
    layer = root(ways[way])
    close(layer(tensor([1.0])).z, 1)
    set_gain(2)
    if way == "tuple":  # its methods are in sight, so this is as for any captured number
        with pytest.warns(UserWarning, match="keeps to the old value"):
            close(layer(tensor([1.0])).z, 1)
        return
    with pytest.warns(UserWarning, match="not seen at once"):
        close(layer(tensor([1.0])).z, 2)


def test_a_constant_that_gains_a_tangent_in_place_is_noticed():
    scale, forward_ad = tensor([2.0]), torch.autograd.forward_ad
    layer = root(lambda t: scale * t)
    for _ in range(3):
        layer(tensor([3.0]))
    model = next(iter(layer._compiled.calls.values())).model
    with forward_ad.dual_level():
        scale.copy_(forward_ad.make_dual(tensor([2.0]), tensor([1.0])))
        assert model.read_live() is None
