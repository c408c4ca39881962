"""Copying and pickling a recipe that holds users' functions, lambdas and closures included."""

import copy
import io
import pickle
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
from torch import Tensor, nn

# 2 adds objectives, `elastic` and the newer options of trajectory games. 3 adds `Doubt`.
# 4 adds names, `time_limit`, the rest of optimal control and the other kinds of equilibrium.
FORMAT_VERSION = 4


def check_version(state: dict[str, Any], what: str) -> None:
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This {what} was stored in format {state['format_version']}, and this release reads "
            f"formats up to {FORMAT_VERSION}. Upgrade torch_mcp."
        )


def pack(recipe: Any, is_apart: Callable[[Any], bool]) -> tuple[bytes, list[Any]]:
    """Pickle `recipe`, leaving out the tensors and modules that it reaches, and what `is_apart`.

    Those go through the caller's own pickler, so a network that a model shares with its layer's
    problem is still one object after loading, and `map_location` applies.
    """
    shared: list[Any] = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if not (isinstance(item, Tensor | nn.Module) or is_apart(item)):
                return None
            shared.append(item)
            return len(shared) - 1

    file = io.BytesIO()
    Pickler(file).dump(recipe)
    return file.getvalue(), shared


def unpack(data: bytes, shared: list[Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return shared[index]

    return Unpickler(io.BytesIO(data)).load()


def copy_function(function: Any, memo: dict[int, Any]) -> Any:
    """Deep-copy a user's function.

    Python shares closures between copies. Here a closure follows whatever the same `deepcopy`
    has already copied, so `lambda z: self.net(z)` in a copied model reads the copy's network.
    """
    if not isinstance(function, types.FunctionType):
        return copy.deepcopy(function, memo)
    if id(function) in memo:
        return memo[id(function)]
    memo[id(function)] = function  # a function may reach itself

    def follow(item: Any) -> Any:
        if isinstance(item, types.FunctionType):
            return copy_function(item, memo)
        return memo.get(id(item), item)

    def follow_cell(cell: types.CellType) -> types.CellType:
        try:
            item = follow(cell.cell_contents)
        except ValueError:  # not assigned yet
            return cell
        return cell if item is cell.cell_contents else types.CellType(item)

    cells, defaults = function.__closure__ or (), function.__defaults__ or ()
    new_cells, new_defaults = tuple(map(follow_cell, cells)), tuple(map(follow, defaults))
    if any(a is not b for a, b in zip(cells + defaults, new_cells + new_defaults, strict=True)):
        twin = types.FunctionType(
            function.__code__, function.__globals__, function.__name__, new_defaults, new_cells
        )
        twin.__kwdefaults__ = function.__kwdefaults__
        memo[id(function)] = twin
    return memo[id(function)]
