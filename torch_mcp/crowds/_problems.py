"""A crowd's functions as problems: a whole group of agents, or what one pair adds to a group.

Each function is one term, whose places are the steps of every agent or pair. Steps are numbered on
through those, and so choose the rows of the parameters.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import Shape
from ..problems._base import Lagrangian, Layout, Problem, Stepped, Term, earlier, one_sided_bounds
from ..results._parts import Part
from ._rules import Own, Rules

Pairs = tuple[tuple[int, int], ...]
Named = Mapping[str, Tensor]  # the parameters of one step
Function = Callable[[Sequence[Tensor], Named], Tensor]  # of some vectors
OWN = "agent_data", "given_controls", "is_free", "chooses"  # the parameters in an `Own`
_SHARED = "shared_inequality_multipliers"


class Form(NamedTuple):
    """What a call brings besides states and a graph. A shape is None where it has no such data."""

    agent_data: Shape | None
    pair_data: Shape | None
    has_given: bool


class Links(NamedTuple):
    """The pairs that may pay `pair_cost`, and those that may share `pair_constraints`."""

    paid: Pairs = ()
    shared: Pairs = ()

    @classmethod
    def complete(cls, rules: Rules, count: int) -> "Links":
        paid = itertools.permutations(range(count if rules.pair_cost is not None else 0), 2)
        shared = itertools.combinations(
            range(count if rules.pair_constraints is not None else 0), 2
        )
        return cls(tuple(paid), tuple(shared))


class _Paired(Problem):
    """For each kind of `Links` it takes a link for each pair, and any data. See `Rules`."""

    _inequalities = (_SHARED,)

    def __init__(self, rules: Rules, form: Form, links: Links, params: dict[str, Shape]) -> None:
        for kind, pairs in links._asdict().items():
            if pairs:
                params[f"{kind}_links"] = (len(pairs),)
            if pairs and form.pair_data is not None:
                params[f"{kind}_pair_data"] = (len(pairs), *form.pair_data)
        super().__init__(params)
        self._rules = rules
        self._links = links

    def _stepped(self) -> dict[int, Stepped]:
        return {
            k: Stepped(dims=2) if name in OWN[:3] else Stepped(period=self._rules.horizon)
            for k, name in enumerate(self.params)
            if name != "initial_state"
        }

    def _named(self, params: Sequence[Tensor]) -> Named:
        return dict(zip(self.params, params, strict=True))

    def _multipliers(self, start: int, params: Sequence[Tensor]) -> Part:
        """Those of the shared constraints, which end z."""
        count = 0
        if self._links.shared:
            first = {name: x[0] for name, x in self._named(params).items()}
            states = torch.linspace(0.2, 0.8, 2 * self._rules.state_size, dtype=torch.float64)
            count = len(self._margins(states.chunk(2), first))
        return Part(_SHARED, start, (len(self._links.shared), self._rules.horizon, count))

    def _paid(self, states: Sequence[Tensor], named: Named) -> Tensor:
        return self._rules.paid(
            states[0], states[1], named["paid_links"], named.get("paid_pair_data")
        )

    def _margins(self, states: Sequence[Tensor], named: Named) -> Tensor:
        link = named["shared_links"]
        return self._rules.margins(states[0], states[1], link, named.get("shared_pair_data"))

    def _pair_terms(self, states: Tensor, layout: Layout) -> Iterator[Term]:
        """`states` has their positions, `(agents, horizon, state)`."""
        if self._links.paid:
            payers, others = torch.tensor(self._links.paid).T
            yield from self._cost(self._paid, [states[payers]], [states[others]], payers)
        if self._links.shared:
            ends = [states[x] for x in torch.tensor(self._links.shared).T]
            duals = torch.tensor(layout.parts[-1].positions())
            yield self._constraints(self._margins, ends, duals, layout.size)

    def _cost(
        self, cost: Function, own: list[Tensor], others: list[Tensor], payers: Tensor
    ) -> Iterator[Term]:
        """Each table is `(agents or pairs, steps, width)`, for the last steps of the horizon."""
        sizes = [x.shape[-1] for x in (*own, *others)]

        def parts(variables: Tensor, values: Tensor, *params: Tensor) -> tuple[Tensor, Tensor]:
            vectors = variables.split(sizes[: len(own)]) + values.split(sizes)[len(own) :]
            return cost(vectors, self._named(params)), values.new_zeros(0)

        def paid(values: Tensor, *params: Tensor) -> Tensor:
            return cost(values.split(sizes), self._named(params))

        lagrangian = Lagrangian(parts, sum(sizes[: len(own)]))
        reads = _places([*own, *others])
        steps = self._steps(own[0])
        yield Term("f", lagrangian.conditions, reads, _places(own), steps, lagrangian)
        each = payers.repeat_interleave(own[0].shape[1])[:, None]
        yield Term("costs", paid, reads, each, steps, lagrangian)

    def _constraints(self, rows: Function, own: list[Tensor], duals: Tensor, size: int) -> Term:
        """A position past the `size` of z is in the initial states."""
        sizes = [x.shape[-1] for x in own]

        def parts(variables: Tensor, values: Tensor, *params: Tensor) -> tuple[Tensor, Tensor]:
            return values.new_zeros(0), rows(variables.split(sizes), self._named(params))

        lagrangian = Lagrangian(parts, sum(sizes))
        reads = _places([*own, duals])
        writes = reads.where(reads < size, -1)
        return Term("f", lagrangian.conditions, reads, writes, self._steps(duals), lagrangian)

    def _steps(self, table: Tensor) -> Tensor:
        count, steps, _ = table.shape
        return torch.arange(count * self._rules.horizon).view(count, -1)[:, -steps:].flatten()


class Group(_Paired):
    """z has each agent's states and controls, then each one's costates, then the multipliers."""

    def __init__(self, rules: Rules, form: Form, count: int, links: Links) -> None:
        params: dict[str, Shape] = {"initial_state": (count, rules.state_size)}
        if form.agent_data is not None:
            params["agent_data"] = (count, rules.horizon, *form.agent_data)
        if form.has_given:
            params |= dict.fromkeys(OWN[1:3], (count, rules.horizon, rules.control_size))
            params["chooses"] = (count,)
        super().__init__(rules, form, links, params)
        self._count = count

    def _layout(self, *params: Tensor) -> Layout:
        rules = self._rules
        plan = rules.horizon * (rules.state_size + rules.control_size)
        primal_count = self._count * plan
        motion = rules.horizon * rules.state_size
        agents = range(self._count)
        parts = [Part("primals", i * plan, (plan,), per_player=True) for i in agents]
        for i in agents:
            start = primal_count + i * motion
            parts.append(Part("equality_multipliers", start, (motion,), per_player=True))
        parts.append(self._multipliers(parts[-1].stop, params))
        return Layout(parts[-1].stop, tuple(parts), primal_count)

    def _terms(self, layout: Layout) -> list[Term]:
        rules = self._rules
        shape = self._count, rules.horizon, -1
        plans = torch.arange(layout.primal_count or 0).view(self._count, -1)
        halves = plans.tensor_split([rules.horizon * rules.state_size], 1)
        states, controls = (x.reshape(shape) for x in halves)
        costates = plans.numel() + torch.arange(states.numel()).view(shape)
        initial = layout.size + torch.arange(states[:, 0].numel()).view(self._count, 1, -1)
        before = torch.cat([initial, states[:, :-1]], 1)
        agents = torch.arange(self._count)
        terms = [
            self._constraints(self._defect, [before, controls, states], costates, layout.size),
            *self._cost(self._stage_cost, [states, controls], [], agents),
        ]
        if rules.agent.terminal_cost is not None:
            terms += self._cost(self._terminal_cost, [states[:, -1:]], [], agents)
        terms += self._pair_terms(states, layout)
        terms += (x for x in self._limit_terms(layout, self._bounds) if x.output != "guess")
        carried = earlier(torch.arange(rules.state_size)).expand_as(states[:, 1:])
        reads = _places([torch.cat([initial, carried], 1)])
        guess = Term("guess", self._idle, reads, _places([states, controls]), self._steps(states))
        return [*terms, guess]

    def _defect(self, vectors: Sequence[Tensor], named: Named) -> Tensor:
        return self._rules.defect(vectors[0], vectors[1], vectors[2], _own(named))

    def _stage_cost(self, vectors: Sequence[Tensor], named: Named) -> Tensor:
        return self._rules.stage_cost(vectors[0], vectors[1], _own(named))

    def _terminal_cost(self, vectors: Sequence[Tensor], named: Named) -> Tensor:
        return self._rules.terminal_cost(vectors[0], _own(named))

    def _idle(self, state: Tensor, *params: Tensor) -> Tensor:
        own = _own(self._named(params))
        control = self._rules.idle_control(own)
        return torch.cat([self._rules.advance(state, control, own), control])

    def _bounds(self, layout: Layout, *params: Tensor) -> tuple[Tensor, Tensor]:
        named = self._named(params)
        found = []
        for side, rest in enumerate(_open_bounds(layout)):
            halves = [self._along(kind, side, named) for kind in ("state", "control")]
            plans = torch.cat(halves, 1).flatten()
            found.append(torch.cat([plans, rest[len(plans) :]]))
        return found[0], found[1]

    def _along(self, kind: str, side: int, named: Named) -> Tensor:
        """A bound at every step, with a row for each agent."""
        steps = self._count * self._rules.horizon
        limit = functools.partial(self._rules.limit, kind, side)
        rows = {name: named[name].flatten(0, 1) for name in OWN[:3] if name in named}
        if "chooses" in named:
            rows["chooses"] = named["chooses"][:, None].expand(-1, self._rules.horizon).flatten()
        if not rows:
            return limit(_own({})).expand(steps, -1).reshape(self._count, -1)
        return torch.func.vmap(lambda x: limit(_own(x)))(rows).reshape(self._count, -1)


class Meeting(_Paired):
    """One pair with one kind of link. z has both agents' states, and then any multipliers."""

    def __init__(self, rules: Rules, form: Form, kind: str) -> None:
        super().__init__(rules, form, Links(**{kind: ((0, 1),)}), {})

    def _layout(self, *params: Tensor) -> Layout:
        primal_count = 2 * self._rules.horizon * self._rules.state_size
        multipliers = self._multipliers(primal_count, params)
        return Layout(multipliers.stop, (multipliers,), primal_count)

    def _terms(self, layout: Layout) -> list[Term]:
        states = torch.arange(layout.primal_count or 0).view(2, self._rules.horizon, -1)
        return [*self._pair_terms(states, layout), *self._limit_terms(layout, self._bounds)]

    def _bounds(self, layout: Layout, *params: Tensor) -> tuple[Tensor, Tensor]:
        return _open_bounds(layout)


def _own(named: Named) -> Own:
    return Own._make(map(named.get, OWN))


def _places(tables: list[Tensor]) -> Tensor:
    return torch.cat(tables, -1).flatten(0, 1)


def _open_bounds(layout: Layout) -> tuple[Tensor, Tensor]:
    """Only the shared constraints' multipliers have one."""
    free = layout.parts[-1].start
    return one_sided_bounds(free, layout.size - free)
