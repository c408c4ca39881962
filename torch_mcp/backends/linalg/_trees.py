"""Compiled walks of an elimination tree. Matrices are the rows of a strict lower triangle."""

from typing import Any


def find_parents(starts: Any, columns: Any, parents: Any, ancestors: Any) -> None:
    """Liu's algorithm. Both results arrive filled with the size, which marks a root."""
    for i in range(len(parents)):
        for e in range(starts[i], starts[i + 1]):
            j = columns[e]
            while j < i:
                above, ancestors[j] = ancestors[j], i
                if above > i:
                    parents[j] = i
                j = above


def find_postorder(parents: Any, sizes: Any, places: Any) -> None:
    """Number each subtree consecutively, with its root last. `sizes` arrives as ones. Both have
    an entry for the roots' parent.
    """
    for j in range(len(parents)):
        sizes[parents[j]] += sizes[j]
    places[-1] = sizes[-1] = len(parents)
    for j in range(len(parents) - 1, -1, -1):  # now `sizes` has where a node's next child ends
        places[j] = sizes[parents[j]] - 1
        sizes[parents[j]], sizes[j] = places[j] + 1 - sizes[j], places[j]


def list_rows(
    starts: Any,
    columns: Any,
    node_of: Any,
    parents: Any,
    ends: Any,
    rows: Any,
    marks: Any,
    most: int,
) -> bool:
    """Append each row to the nodes that have it below their own columns, at their `ends`. Without
    `rows` it only counts. `marks` arrives as -1. Returns whether there were at most `most` in all.
    """
    for i in range(len(node_of)):
        marks[node_of[i]] = i
        for e in range(starts[i], starts[i + 1]):
            node = node_of[columns[e]]
            while marks[node] != i:
                if len(rows):
                    rows[ends[node]] = i
                ends[node] += 1
                marks[node], node, most = i, parents[node], most - 1
        if most < 0:
            return False
    return True


def list_places(firsts: Any, starts: Any, rows: Any, node_of: Any, places: Any) -> int:
    """For each node, and each later one that it updates, where its rows are among that one's.
    Without `places` it only counts them.
    """
    count = 0
    for node in range(len(firsts) - 1):
        target, stop = node, starts[node + 1]
        for first in range(starts[node], stop):
            if node_of[rows[first]] == target:
                continue
            target = node_of[rows[first]]
            low = starts[target]
            for e in range(first, stop if len(places) else first):
                high = starts[target + 1]
                while rows[low] != rows[e]:  # a bisection, unless it is the next one
                    middle = (low + high) // 2
                    low, high = (middle, high) if rows[middle] <= rows[e] else (low, middle)
                places[count + e - first] = low - starts[target]
                low += 1
            count += stop - first
    return count
