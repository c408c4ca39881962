"""Moving a trajectory game's solution one step on, as the start of the next plan."""

import functools

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..layer._arguments import Start
from ..results._parts import Part, Positions
from ..results._solution import Solution


def shifted(solution: Solution, resumes: bool, reset: Tensor | None) -> Start:
    z = solution._as_start(resumes)
    tables = map(torch.from_numpy, one_step_on(solution._parts, z.shape[-1]))
    first, second, shares = (x.to(z.device, non_blocking=True) for x in tables)
    moved = z.index_select(-1, first).lerp(z.index_select(-1, second), shares.to(z))
    return Start(moved, is_whole=True, slopes=solution._slopes, is_cold=reset)


@functools.lru_cache(maxsize=16)
def one_step_on(
    parts: tuple[Part, ...], size: int
) -> tuple[Positions, Positions, NDArray[np.float64]]:
    """The shifted z is `z[first] + shares * (z[second] - z[first])`.

    The last step is repeated, but states keep moving. A costate goes with the time at the start of
    a plan, and with the time that is left at its end. A later part that is a cycle overrules all
    that: its first step becomes its last.
    """
    first, second = np.arange(size), np.arange(size)
    shares = np.zeros(size)
    for part in (x for x in parts if len(x.shape) > 1 and x.name != "initial_states"):
        if part.pieces and part.pieces[0].key is not None:  # its rows follow as hidden parts
            continue
        table = part.positions()
        if part.name == "gains":
            table = table.reshape(len(table), -1)
        if part.name == "_cycle":
            first[table[..., -1, :]] = table[..., 0, :]
            shares[table] = 0.0
        if (steps := table.shape[-2]) > 1:
            first[table[..., :-1, :]] = table[..., 1:, :]
            if part.name in ("states", "_states"):
                second[table[..., -1, :]] = table[..., -2, :]
                shares[table[..., -1, :]] = -1.0
            elif part.name == "_costates":
                shares[table] = np.linspace(0, 1, steps)[:, None]
    states, starts = (
        [x.positions() for x in parts if x.name == name] for name in ("states", "initial_states")
    )
    for start, own in zip(starts, states, strict=False):
        first[start] = own[..., 0, :]
    return first, second, shares
