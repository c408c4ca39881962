"""A game with a leader, as the leader's program with the followers' conditions as constraints.

    minimise   the leader's cost, over everyone's variables and the followers' multipliers
    such that  the leader's own constraints hold,
               F(z) = a in the followers' rows, with a = 0 where z has no bound, and
               min(z - lower, max(z - upper, a)) = 0 where it has

Each of the Nash game's terms gives one term of this program, so stages stay stages. z holds the
players' variables, the followers' multipliers and the forces a. The leader's multipliers follow.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..compat._pytorch import as_array, as_list
from ..results._parts import Part, Piece
from ._base import Lagrangian, Layout, Opening, Term


@dataclass(frozen=True)
class LedLayout(Layout):
    """Attributes:
    moved: for each entry of the Nash game's z, its place in this one.
    duals: for each row of the Nash game's F, the place of its multiplier, or -1.
    bounded: the followers' variables that may have a bound, as in the Nash game.
    sides: whether each may have a lower one, and an upper.
    """

    nash: Layout = Layout(0)
    moved: Tensor = field(default_factory=Tensor, compare=False)
    duals: Tensor = field(default_factory=Tensor, compare=False)
    bounded: Tensor = field(default_factory=Tensor, compare=False)
    sides: Tensor = field(default_factory=Tensor, compare=False)

    def label(self, row: int) -> str:
        for table, text in (self.moved, "{}"), (self.duals, "a follower's condition for {}"):
            for (original,) in (table == row).nonzero()[:1].tolist():
                return text.format(self.nash.label(original))
        return "a follower's bound"


def lead_layout(nash: Layout, leader: int, has_lower: Tensor, has_upper: Tensor) -> LedLayout:
    """The last two say which of the players' variables may have that bound."""
    rows, count = torch.arange(nash.size), len(has_lower)
    is_led = torch.tensor((nash.players() != leader).tolist())
    is_own_dual = ~is_led & (rows >= count)
    first = min(part.start for part in nash.parts if part.name == "inequality_multipliers")
    tails = rows[count:] >= first, rows[count:] < 0
    sides = torch.stack([torch.cat(x) for x in zip((has_lower, has_upper), tails, strict=True)])
    bounded = rows[is_led & sides.any(0)]
    moved, duals = torch.zeros_like(rows), torch.full_like(rows, -1)
    kept, own_count = int((~is_own_dual).sum()), int(is_own_dual.sum())
    primal_count = kept + len(bounded)
    moved[~is_own_dual], moved[is_own_dual] = rows[:kept], primal_count + rows[:own_count]
    duals[is_own_dual] = moved[is_own_dual]
    duals[is_led] = primal_count + own_count + torch.arange(int(is_led.sum()))
    size = primal_count + own_count + int(is_led.sum()) + len(bounded)
    places = as_array(moved)
    parts = tuple(_moved(part, places) for part in nash.parts)
    opening = Opening(tuple(places.tolist()), count)  # the Nash game
    return LedLayout(
        size, parts, primal_count, leader, opening, nash, moved, duals, bounded, sides[:, bounded]
    )


def _moved(part: Part, places: Any) -> Part:
    pieces = tuple(Piece.at(piece.key, places[piece.positions()]) for piece in part.pieces)
    return part._replace(
        start=int(places[part.start]) if part.stop > part.start else 0, pieces=pieces
    )


def lead(layout: Layout, nash_terms: Callable[[Layout], list[Term]]) -> list[Term]:
    assert isinstance(layout, LedLayout)
    terms = nash_terms(layout.nash)
    limits = [next(t.function for t in terms if t.output == side) for side in ("lower", "upper")]
    everything = torch.arange(layout.size)[None]
    found = [new for term in terms for new in _converted(layout, term)]
    for side, name in enumerate(("lower", "upper")):
        bound = functools.partial(_bound, layout, side, limits[side])
        found.append(Term(name, bound, everything[:, :0], everything))
    if count := len(layout.bounded):
        assert layout.primal_count is not None
        forces, pairs = (
            everything[0, end - count : end] for end in (layout.primal_count, layout.size)
        )
        rows = torch.cat(
            [layout.moved[layout.bounded], forces, layout.duals[layout.bounded], pairs]
        )
        lagrangian = Lagrangian(functools.partial(_complementarity, layout, limits), 2 * count)
        found.append(Term("f", lagrangian.conditions, rows[None], rows[None], None, lagrangian))
    assert layout.opening is not None
    return [*found, *layout.opening.terms(terms, layout.size)]


def _converted(layout: LedLayout, term: Term) -> Iterator[Term]:
    size, primal_count = layout.nash.size, layout.primal_count
    inside = term.reads.clamp(0, size - 1)
    reads = layout.moved[inside].where(term.reads < size, term.reads + layout.size - size)
    own = reads.where(reads < (primal_count or 0), -1)
    steps = torch.zeros(1, dtype=torch.int64) if term.steps is None else term.steps
    placed = replace(term, reads=reads, steps=steps, lagrangian=None, mirrors=True)
    if term.output == "guess":
        writes = layout.moved[term.writes].where(term.writes >= 0, -1)
        yield replace(placed, reads=reads.where(term.reads >= 0, term.reads), writes=writes)
    elif term.output == "f":
        duals = layout.duals[term.writes].where(term.writes >= 0, -1)
        if len(columns := (duals >= 0).any(0).nonzero()[:, 0]):
            duals, rows = duals[:, columns], _Chosen(term.function, columns)
            lagrangian = Lagrangian(functools.partial(_as_constraints, rows), reads.shape[1])
            yield replace(
                placed, function=lagrangian.conditions, reads=torch.cat([reads, duals], 1),
                writes=torch.cat([own, duals], 1), lagrangian=lagrangian,
            )  # fmt: skip
    elif term.output == "costs":
        is_leaders = term.writes.eq(layout.leader or 0)
        if not is_leaders.all():
            yield replace(placed, writes=term.writes.where(~is_leaders, -1))
        for column in is_leaders.any(0).nonzero():
            at, cost = is_leaders[:, column[0]], _Chosen(term.function, column)
            lagrangian = Lagrangian(functools.partial(_as_cost, cost), reads.shape[1])
            paid = replace(placed, reads=reads[at], steps=steps[at], lagrangian=lagrangian)
            yield replace(paid, output="f", function=lagrangian.conditions, writes=own[at])
            yield replace(paid, function=cost, writes=term.writes[at][:, column])


class _Chosen:
    """Some of a function's results."""

    def __init__(self, function: Callable[..., Tensor], columns: Tensor) -> None:
        self._function, self._columns = function, as_list(columns)

    def __call__(self, *arguments: Any) -> Tensor:
        return self._function(*arguments)[self._columns]


def _as_constraints(rows: _Chosen, own: Tensor, _: Tensor, *params: Any) -> tuple[Tensor, Tensor]:
    return own[:0], rows(own, *params)


def _as_cost(cost: _Chosen, own: Tensor, _: Tensor, *params: Any) -> tuple[Tensor, Tensor]:
    return cost(own, *params), own[:0]


def _complementarity(
    layout: LedLayout, limits: list[Any], own: Tensor, _: Tensor, *params: Any
) -> tuple[Tensor, Tensor]:
    (z, force), (lower, upper) = own.chunk(2), (f(own[:0], *params)[layout.bounded] for f in limits)
    below = (z - lower.where(~lower.isinf(), 0.0)).where(~lower.isinf(), 1.0 + force * force)
    above = (z - upper.where(~upper.isinf(), 0.0)).where(~upper.isinf(), -1.0 - force * force)
    rows = force
    for side, gap, choose in (1, above, torch.maximum), (0, below, torch.minimum):
        at = layout.sides[side].nonzero()[:, 0]
        rows = rows.index_copy(0, at, choose(rows[at], gap[at])) if len(at) else rows
    return own[:0], torch.cat([-force, rows])


def _bound(layout: LedLayout, side: int, limit: Any, nothing: Tensor, *params: Any) -> Tensor:
    """The followers' conditions keep their variables within their bounds."""
    none, own = math.inf if side else -math.inf, limit(nothing, *params)
    own = own.index_fill(0, layout.bounded, none)
    return own.new_full((layout.size,), none).index_copy(0, layout.moved, own)
