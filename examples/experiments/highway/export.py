"""Part 4: write the planner as C, with its network, and replay the runs through that."""

import runpy
import shutil
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_mcp import RecedingHorizon, export_c

from ..settings import BadSetting
from . import drawing
from .traffic import Drive

_NAME = "highway"
_FLAGS = "-std=c99", "-O1", "-shared", "-fPIC"  # -O2 takes minutes longer on a file this large


def find_compiler() -> str:
    if (compiler := shutil.which("cc")) is None:
        raise BadSetting(
            "experiment.parts has export, which needs a C compiler named cc. Install gcc or "
            "clang, or pass experiment.parts=[predict,react,plan]."
        )
    return compiler


def replay(planner: RecedingHorizon, drives: Sequence[Drive], folder: Path) -> dict[str, Any]:
    """The C gets the inputs of each of the planner's calls, in order, and must act as it did."""
    source = folder / "planner"
    moves = [move for drive in drives for move in drive.moves]
    example = max(moves, key=lambda move: move.is_solved)
    export_c(planner, example.state, *example.view, folder=source, name=_NAME)
    library = source.resolve() / f"lib{_NAME}.so"
    command = [find_compiler(), *_FLAGS, str(source / f"{_NAME}.c"), "-lm", "-o", str(library)]
    subprocess.run(command, check=True)
    wrapper = runpy.run_path(str(source / f"{_NAME}.py"))
    solver = wrapper["Solver"](library)

    results, seconds = [], []
    for move in moves:
        if move.is_reset:
            solver.reset()
        params = [x.numpy() for x in (move.state, *move.view)]
        began = time.thread_time()
        results.append(solver.solve(*params))
        seconds.append(time.thread_time() - began)

    found = np.array([result.action[:2] for result in results])
    expected = np.array([move.action.numpy() for move in moves])
    differences = np.abs(found - expected).max(1)
    milliseconds = 1000 * np.array(seconds)
    runs = [x.reshape(len(drives), -1, 2) for x in (expected, found)]
    shown = np.square(runs[0][..., 1]).sum(1).argmax()
    drawing.draw_replay(runs[0][shown], runs[1][shown], milliseconds, folder / "highway_export.png")
    return {
        "plans": len(moves),
        "solved_share": float(np.mean([bool(result.usable) for result in results])),
        "difference": _percentiles(differences),
        "milliseconds": _percentiles(milliseconds),
        "source_bytes": (source / f"{_NAME}.c").stat().st_size,
        "workspace_bytes": wrapper["WORKSPACE_BYTES"],
    }


def _percentiles(values: np.ndarray) -> dict[str, float]:
    found = np.percentile(values, [50, 99, 100]).tolist()
    return dict(zip(("median", "99th_percentile", "largest"), found, strict=True))
