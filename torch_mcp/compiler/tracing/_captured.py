"""What users' functions capture: where it lives, and whether a tensor has changed."""

import dis
import functools
import sys
import types
from collections import OrderedDict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...compat._pytorch import is_forward_mode_open, is_transformed

Step = tuple[bool, Any]  # (True, name) reads an attribute, (False, key) reads an item
Path = tuple[Step, ...]
Found = dict[int, tuple[Tensor, list[Path]]]

NUMBER = int | float | np.number
MOST_PLACES = 10_000  # that are watched, the nearest first. Each takes about 40 ns
_MAX_VISITS = 50_000
WRAPPERS = {  # with their attributes, which cannot be assigned
    types.MethodType: ("__self__", "__func__"),
    functools.partial: ("func", "args", "keywords"),
    property: ("fget",),
}
_LIBRARIES = {"torch_mcp", "torch", "numpy", "scipy", "casadi", "numba", *sys.stdlib_module_names}
_SPECIAL_METHODS = "__call__", "__getitem__", "__getattr__"
_NAMED_TUPLE_METHODS = "_make", "_replace", "_asdict"
# The libraries that compute from their arguments alone, and the types that hold only what `walk`
# sees. Code with one of the names that follow reaches further all the same.
_PLAIN_LIBRARIES = {
    *"torch_mcp torch numpy math functools itertools operator _operator".split(),
    *"collections _collections dataclasses typing types _abc".split(),
}
_PLAIN_TYPES = (
    dict, list, tuple, set, frozenset, range, slice, bytes, complex, property, types.MethodType,
    types.MemberDescriptorType,
)  # fmt: skip
# Special methods that make, copy or describe an object, and so take no part in a function's value.
_INERT_METHODS = {
    f"__{name}__"
    for name in """init new post_init init_subclass repr str eq hash setattr delattr getstate
        setstate getnewargs replace annotate_func""".split()
}
_ATOMS = str, bytes, int, float, type(None), Enum
_OUTWARD_NAMES = {*"open input eval exec globals load loadtxt genfromtxt fromfile memmap".split()}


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


def walk(root: object) -> Iterator[tuple[object, Path, list[Path] | None]]:
    """The objects that `root` can reach, nearest first, once for each way in. The first time, one
    comes with the ways out of it.
    """
    visited: dict[int, object] = {}  # an id is unique only while its object lives
    queue: deque[tuple[object, Path]] = deque([(root, ())])
    while queue and len(visited) < _MAX_VISITS:
        item, path = queue.popleft()
        is_new = id(item) not in visited and not isinstance(item, Tensor | Opaque)
        visited[id(item)] = item
        exits = list(_exits(item)) if is_new else None
        yield item, path, exits
        for steps in exits or ():
            if not isinstance(child := follow(item, steps), str | NUMBER | None):
                queue.append((child, path + steps))


def find_paths(root: object) -> Found:
    """The tensors that `root` can reach, by id, each with the ways to it."""
    found: Found = {}
    for item, path, _ in walk(root):
        if isinstance(item, Tensor):
            found.setdefault(id(item), (item, []))[1].append(path)
    return found


def leads_out_of_sight(item: object) -> bool:
    """Whether a function may read through it what `walk` does not reach, such as a file."""
    if isinstance(item, types.ModuleType):
        return _library(item.__name__) not in _PLAIN_LIBRARIES
    if isinstance(item, types.FunctionType) and not _from_library(item.__module__):
        return any(map(_reaches_out, _codes(item.__code__)))
    if isinstance(item, types.BuiltinFunctionType):
        return _library(item.__module__) not in _PLAIN_LIBRARIES
    if _has_more_than_its_exits(item):
        return True
    home = (item if isinstance(item, type | types.FunctionType) else type(item)).__module__
    is_plain = isinstance(item, _PLAIN_TYPES) or _library(home) in _PLAIN_LIBRARIES
    return _from_library(home) and not is_plain


def _has_more_than_its_exits(item: object) -> bool:
    if isinstance(item, type):
        return _has_unwalked_methods(item)
    if isinstance(item, Tensor):
        return any(name[0] != "_" for name in vars(item))
    if isinstance(item, np.ndarray):
        return item.dtype.hasobject
    if not isinstance(item, dict | list | tuple | deque | set | frozenset):
        return False
    has_objects = isinstance(item, dict | set | frozenset) and not all(map(_is_atomic, item))
    has_order = isinstance(item, OrderedDict) and len(item) > 1
    is_plain = isinstance(item, tuple) or _from_library(type(item).__module__)
    return has_objects or has_order or not is_plain or bool(getattr(item, "__dict__", None))


def _has_unwalked_methods(kind: type) -> bool:
    """Special ones, and those that an override hides but `super` reaches."""
    owners = (cls for cls in kind.__mro__ if not _from_library(cls.__module__))
    seen: set[str] = set()
    for name, member in (pair for cls in owners for pair in vars(cls).items()):
        if name[:2] == "__" and name not in _SPECIAL_METHODS:
            if callable(member) and name not in _INERT_METHODS:
                return True
        elif name in seen and name != "_abc_impl":
            return True
        seen.add(name)
    return False


def _is_atomic(key: object) -> bool:
    return all(map(_is_atomic, key)) if isinstance(key, tuple) else isinstance(key, _ATOMS)


def _reaches_out(code: types.CodeType) -> bool:
    imports = dis.opmap["IMPORT_NAME"] in code.co_code[::2]
    return imports or not _OUTWARD_NAMES.isdisjoint(code.co_names)


def _exits(item: object) -> Iterator[Path]:
    if isinstance(item, tuple) and not _from_library(type(item).__module__):
        yield ((True, "__class__"),)
    if isinstance(item, dict):
        yield from (((False, key),) for key in list(item))
    elif isinstance(item, list | tuple | deque):
        yield from (((False, i),) for i in range(min(len(item), MOST_PLACES)))
    elif isinstance(item, types.FunctionType):
        yield from _function_exits(item)
    elif isinstance(item, type):
        own = (n for cls in item.__mro__ if not _from_library(cls.__module__) for n in vars(cls))
        written = (n for n in own if n not in _NAMED_TUPLE_METHODS or not issubclass(item, tuple))
        yield from (((True, n),) for n in written if n[:2] != "__" or n in _SPECIAL_METHODS)
    elif not isinstance(item, types.ModuleType):
        names = [n for kind, own in WRAPPERS.items() if isinstance(item, kind) for n in own]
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
    names = dict.fromkeys(name for code in _codes(function.__code__) for name in code.co_names)
    ways += [((True, "__globals__"), (False, n)) for n in names if n in function.__globals__]
    for way in ways + [((True, name),) for name in vars(function)]:
        yield way
        value = follow(function, way)
        if isinstance(value, types.ModuleType) and not _from_library(value.__name__):
            yield from ((*way, (True, name)) for name in names if name in vars(value))


def _library(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _from_library(module: str | None) -> bool:
    return _library(module) in _LIBRARIES


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """With those of the functions that it defines."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def needs_derivative(tensor: Tensor) -> bool:
    return tensor.requires_grad or is_transformed(tensor)


@dataclass
class Captured:
    """A captured tensor. A live one is an input of the model; any other was folded in."""

    paths: list[Path]
    held: Tensor | None  # the tensor itself, where no path leads to it
    shape: torch.Size
    snapshot: Tensor | None  # its values when it was folded in
    # The last tensor that matched it, if that is dense and was on the CPU.
    _matched: Tensor | None = field(default=None, init=False, repr=False, compare=False)

    @property
    def key(self) -> object:
        """The same in every trace of one problem."""
        return self.paths[0] if self.paths else id(self.held)

    def read(self, root: object) -> Tensor | None:
        """The tensor that the function would read now, or None if the trace no longer holds."""
        tensor = follow(root, self.paths[0]) if self.paths else self.held
        if not isinstance(tensor, Tensor):
            return None
        if len(self.paths) > 1 and any(follow(root, x) is not tensor for x in self.paths[1:]):
            return None
        if self.snapshot is None:
            return tensor if tensor.shape == self.shape else None
        # Nearly every call ends here. A tensor keeps its layout, and no transform can adopt it.
        is_plain = tensor is self._matched and tensor.is_cpu and not is_forward_mode_open()
        if is_plain and not tensor.requires_grad and tensor.equal(self.snapshot):
            return tensor
        is_alike = tensor.shape == self.shape and not needs_derivative(tensor)
        if not (is_alike and is_same(tensor, self.snapshot)):
            return None
        self._matched = tensor if tensor.is_cpu and tensor.layout is torch.strided else None
        return tensor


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
