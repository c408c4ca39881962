"""What users' functions capture: where it lives, and whether a tensor has changed."""

import functools
import sys
import types
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...compat._pytorch import is_transformed

Step = tuple[bool, Any]  # (True, name) reads an attribute, (False, key) reads an item
Path = tuple[Step, ...]
Found = dict[int, tuple[Any, list[Path]]]

NUMBER = int | float | np.number
MOST_PLACES = 10_000  # that are watched, the nearest first. Each takes about 40 ns
_MAX_VISITS = 50_000
_WRAPPERS = {
    types.MethodType: ("__self__", "__func__"),
    functools.partial: ("func", "args", "keywords"),
    property: ("fget",),
}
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


def walk(root: Any) -> Iterator[tuple[Any, Path, list[Path] | None]]:
    """The objects that `root` can reach, nearest first, once for each way in. The first time, one
    comes with the ways out of it.
    """
    visited: dict[int, Any] = {}  # an id is unique only while its object lives
    queue: deque[tuple[Any, Path]] = deque([(root, ())])
    while queue and len(visited) < _MAX_VISITS:
        item, path = queue.popleft()
        is_new = id(item) not in visited and not isinstance(item, Tensor | Opaque)
        visited[id(item)] = item
        exits = list(_exits(item)) if is_new else None
        yield item, path, exits
        for steps in exits or ():
            if not isinstance(child := follow(item, steps), str | NUMBER | None):
                queue.append((child, path + steps))


def find_paths(root: Any) -> Found:
    """The tensors that `root` can reach, by id, each with the ways to it."""
    found: Found = {}
    for item, path, _ in walk(root):
        if isinstance(item, Tensor):
            found.setdefault(id(item), (item, []))[1].append(path)
    return found


def _exits(item: Any) -> Iterator[Path]:
    if isinstance(item, dict):
        yield from (((False, key),) for key in list(item))
    elif isinstance(item, list | tuple | deque):
        yield from (((False, i),) for i in range(min(len(item), MOST_PLACES)))
    elif isinstance(item, types.FunctionType):
        yield from _function_exits(item)
    elif isinstance(item, type):
        own = (n for cls in item.__mro__ if not _from_library(cls.__module__) for n in vars(cls))
        yield from (((True, n),) for n in own if n[:2] != "__" or n in ("__call__", "__getitem__"))
    elif not isinstance(item, types.ModuleType):
        names = [n for kind, own in _WRAPPERS.items() if isinstance(item, kind) for n in own]
        for cls in type(item).__mro__:
            if "__slots__" in vars(cls):
                names += [n for n, x in vars(cls).items() if type(x) is types.MemberDescriptorType]
        if not _from_library(type(item).__module__):
            names.append("__class__")
        yield from (((True, name),) for name in [*names, *getattr(item, "__dict__", ())])


def _function_exits(function: types.FunctionType) -> Iterator[Path]:
    """Of a module, only what the code names is in reach."""
    cells = range(len(function.__closure__ or ()))
    ways: list[Path] = [((True, "__closure__"), (False, i), (True, "cell_contents")) for i in cells]
    ways += [((True, n),) for n in ("__defaults__", "__kwdefaults__") if getattr(function, n)]
    if _from_library(function.__module__):
        yield from ways
        return
    names = dict.fromkeys(_names(function.__code__))
    ways += [((True, "__globals__"), (False, n)) for n in names if n in function.__globals__]
    for way in ways + [((True, name),) for name in vars(function)]:
        yield way
        value = follow(function, way)
        if isinstance(value, types.ModuleType) and not _from_library(value.__name__):
            yield from ((*way, (True, name)) for name in names if name in vars(value))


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

    @property
    def key(self) -> object:
        """The same in every trace of one problem."""
        return self.paths[0] if self.paths else id(self.held)

    def read(self, root: Any) -> Tensor | None:
        """The tensor that the function would read now, or None if the trace no longer holds."""
        tensor = follow(root, self.paths[0]) if self.paths else self.held
        if not isinstance(tensor, Tensor) or tensor.shape != self.shape:
            return None
        for path in self.paths[1:]:
            if follow(root, path) is not tensor:
                return None
        if self.snapshot is None:
            return tensor
        return None if needs_derivative(tensor) or not is_same(tensor, self.snapshot) else tensor


def is_same(tensor: Tensor, snapshot: Tensor) -> bool:
    # Values, not the version counter, which misses `.data`, NumPy views and inference tensors.
    layout, is_beside = tensor.layout, tensor.is_cpu and snapshot.is_cpu
    if layout is not snapshot.layout or not (is_beside or tensor.device == snapshot.device):
        return False
    if layout is not torch.strided:
        a, b = tensor.to_sparse_coo().coalesce(), snapshot.to_sparse_coo().coalesce()
        return is_same(a.indices(), b.indices()) and is_same(a.values(), b.values())
    return torch.equal(tensor, snapshot) or bool(
        ((tensor == snapshot) | (tensor.isnan() & snapshot.isnan())).all()
    )
