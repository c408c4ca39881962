"""Who meets whom: the checks on `pairs`, and the connected groups as batches of instances."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..compat._pytorch import is_batched, outside_transforms, plain_copy
from ..compiler.ir._kernels import Indices

FEW = 6  # agents. A group of so many is solved as a game among all its pairs


class Edges(NamedTuple):
    """One kind of pair in a batch of groups, group by group."""

    groups: Indices  # of each, as a place in the batch
    columns: Indices  # in the caller's `pairs`
    ends: Indices  # (2, edges): the agents' places in their group

    def counts(self, batch: int) -> Indices:
        return np.bincount(self.groups, minlength=batch)


class Groups(NamedTuple):
    """Of like sizes. Agents keep their order."""

    agents: Indices  # group by group
    sizes: Indices
    paid: Edges
    shared: Edges  # of each unordered pair, the first column that has it
    is_small: bool

    def one(self, k: int) -> "Groups":
        first = self.sizes[:k].sum()
        kinds = []
        for groups, columns, ends in self.paid, self.shared:
            is_own = groups == k
            kinds.append(Edges(0 * groups[is_own], columns[is_own], ends[:, is_own]))
        agents = self.agents[first : first + self.sizes[k]]
        return Groups(agents, self.sizes[k : k + 1], kinds[0], kinds[1], self.is_small)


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
    if is_batched(found):
        raise NotImplementedError(
            "pairs cannot differ under vmap. Pass the graphs as the parts of one instead."
        )
    return found


def read_columns(pairs: Tensor, count: int) -> Indices:
    with outside_transforms():
        i, j = columns = plain_copy(pairs).cpu().long().numpy()
    if columns.size and not 0 <= columns.min() <= columns.max() < count:
        raise ValueError(
            f"pairs must hold the numbers of the {count} agents, from 0 to {count - 1}, but runs "
            f"from {columns.min()} to {columns.max()}."
        )
    for k in np.flatnonzero(i == j)[:1]:
        raise ValueError(f"Column {k} of pairs has agent {i[k]} twice. Remove such loops.")
    return columns


def find_groups(columns: Indices, count: int, pays: bool, shares: bool) -> Iterator[Groups]:
    """The smallest come first. Small groups are batched by their size, and large ones within a
    factor of two. One in which an agent pays twice for another counts as large.
    """
    i, j = columns = columns[:, : None if pays or shares else 0]
    links = scipy.sparse.csr_array((np.ones(len(i)), (i, j)), (count, count))
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    sizes = np.bincount(labels)
    is_large = sizes > FEW
    if pays and links.nnz < len(i):
        is_large[labels[links.tocoo().row[links.data > 1]]] = True
    classes = np.where(is_large, FEW + np.ceil(np.log2(sizes)).astype(np.int64), sizes)
    order = np.argsort(labels, kind="stable")
    places = np.empty(count, np.int64)
    places[order] = ranks(sizes)
    paid = np.arange(len(i) * pays)
    keys = (np.minimum(i, j) * count + np.maximum(i, j))[: None if shares else 0]
    shared = np.sort(np.unique(keys, return_index=True)[1])
    kinds = [x[np.argsort(labels[i[x]], kind="stable")] for x in (paid, shared)]
    for kind in np.unique(classes):
        is_chosen = classes == kind
        numbers = np.cumsum(is_chosen) - 1
        own = [x[is_chosen[labels[i[x]]]] for x in kinds]
        edges = [Edges(numbers[labels[i[x]]], x, places[columns[:, x]]) for x in own]
        agents = order[is_chosen[labels[order]]]
        yield Groups(agents, sizes[is_chosen], edges[0], edges[1], bool(kind <= FEW))


def ranks(counts: Indices) -> Indices:
    """The place of each item in its run, for runs of these lengths."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
