"""The `method` argument: our strategies, or one step rule."""

from dataclasses import dataclass
from typing import Any

from .. import _checks
from ..solver._loop import Rule
from ..solver.rules._homotopy import HomotopyRule


@dataclass(frozen=True)
class Homotopy:
    """The constants of `method="homotopy"`. The defaults are MixedComplementarityProblems.jl's.

    Args:
        rho: the first relaxation. The default is 1, or `tol` when `init` is a `Solution`.
        epsilon: the first regularisation. The default is `tol`.
        tau: the share of the way to the boundary that a step may go.
        tightening_rate, loosening_rate: how fast ρ and ε fall after a round that reaches its
            target, and rise after one that does not.
        max_inner: Newton steps in a round.
        max_outer: rounds.
        max_stalled: failed rounds in a row before giving up.
    """

    rho: float | None = None
    epsilon: float | None = None
    tau: float = 0.995
    tightening_rate: float = 0.1
    loosening_rate: float = 0.5
    max_inner: int = 20
    max_outer: int = 50
    max_stalled: int = 5

    def __post_init__(self) -> None:
        if self.rho is not None:
            _checks.positive("rho", self.rho)
        if self.epsilon is not None:
            _checks.positive("epsilon", self.epsilon, or_zero=True)
        _checks.positive("tau", self.tau, below=1)
        for name in ("tightening_rate", "loosening_rate"):
            _checks.positive(name, getattr(self, name))
        for name in ("max_inner", "max_outer", "max_stalled"):
            _checks.count(name, getattr(self, name), least=1)


def checked_method(method: Any) -> Any:
    is_rule = isinstance(method, tuple) and all(
        hasattr(method, name) for name in ("start", "step", "gives_up", "scaled")
    )
    if is_rule or isinstance(method, Homotopy):
        return method
    return _checks.choice("method", method, ("auto", "homotopy"))


def step_rule(method: Any, tol: float, is_warm: bool) -> Rule | None:
    if method == "homotopy" or isinstance(method, Homotopy):
        return _homotopy_rule(Homotopy() if method == "homotopy" else method, tol, is_warm)
    return None if method == "auto" else method


def _homotopy_rule(constants: Homotopy, tol: float, is_warm: bool) -> HomotopyRule:
    rho = constants.rho or (tol if is_warm else 1.0)
    return HomotopyRule(
        float(rho),
        float(tol if constants.epsilon is None else constants.epsilon),
        float(constants.tau),
        float(constants.tightening_rate),
        float(constants.loosening_rate),
        int(constants.max_inner),
        int(constants.max_outer),
        int(constants.max_stalled),
        margin=tol**0.5 if is_warm else 1.0,
        share_of_f=float(is_warm),
    )
