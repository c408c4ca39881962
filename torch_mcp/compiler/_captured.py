"""Tensors that users' functions capture: where they live, and whether they have changed."""

import functools
import sys
import types
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..compat._pytorch import is_transformed

Step = tuple[bool, Any]  # (True, name) reads an attribute, (False, key) reads an item
Path = tuple[Step, ...]
Found = dict[int, tuple[Any, list[Path]]]

FUNCTION = types.FunctionType | types.BuiltinFunctionType
NUMBER = int | float | np.number
_MAX_VISITS = 50_000
_LIBRARIES = {"torch_mcp", "torch", "numpy", "scipy", "casadi", "numba", *sys.stdlib_module_names}


class Opaque:
    """Compiled state, which holds tensors but is never a route by which a function reads one."""


def follow(root: Any, path: Path) -> Any:
    """What now lies at the end of `path`, or None."""
    try:
        for is_attribute, key in path:
            root = getattr(root, key) if is_attribute else root[key]
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
    return root


def find_paths(root: Any) -> Found:
    """The tensors, arrays, modules, users' functions and numbers that `root` can reach, by id, each
    with the ways to it.
    """
    found: Found = {}
    routes: defaultdict[int, list[Path]] = defaultdict(list)
    queue: deque[tuple[Any, Path]] = deque([(root, ())])
    while queue and len(routes) < _MAX_VISITS:
        item, path = queue.popleft()
        routes[id(item)].append(path)
        is_function = isinstance(item, FUNCTION) and not _is_ours(item)
        if is_function or isinstance(item, Tensor | nn.Module | np.ndarray):
            found[id(item)] = item, routes[id(item)]
        if len(routes[id(item)]) == 1 and not isinstance(item, Tensor | Opaque):
            for steps in _exits(item):
                child = follow(item, steps)
                if not isinstance(child, str | NUMBER | None):
                    queue.append((child, path + steps))
                elif isinstance(child, NUMBER) and _may_change(item, path + steps):
                    found.setdefault(id(child), (child, []))[1].append(path + steps)
    return found


def _may_change(owner: Any, path: Path) -> bool:
    """Whether a number is the user's own, and not a size that the problem was built with."""
    is_size = (
        path[0][1] == "params" or (True, "shape") in path[-2:] or (True, "state_sizes") in path
    )
    return not (is_size or _is_ours(owner) or path[-1][1] == "training")


def _is_ours(item: Any) -> bool:
    return (getattr(item, "__module__", None) or "").partition(".")[0] == "torch_mcp"


def _exits(item: Any) -> Iterator[Path]:
    if isinstance(item, dict):
        yield from (((False, key),) for key in list(item))
    elif isinstance(item, list | tuple):
        yield from (((False, i),) for i in range(min(len(item), 1000)))
    elif isinstance(item, types.FunctionType):
        for i in range(len(item.__closure__ or ())):
            yield (True, "__closure__"), (False, i), (True, "cell_contents")
        yield from (((True, "__defaults__"),), ((True, "__kwdefaults__"),))
        if not _from_library(item.__module__):
            names = list(_names(item.__code__))
            for name in filter(item.__globals__.__contains__, names):
                to_global = (True, "__globals__"), (False, name)
                value = item.__globals__[name]
                if not isinstance(value, types.ModuleType | type):
                    yield to_global
                elif not _from_library(getattr(value, "__module__", value.__name__)):
                    yield from ((*to_global, (True, n)) for n in names if n in vars(value))
    elif isinstance(item, types.MethodType):
        yield from (((True, "__self__"),), ((True, "__func__"),))
    elif isinstance(item, functools.partial):
        yield from (((True, name),) for name in ("func", "args", "keywords"))
    elif hasattr(item, "__dict__") and not isinstance(item, types.ModuleType | type):
        yield from (((True, name),) for name in list(vars(item)))
        if not _from_library(type(item).__module__):
            for name, member in vars(type(item)).items():
                if isinstance(member, types.FunctionType | Tensor):
                    yield (True, "__class__"), (True, name)


def _from_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def needs_derivative(tensor: Tensor) -> bool:
    return tensor.requires_grad or is_transformed(tensor)


@dataclass
class Captured:
    """A captured tensor. A live one is an input of the model; any other was folded in."""

    paths: list[Path]
    held: Tensor | None  # the tensor itself, where no path leads to it
    shape: torch.Size
    snapshot: Tensor | None  # its values when it was folded in

    def read(self, root: Any) -> Tensor | None:
        """The tensor that the function would read now, or None if the trace no longer holds."""
        tensor = follow(root, self.paths[0]) if self.paths else self.held
        if not isinstance(tensor, Tensor) or tensor.shape != self.shape:
            return None
        if any(follow(root, path) is not tensor for path in self.paths[1:]):
            return None
        if self.snapshot is None:
            return tensor
        return None if needs_derivative(tensor) or not _same(tensor, self.snapshot) else tensor


def _same(tensor: Tensor, snapshot: Tensor) -> bool:
    # Values, not the version counter, which misses `.data`, NumPy views and inference tensors.
    if (tensor.device, tensor.layout) != (snapshot.device, snapshot.layout):
        return False
    if tensor.layout != torch.strided:
        a, b = tensor.to_sparse_coo().coalesce(), snapshot.to_sparse_coo().coalesce()
        return _same(a.indices(), b.indices()) and _same(a.values(), b.values())
    return torch.equal(tensor, snapshot) or bool(
        ((tensor == snapshot) | (tensor.isnan() & snapshot.isnan())).all()
    )
