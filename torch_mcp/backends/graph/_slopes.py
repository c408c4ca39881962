"""The local rule's treatment of a convex corner in a pair's cost: its slope is a multiplier.

A slope that is settled from its argument leaps whenever the other agent moves, and only a line
search would tame that. So it takes steps of its own in [-1, 1], damped as a constraint's are.
"""

from ...solver._arithmetic import inlined, maximum, where
from ...solver._constants import PIN
from ..native._lanes import Pointer
from ..native._workspace import NativeWorkspace
from ._blocks import Blocks
from ._pairs import Pairs
from ._rows import as_rows
from ._steps import LocalState, damped_pivot, reach_of


def linearize_slopes(ws: NativeWorkspace, own: LocalState, pairs: Pairs, blocks: Blocks) -> None:
    """After the corners have set the `diagonal`, in which they pin the concave ones."""
    for pair in range(pairs.count):
        for j in range(pairs.own):
            for strip in range(pairs.strips * pairs.is_slope[j]):
                row = pairs.own_row(pair, j) + strip
                is_convex = as_rows(ws.diagonal)[row] < PIN
                force = -as_rows(ws.f)[row]
                ahead = 1.0 - where(force > 0.0, as_rows(ws.z)[row], -as_rows(ws.z)[row])
                reach = reach_of(pairs, blocks, pair, j, strip)
                pivot = damped_pivot(reach, maximum(1e-150, abs(force)), ahead, 2.0 - ahead)
                is_free = is_convex & (pivot < PIN) & (ahead > 0.0)
                as_rows(own.is_stepped)[row] = where(is_convex, 1.0, 0.0)
                as_rows(ws.diagonal)[row] = where(is_free, maximum(1e-10 * reach, pivot), PIN)
                as_rows(ws.dz)[row] = where(is_free, force, 0.0)


@inlined
def restore_slopes(ws: NativeWorkspace, own: LocalState, pairs: Pairs, foreseen: Pointer) -> None:
    """After the corners have settled them all."""
    for row in range(pairs.own_row(0, 0), pairs.own_row(pairs.count, 0)):
        is_stepped = as_rows(own.is_stepped)[row] > 0.0
        as_rows(ws.z)[row] = where(is_stepped, as_rows(foreseen)[row], as_rows(ws.z)[row])
