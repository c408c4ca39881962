"""The strategies of `method="auto"`, and of a derivative's linear solve, as tables.

An instance goes down a table, and meets each row that fits its problem and that it still needs.
"""

from collections.abc import Iterable
from enum import Flag, auto
from typing import Literal, NamedTuple, cast

from ..solver._active_set import Regularization
from ..solver._loop import Program, Rule
from ..solver.polish._curvature import Examination
from ..solver.polish._polish import Polish
from ..solver.polish._sensitivity import LinearSolve
from ..solver.rules._descent import Descent
from ..solver.rules._homotopy import HomotopyRule
from ..solver.rules._newton import Newton
from ..solver.rules._search import Search
from ..solver.rules._secant import Secant
from ._driver import Need


class Trait(Flag):
    """A problem is of one of the first eight kinds."""

    QUADRATIC = auto()  # affine, and it minimises
    LINEAR = auto()  # affine, and it does not
    EQUATIONS = auto()  # nonlinear, with no cost to descend
    PROGRAM = auto()  # nonlinear, and it minimises
    CONVEX = auto()  # the same with corners, all convex
    MIXED = auto()  # or not all
    SPECTRAL = auto()  # or some are of eigenvalues, and the rest convex
    LAGGED = auto()  # Newton's matrix is only a part of the Jacobian
    SPARSE = auto()  # a large and sparse QP
    PIVOTS = auto()  # a QP that can be condensed, and is not smoothed
    NARROW = auto()  # one with so few constraints that condensing makes Newton's steps cheaper
    PLAYERS = auto()  # only a minimum will do
    RIVALS = auto()  # and they have no potential, so the pivots' signs say little of any one
    BOXED = auto()  # some variable has room between two bounds
    OPENS = auto()  # it has an easier problem to start from
    INIT = auto()
    WARM = auto()  # the init has multipliers too, and so may be nearly a solution
    COARSE = auto()  # the data has less precision than float64
    RESUMED = auto()  # there are only a few steps, and the next call will go on from the last
    EXACT = auto()  # the active set is wanted, and not only a small duality gap


Start = Literal["given", "fitted", "guess", "scattered", "spread", "best", "vertex", "last"]


class Row(NamedTuple):
    """An attempt: a rule in the interior point loop, if there is one, and then `finish`."""

    name: str
    kinds: Trait  # the problem has one of these,
    given: Trait  # and all of these
    rule: Rule | None
    finish: Program
    # The caller's `init` if there is one, the same with units fitted there, the problem's guess
    # regardless, noise around the first, a point of the box, the best so far, where Lemke's method
    # ends, or where the row before left it.
    start: Start = "given"
    # The call's backend; the same with simple inequalities as bounds, for the loop; the constraints
    # of a dense QP alone; one that exchanges rows; or one that sees the inertia.
    on: Literal["own", "folded", "condensed", "pivoting", "inertia"] = "own"
    natural: bool = False  # start from fitted units, and go on past `tol`
    among: Literal["all", "even", "uneven"] = "all"
    goal_share: float = 1.0  # of the residual at which the loop hands over to the polish
    seed: int = 0
    need: Need = Need.UNSOLVED
    opening: Rule | None = None  # goes first, on the problem's easier one
    number: int = 0  # in its table
    escapes: int = 0  # from saddles, that the instance has made


QUADRATIC, LINEAR, EQUATIONS, PROGRAM, CONVEX, MIXED, SPECTRAL, LAGGED, *_ = Trait
SPARSE, PIVOTS, NARROW = Trait.SPARSE, Trait.PIVOTS, Trait.NARROW
INIT, WARM, EXACT, ALWAYS, ANY = Trait.INIT, Trait.WARM, Trait.EXACT, Trait(0), ~Trait(0)

BOXED = Trait.BOXED
AFFINE, CORNERS = QUADRATIC | LINEAR, CONVEX | MIXED | SPECTRAL
CURVED, MINIMISES = PROGRAM | CORNERS, QUADRATIC | PROGRAM | CORNERS
OTHERS = AFFINE | EQUATIONS | PROGRAM | CONVEX | MIXED
WHOLE = OTHERS | SPECTRAL  # Newton's matrix is the Jacobian

QUICK = Polish(rounds=10, shuns_saddles=True)
THOROUGH = Polish(scaled=True, rounds=8)
SLOW = THOROUGH._replace(rounds=40)  # as Newton's method is towards a flat root
# Fixed pivots bear the first in any order of elimination. The others are for row exchanges.
STEADY = THOROUGH._replace(regularization=Regularization(1e-9, 1e-9, 1e-9))
SHARP = THOROUGH._replace(sweeps=6, regularization=Regularization(1e-12, 1e-14, 1e-11))
FINE = SHARP._replace(rounds=20, regularization=Regularization(1e-12, 1e-12, 1e-14))
# After the secant method. With a part of the Jacobian each round gains only a constant factor.
ONTO_BOUNDS = Polish(
    rounds=8, is_loose=True, lands=True, regularization=Regularization(1e-12, 1e-18, 1e-12)
)

NEWTON = Newton(needs_convexity=True)
RESUMED = NEWTON._replace(is_warm=True, patience=6.0, max_steps=40.0)
DEEP = Newton(
    scaled=True,
    depth=1e3,
    least_centring=0.01,
    regularization=Regularization(1e-10, 1e-10, 1e-10),
    refinements=3,
    needs_convexity=True,
    patience=30.0,
    max_steps=200.0,
)
# A game's multipliers are seldom unique, and stay about as far out as a deep start puts them.
SHALLOW = DEEP._replace(depth=100.0)
PIVOTED = DEEP._replace(regularization=Regularization(1e-13, 1e-13, 1e-13), least_centring=0.1)
# The barrier is an inequality's pivot, so it needs next to no regularization.
ESTIMATED = DEEP._replace(depth=10.0, refinements=1, patience=4.0, is_confident=True)
ESTIMATED = ESTIMATED._replace(regularization=Regularization(1e-10, 1e-10, 1e-14))
# Some LPs have variables that must travel far, and multipliers that must not.
FAR = DEEP._replace(depth=30.0, regularization=Regularization(1e-12, 1e-9, 1e-9))
FAR = FAR._replace(needs_convexity=False)
# A ball around a norm's apex may be far smaller than any regularization.
RELAXED = Newton(
    least_centring=0.3,
    regularization=Regularization(1e-18, 1e-20, 1e-20),
    refinements=3,
    patience=40.0,
    max_steps=100.0,
    lag=0.0,
    give=10.0,
)
# Rounding to float32 leaves a singular P a little indefinite.
ROUNDED = DEEP._replace(depth=1.0, patience=4.0, regularization=Regularization(1e-6, 1e-10, 1e-10))
DAMPED = THOROUGH._replace(regularization=Regularization(primal=1e-3))
BRIEF = Descent(max_steps=200.0)
NEARBY = Descent(room=1e-4, max_steps=60.0)
ADJACENT = BRIEF._replace(room=1e-6)
BRIEF_DEEP = DEEP._replace(patience=8.0, needs_convexity=False)
CAUTIOUS = Search(flows=False, max_steps=40.0)
LAST = CAUTIOUS._replace(regularization=1e-13)
OPENED = Row(
    "secant",
    LAGGED,
    ALWAYS,
    Secant(),
    ONTO_BOUNDS,
    goal_share=1e-3,
    opening=Descent(max_steps=30.0),
)

# fmt: off
SOLVING = (
    Row("active set", QUADRATIC, NARROW | WARM, None, QUICK._replace(rounds=3), on="condensed"),
    Row("dual pivoting", QUADRATIC, PIVOTS, None, Polish(pivots=True), on="condensed"),
    Row("newton", QUADRATIC, NARROW | EXACT, NEWTON, QUICK, on="condensed", goal_share=1e4),
    Row("newton", QUADRATIC, NARROW, NEWTON, QUICK, on="condensed"),
    Row("descent", PROGRAM, WARM | Trait.RESUMED, Descent(room=10.0, is_warm=True), QUICK),
    Row("active set", AFFINE | CORNERS, WARM, None, QUICK._replace(rounds=4)),
    Row("active set", EQUATIONS | PROGRAM, WARM, None, QUICK._replace(rounds=4, grace=0)),
    Row("newton", AFFINE | EQUATIONS | PROGRAM, WARM, RESUMED, QUICK, "best", "folded"),
    Row("descent", MIXED, WARM, NEARBY, QUICK, on="folded"),  # wide rounding would forget the start
    Row("secant", LAGGED, WARM, Secant(), ONTO_BOUNDS, goal_share=1e-3),
    OPENED,
    OPENED._replace(given=INIT, start="guess"),
    OPENED._replace(rule=Secant(reach=1.0, patience=20.0), opening=None),
    *(OPENED._replace(start="scattered", seed=k) for k in range(16)),
    Row("active set", SPECTRAL, ALWAYS, None, QUICK._replace(rounds=12, sweeps=2)),
    Row("deep start", QUADRATIC, SPARSE, ESTIMATED, STEADY, goal_share=1e-4),
    Row("deep start", QUADRATIC, SPARSE, FAR, STEADY),
    Row("descent", PROGRAM | MIXED, Trait.OPENS, BRIEF, QUICK, opening=OPENED.opening),
    Row("descent", PROGRAM, ALWAYS, Descent(), QUICK, on="folded"),
    Row("descent", MIXED, ALWAYS, BRIEF, QUICK, on="folded"),
    Row("descent", MIXED, ALWAYS, NEARBY, QUICK, "best", "folded"),  # on which side of a corner?
    Row("newton", AFFINE | EQUATIONS | CORNERS, ALWAYS, NEWTON, QUICK, on="folded"),
    Row("deep start", QUADRATIC, Trait.COARSE, ROUNDED, DAMPED),
    Row("deep start", CORNERS, ALWAYS, DEEP._replace(depth=1.0), THOROUGH),
    Row("deep start", QUADRATIC, ALWAYS, DEEP, THOROUGH),
    Row("descent", QUADRATIC | CONVEX | SPECTRAL, ALWAYS, Descent(), QUICK, on="folded"),
    Row("newton", CONVEX | SPECTRAL, ALWAYS, RELAXED, SHARP, on="pivoting"),
    Row("search", AFFINE | EQUATIONS, ALWAYS, Search(), THOROUGH),
    Row("deep start", LINEAR, ALWAYS, SHALLOW, THOROUGH),
    Row("deep start", AFFINE, ALWAYS, PIVOTED, SHARP, on="pivoting"),
    Row("active set", EQUATIONS | CURVED, ALWAYS, None, SHARP, "best", "pivoting"),
    Row("search", CURVED, ALWAYS, Search(), THOROUGH, "best"),  # a stalled descent has come near
    Row("descent", CURVED, ALWAYS, BRIEF, QUICK, "best", "folded"),
    Row("search", CURVED, ALWAYS, Search(), THOROUGH),
    Row("search", WHOLE, ALWAYS, Search(), THOROUGH, natural=True, among="uneven"),
    Row("search", WHOLE, ALWAYS, Search(), THOROUGH, "best", natural=True, among="uneven"),
    # The best point may be one at which F has lost its terms, and with them all sign of its units.
    Row("search", EQUATIONS | CURVED, ALWAYS, Search(), THOROUGH, "fitted", natural=True),
    # A bad init must not lose what no init would have solved.
    Row("newton", AFFINE | EQUATIONS | CONVEX | SPECTRAL, INIT, NEWTON, QUICK, "guess", "folded"),
    Row("descent", PROGRAM | MIXED, INIT, Descent(), QUICK, "guess", "folded"),
    Row("search", WHOLE, INIT, Search(), THOROUGH, "guess"),
    # The start is a singular point, or in the wrong basin.
    Row("search", WHOLE, ALWAYS, Search(), THOROUGH, "scattered"),
    Row("descent", MINIMISES, ALWAYS, BRIEF, QUICK, "scattered", "folded", seed=1),
    Row("search", LINEAR | EQUATIONS, ALWAYS, Search(), THOROUGH, "scattered", seed=3),
    # The constraints' violation has a false minimum, most often with variables on their bounds.
    *(Row("descent", CURVED, BOXED, BRIEF, QUICK, "spread", "folded", seed=k) for k in range(9)),
    *(Row("search", EQUATIONS, BOXED, CAUTIOUS, THOROUGH, "spread", seed=k) for k in range(9)),
    Row("complementary pivoting", AFFINE, ALWAYS, None, SHARP, "vertex", "pivoting"),
)
# From a point that meets `tol` but is not accurate.
SHARPENING = (
    Row("active set", QUADRATIC, SPARSE, None, FINE, "best"),
    Row("active set", WHOLE, ALWAYS, None, SLOW, "best", natural=True),
    Row("descent", MINIMISES, ALWAYS, Descent(1e-6, max_steps=20.0), SLOW, "best", natural=True),
    Row("deep start", AFFINE, ALWAYS, BRIEF_DEEP, SLOW, "best", natural=True),
    Row("search", EQUATIONS | CURVED, ALWAYS, CAUTIOUS, SLOW, "best", natural=True),
    Row("search", WHOLE, ALWAYS, LAST, SHARP, "best", "pivoting", natural=True),
)
# From a saddle. A barrier can outweigh a weak curvature, and so lead back to it.
ESCAPING = (
    Row("descent", OTHERS, ALWAYS, BRIEF._replace(room=1e-3), QUICK, "last", "folded"),
    Row("descent", SPECTRAL, ALWAYS, BRIEF, QUICK, "last", "folded"),  # it needs wide rounding
    Row("descent", ANY, ALWAYS, ADJACENT, QUICK, "last", "folded", natural=True),
    Row("descent", ANY, ALWAYS, ADJACENT, QUICK, "last", "folded"),
)
# From a solution that lacks its corners' helpers, to the same one with them.
COMPLETING = (
    Row("active set", ANY, ALWAYS, None, Polish(rounds=2)),
    Row("descent", ANY, ALWAYS, NEARBY, Polish(rounds=10)),
    Row("newton", ANY, ALWAYS, Newton(), Polish(rounds=10)),
)
# fmt: on


def solving(traits: Trait, rule: Rule | None = None) -> list[Row]:
    """The rows for a call. A `rule` of the user's takes the place of `SOLVING` and `ESCAPING`."""
    rows = _fitted(SOLVING, traits)
    if rule is not None:
        name = "homotopy" if isinstance(rule, HomotopyRule) else type(rule).__name__
        (row,) = _fitted([Row(name, ANY, ALWAYS, None, Polish())], traits)
        rows = [row._replace(rule=rule, number=0)]
    sharpening = _fitted(SHARPENING, traits)[: 3 if SPARSE in traits else None]  # the rest are slow
    escapes = _fitted(ESCAPING, traits) if rule is None else []
    for count, escape in enumerate((*escapes, None)):
        rows += [row._replace(need=Need.INEXACT, escapes=count) for row in sharpening]
        if Trait.PLAYERS not in traits:
            break
        test = Row("curvature", ANY, ALWAYS, None, Examination(), "best", "inertia")
        rows.append(test._replace(need=Need.SUSPECT, escapes=count))
        rows += [escape._replace(need=Need.SADDLE, escapes=count)] if escape else []
    return rows


# Where a deadline passes before an instance's turn, this only finds its start.
UNTRIED = Row("start", ANY, ALWAYS, None, Polish(rounds=0), need=Need.LATE)


def _fitted(table: Iterable[Row], traits: Trait) -> list[Row]:
    """The rows that fit, with the settings that follow from the traits."""
    rows = []
    is_exact = EXACT in traits
    minimises = bool(traits & MINIMISES) and Trait.RIVALS not in traits
    for number, row in enumerate(table, 1):
        rule = row.rule
        finish = cast(Polish, row.finish)
        if isinstance(rule, Newton):
            rule = rule._replace(needs_convexity=rule.needs_convexity and minimises)
        if not (is_exact or finish.scaled):  # the active set is unclear, and rounds do not find it
            rounds = 3 if finish == QUICK else finish.rounds
            finish = finish._replace(is_loose=True, sweeps=2, rounds=rounds)
        shuns = finish.shuns_saddles and minimises
        share = row.goal_share if is_exact else 1.0
        finish = finish._replace(shuns_saddles=shuns, seeks_minima=Trait.PLAYERS in traits)
        if traits & row.kinds and row.given in traits:
            rows.append(row._replace(rule=rule, finish=finish, goal_share=share, number=number))
    return rows


def differentiating(first: LinearSolve, is_condensed: bool) -> list[Row]:
    """The forward pass's factors, then fresh ones, and then row exchanges. A fit finds odd units,
    but entries that are rounding error mislead it, as on a power grid.
    """
    fresh = first._replace(factorizes=True, scaled=True, sweeps=10)
    exact = fresh._replace(
        last_resort=True, sweeps=20, regularization=Regularization(1e-13, 1e-15, 1e-11)
    )
    row = Row("derivative", ANY, ALWAYS, None, fresh, "best", need=Need.REJECTED)
    return [
        row._replace(finish=first, on="condensed" if is_condensed else "own", need=Need.EVERYONE),
        row._replace(natural=True, among="uneven"),
        row._replace(among="even"),
        row._replace(finish=exact, on="pivoting"),
        row._replace(finish=exact, on="pivoting", natural=True),
    ]
