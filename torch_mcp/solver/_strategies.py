"""The strategies of `method="auto"`, each for one kind of failure, and their order."""

import functools
from typing import Any, Literal, NamedTuple

from ._active_set import Shifts
from ._descent import Descent
from ._newton import Newton
from ._polish import Polish
from ._search import Search


class Attempt(NamedTuple):
    """A strategy, and where and how it is run."""

    name: str
    rule: Any  # None for the polish alone
    polish: Polish = Polish()
    pivoting: bool = False
    folded: bool = False  # treat inequalities on one variable as bounds
    condensed: bool = False  # on a dense QP's constraints alone
    natural: bool = False  # start from the problem's natural units, and go on past `tol`
    # The caller's `init` if there is one, the problem's guess regardless, noise around either,
    # the best point so far, or where complementary pivoting ends.
    start: Literal["given", "guess", "scattered", "best", "vertex"] = "given"
    seed: int = 0
    goal_share: float = 1.0  # of the residual at which the loop hands over to the polish


class Plan(NamedTuple):
    solving: tuple[Attempt, ...]
    escaping: tuple[Attempt, ...] = ()  # from a point where some player is not at a minimum
    sharpening: tuple[Attempt, ...] = ()  # from a point that meets `tol` but is not accurate


class Traits(NamedTuple):
    """All that the choice of attempts depends on."""

    affine: bool
    minimises: bool
    has_players: bool  # so that only a minimum will do
    has_init: bool
    is_warm: bool  # the init has multipliers too, and so may be nearly a solution
    is_loose: bool  # see `Options`
    corners: Literal["none", "convex", "mixed"] = "none"
    # A QP that is large and sparse, or one that can be condensed. If it is also narrow, with no
    # more constraints than variables, guessing its active set is likely to work.
    shape: Literal["other", "sparse", "dense", "narrow"] = "other"


_THOROUGH = Polish(scaled=True, rounds=8, sweeps=4)
_EXACT = _THOROUGH._replace(sweeps=6, shifts=Shifts(1e-12, 1e-14, 1e-11))
_EXACT_SHIFT = 1e-13  # enough for a factorization that pivots
_GUESSES = 12  # few QPs need more, unless they cycle
_WARM = 1e-6  # the `room` of a descent that goes on from a stationary point

_DEEP = Newton(
    True, least_centring=0.01, shift=1e-10, refinements=3, patience=30.0, max_steps=200.0
)

_ESTIMATED = _DEEP._replace(
    depth=10.0,
    refinements=1,
    patience=4.0,
    inequality_shift=1e-14,
    needs_convexity=True,
    is_confident=True,
)
_STEADY = _THOROUGH._replace(shifts=Shifts(1e-9, 1e-9, 1e-9))  # in any order of elimination
_FINE = _EXACT._replace(rounds=20, shifts=Shifts(1e-12, 1e-12, 1e-14))

_NEARBY = Descent(1e-4, 60.0)
# From a solution that lacks its helpers, to the same one with them.
COMPLETION = Plan(
    (
        Attempt("active set", None, Polish(rounds=2)),
        Attempt("descent", _NEARBY, Polish(rounds=10)),
        Attempt("newton", Newton(), Polish(rounds=10)),
    )
)


@functools.cache
def sharpening(traits: Traits) -> tuple[Attempt, ...]:
    slow = _THOROUGH._replace(rounds=40)  # as Newton's method is towards a flat root
    search = Attempt("search", Search(flows=False, max_steps=40.0), slow, natural=True)
    attempts = [Attempt("active set", None, slow, natural=True), search]
    if traits.affine:
        attempts[1] = Attempt("deep start", _DEEP._replace(patience=8.0), slow, natural=True)
    if traits.minimises:  # go on from there, to a smaller gap
        attempts.insert(1, Attempt("descent", Descent(_WARM, 20.0), slow, natural=True))
    if traits.shape == "sparse":  # row exchanges are slow there, and seldom help
        return Attempt("active set", None, _FINE), *attempts[:2]
    exact = search.rule._replace(shift=_EXACT_SHIFT)
    return *attempts, search._replace(rule=exact, polish=_EXACT, pivoting=True)


@functools.cache
def automatic(traits: Traits) -> Plan:
    # At a loose tol the active set is often still unclear, and more rounds would not find it.
    quick = Polish(rounds=3 if traits.is_loose else 10, shuns_saddles=traits.minimises)
    newton = Attempt("newton", Newton(needs_convexity=traits.minimises), quick, folded=True)
    descent = Attempt("descent", Descent(), quick, folded=True)
    search = Attempt("search", Search(), _THOROUGH)
    # A game's multipliers are seldom unique, and stay about as far out as a deep start puts them.
    depth = _DEEP.depth if traits.minimises else 0.1 * _DEEP.depth
    rule = _DEEP._replace(depth=depth, needs_convexity=traits.minimises)
    deep = Attempt("deep start", rule, _THOROUGH)
    again = descent._replace(rule=Descent(max_steps=200.0))
    finish = Attempt("active set", None, _EXACT, pivoting=True, start="best")
    if traits.affine:
        exact = deep.rule._replace(shift=_EXACT_SHIFT, least_centring=0.1)
        solving = [newton, deep, descent, search] if traits.minimises else [newton, search, deep]
        solving.append(Attempt(deep.name, exact, _EXACT, pivoting=True))
        if traits.shape == "sparse":  # a small gap tells a degenerate active set
            share = 1.0 if traits.is_loose else 1e-4
            solving.insert(0, Attempt(deep.name, _ESTIMATED, _STEADY, goal_share=share))
    elif traits.minimises:  # a descent that stalls has usually come near
        solving = [descent, finish, *(a._replace(start="best") for a in (search, again)), search]
        if traits.corners != "none":
            # Whole steps cross many corners at once. A descent that cannot be polished has usually
            # stopped beside a corner, and narrower rounding tells on which side.
            whole = [newton, deep._replace(rule=rule._replace(depth=1.0))]
            rounded = [again, descent._replace(rule=_NEARBY, start="best")]
            solving[:1] = whole + rounded if traits.corners == "convex" else rounded + whole
    else:
        solving = [newton, search, finish]
    # Units are fitted at the best point so far, which the first of these may improve by far.
    solving += [search._replace(natural=True, start=start) for start in ("given", "best")]
    if traits.has_init:  # a bad start must not lose what no start would have solved
        solving += [solving[0]._replace(start="guess"), search._replace(start="guess")]
    # The start is a singular point, or in the wrong basin.
    restarts = [search, again] if traits.minimises else [search] * 4
    solving += [a._replace(start="scattered", seed=seed) for seed, a in enumerate(restarts)]
    if traits.affine:
        solving.append(
            Attempt("complementary pivoting", None, _EXACT, pivoting=True, start="vertex")
        )
    if traits.is_warm and traits.corners == "mixed":  # wide rounding would forget the start
        solving.insert(0, descent._replace(rule=_NEARBY))
    if traits.is_warm:
        solving.insert(0, Attempt("active set", None, quick._replace(rounds=4)))
    if traits.shape in ("dense", "narrow"):
        guesses = Attempt("active set", None, quick._replace(rounds=3, guesses=_GUESSES))
        early = newton._replace(goal_share=1e4)  # the active set is usually clear by then
        first = [guesses] * (traits.shape == "narrow") + [early] * (not traits.is_loose)
        solving[:0] = [a._replace(condensed=True, folded=False) for a in (*first, newton)]
    if not traits.has_players:
        return Plan(tuple(solving), (), sharpening(traits))
    # A barrier can outweigh a weak curvature, and so lead back to the saddle.
    near, nearer = (descent._replace(rule=Descent(room, 200.0)) for room in (1e-3, _WARM))
    escaping = [near, nearer._replace(natural=True), near]
    return Plan(
        *(tuple(map(_seeking_minima, group)) for group in (solving, escaping, sharpening(traits)))
    )


def _seeking_minima(attempt: Attempt) -> Attempt:
    return attempt._replace(polish=attempt.polish._replace(seeks_minima=True))
