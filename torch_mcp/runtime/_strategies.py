"""The strategies of `method="auto"`, and of a derivative's linear solve, as tables.

An instance goes down a table, and meets each row that fits its problem and that it still needs.
"""

from collections.abc import Iterable, Mapping, Sequence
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
from ._driver import Need
from ._settings import (
    ACTIVE_SET,
    CONTINUED,
    DEEP,
    DESCENT,
    DUAL_PIVOTING,
    ESTIMATED,
    IMPATIENT,
    NEARBY,
    NEWTON,
    QUICK,
    RELAXED,
    RESUMED,
    ROUNDED,
    SEARCH,
    SECANT,
    SHARP,
    SOFT,
    Place,
    Setting,
)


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
    EQUALITIES = auto()  # it minimises, and has some
    BOXED = auto()  # some variable has room between two bounds
    BASINS = auto()  # so, or for its lagged values, one more start is often not enough
    OPENS = auto()  # it has an easier problem to start from
    INIT = auto()
    WARM = auto()  # the init has multipliers too, and so may be nearly a solution
    NEAR = auto()  # so, or for its eigenvalues, the start may already show the active set
    COARSE = auto()  # it is QUADRATIC, and its data has less precision than float64
    RESUMED = auto()  # there are only a few steps, and the next call will go on from the last
    EXACT = auto()  # the active set is wanted, and not only a small duality gap


# The caller's `init` if there is one, the same with units fitted there, the problem's guess
# regardless, noise around the first, a point of the box, the best so far, where Lemke's method
# ends, or where the row before left it.
Start = Literal["given", "fitted", "guess", "scattered", "spread", "best", "vertex", "last"]
Among = Literal["all", "even", "uneven"]


class Entry(NamedTuple):
    """A table's row, for every problem."""

    settings: Mapping[Trait, Setting]  # a problem takes the first whose key has one of its traits,
    given: Trait = Trait(0)  # if it has all of these
    start: Start = "given"
    on: Place | None = None  # in place of the setting's
    natural: bool = False  # start from fitted units, and go on past `tol`
    among: Among = "all"
    opens: bool = False  # by solving the problem's easier one, if it has one
    seed: int = 0


class Row(NamedTuple):
    """The same for one problem."""

    name: str
    rule: Rule | None
    finish: Program
    start: Start = "given"
    on: Place = "own"
    natural: bool = False
    among: Among = "all"
    goal_share: float = 1.0
    seed: int = 0
    need: Need = Need.UNSOLVED
    opening: Rule | None = None
    is_warm: bool = False  # it is only for a warm start
    number: int = 0  # in its table
    escapes: int = 0  # from saddles, that the instance has made


QUADRATIC, LINEAR, EQUATIONS, PROGRAM, CONVEX, MIXED, SPECTRAL, LAGGED, *_ = Trait
SPARSE, NARROW, COARSE = Trait.SPARSE, Trait.NARROW, Trait.COARSE
INIT, WARM, EXACT, ALWAYS, ANY = Trait.INIT, Trait.WARM, Trait.EXACT, Trait(0), ~Trait(0)

AFFINE, CORNERS = QUADRATIC | LINEAR, CONVEX | MIXED | SPECTRAL
CURVED, MINIMISES = PROGRAM | CORNERS, QUADRATIC | PROGRAM | CORNERS
WHOLE = AFFINE | EQUATIONS | CURVED  # Newton's matrix is the Jacobian

_WARM = {AFFINE | EQUATIONS | PROGRAM: RESUMED, MIXED: NEARBY, LAGGED: SECANT}
_FIRST = {PROGRAM | MIXED: DESCENT, LAGGED: SECANT, ANY: NEWTON}
_STURDY = {MINIMISES: DESCENT, LAGGED: SECANT, ANY: SEARCH}
_NONCONVEX = {CURVED: DESCENT, LAGGED: SECANT, LINEAR | EQUATIONS: SEARCH}

SOLVING = (
    Entry({QUADRATIC: ACTIVE_SET}, NARROW | WARM, on="condensed"),
    Entry({QUADRATIC: DUAL_PIVOTING}, Trait.PIVOTS),
    Entry({QUADRATIC: NEWTON}, NARROW, on="condensed"),
    Entry({PROGRAM: CONTINUED}, WARM | Trait.RESUMED),
    Entry({EQUATIONS | PROGRAM: IMPATIENT, WHOLE: ACTIVE_SET}, Trait.NEAR),
    Entry(_WARM, WARM),
    Entry({QUADRATIC: ESTIMATED}, SPARSE),
    Entry(_FIRST, opens=True),
    Entry({PROGRAM | MIXED: NEARBY}, start="best"),
    Entry({COARSE: ROUNDED, AFFINE | CONVEX | SPECTRAL: DEEP}),
    Entry({LAGGED: SECANT, QUADRATIC | CONVEX | SPECTRAL: DESCENT, Trait.EQUALITIES: SOFT}),
    # With next to no regularization, rows that differ only by rounding would be told apart.
    Entry({COARSE: DEEP, AFFINE | CONVEX | SPECTRAL: RELAXED}),
    Entry({EQUATIONS | CURVED: SHARP}, start="best"),
    Entry({CURVED: SEARCH}, start="best"),
    Entry({WHOLE: SEARCH}),
    Entry({WHOLE: SEARCH}, natural=True, among="uneven"),
    # The best point may be one at which F has lost its terms, and with them all sign of its units.
    Entry({EQUATIONS | CURVED: SEARCH}, start="fitted", natural=True),
    # A bad init must not lose what no init would have solved.
    Entry(_STURDY, INIT, "guess", opens=True),
    # The start is a singular point, or in the wrong basin.
    Entry({AFFINE | EQUATIONS: SEARCH}, start="scattered"),
    Entry(_STURDY, start="scattered", opens=True, seed=1),
    # The constraints' violation has a false minimum, most often with variables on their bounds.
    *(Entry(_NONCONVEX, Trait.BASINS, "spread", opens=True, seed=k) for k in range(2, 6)),
    Entry({AFFINE: SHARP._replace(name="complementary pivoting")}, start="vertex"),
)

# From a point that meets `tol` but is not accurate. Newton's method is slow towards a flat root.
_SLOW = SEARCH.finish._replace(rounds=40)
_FINE = SHARP.finish._replace(rounds=20, regularization=Regularization(1e-12, 1e-12, 1e-14))
_DOWN = Setting("descent", Descent(1e-6, max_steps=20.0), _SLOW)
_DEEP = cast(Newton, DEEP.rule)._replace(
    depth=1e3,
    regularization=Regularization(1e-10, 1e-10, 1e-10),
    needs_convexity=False,
    patience=8.0,
)
_CAUTIOUS = Search(flows=False, max_steps=40.0)
_LAST = Setting("search", _CAUTIOUS._replace(regularization=1e-13), SHARP.finish, "pivoting")
SHARPENING = (
    Entry({QUADRATIC: Setting("active set", None, _FINE)}, SPARSE, "best"),
    Entry({WHOLE: Setting("active set", None, _SLOW)}, start="best", natural=True),
    Entry({MINIMISES: _DOWN}, start="best", natural=True),
    Entry({AFFINE: Setting("deep start", _DEEP, _SLOW)}, start="best", natural=True),
    Entry({EQUATIONS | CURVED: Setting("search", _CAUTIOUS, _SLOW)}, start="best", natural=True),
    Entry({WHOLE: _LAST}, start="best", natural=True),
)

# From a saddle. A barrier can outweigh a weak curvature, and so lead back to it.
_CLOSE, _ADJACENT = (DESCENT._replace(rule=Descent(room, max_steps=200.0)) for room in (1e-3, 1e-6))
ESCAPING = (
    Entry({SPECTRAL: DESCENT, WHOLE: _CLOSE}, start="last"),  # the first needs wide rounding
    Entry({ANY: _ADJACENT}, start="last", natural=True),
    Entry({ANY: _ADJACENT}, start="last"),
)


class Tables(NamedTuple):
    solving: Sequence[Entry] = SOLVING
    sharpening: Sequence[Entry] = SHARPENING
    escaping: Sequence[Entry] = ESCAPING


TABLES = Tables()

# From a solution that lacks its corners' helpers, to the same one with them.
COMPLETING = (
    Row("active set", None, Polish(rounds=2)),
    Row("descent", NEARBY.rule, Polish(rounds=10)),
    Row("newton", Newton(), Polish(rounds=10)),
)
# Where a deadline passes before an instance's turn, this only finds its start.
UNTRIED = Row("start", None, Polish(rounds=0), need=Need.LATE)


def solving(traits: Trait, rule: Rule | None = None, tables: Tables = TABLES) -> list[Row]:
    """The rows for a call. A `rule` of the user's takes the place of `SOLVING` and `ESCAPING`."""
    traits &= ANY if QUADRATIC in traits else ~COARSE
    traits |= Trait.NEAR if traits & (WARM | SPECTRAL) else ALWAYS
    traits |= Trait.BASINS if traits & (Trait.BOXED | LAGGED) else ALWAYS
    rows = _fitted(tables.solving, traits)
    if rule is not None:
        name = "homotopy" if isinstance(rule, HomotopyRule) else type(rule).__name__
        (row,) = _fitted([Entry({ANY: Setting(name, None, Polish())})], traits)
        rows = [row._replace(rule=rule, number=0)]
    sharpening = _fitted(tables.sharpening, traits)
    sharpening = sharpening[:3] if SPARSE in traits else sharpening  # the rest are slow
    escapes = _fitted(tables.escaping, traits) if rule is None else []
    for count, escape in enumerate((*escapes, None)):
        rows += [row._replace(need=Need.INEXACT, escapes=count) for row in sharpening]
        if Trait.PLAYERS not in traits:
            break
        test = Row("curvature", None, Examination(), "best", "inertia")
        rows.append(test._replace(need=Need.SUSPECT, escapes=count))
        rows += [escape._replace(need=Need.SADDLE, escapes=count)] if escape else []
    return rows


def _fitted(table: Iterable[Entry], traits: Trait) -> list[Row]:
    rows = []
    for number, entry in enumerate(table, 1):
        found = [setting for kinds, setting in entry.settings.items() if traits & kinds]
        if found and entry.given in traits:
            rows.append(_row(entry, found[0], traits)._replace(number=number))
    return rows


def _row(entry: Entry, setting: Setting, traits: Trait) -> Row:
    """With what follows from the traits."""
    name, rule, finish, on, share = setting
    minimises = bool(traits & MINIMISES) and Trait.RIVALS not in traits
    if isinstance(rule, Newton):
        rule = rule._replace(needs_convexity=rule.needs_convexity and minimises)
    if not (EXACT in traits or finish.scaled):  # the active set is unclear: no rounds will find it
        rounds = 3 if finish == QUICK else finish.rounds
        finish = finish._replace(is_loose=True, sweeps=2, rounds=rounds)
    finish = finish._replace(
        shuns_saddles=finish.shuns_saddles and minimises, seeks_minima=Trait.PLAYERS in traits
    )
    has_box = entry.start != "spread" or Trait.BOXED in traits
    return Row(
        name,
        rule,
        finish,
        start=entry.start if has_box else "scattered",
        on=entry.on or on,
        natural=entry.natural,
        among=entry.among,
        goal_share=share if EXACT in traits else 1.0,
        seed=entry.seed,
        opening=DESCENT.rule if entry.opens and Trait.OPENS in traits else None,
        is_warm=WARM in entry.given,
    )


def differentiating(first: LinearSolve, is_condensed: bool) -> list[Row]:
    """The forward pass's factors, then fresh ones, and then row exchanges. A fit finds odd units,
    but entries that are rounding error mislead it, as on a power grid.
    """
    fresh = first._replace(factorizes=True, scaled=True, sweeps=10)
    exact = fresh._replace(
        last_resort=True, sweeps=20, regularization=Regularization(1e-13, 1e-15, 1e-11)
    )
    row = Row("derivative", None, fresh, "best", need=Need.REJECTED)
    return [
        row._replace(finish=first, on="condensed" if is_condensed else "own", need=Need.EVERYONE),
        row._replace(natural=True, among="uneven"),
        row._replace(among="even"),
        row._replace(finish=exact, on="pivoting"),
        row._replace(finish=exact, on="pivoting", natural=True),
    ]
