"""What each row of the solver's tables wins: the instances that it is the first to settle."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch

from tests.problems import corners, degenerate
from torch_mcp import QP, MCPLayer, families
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
    wins, used, seat = Counter[tuple[int, int]](), {}, Schedule.seat

    def remember(schedule: Schedule, *call: Any) -> Any:
        links = seat(schedule, *call)
        used[links.address] = schedule.tasks, links.steps
        return links

    with mock.patch.object(Schedule, "seat", remember):
        yield wins
    for tasks, steps in used.values():
        for (row, _), count in zip(tasks, steps["wins"].tolist(), strict=True):
            wins[int(row.need), row.number] += count


def run(config: Any) -> Iterator[Table]:
    with counting() as wins:
        yield from convergence.run(config)
        _solve_others(config.batch, config.seed)
    rows = [
        {"need": need.name.lower(), "row": k, "strategy": row.name, "wins": wins[need, k]}
        for need, table in TABLES.items()
        for k, row in enumerate(table, 1)
    ]
    yield Table("strategies", "Instances that each row is the first to settle", rows)


def _solve_others(batch: int, seed: int) -> None:
    """The kinds that the convergence suite lacks: dense QPs, degenerate programs and corners."""
    torch.manual_seed(seed)
    programs = degenerate.sample(batch, 1, 1)
    cases = [
        (
            QP(degenerate.N, degenerate.M, degenerate.EQUALITIES),
            programs.as_qp(programs.q, programs.s),
        ),
        *((degenerate.curved_game(k), programs.as_game(programs.q, programs.s)) for k in (1, 2)),
        *((QP(16, m), as_standard_qp(*families.sample_dense_qp(batch, 16, m))) for m in (16, 32)),
        *((problem, [torch.randn(batch, 6).double()]) for problem, _ in corners.PROXIMAL.values()),
        (corners.network_task([16, 16], 10)[2], [torch.randn(batch, 1, 2).double()]),
    ]
    for problem, params in cases:
        layer = MCPLayer(problem, on_failure="ignore")
        layer(*(x * 1.05 for x in params), init=layer(*params))
