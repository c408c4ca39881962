"""`experiment=highway`, on a straight road of two lanes that the tests write."""

import json
import math
import sys

import pytest
import torch

from examples.experiments.highway import bodies, export, game, recordings, scenes, windows
from examples.experiments.highway.intervals import Scores
from examples.experiments.highway.motion import Motion
from examples.experiments.highway.network import Reader
from examples.experiments.settings import BadSetting

from . import fake_device
from .exported import require
from .test_examples import draw_one_frame, experiment

ANGLE, ORIGIN = 0.6, (690_000.0, 5_330_000.0)  # of the road, in a national grid
ALONG = torch.tensor([math.cos(ANGLE), math.sin(ANGLE)])
LEFT = torch.tensor([-math.sin(ANGLE), math.cos(ANGLE)])
HORIZON, TICKS = 4, 20
SMALL = "neighbours=2 players=2 hidden=4 batch=1 steps=3 game_steps=2 episodes=1 moves=12"
HEADER = "scenario,obstacle,step,group,split\n"


def point(along, across):
    x = ORIGIN[0] + along * math.cos(ANGLE) - across * math.sin(ANGLE)
    y = ORIGIN[1] + along * math.sin(ANGLE) + across * math.cos(ANGLE)
    return f"<point><x>{x:.6f}</x><y>{y:.6f}</y></point>"


def lanelet(number, across, beside):
    left, right = ("".join(point(s, across + d) for s in (-50, 50, 150)) for d in (1.8, -1.8))
    bounds = f"<leftBound>{left}</leftBound><rightBound>{right}</rightBound>"
    return f'<lanelet id="{number}">{bounds}<{beside} drivingDir="same"/></lanelet>'


def obstacle(number, start, across, speed, push=0.0, steps=range(31)):
    first, *later = (
        f"<position>{point(start + speed * k / 10 + push * k**2 / 200, across)}</position>"
        f"<orientation><exact>{ANGLE}</exact></orientation><time><exact>{k}</exact></time>"
        f"<velocity><exact>{speed}</exact></velocity>"
        for k in steps
    )
    return (
        f'<obstacle id="{number}"><role>dynamic</role><type>car</type><shape><rectangle>'
        f"<length>4.5</length><width>2.0</width></rectangle></shape>"
        f"<initialState>{first}</initialState>"
        f"<trajectory>{''.join(f'<state>{x}</state>' for x in later)}</trajectory></obstacle>"
    )


def scenario(*obstacles):
    lanes = lanelet(1, 0, 'adjacentLeft ref="2"') + lanelet(2, 3.6, 'adjacentRight ref="1"')
    return (
        '<commonRoad commonRoadVersion="2018b" benchmarkID="ZAM_Test-1_1_T-1" timeStepSize="0.1" '
        'author="" affiliation="" source="" tags="highway" date="2020-01-01">'
        f"{lanes}{''.join(obstacles)}</commonRoad>"
    )


def traffic(speed):
    """The first car has a gap beside it. All brake at 1 m/s²."""
    places = (0, 0), (-12, 3.6), (12, 3.6)
    return scenario(*(obstacle(10 + k, *place, speed, -1.0) for k, place in enumerate(places)))


def read(folder, text, name="road"):
    (folder / f"{name}.xml").write_text(text)
    return recordings.read_recording(folder / f"{name}.xml")


def test_a_scene_has_what_the_file_says(tmp_path):
    example = scenes.cut(read(tmp_path, traffic(10)), 10, TICKS, 2)
    cars = example.scene.cars
    assert example.ids == [10, 11, 12] and cars.size.tolist() == [[4.5, 2]] * 3
    assert torch.allclose(cars.velocity, 9.05 * ALONG, atol=1e-3)
    assert torch.allclose(cars.place[2] - cars.place[0], 12 * ALONG + 3.6 * LEFT, atol=1e-4)
    assert torch.allclose(example.future[:, -1] - cars.place, 16 * ALONG, atol=1e-4)
    assert torch.allclose(cars.lane[:, 0], cars.place, atol=1e-3)
    assert torch.allclose(cars.direction, ALONG, atol=1e-4)
    assert torch.allclose(cars.sides, torch.tensor([[3.6, 0], [0, 3.6], [0, 3.6]]))


def test_a_scene_does_not_depend_on_the_future(tmp_path):
    late = obstacle(11, 20, 0, 8, steps=range(7, 31))
    stays = scenario(obstacle(10, 0, 0, 10), late, obstacle(12, 0, 3.6, 9, steps=range(11, 31)))
    leaves = scenario(obstacle(10, 0, 0, 10, steps=range(11)), late)
    first, second = (scenes.cut(read(tmp_path, x), 10, TICKS, 2) for x in (stays, leaves))
    assert first.ids == second.ids == [10, 11] and second.future[0].isnan().all()
    assert all(map(torch.equal, first.scene.cars, second.scene.cars))
    assert torch.allclose(first.scene.cars.past[1].diff(dim=0), 0.8 * ALONG, atol=1e-3)


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("</commonRoad>", "", "ParseError"),
        ('"2018b"', '"2011a"', "2011a"),
        ('"0.1"', '"0.04"', "timeStepSize is 0.04"),
        ("<exact>3</exact></time>", "<exact>2</exact></time>", "obstacle 10 has the time 2"),
        (point(0, 0), "<point><x>nan</x><y>0</y></point>", "obstacle 10 has no exact position"),
        ("<width>2.0", "<width>nan", "obstacle 10 is not a rectangle"),
    ],
    ids=["cut short", "version", "rate", "time", "position", "size"],
)
def test_a_bad_scenario_is_named_with_its_cause(old, new, cause, tmp_path):
    with pytest.raises(BadSetting, match=rf"road\.xml cannot be .*{cause}"):
        read(tmp_path, traffic(10).replace(old, new))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "commonroad.common.file_reader", None)
    with pytest.raises(BadSetting, match=r"pip install '\.\[highway\]'"):
        read(tmp_path, traffic(10))


def test_scenarios_that_share_a_car_stay_together(tmp_path):
    texts = {
        "a": traffic(10),
        "b": traffic(12),
        "c": scenario(obstacle(77, 30, 0, 9.5, -1.0)),  # a car of the first, half a second on
    }
    found = windows.make_windows({k: read(tmp_path, x, k) for k, x in texts.items()}, TICKS)
    splits = {(x.scenario, x.split) for x in found}
    assert splits == {("a", "train"), ("b", "test"), ("c", "train")} and len(found) == 7


def test_cars_that_only_keep_the_same_speed_are_not_one_car(tmp_path):
    found = {name: read(tmp_path, scenario(obstacle(10, 0, 0, 10)), name) for name in "ab"}
    assert windows.find_groups(found) == [["a"], ["b"]]


def test_validation_never_sees_the_test():
    given = [windows.Window(k, 1, 10, k, "test" if k == "c" else "train") for k in "abc"]
    assert [x[3:] for x in windows.for_validation(given, ["b"])] == [("a", "train"), ("b", "test")]
    with pytest.raises(BadSetting, match="training groups a, b, got c"):
        windows.for_validation(given, ["c"])


def test_windows_as_a_spreadsheet_saves_them(tmp_path):
    text = (
        '\ufeffSplit;Scenario;obstacle;step;group\r\nTrain;"a"; 10;15;x\r\n;;;;\r\ntest;b;11.0;10;y'
    )
    (tmp_path / "w.csv").write_bytes(text.encode())
    expected = [("a", 10, 15, "x", "train"), ("b", 11, 10, "y", "test")]
    assert windows.read_windows(tmp_path / "w.csv", "ab") == expected


@pytest.mark.parametrize(
    "overrides, row, message",
    [
        ("data=null", "", "experiment.data is not set"),
        ("parts=[drive]", "", "experiment.parts has 'drive'"),
        ("parts=[export]", "", "Add plan"),
        ("players=12", "", "experiment.players"),
        ("windows=nowhere.csv", "", "nowhere.csv cannot be read"),
        ("", "", "no window whose split is test"),
        ("", "c,10,10,1,test", "line 3: experiment.data has no file c.xml"),
        ("", "b,10,1.5,1,test", "line 3: obstacle and step must be whole"),
        ("", "b,10,10,0,test", "line 3: group 0 is in both"),
        ("", "a,11,10,1,test", "line 3: a is already in group 0"),
        ("", "b,99,10,1,test", "obstacle 99, which b lacks"),
        ("", "b,10,11,1,test", "not in view for all of steps 1 to 31"),
    ],
)
def test_a_bad_setting_or_window_is_named(overrides, row, message, tmp_path):
    (tmp_path / "w.csv").write_text(f"{HEADER}a,10,10,0,train\n{row}")
    with pytest.raises(BadSetting, match=message):
        run(tmp_path, f"windows={tmp_path / 'w.csv'} parts=[predict] {overrides}")


@pytest.mark.parametrize(
    "place, angle, gap",
    [
        ((4.4, 1.9), 0, 0),  # their corners overlap
        ((4.8, 2.4), 0, 0.5),
        ((0, 2.1), 0, 0.1),
        ((0, 3.2), math.pi / 2, 0),
        ((3.5, 0), math.pi / 2, 0.25),
    ],
)
def test_gaps_between_rectangles(place, angle, gap):
    places = torch.tensor([[0.0, 0.0], place])[:, None]
    headings = torch.tensor([[1.0, 0.0], [math.cos(angle), math.sin(angle)]])[:, None]
    corners = bodies.outlines(places, headings, torch.tensor([[4.5, 2.0]] * 2))
    found = bodies.distances(corners, torch.arange(2), within=1.0)
    assert found.flatten().tolist() == pytest.approx([gap, gap], abs=1e-5)


def test_error_bars_resample_groups_and_not_windows():
    scores = Scores({"x": torch.arange(200) >= 100}, ["a"] * 100 + ["b"] * 100)
    assert scores.means() == {"x": 0.5} and scores.interval(lambda means: means["x"]) == [0, 1]


def test_a_follower_brakes_for_a_leader_that_is_told_to(tmp_path):
    cars = obstacle(10, 0, 0, 10), obstacle(11, 9, 0, 10), obstacle(12, 0, 3.6, 10)
    scene = scenes.cut(read(tmp_path, scenario(*cars)), 10, TICKS, 2).scene
    cars, others = scene.cars, scene.cars.take(scene.neighbours)
    motion, follower = Motion(HORIZON, 0.5), torch.tensor([0])
    with torch.no_grad():
        costs = Reader(HORIZON, 4)(cars, others, scene.is_real)
    given = torch.full((3, HORIZON, 2), torch.nan)
    given[1] = torch.tensor([-4.0, 0.0])
    controls, solved = game.Game(motion, tol=1e-6)(scene, costs, given)
    path = motion.path(cars, controls)
    assert solved.all() and torch.allclose(path[1, -1] - cars.place[1], 12 * ALONG, atol=1e-3)
    assert torch.allclose(motion.controls(cars, path), controls, atol=1e-3)
    assert bodies.overlaps(cars, motion.path(cars, given.nan_to_num()), follower)
    assert not bodies.overlaps(cars, path, follower)

    # By autograd, the follower's cost has no slope in its own controls.
    controls.requires_grad_()
    states = motion.states(cars, controls)
    own = game.stage_data(cars, costs, 0.5)[0]
    pairs = game.pair_data(cars, others, costs.care)[0]
    cost = sum(map(game.stage_cost, states[0], controls[0], own))
    for other, data in zip(scene.neighbours[0], pairs, strict=True):
        cost = cost + sum(map(game.pair_cost, states[0], states[other], [data] * HORIZON))
    assert torch.autograd.grad(cost, controls)[0][0].abs().max() < 1e-2


def run(folder, overrides, top=""):
    for name, speed in ("a", 12), ("b", 10):
        (folder / f"{name}.xml").write_text(traffic(speed))
    own = " ".join(f"experiment.{x}" for x in f"data={folder} {SMALL} {overrides}".split())
    return experiment(f"experiment=highway problem.horizon={HORIZON} {own} {top}", folder / "out")


def test_from_files_to_c(tmp_path, monkeypatch):
    require("cc")
    monkeypatch.setattr(export, "_FLAGS", ("-O0", "-shared", "-fPIC"))  # for speed
    metrics = run(tmp_path, "")
    assert json.dumps(metrics, allow_nan=False)
    # From the mean speed of the last tick, braking at 1 m/s² leaves an error of t (t + 0.1) / 2.
    times = torch.arange(1, TICKS + 1) / 10
    expected = (times * (times + 0.1) / 2).mean().item()
    assert metrics["constant_velocity_ade"] == pytest.approx(expected, abs=1e-3)
    assert metrics["ade"] < expected and metrics["without_game_ade"] < expected
    assert (metrics["windows"], metrics["solved_share"], metrics["overlaps"]) == (3, 1, 0)
    follower = metrics["react"]["first_follower"]
    assert follower["windows"] == 1 and follower["given_ade"] < follower["ade"]
    for planner in "reacting", "constant_velocity":
        found = metrics["plan"][planner]
        assert (found["lane_changes"], found["collisions"], found["solved_share"]) == (1, 0, 1)
    assert metrics["plan"]["differences"]["least_gap"]["mean"] != 0
    assert metrics["export"]["plans"] == 12 and metrics["export"]["difference"]["largest"] < 1e-6
    for name in "highway.gif", "highway_react.png", "highway_plan.png", "highway_export.png":
        assert (tmp_path / "out" / name).stat().st_size > 5000
    assert len(windows.read_windows(tmp_path / "out" / "windows.csv", "ab")) == 6


def test_it_trains_on_a_device(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.animation.Animation.save", draw_one_frame)
    with fake_device.installed() as gpu:
        metrics = run(tmp_path, "parts=[predict] steps=1", f"device={gpu.device}")
    assert gpu.downloads and gpu.draws == 0 and metrics["solved_share"] == 1
