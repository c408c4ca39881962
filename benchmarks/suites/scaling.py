"""Set-up time, time per step and memory as problems grow. Each row runs in a new process."""

import functools
import gc
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch

from tests.problems import judges
from tests.problems.catalogue import relu
from torch_mcp import LCP, MCP, MCPLayer, SparseValues, families

from ..measure import Table, best_of, peak_megabytes


def run(config: Any) -> Iterator[Table]:
    cases = [(_chain, n, False) for n in config.chains] + [(_chain, config.chains[-1], True)]
    cases += [(_game, T) for T in config.horizons] + [(_dense, n) for n in config.dense]
    yield Table(
        "growth", "One instance, forward and backward", [_in_new_process(*case) for case in cases]
    )
    yield Table(
        "many", "A large batch of T=10 games, forward", [_in_new_process(_many, config.games)]
    )
    rows = [
        _in_new_process(_repeated, backend, config.calls) for backend in ("simd", "klu", "dense")
    ]
    yield Table("repeated", "Growth in memory, MB", rows)


def _in_new_process(function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def _profile(
    name: str, problem: Any, params: list[Any], leaf: torch.Tensor, error: Any
) -> dict[str, Any]:
    layer, before = MCPLayer(problem), peak_megabytes()

    def both() -> Any:
        solution = layer(*params)
        torch.autograd.grad(solution.z[..., :10].sum(), leaf)
        return solution

    first, solution = best_of(1, both)
    step = best_of(3, functools.partial(layer, *params))[0] / max(int(solution.iterations), 1)
    peak = peak_megabytes()
    assert error(solution.z.detach()).max() <= 1e-8
    return {
        "problem": name,
        "first call, s": first / 1e3,
        "step, ms": step,
        "added MB": peak - before,
        "process MB": peak,
    }


def _chain(n: int, traced: bool) -> dict[str, Any]:
    i = torch.arange(n)
    rows, columns = torch.cat([i, i[1:], i[:-1]]), torch.cat([i, i[:-1], i[1:]])
    values = torch.where(rows == columns, 2.5, -1.0).double().requires_grad_()
    q = torch.randn(n, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    problem = (
        MCP(lambda z, M, q: M @ z + q, torch.zeros(n), None, params={"M": (n, n), "q": n})
        if traced
        else LCP(n)
    )

    def error(z: torch.Tensor) -> torch.Tensor:
        return judges.one_sided_residual(q.index_add(0, rows, values * z[columns]), z, 0)

    name = f"tridiagonal {'MCP' if traced else 'LCP'}, n={n:,}"
    return _profile(
        name,
        problem,
        [SparseValues(torch.stack([rows, columns]), values, (n, n)), q],
        values,
        error,
    )


def _game(horizon: int) -> dict[str, Any]:
    theta = families.sample_road(1).requires_grad_()
    error = functools.partial(judges.lane_change_residual, theta=theta)
    return _profile(f"game, T={horizon}", families.lane_change(horizon), [theta], theta, error)


def _dense(n: int) -> dict[str, Any]:
    Q, _, _, q = (x[0] for x in families.sample_dense_qp(1, n, 1))
    problem = MCP(lambda z, Q, q: Q @ z - q, torch.zeros(n), None, params={"Q": (n, n), "q": n})
    return _profile(
        f"F = Qz - q, n={n:,}",
        problem,
        [Q.requires_grad_(), q],
        Q,
        lambda z: judges.one_sided_residual(Q @ z - q, z, 0),
    )


def _many(count: int) -> dict[str, Any]:
    layer, theta = MCPLayer(families.lane_change()), families.sample_merge(count)
    layer(theta[:8])
    before = peak_megabytes()
    time, solution = best_of(1, lambda: layer(theta))
    beyond = peak_megabytes() - before - solution.z.nbytes / 2**20
    assert judges.lane_change_residual(solution.z[-1000:], theta[-1000:]).max() <= 1e-8
    return {
        "games": count,
        "solved": int(solution.solved.sum()),
        "seconds": time / 1e3,
        "MB beyond the results": beyond,
    }


def _repeated(backend: str, calls: int) -> dict[str, Any]:
    theta = torch.tensor([[-1.0], [2.0], [torch.nan]], requires_grad=True)

    def new_layer() -> MCPLayer:
        return MCPLayer(relu(), backend=backend, on_failure="ignore")

    def growth(layer: Callable[[], MCPLayer], count: int) -> float:
        peaks = []
        for repeats in (count // 10, count):
            for _ in range(repeats):
                assert torch.autograd.grad(layer()(theta).z.sum(), theta)[0].sum() == 1
            gc.collect()
            peaks.append(peak_megabytes())
        return peaks[1] - peaks[0]

    one = new_layer()
    return {
        "backend": backend,
        f"{calls:,} calls": growth(lambda: one, calls),
        f"{calls // 10:,} new layers": growth(new_layer, calls // 10),
    }
