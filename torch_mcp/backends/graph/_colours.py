"""Colours for agents, so that no two of a pair have the same."""

from collections.abc import Sequence

import numpy as np

from ...compiler.ir._kernels import Indices
from ..native._compile import run_loop


def colour_groups(sizes: Indices, kinds: Sequence[tuple[Indices, Indices]]) -> Indices:
    """Agents lie group by group. Each kind of pair has its groups, and its ends in those."""
    firsts = np.cumsum(sizes) - sizes
    ends = np.concatenate([firsts[groups] + own for groups, own in kinds], 1)
    later = ends.max(0)
    order = np.argsort(later, kind="stable")
    count = int(sizes.sum())
    starts = np.searchsorted(later[order], np.arange(count + 1))
    colours = np.empty(count, np.int64)
    run_loop(_colour, count, starts, ends.min(0)[order], colours, np.full(count + 1, -1))
    return colours


def _colour(
    count: int, starts: Indices, earlier: Indices, colours: Indices, taken: Indices
) -> None:
    """Each takes the first colour that none of its earlier neighbours has."""
    for agent in range(count):
        for k in range(starts[agent], starts[agent + 1]):
            taken[colours[earlier[k]]] = agent
        colour = 0
        while taken[colour] == agent:
            colour += 1
        colours[agent] = colour
