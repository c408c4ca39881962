"""Where the time goes in one Newton step for eight instances, and what the core could do."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
import torch

from torch_mcp import QP, MCPLayer, families
from torch_mcp.backends._choice import order_for_lanes
from torch_mcp.backends._native import compile_kernel
from torch_mcp.backends.simd._lanes import TILE, WIDTH, registers
from torch_mcp.backends.simd._state import POSITIONS, State, StateType
from torch_mcp.compiler._tape import ELEMENTARY, Tape
from torch_mcp.solver import _iterate, _mehrotra, _residual

from ..control_tasks import TASKS, as_game
from ..measure import Table, as_standard_qp

PARTS = ("F", "Jacobian", "factorization", "two solves", "vector passes")
_PER_CALL, _PER_VARIABLE = 30, 20  # operations in an elementary function, and in the vector passes
_CHAINS = 3 * TILE  # they must fit in registers


def _kernel(function: Callable[..., None]) -> Callable[..., None]:
    signature = StateType(WIDTH), *[numba.int64] * (function.__code__.co_argcount - 1)
    return compile_kernel(function, signature, is_ours=False)


@_kernel
def _repeat(ws: State, part: int, count: int) -> None:
    zero = 0.0 * ws.ones
    for _ in range(count):
        if part == 0:
            ws.evaluate()
        elif part == 1:
            ws.differentiate()
        elif part == 2:
            ws.factorize(zero == 0.0, 1e-9, 1e-9, 1e-9)
        elif part == 3:
            ws.solve(ws.rhs, False)  # of zeros, which cannot overflow
            ws.solve(ws.rhs, False)
        else:
            gap = _iterate.linearize(ws, zero, zero, zero)
            length, _centring = _mehrotra.assess_prediction(ws)
            _mehrotra.add_pulls(ws, length)
            of_slack, of_dual = _iterate.complete_step(ws, zero)
            _iterate.move_z(ws, ws.z, zero, zero)
            _iterate.move_slacks(ws, zero, zero)
            ws.merit = _residual.residual(ws) + gap + of_slack + of_dual


@_kernel
def _multiply_adds(ws: State, count: int) -> None:
    """Independent chains, which keep the vector units full."""
    x, y, chains = ws.rhs[0], ws.rhs[1], registers()
    for k in range(_CHAINS):
        chains[k] = ws.z[k]
    for _ in range(count):
        for k in range(_CHAINS):
            chains[k] = chains[k] * x + y
    for k in range(_CHAINS):
        ws.merit += chains[k]


@_kernel
def _loads(ws: State, count: int) -> None:
    """Reads as much memory as the factors take."""
    a = b = c = d = 0.0 * ws.ones
    for _ in range(count):
        for e in range(0, ws.factor_size - 3, 4):
            a, b = a + ws.factors[e], b + ws.factors[e + 1]
            c, d = c + ws.factors[e + 2], d + ws.factors[e + 3]
    ws.merit = a + b + c + d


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
    """Times in microseconds, on the state that solving eight instances leaves behind."""
    assert layer(*(x[:8] for x in params)).solved.all()
    backends, _ = layer._compiled.get(layer.problem, {})
    backend = backends.folded(backends.get("simd", 8, torch.device("cpu")))
    seat, queue = backend._machine._idle[-1], np.zeros(2, dtype=np.int64)
    table, seat.table[POSITIONS["queue"]] = seat.address, queue.ctypes.data  # the job's is gone
    row = {name: _microseconds(_repeat, table, part) for part, name in enumerate(PARTS)}
    step, form = sum(row.values()), backend.structure.form
    each = _microseconds(_multiply_adds, table, count=100_000) / _CHAINS
    sides, ordering = 1 if form.symmetric else 2, order_for_lanes(form)
    count = row["multiply-adds"] = sides * ordering.multiply_adds
    row["multiply-add limit"] = count * each
    row["load limit"] = _microseconds(_loads, table)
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
    yield Table("anatomy", "One Newton step for eight instances, in microseconds", rows)
