"""The blocks of z that a solution shows by name."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._checks import Shape

Key = str | int | None  # in a dict, in a tuple, or of a lone tensor
Positions = NDArray[np.int64]  # in z
Block = Tensor | dict[Key, Tensor] | tuple[Tensor, ...]


class Piece(NamedTuple):
    """A tensor whose entries follow one another in z from `start`, unless `places` lists them."""

    key: Key
    shape: Shape
    start: int
    places: tuple[int, ...] = ()

    @classmethod
    def at(cls, key: Key, positions: Positions) -> "Piece":
        flat = positions.ravel()
        start = int(flat[0]) if len(flat) else 0
        places = () if (np.diff(flat) == 1).all() else tuple(flat.tolist())
        return cls(key, positions.shape, start, places)

    def positions(self) -> Positions:
        flat = self.places or range(self.start, self.start + math.prod(self.shape))
        return np.array(flat, np.int64).reshape(self.shape)

    def read(self, z: Tensor) -> Tensor:
        if self.places:
            values = z.index_select(-1, torch.tensor(self.places, device=z.device))
        else:
            values = z.narrow(-1, self.start, math.prod(self.shape))
        return values.reshape((*z.shape[:-1], *self.shape))


class Part(NamedTuple):
    """A named block of z. Blocks with one name and `per_player` are returned as a tuple. One with
    `pieces` is returned as those.
    """

    name: str
    start: int
    shape: Shape
    per_player: bool = False
    pieces: tuple[Piece, ...] = ()

    @classmethod
    def at(cls, name: str, positions: Positions, per_player: bool = False) -> "Part":
        piece = Piece.at(None, positions)
        return cls(name, piece.start, piece.shape, per_player, (piece,) * bool(piece.places))

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)

    def shown(self) -> tuple[Piece, ...]:
        return self.pieces or (Piece(None, self.shape, self.start),)

    def positions(self) -> Positions:
        """Of a part that is one tensor."""
        return self.shown()[0].positions()

    def read(self, z: Tensor) -> Block:
        """A tensor, a dict or a tuple, as the keys say."""
        if (pieces := self.shown())[0].key is None:
            return pieces[0].read(z)
        values: dict[Key, Tensor] = {piece.key: piece.read(z) for piece in pieces}
        return values if isinstance(pieces[0].key, str) else tuple(values.values())


def read_parts(parts: Sequence[Part], z: Tensor) -> Block | tuple[Block, ...]:
    """Those of one name."""
    if len(parts) == 1 or any(part.pieces or 0 in part.shape for part in parts):
        blocks = [part.read(z) for part in parts]
    else:  # one split, so that the backward pass fills in the rest of z once
        edges = [0, *(edge for part in parts for edge in (part.start, part.stop)), z.shape[-1]]
        runs = z.split([stop - start for start, stop in itertools.pairwise(edges)], dim=-1)
        pairs = zip(runs[1::2], parts, strict=True)
        blocks = [x.reshape((*z.shape[:-1], *part.shape)) for x, part in pairs]
    return tuple(blocks) if parts[0].per_player else blocks[0]


def as_plain(parts: Sequence[Part]) -> list[tuple[object, ...]]:
    """In built-in types, to be stored."""
    return [(*part[:4], [tuple(piece) for piece in part.pieces]) for part in parts]


def from_plain(stored: Iterable[Sequence[Any]]) -> tuple[Part, ...]:
    """Tuples may have become lists. Formats before 4 have no pieces."""
    parts = []
    for name, start, shape, per_player, *rest in stored:
        plain = rest[0] if rest else ()
        pieces = [Piece(key, tuple(own), first, tuple(places)) for key, own, first, places in plain]
        parts.append(Part(name, start, tuple(shape), per_player, tuple(pieces)))
    return tuple(parts)
