"""What a trace took from Python, and whether it has changed since."""

import itertools
from collections import Counter
from typing import Any

import numpy as np
from torch import nn

from ..compat._pytorch import children
from ._captured import FUNCTION, NUMBER, Found, Path, follow

_MOST_WATCHED = 256  # functions, and numbers. Every call looks at them, so only the nearest count


class Watch:
    """The modules, functions, numbers and, `with_arrays`, NumPy arrays that a problem can reach."""

    def __init__(self, root: Any, found: Found, with_arrays: bool) -> None:
        def reached(kind: Any) -> list[tuple[Path, Any]]:
            pairs = [
                (path, x) for x, paths in found.values() if isinstance(x, kind) for path in paths
            ]
            pairs = [(path, x) for path, x in pairs if follow(root, path) is x]  # not made anew
            return sorted(pairs, key=lambda pair: len(pair[0]))

        self._root = root
        self._objects = reached(nn.Module) + reached(FUNCTION)[:_MOST_WATCHED]
        self._modules = [(x, _may_read_mode(x), _state(x)) for _, x in reached(nn.Module)]
        self._arrays = [(path, _values(x)) for path, x in reached(np.ndarray) if with_arrays]
        self._numbers = dict(reached(NUMBER)[:_MOST_WATCHED])
        self._changes: Counter[Path] = Counter()

    def is_current(self) -> bool:
        """Whether all but the numbers are as they were."""
        return not (self._objects or self._arrays) or (
            all(follow(self._root, path) is item for path, item in self._objects)
            and all(_state(x)[: 1 + mode] == state[: 1 + mode] for x, mode, state in self._modules)
            and all(_values(follow(self._root, path)) == values for path, values in self._arrays)
        )

    def has_new_numbers(self) -> bool:
        return any(itertools.starmap(self._is_new, list(self._numbers.items())))

    def _is_new(self, path: Path, number: Any) -> bool:
        now = follow(self._root, path)
        return now is not number and not (isinstance(now, NUMBER) and now == number)

    def changed_numbers(self) -> list[Path]:
        """Those that have just changed. One that keeps changing, like a count of steps, is named
        ever more rarely.
        """
        changed = []
        for path, number in list(self._numbers.items()):
            if self._is_new(path, number):
                self._numbers[path] = follow(self._root, path)
                self._changes[path] += 1
                changed += [path] * (self._changes[path].bit_count() == 1)
        return changed

    def forget(self, paths: list[Path]) -> None:
        for path in paths:
            self._numbers.pop(path, None)

    def name(self, path: Path) -> str:
        """As the user's code would spell it, from the last function on the way."""
        text = ""
        for k, (is_attribute, key) in enumerate(path):
            before = path[k - 1][1] if k else None
            if before == "__closure__":
                text = follow(self._root, path[: k - 1]).__code__.co_freevars[key]
            elif before == "__globals__" or key == "__self__":
                text = key.strip("_") if key == "__self__" else key
            elif key not in ("cell_contents", "_modules"):
                text += f".{key}" if is_attribute else f"[{key!r}]"
        return text.lstrip(".")


def _state(module: nn.Module) -> tuple[list[Any], bool]:
    return children(module), module.training


def _values(array: Any) -> Any:
    return (array.shape, array.tobytes()) if isinstance(array, np.ndarray) else None


def _may_read_mode(module: nn.Module) -> bool:
    """Whether `train()` and `eval()` can change what the module computes."""
    classes = [cls for cls in type(module).__mro__ if cls is not nn.Module]
    codes = [getattr(member, "__code__", None) for cls in classes for member in vars(cls).values()]
    return any(code is not None and "training" in code.co_names for code in codes)
