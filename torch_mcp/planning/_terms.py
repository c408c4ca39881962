"""A trajectory game as terms: functions of one step, each with the places where it applies."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ..problems._base import Lagrangian, Layout, Term
from ._stages import Stages

# Of the state and control vectors that a term reads, and the parameters.
Rows = Callable[[Sequence[Tensor], tuple[Any, ...]], Tensor]
Program = tuple[Rows, Rows]  # a cost and constraints


def list_terms(stages: Stages, layout: Layout) -> Iterator[Term]:
    """The terms of F, of the costs and of the guess."""
    steps, agents = torch.arange(stages.horizon), range(len(stages.agents))

    def places(name: str) -> list[Tensor]:
        """For each part of z with this name, the positions that it has at each step."""
        parts = [part for part in layout.parts if part.name == name]
        widths = [math.prod(part.shape) // stages.horizon for part in parts]
        return [
            part.start + width * steps[:, None] + torch.arange(width)
            for part, width in zip(parts, widths, strict=True)
        ]

    def conditions(
        program: Program,
        reads: list[Tensor],
        own: Sequence[int],
        duals: Tensor,
        payer: int | None = None,
        first: int = 0,
    ) -> Iterator[Term]:
        """The optimality conditions of `program` for the `own` vectors, from step `first` on.
        Then its cost, if someone pays that.
        """
        order = [*own, *(k for k in range(len(reads)) if k not in own)]
        blocks = [reads[k] for k in order]
        blocks.insert(len(own), duals)
        sizes, table = [block.shape[1] for block in blocks], torch.cat(blocks, 1)[first:]
        rows = table[:, : sum(sizes[: len(own) + 1])]
        parts = functools.partial(_parts, program, order, len(own), sizes)
        lagrangian = Lagrangian(parts, sum(sizes[: len(own)]))
        writes = rows.where(rows < layout.size, -1)
        yield Term("f", lagrangian.conditions, table, writes, steps[first:], lagrangian)
        if payer is not None:
            paid = functools.partial(_paid, program[0], [block.shape[1] for block in reads])
            table, payers = torch.cat(reads, 1)[first:], torch.full_like(steps[first:, None], payer)
            yield Term("costs", paid, table, payers, steps[first:], lagrangian)

    states, controls = places("states"), places("controls")
    initial = stages.by_agent(layout.size + torch.arange(sum(stages.state_sizes)))
    everything, none = [*states, *controls], steps.new_empty(stages.horizon, 0)
    costates, private = places("equality_multipliers"), places("inequality_multipliers")
    for i in agents:
        cost, private_rows = (functools.partial(f, stages, i) for f in (_stage_cost, _private))
        yield from conditions((cost, private_rows), everything, [i, len(agents) + i], private[i], i)
        if stages.agents[i].terminal_cost is not None:
            cost = functools.partial(_terminal_cost, stages, i)
            yield from conditions((cost, _nothing), states, [i], none, i, -1)
        before = torch.cat([initial[i][None], states[i][:-1]])
        defect = functools.partial(_defect, stages, i)
        yield from conditions(
            (_nothing, defect), [before, controls[i], states[i]], range(3), costates[i]
        )
        plan = torch.cat([states[i], controls[i]], 1)
        coast = functools.partial(_coast, stages, i)
        yield Term("guess", coast, before, plan, steps, carries=True)
    if stages.shared_constraints is not None:
        (duals,) = places("shared_inequality_multipliers")
        shared = functools.partial(_shared, stages)
        yield from conditions((_nothing, shared), everything, range(len(everything)), duals)


def _parts(
    program: Program,
    order: list[int],
    own: int,
    sizes: list[int],
    variables: Tensor,
    values: Tensor,
    *params: Any,
) -> tuple[Tensor, Tensor]:
    vectors = *variables.split(sizes[:own]), *values.split(sizes)[own + 1 :]
    given = dict(zip(order, vectors, strict=True))
    cost, constraints = (rows([given[k] for k in sorted(given)], params[1:]) for rows in program)
    return cost, constraints


def _paid(cost: Rows, sizes: list[int], values: Tensor, *params: Any) -> Tensor:
    return cost(values.split(sizes), params[1:])


def _halves(vectors: Sequence[Tensor]) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    return tuple(vectors[: len(vectors) // 2]), tuple(vectors[len(vectors) // 2 :])


def _nothing(vectors: Sequence[Tensor], params: tuple[Any, ...]) -> Tensor:
    return vectors[0].new_zeros(0)


def _stage_cost(
    stages: Stages, i: int, vectors: Sequence[Tensor], params: tuple[Any, ...]
) -> Tensor:
    cost = stages.agents[i].stage_cost(*_halves(vectors), *params)
    return _checks.returned(f"agents[{i}].stage_cost", cost, 1)


def _private(stages: Stages, i: int, vectors: Sequence[Tensor], params: tuple[Any, ...]) -> Tensor:
    if (function := stages.agents[i].constraints) is None:
        return _nothing(vectors, params)
    return _checks.returned(f"agents[{i}].constraints", function(*_halves(vectors), *params))


def _terminal_cost(
    stages: Stages, i: int, states: Sequence[Tensor], params: tuple[Any, ...]
) -> Tensor:
    function = stages.agents[i].terminal_cost
    return _checks.returned(f"agents[{i}].terminal_cost", function(tuple(states), *params), 1)


def _defect(stages: Stages, i: int, vectors: Sequence[Tensor], params: tuple[Any, ...]) -> Tensor:
    before, control, after = vectors
    return after - stages.advance(i, before, control, params)


def _shared(stages: Stages, vectors: Sequence[Tensor], params: tuple[Any, ...]) -> Tensor:
    assert stages.shared_constraints is not None
    values = stages.shared_constraints(*_halves(vectors), *params)
    return _checks.returned("shared_constraints", values)


def _coast(stages: Stages, i: int, state: Tensor, initial: Tensor, *params: Any) -> Tensor:
    control = stages.idle_control(i, params)
    return torch.cat([stages.advance(i, state, control, params), control])
