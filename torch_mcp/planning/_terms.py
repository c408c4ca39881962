"""A trajectory game as terms: functions of one step, each with the places where it applies."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._gradients import gradients
from ..problems._base import Layout, Term
from ._stages import Stages

# From the state and control vectors that a term reads, and the parameters: a cost and constraints.
Program = Callable[[Sequence[Tensor], tuple[Any, ...]], tuple[Tensor, Tensor]]


def list_terms(stages: Stages, layout: Layout) -> Iterator[Term]:
    """The terms of F and of the guess."""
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
        program: Program, reads: list[Tensor], own: Sequence[int], duals: Tensor, first: int = 0
    ) -> Term:
        """The optimality conditions of `program` for the `own` vectors, from step `first` on."""
        order = [*own, *(k for k in range(len(reads)) if k not in own)]
        blocks = [reads[k] for k in order]
        blocks.insert(len(own), duals)
        sizes, table = [block.shape[1] for block in blocks], torch.cat(blocks, 1)[first:]
        rows = table[:, : sum(sizes[: len(own) + 1])]
        function = functools.partial(_conditions, program, order, len(own), sizes)
        writes = rows.where(rows < layout.size, -1)
        return Term(
            "f", function, table, writes, steps[first:], sum(sizes[: len(own)]), has_cost=True
        )

    states, controls = places("states"), places("controls")
    initial = stages.by_agent(layout.size + torch.arange(sum(stages.state_sizes)))
    everything, none = [*states, *controls], steps.new_empty(stages.horizon, 0)
    costates, private = places("equality_multipliers"), places("inequality_multipliers")
    for i in agents:
        cost = functools.partial(_stage_cost, stages, i)
        yield conditions(cost, everything, [i, len(agents) + i], private[i])
        if stages.agents[i].terminal_cost is not None:
            yield conditions(functools.partial(_terminal_cost, stages, i), states, [i], none, -1)
        before = torch.cat([initial[i][None], states[i][:-1]])
        defect = functools.partial(_defect, stages, i)
        yield conditions(defect, [before, controls[i], states[i]], range(3), costates[i])
        plan = torch.cat([states[i], controls[i]], 1)
        coast = functools.partial(_coast, stages, i)
        yield Term("guess", coast, before, plan, steps, carries=True)
    if stages.shared_constraints is not None:
        (duals,) = places("shared_inequality_multipliers")
        shared = functools.partial(_shared, stages)
        yield conditions(shared, everything, range(len(everything)), duals)


def _conditions(
    program: Program, order: list[int], own: int, sizes: list[int], values: Tensor, *params: Any
) -> Tensor:
    vectors = values.split(sizes)
    multipliers, others = vectors[own], vectors[own + 1 :]

    def lagrangian(*variables: Tensor) -> tuple[Tensor, ...]:
        given = dict(zip(order, (*variables, *others), strict=True))
        cost, constraints = program([given[k] for k in range(len(order))], params[1:])
        return (
            cost.sum() - (multipliers * constraints).sum(),
            constraints,
            cost.sum(0, keepdim=True),
        )

    return torch.cat(gradients(lagrangian, *vectors[:own]))


def _halves(vectors: Sequence[Tensor]) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    return tuple(vectors[: len(vectors) // 2]), tuple(vectors[len(vectors) // 2 :])


def _stage_cost(
    stages: Stages, i: int, vectors: Sequence[Tensor], params: tuple[Any, ...]
) -> tuple[Tensor, Tensor]:
    agent, arguments = stages.agents[i], (*_halves(vectors), *params)
    cost = _checks.returned(f"agents[{i}].stage_cost", agent.stage_cost(*arguments), 1)
    if agent.constraints is None:
        return cost, cost.new_zeros(0)
    return cost, _checks.returned(f"agents[{i}].constraints", agent.constraints(*arguments))


def _terminal_cost(
    stages: Stages, i: int, states: Sequence[Tensor], params: tuple[Any, ...]
) -> tuple[Tensor, Tensor]:
    function = stages.agents[i].terminal_cost
    cost = _checks.returned(f"agents[{i}].terminal_cost", function(tuple(states), *params), 1)
    return cost, cost.new_zeros(0)


def _defect(
    stages: Stages, i: int, vectors: Sequence[Tensor], params: tuple[Any, ...]
) -> tuple[Tensor, Tensor]:
    before, control, after = vectors
    return after.new_zeros(0), after - stages.advance(i, before, control, params)


def _shared(
    stages: Stages, vectors: Sequence[Tensor], params: tuple[Any, ...]
) -> tuple[Tensor, Tensor]:
    assert stages.shared_constraints is not None
    values = stages.shared_constraints(*_halves(vectors), *params)
    return vectors[0].new_zeros(0), _checks.returned("shared_constraints", values)


def _coast(stages: Stages, i: int, state: Tensor, initial: Tensor, *params: Any) -> Tensor:
    control = stages.idle_control(i, params)
    return torch.cat([stages.advance(i, state, control, params), control])
