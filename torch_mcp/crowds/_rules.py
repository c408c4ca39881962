"""The user's functions, at one step of one agent or one pair."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from ..compat._pytorch import as_list
from ..dynamics import Dynamics, Implicit
from ..planning._agent import Agent
from ..planning._step import or_stand_in
from ..problems._base import Described, Function
from ..problems._bounds import NO_BOUND, BoundLike, spread_bound
from ..problems._named import read_rows

_IDLE = 0.3  # where a variable rests if its control is given. It is seldom exactly on a bound


class Own(NamedTuple):
    """An agent's parameters at one step. Each is None if the call has none.

    A mask is 0 where a function does not count. The compiler examines functions at random points,
    where it must find them all.
    """

    data: Tensor | None
    given: Tensor | None  # controls
    is_free: Tensor | None  # for each of those, 0 if it is given
    chooses: Tensor | None  # 0 if all of its controls are, at every step


class Rules(Described):
    """A function that does not count is still evaluated, but on stand-ins for the variables, and
    its result is dropped. So neither a value nor a slope of it can reach the others.
    """

    def __init__(
        self, dynamics: Dynamics, stage_cost: Function, horizon: int, pair_cost: Function | None,
        pair_constraints: Function | None, control_bounds: Sequence[BoundLike] | None,
        state_bounds: Sequence[BoundLike] | None, terminal_cost: Function | None,
    ) -> None:  # fmt: skip
        self.agent = Agent(
            dynamics,
            stage_cost,
            control_bounds=control_bounds,
            state_bounds=state_bounds,
            terminal_cost=terminal_cost,
        )
        if dynamics.joint or not dynamics.state_size:
            raise ValueError(
                "dynamics must move one agent's own state, and these are joint or stateless. Use a "
                "TrajectoryGame for those."
            )
        self.horizon = _checks.count("horizon", horizon, least=1)
        self.pair_cost = _checks.function("pair_cost", pair_cost, optional=True)
        self.pair_constraints = _checks.function(
            "pair_constraints", pair_constraints, optional=True
        )

    @property
    def state_size(self) -> int:
        return self.agent.dynamics.state_size

    @property
    def control_size(self) -> int:
        return self.agent.dynamics.control_size

    def functions(self) -> dict[str, Any]:
        """By the names that they have in a `state_dict`."""
        return {
            "dynamics": self.agent.dynamics.step,
            "stage_cost": self.agent.stage_cost,
            "pair_cost": self.pair_cost,
            "pair_constraints": self.pair_constraints,
            "terminal_cost": self.agent.terminal_cost,
        }

    def defect(self, before: Tensor, control: Tensor, after: Tensor, own: Own) -> Tensor:
        if not isinstance(self.agent.dynamics, Implicit):
            return after - self.advance(before, control, own)
        residual = self._call("dynamics", before, _applied(control, own), after, own.data)
        return _checks.returned("dynamics", residual, self.state_size)

    def advance(self, state: Tensor, control: Tensor, own: Own) -> Tensor:
        """The next state, or for implicit dynamics the same one."""
        if isinstance(self.agent.dynamics, Implicit):
            return state
        after = self._call("dynamics", state, _applied(control, own), own.data)
        return _checks.returned("dynamics", after, self.state_size)

    def stage_cost(self, state: Tensor, control: Tensor, own: Own) -> Tensor:
        chooses = _chooses(own)
        seen = or_stand_in(chooses, state), or_stand_in(chooses, _applied(control, own))
        cost = _checks.returned("stage_cost", self._call("stage_cost", *seen, _wishes(own)), 1)
        if chooses is None or own.is_free is None:
            return cost
        rest = (control - _IDLE).square().where(own.is_free == 0, 0.0)
        return cost.where(chooses, 0.0) + rest.sum()

    def terminal_cost(self, state: Tensor, own: Own) -> Tensor:
        chooses = _chooses(own)
        paid = self._call("terminal_cost", or_stand_in(chooses, state), _wishes(own))
        cost = _checks.returned("terminal_cost", paid, 1)
        return cost if chooses is None else cost.where(chooses, 0.0)

    def limit(self, kind: str, side: int, own: Own) -> Tensor:
        """A bound of the "state" or the "control". A given control has none, and nor has the state
        of an agent who chooses nothing.
        """
        name = f"{kind}_bounds"
        size = self.state_size if kind == "state" else self.control_size
        bound = getattr(self.agent, name)[side]
        value = spread_bound(name, bound, (size,), (_wishes(own),))  # type: ignore[arg-type]
        if (counts := own.chooses if kind == "state" else own.is_free) is None:
            return value
        varies = callable(bound) or bound.requires_grad
        if varies or (kind == "state" and np.isfinite(as_list(bound)).any()):
            return value.where(counts != 0, NO_BOUND[side])
        return value  # bounds that stay constant keep the backward pass on its quick route

    def idle_control(self, own: Own) -> Tensor:
        """A zero control, or the nearest that the bounds allow."""
        lower, upper = (self.limit("control", side, own) for side in range(2))
        return torch.zeros_like(lower).clamp(lower, upper)

    def paid(self, own: Tensor, other: Tensor, link: Tensor, data: Tensor | None) -> Tensor:
        """`link` is 1 if the first agent pays for the second, and otherwise 0. It is also a factor,
        or a symmetric cost would seem to give every graph a symmetric Jacobian.
        """
        pays = link != 0
        cost = self._call("pair_cost", or_stand_in(pays, own), or_stand_in(pays, other, 1.0), data)
        return link.square() * _checks.returned("pair_cost", cost, 1).where(pays, 0.0)

    def margins(self, first: Tensor, second: Tensor, link: Tensor, data: Tensor | None) -> Tensor:
        """`link` is 1 if the two share constraints, -1 if those take them in reverse, or 0."""
        ordered = first.where(link > 0, second), second.where(link > 0, first)
        shares = link != 0
        seen = or_stand_in(shares, ordered[0]), or_stand_in(shares, ordered[1], 1.0)
        rows = read_rows("pair_constraints", self._call("pair_constraints", *seen, data))
        return rows.flat.where(shares, 1.0)

    def _call(self, name: str, *arguments: Tensor | None) -> Any:
        return _checks.called(name, self.functions()[name], *arguments)


def _applied(control: Tensor, own: Own) -> Tensor:
    if own.given is None or own.is_free is None:
        return control
    return control.where(own.is_free != 0, own.given)


def _chooses(own: Own) -> Tensor | None:
    return None if own.chooses is None else own.chooses != 0


def _wishes(own: Own) -> Tensor | None:
    """The data for costs and bounds, in which an agent who chooses nothing may have NaN."""
    if own.data is None or own.chooses is None or not own.data.is_floating_point():
        return own.data
    return torch.where(own.data.isnan() & (own.chooses == 0), _IDLE, own.data)
