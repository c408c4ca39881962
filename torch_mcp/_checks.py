"""Checks of users' arguments. Each error names the argument, what came and what to do."""

import inspect
import itertools
import math
import numbers
import traceback
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Shape = tuple[int, ...]
ShapeLike = int | Sequence[int]  # as users give one
T = TypeVar("T")


def count(name: str, value: object, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    return int(value)


def positive(name: str, value: object, *, or_zero: bool = False, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    number = float(value)
    if not (0 < number < below or (or_zero and number == 0)):
        start = "at least 0" if or_zero else "above 0"
        end = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be {start} and {end}, got {value!r}.")
    return number


def shape(name: str, value: object) -> Shape:
    sizes = value if isinstance(value, tuple | list) else (value,)
    if any(isinstance(size, bool) or not isinstance(size, numbers.Integral) for size in sizes):
        raise TypeError(f"{name} must be an int or a tuple of ints, got {value!r}.")
    return tuple(count(name, size) for size in sizes)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return value


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name}={value!r} is unknown. Use one of {', '.join(map(repr, options))}."
        )
    return value


def function(name: str, value: T, *, optional: bool = False) -> T:
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"{name} must be a function, got {type(value).__name__}.")
    return value


def called(name: str, function: Callable[..., T], *arguments: object) -> T:
    """The user's function `name`, which an error names if it takes other arguments."""
    try:
        return function(*arguments)
    except TypeError as error:
        if error.__traceback__ is not None and error.__traceback__.tb_next is not None:
            raise  # from inside the function
        raise TypeError(
            f"{name} is called with {len(arguments)} arguments, the last of which are any "
            f"parameters or data: {error}. End its own with *_ to ignore some."
        ) from None


def returned(name: str, value: object, size: int | None = None) -> Tensor:
    """What the user's function `name` returned, flattened."""
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must return a tensor, got {type(value).__name__}. "
            "Join several values with torch.stack or torch.cat."
        )
    if value.dtype == torch.bool:
        raise TypeError(
            f"{name} must return numbers, got a bool tensor. A comparison is not a constraint: "
            "for a == b return a - b as an equality, and for a >= b return a - b as an inequality."
        )
    if size is not None and value.numel() != size:
        raise ValueError(
            f"{name} must return {size} value{'s' * (size != 1)}, got shape "
            f"{tuple(value.shape)}. Write it for one instance, with no batch dimension."
        )
    return value.reshape(-1).to(torch.float64)


def broadcast(batches: Mapping[str, Shape]) -> Shape:
    """The common batch shape of several named arguments."""
    if torch.compiler.is_compiling():  # a size may be a symbol
        return tuple(torch.broadcast_shapes(*batches.values()))
    distinct = {tuple(batch) for batch in batches.values()} - {()}
    if len(distinct) <= 1:
        return distinct.pop() if distinct else ()
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        found = ", ".join(f"{name} has {tuple(batch)}" for name, batch in batches.items())
        raise ValueError(
            f"The batch dimensions do not broadcast: {found}. Make each size equal or 1."
        ) from None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the line of the nearest caller that is neither ours nor PyTorch's."""
    frames = traceback.walk_stack(inspect.currentframe())
    packages = (str(frame.f_globals.get("__name__")).partition(".")[0] for frame, _ in frames)
    ours = itertools.takewhile(("torch_mcp", "torch").__contains__, packages)
    warnings.warn(message, category, stacklevel=1 + len(list(ours)))
