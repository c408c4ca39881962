"""How long NVRTC takes over the generated kernels. It needs no GPU."""

import importlib
import time
from collections.abc import Iterator
from typing import Any

from torch_mcp import cuda, families
from torch_mcp.backends.cuda._source import launched_source
from torch_mcp.compiler._model import compile_problem

from ..control_tasks import TASKS, as_game
from ..measure import Table


def compile_for_a_gpu(source: str) -> bytes:
    """Machine code for an A100."""
    nvrtc = importlib.import_module("cuda.bindings.nvrtc")
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernels.cu", 0, [], [])
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, 1, [b"-arch=sm_80"])
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            log = bytes(nvrtc.nvrtcGetProgramLogSize(program)[1])
            nvrtc.nvrtcGetProgramLog(program, log)
            raise RuntimeError(log.decode())
        cubin = bytes(nvrtc.nvrtcGetCUBINSize(program)[1])
        nvrtc.nvrtcGetCUBIN(program, cubin)
        return cubin
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _seconds(source: str) -> float:
    start = time.perf_counter()
    compile_for_a_gpu(source)
    return time.perf_counter() - start


def run(settings: Any) -> Iterator[Table]:
    problems = {
        f"game, T={horizon}": families.lane_change(horizon) for horizon in settings.horizons
    }
    problems |= {name: as_game(TASKS[name]) for name in settings.tasks}
    rows = []
    for name, problem in problems.items():
        tape = compile_problem(problem, {}).compiled.tape
        rows.append(
            {
                "problem": name,
                "operations": tape.work,
                "the layer's kernel, s": _seconds(launched_source(tape)),
                "kernel_source, s": _seconds(cuda.kernel_source(problem)),
            }
        )
    yield Table("nvrtc", "Compiling for sm_80", rows)
