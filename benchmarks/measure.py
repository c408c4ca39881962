"""Timing, and the tables that suites return."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Any]:
    """The least of several times in milliseconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return 1e3 * min(times), result


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def peak_megabytes() -> float:
    """Of this process, on Linux. `getrusage` would count the parent's at the fork."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def as_standard_qp(M: Tensor, A: Tensor, b: Tensor, phi: Tensor) -> tuple[Tensor, ...]:
    """The samplers' QP as `P, q, G, h`."""
    return M, -phi, -A, -b


def checked_count(solved: Tensor, residual: Tensor, tol: float) -> int:
    """How many pass by the eager `residual`. A success that does not is an error."""
    if (false := solved & ~(residual <= tol)).any():
        raise AssertionError(f"{int(false.sum())} instances were wrongly reported solved")
    return int((residual <= tol).sum())


@dataclass
class Table:
    name: str
    title: str
    rows: list[dict[str, Any]]
    # To plot it: the columns to draw, against the first. Text makes bars, and numbers lines.
    plotted: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        columns = list(dict.fromkeys(key for row in self.rows for key in row))
        lines = [columns, ["---"] * len(columns)]
        lines += [[_cell(row.get(key, "")) for key in columns] for row in self.rows]
        return "\n".join([self.title, "", *(f"| {' | '.join(line)} |" for line in lines), ""])

    def plot(self, folder: Path) -> None:
        if not self.plotted or not self.rows:
            return
        figure = Figure((6.5, 4), layout="constrained")
        panel, first = figure.subplots(), next(iter(self.rows[0]))
        labels = [row[first] for row in self.rows]
        for k, column in enumerate(self.plotted):
            values = [
                v if isinstance(v := row.get(column), int | float) else torch.nan
                for row in self.rows
            ]
            if isinstance(labels[0], str):
                height = 0.8 / len(self.plotted)
                panel.barh(
                    [i + k * height for i in range(len(labels))], values, height, label=column
                )
                panel.set(
                    xscale="log",
                    yticks=range(len(labels)),
                    yticklabels=labels,
                    ylim=(len(labels), -0.6),
                )
            else:
                panel.loglog(labels, values, "o-", label=column)
                panel.set(xlabel=first, xticks=labels, xticklabels=labels)
                panel.set_xticks([], minor=True)
        if panel.patches:  # the shortest bar must not seem to be nothing
            panel.set_xlim(left=panel.get_xlim()[0] / 5)
        figure.suptitle(self.title, fontsize=10, wrap=True)
        figure.legend(loc="outside lower center", ncols=3)
        figure.savefig(folder / f"{self.name}.png", dpi=100)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """A layer with no parameters returns the default dtype."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
