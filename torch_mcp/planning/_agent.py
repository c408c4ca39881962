"""One player of a trajectory game."""

from collections.abc import Sequence

from torch import Tensor

from .. import _checks
from ..dynamics import Dynamics
from ..problems._base import Described, Function, as_float64
from ..problems._bounds import Bound, BoundLike, checked_bounds


class Agent(Described):
    """One player of a `TrajectoryGame`. Its functions describe one step of one instance.

    `states` and `controls` are tuples with every player's: a control, and the state it leads to.

    Args:
        dynamics: a `Dynamics`.
        stage_cost: `stage_cost(states, controls, *params)`, summed over the horizon.
        terminal_cost: `terminal_cost(states, *params)`, of the last states.
        state_bounds, control_bounds: `(lower, upper)`, each None, a number, a vector or a function
            of `*params`. They hold at every step.
        constraints: `constraints(states, controls, *params) >= 0` at every step.
        terminal_constraints, terminal_equalities: functions of `(states, *params)` that are
            `>= 0` and `= 0` at the last step.
        rate_cost: `rate_cost(change, *params)`, of this agent's control less its last, summed from
            the second step on, or from the first in a game with `previous_control`.
        equalities: like `constraints`, but `= 0`.
        held_controls: so many of the last controls are the same at every step.
        initial_cost: `initial_cost(state, given, *params)`. The agent then chooses its initial
            state, within its hard state bounds, and `given` is its part of `initial_state`.
        rate_bounds: `(lower, upper)` on `change`, at the steps that `rate_cost` covers.
        state_bound_cost: the price of each unit by which a state passes its bounds: a number, a
            vector or a function of `*params`. A constant infinity keeps that state's bounds hard.
        guess_policy: `guess_policy(state, *params)` gives a control, from this agent's own state.
            The solver starts from the motion that it produces, within the control bounds.
        periodic: whether the agent chooses its initial state, and must end in it. Its part of
            `initial_state` is then the solver's guess.
        control_horizon: the agent chooses so many controls, and then keeps the last of them.
    """

    # Agents in earlier formats lack these.
    terminal_constraints: Function | None = None
    terminal_equalities: Function | None = None
    rate_cost: Function | None = None
    equalities: Function | None = None
    initial_cost: Function | None = None
    held_controls = 0
    rate_bounds: tuple[Bound, Bound] | None = None
    state_bound_cost: Bound | None = None
    guess_policy: Function | None = None
    periodic = False
    control_horizon: int | None = None

    def __init__(
        self,
        dynamics: Dynamics,
        stage_cost: Function,
        *,
        terminal_cost: Function | None = None,
        state_bounds: Sequence[BoundLike] | None = (None, None),
        control_bounds: Sequence[BoundLike] | None = (None, None),
        constraints: Function | None = None,
        terminal_constraints: Function | None = None,
        terminal_equalities: Function | None = None,
        rate_cost: Function | None = None,
        equalities: Function | None = None,
        held_controls: int = 0,
        initial_cost: Function | None = None,
        rate_bounds: Sequence[BoundLike] | None = None,
        state_bound_cost: BoundLike = None,
        guess_policy: Function | None = None,
        periodic: bool = False,
        control_horizon: int | None = None,
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise TypeError(
                f"dynamics must be a Dynamics, got {type(dynamics).__name__}. "
                "Wrap a function as Dynamics(step, state_size, control_size)."
            )
        self.dynamics = dynamics
        self.stage_cost = _checks.function("stage_cost", stage_cost)
        self.terminal_cost = _checks.function("terminal_cost", terminal_cost, optional=True)
        self.constraints = _checks.function("constraints", constraints, optional=True)
        self.terminal_constraints = _checks.function(
            "terminal_constraints", terminal_constraints, optional=True
        )
        self.terminal_equalities = _checks.function(
            "terminal_equalities", terminal_equalities, optional=True
        )
        self.rate_cost = _checks.function("rate_cost", rate_cost, optional=True)
        self.state_bounds = _bound_pair("state_bounds", state_bounds)
        self.control_bounds = _bound_pair("control_bounds", control_bounds)
        self.equalities = _checks.function("equalities", equalities, optional=True)
        self.initial_cost = _checks.function("initial_cost", initial_cost, optional=True)
        self.held_controls = _checks.count("held_controls", held_controls)
        if held_controls > dynamics.control_size:
            raise ValueError(
                f"held_controls must be at most the dynamics' {dynamics.control_size} controls, "
                f"got {held_controls}."
            )
        self.rate_bounds = None if rate_bounds is None else _bound_pair("rate_bounds", rate_bounds)
        self.state_bound_cost = _price(state_bound_cost, dynamics.state_size)
        self.guess_policy = _checks.function("guess_policy", guess_policy, optional=True)
        self.periodic = _checks.flag("periodic", periodic)
        if control_horizon is not None:
            self.control_horizon = _checks.count("control_horizon", control_horizon, least=1)

    @property
    def _chooses_start(self) -> bool:
        return self.periodic or self.initial_cost is not None


def _bound_pair(name: str, pair: object) -> tuple[Bound, Bound]:
    pair = (None, None) if pair is None else pair
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), got {pair!r}.")
    return checked_bounds(pair[0], pair[1], prefix=f"{name}' ")


def _price(price: object, size: int) -> Bound | None:
    if price is None or callable(price):
        return price
    kept = price if isinstance(price, Tensor) else as_float64("state_bound_cost", price)
    if kept.shape not in ((), (1,), (size,)) or not (kept >= 0).all():
        raise ValueError(
            f"state_bound_cost must be a number that is at least 0, or {size} of them, got {price}."
        )
    return kept
