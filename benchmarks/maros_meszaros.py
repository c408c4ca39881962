"""Reading the Maros-Meszaros QPs, in the MATLAB format of qpsolvers/maros_meszaros_qpbenchmark."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import torch

from torch_mcp import QP, SparseValues

INFINITE = 9e19


@dataclass
class Instance:
    name: str
    problem: QP
    params: dict[str, Any]
    data: dict[str, Any]
    optimum: float

    def objective(self, x: Any) -> float:
        return 0.5 * x @ (self.data["P"] @ x) + self.data["q"] @ x + self.data["r"][0]

    def errors(self, x: torch.Tensor) -> tuple[float, float]:
        """The objective's relative error and the largest violation of a constraint."""
        point, data = x.numpy(), self.data
        objective = self.objective(point)
        rows = data["A"] @ point
        violation = max((data["l"] - rows).max(), (rows - data["u"]).max(), 0.0)
        return abs(objective - self.optimum) / max(abs(self.optimum), 1.0), violation


def read(folder: Path) -> Iterator[Instance]:
    table = folder / "optimal.csv"
    if not table.is_file():
        raise FileNotFoundError(f"maros_meszaros must be a folder with optimal.csv, got {folder}.")
    for row in csv.DictReader(table.read_text(encoding="utf-8-sig").splitlines()):
        yield load(folder / f"{row['name']}.mat", float(row["optimal_objective"]))


def load(path: Path, optimum: float = np.nan, bounds: bool = False) -> Instance:
    """The last rows are the variables' own limits, which `bounds` passes as such."""
    stored = scipy.io.loadmat(path)
    data = {name: stored[name].astype(float).ravel() for name in "qrlu"}
    data |= {name: scipy.sparse.csr_array(stored[name], dtype=float) for name in "PA"}
    count = len(data["l"]) - bounds * len(data["q"])
    A, low, high = (data[name][:count] for name in "Alu")
    equal = low == high
    above, below = ~equal & (high < INFINITE), ~equal & (low > -INFINITE)
    G, h = (
        scipy.sparse.vstack([A[above], -A[below]]),
        np.concatenate([high[above], -low[below]]),
    )
    problem = QP(A.shape[1], len(h), int(equal.sum()), bounds)
    blocks = {"P": data["P"], "q": data["q"], "G": G, "h": h, "A": A[equal], "b": high[equal]}
    for name, limits in ("lower", data["l"][count:]), ("upper", data["u"][count:]):
        blocks[name] = with_infinities(limits)
    params = {name: _as_parameter(blocks[name]) for name in problem.params}
    return Instance(path.stem, problem, params, data, optimum)


def with_infinities(limits: Any) -> Any:
    """The files write them as huge numbers."""
    return np.where(abs(limits) > INFINITE, np.copysign(np.inf, limits), limits)


def _as_parameter(block: Any) -> Any:
    if not scipy.sparse.issparse(block):
        return torch.tensor(block)
    block = block.tocoo()
    return SparseValues(
        torch.tensor(np.stack([block.row, block.col])), torch.tensor(block.data), block.shape
    )
