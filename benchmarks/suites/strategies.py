"""What each row of the solver's tables wins: the instances that it is the first to settle."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any
from unittest import mock

import torch

from tests.problems import corners, degenerate
from tests.problems.catalogue import trap
from torch_mcp import LCP, QP, MCPLayer, families
from torch_mcp.runtime import _strategies
from torch_mcp.runtime._schedule import Schedule

from ..measure import Table, as_standard_qp
from . import convergence

TABLES = {
    _strategies.Need.UNSOLVED: _strategies.SOLVING,
    _strategies.Need.INEXACT: _strategies.SHARPENING,
    _strategies.Need.SADDLE: _strategies.ESCAPING,
}


@contextlib.contextmanager
def counting() -> Iterator[Counter[tuple[int, int]]]:
    """By a row's need and its number in that table. It is filled in on leaving."""
    wins, used, context = Counter[tuple[int, int]](), {}, Schedule.context

    def remember(schedule: Schedule, *call: Any) -> Any:
        links = context(schedule, *call)
        used[links.address] = schedule.tasks, links.steps
        return links

    with mock.patch.object(Schedule, "context", remember):
        yield wins
    for tasks, steps in used.values():
        for (row, *_), count in zip(tasks, steps["wins"].tolist(), strict=True):
            wins[int(row.need), row.number] += count


def run(config: Any) -> Iterator[Table]:
    with counting() as wins:
        yield from convergence.run(config)
        _solve_others(config.batch, config.seed)
    rows = [
        {"need": need.name.lower(), "row": k, "strategy": _names(row), "wins": wins[need, k]}
        for need, table in TABLES.items()
        for k, row in enumerate(table, 1)
    ]
    yield Table("strategies", "Instances that each row is the first to settle", rows)


def _names(row: _strategies.Entry) -> str:
    return " or ".join(dict.fromkeys(setting.name for setting in row.settings.values()))


def _solve_others(batch: int, seed: int) -> None:
    """The kinds that the convergence suite lacks, each cold and then warm."""
    torch.manual_seed(seed)
    for problem, params in _others(batch):
        layer = MCPLayer(problem, on_failure="ignore")
        layer(*(x * 1.05 for x in params), init=layer(*params))
    MCPLayer(trap())(torch.rand(batch), init=[-40.0])


def _others(batch: int) -> Iterator[tuple[Any, Sequence[torch.Tensor]]]:
    def randn(*shape: int) -> torch.Tensor:
        return torch.randn(batch, *shape, dtype=torch.float64)

    for spread in (1, 2, 3):
        own = degenerate.sample(batch, 1, spread)
        yield QP(degenerate.N, degenerate.M, degenerate.EQUALITIES), own.as_qp(own.q, own.s)
        for players in (1, 2):
            yield degenerate.curved_game(players), own.as_game(own.q, own.s)
    for m in (16, 32):
        yield QP(16, m), as_standard_qp(*families.sample_dense_qp(batch, 16, m))
    box = torch.cat([torch.eye(8), -torch.eye(8)]).double()
    yield QP(8, 16), (randn(8, 8), randn(8) * (randn(8) > 0), box, box.abs().sum(1))
    yield LCP(12), (randn(12, 12), randn(12))
    for problem, _ in corners.PROXIMAL.values():
        yield problem, [randn(6) * 10 ** (2 * randn(1))]
    yield corners.network_task([32, 32], 20)[2], [randn(1, 2)]
