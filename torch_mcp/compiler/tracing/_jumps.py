"""Operations that can make F jump and cannot be lifted, and where the user wrote them."""

import inspect
import linecache
import os
from pathlib import Path
from typing import Any

import torch

_JUMPS = {
    *"sign sgn floor ceil round trunc frac floor_divide remainder fmod atan2 heaviside".split(),
    *"copysign argmax argmin threshold threshold_backward hardshrink bucketize".split(),
    *"searchsorted sort topk kthvalue median cummax cummin max_pool2d_with_indices".split(),
}
_SELECTIONS = {"where", "masked_fill"}
_LIBRARIES = f"{Path(torch.__file__).parent}{os.sep}", f"{Path(__file__).parents[2]}{os.sep}"


def name_jump(name: str, kwargs: dict[str, Any], reads_condition: bool) -> str | None:
    """The operation and the user's line, if it is one of these. `reads_condition` is for one that
    turns booleans into numbers.
    """
    if name == "div" and kwargs.get("rounding_mode"):
        name = "floor_divide"
    if name not in _JUMPS and not reads_condition:
        return None
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    if frame is None or frame.f_globals.get("__name__") == "threading":
        return None  # no user's function is running, so it is part of a gradient
    file, line = frame.f_code.co_filename, frame.f_lineno
    source = linecache.getline(file, line).strip()
    what = name if name in _JUMPS | _SELECTIONS else "a comparison"
    return f"{what} at {file}:{line}" + (f": {source}" if source else "")


def not_lifted(reason: str) -> str:
    return f"abs, relu, max and norms, whose corners get no help here because {reason}"
