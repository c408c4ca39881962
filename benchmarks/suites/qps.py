"""Dense QPs, forward and backward, beside the other layers, on all cores."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from tests.problems import judges
from torch_mcp import QP, MCPLayer, families

from ..measure import Table, as_standard_qp, best_of
from ..peers import qp


def run(config: Any) -> Iterator[Table]:
    for n, m, batch in config.sizes:
        drawn = families.sample_dense_qp(batch, n, m)
        params = [x.clone().requires_grad_() for x in as_standard_qp(*drawn)]
        reference = MCPLayer(QP(n, m), tol=1e-11)(*params)
        assert judges.random_qp_residual(reference.z, *drawn).max() <= 1e-10
        exact = reference.x.detach(), torch.autograd.grad(reference.x.square().sum(), params[1])[0]
        rows = [_time("torch_mcp", qp.ours(n, m), params, exact, config.repeats)]
        for name in config.peers:
            try:
                solve = qp.PEERS[name](n, m)
            except ImportError:
                print(f"Skipping {name}, which is not installed.")
                continue
            # The slowest layer gets a part of the batch, and its time is scaled up.
            part = slice(config.cvxpylayers_batch if name == "cvxpylayers" else None)
            some = [x[part].detach().requires_grad_() for x in params]
            rows.append(
                _time(
                    name,
                    solve,
                    some,
                    [x[part] for x in exact],
                    config.repeats,
                    batch / len(some[0]),
                )
            )
        for row in rows:
            ours = rows[0]["forward"] + (rows[0]["backward"] if "backward" in row else 0)
            row["times ours"] = (row["forward"] + row.get("backward", 0)) / ours
        yield Table(
            f"qps_{n}x{m}",
            f"{batch} dense {n}x{m} QPs, milliseconds",
            rows,
            ["forward", "backward"],
        )


def _time(
    name: str, solve: qp.Solve, params: list[Tensor], exact: Any, repeats: int, scale: float = 1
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
        row["median gradient error"] = errors.median().item()
    return row
