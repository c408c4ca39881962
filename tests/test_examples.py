import json
import re
import runpy

import pytest
import torch
from hydra import compose, initialize_config_dir
from torch.utils import _pytree as pytree

from examples.experiments import EXPERIMENTS
from examples.experiments.settings import BadSetting, read_run
from examples.hydra_versions import VERSION_BASE

from . import fake_device
from .helpers import ROOT, close, run_python

RUN = ROOT / "examples" / "run.py"
SMALL_PLANNER = (
    "experiment=learned_planner problem.horizon=10 experiment.batch=16 "
    "experiment.train_scenes=64 experiment.test_scenes=64"
)


def experiment(overrides, folder):
    with initialize_config_dir(str(ROOT / "configs"), **VERSION_BASE):
        module, run = read_run(compose("config", overrides.split()), EXPERIMENTS, folder)
    folder.mkdir(exist_ok=True)
    torch.manual_seed(run.seed)
    return module.run(run)


@pytest.mark.parametrize(
    "name, printed",
    [("quickstart", "solved 1024 of 1024"), ("qp_layer", r"error in G: \S+e-0[4-9]")],
)
def test_short_examples(name, printed, capsys):
    path = ROOT / "examples" / f"{name}.py"
    runpy.run_path(str(path))
    assert re.search(printed, capsys.readouterr().out)
    assert len(path.read_text().splitlines()) < 40


def test_the_power_grid_learns_through_prices():
    printed = run_python(ROOT / "examples" / "power_grid.py")
    assert re.search(r"error in the offers: \S+e-0[4-9]", printed)


def test_the_picture_of_the_kinds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "equilibria.py"))
    assert (tmp_path / "outputs" / "equilibria.png").stat().st_size > 10_000


def test_racing(tmp_path):
    small = "experiment=racing experiment.steps=3 experiment.training_moves=10 experiment.moves=8"
    metrics = experiment(f"{small} experiment.time_limit=10", tmp_path)
    assert metrics["held_out_loss"]["after"] < metrics["held_out_loss"]["before"]
    assert metrics["finished_share"] == 1 and (tmp_path / "racing.png").exists()


def test_intent(tmp_path):
    metrics = experiment("experiment=intent experiment.steps=30 experiment.batch=8", tmp_path)
    assert metrics["error_in_belief"] < 0.3 * metrics["error_of_an_even_belief"]


def test_a_policy_learns_through_its_planner(tmp_path):
    """A pole that hangs earns about 1."""
    small = "seeds=1 rounds=30 test_every=30 test_environments=8"
    own = " ".join(f"experiment.{x}" for x in small.split())
    metrics = experiment(f"experiment=policy {own}", tmp_path)
    assert metrics["network and planner"]["last_reward"][0] > 10
    assert (tmp_path / "policy.png").exists()


def test_demo(tmp_path):
    printed = run_python(ROOT / "examples" / "demo.py", cwd=tmp_path)
    assert "solved 1024 of 1024" in printed and "backend: " in printed
    assert (tmp_path / "outputs" / "demo.png").stat().st_size > 10_000


def test_lane_change(tmp_path):
    metrics = experiment("experiment=lane_change experiment.scenes=4 experiment.steps=12", tmp_path)
    assert metrics["solved_share"] == 1 and metrics["least_distance"] > 2 - 1e-6
    assert (tmp_path / "lane_change.gif").read_bytes().startswith(b"GIF")


def test_intersection(tmp_path):
    metrics = experiment("experiment=intersection experiment.scenes=3 problem.horizon=8", tmp_path)
    assert metrics["solved_share"] == metrics["local_nash_share"] == 1


def test_inverse_game(tmp_path):
    metrics = experiment(
        "experiment=inverse_game experiment.pairs=2 experiment.noise=[0,0.03]", tmp_path
    )
    assert metrics["largest_error"][0] < 1e-4 < metrics["median_error"][1] < 0.2


def test_learned_planner(tmp_path):
    metrics = experiment(f"{SMALL_PLANNER} experiment.steps=150", tmp_path)
    assert metrics["game"]["mean_error"] < 0.5 * metrics["constant_velocity"]["mean_error"]
    assert metrics["game"]["collision_rate"] == 0 < metrics["direct"]["collision_rate"]


def test_market_and_resuming(tmp_path):
    whole = experiment("experiment=market experiment.steps=80", tmp_path / "whole")
    saving = whole["no_tolls"] - whole["learned_tolls"]
    assert 0.7 < saving / (whole["no_tolls"] - whole["system_optimum"]) <= 1
    half = experiment("experiment=market experiment.steps=30", tmp_path / "half")
    resumed = experiment(
        f"experiment=market experiment.steps=80 resume={tmp_path / 'half'}", tmp_path / "rest"
    )
    assert resumed == whole != half


TINY = {
    "lane_change": "scenes=2 steps=2 timed_scenes=1",
    "intersection": "scenes=1",
    "inverse_game": "pairs=1 scenes=2 steps=1 noise=[0.01] every=1",
    "learned_planner": "train_scenes=4 test_scenes=2 batch=2 steps=1 history=1",
    "racing": "steps=1 batch=2 training_moves=1 moves=2 time_limit=10",
    "intent": "steps=1 batch=2 train_scenes=4 test_scenes=2 branch_at=1",
    "policy": "seeds=1 environments=2 episode=2 rounds=1 moves=3 updates=1 batch=2",
    "pedestrians": "data={} batch=4 steps=1 history=3 metres_per_unit=0.01",
    "counterflow": "data={} batch=1 steps=1 history=3 frames_per_step=1 train=[one] test=[two]",
}


def write_meeting(path):
    """Two people who walk at each other, a metre a step."""
    rows = [(t, way, 10 * way, 100 * way * (t - 3)) for t in range(5) for way in (-1, 1)]
    path.write_text("frame id x y\n" + "".join("{} {} {} {}\n".format(*row) for row in rows))


@pytest.mark.parametrize("name", sorted(EXPERIMENTS.keys() - {"market", "highway"}))
def test_an_experiment_runs_on_a_device(name, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # for speed
    monkeypatch.setattr("matplotlib.animation.Animation.save", draw_one_frame)
    for stem in ("one", "two"):
        write_meeting(tmp_path / f"{stem}.txt")
    own = [f"experiment.{x.format(tmp_path)}" for x in TINY[name].split()]
    if name not in ("pedestrians", "counterflow"):  # a crowd has no choice of backend
        own.append("solver.backend=simd")
    tiny = f"experiment={name} problem.horizon=2 {' '.join(own)}"
    with fake_device.installed() as gpu:
        found = experiment(f"{tiny} device={gpu.device}", tmp_path / "device")
    assert gpu.downloads and json.dumps(found, allow_nan=False)
    assert found.get("solved_share", 1) == 1
    assert gpu.draws == 0  # a seed would give other data there


def test_an_experiment_trains_through_the_kernel(cupy, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    own = " ".join(f"experiment.{x}" for x in TINY["inverse_game"].split())
    tiny = f"experiment=inverse_game problem.horizon=2 {own} experiment.steps=2"
    expected = experiment(tiny, tmp_path / "host")
    found = experiment(f"{tiny} solver.backend=cuda device={cupy.memory.device}", tmp_path / "gpu")
    leaves = [pytree.tree_leaves(x) for x in (found, expected)]
    assert cupy.launches and leaves[0] == pytest.approx(leaves[1], rel=1e-6)


def draw_one_frame(animation, *_, **__):
    animation._init_draw()


def test_a_checkpoint_moves_between_devices(tmp_path):
    tiny = "experiment=market problem.side=2 experiment.batch=2 solver.backend=simd"
    whole = experiment(f"{tiny} experiment.steps=3", tmp_path / "whole")
    experiment(f"{tiny} experiment.steps=1", tmp_path / "1")
    with fake_device.installed() as gpu:
        second = f"experiment.steps=2 resume={tmp_path / '1'} device={gpu.device}"
        experiment(f"{tiny} {second}", tmp_path / "2")
    assert gpu.downloads
    resumed = experiment(f"{tiny} experiment.steps=3 resume={tmp_path / '2'}", tmp_path / "3")
    assert resumed == pytest.approx(whole, rel=1e-12)


@pytest.mark.parametrize(
    "overrides, message",
    [
        ("+experiment.stepz=3", "experiment.stepz"),
        ("+sead=3", "sead"),
        ("experiment.steps=many", "experiment.steps"),
        ("experiment.steps=0", "experiment.steps"),
        ("device=gpu", "device=gpu is not a device"),
        ("device=cuda:99", "device=cuda:99 is not available"),
        ("device=meta", "device=meta is not available"),
        ("problem.dt=-1", "problem.dt"),
        ("solver.backend=fast", "solver.backend='fast'"),
        ("experiment=racing experiment.track=[[0,0],[1,1]]", "experiment.track"),
        ("experiment=policy experiment.discount=1", "experiment.discount"),
        ("experiment=market problem=merge", "needs problem=network"),
        ("experiment=market resume=nowhere.pt", "resume=nowhere.pt"),
        ("experiment=inverse_game experiment.noise=[]", "experiment.noise"),
    ],
)
def test_a_bad_setting_is_named(overrides, message, tmp_path):
    with pytest.raises(BadSetting, match=message):
        experiment(overrides, tmp_path)


@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
def test_a_sweep_from_another_folder(launcher, tmp_path):
    sweep = "--multirun experiment=market experiment.steps=3 seed=0,1"
    sweep += f" hydra/launcher={launcher}"
    run_python(RUN, *sweep.split(), cwd=tmp_path)
    first, second = (
        json.loads(path.read_text()) for path in tmp_path.glob("outputs/sweeps/*/*/metrics.json")
    )
    assert first["no_tolls"] != second["no_tolls"]
    assert len(list(tmp_path.rglob("market.png"))) == 2


def test_torchrun_learns_what_one_process_does(tmp_path):
    overrides = f"{SMALL_PLANNER} experiment.steps=5"
    launch = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    run_python(
        *launch.split(), RUN, *overrides.split(), cwd=tmp_path, env={"GLOO_SOCKET_IFNAME": "lo"}
    )
    (path,) = tmp_path.rglob("metrics.json")
    alone = experiment(overrides, tmp_path / "alone")
    close(
        torch.tensor(json.loads(path.read_text())["game"]["mean_error"]),
        alone["game"]["mean_error"],
        1e-4,
    )
