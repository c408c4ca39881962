"""Exported C beside compiled Fatrop, with both called from Python on one thread."""

import functools
import importlib.util
import re
import shutil
import statistics
import subprocess
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tests.problems import judges, racing
from torch_mcp import MCPLayer, RecedingHorizon, export_c, families

from ..control_tasks import TASKS, Task, as_game
from ..measure import Table, best_of, checked_count, threads
from ..peers import control, fatrop
from .control import count_solved

_TOL = 1e-8


class Export:
    """Written and built. `solver` is its Python wrapper's."""

    def __init__(self, module: Any, example: Sequence[Any], config: Any) -> None:
        self._folder = Path(tempfile.mkdtemp())
        weakref.finalize(self, shutil.rmtree, self._folder)
        export_c(module, *example, folder=self._folder, name="robot")
        flags = [*config.flags, "-fPIC", "-fcallgraph-info=su"]
        self._milliseconds, _ = best_of(1, lambda: self._run("gcc", *flags, "-c", "robot.c"))
        self._run("gcc", "-shared", "robot.o", "-lm", "-o", "librobot.so")
        self._run("gcc", "robot_test.c", "robot.o", "-lm", "-o", "robot_test")
        spec = importlib.util.spec_from_file_location("robot", self._folder / "robot.py")
        spec.loader.exec_module(wrapper := importlib.util.module_from_spec(spec))
        self.solver = wrapper.Solver(self._folder / "librobot.so")
        self._workspace = wrapper.WORKSPACE_BYTES

    def _run(self, *command: str) -> str:
        return subprocess.check_output(command, cwd=self._folder, text=True)

    def cold(self, *params: np.ndarray) -> Any:
        self.solver.reset()
        return self.solver.solve(*params)

    def footprint(self) -> dict[str, Any]:
        sections = re.findall(r"^\.(\w+)\S*\s+(\d+)", self._run("size", "-A", "robot.o"), re.M)
        starts = [best_of(1, lambda: self._run("./robot_test"))[0] for _ in range(9)]
        return {
            "code, kB": sum(int(size) for name, size in sections if name == "text") / 1000,
            "tables, kB": sum(int(size) for name, size in sections if name == "rodata") / 1000,
            "stack, kB": _deepest_stack((self._folder / "robot.ci").read_text()) / 1000,
            "workspace, kB": self._workspace / 1000,
            "build, s": self._milliseconds / 1000,
            "a process with one solve, ms": statistics.median(starts),
        }


def _deepest_stack(graph: str) -> int:
    """Over every path of gcc's call graph. It does not count libm's frames."""
    frames = dict(re.findall(r'node: \{ title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph))
    edges = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    @functools.cache
    def depth(function: str) -> int:
        below = (depth(callee) for caller, callee in edges if caller == function)
        return int(frames.get(function, 0)) + max(below, default=0)

    return max(map(depth, frames))


def run(config: Any) -> Iterator[Table]:
    with threads(1):
        cases = {"lane game": _lane_game(config)}
        cases |= {name: _task(TASKS[name], config) for name in config.tasks}
        rows = [{"problem": name, **row} for name, (_, row) in cases.items()]
        mean = statistics.geometric_mean(row["Fatrop over ours"] for row in rows)
        rows.append({"problem": "geometric mean", "Fatrop over ours": mean})
        yield Table("time", "One instance from a cold start", rows, ["Fatrop over ours"])
        exports = {name: export for name, (export, _) in cases.items()}
        if config.races:
            exports["race"], row = _race(config)
            yield Table("race", "Plans in closed loop, after each race's first", [row])
    for name in config.longer:
        exports[f"{name}, ten times the horizon"] = _longer(name, config)
    rows = [{"problem": name, **export.footprint()} for name, export in exports.items()]
    yield Table("size", f"Built by gcc {' '.join(config.flags)}", rows)


def _lane_game(config: Any) -> tuple[Export, dict[str, Any]]:
    theta = families.sample_merge(config.instances)
    export = Export(MCPLayer(families.lane_change(), tol=_TOL), [theta[0]], config)
    peer = fatrop.make_solver(10, "fatrop", _TOL, config.compile)
    z, solved, row = _compare(export.cold, peer, theta.numpy(), config.repeats)
    return export, row | {
        "solved": checked_count(solved, judges.lane_change_residual(z, theta), _TOL)
    }


def _task(task: Task, config: Any) -> tuple[Export, dict[str, Any]]:
    layer = MCPLayer(as_game(task), tol=_TOL)
    states = task.sample(config.instances)
    weights = np.array(task.weights, np.float64)
    export = Export(layer, [states[:1], weights], config)
    peer = control.make_solver(task, _TOL, config.compile)
    ours = lambda state: export.cold(state[None], weights)
    z, solved, row = _compare(ours, peer, states.numpy(), config.repeats)
    count = count_solved(layer, z, solved, states[:, None], torch.tensor(weights))
    return export, row | {"solved": count}


def _compare(
    ours: Callable, theirs: Callable, instances: np.ndarray, repeats: int
) -> tuple[torch.Tensor, torch.Tensor, dict[str, Any]]:
    """In turns, so that a busy spell hits both. Every call after each side's first counts."""
    results = [ours(x) for x in instances]
    successes = sum(bool(theirs(x)[1]) for x in instances)
    times = np.array(
        [
            [
                [best_of(1, functools.partial(solve, x))[0] for x in instances]
                for solve in (ours, theirs)
            ]
            for _ in range(repeats)
        ]
    )
    own, other = times.mean((0, 2))
    worst, their_worst = np.median(times, 0).max(1)
    row = {
        "ms": own,
        "Fatrop's ms": other,
        "Fatrop over ours": other / own,
        "slowest instance, ms": worst,
        "Fatrop's slowest": their_worst,
        "slowest call, ms": times[:, 0].max(),
        "steps": statistics.mean(x.iterations for x in results),
        "Fatrop solved": successes,
    }
    z = torch.tensor(np.stack([x.z for x in results]))
    return z, torch.tensor([x.status <= 1 for x in results]), row


def _race(config: Any) -> tuple[Export, dict[str, Any]]:
    """The game has no potential, so Fatrop cannot take it. Both plan from the layer's states."""
    planner = RecedingHorizon(racing.racing_game(), on_failure="ignore")
    export = Export(planner, [racing.grid(1, 0)[0]], config)
    planner.prepare(racing.grid(1, 0)[0])
    found = []
    for seed in range(config.races):
        states, _, times = racing.race(planner, racing.grid(1, seed)[0], config.moves, seed)
        export.solver.reset()
        plans = [best_of(1, functools.partial(export.solver.solve, x)) for x in states[:-1].numpy()]
        pairs = zip(plans[1:], times[1:], strict=True)
        found += [(own, theirs, plan.iterations, plan.status <= 1) for (own, plan), theirs in pairs]
    own, theirs, steps, solved = np.array(found).T
    return export, {
        "plans": len(found),
        "solved": int(solved.sum()),
        "median ms": np.median(own),
        "99%, ms": np.percentile(own, 99),
        "slowest, ms": own.max(),
        "most steps": int(steps.max()),
        "the layer's median": np.median(theirs),
        "the layer's slowest": theirs.max(),
    }


def _longer(name: str, config: Any) -> Export:
    if name == "lane game":
        return Export(MCPLayer(families.lane_change(100)), families.sample_merge(1), config)
    task = TASKS[name]._replace(horizon=10 * TASKS[name].horizon, dt=TASKS[name].dt / 10)
    return Export(MCPLayer(as_game(task)), [task.sample(1), task.weights], config)
