"""How long a problem's kernels take to compile, and the memory they take. It needs no GPU."""

import itertools
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

from tests import fake_cupy
from torch_mcp import MCPLayer
from torch_mcp.backends.cuda import _launch
from torch_mcp.layer._prepared import PreparedCall
from torch_mcp.runtime._kernel import Kernels
from torch_mcp.runtime._schedule import Schedule

from ..measure import Table
from .gpu import FAMILIES


def run(settings: Any) -> Iterator[Table]:
    rows = [_row(name, size) for name, size in settings.problems]
    yield Table("nvrtc", "The kernels of a forward and a backward pass, for an H100", rows)


def _compile(source: str) -> float:
    start = time.perf_counter()
    fake_cupy.compile_for_a_gpu(source)
    return time.perf_counter() - start


def _row(name: str, size: int) -> dict[str, Any]:
    family = FAMILIES[name](size)
    layer = MCPLayer(family.problem, backend="cuda")
    written = []
    print_kernel = _launch.print_kernel

    def record(*arguments: Any) -> Any:
        written.append((print_kernel(*arguments), arguments[2]))
        return written[-1][0]

    with (
        fake_cupy.installed() as cupy,
        mock.patch.object(fake_cupy, "check_with_nvrtc"),
        mock.patch.object(_launch, "print_kernel", record),
        mock.patch.object(Schedule, "prepare"),  # the host's own kernels
    ):
        params = [x.to(cupy.memory.device) for x in family.sample(2)]
        params[-1].requires_grad_()
        start = time.perf_counter()
        outline, inputs, _, _ = layer._read(params, None)
        wanted = tuple(x.requires_grad for x in inputs)
        PreparedCall(outline, layer._choices()).build_all(inputs, wanted)
        middle = time.perf_counter()
        made = [x for x in outline.backends._built.values() if isinstance(x, Kernels)]
    seconds = [_compile(kernel.source) for kernel, _ in written]
    later = [
        any(x.second and x.second.kernel.code is kernel for x in made) for kernel, _ in written
    ]
    forward, blocks = written[0]
    return {
        "problem": f"{name}, {size}",
        "tracing and writing, s": middle - start,
        "NVRTC, s": sum(x for x, is_later in zip(seconds, later, strict=True) if not is_later),
        "second kernels, s": sum(itertools.compress(seconds, later)),
        "threads": forward.threads,
        "blocks": blocks,
        "shared kB": forward.shared_bytes / 1024,
        "global kB": forward.global_words / 128,
    }
