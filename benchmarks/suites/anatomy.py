"""Where the time goes in one Newton step on full lanes, and what the core could do."""

import ctypes
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from torch_mcp import QP, MCPLayer, families
from torch_mcp.backends.native._compile import compile_kernel
from torch_mcp.backends.native._intrinsics import WORD
from torch_mcp.backends.native._lanes import registers
from torch_mcp.backends.native._target import TILE, WIDTH
from torch_mcp.backends.native._workspace import NativeWorkspace
from torch_mcp.compiler.ir._operations import ELEMENTARY
from torch_mcp.compiler.tapes._tape import Tape
from torch_mcp.runtime._choice import order_for_lanes
from torch_mcp.solver import _iterate, _residual
from torch_mcp.solver.rules import _mehrotra

from ..control_tasks import TASKS, as_game
from ..measure import Table, as_standard_qp, threads

PARTS = ("F", "Jacobian", "factorization", "two solves", "vector passes")
_PER_CALL, _PER_VARIABLE = 30, 20  # operations in an elementary function, and in the vector passes
_CHAINS = 3 * TILE  # they must fit in registers


def _kernel(function: Callable[..., None]) -> Callable[..., None]:
    """It takes the address of a workspace, and then integers."""
    count = function.__code__.co_argcount
    address = compile_kernel(function, (NativeWorkspace, *[WORD] * (count - 1)), lane_count=WIDTH)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * count)(int(address))


@_kernel
def _repeat(ws: NativeWorkspace, part: int, count: int) -> None:
    zero = 0.0 * ws.ones
    for _ in range(count):
        if part == 0:
            ws.evaluate()
        elif part == 1:
            ws.differentiate()
        elif part == 2:
            ws.factorize(zero == 0.0, 1e-9, 1e-9, 1e-9)
        elif part == 3:
            ws.solve(ws.scratch_d, False)  # of zeros, which cannot overflow
            ws.solve(ws.scratch_d, False)
        else:
            gap = _iterate.linearize(ws, zero, zero, zero)
            length, _centring = _mehrotra.assess_prediction(ws)
            _mehrotra.add_pulls(ws, length)
            of_slack, of_dual = _iterate.complete_step(ws, zero)
            _iterate.move_z(ws, ws.z, zero, zero)
            _iterate.move_slacks(ws, zero, zero)
            ws.error = _residual.residual(ws) + gap + of_slack + of_dual


@_kernel
def _multiply_adds(ws: NativeWorkspace, count: int) -> None:
    """Independent chains, which keep the vector units full."""
    x, y, chains = ws.scratch_d[0], ws.scratch_d[1], registers()
    for k in range(_CHAINS):
        chains[k] = ws.z[k]
    for _ in range(count):
        for k in range(_CHAINS):
            chains[k] = chains[k] * x + y
    for k in range(_CHAINS):
        ws.error += chains[k]


def _microseconds(kernel: Callable[..., None], *arguments: int, count: int = 100) -> float:
    times = []
    for _ in range(12):
        start = time.perf_counter()
        kernel(*arguments, count)
        times.append(time.perf_counter() - start)
    return 1e6 * min(times) / count


def _arithmetic(tape: Tape) -> float:
    """The vector operations of F and the Jacobian, if every sum were fused with a product."""
    written = np.concatenate([tape.written(1), tape.written(2)])
    count = float(np.isin(tape.instructions[:, 0], written).sum() + len(tape.terms))
    for routine, reads, first, _ in tape.maps:
        used: Counter[str] = Counter()
        for block in routine.blocks:
            used.update([statement[0] for statement in block.statements] * block.width)
        calls = sum(used[name] for name in ELEMENTARY) - min(used["sin"], used["cos"])
        fused = max(used["mul"] + used["strong_mul"], used["add"] + used["sub"])
        count += (
            (first in written) * len(reads) * (fused + _PER_CALL * calls + routine.multiply_adds)
        )
    return count


def dissect(layer: MCPLayer, params: tuple[torch.Tensor, ...]) -> dict[str, Any]:
    """Times in microseconds, on the state that solving a few instances leaves behind."""
    with threads(1):
        assert layer(*(x[:8] for x in params)).solved.all()
    backends, _ = layer._compiled.get(layer.problem, {})
    backend = backends.folded(backends.get("simd", 8, torch.device("cpu")))
    (context,), queue = backends.contexts, np.zeros(2, dtype=np.int64)
    workspace = context.tables[backend.workspace]
    workspace.memory["scratch_d"][:] = 0
    context.job["queue"], context.job["scaled"] = queue.ctypes.data, 0  # the job's queue is gone
    row = {name: _microseconds(_repeat, workspace.address, part) for part, name in enumerate(PARTS)}
    step, form = sum(row.values()), backend.structure.compiled
    each = _microseconds(_multiply_adds, workspace.address, count=100_000) / _CHAINS
    sides, ordering = 1 if form.symmetric else 2, order_for_lanes(form)
    count = row["multiply-adds"] = sides * ordering.multiply_adds
    row["multiply-add limit"] = count * each
    factor_size = form.size + sides * ordering.entries
    operations = _arithmetic(form.tape) + count + 4 * factor_size + _PER_VARIABLE * form.size
    row["step / arithmetic limit"] = step / (operations * each)
    return row


def run(config: Any) -> Iterator[Table]:
    cases = {
        f"game, T={T}": (families.lane_change(T), (families.sample_merge(8),))
        for T in config.horizons
    }
    for n, m in config.sizes:
        cases[f"QP {n}x{m}"] = QP(n, m), as_standard_qp(*families.sample_dense_qp(8, n, m))
    for name in config.tasks:
        weights = torch.tensor(TASKS[name].weights, dtype=torch.float64).expand(8, -1)
        cases[name] = as_game(TASKS[name]), (TASKS[name].sample(8)[:, None], weights)
    rows = [
        {"problem": name, **dissect(MCPLayer(problem, backend="simd"), params)}
        for name, (problem, params) in cases.items()
    ]
    yield Table("anatomy", f"One Newton step for {WIDTH} instances, in microseconds", rows)
