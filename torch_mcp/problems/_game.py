"""Generalized Nash problems, through each player's optimality conditions.

Player i minimises f_i over its own variables x_i, subject to g = 0 and h >= 0, where g and h have
its private constraints and the shared ones. With L_i = f_i - λ'g - μ'h and z = (x, λ, μ):

    lower <= x_i <= upper ⟂ ∂L_i/∂x_i          λ free ⟂ g          0 <= μ ⟂ h
"""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from .. import _checks
from .._checks import ShapeLike
from ..results._parts import Part
from ._base import (
    Described,
    Function,
    Lagrangian,
    Layout,
    Problem,
    Slopes,
    Term,
    one_sided_bounds,
)
from ._bounds import (
    Bound,
    NamedBoundLike,
    bound_of,
    checked_named_bounds,
    flat_bound,
    may_be_finite,
    named_functions,
)
from ._leader import LedLayout, lead, lead_layout
from ._named import (
    Shapes,
    Values,
    Variable,
    checked_shapes,
    flatten_start,
    joined,
    pieces_from,
    read_rows,
    refuse_unknown,
    size_of,
    unflatten,
)
from ._sums import Sums

Variables = tuple[Variable, ...]  # each player's


class Player(Described):
    """One decision maker. Each function takes `(xs, *params)`, with all players' variables.

    Args:
        shape: the shape of this player's variables, or a dict of names and shapes. Its variables,
            bounds, guesses and results are then dicts.
        objective: the scalar that the player minimises.
        equality: private constraints `= 0`, of any shape.
        inequality: private constraints `>= 0`, of any shape. Either may return a dict or a tuple,
            and its multipliers come back in that form.
        lower, upper: bounds that broadcast to `shape`, or functions of `*params` that return
            them. Unlike inequalities they add no multipliers, and hold at every iterate.
    """

    def __init__(
        self,
        shape: ShapeLike | Mapping[str, ShapeLike],
        objective: Function,
        equality: Function | None = None,
        inequality: Function | None = None,
        *,
        lower: NamedBoundLike = None,
        upper: NamedBoundLike = None,
    ) -> None:
        self.shape = checked_shapes("shape", shape)
        _checks.count("The number of variables in shape", size_of(self._shapes), least=1)
        self.objective = _checks.function("objective", objective)
        self.equality = _checks.function("equality", equality, optional=True)
        self.inequality = _checks.function("inequality", inequality, optional=True)
        for name, bound in ("lower", lower), ("upper", upper):
            if isinstance(bound, Mapping) and None in self._shapes:
                raise TypeError(f"{name} is a dict, and shape is not. Give shape the same names.")
            refuse_unknown(name, bound, self._shapes)
        self.lower, self.upper = checked_named_bounds(lower, upper)

    @property
    def _shapes(self) -> Shapes:
        return self.shape if isinstance(self.shape, dict) else {None: self.shape}

    def _functions(self) -> dict[str, object]:
        own = {name: getattr(self, name) for name in ("objective", "equality", "inequality")}
        return own | named_functions("lower", self.lower) | named_functions("upper", self.upper)


class Game(Problem):
    """A generalized Nash problem with shared multipliers.

    z holds the players' variables, then private and shared equality multipliers, then private
    and shared inequality multipliers. Signs follow `L = f - λ'g - μ'h`.

    Args:
        players: the `Player`s, in order.
        shared_equality, shared_inequality: constraints on everyone, `= 0` and `>= 0`.
        params: each parameter's name and its shape for one instance.
        initial_guess: `initial_guess(*params)` returns the tuple of players' variables, or z.
        leader: the player who commits first, if one does. The others play their Nash game, and of
            its equilibria the leader gets the nearby one that it likes best.
    """

    leader: int | None = None  # formats before 4 lack it

    _inequalities = "inequality_multipliers", "shared_inequality_multipliers"

    def __init__(
        self,
        players: Sequence[Player],
        *,
        shared_equality: Function | None = None,
        shared_inequality: Function | None = None,
        params: Mapping[str, ShapeLike] | None = None,
        initial_guess: Function | None = None,
        leader: int | None = None,
    ) -> None:
        super().__init__(params, initial_guess)
        if not isinstance(players, Sequence) or not all(isinstance(p, Player) for p in players):
            raise TypeError(f"players must be a list of Player, got {players!r}.")
        _checks.count("The number of players", len(players), least=1)
        self.players = tuple(players)
        self.leader = None if leader is None else _checks.count("leader", leader)
        if (self.leader or 0) >= len(players):
            raise ValueError(
                f"leader must be one of the {len(players)} players' numbers, got {leader}."
            )
        self._shared_equality = _checks.function("shared_equality", shared_equality, optional=True)
        self._shared_inequality = _checks.function(
            "shared_inequality", shared_inequality, optional=True
        )

    def F(self, z: Tensor, *params: Tensor) -> Tensor:
        layout = self._layout(*params)
        if len(z) != layout.size:
            raise ValueError(
                f"z must have {layout.size} values, the players' variables and then the "
                f"multipliers, got {len(z)}."
            )
        return self._sums(layout).total("f", z, params)

    def _layout(self, *params: Tensor) -> Layout:
        layout = self._nash_layout(*params)
        return layout if self.leader is None else self._led_layout(layout, 0)

    def _led_layout(self, nash: Layout, slope_count: int) -> Layout:
        assert self.leader is not None
        players = range(len(self.players))
        sides = [torch.cat([self._may_be_bounded(i, side) for i in players]) for side in range(2)]
        return lead_layout(nash, self.leader, slope_count, *sides)

    def _with_slopes(self, layout: Layout, slopes: Sequence[Slopes]) -> tuple[Layout, list[Term]]:
        assert isinstance(layout, LedLayout)
        layout = self._led_layout(layout.nash, sum(len(x.places) * x.size for x in slopes))
        return layout, lead(layout, self._nash_terms, slopes)

    def _terms(self, layout: Layout) -> list[Term]:
        if type(self).F is Game.F:
            return self._own_terms(layout)
        return super()._terms(layout)  # the players' costs may have no part in a subclass's F

    def _own_terms(self, layout: Layout) -> list[Term]:
        return self._nash_terms(layout) if self.leader is None else lead(layout, self._nash_terms)

    def _sums(self, layout: Layout) -> Sums:
        return Sums(self._own_terms(layout), self.params.values(), self._stepped())

    def _bounds(self, layout: Layout, *params: Tensor) -> tuple[Tensor, Tensor]:
        sums = self._sums(layout)
        z = torch.zeros(layout.size, dtype=torch.float64)
        return sums.total("lower", z, params), sums.total("upper", z, params)

    def _lagrangian(self) -> Lagrangian:
        """One serves all, since each player's terms see the others' variables fixed."""

        def parts(variables: Tensor, z: Tensor, *params: Tensor) -> tuple[Tensor, Tensor]:
            own, xs = self._split(variables), self._split(z)
            views = [(*xs[:i], x, *xs[i + 1 :]) for i, x in enumerate(own)]
            costs = torch.cat([self._cost(i, view, params) for i, view in enumerate(views)])
            owned = [self._constraints(i, view, params) for i, view in enumerate([*views, own])]
            return costs, torch.cat([pair[kind].flat for kind in range(2) for pair in owned])

        return Lagrangian(parts, sum(size_of(player._shapes) for player in self.players))

    def _refuse(self, options: Mapping[str, float | None]) -> None:
        if self.leader is not None and options["elastic"] is not None:
            raise ValueError(
                "A game with a leader cannot be elastic, since the leader would gain by the "
                "followers' violations. Add slack variables with costs to the players instead."
            )

    def _nash_terms(self, layout: Layout) -> list[Term]:
        everything = torch.arange(layout.size)[None]
        everyone = torch.arange(len(self.players))[None]
        lagrangian = self._lagrangian()
        return [
            Term(
                "f", lagrangian.conditions, everything, everything, lagrangian=lagrangian,
                mirrors=len(self.players) == 1,
            ),
            *self._limit_terms(layout, self._nash_bounds),
            Term("costs", self._costs, everything, everyone, lagrangian=lagrangian),
        ]  # fmt: skip

    def _deciding_limits(self) -> Iterator[Bound | None]:
        for player in () if self.leader is None else self.players:
            for bound in player.lower, player.upper:
                yield from bound.values() if isinstance(bound, Mapping) else [bound]

    def _may_be_bounded(self, i: int, side: int) -> Tensor:
        name = ("lower", "upper")[side]
        bound = getattr(self.players[i], name)
        shapes = self.players[i]._shapes.items()
        return torch.cat(
            [may_be_finite(name, bound_of(k, bound, side), s).flatten() for k, s in shapes]
        )

    def _split(self, z: Tensor) -> Variables:
        sizes = [size_of(player._shapes) for player in self.players]
        pairs = zip(z.split([*sizes, len(z) - sum(sizes)]), self.players, strict=False)
        return tuple(unflatten(x, player._shapes) for x, player in pairs)

    def _as_given(self, xs: Variables) -> Variables | Variable:
        """What the user's functions take."""
        return xs

    def _prefix(self, owner: int) -> str:
        """Of the names of a player's functions. One past the last player owns the shared."""
        return f"players[{owner}]." if owner < len(self.players) else "shared_"

    def _costs(self, z: Tensor, *params: Tensor) -> Tensor:
        xs = self._split(z)
        return torch.cat([self._cost(i, xs, params) for i in range(len(xs))])

    def _cost(self, i: int, xs: Variables, params: Sequence[Tensor]) -> Tensor:
        cost = self.players[i].objective(self._as_given(xs), *params)
        return _checks.returned(self._prefix(i) + "objective", cost, 1)

    def _constraints(self, owner: int, xs: Variables, params: Sequence[Tensor]) -> list[Values]:
        """The owner's equalities and inequalities."""
        functions = self._shared_equality, self._shared_inequality
        if owner < len(self.players):
            functions = self.players[owner].equality, self.players[owner].inequality
        return [
            read_rows(
                self._prefix(owner) + kind, () if f is None else f(self._as_given(xs), *params)
            )
            for kind, f in zip(("equality", "inequality"), functions, strict=True)
        ]

    def _nash_layout(self, *params: Tensor) -> Layout:
        count = sum(size_of(player._shapes) for player in self.players)
        xs = self._split(torch.full((count,), 0.5, dtype=torch.float64))
        *private, shared = [self._constraints(i, xs, params) for i in range(len(xs) + 1)]
        blocks = [("primals", player._shapes, True) for player in self.players]
        for kind, name in enumerate(("equality_multipliers", "inequality_multipliers")):
            blocks += [(name, values[kind].shapes, True) for values in private]
            blocks.append(("shared_" + name, shared[kind].shapes, False))
        parts, size = [], 0
        for name, shapes, per_player in blocks:
            pieces = () if None in shapes else pieces_from(size, shapes)
            parts.append(Part(name, size, shapes.get(None, (size_of(shapes),)), per_player, pieces))
            size += size_of(shapes)
        return Layout(size, tuple(parts), count)

    def _nash_bounds(self, layout: Layout, *params: Tensor) -> tuple[Tensor, Tensor]:
        first = {part.name: part.start for part in reversed(layout.parts)}
        free = first["inequality_multipliers"] - first["equality_multipliers"]
        end = max(part.stop for part in layout.parts if part.name in self._inequalities)
        rest = one_sided_bounds(free, end - first["inequality_multipliers"])

        def side(k: int, name: str) -> Tensor:
            own = [
                flat_bound(self._prefix(i) + name, getattr(player, name), k, player._shapes, params)
                for i, player in enumerate(self.players)
            ]
            return torch.cat([*own, rest[k]])

        return side(0, "lower"), side(1, "upper")

    def _functions(self) -> dict[str, object]:
        private = {
            f"player{i}_{name}": function
            for i, player in enumerate(self.players)
            for name, function in player._functions().items()
        }
        shared = {
            "shared_equality": self._shared_equality,
            "shared_inequality": self._shared_inequality,
        }
        return private | shared | super()._functions()

    def _flatten_start(self, name: str, start: object, layout: Layout, missing: float) -> Tensor:
        if len(self.players) == 1:
            shape = self.players[0]._shapes.get(None, ())
            is_own = isinstance(start, Tensor) and start.shape[-len(shape) :] == shape
            start = (start,) if isinstance(start, Mapping) or (is_own and len(shape) > 1) else start
        if not isinstance(start, (tuple, list)) or not any(
            isinstance(x, (Tensor, Mapping)) for x in start
        ):
            return super()._flatten_start(name, start, layout, missing)
        if len(start) != len(self.players):
            raise ValueError(
                f"{name} must hold one tensor for each of the {len(self.players)} players, "
                f"got {len(start)}."
            )
        names = [f"{name}[{i}]" for i in range(len(start))]
        return joined({x: self._flatten_own(i, x, start[i], missing) for i, x in enumerate(names)})

    def _flatten_own(self, i: int, name: str, start: object, missing: float) -> Tensor:
        return flatten_start(name, start, self.players[i]._shapes, missing)
