"""A trajectory game as clauses: costs and constraints of a few vectors, and where each applies."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..problems._named import Values
from ._course import ALL, Course
from ._step import Params, Vectors

FIRST, LAST, LATER = slice(1), slice(-1, None), slice(1, None)


class Constraint(NamedTuple):
    """Clauses whose constraints are equal in `key` have the same multipliers. The first of them
    gives the rows.
    """

    owner: int | None  # None if it is shared
    is_equality: bool
    name: str
    rows: Callable[[Vectors, Params], Values]
    agents: tuple[tuple[int, ...], ...] = ()  # whom it is about at each of a step's places
    is_bound: bool = False  # a rate bound or a soft one, which `elastic` leaves alone

    @property
    def key(self) -> tuple[Any, ...]:
        return *self[:3], self.agents


@dataclass(frozen=True)
class Clause:
    """Its tables are `(scenarios, steps, places at a step, width)`.

    Attributes:
        reads: the positions of each vector, as `Term.reads` has them for a z with no multipliers.
        own: the vectors by which it is differentiated.
        viewer: the one agent whose conditions it adds to, or None for whoever owns those vectors.
        payers: for each agent who pays the cost, its number at each of a step's places.
    """

    reads: Sequence[Tensor]
    own: Sequence[int]
    steps: slice
    viewer: int | None
    cost: Callable[[Vectors, Params], Tensor] | None = None
    constraints: Sequence[Constraint] = ()
    payers: Sequence[Sequence[int]] = ()
    source: int = 0


class Tables:
    """The positions of all that clauses read, each `(scenarios, steps, 1, width)`."""

    def __init__(self, course: Course, param_count: int) -> None:
        self.course, self.places = course, course.places()
        self.count = sum(map(course.plan_size, range(len(course.agents))))
        self.present = param_count - course.extras
        self.previous = self.present + course.maskable
        self.controls = self.field("controls")
        self.given = self.parameter(0, course.state_sizes)
        self.initial = self.field("initial") if course.chooses_start else self.given

    def field(self, name: str) -> list[Tensor]:
        return [own[name][:, :, None] for own in self.places]

    def parameter(self, k: int, sizes: Sequence[int]) -> list[Tensor]:
        """Each agent's part of the layer's parameter k."""
        scenarios, total = self.course.tree.scenarios, sum(sizes)
        first = self.count + torch.arange(scenarios) * total * (k in self.course.tree.varying)
        return list((first.view(-1, 1, 1, 1) + torch.arange(total)).split(list(sizes), -1))

    def states(self, viewer: int | None) -> list[Tensor]:
        copies = {} if viewer is None else self.places[viewer]
        return [copies.get(j, own["states"])[:, :, None] for j, own in enumerate(self.places)]

    def before(self, viewer: int | None) -> list[Tensor]:
        pairs = zip(self.initial, self.states(viewer), strict=True)
        return [torch.cat([first, own[:, :-1]], 1) for first, own in pairs]


class View:
    """Everyone's states after a step, controls, and states before it, as one agent plans them."""

    def __init__(self, tables: Tables, viewer: int) -> None:
        course = tables.course
        self._count = n = len(course.agents)
        self.reads = [*tables.states(viewer), *tables.controls, *tables.before(viewer)]
        mine = [viewer, *course.copied(viewer)]
        self.own = [*mine, n + viewer, *(2 * n + j for j in mine if not course.has_feedback)]

    def __call__(self, vectors: Vectors) -> list[Vectors]:
        return [vectors[k * self._count : (k + 1) * self._count] for k in range(3)]


def list_clauses(tables: Tables) -> Iterator[Clause]:
    """The order of each agent's constraints is that of their multipliers."""
    course = tables.course
    agents = range(len(course.agents))
    is_coupled = any(map(course.copied, agents))
    for i in agents:
        yield from _motion(tables, i)
        yield from _stages(tables, i)
        yield from _soft_bounds(tables, i)
        yield from _rates(tables, i)
        yield from _start(tables, i)
    for viewer in agents if is_coupled else [None]:
        yield from _shared(tables, viewer)
        yield from _pairs(tables, viewer)


def _plain(rows: Tensor) -> Values:
    return Values(rows, {None: tuple(rows.shape)})


def _motion(tables: Tables, i: int) -> Iterator[Clause]:
    course, view = tables.course, View(tables, i)

    def defects(j: int, vectors: Vectors, params: Params) -> Values:
        after, controls, before = view(vectors)
        return _plain(course.defect(j, before, controls, after[j], params))

    def own_defects(vectors: Vectors, params: Params) -> Values:
        before, control = ([x] * len(course.agents) for x in vectors[:2])
        return _plain(course.defect(i, before, control, vectors[2], params))

    for j in [i] * bool(course.state_sizes[i]) + course.copied(i):
        name = "dynamics" if j == i else f"dynamics of agent {j}"
        if j == i and not course.agents[i].dynamics.joint:
            reads = [tables.before(i)[i], tables.controls[i], tables.states(i)[i]]
            own = range(course.has_feedback, 3)
            yield Clause(reads, own, ALL, i, None, [Constraint(i, True, name, own_defects)])
        else:
            rows = Constraint(i, True, name, functools.partial(defects, j))
            yield Clause(view.reads, view.own, ALL, i, None, [rows])


def _stages(tables: Tables, i: int) -> Iterator[Clause]:
    course, agent, view = tables.course, tables.course.agents[i], View(tables, i)

    def cost(vectors: Vectors, params: Params) -> Tensor:
        states, controls, _ = view(vectors)
        return course.stage_cost(i, states, controls, params)

    def rows(name: str, vectors: Vectors, params: Params) -> Values:
        seen = [vectors] if name.startswith("terminal") else view(vectors)[:2]
        return course.rows(i, name, params, *seen)

    def declared(*names: str) -> list[Constraint]:
        return [
            Constraint(i, name.endswith("equalities"), name, functools.partial(rows, name))
            for name in names
            if getattr(agent, name) is not None
        ]

    reads = view.reads[: 2 * len(course.agents)]
    own = [k for k in view.own if k < len(reads)]
    yield Clause(reads, own, ALL, i, cost, declared("equalities", "constraints"), [[i]])
    last = declared("terminal_equalities", "terminal_constraints")
    final = None if agent.terminal_cost is None else functools.partial(course.terminal_cost, i)
    if last or final:
        yield Clause(tables.states(i), [i, *course.copied(i)], LAST, i, final, last, [[i]])


def _soft_bounds(tables: Tables, i: int) -> Iterator[Clause]:
    course = tables.course

    def margins(vectors: Vectors, params: Params) -> Values:
        return _plain(course.margins(i, "state", vectors[0], vectors[1], params))

    def cost(vectors: Vectors, params: Params) -> Tensor:
        return course.slack_cost(i, vectors[0], vectors[1], params)

    if course.softened(i):
        reads, rows = (
            [tables.states(i)[i], tables.field("slacks")[i]],
            Constraint(i, False, "state_bounds", margins, is_bound=True),
        )
        yield Clause(reads, [0, 1], ALL, i, cost, [rows], [[i]])


def _rates(tables: Tables, i: int) -> Iterator[Clause]:
    course, controls = tables.course, tables.controls[i]

    def cost(vectors: Vectors, params: Params) -> Tensor:
        return course.rate_cost(i, vectors[1] - vectors[0], params)

    def margins(vectors: Vectors, params: Params) -> Values:
        return _plain(course.margins(i, "rate", vectors[1] - vectors[0], vectors[0][:0], params))

    paid = None if course.agents[i].rate_cost is None else cost
    bound = Constraint(i, False, "rate_bounds", margins, is_bound=True)
    rows = [bound] * ((i, "rate") in course.limited)
    first, steps, source = controls[:, :1], LATER, 0
    if course.previous_control:
        source = tables.previous
        first, steps = tables.parameter(source, course.control_sizes)[i], ALL
    if (paid or rows) and range(course.horizon)[steps]:
        reads = [torch.cat([first, controls[:, :-1]], 1), controls]
        yield Clause(reads, [0, 1], steps, i, paid, rows, [[i]], source)


def _start(tables: Tables, i: int) -> Iterator[Clause]:
    """If one agent chooses its initial state, each has one in z."""
    course, reads = tables.course, [tables.initial[i], tables.given[i]]

    def cost(vectors: Vectors, params: Params) -> Tensor:
        return course.initial_cost(i, vectors[0], vectors[1], params)

    if course.agents[i].initial_cost is not None:
        yield Clause(reads, [0], FIRST, i, cost, (), [[i]])
    elif course.chooses_start and course.state_sizes[i]:
        rows = Constraint(i, True, "initial_state", lambda xs, _: _plain(xs[0] - xs[1]))
        yield Clause(reads, [0], FIRST, i, None, [rows])


def _shared(tables: Tables, viewer: int | None) -> Iterator[Clause]:
    course, view = tables.course, View(tables, viewer or 0)

    def rows(vectors: Vectors, params: Params) -> Values:
        states, controls, _ = view(vectors)
        return course.shared_rows(states, controls, params)

    reads, own = view.reads, view.own
    if viewer is None:
        own = list(range(2 * len(course.agents)))
        reads = reads[: len(own)]
    if course.shared_constraints is not None:
        shared = Constraint(None, False, "shared_constraints", rows)
        yield Clause(reads, own, ALL, viewer, None, [shared])


def _pairs(tables: Tables, viewer: int | None) -> Iterator[Clause]:
    """One place for each step and pair, so that the code is the same for any number of agents."""
    course, states = tables.course, tables.states(viewer)
    present = torch.cat(tables.parameter(tables.present, [1] * len(states)), -1)

    def rows(vectors: Vectors, params: Params) -> Values:
        return course.of_pair("pair_constraints", vectors[0], vectors[1], vectors[2], params)

    def cost(vectors: Vectors, params: Params) -> Tensor:
        return course.of_pair("pair_cost", vectors[0], vectors[1], vectors[2], params).flat

    def clause(pairs: list[tuple[int, int]], is_paid: bool, is_bound: bool) -> Clause:
        sides = list(zip(*pairs, strict=True))
        reads = [torch.cat([states[i] for i in side], 2) for side in sides]
        here = present[:, :, 0, torch.tensor(pairs)][..., : 2 * course.maskable]
        reads.append(here.expand(-1, course.horizon, -1, -1))
        bound = [Constraint(None, False, "pair_constraints", rows, tuple(pairs))] * is_bound
        payers = sides if viewer is None else [[viewer] * len(pairs)]
        source = tables.present * course.maskable
        return Clause(reads, [0, 1], ALL, viewer, cost if is_paid else None, bound, payers, source)

    is_paid, is_bound = course.pair_cost is not None, course.pair_constraints is not None
    for pairs in course.pairs():
        if viewer is None or is_bound:
            yield clause(pairs, is_paid and viewer is None, is_bound)
        if is_paid and (own := [pair for pair in pairs if viewer in pair]):
            yield clause(own, True, False)
