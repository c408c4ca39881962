"""A trajectory game as terms: functions of one step, each with the places where it applies."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..problems._base import Lagrangian, Layout, Term
from ._stages import Stages
from ._step import Params, Vectors

# Of the vectors that a term reads, and the parameters.
Rows = Callable[[Vectors, Params], Tensor]
Program = tuple[Rows, Rows]  # a cost and constraints


@dataclass(frozen=True)
class StagedLayout(Layout):
    """With the number of each agent's `constraints` at a step, and of a pair's in each group."""

    private_widths: tuple[int, ...] = ()
    pair_widths: tuple[int, ...] = ()


def list_terms(stages: Stages, layout: StagedLayout, present: int) -> Iterator[Term]:
    """The terms of F, of the costs and of the guess. `present` is that parameter's position."""
    horizon, count = stages.horizon, len(stages.agents)
    steps = torch.arange(horizon)
    conditions = functools.partial(_conditions, layout.size)

    def places(name: str, widths: Sequence[int] = ()) -> list[tuple[Tensor, Tensor]]:
        """For each part of z with this name, its positions at each step, and any that follow."""
        found = []
        for k, part in enumerate(part for part in layout.parts if part.name == name):
            width = widths[k] if widths else math.prod(part.shape) // horizon
            edge = part.start + horizon * width
            each = torch.arange(part.start, edge).reshape(horizon, width)
            found.append((each, torch.arange(edge, part.stop)[None]))
        return found

    def paid_by(*payers: Tensor | int, at: Tensor = steps) -> list[Tensor]:
        return [torch.as_tensor(payer).expand(len(at)) for payer in payers]

    states, controls = ([each for each, _ in places(name)] for name in ("states", "controls"))
    initial = stages.by_agent(layout.size + torch.arange(sum(stages.state_sizes)))
    everything, none = [*states, *controls], steps.new_empty(horizon, 0)
    equalities = places("equality_multipliers", stages.state_sizes)
    inequalities = places("inequality_multipliers", layout.private_widths)
    final, end = [own[-1:] for own in states], steps[-1:]
    for i, agent in enumerate(stages.agents):
        (costates, targets), (private, limits) = equalities[i], inequalities[i]
        cost, rows, last_cost, last_rows, rate, defect = (
            functools.partial(f, stages, i)
            for f in (_stage_cost, _private, _terminal_cost, _terminal_rows, _rate_cost, _defect)
        )
        yield from conditions((cost, rows), everything, [i, count + i], private, steps, paid_by(i))
        duals = torch.cat([targets, limits], 1)
        if agent.terminal_cost is not None or duals.numel():
            payers = [] if agent.terminal_cost is None else paid_by(i, at=end)
            yield from conditions((last_cost, last_rows), final, [i], duals, end, payers)
        if agent.rate_cost is not None and horizon > 1:
            both, later = [controls[i][:-1], controls[i][1:]], steps[1:]
            yield from conditions(
                (rate, _nothing), both, [0, 1], none[1:], later, paid_by(i, at=later)
            )
        before = torch.cat([initial[i][None], states[i][:-1]])
        move = [before, controls[i], states[i]]
        yield from conditions((_nothing, defect), move, range(3), costates, steps)
        plan = torch.cat([states[i], controls[i]], 1)
        yield Term("guess", functools.partial(_coast, stages, i), before, plan, steps, carries=True)

    groups, ((duals, _),) = stages.pairs(), places("shared_inequality_multipliers")
    widths = [len(pairs) * width for pairs, width in zip(groups, layout.pair_widths, strict=True)]
    shared, *of_groups = duals.split([duals.shape[1] - sum(widths), *widths], 1)
    if stages.shared_constraints is not None:
        program = _nothing, functools.partial(_shared, stages)
        yield from conditions(program, everything, range(2 * count), shared, steps)
    for pairs, duals, width in zip(groups, of_groups, layout.pair_widths, strict=True):
        # One place for each step and pair, so that the code is the same for any number of agents.
        who, at = torch.tensor(pairs).repeat(horizon, 1), steps.repeat_interleave(len(pairs))
        a, b = (torch.stack([states[i] for i in side], 1) for side in zip(*pairs, strict=True))
        reads = [a.flatten(0, 1), b.flatten(0, 1), layout.size + who[:, : 2 * stages.maskable]]
        cost, rows = (
            functools.partial(_pair, stages, f) for f in ("pair_cost", "pair_constraints")
        )
        payers = [] if stages.pair_cost is None else paid_by(*who.T, at=at)
        terms = conditions((cost, rows), reads, [0, 1], duals.reshape(len(at), width), at, payers)
        yield from (replace(term, source=present * stages.maskable) for term in terms)


def _conditions(
    size: int, program: Program, reads: list[Tensor], own: Sequence[int], duals: Tensor,
    steps: Tensor, payers: Sequence[Tensor] = (),
) -> Iterator[Term]:  # fmt: skip
    """The optimality conditions of `program` for the `own` vectors, then its cost for each of
    the payers. All have a row for each place.
    """
    order = [*own, *(k for k in range(len(reads)) if k not in own)]
    blocks = [reads[k] for k in order]
    blocks.insert(len(own), duals)
    sizes, table = [block.shape[1] for block in blocks], torch.cat(blocks, 1)
    rows = table[:, : sum(sizes[: len(own) + 1])]
    parts = functools.partial(_parts, program, order, len(own), sizes)
    lagrangian = Lagrangian(parts, sum(sizes[: len(own)]))
    yield Term("f", lagrangian.conditions, table, rows.where(rows < size, -1), steps, lagrangian)
    paid = functools.partial(_paid, program[0], [block.shape[1] for block in reads])
    for payer in payers:
        yield Term("costs", paid, torch.cat(reads, 1), payer[:, None].clone(), steps, lagrangian)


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


def _halves(vectors: Vectors) -> tuple[Vectors, Vectors]:
    return vectors[: len(vectors) // 2], vectors[len(vectors) // 2 :]


def _nothing(vectors: Vectors, params: Params) -> Tensor:
    return vectors[0].new_zeros(0)


def _stage_cost(stages: Stages, i: int, vectors: Vectors, params: Params) -> Tensor:
    return stages.stage_cost(i, *_halves(vectors), params)


def _private(stages: Stages, i: int, vectors: Vectors, params: Params) -> Tensor:
    return stages.constraints(i, *_halves(vectors), params)


def _terminal_cost(stages: Stages, i: int, states: Vectors, params: Params) -> Tensor:
    return stages.terminal_cost(i, states, params)


def _terminal_rows(stages: Stages, i: int, states: Vectors, params: Params) -> Tensor:
    kinds = stages.terminal_equalities, stages.terminal_constraints
    return torch.cat([rows(i, states, params) for rows in kinds])


def _rate_cost(stages: Stages, i: int, controls: Vectors, params: Params) -> Tensor:
    return stages.rate_cost(i, controls[1] - controls[0], params)


def _defect(stages: Stages, i: int, vectors: Vectors, params: Params) -> Tensor:
    before, control, after = vectors
    return after - stages.advance(i, before, control, params)


def _shared(stages: Stages, vectors: Vectors, params: Params) -> Tensor:
    return stages.shared_rows(*_halves(vectors), params)


def _pair(stages: Stages, name: str, vectors: Vectors, params: Params) -> Tensor:
    a, b, present = vectors
    return stages.of_pair(name, a, b, present, params)


def _coast(stages: Stages, i: int, state: Tensor, initial: Tensor, *params: Any) -> Tensor:
    control = stages.idle_control(i, params)
    return torch.cat([stages.advance(i, state, control, params), control])
