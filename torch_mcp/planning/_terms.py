"""A trajectory game's clauses as terms of F, of the costs and of the guess."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compat._pytorch import as_array
from ..problems._base import Lagrangian, Term, earlier
from ._clauses import Clause, Tables, list_clauses
from ._course import Course
from ._layout import StagedLayout
from ._step import Params, Vectors


def list_terms(tables: Tables, layout: StagedLayout, more: Iterable[Clause] = ()) -> Iterator[Term]:
    course, written = tables.course, set[Any]()
    sizes = torch.tensor(list(map(course.plan_size, range(len(course.agents)))))
    owners = torch.cat([torch.arange(len(sizes)).repeat_interleave(sizes), torch.tensor([-1])])
    for clause in *list_clauses(tables), *more:
        steps = step_numbers(course)[:, clause.steps].expand(-1, -1, clause.reads[0].shape[2])
        reads = [x[:, clause.steps] if x.shape[1] > steps.shape[1] else x for x in clause.reads]
        own = [k for k in clause.own if reads[k].numel()]
        rows = torch.cat([reads[0][..., :0], *(reads[k] for k in own)], -1)
        is_owned = rows < tables.count
        if clause.viewer is not None:
            is_owned = owners[rows.clamp(max=tables.count)] == clause.viewer
        duals = [torch.tensor(layout.duals[x.key]) for x in clause.constraints]
        keys = [x.key for x in clause.constraints]
        firsts = [
            x.where(torch.tensor(key not in written), -1)
            for x, key in zip(duals, keys, strict=True)
        ]
        writes = torch.cat([rows.where(is_owned, -1), *firsts], -1).flatten(0, 2)
        written.update(keys)
        reads = [in_whole(tables, layout, x).flatten(0, 2) for x in reads]
        multipliers = torch.cat([rows[..., :0], *duals], -1).flatten(0, 2)
        yield from _conditions(course, clause, reads, own, multipliers, writes, steps)
    yield from _guesses(tables, layout)


def step_numbers(course: Course) -> Tensor:
    return torch.arange(course.tree.scenarios * course.horizon).view(-1, course.horizon, 1)


def in_whole(tables: Tables, layout: StagedLayout, reads: Tensor) -> Tensor:
    """A parameter follows the multipliers."""
    return reads.where(reads < tables.count, reads + layout.size - tables.count)


def _conditions(
    course: Course, clause: Clause, reads: list[Tensor], own: Sequence[int], duals: Tensor,
    writes: Tensor, steps: Tensor,
) -> Iterator[Term]:  # fmt: skip
    """The optimality conditions for the `own` vectors, then the cost for each of its payers."""
    order = [*own, *(k for k in range(len(reads)) if k not in own)]
    blocks = [reads[k] for k in order]
    blocks.insert(len(own), duals)
    sizes, places = [block.shape[1] for block in blocks], steps.flatten()
    parts = functools.partial(_parts, course, clause, order, len(own), sizes)
    lagrangian, source = Lagrangian(parts, sum(sizes[: len(own)])), clause.source
    if (writes >= 0).any():
        table = torch.cat(blocks, 1)
        yield Term("f", lagrangian.conditions, table, writes, places, lagrangian, source=source)
    paid = functools.partial(_paid, course, clause, [block.shape[1] for block in reads])
    for payer in clause.payers if clause.cost else ():
        payers = torch.tensor(payer).expand_as(steps).reshape(-1, 1)
        yield Term("costs", paid, torch.cat(reads, 1), payers, places, lagrangian, source=source)


def _parts(
    course: Course, clause: Clause, order: list[int], own: int, sizes: list[int],
    variables: Tensor, values: Tensor, initial: Tensor, *params: Any,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    split = *(variables.split(sizes[:own]) if own else ()), *values.split(sizes)[own + 1 :]
    vectors = [x for _, x in sorted(zip(order, split, strict=True), key=lambda pair: pair[0])]
    rows = [x.rows(vectors, params).flat for x in clause.constraints]
    none = values.new_zeros(0)
    return _cost(course, clause, vectors, params) if clause.cost else none, torch.cat(
        rows or [none]
    )


def _paid(
    course: Course, clause: Clause, sizes: list[int], values: Tensor, initial: Tensor, *params: Any
) -> Tensor:
    return _cost(course, clause, values.split(sizes), params)


def _cost(course: Course, clause: Clause, vectors: Vectors, params: Params) -> Tensor:
    assert clause.cost is not None
    cost = clause.cost(vectors, params)
    return cost * params[-1].where(params[-1] > 0, torch.nan) if course.is_weighted else cost


def _guesses(tables: Tables, layout: StagedLayout) -> Iterator[Term]:
    """The motion that idle controls produce."""
    course, steps = tables.course, step_numbers(tables.course)
    everyone, states = range(len(course.agents)), tables.states(None)
    is_joint = any(agent.dynamics.joint for agent in course.agents)
    for group in [list(everyone)] if is_joint else ([i] for i in everyone):
        given = in_whole(tables, layout, torch.cat([tables.given[i] for i in group], -1))
        own = torch.cat([states[i] for i in group], -1)
        copies = [
            (j, tables.states(i)[j]) for i in everyone for j in course.copied(i) if j in group
        ]
        writes = torch.cat([own, *(tables.controls[i] for i in group), *(x for _, x in copies)], -1)
        coast = functools.partial(_coast, course, group, [j for j, _ in copies])
        reads = torch.cat([given, earlier(own[:, :-1])], 1)
        yield Term("guess", coast, reads.flatten(0, 2), _once(writes), steps.flatten())
    if course.chooses_start:
        given = in_whole(tables, layout, torch.cat(tables.given, -1)).flatten(0, 2)
        writes = _once(torch.cat(tables.initial, -1))
        yield Term("guess", lambda state, *_: state, given, writes, steps[:, 0, 0])


def _once(writes: Tensor) -> Tensor:
    """Guesses add up, so of entries that are one variable only the first is written."""
    is_first = np.zeros(writes.numel(), bool)
    is_first[np.unique(as_array(writes), return_index=True)[1]] = True
    return writes.where(torch.tensor(is_first).view(writes.shape), -1).flatten(0, 2)


def _coast(
    course: Course,
    group: list[int],
    copied: list[int],
    state: Tensor,
    initial: Tensor,
    *params: Any,
) -> Tensor:
    states = list(state.split([course.state_sizes[i] for i in group]))
    controls = [course.idle_control(i, params) for i in group]
    repeats = len(course.agents) // len(group)
    after = {i: course.advance(i, states * repeats, controls * repeats, params) for i in group}
    after = {i: course.within_soft_bounds(i, x, params) for i, x in after.items()}
    return torch.cat([*after.values(), *controls, *(after[j] for j in copied)])
