"""A scene's groups as prepared calls, one for each batch of like groups, with one deadline."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..backends.native._clock import now
from ..compiler.tracing._trace import CPU
from ..layer._batch import Batch
from ..layer._devices import moved
from ..layer._prepared import Choices, PreparedCall
from ..results._solution import Solution
from ..results._status import Status
from ._backends import GroupBackends
from ._compiled import Problems
from ._graph import Groups
from ._large import read_large, read_plans
from ._report import Solved, report
from ._rules import Rules
from ._scene import Scene
from ._small import read_small
from ._solution import CrowdSolution


def solve_scene(
    rules: Rules, problems: Problems, choices: Choices, scene: Scene, batches: Iterable[Groups],
    dtype: torch.dtype,
) -> CrowdSolution:  # fmt: skip
    began = now() - problems.set_up_time
    home = scene.initial_state.device
    motion = rules.horizon * rules.state_size
    width = motion + rules.horizon * rules.control_size
    none = scene.initial_state.new_zeros(0, dtype=dtype)
    fields = [[none.view(0, width), none.long(), none, none.long(), none.long()]]
    solved = []
    for groups, batch in _read(rules, problems, choices, scene, batches):
        prepared = PreparedCall(batch.outline, choices)
        solution, call = prepared.solve(batch.inputs, batch.start, began + problems.set_up_time)
        began = call.began - problems.set_up_time
        solved.append(Solved(groups, call))
        fields.append(moved(_by_agent(groups, batch, solution, width, dtype), home))
    agents = np.concatenate([np.zeros(0, np.int64), *(x.groups.agents for x in solved)])
    order = np.argsort(agents)
    plans, *rest = (scene.rows(torch.cat(own), order) for own in zip(*fields, strict=True))
    states = plans[:, :motion].unflatten(1, (rules.horizon, rules.state_size))
    controls = plans[:, motion:].unflatten(1, (rules.horizon, rules.control_size))
    if (given := scene.given_controls) is not None:
        is_solved = rest[0][:, None, None] <= int(Status.SOLVED_TO_ROUNDING)
        followed = given.where(is_solved, given.detach().nan_to_num(0.0, 0.0, 0.0))
        controls = controls.where(given.isnan(), followed.to(dtype))
    result = CrowdSolution(states, controls, *rest)
    if choices.on_failure != "ignore":
        report(solved, result, raises=choices.on_failure == "raise")
    return result


def _read(
    rules: Rules, problems: Problems, choices: Choices, scene: Scene, batches: Iterable[Groups]
) -> Iterator[tuple[Groups, Batch]]:
    on_host = None
    for groups in batches:
        if groups.is_small:
            yield groups, read_small(rules, problems, scene, groups, choices.backend)
            continue
        on_host = on_host or scene.on(CPU)
        if (batch := read_large(rules, problems, on_host, groups)) is not None:
            yield groups, batch
        for one in map(groups.one, range(0 if batch else len(groups.sizes))):
            yield one, read_small(rules, problems, on_host, one, "auto")


def _by_agent(
    groups: Groups, batch: Batch, solution: Solution, width: int, dtype: torch.dtype
) -> list[Tensor]:
    """The plans, and then the other fields of a `CrowdSolution`."""
    owners = np.repeat(np.arange(len(groups.sizes)), groups.sizes)
    rows = torch.from_numpy(owners).to(solution.z.device, non_blocking=True)
    of_groups = solution.status, solution.residual, solution.iterations, solution._doubts
    status, residual, iterations, doubts = (x[rows] for x in of_groups)
    if isinstance(backends := batch.outline.backends, GroupBackends):
        plans, is_given_up = read_plans(backends.arrangement, solution.z, groups.sizes)
        is_given_up = is_given_up & (status <= int(Status.SOLVED_TO_ROUNDING))
        status = status.masked_fill(is_given_up, Status.STALLED)
        residual = residual.masked_fill(is_given_up, torch.inf)
        plans = plans.where(~is_given_up[:, None], plans.detach())
    else:
        plans = solution.z[:, : groups.sizes[0] * width].reshape(-1, width)
    largest = torch.finfo(dtype).max
    if plans.dtype != dtype:
        plans = plans.clamp(-largest, largest).to(dtype)
    return [plans, status, residual.to(dtype), iterations, doubts]
