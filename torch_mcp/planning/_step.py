"""The users' functions at one step, with their results checked and absent agents masked."""

import itertools
import math
import operator
from collections.abc import Sequence, Set
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from ..compat._pytorch import as_array, as_list
from ..dynamics import Implicit
from ..problems._base import Described, Function
from ..problems._bounds import NO_BOUND, Bound, may_be_finite, spread_bound
from ..problems._named import Returned, Values, read_rows
from ._agent import Agent

Vectors = Sequence[Tensor]  # one for each agent
Params = tuple[Tensor, ...]  # of one step: the users' own, and then the game's `extras`
# What each of an agent's functions of constraints gives if the agent is absent.
_IF_ABSENT = {
    **dict.fromkeys(("equalities", "terminal_equalities"), 0.0),
    **dict.fromkeys(("constraints", "terminal_constraints"), 1.0),
}


@dataclass(eq=False, repr=False, kw_only=True)
class Step(Described):
    """An absent agent pays for its control alone, and its state stays at `rests`.

    Its functions are still evaluated, but on stand-ins for its variables, and their results are
    dropped. So neither a value nor a slope of theirs can reach the others.

    Attributes:
        limited: for an agent and "state" or "rate", the entries that have a soft or a rate bound,
            below and above.
        loosened: the agents and kinds, "state" or "control", whose bounds go when they are absent.
        is_weighted: whether the last parameter is the scenarios' probabilities.
    """

    agents: tuple[Agent, ...]
    shared_constraints: Function | None
    # Games in earlier formats lack the rest.
    pair_constraints: Function | None = None
    pair_cost: Function | None = None
    maskable: bool = False
    previous_control: bool = False
    is_weighted: bool = False
    limited = dict[tuple[int, str], list[list[int]]]()
    rests: Sequence[Tensor] = ()
    loosened: Set[tuple[int, str]] = frozenset()

    def __post_init__(self) -> None:
        self.state_sizes = [agent.dynamics.state_size for agent in self.agents]
        self.read_limits()

    def read_limits(self) -> bool:
        """Decide which bounds get rows, and where absent agents rest. Returns whether anything has
        changed. Only then is it assigned, since every layer of the game watches these.
        """
        # Bounds that stay constant keep the backward pass on its quick route.
        maskable = range(len(self.agents) if self.maskable else 0)
        fields = itertools.product(maskable, ("state", "control"))
        inside = {(i, kind): _inside(*self._bounds(i, kind)) for i, kind in fields}
        loosened = {
            (i, kind)
            for (i, kind), x in inside.items()
            if x is None or (kind == "control" and x.any())
        }
        rests = [
            torch.zeros(self.state_sizes[i]) if x is None else x
            for (i, kind), x in inside.items()
            if kind == "state"
        ]
        limited = {
            (i, kind): sides
            for i, agent in enumerate(self.agents)
            for kind, given in (("state", agent.state_bound_cost), ("rate", agent.rate_bounds))
            if given is not None and any(sides := self._find_limited(i, kind))
        }
        old, new = (list(map(as_list, x)) for x in (self.rests, rests))
        if has_changed := (old, self.loosened, self.limited) != (new, loosened, limited):
            self.rests, self.loosened, self.limited = rests, loosened, limited
        return has_changed

    @property
    def control_sizes(self) -> list[int]:
        return [agent.dynamics.control_size for agent in self.agents]

    @property
    def extras(self) -> int:
        """How many of `present`, `previous_control` and `belief` follow the users' parameters."""
        return self.maskable + self.previous_control + self.is_weighted

    def pairs(self) -> list[list[tuple[int, int]]]:
        """Each pair i < j of agents with states, in groups whose states have the same sizes."""
        groups: dict[tuple[int, int], list[tuple[int, int]]] = {}
        if self.pair_constraints is not None or self.pair_cost is not None:
            for i, j in itertools.combinations(range(len(self.agents)), 2):
                groups.setdefault((self.state_sizes[i], self.state_sizes[j]), []).append((i, j))
        return [pairs for sizes, pairs in groups.items() if all(sizes)]

    def softened(self, i: int) -> list[int]:
        """The states that have a slack."""
        return sorted({k for side in self.limited.get((i, "state"), ()) for k in side})

    def stage_cost(self, i: int, states: Vectors, controls: Vectors, params: Params) -> Tensor:
        idle = controls[i].square().sum()[None] if self.maskable else 0.0
        return self.paid(i, "stage_cost", params, states, controls, if_absent=idle)

    def terminal_cost(self, i: int, states: Vectors, params: Params) -> Tensor:
        return self.paid(i, "terminal_cost", params, states)

    def initial_cost(self, i: int, state: Tensor, given: Tensor, params: Params) -> Tensor:
        idle = (state - self.rests[i].to(state)).square().sum()[None] if self.maskable else 0.0
        return self.paid(i, "initial_cost", params, state, given, if_absent=idle)

    def paid(
        self, i: int, name: str, params: Params, *vectors: Tensor | Vectors,
        if_absent: Tensor | float = 0.0,
    ) -> Tensor:  # fmt: skip
        """One of agent i's costs."""
        cost = _checks.returned(f"agents[{i}].{name}", self._call(i, name, params, *vectors), 1)
        return _or(self.is_here(i, params), cost, if_absent)

    def slack_cost(self, i: int, state: Tensor, slacks: Tensor, params: Params) -> Tensor:
        """At a price of zero a slack could be anything above the violation. So it is held at zero,
        its rows are dropped, and the violation itself gives the cost its slope by the price.
        """
        prices = self._prices(i, params).to(slacks)
        paid = prices[self.softened(i)]
        cost = _or(self.is_here(i, params), paid, 1.0).where(paid != 0, 1.0) @ slacks
        if self._may_be_free(i):
            own = prices[[k for side in self.limited[i, "state"] for k in side]]
            room = self._room(i, "state", state, params)
            is_paid = (own == 0) & (room < 0)
            cost = cost - _or(self.is_here(i, params), (own * room.where(is_paid, 0.0)).sum(), 0.0)
        return cost[None]

    def rows(self, i: int, name: str, params: Params, *vectors: Vectors) -> Values:
        """One of agent i's functions of constraints."""
        flat, shapes = read_rows(f"agents[{i}].{name}", self._call(i, name, params, *vectors))
        return Values(_or(self.is_here(i, params), flat, _IF_ABSENT[name]), shapes)

    def margins(self, i: int, kind: str, x: Tensor, slacks: Tensor, params: Params) -> Tensor:
        """How far a state or a change of control is inside its `limited` bounds, with slacks."""
        rows = self._room(i, kind, x, params)
        if kind == "state":
            entries = [k for side in self.limited[i, kind] for k in side]
            rows = rows + slacks[list(map(self.softened(i).index, entries))]
            rows = rows.where(self._prices(i, params)[entries].to(rows) != 0, 1.0)
        return _or(self.is_here(i, params), rows, 1.0)

    def within_soft_bounds(self, i: int, state: Tensor, params: Params) -> Tensor:
        """For a guess. Far outside them the dynamics may mean nothing."""
        if not self.softened(i):
            return state
        lower, upper = (self._bound(i, "state", side, params).to(state) for side in range(2))
        return _or(self.is_here(i, params), state.clamp(lower, upper), state)

    def advance(self, i: int, states: Vectors, controls: Vectors, params: Params) -> Tensor:
        """The next state, or for implicit dynamics the same one. They need hold only agent i's
        vectors, unless its dynamics are joint.
        """
        dynamics = self.agents[i].dynamics
        after: object = states[i]
        if not isinstance(dynamics, Implicit):
            vectors = (states, controls) if dynamics.joint else (states[i], controls[i])
            after = self._call(i, "dynamics.step", params, *vectors)
        state = _checks.returned(f"agents[{i}].dynamics", after, self.state_sizes[i])
        here = self.is_here(i, params)
        return state if here is None else state.where(here, self.rests[i].to(state))

    def advance_all(self, states: Vectors, controls: Vectors, params: Params) -> Tensor:
        """Everyone's next states, end to end."""
        return torch.cat([self.advance(i, states, controls, params) for i in range(len(states))])

    def defect(
        self, i: int, states: Vectors, controls: Vectors, after: Tensor, params: Params
    ) -> Tensor:
        if not isinstance(self.agents[i].dynamics, Implicit):
            return after - self.advance(i, states, controls, params)
        residual = self._call(i, "dynamics.step", params, states[i], controls[i], after)
        value = _checks.returned(f"agents[{i}].dynamics", residual, len(after))
        here = self.is_here(i, params)
        return value if here is None else value.where(here, after - self.rests[i].to(after))

    def shared_rows(self, states: Vectors, controls: Vectors, params: Params) -> Values:
        assert self.shared_constraints is not None
        if self.maskable:
            here = params[-self.extras].bool().unbind()
            states = [x.where(h, r.to(x)) for x, h, r in zip(states, here, self.rests, strict=True)]
            controls = [u.where(h, 0.0) for u, h in zip(controls, here, strict=True)]
        values = self.shared_constraints(tuple(states), tuple(controls), *self.given(params))
        return read_rows("shared_constraints", values)

    def of_pair(self, name: str, a: Tensor, b: Tensor, present: Tensor, params: Params) -> Values:
        """`pair_cost` or `pair_constraints`. `present` has two entries if the game is maskable."""
        both = (present[0] * present[1]).bool() if self.maskable else None
        is_cost = name == "pair_cost"
        value = getattr(self, name)(
            or_stand_in(both, a), or_stand_in(both, b, shift=1.0), *self.given(params)
        )
        flat, shapes = read_rows(name, _checks.returned(name, value, 1) if is_cost else value)
        return Values(_or(both, flat, float(not is_cost)), shapes)

    def limit(self, i: int, kind: str, side: int, params: Params) -> Tensor:
        """A hard bound of a state or a control."""
        value = self._bound(i, kind, side, params)
        if kind == "state" and self.agents[i].state_bound_cost is not None:
            value = value.where(self._is_hard(i).to(value.device), NO_BOUND[side])
        if self.maskable and (i, kind) in self.loosened:
            return _or(self.is_here(i, params), value, NO_BOUND[side])
        return value

    def may_be_limited(self, i: int, kind: str, side: int) -> Tensor:
        """The entries for which `limit` can be finite."""
        name, bounds, size = self._bounds(i, kind)
        found = may_be_finite(name, bounds[side], (size,))
        is_soft = kind == "state" and self.agents[i].state_bound_cost is not None
        return found & self._is_hard(i) if is_soft else found

    def idle_control(self, i: int, params: Params) -> Tensor:
        """A zero control, or the nearest that the bounds allow."""
        lower, upper = (self.limit(i, "control", side, params) for side in range(2))
        return torch.zeros_like(lower).clamp(lower, upper)

    def guessed_control(self, i: int, state: Tensor, params: Params) -> Tensor:
        """The policy's, within the bounds. The idle one stands in where it gives no number."""
        idle = self.idle_control(i, params)
        if self.agents[i].guess_policy is None:
            return idle
        given = self._call(i, "guess_policy", params, state)
        control = _checks.returned(f"agents[{i}].guess_policy", given, self.control_sizes[i])
        control = control.clamp(*(self.limit(i, "control", side, params) for side in range(2)))
        return _or(self.is_here(i, params), control.where(control.abs() < math.inf, idle), idle)

    def by_agent(self, state: Tensor) -> tuple[Tensor, ...]:
        return state.flatten().split(self.state_sizes)

    def given(self, params: Params) -> Params:
        """Those that the users' functions take."""
        return params[: len(params) - self.extras]

    def is_here(self, i: int, params: Params) -> Tensor | None:
        return params[-self.extras][i].bool() if self.maskable else None

    def _bounds(self, i: int, kind: str) -> tuple[str, Sequence[Bound], int]:
        size = (self.state_sizes if kind == "state" else self.control_sizes)[i]
        return f"agents[{i}].{kind}_bounds", getattr(self.agents[i], f"{kind}_bounds"), size

    def _bound(self, i: int, kind: str, side: int, params: Params) -> Tensor:
        """As the user gave it, for each entry."""
        name, bounds, size = self._bounds(i, kind)
        return spread_bound(name, bounds[side], (size,), self.given(params))

    def _room(self, i: int, kind: str, x: Tensor, params: Params) -> Tensor:
        """To each of the `limited` bounds. It is 1 where one is infinite."""
        rows = []
        for side, entries in enumerate(self.limited[i, kind]):
            bound = self._bound(i, kind, side, params)[entries].to(x)
            row = (1 - 2 * side) * (x[entries] - bound.where(~bound.isinf(), 0.0))
            rows.append(row.where(~bound.isinf(), 1.0))
        return torch.cat(rows)

    def _prices(self, i: int, params: Params) -> Tensor:
        name = f"agents[{i}].state_bound_cost"
        shape = (self.state_sizes[i],)
        return spread_bound(name, self.agents[i].state_bound_cost, shape, self.given(params))

    def _may_be_free(self, i: int) -> bool:
        """A constant price of zero has no slack."""
        price = self.agents[i].state_bound_cost
        return not isinstance(price, Tensor) or price.requires_grad

    def _is_hard(self, i: int) -> Tensor:
        price = self.agents[i].state_bound_cost
        is_hard = price.detach().cpu().isinf() if isinstance(price, Tensor) else torch.tensor(False)
        return is_hard.expand(self.state_sizes[i])

    def _find_limited(self, i: int, kind: str) -> list[list[int]]:
        name, bounds, size = self._bounds(i, kind)
        sides = [may_be_finite(name, bound, (size,)) for bound in bounds]
        if kind == "state":
            is_priced = self._may_be_free(i) or self._prices(i, ()).cpu() > 0
            sides = [side & ~self._is_hard(i) & is_priced for side in sides]
        return [np.flatnonzero(as_array(side)).tolist() for side in sides]

    def _call(self, i: int, name: str, params: Params, *vectors: Tensor | Vectors) -> Returned:
        """A function of agent i. Each of `vectors` is the agent's own, or holds everyone's."""
        here = self.is_here(i, params)
        masked = (
            or_stand_in(here, x)
            if isinstance(x, Tensor)
            else (*x[:i], or_stand_in(here, x[i]), *x[i + 1 :])
            for x in vectors
        )
        function = operator.attrgetter(name)(self.agents[i])
        return _checks.called(f"agents[{i}].{name}", function, *masked, *self.given(params))


def _or(here: Tensor | None, value: Tensor, otherwise: Tensor | float) -> Tensor:
    return value if here is None else value.where(here, otherwise)


def or_stand_in(here: Tensor | None, x: Tensor, shift: float = 0.0) -> Tensor:
    """Values at which few functions are singular."""
    if here is None:
        return x
    return x.where(here, torch.linspace(0.3, 0.7, len(x), dtype=x.dtype, device=x.device) + shift)


def _inside(name: str, bounds: Sequence[Bound], size: int) -> Tensor | None:
    """A point strictly within constant bounds, with zeros wherever they allow that."""
    if any(callable(bound) or bound.requires_grad for bound in bounds):
        return None
    lower, upper = (spread_bound(name, bound, (size,), ()).cpu() for bound in bounds)
    point = (lower + 1).where(upper == math.inf, (lower + upper) / 2)
    point = point.where(lower > -math.inf, upper - 1).where((lower >= 0) | (upper <= 0), 0.0)
    return point if (lower < upper).all() else None
