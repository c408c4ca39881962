"""The local rule's treatment of corners in a pair's cost.

A slope that is settled from its argument leaps whenever the other agent moves, and only a line
search would tame that. So a convex corner's slope takes steps of its own in [-1, 1], damped as a
constraint's multiplier is. A concave norm, such as a distance that an agent wants to keep, is
replaced by its tangent until both agents are nearly solved.
"""

from typing import Any

from ...compiler.tracing._roles import Role
from ...solver._arithmetic import Value, inlined, maximum, where
from ...solver._constants import PIN
from ..native._workspace import NativeWorkspace
from ._blocks import Blocks
from ._pairs import Pairs
from ._rows import as_rows
from ._steps import LocalState, damped_pivot, reach_of, softened

_SLOPE, _DIRECTION = int(Role.SLOPE), int(Role.DIRECTION)
_NEAR = 0.02  # a level of errors


def linearize_slopes(ws: NativeWorkspace, own: LocalState, pairs: Pairs, blocks: Blocks) -> None:
    """After the corners have set the `diagonal`, in which they pin the concave slopes."""
    diagonal = as_rows(ws.diagonal)
    for pair in range(pairs.count):
        level = max(own.levels[pairs.ends[2 * pair]], own.levels[pairs.ends[2 * pair + 1]])
        for j in range(pairs.own):
            for strip in range(pairs.strips):
                row = pairs.own_row(pair, j) + strip
                if pairs.roles[j] == _SLOPE:
                    _linearize(ws, own, row, softened(reach_of(pairs, blocks, pair, j, strip)))
                elif pairs.roles[j] == _DIRECTION and level > _NEAR:
                    is_concave = reach_of(pairs, blocks, pair, j, strip) < 0.0
                    diagonal[row] = where(is_concave, PIN, diagonal[row])


@inlined
def _linearize(ws: NativeWorkspace, own: LocalState, row: int, reach: Value) -> None:
    is_convex = as_rows(ws.diagonal)[row] < PIN
    force = -as_rows(ws.f)[row]
    ahead = 1.0 - where(force > 0.0, as_rows(ws.z)[row], -as_rows(ws.z)[row])
    pivot = damped_pivot(reach, maximum(1e-150, abs(force)), ahead, 2.0 - ahead)
    is_free = is_convex & (pivot < PIN) & (ahead > 0.0)
    as_rows(own.is_stepped)[row] = where(is_convex, 1.0, 0.0)
    as_rows(ws.diagonal)[row] = where(is_free, maximum(1e-10 * reach, pivot), PIN)
    as_rows(ws.dz)[row] = where(is_free, force, 0.0)


@inlined
def restore_slopes(ws: NativeWorkspace, own: LocalState, pairs: Pairs, corners: Any) -> None:
    """After the corners have settled them all."""
    for row in range(pairs.own_row(0, 0), pairs.own_row(pairs.count, 0)):
        is_stepped = as_rows(own.is_stepped)[row] > 0.0
        as_rows(ws.z)[row] = where(is_stepped, as_rows(corners.foreseen)[row], as_rows(ws.z)[row])
