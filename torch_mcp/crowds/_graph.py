"""Who meets whom: the checks on `pairs`, the connected groups, and who holds each multiplier."""

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor


class Graph(NamedTuple):
    """Each agent has `slots` for the multipliers of pairs. The one with fewer pairs holds them."""

    groups: Tensor  # of each agent
    pairs: Tensor
    shared: Tensor  # of each unordered pair, the first column that has it
    holders: Tensor  # of those: the agent's number times `slots`, plus the slot's
    slots: int

    def select(self, agents: Tensor) -> tuple["Graph", Tensor, Tensor]:
        """Whole groups, in order, with masks of the columns and of the shared pairs that remain."""
        numbers = torch.full_like(self.groups, -1).index_copy(0, agents, torch.arange(len(agents)))
        is_kept, slots = numbers[self.pairs[0]] >= 0, max(self.slots, 1)
        is_shared = is_kept[self.shared]
        holders = self.holders[is_shared]
        graph = Graph(
            self.groups[agents].unique(return_inverse=True)[1], numbers[self.pairs[:, is_kept]],
            (is_kept.cumsum(0) - 1)[self.shared[is_shared]],
            numbers[holders // slots] * slots + holders % slots, self.slots,
        )  # fmt: skip
        return graph, is_kept, is_shared

    def gather(self, values: Tensor, kind: str) -> Tensor:
        """The "sum" or "amax" over each agent's group, along the last dimension."""
        index = self.groups.expand_as(values)
        return values.scatter_reduce(-1, index, values, kind, include_self=False).gather(-1, index)


def as_pairs(pairs: object) -> Tensor:
    """With its type and shape checked, but nothing copied."""
    try:
        found = torch.as_tensor(pairs.copy() if isinstance(pairs, np.ndarray) else pairs)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"pairs must be a tensor of integers, got {type(pairs).__name__}."
        ) from None
    is_integer = not (found.is_floating_point() or found.is_complex() or found.dtype == torch.bool)
    if found.layout != torch.strided or (found.numel() and not is_integer):
        raise TypeError(
            f"pairs must be dense integers, got {found.layout} {found.dtype}. Convert it."
        )
    if found.ndim != 2 or len(found) != 2:
        raise ValueError(
            f"pairs must have shape (2, pairs), a column (i, j) each, got {tuple(found.shape)}."
        )
    return found


def read_graph(pairs: Tensor, count: int, has_constraints: bool) -> Graph:
    i, j = columns = pairs.cpu().long().contiguous().numpy()
    if columns.size and not 0 <= columns.min() <= columns.max() < count:
        raise ValueError(
            f"pairs must hold the numbers of the {count} agents, from 0 to {count - 1}, but runs "
            f"from {columns.min()} to {columns.max()}."
        )
    for k in np.flatnonzero(i == j)[:1]:
        raise ValueError(f"Column {k} of pairs has agent {i[k]} twice. Remove such loops.")
    links = scipy.sparse.coo_array((np.ones(len(i), bool), (i, j)), (count, count))
    groups = scipy.sparse.csgraph.connected_components(links, directed=False)[1].astype(np.int64)
    keys = (np.minimum(i, j) * count + np.maximum(i, j))[: None if has_constraints else 0]
    shared = np.sort(np.unique(keys, return_index=True)[1])
    i, j = columns[:, shared]
    degrees = np.bincount(np.r_[i, j], minlength=count)
    is_first = degrees[i] + (i + j + (i < j)) % 2 - 0.5 < degrees[j]  # ties go either way
    owners = torch.tensor(np.where(is_first, i, j))
    slots = 1 + max([-1, *(places := ranks(owners)).unique()[-1:].tolist()])
    return Graph(
        torch.tensor(groups),
        torch.tensor(columns),
        torch.tensor(shared),
        owners * slots + places,
        slots,
    )


def ranks(labels: Tensor) -> Tensor:
    """How many equal labels come before each."""
    ordered, order = labels.sort(stable=True)
    found = torch.arange(len(order)) - torch.searchsorted(ordered, ordered)
    return found.index_copy(0, order, found)
