"""Compiled walks of an elimination tree. Matrices are the rows of a strict lower triangle.

    parents[j] = min {i > j : L[i, j] ≠ 0}

Row i of L has the columns on the paths up to i from those of the matrix's own row i.
"""

from ...compiler.ir._kernels import Indices


def find_parents(
    n: int, starts: Indices, columns: Indices, parents: Indices, ancestors: Indices
) -> None:
    """Liu's algorithm. Both results arrive filled with the size, which marks a root."""
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            j = columns[e]
            while j < i:
                above = ancestors[j]
                ancestors[j] = i
                if above > i:
                    parents[j] = i
                j = above


def find_postorder(n: int, parents: Indices, sizes: Indices, places: Indices) -> None:
    """Number each subtree consecutively, with its root last. `sizes` arrives as ones. Both have
    an entry for the roots' parent.
    """
    for j in range(n):
        sizes[parents[j]] += sizes[j]
    places[n] = sizes[n] = n
    for j in range(n - 1, -1, -1):  # now `sizes` has where a node's next child ends
        places[j] = sizes[parents[j]] - 1
        sizes[parents[j]] -= sizes[j]
        sizes[j] = places[j]


def list_rows(
    n: int,
    starts: Indices,
    columns: Indices,
    node_of: Indices,
    parents: Indices,
    ends: Indices,
    rows: Indices,
    marks: Indices,
    most: int,
    writes: int,
) -> int:
    """Append each row to the nodes that have it below their own columns, at their `ends`. Unless it
    `writes` it only counts. `marks` arrives as -1. Returns whether there were at most `most`.
    """
    for i in range(n):
        marks[node_of[i]] = i
        for e in range(starts[i], starts[i + 1]):
            node = node_of[columns[e]]
            while marks[node] != i:
                if writes:
                    rows[ends[node]] = i
                ends[node] += 1
                marks[node] = i
                node = parents[node]
                most -= 1
        if most < 0:
            return 0
    return 1


def list_places(
    nodes: int, starts: Indices, rows: Indices, node_of: Indices, places: Indices, writes: int
) -> int:
    """For each node, and each later one that it updates, where its rows are among that one's.
    Unless it `writes` it only counts them.
    """
    count = 0
    for node in range(nodes):
        target = node
        stop = starts[node + 1]
        for first in range(starts[node], stop):
            if node_of[rows[first]] == target:
                continue
            target = node_of[rows[first]]
            low = starts[target]
            for e in range(first, stop if writes else first):
                high = starts[target + 1]
                while rows[low] != rows[e]:  # a bisection, unless it is the next one
                    middle = (low + high) // 2
                    low, high = (middle, high) if rows[middle] <= rows[e] else (low, middle)
                places[count + e - first] = low - starts[target]
                low += 1
            count += stop - first
    return count
