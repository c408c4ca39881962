"""A trajectory game as clauses: costs and constraints of a few vectors, and where each applies."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..problems._named import Values
from ._course import ALL, Course
from ._step import Params, Vectors

FIRST, LAST, LATER = slice(1), slice(-1, None), slice(1, None)


class ConstraintKey(NamedTuple):
    """Constraints with one key have the same multipliers. The first of them gives the rows."""

    owner: int | None  # None if it is shared
    name: str
    is_equality: bool = False
    pairs: tuple[tuple[int, int], ...] = ()  # whom it is about at each of a step's places

    @property
    def is_at_an_end(self) -> bool:
        return self.name.startswith(("terminal", "initial"))


class Constraint(NamedTuple):
    key: ConstraintKey
    rows: Callable[[Vectors, Params], Values]
    is_bound: bool = False  # a rate bound or a soft one, which `elastic` leaves alone


class Clause(NamedTuple):
    """Its tables are `(scenarios, steps, places at a step, width)`.

    Attributes:
        reads: the positions of each vector, as `Term.reads` has them for a z with no multipliers.
        own: the vectors by which it is differentiated.
        viewer: the one agent whose conditions it adds to, or None for whoever owns those vectors.
        payers: for each agent who pays the cost, its number at each of a step's places.
    """

    reads: Sequence[Tensor]
    own: Sequence[int]
    viewer: int | None
    steps: slice = ALL
    cost: Callable[[Vectors, Params], Tensor] | None = None
    constraints: Sequence[Constraint] = ()
    payers: Sequence[Sequence[int]] = ()
    source: int = 0


class Tables:
    """The positions of all that clauses read, each `(scenarios, steps, 1, width)`."""

    def __init__(self, course: Course, param_count: int) -> None:
        self.course, self.places = course, course.places()
        self.count = sum(course.plan_sizes())
        self.present = param_count - course.extras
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
    agents = range(len(tables.course.agents))
    for i, clauses in itertools.product(agents, (_motion, _stages, _soft_bounds, _rates, _start)):
        yield from clauses(tables, i)
    is_coupled = any(map(tables.course.copied, agents))
    for viewer in agents if is_coupled else [None]:
        yield from _shared(tables, viewer)
        yield from _pairs(tables, viewer)


def _plain(rows: Tensor) -> Values:
    return Values(rows, {None: tuple(rows.shape)})


def _motion(tables: Tables, i: int) -> Iterator[Clause]:
    course = tables.course
    view = View(tables, i)

    def defects(j: int, vectors: Vectors, params: Params) -> Values:
        after, controls, before = view(vectors)
        return _plain(course.defect(j, before, controls, after[j], params))

    def own_defects(vectors: Vectors, params: Params) -> Values:
        before, control = ([x] * len(course.agents) for x in vectors[:2])
        return _plain(course.defect(i, before, control, vectors[2], params))

    for j in [i] * bool(course.state_sizes[i]) + course.copied(i):
        key = ConstraintKey(i, "dynamics" if j == i else f"dynamics of agent {j}", is_equality=True)
        if j == i and not course.agents[i].dynamics.joint:
            reads = [tables.before(i)[i], tables.controls[i], tables.states(i)[i]]
            own = [1, 2] if course.has_feedback else [0, 1, 2]
            yield Clause(reads, own, viewer=i, constraints=[Constraint(key, own_defects)])
        else:
            rows = Constraint(key, functools.partial(defects, j))
            yield Clause(view.reads, view.own, viewer=i, constraints=[rows])


def _stages(tables: Tables, i: int) -> Iterator[Clause]:
    course = tables.course
    view = View(tables, i)

    def cost(vectors: Vectors, params: Params) -> Tensor:
        states, controls, _ = view(vectors)
        return course.stage_cost(i, states, controls, params)

    def rows(key: ConstraintKey, vectors: Vectors, params: Params) -> Values:
        seen = [vectors] if key.is_at_an_end else view(vectors)[:2]
        return course.rows(i, key.name, params, *seen)

    def declared(equalities: str, inequalities: str) -> list[Constraint]:
        return [
            Constraint(key, functools.partial(rows, key))
            for key in (
                ConstraintKey(i, equalities, is_equality=True),
                ConstraintKey(i, inequalities),
            )
            if getattr(course.agents[i], key.name) is not None
        ]

    reads = view.reads[: 2 * len(course.agents)]
    own = [k for k in view.own if k < len(reads)]
    running = declared("equalities", "constraints")
    yield Clause(reads, own, viewer=i, cost=cost, constraints=running, payers=[[i]])
    terminal = declared("terminal_equalities", "terminal_constraints")
    is_paid = course.agents[i].terminal_cost is not None
    if terminal or is_paid:
        yield Clause(
            tables.states(i),
            own=[i, *course.copied(i)],
            viewer=i,
            steps=LAST,
            cost=functools.partial(course.terminal_cost, i) if is_paid else None,
            constraints=terminal,
            payers=[[i]],
        )


def _soft_bounds(tables: Tables, i: int) -> Iterator[Clause]:
    def margins(vectors: Vectors, params: Params) -> Values:
        return _plain(tables.course.margins(i, "state", vectors[0], vectors[1], params))

    if tables.course.softened(i):
        yield Clause(
            [tables.states(i)[i], tables.field("slacks")[i]],
            own=[0, 1],
            viewer=i,
            cost=lambda xs, params: tables.course.slack_cost(i, xs[0], xs[1], params),
            constraints=[Constraint(ConstraintKey(i, "state_bounds"), margins, is_bound=True)],
            payers=[[i]],
        )


def _rates(tables: Tables, i: int) -> Iterator[Clause]:
    course = tables.course

    def cost(vectors: Vectors, params: Params) -> Tensor:
        return course.paid(i, "rate_cost", params, vectors[1] - vectors[0])

    def margins(vectors: Vectors, params: Params) -> Values:
        return _plain(course.margins(i, "rate", vectors[1] - vectors[0], vectors[0][:0], params))

    is_paid = course.agents[i].rate_cost is not None
    is_limited = (i, "rate") in course.limited
    if (is_paid or is_limited) and (course.previous_control or course.horizon > 1):
        controls = tables.controls[i]
        source = tables.present + course.maskable if course.previous_control else 0
        first = tables.parameter(source, course.control_sizes)[i] if source else controls[:, :1]
        bound = Constraint(ConstraintKey(i, "rate_bounds"), margins, is_bound=True)
        yield Clause(
            [torch.cat([first, controls[:, :-1]], 1), controls],
            own=[0, 1],
            viewer=i,
            steps=ALL if course.previous_control else LATER,
            cost=cost if is_paid else None,
            constraints=[bound] if is_limited else [],
            payers=[[i]],
            source=source,
        )


def _start(tables: Tables, i: int) -> Iterator[Clause]:
    """If one agent chooses its initial state, each has one in z."""
    course = tables.course
    reads = [tables.initial[i], tables.given[i]]

    def cost(vectors: Vectors, params: Params) -> Tensor:
        return course.initial_cost(i, vectors[0], vectors[1], params)

    if course.agents[i].initial_cost is not None:
        yield Clause(reads, own=[0], viewer=i, steps=FIRST, cost=cost, payers=[[i]])
    elif course.chooses_start and course.state_sizes[i] and not course.agents[i].periodic:
        key = ConstraintKey(i, "initial_state", is_equality=True)
        rows = Constraint(key, lambda xs, _: _plain(xs[0] - xs[1]))
        yield Clause(reads, own=[0], viewer=i, steps=FIRST, constraints=[rows])


def _shared(tables: Tables, viewer: int | None) -> Iterator[Clause]:
    view = View(tables, viewer or 0)

    def rows(vectors: Vectors, params: Params) -> Values:
        states, controls, _ = view(vectors)
        return tables.course.shared_rows(states, controls, params)

    if tables.course.shared_constraints is not None:
        count = 2 * len(tables.course.agents)
        yield Clause(
            view.reads[:count] if viewer is None else view.reads,
            own=range(count) if viewer is None else view.own,
            viewer=viewer,
            constraints=[Constraint(ConstraintKey(None, "shared_constraints"), rows)],
        )


def _pairs(tables: Tables, viewer: int | None) -> Iterator[Clause]:
    """One place for each step and pair, so that the code is the same for any number of agents."""
    course = tables.course
    states = tables.states(viewer)
    present = torch.cat(tables.parameter(tables.present, [1] * len(states)), -1)

    def rows(vectors: Vectors, params: Params) -> Values:
        return course.of_pair("pair_constraints", vectors[0], vectors[1], vectors[2], params)

    def cost(vectors: Vectors, params: Params) -> Tensor:
        return course.of_pair("pair_cost", vectors[0], vectors[1], vectors[2], params).flat

    def clause(pairs: list[tuple[int, int]], is_paid: bool, is_constrained: bool) -> Clause:
        sides = list(zip(*pairs, strict=True))
        ends = [torch.cat([states[i] for i in side], 2) for side in sides]
        here = present[:, :, 0, torch.tensor(pairs)][..., : 2 * course.maskable]
        key = ConstraintKey(None, "pair_constraints", pairs=tuple(pairs))
        return Clause(
            [*ends, here.expand(-1, course.horizon, -1, -1)],
            own=[0, 1],
            viewer=viewer,
            cost=cost if is_paid else None,
            constraints=[Constraint(key, rows)] if is_constrained else [],
            payers=sides if viewer is None else [[viewer] * len(pairs)],
            source=tables.present if course.maskable else 0,
        )

    is_paid = course.pair_cost is not None
    is_constrained = course.pair_constraints is not None
    for pairs in course.pairs():
        if viewer is None or is_constrained:
            yield clause(pairs, is_paid and viewer is None, is_constrained)
        if is_paid and (own := [pair for pair in pairs if viewer in pair]):
            yield clause(own, is_paid=True, is_constrained=False)
