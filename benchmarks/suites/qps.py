"""Dense QPs, a lasso and a cone program, forward and backward, beside the other layers, on all
cores. Then QPs beside the solvers that have no derivative.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_mcp import families

from .. import beside_solvers, references
from ..measure import Table, as_standard_qp, best_of
from ..peers import corners, qp

Solve = Callable[..., Tensor]


def run(config: Any) -> Iterator[Table]:
    for n, m, batch in config.sizes:
        drawn = families.sample_dense_qp(batch, n, m)
        params = [x.clone().requires_grad_() for x in as_standard_qp(*drawn)]
        layers = {"torch_mcp": qp.ours} | {name: qp.PEERS[name] for name in config.peers}
        makers = {name: functools.partial(make, n, m) for name, make in layers.items()}
        rows = _compare(makers, params, references.qp(*params), config)
        title = f"{batch} dense {n}x{m} QPs, milliseconds"
        yield Table(f"qps_{n}x{m}", title, rows, ["forward", "backward"])
    for kind, n, m, batch in config.corners:
        generator = torch.Generator().manual_seed(0)
        params = [
            torch.randn(batch, *shape, generator=generator, dtype=torch.float64).requires_grad_()
            for shape in ((m, n), (m,))
        ]
        peers = {name: corners.PEERS[name] for name in config.peers if name in corners.PEERS}
        layers = {"torch_mcp": corners.ours} | peers
        makers = {name: functools.partial(make, kind, n, m) for name, make in layers.items()}
        if kind == "lasso":
            makers["torch_mcp, lifted by hand"] = functools.partial(corners.by_hand, n, m)
        rows = _compare(makers, params, getattr(references, kind)(*params), config)
        title = f"{batch} {kind} problems with {n} variables and {m} rows of data, milliseconds"
        yield Table(f"{kind}_{n}x{m}", title, rows, ["forward", "backward"])
    yield from beside_solvers.run(config)


def _compare(
    makers: dict[str, Callable[[], Solve]], params: list[Tensor], reference: Tensor, config: Any
) -> list[dict[str, Any]]:
    """A row for each layer that is installed. The first is ours."""
    exact = reference.detach(), torch.autograd.grad(reference.square().sum(), params[1])[0]
    rows = []
    for name, make in makers.items():
        try:
            solve = make()
        except ImportError:
            print(f"Skipping {name}, which is not installed.")
            continue
        # The slowest layer gets a part of the batch, and its time is scaled up.
        part = slice(config.cvxpylayers_batch if name == "cvxpylayers" else None)
        some, right = [x[part] for x in params], [x[part] for x in exact]
        rows.append(_time(name, solve, some, right, config.repeats, len(reference) / len(some[0])))
    for row in rows:
        ours = rows[0]["forward"] + (rows[0]["backward"] if "backward" in row else 0)
        row["times ours"] = (row["forward"] + row.get("backward", 0)) / ours
    return rows


def _time(
    name: str, solve: Solve, params: list[Tensor], exact: Any, repeats: int, scale: float
) -> dict[str, Any]:
    forwards, backwards = [], []
    for _ in range(repeats + 1):  # the first includes any set-up
        fresh = [x.detach().clone().requires_grad_() for x in params]
        time, x = best_of(1, lambda: solve(*fresh))  # noqa: B023
        forwards.append(scale * time)
        if x.requires_grad:
            backwards.append(scale * best_of(1, x.square().sum().backward)[0])
    row = {"layer": name, "forward": min(forwards)}
    if backwards:
        row["backward"] = min(backwards)
    row["largest error in x"] = (x.detach() - exact[0]).abs().max().item()
    if backwards:
        errors = (fresh[1].grad - exact[1]).norm(dim=1) / exact[1].norm(dim=1)
        row["median gradient error"] = errors.nanmedian().item()
    return row
