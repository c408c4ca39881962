"""Generalized Nash problems, through each player's optimality conditions."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ..results._solution import Part
from ._base import (
    Described,
    Function,
    Lagrangian,
    Layout,
    Problem,
    Term,
    as_float64,
    one_sided_bounds,
)
from ._bounds import checked_bounds, spread_bound

Variables = tuple[Tensor, ...]


class Player(Described):
    """One decision maker. Each function takes `(xs, *params)`, with all players' variables.

    Args:
        shape: the shape of this player's variables.
        objective: the scalar that the player minimises.
        equality: private constraints `= 0`, of any shape.
        inequality: private constraints `>= 0`, of any shape.
        lower, upper: bounds that broadcast to `shape`, or functions of `*params` that return
            them. Unlike inequalities they add no multipliers, and hold at every iterate.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        objective: Function,
        equality: Function | None = None,
        inequality: Function | None = None,
        *,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        self.shape = _checks.shape("shape", shape)
        _checks.count("The number of variables in shape", math.prod(self.shape), least=1)
        self.objective = _checks.function("objective", objective)
        self.equality = _checks.function("equality", equality, optional=True)
        self.inequality = _checks.function("inequality", inequality, optional=True)
        self.lower, self.upper = checked_bounds(lower, upper)


class Game(Problem):
    """A generalized Nash problem with shared multipliers. With one player, a nonlinear program.

    z holds the players' variables, then private and shared equality multipliers, then private
    and shared inequality multipliers. Signs follow `L = f - λ'g - μ'h`.

    Args:
        players: the `Player`s, in order.
        shared_equality, shared_inequality: constraints on everyone, `= 0` and `>= 0`.
        params: each parameter's name and its shape for one instance.
        initial_guess: `initial_guess(*params)` returns the tuple of players' variables, or z.
    """

    _inequalities = "inequality_multipliers", "shared_inequality_multipliers"

    def __init__(
        self,
        players: Sequence[Player],
        *,
        shared_equality: Function | None = None,
        shared_inequality: Function | None = None,
        params: Mapping[str, Any],
        initial_guess: Function | None = None,
    ) -> None:
        super().__init__(params, initial_guess)
        if not isinstance(players, Sequence) or not all(isinstance(p, Player) for p in players):
            raise TypeError(f"players must be a list of Player, got {players!r}.")
        _checks.count("The number of players", len(players), least=1)
        self.players = tuple(players)
        self._shared_equality = _checks.function("shared_equality", shared_equality, optional=True)
        self._shared_inequality = _checks.function(
            "shared_inequality", shared_inequality, optional=True
        )

    def F(self, z: Tensor, *params: Any) -> Tensor:
        f = self._lagrangian().conditions(z, *params)
        if len(f) != len(z):
            raise ValueError(
                f"z must have {len(f)} values, the players' variables and then the multipliers, "
                f"got {len(z)}."
            )
        return f

    def _lagrangian(self) -> Lagrangian:
        """One serves all, since each player's terms see the others' variables fixed."""

        def parts(variables: Tensor, z: Tensor, *params: Any) -> tuple[Tensor, Tensor]:
            own, xs = self._split(variables), self._split(z)
            views = [(*xs[:i], x, *xs[i + 1 :]) for i, x in enumerate(own)]
            costs = torch.cat([self._cost(i, view, params) for i, view in enumerate(views)])
            owned = [self._constraints(i, view, params) for i, view in enumerate([*views, own])]
            return costs, torch.cat([pair[kind].flatten() for kind in range(2) for pair in owned])

        return Lagrangian(parts, sum(math.prod(player.shape) for player in self.players))

    def _terms(self, layout: Layout, sparse: Collection[str]) -> list[Term]:
        f, *limits = super()._terms(layout, sparse)
        if type(self).F is not Game.F:  # the players' costs may have no part in it
            return [f, *limits]
        everyone, lagrangian = torch.arange(len(self.players))[None], self._lagrangian()
        costs = Term("costs", self._costs, f.reads, everyone, lagrangian=lagrangian)
        return [replace(f, lagrangian=lagrangian, mirrors=len(self.players) == 1), *limits, costs]

    def _split(self, z: Tensor) -> Variables:
        sizes = [math.prod(player.shape) for player in self.players]
        pairs = zip(z.split([*sizes, len(z) - sum(sizes)]), self.players, strict=False)
        return tuple(x.reshape(player.shape) for x, player in pairs)

    def _costs(self, z: Tensor, *params: Any) -> Tensor:
        xs = self._split(z)
        return torch.cat([self._cost(i, xs, params) for i in range(len(xs))])

    def _cost(self, i: int, xs: Variables, params: tuple[Any, ...]) -> Tensor:
        cost = self.players[i].objective(xs, *params)
        return _checks.returned(f"players[{i}].objective", cost, 1)

    def _constraints(self, owner: int, xs: Variables, params: tuple[Any, ...]) -> list[Tensor]:
        """The equalities and inequalities of a player. One past the last player owns the shared."""
        if owner < len(self.players):
            player = self.players[owner]
            prefix, functions = f"players[{owner}].", (player.equality, player.inequality)
        else:
            prefix, functions = "shared_", (self._shared_equality, self._shared_inequality)
        values = []
        for kind, function in zip(("equality", "inequality"), functions, strict=True):
            value = xs[0].new_zeros(0) if function is None else function(xs, *params)
            values.append(_checks.returned(prefix + kind, value).reshape(value.shape))
        return values

    def _layout(self, *params: Any) -> Layout:
        xs = tuple(torch.full(player.shape, 0.5, dtype=torch.float64) for player in self.players)
        *private, shared = [self._constraints(i, xs, params) for i in range(len(xs) + 1)]
        blocks = [("primals", x, True) for x in xs]
        for kind, name in enumerate(("equality_multipliers", "inequality_multipliers")):
            blocks += [(name, values[kind], True) for values in private]
            blocks.append(("shared_" + name, shared[kind], False))
        parts, size = [], 0
        for name, block, per_player in blocks:
            parts.append(Part(name, size, tuple(block.shape), per_player))
            size += block.numel()
        return Layout(size, tuple(parts), parts[len(xs)].start)

    def _bounds(self, layout: Layout, *params: Any) -> tuple[Tensor, Tensor]:
        first = {part.name: part.start for part in reversed(layout.parts)}
        free = first["inequality_multipliers"] - first["equality_multipliers"]
        rest = one_sided_bounds(free, layout.size - first["inequality_multipliers"])

        def side(name: str, tail: Tensor) -> Tensor:
            own = [
                spread_bound(f"players[{i}].{name}", getattr(player, name), player.shape, params)
                for i, player in enumerate(self.players)
            ]
            return torch.cat([*(bound.flatten() for bound in own), tail])

        return side("lower", rest[0]), side("upper", rest[1])

    def _functions(self) -> dict[str, Any]:
        private = {
            f"player{i}_{name}": getattr(player, name)
            for i, player in enumerate(self.players)
            for name in ("objective", "equality", "inequality", "lower", "upper")
        }
        shared = {
            "shared_equality": self._shared_equality,
            "shared_inequality": self._shared_inequality,
        }
        return private | shared | super()._functions()

    def _flatten_start(self, name: str, start: Any, layout: Layout) -> Tensor:
        if isinstance(start, Tensor) and len(self.players) == 1:
            shape = self.players[0].shape
            if len(shape) > 1 and start.shape[-len(shape) :] == shape:
                start = (start,)
        if not isinstance(start, tuple | list) or not any(isinstance(x, Tensor) for x in start):
            return super()._flatten_start(name, start, layout)
        if len(start) != len(self.players):
            raise ValueError(
                f"{name} must hold one tensor for each of the {len(self.players)} players, "
                f"got {len(start)}."
            )
        flat = []
        for i, player in enumerate(self.players):
            x = as_float64(f"{name}[{i}]", start[i])
            batch_dims = x.ndim - len(player.shape)
            if batch_dims < 0 or x.shape[batch_dims:] != player.shape:
                raise ValueError(
                    f"{name}[{i}] must end in that player's shape {player.shape}, "
                    f"got {tuple(x.shape)}."
                )
            flat.append(x.reshape(*x.shape[:batch_dims], math.prod(player.shape)))
        batch = _checks.broadcast({f"{name}[{i}]": x.shape[:-1] for i, x in enumerate(flat)})
        return torch.cat([x.expand(*batch, x.shape[-1]) for x in flat], dim=-1)
