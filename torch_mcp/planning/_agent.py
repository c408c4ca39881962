"""One player of a trajectory game."""

import functools
from collections.abc import Sequence
from typing import Any

from .. import _checks
from ..dynamics import Dynamics
from ..problems._base import Described, Function
from ..problems._bounds import checked_bounds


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
            the second step on.
    """

    # Agents in format 1 lack these.
    terminal_constraints: Function | None = None
    terminal_equalities: Function | None = None
    rate_cost: Function | None = None

    def __init__(
        self,
        dynamics: Dynamics,
        stage_cost: Function,
        *,
        terminal_cost: Function | None = None,
        state_bounds: Sequence[Any] = (None, None),
        control_bounds: Sequence[Any] = (None, None),
        constraints: Function | None = None,
        terminal_constraints: Function | None = None,
        terminal_equalities: Function | None = None,
        rate_cost: Function | None = None,
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise TypeError(
                f"dynamics must be a Dynamics, got {type(dynamics).__name__}. "
                "Wrap a function as Dynamics(step, state_size, control_size)."
            )
        self.dynamics = dynamics
        self.stage_cost = _checks.function("stage_cost", stage_cost)
        optional = functools.partial(_checks.function, optional=True)
        self.terminal_cost = optional("terminal_cost", terminal_cost)
        self.constraints = optional("constraints", constraints)
        self.terminal_constraints = optional("terminal_constraints", terminal_constraints)
        self.terminal_equalities = optional("terminal_equalities", terminal_equalities)
        self.rate_cost = optional("rate_cost", rate_cost)
        self.state_bounds = _bound_pair("state_bounds", state_bounds)
        self.control_bounds = _bound_pair("control_bounds", control_bounds)


def _bound_pair(name: str, pair: Any) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), got {pair!r}.")
    return checked_bounds(pair[0], pair[1], prefix=f"{name}' ")
