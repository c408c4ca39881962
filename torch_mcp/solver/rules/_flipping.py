"""How `_descent` sees that it steps to and fro over a jump of F, or keeps running into one.

Cut a step in three. A smooth function changes about equally over each part, so a jump lies in the
odd one. What is left of the change after many such cuts is the jump's size.
"""

from .._arithmetic import Value, clamp, minimum, span, total, where
from .._workspace import Workspace
from ._descent_state import DescentState

_CUTS = 14
_IDLE_STEPS = 6.0  # with no record of the residual, after which each step is examined
_MATTERS = 0.1  # a jump's share of the least residual
_NOISE = 1e-9  # a smaller share of the mean force may be rounding error
_ALIKE = 0.2  # two sizes that differ by less than this share are of the same jump
_FLIPS = 3.0
_REFUSED = 0.01  # a shorter step is examined this far, for the jump that it stopped at


def keeps_flipping(
    ws: Workspace, own: DescentState, running: Value, is_record: Value, is_spent: Value
) -> Value:
    """Of an attempt that is ending anyway, any jump that mattered is evidence enough."""
    record = own.flipping
    record.idle_steps = where(is_record, 0.0, record.idle_steps + 1.0)
    record.count = where(is_record, 0.0, record.count)
    mask = running & ((record.idle_steps >= _IDLE_STEPS) | (ws.step_length < _REFUSED))
    if ws.any(mask):
        size = measure_jump(ws, own, mask)
        flips = mask & (size > _MATTERS * own.least_error + _NOISE * own.force)
        is_same = abs(size - record.size) < _ALIKE * size
        record.count = where(flips & is_same, record.count + 1.0, record.count)
        record.size = where(flips, size, record.size)
    return (mask & (record.count >= _FLIPS)) | (running & is_spent & (record.size > 0.0))


def measure_jump(ws: Workspace, own: DescentState, mask: Value) -> Value:
    """Along the last step."""
    kept = ws.scratch_a
    end = ws.scratch_b
    for i in span(ws.n):
        kept[i] = ws.z[i]
        # Once a step is accepted, `dz` may hold a direction that another instance asked for.
        way = where(ws.step_length > 0.0, (ws.z[i] - own.origin[i]) / ws.step_length, ws.dz[i])
        refused = clamp(own.origin[i] + _REFUSED * way, ws.lower[i], ws.upper[i])
        end[i] = where(ws.step_length < _REFUSED, refused, ws.z[i])
    start = 0.0 * ws.ones
    width = 1.0
    first = project(ws, own, mask, start)
    last = project(ws, own, mask, ws.ones)
    for _ in range(_CUTS):
        width = width / 3.0
        second = project(ws, own, mask, start + width)
        third = project(ws, own, mask, start + 2.0 * width)
        left, middle, right = second - first, third - second, last - third
        likeness = minimum(abs(left - middle), abs(left - right))
        is_left = abs(middle - right) <= likeness
        is_right = ~is_left & (abs(left - middle) <= likeness)
        start = start + where(is_left, 0.0, where(is_right, 2.0 * width, width))
        first = where(is_left, first, where(is_right, third, second))
        last = where(is_left, second, where(is_right, last, third))
    for i in span(ws.n):
        ws.z[i] = kept[i]
    ws.evaluate()
    return abs(last - first)


def project(ws: Workspace, own: DescentState, mask: Value, share: Value) -> Value:
    """F along a fixed direction, with the primal variables so far on their way to the end."""
    kept = ws.scratch_a
    end = ws.scratch_b
    for i in span(ws.n):
        between = own.origin[i] + share * (end[i] - own.origin[i])
        ws.z[i] = where(mask & (ws.primal[i] > 0.0), between, kept[i])
    ws.evaluate()
    product = 0.0 * ws.ones
    for i in span(ws.n):
        product = total(product, ws.noise[i] * ws.f[i])
    return product
