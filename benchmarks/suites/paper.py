"""The experiments of the MixedComplementarityProblems.jl paper, on both of its families.

"paper" is that design on this machine: `method="homotopy", backend="klu"`.
"""

import functools
import itertools
import os
import statistics
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tests.problems import judges
from torch_mcp import QP, MCPLayer, Status, families

from ..measure import Table, as_standard_qp, best_of, checked_count, threads

DESIGNS = {"ours": {}, "paper": {"method": "homotopy", "backend": "klu"}}
REFUSALS = ImportError, RuntimeError, ValueError  # of a solver that is missing, or cannot go on


class Family(NamedTuple):
    problem: Any
    sample: Callable[[int], tuple[Tensor, ...]]
    residual: Callable[..., Tensor]


def game(horizon: int) -> Family:
    return Family(
        families.lane_change(horizon),
        lambda batch: (families.sample_road(batch),),
        judges.lane_change_residual,
    )


def sparse_qp(n: int) -> Family:
    sample = functools.partial(families.sample_sparse_qp, n=n, m=n // 2)
    return Family(families.random_qp(n, n // 2), sample, judges.random_qp_residual)


def dense_qp(n: int) -> Family:
    def sample(batch: int) -> tuple[Tensor, ...]:
        return as_standard_qp(*families.sample_dense_qp(batch, n, n // 2))

    def residual(z: Tensor, P: Tensor, q: Tensor, G: Tensor, h: Tensor) -> Tensor:
        return judges.random_qp_residual(z, P, -G, -h, -q)

    return Family(QP(n, n // 2), sample, residual)


def refusal(error: Exception) -> str:
    """A table's cell for a solver that gave no answer."""
    reason = textwrap.shorten(str(error).replace("|", "/"), 160, placeholder=" ...")
    return f"no result ({type(error).__name__}: {reason})"


def clear(
    family: Family, batch: int, tol: float, designs: dict[str, Any], may_refuse: bool = False
) -> dict[str, Any]:
    """Each design's milliseconds for the batch and how many it solves, or why it refuses."""
    params, row = family.sample(batch), {}
    for name, options in designs.items():
        options = dict(options)
        device = options.pop("device", "cpu")
        moved = [x.to(device) for x in params]
        try:
            layer = MCPLayer(family.problem, tol=tol, on_failure="ignore", **options)
            layer(*(x[:1] for x in moved))
            row[name], solution = best_of(3, functools.partial(layer, *moved))
        except REFUSALS as error:
            if not may_refuse:
                raise
            row[name] = refusal(error)
            continue
        residual = family.residual(solution.z.cpu(), *params)
        row[f"{name} solved"] = checked_count(solution.status.cpu() == Status.SOLVED, residual, tol)
    return row


def sweeps(config: Any, designs: dict[str, Any], may_refuse: bool = False) -> Iterator[Table]:
    def table(name: str, title: str, axis: str, cases: Any) -> Table:
        rows = [
            {axis: x, **clear(family, batch, config.tol, designs, may_refuse)}
            for x, family, batch in cases
        ]
        return Table(name, f"{title}, milliseconds", rows, list(designs))

    for name, family in (("game", game(10)), ("qp", sparse_qp(32))):
        yield table(
            f"batch_{name}",
            f"Batch size ({name})",
            "batch",
            [(b, family, b) for b in config.batches],
        )
    size = config.sweep_batch
    yield table(
        "horizon", f"Horizon, {size} games", "T", [(T, game(T), size) for T in config.horizons]
    )
    yield table(
        "size", f"Size, {size} sparse QPs", "n", [(n, sparse_qp(n), size) for n in config.sizes]
    )


def run(config: Any) -> Iterator[Table]:
    both = {"game": game(10), "QP": sparse_qp(32)}
    rows = [_one_at_a_time(name, family, config) for name, family in both.items()]
    yield Table(
        "single",
        f"{config.singles} instances one at a time, median milliseconds",
        rows,
        list(DESIGNS),
    )
    rows = [
        {"family": name, **clear(family, config.batch, config.tol, DESIGNS)}
        for name, family in both.items()
    ]
    yield Table(
        "throughput", f"{config.batch} instances on all cores, milliseconds", rows, list(DESIGNS)
    )
    counts = [2**k for k in range((os.cpu_count() or 1).bit_length())]
    rows = [{"threads": count} for count in counts]
    kinds, batch = both | {"dense QP": dense_qp(32)}, config.get("thread_batch", config.batch)
    for name, family in kinds.items():
        times = _on_threads(counts, family, batch, config)
        for row, column in zip(rows, times.T, strict=True):
            row[name] = column.median().item()
            row[f"{name} speed-up"] = (times[:, 0] / column).median().item()
    yield Table("threads", f"{batch} instances, milliseconds", rows, list(kinds))
    yield _training_on_threads(counts, config.batch)
    yield from sweeps(config, DESIGNS)


def _on_threads(counts: list[int], family: Family, batch: int, config: Any) -> Tensor:
    """Milliseconds by round and count. The counts take turns, so that a busy spell hits all."""
    params = family.sample(batch)
    layer = MCPLayer(family.problem, tol=config.tol, on_failure="ignore")
    expected, times = layer(*params), torch.empty(15, len(counts))
    checked_count(
        expected.status == Status.SOLVED, family.residual(expected.z, *params), config.tol
    )
    for round_ in times:
        for k, count in enumerate(counts):
            with threads(count):
                round_[k], solution = best_of(1, functools.partial(layer, *params))
            assert torch.equal(solution.status, expected.status)
    return times


def _training_on_threads(counts: list[int], batch: int) -> Table:
    """Steps follow each other, so each pass finds PyTorch's threads as a loss leaves them."""
    layer = MCPLayer(families.lane_change(10))
    theta = families.sample_merge(batch).requires_grad_()
    times = torch.empty(len(counts), 10, 5, 2)
    for round_, k in itertools.product(range(10), range(len(counts))):
        with threads(counts[k]):
            for step in times[k, round_]:
                step[0], solution = best_of(1, functools.partial(layer, theta))
                step[1], _ = best_of(1, solution.z.sum().backward)
    medians = times.flatten(1, 2).median(1).values.tolist()
    rows = [
        {"threads": count, "forward": forward, "backward": backward}
        for count, (forward, backward) in zip(counts, medians, strict=True)
    ]
    return Table("training", f"{batch} games, milliseconds", rows, ["forward", "backward"])


def _one_at_a_time(name: str, family: Family, config: Any) -> dict[str, Any]:
    params, row = family.sample(config.singles), {"family": name}
    for design, options in DESIGNS.items():
        layer = MCPLayer(family.problem, tol=config.tol, on_failure="ignore", **options)
        runs = [best_of(1, functools.partial(layer, *one)) for one in zip(*params, strict=True)]
        z, status = (torch.stack([getattr(s, field) for _, s in runs]) for field in ("z", "status"))
        row[design] = statistics.median(time for time, _ in runs)
        row[f"{design} solved"] = checked_count(
            status == Status.SOLVED, family.residual(z, *params), config.tol
        )
    return row
