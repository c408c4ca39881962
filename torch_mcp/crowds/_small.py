"""Groups as instances of one game, whose graph is part of the problem.

Small groups of one size share the game among all their pairs, in which a link of 0 leaves out a
pair that a group lacks. So a batch of them runs on lanes, or on a GPU, as any other does.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from ..layer._batch import Batch
from ..runtime._choice import Request
from ._compiled import Problems
from ._graph import Edges, Groups
from ._problems import Group, Links, Pairs
from ._rules import Rules
from ._scene import Scene, counted


def read_small(
    rules: Rules, problems: Problems, scene: Scene, groups: Groups, request: Request
) -> Batch:
    """A group that is not small must come alone, and gets a problem with its own pairs."""
    count = len(groups.sizes)
    agents = groups.agents.reshape(count, -1)
    size = agents.shape[1]
    kinds = groups.paid, groups.shared
    if groups.is_small:
        links = Links.complete(rules, size)
        slots = [_slots(*x, size) for x in zip(kinds, links, (False, True), strict=True)]
    else:
        links = Links._make(tuple(map(tuple, edges.ends.T.tolist())) for edges in kinds)
        slots = [np.arange(len(edges.columns)) for edges in kinds]
    given = scene.of_agents(agents)
    chooses = None if scene.given_controls is None else given[-1]
    for name, edges, pairs, places in zip(Links._fields, kinds, links, slots, strict=True):
        if pairs:
            signs, columns = _links(scene, edges, pairs, places)
            if chooses is not None:
                first, second = (scene.rows(chooses.T, x).T for x in np.array(pairs).T)
                signs = signs * counted(name, first, second).to(signs)
            given += scene.of_pairs(signs, columns)
    start = None if scene.start is None else scene.rows(scene.start, agents).flatten(1)
    make = functools.partial(Group, rules, scene.form, size, links)
    return problems.read((scene.form, size, links), make, given, start, request)


def _slots(edges: Edges, pairs: Pairs, is_unordered: bool, size: int) -> np.ndarray:
    """The place of each edge among the pairs."""
    table = np.zeros((size, size), np.int64)
    for slot, (i, j) in enumerate(pairs):
        table[i, j] = slot
    return (table + is_unordered * table.T)[edges.ends[0], edges.ends[1]]


def _links(
    scene: Scene, edges: Edges, pairs: Pairs, slots: np.ndarray
) -> tuple[Tensor, np.ndarray]:
    """With the columns of their data. A pair that is left out has that of the group's first."""
    count = edges.groups[-1] + 1
    firsts = edges.columns[np.searchsorted(edges.groups, np.arange(count))]
    columns = np.repeat(firsts[:, None], len(pairs), 1)
    columns[edges.groups, slots] = edges.columns
    ends = np.array(pairs).T
    signs = np.zeros(columns.shape, np.float32)
    signs[edges.groups, slots] = np.where(edges.ends[0] == ends[0, slots], 1, -1)
    state = scene.initial_state
    links = torch.from_numpy(signs).to(state.device, non_blocking=True).to(state.dtype)
    return links, columns
