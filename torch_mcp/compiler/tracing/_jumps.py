"""Operations that can make F jump and cannot be lifted, and where the user wrote them."""

import inspect
import linecache
import os
import traceback
from pathlib import Path

import torch

from ...problems import _curve, _rotations, _spline

_JUMPS = {
    *"sign sgn floor ceil round trunc frac floor_divide remainder fmod atan2 heaviside".split(),
    *"copysign argmax argmin threshold threshold_backward hardshrink bucketize".split(),
    *"searchsorted sort topk kthvalue median cummax cummin max_pool2d_with_indices".split(),
}
_SELECTIONS = {"where", "masked_fill"}
LOOKUPS = {"index", "_unsafe_index", "index_select", "gather", "embedding"}
TABLE_READ = "a read of a table"
# Their selections and lookups join smooth pieces smoothly.
_SMOOTH = {module.__name__ for module in (_curve, _rotations, _spline)}
_LIBRARIES = f"{Path(torch.__file__).parent}{os.sep}", f"{Path(__file__).parents[2]}{os.sep}"


def name_jump(name: str, kwargs: dict[str, object], reads_condition: bool) -> str | None:
    """The operation and the user's line, if it is one of these. `reads_condition` is for one that
    turns booleans into numbers, or looks integers up.
    """
    if name == "div" and kwargs.get("rounding_mode"):
        name = "floor_divide"
    if name not in _JUMPS and not reads_condition:
        return None
    frames = traceback.walk_stack(inspect.currentframe())
    if any(frame.f_globals.get("__name__") in _SMOOTH for frame, _ in frames):
        return None
    what = (
        name if name in _JUMPS | _SELECTIONS else TABLE_READ if name in LOOKUPS else "a comparison"
    )
    return (line := users_line()) and f"{what} at {line}"


def users_line(error: BaseException | None = None) -> str:
    """The one that is running, or that raised the error. In a gradient there is none."""
    frames = traceback.walk_stack(inspect.currentframe())
    for frame, line in reversed([*traceback.walk_tb(error.__traceback__)]) if error else frames:
        if frame.f_globals.get("__name__") == "threading":
            break
        if not (file := frame.f_code.co_filename).startswith(_LIBRARIES):
            source = linecache.getline(file, line).strip()
            return f"{file}:{line}" + (f": {source}" if source else "")
    return ""


def not_lifted(reason: str) -> str:
    return f"abs, relu, max and norms, whose corners get no help here because {reason}"
