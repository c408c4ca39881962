"""A quick look, at every call, at the Python objects that a problem can reach."""

import itertools
import operator
from collections import deque
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ._captured import MOST_PLACES, NUMBER, WRAPPERS, Path, follow, leads_out_of_sight, walk

_MOST_BYTES = 1 << 16  # of the arrays that no operation was seen to read
_SIZED = dict | list | set | deque
_GONE = object()
_IMMUTABLE = {(kind, name) for kind, names in WRAPPERS.items() for name in names}


class Change(NamedTuple):
    path: Path
    is_of_numbers: bool  # and of nothing else


class _Places:
    """Places that are all read in one way, as `read(owner, key)`, and what lay there last."""

    def __init__(self, read: Callable[..., object], same: Callable[[object, object], bool]) -> None:
        self._read, self._same = read, same
        self.owners: list[object] = []
        self._keys: list[Hashable] = []
        self._paths: list[Path] = []
        self._seen: list[object] = []

    def add(self, path: Path, owner: object, key: Hashable = None) -> None:
        now = self._get(owner, key)
        if now is not _GONE and self._same(now, self._get(owner, key)):  # not made anew each time
            self.owners.append(owner)
            self._keys.append(key)
            self._paths.append(path)
            self._seen.append(now)

    def are_same(self) -> bool:
        try:
            return all(map(self._same, map(self._read, self.owners, self._keys), self._seen))
        except (AttributeError, LookupError, ValueError):
            return False

    def update(self) -> list[tuple[Path, object, object]]:
        """Those that have changed, each with what it held and what it holds."""
        if self.are_same():
            return []
        old, self._seen = self._seen, list(map(self._get, self.owners, self._keys))
        differs = map(operator.not_, map(self._same, old, self._seen))
        return list(itertools.compress(zip(self._paths, old, self._seen, strict=True), differs))

    def _get(self, owner: object, key: Hashable) -> object:
        try:
            return self._read(owner, key)
        except (AttributeError, LookupError, TypeError, ValueError):
            return _GONE


class Surroundings:
    """Attributes, items, the sizes of containers and the contents of sets and arrays.

    `with_arrays` takes in arrays of any size: what NumPy computes from them is out of sight.

    Attributes:
        is_complete: whether the functions seem to have no way to anything else, but for the
            settings of PyTorch, NumPy and their like.
    """

    def __init__(self, root: object, with_arrays: bool) -> None:
        attributes, items = _Places(getattr, operator.is_), _Places(operator.getitem, operator.is_)
        sizes = _Places(operator.length_hint, operator.eq)
        contents = _Places(_contents, operator.eq)
        room = _MOST_BYTES
        self.is_complete = True
        for item, path, exits in walk(root):
            if isinstance(item, np.ndarray) and (with_arrays or item.nbytes <= room):
                room -= item.nbytes
                contents.add(path, item)
            elif isinstance(item, set) and len(item) <= MOST_PLACES:
                contents.add(path, item)
            elif isinstance(item, np.ndarray | set):
                self.is_complete = False
            self.is_complete = self.is_complete and not leads_out_of_sight(item)
            if exits is None or len(attributes.owners) + len(items.owners) >= MOST_PLACES:
                continue
            own = item if isinstance(item, _SIZED) else getattr(item, "__dict__", None)
            if isinstance(own, _SIZED) and (own or not callable(item)):
                sizes.add(path, own, 0)
            for *way, last in () if isinstance(item, tuple) else exits[:MOST_PLACES]:
                if (type(item), last[1]) not in _IMMUTABLE:
                    places = attributes if last[0] else items
                    places.add((*path, *way, last), follow(item, tuple(way)), last[1])
        self.is_complete &= len(attributes.owners) + len(items.owners) < MOST_PLACES
        self._groups = [group for group in (attributes, items, sizes, contents) if group.owners]
        self._bindings = attributes, items

    def are_same(self) -> bool:
        return all(map(_Places.are_same, self._groups))

    def changes(self) -> list[Change]:
        """Since the last time that this was asked."""
        found = []
        for group in self._groups:
            for path, old, new in group.update():
                if group not in self._bindings:
                    found.append(Change(path, False))
                elif not _stands_for(old, new):
                    is_mode = path[-1] == (True, "training")
                    found.append(Change(path, _are_numbers(old, new) and not is_mode))
        return found


def _contents(item: set[object] | np.ndarray, _: None) -> Hashable:
    return frozenset(item) if isinstance(item, set) else (item.shape, item.tobytes())


def _stands_for(old: object, new: object) -> bool:
    """True of equal values, and of like tensors: `Captured` follows those that are read."""
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return old.shape == new.shape and old.is_floating_point() == new.is_floating_point()
    return type(old) is type(new) and isinstance(old, str | NUMBER) and bool(old == new)


def _are_numbers(old: object, new: object) -> bool:
    """Whether the two differ only in their numbers."""
    if isinstance(old, dict) and isinstance(new, dict) and list(old) == list(new):
        old, new = list(old.values()), list(new.values())
    if isinstance(old, list | tuple) and isinstance(new, list | tuple) and len(old) == len(new):
        return all(
            a is b or (isinstance(a, NUMBER) and isinstance(b, NUMBER))
            for a, b in zip(old, new, strict=True)
        )
    return isinstance(old, NUMBER) and isinstance(new, NUMBER)


def spell(root: object, path: Path) -> str:
    """As the user's code would, from the last function on the way."""
    text = ""
    for k, (is_attribute, key) in enumerate(path):
        before = path[k - 1][1] if k else None
        if before == "__closure__" and (function := follow(root, path[: k - 1])):
            text = function.__code__.co_freevars[key]
        elif before == "__globals__" or key == "__self__":
            text = key.strip("_") if key == "__self__" else key
        elif key not in ("cell_contents", "_modules", "__class__"):
            text += f".{key}" if is_attribute else f"[{key!r}]"
    return text.lstrip(".")
