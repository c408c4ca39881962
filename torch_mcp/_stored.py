"""Copying and pickling a recipe that holds users' functions, lambdas and closures included."""

import copy
import io
import pickle
import types
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
from torch import Tensor, nn

# 2 adds objectives, `elastic` and the newer options of trajectory games. 3 adds `Doubt`.
# 4 adds names, `time_limit`, the rest of optimal control and the other kinds of equilibrium.
# 5 adds an agent's `guess_policy`, `periodic` and `control_horizon`.
# 6 adds a crowd's `state_bounds`, `terminal_cost` and `backend`, and its solution's doubts.
FORMAT_VERSION = 6


def check_version(state: Mapping[str, Any], what: str) -> None:
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This {what} was stored in format {state['format_version']}, and this release reads "
            f"formats up to {FORMAT_VERSION}. Upgrade torch_mcp."
        )


def pack(
    recipe: Mapping[str, object], is_apart: Callable[[object], bool]
) -> tuple[bytes, list[object]]:
    """Pickle `recipe`, leaving out the tensors and modules that it reaches, and what `is_apart`.

    Those go through the caller's own pickler, so a network that a model shares with its layer's
    problem is still one object after loading, and `map_location` applies.
    """
    shared: list[object] = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            if not (isinstance(item, Tensor | nn.Module) or is_apart(item)):
                return None
            shared.append(item)
            return len(shared) - 1

    file = io.BytesIO()
    Pickler(file).dump(recipe)
    return file.getvalue(), shared


def unpack(data: bytes, shared: list[object]) -> dict[str, object]:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> object:
            return shared[index]

    return Unpickler(io.BytesIO(data)).load()


def copy_function(function: object, memo: dict[int, object]) -> object:
    """Deep-copy a user's function.

    Python shares closures between copies. Here a closure follows whatever the same `deepcopy`
    has already copied, so `lambda z: self.net(z)` in a copied model reads the copy's network.
    """
    if not isinstance(function, types.FunctionType):
        return copy.deepcopy(function, memo)
    if id(function) in memo:
        return memo[id(function)]
    memo[id(function)] = function  # a function may reach itself

    def follow(item: object) -> object:
        if isinstance(item, types.FunctionType):
            return copy_function(item, memo)
        return memo.get(id(item), item)

    def follow_cell(cell: types.CellType) -> types.CellType:
        try:
            item = follow(cell.cell_contents)
        except ValueError:  # not assigned yet
            return cell
        return cell if item is cell.cell_contents else types.CellType(item)

    cells = tuple(map(follow_cell, function.__closure__ or ()))
    defaults = tuple(map(follow, function.__defaults__ or ()))
    before = (function.__closure__ or ()) + (function.__defaults__ or ())
    if any(old is not new for old, new in zip(before, cells + defaults, strict=True)):
        twin = types.FunctionType(
            function.__code__, function.__globals__, function.__name__, defaults, cells
        )
        twin.__kwdefaults__ = function.__kwdefaults__
        memo[id(function)] = twin
    return memo[id(function)]
