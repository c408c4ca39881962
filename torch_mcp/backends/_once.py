"""Building things on first use."""

from collections.abc import Callable
from typing import Any


class Once:
    """Threads may build the same thing at once, but all get the first that was finished."""

    def __init__(self) -> None:
        self._built: dict[Any, Any] = {}

    def __call__(self, key: Any, build: Callable[[], Any]) -> Any:
        if key not in self._built:
            self._built.setdefault(key, build())
        return self._built[key]
