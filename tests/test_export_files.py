"""What an export writes, what it refuses, and the compilers and processors that take it."""

import math
import re
import runpy
import shutil

import numpy as np
import pytest
import torch

from torch_mcp import (
    LCP,
    MCP,
    Agent,
    CrowdLayer,
    Game,
    MCPLayer,
    Player,
    Program,
    RecedingHorizon,
    SolveWarning,
    SparseValues,
    TrajectoryGame,
    dynamics,
    export_c,
    families,
)

from .exported import WARNINGS, Robot, require, run
from .helpers import ROOT, close, run_python, tensor
from .problems.catalogue import CATALOGUE, relu
from .test_tables import by_spline, hills

STATE, GOAL = tensor([[0, 0, 0.3, 1.0]]), tensor([2.0, 1.0])
FILES = {"robot.c", "robot.h", "robot.py", "robot_test.c", "CMakeLists.txt", "README.md"}


def rover(horizon):
    """It has most of what a file can hold: a network, a map, a corner and library functions."""
    table, net = hills(12), torch.nn.Sequential(torch.nn.Linear(4, 16), torch.nn.Tanh()).double()

    def cost(xs, us, goal):
        ground = by_spline(xs[0][:2], table) + 0.1 * net(xs[0]).mean() + (1 + xs[0][3] ** 2).sqrt()
        return (xs[0][:2] - goal).square().sum() + us[0] @ us[0] + 0.1 * us[0][0].abs() + ground

    agent = Agent(dynamics.unicycle(0.3), cost, control_bounds=(-2, 2))
    return RecedingHorizon(TrajectoryGame([agent], horizon, params={"goal": 2}))


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    torch.manual_seed(0)
    planner, folder = rover(5), tmp_path_factory.mktemp("rover")
    export_c(planner, STATE, GOAL, folder=folder, name="robot")
    return planner, folder


@pytest.fixture
def folder(exported, tmp_path):
    return shutil.copytree(exported[1], tmp_path / "a folder")


@pytest.mark.parametrize(
    "compiler",
    [
        "gcc -std=c99 -O2 -march=native",
        "clang -std=c99 -march=native",
        "clang -std=c99 -DTORCH_MCP_LANES=1 -fsyntax-only",
        "g++ -x c++ -std=c++11 -fsyntax-only",
        "clang++ -x c++ -std=c++20 -fsyntax-only",
    ],
)
def test_no_compiler_warns(compiler, folder):
    require(compiler.split()[0])
    run(*compiler.split(), *WARNINGS, "-c", "robot.c", "robot_test.c", cwd=folder)


def test_it_plans_on_emulated_arm(exported, folder):
    robot = Robot(folder, "aarch64-linux-gnu-gcc -O1 -static".split(), ["qemu-aarch64"])
    plan = None
    for state in STATE, STATE + 0.1:
        plan = exported[0].plan(state, GOAL, previous=plan)
        close(robot.solve(state, GOAL).action, plan.action[0], 1e-6)
    robot.close()


def test_it_links_for_a_cortex_m7_with_no_heap_and_no_state(folder):
    require("arm-none-eabi-gcc")
    compiler = "arm-none-eabi-gcc -mcpu=cortex-m7 -mfloat-abi=hard -mfpu=fpv5-d16".split()
    run(*compiler, "-std=c99", "-O1", *WARNINGS, "-fstack-usage", "-c", "robot.c", cwd=folder)
    run(*compiler, "-nostartfiles", "-erobot_solve", "robot.o", "-lm", cwd=folder)
    listed = run("arm-none-eabi-nm", "robot.o", cwd=folder)
    symbols = [line.split()[-2:] for line in listed.splitlines()]
    assert {kind for kind, _ in symbols} == set("tTrU")
    assert all(name.startswith("robot_") for kind, name in symbols if kind == "T")
    needed = (name for kind, name in symbols if kind == "U" and not name.startswith("__aeabi"))
    assert all(name in ("memcpy", "memset", "memmove") or hasattr(math, name) for name in needed)
    frames = re.findall(r"\t(\d+)\t(\w+)", (folder / "robot.su").read_text())
    assert all(int(size) < 1024 and kind == "static" for size, kind in frames)


def test_fast_math_is_refused(folder):
    require("gcc")
    with pytest.raises(AssertionError, match="without -ffast-math"):
        run("gcc", "-ffast-math", "-E", "robot.c", "-o", "expanded", cwd=folder)


def test_cmake_builds_the_self_test_and_the_wrapper_needs_no_torch(exported, folder):
    require("cmake")
    solver = runpy.run_path(str(folder / "robot.py"))["Solver"]
    with pytest.raises(FileNotFoundError, match="cmake -B build"):
        solver()
    run("cmake", "-B", "build", "-DCMAKE_BUILD_TYPE=Debug", cwd=folder)
    run("cmake", "--build", "build", cwd=folder)
    run("ctest", "--test-dir", "build", "--no-tests=error", cwd=folder)
    program = (
        f"print(robot.Solver().solve({STATE.tolist()}, [2, 1]).status, 'torch' in sys.modules)"
    )
    assert run_python("-c", f"import sys, robot; {program}", cwd=folder).split() == ["0", "False"]

    robot, goal = solver(), GOAL.clone().requires_grad_()
    found, plan = robot.solve(STATE, GOAL), exported[0].plan(STATE, goal)
    close(torch.tensor(found.states), torch.stack(plan.solution.states))
    plan.solution.z[0].backward()
    status, slopes = robot.backward(np.eye(len(found.z))[0])
    assert status == 0
    close(torch.tensor(slopes.goal), goal.grad, 1e-6)
    robot.reset()
    assert robot.solve(STATE, GOAL, should_stop=lambda: True).status == 7
    with pytest.raises(ZeroDivisionError):
        robot.solve(STATE, GOAL, should_stop=lambda: 1 / 0)
    with pytest.raises(ValueError, match=r"goal must have shape \(2,\), got \(3,\)"):
        robot.solve(STATE, [1, 2, 3])
    with pytest.raises(TypeError, match="Got 1 parameters.*'goal'"):
        robot.solve(STATE)

    test = folder / "robot_test.c"
    test.write_text(re.sub(r"(expected\[\d+\] = \{\s+)", r"\g<1>0.001 + ", test.read_text()))
    run("cmake", "--build", "build", cwd=folder)
    with pytest.raises(AssertionError, match="1 entries off"):
        run("build/robot_test", cwd=folder)

    test.unlink()
    export_c(MCPLayer(relu()), [1.0], folder=folder, name="robot")
    with pytest.raises(RuntimeError, match="another export"):
        runpy.run_path(str(folder / "robot.py"))["Solver"]()


def test_a_planner_of_few_steps_that_is_told_what_was_applied(tmp_path):
    require("gcc")
    line = dynamics.Dynamics(lambda x, u, *_: x + u, 1, 1)
    eager = Agent(line, lambda xs, us: (us[0] - 3).cosh().sum(), rate_bounds=(-0.5, 0.5))
    planner = RecedingHorizon(TrajectoryGame([eager], 3, previous_control=True), iterations=1)
    export_c(planner, [[0.0]], folder=tmp_path, name="robot")
    assert "Act on this unfinished plan" in (tmp_path / "robot.h").read_text()
    run("gcc", *WARNINGS, "-shared", "-fPIC", "robot.c", "-lm", "-o", "robot.so", cwd=tmp_path)
    run("gcc", *WARNINGS, "robot_test.c", "./robot.so", "-o", "test", cwd=tmp_path)
    assert "0 entries off. The layer solved it" in run("./test", cwd=tmp_path)

    wrapper = runpy.run_path(str(tmp_path / "robot.py"))
    robot = wrapper["Solver"](tmp_path / "robot.so")
    first = robot.solve([[0]])
    assert first.status == wrapper["Status"].ITERATION_LIMIT and first.usable
    robot.set_previous_control([-4])
    for expected in -3.5, -3:
        assert robot.solve([[0]], max_iterations=200).action == pytest.approx(expected)


def test_the_header_has_a_sparse_matrixs_pattern(tmp_path):
    require("gcc")
    M = SparseValues(torch.tensor([[1, 0, 1], [1, 0, 0]]), tensor([4, 1, 2]), (2, 2))
    export_c(MCPLayer(LCP(2)), M, [-1, -1], folder=tmp_path, name="robot")
    (tmp_path / "use.c").write_text('#include "robot.h"\nROBOT_ROWS_OF_M ROBOT_COLUMNS_OF_M')
    assert "".join(run("gcc", "-E", "use.c", cwd=tmp_path).split()).endswith("{1,0,1}{1,0,0}")


def test_an_example_with_no_solution_gets_a_warning(tmp_path):
    with pytest.warns(SolveWarning, match=r"NON_FINITE_INPUT\), so the self-test compares no"):
        export_c(MCPLayer(relu()), [math.nan], folder=tmp_path)


def test_the_example_steers_from_cpp(tmp_path, monkeypatch):
    require("cmake", "g++")
    example = ROOT / "examples" / "robot"
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example / "train.py"))
    run("cmake", "-S", example, "-B", "loop", f"-DPLANNER={tmp_path}/outputs/boat", cwd=tmp_path)
    run("cmake", "--build", "loop", cwd=tmp_path)
    assert float(run("loop/control_loop", cwd=tmp_path).split()[0]) < 0.15
    (shown,) = re.findall(r"```cpp\n(.*?)```", (ROOT / "docs" / "export.md").read_text(), re.S)
    assert shown in (example / "control_loop.cpp").read_text()


def test_ten_times_the_horizon_hardly_adds_code(tmp_path):
    def lines_of_code(horizon):
        export_c(rover(horizon), [[2, 1, 0, 0]], GOAL, folder=tmp_path, name="robot")
        text = (tmp_path / "robot.c").read_text()
        assert "tm_descend(" in text and "/* torch_mcp.solver.rules._descent.descend */" in text
        return re.sub(r"static const [^;]*;", "", text).count(";")

    assert lines_of_code(100) < 1.3 * lines_of_code(10)


def test_any_names_stay_text(export):
    names = [
        "a b", "a_b", "a-b", "class", "NULL", "I", "", "9 lives", "größe", "速度", "lambda", "M_PI",
        "*/ int x; /*", "x\n#error", "??/", "\\", "'''$name", "unused", "\udc80",
    ]  # fmt: skip
    players = [
        Player(
            {"*/": 1, "0": 2}, lambda xs, *p: (xs[0]["*/"] - p[0]) ** 2 + xs[0]["0"].cosh().sum()
        ),
        Player(1, lambda xs, *p: (xs[1] - sum(k * x for k, x in enumerate(p))) ** 2),
    ]
    values = list(range(1, 1 + len(names)))
    robot = export(MCPLayer(Game(players, params=dict.fromkeys(names, ()))), *values)
    found = robot.solve(*values)
    close(found.primals_0, 1)
    close(found.primals_0_0, 0)
    close(found.primals_1, sum(k * x for k, x in enumerate(values)))
    header = (robot.folder / "robot.h").read_text()
    assert "'a_b'. */\n  double a_b;" in header and "double class_value;" in header
    assert header.isascii() and "#error" not in header


def test_a_name_that_the_solver_also_uses(tmp_path):
    require("gcc")
    export_c(MCPLayer(relu()), [1.0], folder=tmp_path, name="tm")
    run("gcc", *WARNINGS, "-fsyntax-only", "tm.c", "tm_test.c", cwd=tmp_path)


@pytest.mark.parametrize(
    "name",
    ["", "9", "a b", "../up", "x\n", "é", "_x", "a__b", "a" * 41, "math", "numpy", "int", "is", 3],
)
def test_a_bad_name_writes_nothing(name, tmp_path):
    with pytest.raises((TypeError, ValueError), match=f"name.*{re.escape(repr(name))}"):
        export_c(MCPLayer(relu()), [1.0], folder=tmp_path / "new", name=name)
    assert not list(tmp_path.iterdir())


def contents(folder):
    return {x.name: x.read_bytes() for x in folder.iterdir() if x.is_file()}


def test_only_its_own_files_are_replaced(exported, folder):
    layer = MCPLayer(relu())
    (folder / "notes.txt").write_text("mine")
    with (folder / "robot.h").open("a") as header:
        header.write("/* edited */")
    before = contents(folder)
    with pytest.raises(FileExistsError, match="holds robot.h, which"):
        export_c(layer, [1.0], folder=folder, name="robot")
    with pytest.raises(FileExistsError, match="holds CMakeLists.txt, README.md, which"):
        export_c(layer, [1.0], folder=folder, name="other")
    (folder / "robot.h").unlink()
    (folder / "robot.h").symlink_to(folder / "missing")
    with pytest.raises(FileExistsError, match="robot.h"):
        export_c(layer, [1.0], folder=folder, name="robot")
    with pytest.raises(NotADirectoryError, match="notes.txt is not a folder"):
        export_c(layer, [1.0], folder=folder / "notes.txt" / "below")
    (folder / "robot.h").unlink()
    assert contents(folder) == {x: y for x, y in before.items() if x != "robot.h"}

    (folder / "robot.c").write_bytes(before["robot.c"].replace(b"\n", b"\r\n"))
    export_c(exported[0], STATE, GOAL, folder=str(folder), name="robot")
    assert contents(folder) == contents(exported[1]) | {"notes.txt": b"mine"}
    assert {x.name for x in exported[1].iterdir()} == FILES


def test_what_it_refuses(tmp_path):
    def refuses(error, words, module, *params):
        with pytest.raises(error, match=words):
            export_c(module, *params, folder=tmp_path / "new")

    crowd = CrowdLayer(dynamics.unicycle(), lambda x, u: x @ x, 3)
    lane_game, theta = MCPLayer(families.lane_change(2)), families.sample_merge(3)
    refuses(TypeError, "got CrowdLayer.*TrajectoryGame", crowd)
    refuses(TypeError, "MCPLayer or a RecedingHorizon, got MCP", relu())
    refuses(
        ValueError, "does not compile.*lgamma", MCPLayer(CATALOGUE["no tape"].problem()), [1, 1]
    )
    refuses(ValueError, r"one instance.*theta has the batch dimensions \(3,\)", lane_game, theta)
    refuses(ValueError, r"theta must have shape \(2, 5\)", lane_game, theta[0, 0])
    refuses(TypeError, "Missing theta", lane_game)
    refuses(TypeError, "Missing goal", rover(2), STATE)
    refuses(TypeError, "needs an example", rover(2))
    unsorted = torch.sparse_coo_tensor([[1, 0], [1, 0]], [4.0, 1.0], check_invariants=True)
    refuses(ValueError, r"order of M's entries.*coalesce", MCPLayer(LCP(2)), unsorted, [-1, -1])

    class Scaled(MCPLayer):
        def forward(self, x):
            return super().forward(10 * x)

    refuses(TypeError, "Scaled.*its own `forward`", Scaled(relu()), [1.0])
    hooked = rover(2)
    hooked.layer.register_forward_pre_hook(lambda _, params: params)
    refuses(ValueError, "forward hooks", hooked, STATE, GOAL)
    table = torch.rand(1500, 1500)
    huge = Program(2, lambda x: by_spline(x, table))
    refuses(ValueError, "the limit is 2,000,000", MCPLayer(huge))
    with pytest.raises(TypeError, match="folder must be a path, got None"):
        export_c(MCPLayer(MCP(torch.sin, [0.0])), folder=None)
    assert not list(tmp_path.iterdir())
