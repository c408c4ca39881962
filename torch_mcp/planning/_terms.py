"""A trajectory game's clauses as terms of F, of the costs and of the guess.

At each place, a clause with the cost c and the constraints g has the Lagrangian L = c - λ'g. It
adds ∂L/∂v to the rows of F of each of its own vectors v, and g to the rows of the multipliers λ.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..compat._pytorch import as_array
from ..problems._base import Lagrangian, Term, earlier
from ._absent import owners_of
from ._clauses import Clause, ConstraintKey, Tables, list_clauses
from ._course import Course
from ._guess import guess_step
from ._layout import StagedLayout
from ._step import Params, Vectors


def list_terms(tables: Tables, layout: StagedLayout, more: Iterable[Clause] = ()) -> Iterator[Term]:
    course = tables.course
    written = set[ConstraintKey]()
    owners = torch.cat([owners_of(course.plan_sizes()), torch.tensor([-1])])
    for clause in *list_clauses(tables), *more:
        steps = step_numbers(course)[:, clause.steps].expand(-1, -1, clause.reads[0].shape[2])
        reads = [x[:, clause.steps] if x.shape[1] > steps.shape[1] else x for x in clause.reads]
        own = [k for k in clause.own if reads[k].numel()]
        rows = torch.cat([reads[0][..., :0], *(reads[k] for k in own)], -1)
        is_owned = rows < tables.count
        if clause.viewer is not None:
            is_owned = owners[rows.clamp(max=tables.count)] == clause.viewer
        duals = [torch.tensor(layout.duals[x.key]) for x in clause.constraints]
        firsts = [
            table.where(torch.tensor(x.key not in written), -1)
            for x, table in zip(clause.constraints, duals, strict=True)
        ]
        written.update(x.key for x in clause.constraints)
        writes = torch.cat([rows.where(is_owned, -1), *firsts], -1).flatten(0, 2)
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
    blocks = [*(reads[k] for k in own), duals, *(reads[k] for k in order[len(own) :])]
    sizes = [block.shape[1] for block in blocks]

    def parts(variables: Tensor, values: Tensor, _: Tensor, *params: Tensor) -> Vectors:
        free = variables.split(sizes[: len(own)]) if own else ()
        by_number = dict(zip(order, free + values.split(sizes)[len(own) + 1 :], strict=True))
        vectors = [by_number[k] for k in range(len(reads))]
        rows = [x.rows(vectors, params).flat for x in clause.constraints]
        none = values.new_zeros(0)
        return cost(vectors, params) if clause.cost else none, torch.cat(rows or [none])

    def cost(vectors: Vectors, params: Params) -> Tensor:
        assert clause.cost is not None
        own = clause.cost(vectors, params)
        return own * params[-1].where(params[-1] > 0, torch.nan) if course.is_weighted else own

    def paid(values: Tensor, _: Tensor, *params: Tensor) -> Tensor:
        return cost(values.split([block.shape[1] for block in reads]), params)

    lagrangian = Lagrangian(parts, sum(sizes[: len(own)]))
    term = functools.partial(
        Term, steps=steps.flatten(), lagrangian=lagrangian, source=clause.source
    )
    if (writes >= 0).any():
        yield term("f", lagrangian.conditions, torch.cat(blocks, 1), writes)
    for payer in clause.payers if clause.cost else ():
        payers = torch.tensor(payer).expand_as(steps).reshape(-1, 1)
        yield term("costs", paid, torch.cat(reads, 1), payers)


def _guesses(tables: Tables, layout: StagedLayout) -> Iterator[Term]:
    """The motion that the policies produce. A periodic agent's ends in its given state."""
    course = tables.course
    steps = step_numbers(course)
    everyone = range(len(course.agents))
    starts = torch.cat(tables.field("initial"), -1)
    is_joint = any(agent.dynamics.joint for agent in course.agents)
    for group in [list(everyone)] if is_joint else ([i] for i in everyone):
        given = in_whole(tables, layout, torch.cat([tables.given[i] for i in group], -1))
        own = torch.cat([tables.field("states")[i] for i in group], -1)
        copies = [
            (j, tables.states(i)[j]) for i in everyone for j in course.copied(i) if j in group
        ]
        count = torch.full_like(steps[..., None], -1)  # of steps. It is carried, and not written
        carried = torch.cat([own, *(tables.controls[i] for i in group), count], -1)
        first = pad(given, (0, carried.shape[-1] - given.shape[-1]), value=-1)
        later = earlier(torch.arange(carried.shape[-1])).expand_as(carried[:, 1:])
        reads = torch.cat([first, later], 1).flatten(0, 2)
        writes = _once(torch.cat([carried, *(x for _, x in copies)], -1), taken=starts)
        advance = functools.partial(guess_step, course, group, [j for j, _ in copies])
        yield Term("guess", advance, reads, writes, steps.flatten())
    if course.chooses_start:
        given = in_whole(tables, layout, torch.cat(tables.given, -1)).flatten(0, 2)
        yield Term("guess", lambda state, *_: state, given, _once(starts), steps[:, 0, 0])


def _once(writes: Tensor, taken: Tensor | None = None) -> Tensor:
    """Guesses add up, so of entries that are one variable only the first is written, and none that
    another term has `taken`.
    """
    is_first = np.zeros(writes.numel(), bool)
    is_first[np.unique(as_array(writes), return_index=True)[1]] = True
    if taken is not None:
        is_first &= ~np.isin(as_array(writes).ravel(), as_array(taken))
    return writes.where(torch.tensor(is_first).view(writes.shape), -1).flatten(0, 2)
