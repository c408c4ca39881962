"""Telling the caller, once a call, of agents that failed or are in doubt."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import warn
from ..compat._pytorch import transforms_suspended
from ..compiler.ir._kernels import Indices
from ..layer._report import DOUBTS, advice_on_jumps
from ..results._solution import SolveError, SolveWarning
from ..results._status import Status
from ..runtime._run import Run
from ._backends import GroupBackends
from ._graph import Groups
from ._large import read_plans
from ._solution import CrowdSolution

_GIVEN_UP = (
    "{} could not settle their meetings, and were held where they were. The others in their groups "
    "are solved given those plans."
)


class Solved(NamedTuple):
    groups: Groups
    run: Run


def report(solved: Sequence[Solved], solution: CrowdSolution, raises: bool) -> None:
    """Under `vmap` an agent counts with the worst of its outcomes."""
    status, doubts, given_up = np.zeros((3, sum(len(x.groups.agents) for x in solved)), np.int64)
    with transforms_suspended():
        for groups, run in solved:
            if run.unsettled:
                words = run.results[:4].reshape(4, -1, len(groups.sizes)).max(1)
                status[groups.agents] = words[0].repeat(groups.sizes)
                doubts[groups.agents] = words[3].repeat(groups.sizes)
            given_up[groups.agents] = _given_up(groups, run)
    given_up *= status <= Status.SOLVED_TO_ROUNDING
    status[given_up > 0] = Status.STALLED
    failed = status > Status.SOLVED_TO_ROUNDING
    lines = []
    if failed.any():
        lines += [
            f"{failed.sum()} of {len(status)} agents were not solved. Their gradient is zero."
        ]
    for kind in map(Status, np.unique(status[failed])):
        lines += [f"{_some(status == kind, kind.name)}: {kind.message}"]
    lines += [_GIVEN_UP.format(given_up.sum())] * bool(given_up.any())
    if (failed & (status <= Status.DIVERGED)).any():
        jumps = (jump for _, run in solved for jump in run.backends.model.jumps)
        lines += advice_on_jumps(list(dict.fromkeys(jumps)))
    for doubt, (name, advice) in DOUBTS.items():
        if (among := doubts & doubt > 0).any():
            lines += [f"{_some(among, f'are in groups that are solved but {name}')}. {advice}"]
    if raises and failed.any():
        raise SolveError("\n".join(lines), solution)
    if lines:
        warn("\n".join(lines), SolveWarning)


def _given_up(groups: Groups, run: Run) -> Indices | int:
    if not isinstance(run.backends, GroupBackends):
        return 0
    copies = run.batch // len(groups.sizes)
    flags = read_plans(run.backends.arrangement, run.z, np.tile(groups.sizes, copies))[1]
    return flags.numpy().reshape(copies, -1).max(0)


def _some(among: np.ndarray, what: str) -> str:
    return f"{among.sum()} {what}, first agents {np.flatnonzero(among)[:5].tolist()}"
