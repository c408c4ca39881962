"""Each suite runs in a tiny form, and its own checks hold. Nothing here looks at a time."""

import contextlib
import importlib
import os
import sys
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hydra import compose, initialize_config_dir

from benchmarks.measure import checked_count
from benchmarks.suites import start
from examples.hydra_versions import VERSION_BASE

from . import fake_device
from .exported import require
from .helpers import ROOT


def tables(suite, overrides, folder):
    with initialize_config_dir(str(ROOT / "configs" / "benchmark"), **VERSION_BASE):
        config = compose("config", [f"suite={suite}", *(f"suite.{o}" for o in overrides.split())])
    results = list(importlib.import_module(f"benchmarks.suites.{suite}").run(config.suite))
    for table in results:
        table.plot(folder)
        assert str(table).count("\n|") == len(table.rows) + 2
    return {table.name: table.rows for table in results}


def test_games_agree_with_fatrop(tmp_path):
    small = "horizons=[5] batch=8 ipopt_batch=1 repeats=1 compile=false"
    small += " lane_cars=2"
    found = tables("games", small + " races=4 race_horizons=[8] ramp_lanes=[splines]", tmp_path)
    assert found["chicane"][0]["at an equilibrium"] == 4
    assert [row["at a minimum"] for row in found["lanes"]] == [4] * 4
    for row in found["games"]:
        assert row["solved"] == row["Fatrop solved"] == 8
        assert row["mean cost / Fatrop's"] == pytest.approx(1, abs=1e-2)
    assert (tmp_path / "games.png").exists()


def test_control_agrees_with_fatrop(tmp_path):
    small = "batch=3 peer_batch=3 repeats=1 widths=[16] learned_batch=2 horizon_factors=[1]"
    found = tables(
        "control",
        small + " tasks=[quadrotor] compile=false latency_races=1 latency_moves=3",
        tmp_path,
    )
    (row,), (linear,), (latency,), (learned,), (cold,) = found.values()
    assert linear["unsolved"] == linear["worse"] == 0 and latency["solved"] == 2
    assert row["unsolved"] == row["worse"] == row["better"] == 0
    assert learned["solved"] == 2 and cold["horizon"] == 20


def test_a_missing_peer_is_skipped_by_name(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(__import__("sys").modules, "piqp", None)
    small = "sizes=[[4,2,3]] corners=[] peers=[piqp] repeats=1 solvers=[piqp] solver_sizes=[]"
    (ours,) = tables("qps", small, tmp_path)["qps_4x2"]
    assert ours["largest error in x"] < 1e-7 and "Skipping piqp" in capsys.readouterr().out


def test_a_lasso_and_a_cone_program(tmp_path):
    small = "sizes=[] corners=[[lasso,4,6,3],[cone,6,4,3]] peers=[] repeats=1 solver_sizes=[]"
    found = tables("qps", small, tmp_path)
    assert [row["largest error in x"] < 1e-9 for row in found["lasso_4x6"]] == [True, True]
    assert found["cone_6x4"][0]["median gradient error"] < 1e-7


def test_wide_problems(tmp_path):
    small = "problems=[svm_head] repeats=1 scale=2 map_sides=[8] map_batch=2"
    (row,), (growth,), (read,) = tables("wide", small, tmp_path).values()
    assert row["largest difference"] < 1e-5 and growth["memory"] > 1 and read["side"] == 8


def test_spectra(tmp_path):
    (row,) = tables("spectra", "problems=[correlation] size=3 batch=2 repeats=1", tmp_path)[
        "spectra"
    ]
    assert row["largest gap in cost"] < 1e-6


def test_relu_dynamics(tmp_path):
    (row,) = tables("relu", "widths=[4] horizon=3 networks=1 batch=2 smoothing=[0]", tmp_path)[
        "relu"
    ]
    assert row["solved"] == 2 and row["largest gain from moving a control by 1e-6"] < 1e-11


def test_the_papers_experiments(tmp_path):
    small = "batch=4 thread_batch=4 singles=2 batches=[2] sweep_batch=2 horizons=[3] sizes=[4]"
    game = tables("paper", small, tmp_path)["throughput"][0]
    assert game["ours solved"] == game["paper solved"] == 4


def test_the_gpu_suite_on_a_stand_in(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    small = "problems=[[rigid_body,3,2],[qp,4,2]] backends=[simd,absent] peers=[qpax] repeats=1"
    small += " batches=[] sweep_batch=2 horizons=[3] sizes=[]"
    with fake_device.installed() as gpu:
        found = tables("gpu", f"{small} device={gpu.device}", tmp_path)
    rows = {(row["problem"], row["solver"]): row for row in found["layers"]}
    assert rows["rigid_body, T=3", "lazy simd"]["solved"] == 2
    assert rows["qp, 4x2", "lazy simd"]["largest error in x"] < 1e-6
    assert rows["qp, 4x2", "lazy simd"]["median gradient error"] < 1e-6
    assert "backend='absent'" in rows["qp, 4x2", "lazy absent"]["forward"]
    assert "jax" in rows["qp, 4x2", "lazy qpax"]["forward"]
    (swept,) = found["horizon"]
    assert swept["lazy simd solved"] == 2 and "no result" in swept["lazy absent"]
    assert gpu.downloads


def test_the_gpu_suites_judge_sees_a_wrong_plan():
    from benchmarks.suites.gpu import FAMILIES

    family = FAMILIES["rigid_body"](3)
    starts, weights = family.sample(1)
    at_rest = torch.zeros(1, 27, dtype=torch.float64)
    assert family.residual(at_rest, 0 * starts, weights) == 0
    assert family.residual(at_rest, starts, weights) > 0.1
    assert (
        family.residual(0.1 * torch.eye(27).double(), torch.zeros(27, 1, 3), weights) > 0.01
    ).all()


def test_realtime(tmp_path):
    found = tables("realtime", "deadlines=[[simd,2,1000.0]] calls=2 races=[] batch=2", tmp_path)
    assert found["implicit"][0]["largest gap in cost"] < 1e-8


def test_export(tmp_path):
    require("gcc", "size")
    small = "flags=[-O0] tasks=[] instances=2 repeats=1 races=0 longer=[] compile=false"
    found = tables("export", small, tmp_path)
    (lane_game, _), (sizes,) = found.values()
    assert lane_game["solved"] == lane_game["Fatrop solved"] == 2
    assert sizes["workspace, kB"] <= 128 and 0 < sizes["stack, kB"] < 8


def test_start(tmp_path, monkeypatch):
    shared = contextlib.nullcontext(os.environ["TORCH_MCP_CACHE_DIR"])  # an empty one takes long
    monkeypatch.setattr(start, "tempfile", SimpleNamespace(TemporaryDirectory=lambda: shared))
    (table,) = start.run(SimpleNamespace(horizon=2, calls=3, rounds=1, beside=None))
    assert len(table.rows) == 8 and all(row["ours"] > 0 for row in table.rows)


def test_equilibria(tmp_path):
    small = "batch=2 horizon=4 limits=[null] repeats=0 scenarios=[2] scenes=1 starts=8"
    found = tables("equilibria", small, tmp_path)
    assert [row["solved"] for row in found["kinds"]] == [2] * 4 and not found["several"][0][
        "missed"
    ]


def test_crowds(tmp_path):
    found = tables("crowds", "agents=[12] kinds=[[costs,0.1]] scenes=3 scene_sizes=[2]", tmp_path)
    assert [row["fewest solved"] for row in found["crowds"]] == [12]
    assert [row["solved"] + row["games solved"] for row in found["scenes"]] == [6, 6]


def test_anatomy(tmp_path):
    (row,) = tables("anatomy", "horizons=[3] sizes=[] tasks=[]", tmp_path)["anatomy"]
    assert row["multiply-adds"] > 100


def test_backends(tmp_path):
    (row,) = tables("backends", "batches=[2] sizes=[4]", tmp_path)["backends_2"]
    assert {"simd", "klu", "dense", "auto"} <= row.keys()


def test_nvrtc(tmp_path):
    pytest.importorskip("cuda.bindings.nvrtc")
    (row,) = tables("nvrtc", "problems=[[qp,4]]", tmp_path)["nvrtc"]
    assert row["shared kB"] > 0 and row["NVRTC, s"] > 0 and row["second kernels, s"] > 0


def write_tiny_qp(tmp_path):
    """Minimise (x - 2)² + y² with x + y = 1 and x <= 1: the optimum is 1, at (1, 0)."""
    A = scipy.sparse.csc_array([[1, 1], [1, 0], [0, 1]])
    data = {"P": 2 * scipy.sparse.eye_array(2, format="csc"), "q": [-4, 0], "r": 4, "A": A}
    scipy.io.savemat(
        tmp_path / "TINY.mat",
        data | {"l": np.array([1, -1e20, -1e20]), "u": np.array([1, 1, 1e20])},
    )


def test_qps_agree_with_daqp_and_piqp(tmp_path):
    write_tiny_qp(tmp_path)
    small = f"sizes=[] corners=[] repeats=1 solver_sizes=[[4,3,9]] maros_meszaros={tmp_path}"
    found = tables("qps", small, tmp_path)
    assert {"daqp / ours", "piqp / ours, alone"} <= found["solvers"][0].keys()
    assert found["sparse"][0]["agrees"]


def test_reading_maros_meszaros_files(tmp_path):
    from benchmarks.suites.convergence import _maros_meszaros

    write_tiny_qp(tmp_path)
    for optimum, solved in ((1.0, 1), (1.1, 0)):
        (tmp_path / "optimal.csv").write_text(f"name,n,m,optimal_objective\nTINY,2,1,{optimum}\n")
        assert _maros_meszaros(tmp_path)["solved"] == solved


def test_programs_are_judged_beside_ipopt():
    from benchmarks.cutest import Program
    from benchmarks.suites.convergence import _beside_ipopt

    def program(*rows, start):
        function = ca.Function("rows", [x], [ca.vertcat(*rows)])
        return Program(function, 0, np.array([start]), np.array([-np.inf]), np.array([np.inf]))

    x = ca.SX.sym("x")
    # Ipopt stays on the first one's maximum, and the second has no feasible point.
    ours, theirs = _beside_ipopt(
        [program((x**2 - 1) ** 2, start=0.0), program(x, -1 - x**2, start=1.0)]
    )
    assert (ours["failed"], ours["saddle"], ours["inexact"], ours["higher minimum"]) == (1, 0, 0, 0)
    assert (theirs["failed"], theirs["higher minimum"]) == (1, 1)


def test_a_false_success_fails_the_benchmark():
    with pytest.raises(AssertionError, match="wrongly"):
        checked_count(torch.tensor([True]), torch.tensor([torch.nan]), 1e-4)
