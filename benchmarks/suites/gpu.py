"""The layer on a GPU: forward and backward beside the CPU and other QP layers, and then the
paper's sweeps of batch and size.
"""

import functools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from examples.experiments import devices
from tests.problems import judges
from torch_mcp import QP, MCPLayer, Status, families

from .. import control_tasks, references
from ..control_tasks import Task
from ..measure import Table, checked_count
from ..peers import gpu_qp
from . import paper
from .paper import REFUSALS, Family, refusal

Row = dict[str, Any]
_DEFAULT_TOL = MCPLayer(QP(1)).tol


def _lane_game(horizon: int) -> Family:
    return paper.game(horizon)._replace(sample=lambda batch: (families.sample_merge(batch),))


def _control(task: Task, horizon: int) -> Family:
    task = task._replace(horizon=horizon)

    def sample(batch: int) -> tuple[Tensor, ...]:
        return task.sample(batch)[:, None], torch.tensor(task.weights, dtype=torch.float64)

    return Family(control_tasks.as_game(task), sample, functools.partial(_control_residual, task))


def _control_residual(task: Task, z: Tensor, starts: Tensor, _: Tensor) -> Tensor:
    """From the Lagrangian in plain PyTorch. `z` is the states, controls and multipliers."""
    state_count = task.horizon * len(task.weights)
    limits = torch.tensor(task.limits, dtype=torch.float64).repeat(task.horizon)
    step = torch.func.vmap(functools.partial(task.step, control_tasks.TORCH))

    def lagrangian(plan: Tensor, multipliers: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        states, controls = (x.view(task.horizon, -1) for x in plan.tensor_split([state_count]))
        defects = (states - step(torch.cat([start, states[:-1]]), controls)).flatten()
        return control_tasks.cost(task, states, controls) - multipliers @ defects, defects

    conditions = torch.func.vmap(torch.func.grad(lagrangian, has_aux=True))
    f = torch.cat(conditions(z[:, :-state_count], z[:, -state_count:], starts), dim=1)
    free = z.new_full((state_count,), math.inf)
    upper = torch.cat([free, limits, free])
    return judges.residual(f, z, -upper, upper)


# Each takes a horizon, or a QP's number of variables.
FAMILIES: dict[str, Callable[[int], Family]] = {
    "lane_game": _lane_game,
    "rigid_body": functools.partial(_control, control_tasks.RIGID_BODY),
    "quadrotor": functools.partial(_control, control_tasks.TASKS["quadrotor"]),
    "qp": paper.dense_qp,
}


def run(config: Any) -> Iterator[Table]:
    try:
        device = devices.usable(config.device)
    except ValueError as error:
        print(f"Skipping the gpu suite: suite.device={error}")
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)  # the one that `best_of` waits for
    place = "GPU" if device.type == "cuda" else device.type
    designs: dict[str, Any] = {"CPU": {"device": torch.device("cpu")}}
    designs |= {f"{place} {name}": {"device": device, "backend": name} for name in config.backends}

    rows = [row for case in config.problems for row in _rows(*case, designs, place, device, config)]
    yield Table("layers", "Forward and backward, median milliseconds", rows)
    yield from (table for table in paper.sweeps(config, designs, may_refuse=True) if table.rows)


def _rows(
    name: str,
    size: int,
    batch: int,
    designs: dict[str, Any],
    place: str,
    device: torch.device,
    config: Any,
) -> Iterator[Row]:
    """Each design at the default tolerance. For QPs, each again beside the peers at theirs."""
    family = FAMILIES[name](size)
    params = family.sample(batch)
    is_qp = name == "qp"
    exact = _exact_qp(params, config.compared) if is_qp else None
    case = {"problem": f"qp, {size}x{size // 2}" if is_qp else f"{name}, T={size}", "batch": batch}
    for tol in (_DEFAULT_TOL, config.peer_tol) if is_qp else (_DEFAULT_TOL,):
        for label, design in designs.items():
            row = _ours(family, params, exact, tol, config, **design)
            yield {**case, "tol": tol, "solver": label, **row}
    for peer in config.peers if is_qp else ():
        row = _peer(peer, [x.to(device) for x in params], exact, config)
        yield {**case, "tol": config.peer_tol, "solver": f"{place} {peer}", **row}


def _ours(
    family: Family,
    params: tuple[Tensor, ...],
    exact: tuple[Tensor, Tensor] | None,
    tol: float,
    config: Any,
    device: torch.device,
    backend: str = "auto",
) -> Row:
    moved = [x.to(device) for x in params]
    solution = None

    def solve(*given: Tensor) -> Tensor:
        nonlocal solution
        solution = layer(*given)
        return solution.z if exact is None else solution.x

    try:
        layer = MCPLayer(family.problem, tol=tol, backend=backend, on_failure="ignore")
        row, x, gradient = _time(gpu_qp.by_autograd(solve, moved), device, config)
    except REFUSALS as error:
        return {"forward": refusal(error)}
    residual = family.residual(solution.z.detach().cpu(), *params)
    row["solved"] = checked_count(solution.status.cpu() == Status.SOLVED, residual, tol)
    row["backend"] = layer.explain(*moved).partition("backend: ")[2].partition(",")[0]
    return row if exact is None else row | _errors(x, gradient, exact)


def _peer(name: str, params: list[Tensor], exact: tuple[Tensor, Tensor], config: Any) -> Row:
    try:
        passes = gpu_qp.PEERS[name](params, config.peer_tol)
        row, x, gradient = _time(passes, params[0].device, config)
    except REFUSALS as error:
        return {"forward": refusal(error)}
    return row | _errors(x, gradient, exact)


def _time(passes: gpu_qp.Passes, device: torch.device, config: Any) -> tuple[Row, Any, Any]:
    """The times, the answer and the gradient. A slow solver is repeated less often."""
    forwards, backwards = [], []
    for _ in range(1 + config.repeats):
        start = devices.now(device)
        x, record = passes.forward()
        middle = devices.now(device)
        gradient = passes.backward(record)
        backwards.append(devices.now(device) - middle)
        forwards.append(middle - start)
        if sum(forwards[1:] + backwards[1:]) > config.seconds:
            break
    row = {
        "forward": 1e3 * statistics.median(forwards[1:]),
        "backward": 1e3 * statistics.median(backwards[1:]),
        "first call, s": forwards[0] + backwards[0],
    }
    return row, x, gradient


def _exact_qp(params: tuple[Tensor, ...], count: int) -> tuple[Tensor, Tensor]:
    """Of the first `count` QPs: the answers, and the gradients of their sums by `h`."""
    passes = gpu_qp.by_autograd(references.qp, [x[:count] for x in params])
    x, record = passes.forward()
    return x, passes.backward(record)


def _errors(x: Any, gradient: Any, exact: tuple[Tensor, Tensor]) -> Row:
    exact_x, exact_gradient = exact
    x, gradient = (_on_host(found)[: len(exact_x)] for found in (x, gradient))
    errors = (gradient - exact_gradient).norm(dim=1) / exact_gradient.norm(dim=1).clamp(min=1)
    return {
        "largest error in x": (x - exact_x).abs().max().item(),
        "median gradient error": errors.nan_to_num(math.inf, math.inf).median().item(),
    }


def _on_host(array: Any) -> Tensor:
    return (array if isinstance(array, Tensor) else torch.from_dlpack(array)).cpu()
