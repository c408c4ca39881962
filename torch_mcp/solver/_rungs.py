"""The attempts of `method="auto"`, in order. No one setting solves everything."""

import functools
import math
from typing import Any, Literal, NamedTuple

from ._active_set import Shifts
from ._polish import Polish
from ._predictor_corrector import PredictorCorrector


class Rung(NamedTuple):
    name: str
    rule: Any  # None for the polish alone
    polish: Polish = Polish()
    pivoting: bool = False
    folded: bool = False  # treat inequalities on one variable as bounds
    natural: bool = False  # start from the problem's natural units, and go on past `tol`
    # The caller's `init` if there is one, the problem's guess regardless, noise around either,
    # or where complementary pivoting ends.
    start: Literal["given", "guess", "scattered", "vertex"] = "given"
    seed: int = 0


class Traits(NamedTuple):
    """All that the choice of attempts depends on."""

    affine: bool
    minimises: bool
    has_init: bool
    is_warm: bool  # the init has multipliers too, and so may be nearly a solution
    is_loose: bool  # see `Options`


_THOROUGH = Polish(scaled=True, rounds=8, sweeps=4)
_EXACT = _THOROUGH._replace(sweeps=6, shifts=Shifts(1e-12, 1e-14, 1e-11))

# Bad units, or steps that leave F's domain: scale, refine, and search the line leniently.
_SCALED = PredictorCorrector(
    margin=0.01, least_dual=10.0, lag=0.01, boundary=0.99, shift=1e-10, refinements=3,
    scaling_sweeps=10, share_of_f=1.0, first_margin=1e-8, backtracks=8, tolerated_rise=100.0,
    patience=20, max_steps=200,
)  # fmt: skip
# A solution far from the start, as in most linear programs: begin deep inside the bounds.
_DEEP = _SCALED._replace(
    margin=1e3, least_dual=1e6, least_centring=0.01, scaling_sweeps=3, share_of_f=0.0,
    first_margin=0.01, backtracks=1, tolerated_rise=math.inf, patience=30,
)  # fmt: skip
# Newton's method overshoots or cycles: insist that the merit falls.
_MONOTONE = _SCALED._replace(
    least_dual=0.1, second_order=0.0, lag=0.001, scaling_sweeps=30, share_of_f=0.0,
    backtracks=14, tolerated_rise=1.0,
)  # fmt: skip
# The merit has a false minimum: a proximal term makes each step's problem monotone.
_PROXIMAL = _SCALED._replace(
    margin=1.0, convexifies=True, proximal=0.01, scaling_sweeps=3, share_of_f=0.0,
    first_margin=0.01, backtracks=14, tolerated_rise=2.0, patience=40,
)  # fmt: skip
# The iterates jam against their bounds: stay near the central path.
_CENTRED = _SCALED._replace(
    least_dual=1.0, least_centring=0.3, lag=0.1, convexifies=True, proximal=0.1,
    first_margin=0.01, patience=40,
)  # fmt: skip
# The Jacobian at the start misleads the scaling: keep the user's own units.
_UNSCALED = _MONOTONE._replace(
    margin=1.0, least_dual=1.0, convexifies=True, scaling_sweeps=0, tolerated_rise=2.0
)


@functools.cache
def sharpening(minimises: bool) -> tuple[Rung, ...]:
    """For instances that meet `tol` but are not accurate. Each starts from the best point."""
    newton = _THOROUGH._replace(rounds=40)  # towards a flat root it is slow
    rule = _SCALED._replace(convexifies=minimises)
    return (
        Rung("sharpen", None, newton, natural=True),
        Rung("natural units", rule, newton, natural=True),
        Rung("pivoting", rule._replace(shift=1e-13), _EXACT, pivoting=True, natural=True),
    )


@functools.cache
def ladder(traits: Traits) -> tuple[Rung, ...]:
    fast = PredictorCorrector(convexifies=traits.minimises)
    scaled = _SCALED._replace(convexifies=traits.minimises)
    # At a loose tol the active set is often still unclear, and more rounds would not find it.
    first = [
        Rung("fast", fast, Polish(rounds=3 if traits.is_loose else 10), folded=True),
        Rung("scaled", scaled, _THOROUGH),
        Rung("natural units", scaled, _THOROUGH, natural=True),
    ]
    deep = Rung("deep start", _DEEP, _THOROUGH)
    rest = [
        Rung("proximal", _PROXIMAL, _THOROUGH),
        Rung("monotone", _MONOTONE, _THOROUGH),
        Rung("centred", _CENTRED, _THOROUGH),
        Rung("unscaled", _UNSCALED, _THOROUGH),
    ]
    # Fixed pivots lose too much, or the shift does.
    exact = (_DEEP if traits.affine else _SCALED)._replace(shift=1e-13, least_centring=0.1)
    pivoting = Rung("pivoting", exact, _EXACT, pivoting=True)
    rungs = [*first, deep, pivoting, *rest] if traits.affine else [*first, *rest, pivoting, deep]
    if traits.has_init:  # a bad start must not lose what no start would have solved
        rungs += [rung._replace(start="guess") for rung in rungs[:4]]
    # The start is a saddle, a singular point or in the wrong basin: try others.
    for seed, rule in enumerate([scaled, _PROXIMAL, _MONOTONE] * 2):
        rungs.append(Rung("scattered", rule, _THOROUGH, start="scattered", seed=seed))
    if traits.affine:
        rungs.append(Rung("complementary pivoting", None, _EXACT, pivoting=True, start="vertex"))
    if traits.is_warm:  # the active set is probably right already
        rungs.insert(0, Rung("active set", None, Polish(rounds=4)))
    if traits.minimises and not traits.affine:  # the polish must not undo the damping's work
        rungs = [
            rung._replace(polish=rung.polish._replace(shuns_saddles=True))
            if rung.rule is None or rung.rule.convexifies
            else rung
            for rung in rungs
        ]
    return tuple(rungs)
