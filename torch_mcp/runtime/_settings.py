"""The constants of each attempt: the strategies as they come, and settings for their failures."""

from typing import Literal, NamedTuple

from ..solver._active_set import Regularization
from ..solver._loop import Rule
from ..solver.polish._polish import Polish
from ..solver.rules._descent import Descent
from ..solver.rules._newton import Newton
from ..solver.rules._search import Search
from ..solver.rules._secant import Secant

# The call's backend; the same with simple inequalities as bounds, for the loop; the constraints of
# a dense QP alone; one that exchanges rows; or one that sees the inertia.
Place = Literal["own", "folded", "condensed", "pivoting", "inertia"]


class Setting(NamedTuple):
    """A rule in the interior point loop, if there is one, and then `finish`."""

    name: str  # of its strategy
    rule: Rule | None
    finish: Polish
    on: Place = "own"
    goal_share: float = 1.0  # of the residual at which the loop hands over to the polish


QUICK = Polish(rounds=10, shuns_saddles=True)
_IN_UNITS = Polish(scaled=True, rounds=8)

ACTIVE_SET = Setting("active set", None, QUICK)
DUAL_PIVOTING = Setting("dual pivoting", None, Polish(pivots=True), "condensed")
NEWTON = Setting("newton", Newton(needs_convexity=True), QUICK, "folded")
DESCENT = Setting("descent", Descent(max_steps=300.0), QUICK, "folded")
SEARCH = Setting("search", Search(), _IN_UNITS)
# With a part of the Jacobian, each round of the polish gains only a constant factor.
SECANT = Setting(
    "secant",
    Secant(),
    Polish(rounds=8, is_loose=True, lands=True, regularization=Regularization(1e-12, 1e-18, 1e-12)),
    goal_share=1e-3,
)

# On a smooth nonlinear problem, a round that gains nothing shows that the start is not near.
IMPATIENT = ACTIVE_SET._replace(finish=QUICK._replace(rounds=4, grace=0))
# A start from well inside the bounds would forget a warm one.
RESUMED = NEWTON._replace(
    rule=Newton(needs_convexity=True, is_warm=True, patience=6.0, max_steps=40.0)
)
# A planner with only a few steps would otherwise spend them on starting again.
CONTINUED = DESCENT._replace(rule=Descent(room=10.0, is_warm=True), on="own")
# A wide barrier or rounding would lose the point's side of a corner, or a stalled descent's gains.
NEARBY = DESCENT._replace(rule=Descent(room=1e-4, max_steps=300.0))
# An equality whose gradient vanishes, such as x y = 0, leaves no room inside the bounds.
SOFT = DESCENT._replace(rule=Descent(max_steps=200.0, softness=1.0))
# In odd units, or far from the solution, a start near the bounds jams Newton's steps.
_DEEP = Newton(
    scaled=True,
    depth=30.0,
    least_centring=0.01,
    regularization=Regularization(1e-12, 1e-9, 1e-9),  # variables may have to travel far
    refinements=3,
    needs_convexity=True,
    patience=30.0,
    max_steps=200.0,
)
DEEP = Setting("deep start", _DEEP, _IN_UNITS)
# A large QP's variables must grow by orders of magnitude, and its fixed pivots come in any order.
ESTIMATED = Setting(
    "deep start",
    _DEEP._replace(
        depth=10.0,
        regularization=Regularization(1e-10, 1e-10, 1e-14),
        refinements=1,
        patience=4.0,
        is_confident=True,
    ),
    _IN_UNITS._replace(regularization=Regularization(1e-9, 1e-9, 1e-9)),
    goal_share=1e-4,
)
# Rounding to float32 leaves a singular P a little indefinite.
ROUNDED = Setting(
    "deep start",
    _DEEP._replace(depth=1.0, patience=4.0, regularization=Regularization(1e-6, 1e-10, 1e-10)),
    _IN_UNITS._replace(regularization=Regularization(primal=1e-3)),
)
# The regularization that fixed pivots need hides the last digits of a nearly singular problem.
_SHARP = _IN_UNITS._replace(sweeps=6, regularization=Regularization(1e-12, 1e-14, 1e-11))
SHARP = Setting("active set", None, _SHARP, "pivoting")
# A feasible set, such as a ball around a norm's apex, may be thinner than any regularization.
RELAXED = Setting(
    "deep start",
    _DEEP._replace(
        depth=1e3,
        least_centring=0.1,
        regularization=Regularization(1e-13, 1e-20, 1e-20),
        needs_convexity=False,
        patience=40.0,
        lag=0.0,
        give=10.0,
    ),
    _SHARP,
    "pivoting",
)
