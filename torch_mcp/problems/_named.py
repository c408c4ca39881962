"""Variables and constraints that users give as dicts or tuples, and the solver sees as vectors."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._checks import Shape
from ..results._parts import Key, Piece
from ._base import as_float64

Shapes = Mapping[Key, Shape]  # of a dict's or a tuple's tensors. A lone tensor's key is None
Variable = Tensor | dict[Key, Tensor]
Returned = Tensor | Mapping[Key, Tensor] | tuple[Tensor, ...] | list[Tensor]  # by a constraint


class Values(NamedTuple):
    """What a function returned, laid end to end."""

    flat: Tensor
    shapes: Shapes


def checked_shapes(name: str, shape: object) -> Shape | dict[Key, Shape]:
    if not isinstance(shape, Mapping):
        return _checks.shape(name, shape)
    _refuse_odd_keys(name, shape)
    return {key: _checks.shape(f"{name}[{key!r}]", own) for key, own in shape.items()}


def pieces_from(start: int, shapes: Shapes) -> tuple[Piece, ...]:
    starts = itertools.accumulate(map(math.prod, shapes.values()), initial=start)
    return tuple(map(Piece, shapes, shapes.values(), starts))


def size_of(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))


def unflatten(flat: Tensor, shapes: Shapes) -> Variable:
    """One instance's variables: a dict, or a tensor if their one key is None."""
    if None in shapes:
        return flat.reshape(shapes[None])
    runs = flat.split(list(map(math.prod, shapes.values())))
    return {key: x.reshape(shape) for x, (key, shape) in zip(runs, shapes.items(), strict=True)}


def read_rows(name: str, value: Returned) -> Values:
    """What the user's function of constraints `name` returned."""
    if not isinstance(value, (Mapping, tuple, list)):
        return Values(_checks.returned(name, value), {None: tuple(value.shape)})
    if not value:
        return Values(torch.zeros(0, dtype=torch.float64), {None: (0,)})
    if isinstance(value, Mapping):
        _refuse_odd_keys(f"What {name} returns", value)
    items: Mapping[Key, Tensor] = value if isinstance(value, Mapping) else dict(enumerate(value))
    rows = [_checks.returned(f"{name}, for {key!r},", x) for key, x in items.items()]
    return Values(torch.cat(rows), {key: tuple(x.shape) for key, x in items.items()})


def paired_rows(name: str, value: object, shapes: Shapes) -> Tensor:
    """The dict that `name` returned, in the order of the variables."""
    if not isinstance(value, Mapping):
        raise TypeError(
            f"{name} must return a dict with the variables' names ({_listed(shapes)}), "
            f"got {type(value).__name__}."
        )
    refuse_unknown(f"What {name} returns", value, shapes)
    if missing := [key for key in shapes if key not in value]:
        raise ValueError(
            f"{name} returns nothing for {_listed(missing)}. Give each variable a row."
        )
    rows = [_checks.returned(f"{name}, for {key!r},", value[key]) for key in shapes]
    for key, shape in shapes.items():
        if [n for n in value[key].shape if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(
                f"{name} must return {key!r} in that variable's shape {shape}, "
                f"got {tuple(value[key].shape)}."
            )
    return torch.cat(rows)


def flatten_start(name: str, start: object, shapes: Shapes, missing: float) -> Tensor:
    """A guess for these variables, with any batch dimensions, as `(..., size)`."""
    if None in shapes:
        return _flat(name, start, shapes[None])
    if not isinstance(start, Mapping):
        raise TypeError(
            f"{name} must be a dict with some of the variables' names ({_listed(shapes)}), "
            f"got {type(start).__name__}."
        )
    refuse_unknown(name, start, shapes)
    given = {}
    for key, shape in shapes.items():
        label = f"{name}[{key!r}]"
        x = as_float64(label, start.get(key, missing))
        given[label] = _flat(label, x if x.ndim else x.expand(shape), shape)
    return joined(given)


def joined(pieces: Mapping[str, Tensor]) -> Tensor:
    """Along the last dimension. The others broadcast."""
    batch = _checks.broadcast({name: x.shape[:-1] for name, x in pieces.items()})
    devices = [x.device for x in pieces.values() if not x.is_cpu]
    whole = [x.expand(*batch, x.shape[-1]) for x in pieces.values()]
    return torch.cat([x.to(devices[0]) for x in whole] if devices else whole, dim=-1)


def refuse_unknown(name: str, given: object, known: Collection[Key]) -> None:
    """If `given` is a dict, it may have only the known keys."""
    if isinstance(given, Mapping) and (unknown := [key for key in given if key not in known]):
        raise ValueError(
            f"{name} has {_listed(unknown)}, which is no variable's name. Use {_listed(known)}."
        )


def _flat(name: str, value: object, shape: Shape) -> Tensor:
    x = as_float64(name, value)
    batch_dims = x.ndim - len(shape)
    if batch_dims < 0 or x.shape[batch_dims:] != shape:
        raise ValueError(f"{name} must end in its variables' shape {shape}, got {tuple(x.shape)}.")
    return x.reshape(*x.shape[:batch_dims], math.prod(shape))


def _refuse_odd_keys(name: str, items: Iterable[object]) -> None:
    if odd := [key for key in items if not isinstance(key, str)]:
        raise TypeError(f"{name} must have strings as its keys, got {odd[0]!r}.")


def _listed(keys: Iterable[object]) -> str:
    return ", ".join(map(repr, keys))
