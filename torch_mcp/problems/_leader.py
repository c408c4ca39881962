"""A game with a leader, as the leader's program with the followers' conditions as constraints.

    minimise   the leader's cost, over everyone's variables and the followers' multipliers
    such that  the leader's own constraints hold,
               F(z) = a in the followers' rows, with a = 0 where z has no bound, and
               min(z - lower, max(z - upper, a)) = 0 where it has

Each of the Nash game's terms gives one term of this program, so stages stay stages. z holds the
players' variables, the followers' multipliers and the forces a. The leader's multipliers follow.
Any `Slopes` and their multipliers come last, so they move no entry that a solution shows.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..compat._pytorch import as_array, as_list
from ..results._parts import Part, Piece, Positions
from ._base import Lagrangian, Layout, Opening, Slopes, Term
from ._bounds import NO_BOUND

Results = Callable[..., Tensor]  # a term's function


@dataclass(frozen=True)
class LedLayout(Layout):
    """Attributes:
    moved: for each entry of the Nash game's z, which ends with any slopes, its place in this one.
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


def lead_layout(
    nash: Layout, leader: int, slope_count: int, has_lower: Tensor, has_upper: Tensor
) -> LedLayout:
    """The last two say which of the players' variables may have that bound."""
    rows = torch.arange(nash.size)
    count = len(has_lower)
    is_led = torch.tensor((nash.players() != leader).tolist())  # a follower's, or shared
    is_own_dual = ~is_led & (rows >= count)
    first = min(part.start for part in nash.parts if part.name == "inequality_multipliers")
    sides = torch.zeros(2, len(rows), dtype=torch.bool)
    sides[:, :count] = torch.stack([has_lower, has_upper])
    sides[0, first:] = True  # of the rest, only μ >= 0 has a bound
    bounded = rows[is_led & sides.any(0)]

    # z has: the Nash game's less the leader's multipliers, the forces, the leader's multipliers,
    # those of the followers' rows, and those of the bounds' conditions.
    sizes = [int(x.sum()) for x in (~is_own_dual, is_led & sides.any(0), is_own_dual, is_led)]
    size = sum(sizes) + len(bounded)
    kept, forces, own_duals, led_duals = torch.arange(sum(sizes)).split(sizes)
    moved = rows.masked_scatter(~is_own_dual, kept).masked_scatter(is_own_dual, own_duals)
    duals = moved.where(is_own_dual, -1).masked_scatter(is_led, led_duals)
    slopes = size + torch.arange(slope_count)
    places = as_array(moved)
    return LedLayout(
        size=size,
        parts=tuple(_moved(part, places) for part in nash.parts),
        primal_count=len(kept) + len(forces),
        leader=leader,
        opening=Opening(tuple(places.tolist()), count),  # the Nash game
        slope_count=slope_count,
        nash=nash,
        moved=torch.cat([moved, slopes]),
        duals=torch.cat([duals, slopes + slope_count]),
        bounded=bounded,
        sides=sides[:, bounded],
    )


def _moved(part: Part, places: Positions) -> Part:
    pieces = tuple(Piece.at(piece.key, places[piece.positions()]) for piece in part.pieces)
    return part._replace(
        start=int(places[part.start]) if part.stop > part.start else 0, pieces=pieces
    )


def lead(
    layout: Layout, nash_terms: Callable[[Layout], list[Term]], slopes: Sequence[Slopes] = ()
) -> list[Term]:
    assert isinstance(layout, LedLayout)
    terms = nash_terms(layout.nash)
    limits = [next(t.function for t in terms if t.output == side) for side in ("lower", "upper")]
    everything = torch.arange(layout.size_with_slopes)[None]
    found = [new for term in _sloped(layout, terms, slopes) for new in _converted(layout, term)]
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
        found.append(
            Term("f", lagrangian.conditions, rows[None], rows[None], lagrangian=lagrangian)
        )
    assert layout.opening is not None
    return [*found, *layout.opening.terms(terms, layout.size_with_slopes)]


def _sloped(layout: LedLayout, terms: list[Term], slopes: Sequence[Slopes]) -> Iterator[Term]:
    """The Nash game's terms, for a z that ends with the slopes."""
    size = first = layout.nash.size
    numbers = itertools.count()
    for term in terms:
        reads = term.reads.where(term.reads < size, term.reads + len(layout.moved) - size)
        term = replace(term, reads=reads)
        number = next(numbers) if term.output == "f" else None
        is_plain = torch.ones(len(reads), dtype=torch.bool)
        for own in (x for x in slopes if x.term == number):
            part, shape = _at(term, own.places), (len(own.places), own.size)
            added = first + torch.arange(math.prod(shape)).view(shape)
            yield replace(
                part, function=own.function, reads=torch.cat([part.reads, added], 1),
                writes=torch.cat([part.writes, added], 1),
            )  # fmt: skip
            first += added.numel()
            is_plain[own.places] = False
        if is_plain.all():
            yield term
        elif is_plain.any():
            yield _at(term, is_plain)


def _at(term: Term, places: Tensor) -> Term:
    steps = None if term.steps is None else term.steps[places]
    return replace(term, reads=term.reads[places], writes=term.writes[places], steps=steps)


def _converted(layout: LedLayout, term: Term) -> Iterator[Term]:
    size = len(layout.moved)
    inside = term.reads.clamp(0, size - 1)
    added = layout.size_with_slopes - size
    reads = layout.moved[inside].where(term.reads < size, term.reads + added)
    own = reads.where(layout.is_primal(reads), -1)
    steps = torch.zeros(1, dtype=torch.int64) if term.steps is None else term.steps
    placed = replace(term, reads=reads, steps=steps, lagrangian=None, mirrors=True)
    if term.output == "guess":
        writes = layout.moved[term.writes].where(term.writes >= 0, -1)
        yield replace(placed, reads=reads.where(term.reads >= 0, term.reads), writes=writes)
    elif term.output == "f":
        duals = layout.duals[term.writes].where(term.writes >= 0, -1)
        if len(columns := (duals >= 0).any(0).nonzero()[:, 0]):
            duals = duals[:, columns]
            rows = functools.partial(_chosen, term.function, as_list(columns))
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
            at = is_leaders[:, column[0]]
            cost = functools.partial(_chosen, term.function, as_list(column))
            lagrangian = Lagrangian(functools.partial(_as_cost, cost), reads.shape[1])
            paid = replace(placed, reads=reads[at], steps=steps[at], lagrangian=lagrangian)
            yield replace(paid, output="f", function=lagrangian.conditions, writes=own[at])
            yield replace(paid, function=cost, writes=term.writes[at][:, column])


def _chosen(function: Results, columns: list[int], *arguments: Tensor) -> Tensor:
    return function(*arguments)[columns]


def _as_constraints(
    rows: Results, own: Tensor, _: Tensor, *params: Tensor
) -> tuple[Tensor, Tensor]:
    return own[:0], rows(own, *params)


def _as_cost(cost: Results, own: Tensor, _: Tensor, *params: Tensor) -> tuple[Tensor, Tensor]:
    return cost(own, *params), own[:0]


def _complementarity(
    layout: LedLayout, limits: Sequence[Results], own: Tensor, _: Tensor, *params: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows -a, and min(z - lower, max(z - upper, a)). A gap to an infinite bound stands
    beyond a, so that it is never chosen.
    """
    z, force = own.chunk(2)
    lower, upper = (limit(own[:0], *params)[layout.bounded] for limit in limits)
    below = (z - lower.where(~lower.isinf(), 0.0)).where(~lower.isinf(), 1.0 + force * force)
    above = (z - upper.where(~upper.isinf(), 0.0)).where(~upper.isinf(), -1.0 - force * force)
    rows = force
    for side, gap, choose in (1, above, torch.maximum), (0, below, torch.minimum):
        at = layout.sides[side].nonzero()[:, 0]
        rows = rows.index_copy(0, at, choose(rows[at], gap[at])) if len(at) else rows
    return own[:0], torch.cat([-force, rows])


def _bound(
    layout: LedLayout, side: int, limit: Results, nothing: Tensor, *params: Tensor
) -> Tensor:
    """The followers' conditions keep their variables within their bounds."""
    own = limit(nothing, *params).index_fill(0, layout.bounded, NO_BOUND[side])
    places = layout.moved[: layout.nash.size]
    return own.new_full((layout.size_with_slopes,), NO_BOUND[side]).index_copy(0, places, own)
