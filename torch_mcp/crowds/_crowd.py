"""A crowd's F and Jacobian, added up from its parts.

Each agent has a row of z: its states, controls and costates, and then its slots of multipliers.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..backends._structure import Structure
from ..compiler.tracing._helpers import Helpers
from ..compiler.tracing._roles import Role
from ..problems._base import Layout
from ._graph import Graph
from ._parts import Part


class Slopes(NamedTuple):
    """The Jacobian. States and multipliers are each numbered on through the agents."""

    hessians: Tensor  # each agent's, by its own states and controls
    motions: Tensor  # of its dynamics, by the same
    coupling: scipy.sparse.coo_array  # of the states' rows, by the other agents' states
    normals: Tensor  # of the shared constraints, (places, rows, both states)
    margins: Tensor  # their values, (places, rows)
    duals: Tensor


class Crowd:
    """Attributes:
    states, primals, own: where an agent's states end in its row, then its controls and costates.
    meetings: for each place of the pairs' costs and of their constraints, both agents' states.
    duals: for each place of the constraints, their multipliers.
    """

    bytes_per_instance = bytes_for_values = 0

    def __init__(
        self, graph: Graph, horizon: int, plan: Part, cost: Part | None, rows: Part | None,
        elastic: float | None,
    ) -> None:  # fmt: skip
        self.graph, self.horizon, self.elastic = graph, horizon, elastic
        self.plan, self.cost, self.rows, layout = plan, cost, rows, plan.backends.compiled.layout
        self.own, self.primals, self.count = (
            layout.size,
            layout.primal_count or 0,
            len(graph.groups),
        )
        self.states = self.own - self.primals
        self.size = self.states // horizon  # of one state
        width = 0 if rows is None else rows.backends.compiled.size - 2 * self.size
        self.width = self.own + graph.slots * horizon * width
        steps = torch.arange(self.states).view(horizon, 1, self.size)
        self.meetings = [
            (pairs.T[:, None, :, None] * self.states + steps).flatten(2).flatten(0, 1)
            for pairs in (
                graph.pairs[:, : 0 if cost is None else None],
                graph.pairs[:, graph.shared],
            )
        ]
        duals = graph.holders[:, None] * horizon * width + torch.arange(horizon * width)
        self.duals = duals.view(len(duals) * horizon, width)
        self._patterns: dict[int, tuple[Tensor, ...]] = {}

    def select(self, agents: Tensor) -> Crowd:
        if len(agents) == self.count:
            return self
        graph, *kept = self.graph.select(agents)
        cost, rows = (
            None
            if part is None or not mask.any()
            else part.at(mask.repeat_interleave(self.horizon))
            for part, mask in zip((self.cost, self.rows), kept, strict=True)
        )
        found = Crowd(graph, self.horizon, self.plan.at(agents), cost, rows, self.elastic)
        found.width = self.width
        return found

    def structure(self) -> Structure:
        """Of one agent's row, for the solver."""
        own, extra = self.plan.backends.compiled, np.ones(self.width - self.own)
        return Structure(
            replace(
                own, source=None, pattern=None, lower=np.r_[own.lower, np.nan * extra],
                upper=np.r_[own.upper, (self.elastic or np.inf) * extra],
                is_multiplier=np.arange(self.width) >= self.primals,
                player=np.zeros(self.width, np.int64), helpers=Helpers.alike(Role.NONE, self.width),
                layout=Layout(self.width, (), self.primals), affine=False, symmetric=False,
                sums_costs=False,
            )
        )  # fmt: skip

    def has_nan(self) -> Tensor:
        """For each agent, whether its group has NaN in an input that may have none."""
        found = torch.zeros(self.count, dtype=torch.float64)
        for part, agents in self.parts():
            for i, x in enumerate(part.inputs):
                if i not in part.backends.compiled.may_be_nan:
                    found.index_add_(0, agents, x.isnan().any(1).expand(len(agents)).to(found))
        return self.graph.gather(found, "sum") > 0

    def parts(self) -> list[tuple[Part, Tensor]]:
        """Each with an agent for each of its places."""
        agents = torch.arange(self.count), *(x[:, 0] // self.states for x in self.meetings)
        pairs = zip((self.plan, self.cost, self.rows), agents, strict=True)
        return [(part, own) for part, own in pairs if part is not None]

    def points(self, z: Tensor) -> list[Tensor]:
        """The z of the plans, of the pairs' costs and of their constraints."""
        states = z[:, : self.states].flatten()
        paid, bound = (states.take(x) for x in self.meetings)
        duals = z[:, self.own :].flatten().take(self.duals)
        return [z[:, : self.own].contiguous(), paid, torch.cat([bound, duals], 1)]

    def limits(self, z: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]:
        """An empty slot is fixed at zero."""
        own = self.plan.evaluator.limits(z[:, : self.own].contiguous(), self.plan.inputs)
        zero = z.new_zeros(self.count, self.width - self.own)
        upper = zero.flatten().index_fill(0, self.duals.flatten(), self.elastic or math.inf)
        return [torch.cat(x, 1) for x in zip(own, (zero, upper.view_as(zero), zero), strict=True)]

    def values(self, z: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]:
        (own, paid, bound), size = self.points(z), self.size
        f, costs = self.plan.evaluator.values(own, self.plan.inputs)
        forces = z.new_zeros(self.count * self.states)
        margins = z.new_ones(self.count * (self.width - self.own))
        if self.cost is not None:
            found = self.cost.evaluator.values(paid, self.cost.inputs)[0]
            forces.index_add_(0, self.meetings[0][:, :size].flatten(), found[:, :size].flatten())
            paid = found[:, size].view(-1, self.horizon).sum(1)
            costs = costs[:, 0].index_add(0, self.graph.pairs[0], paid)
        if self.rows is not None:
            found = self.rows.evaluator.values(bound, self.rows.inputs)[0]
            forces.index_add_(0, self.meetings[1].flatten(), found[:, : 2 * size].flatten())
            margins[self.duals] = found[:, 2 * size :]
        f = torch.cat([f, margins.view(self.count, self.width - self.own)], 1)
        f[:, : self.states] += forces.view(self.count, -1)
        return f, self.graph.gather(costs.flatten(), "sum")[:, None]

    def jacobian(self, z: Tensor, inputs: list[Tensor]) -> Tensor:
        """It only passes z on: `Crowd.slopes` is what `CrowdSystem` loads."""
        return z

    def slopes(self, z: Tensor) -> Slopes:
        (own, *points), n, size = self.points(z), self.primals, self.size
        pattern = self.plan.backends.structure.on(z.device)
        blocks, is_primal = z.new_zeros(self.count, self.own * n), pattern.columns < n
        entries = _entries(self.plan, own)
        blocks[:, (pattern.rows * n + pattern.columns)[is_primal]] = entries[:, is_primal]
        across = [(np.zeros(0), *[np.zeros(0, np.int32)] * 2)]
        normals = z.new_zeros(*self.duals.shape, 2 * size)
        for k, part in enumerate((self.cost, self.rows)):
            if part is None:
                continue
            entries, pattern = _entries(part, points[k]), part.backends.structure.on(z.device)
            is_within, targets, is_across, *places = self._pattern(k, pattern.rows, pattern.columns)
            blocks.view(-1).index_add_(0, targets, entries[:, is_within].flatten())
            across.append(tuple(x.numpy() for x in (entries[:, is_across].flatten(), *places)))
            if k:
                chosen = pattern.rows >= 2 * size
                normals[:, pattern.rows[chosen] - 2 * size, pattern.columns[chosen]] = entries[
                    :, chosen
                ]
        values, *indices = map(np.concatenate, zip(*across, strict=True))
        coupling = scipy.sparse.coo_array((values, indices), [self.count * self.states] * 2)
        hessians, motions = blocks.view(self.count, self.own, n).split([n, self.states], 1)
        bound = points[1]
        found = (
            bound if self.rows is None else self.rows.evaluator.values(bound, self.rows.inputs)[0]
        )
        return Slopes(
            hessians, motions, coupling, normals, found[:, 2 * size :], bound[:, 2 * size :]
        )

    def _pattern(self, k: int, rows: Tensor, columns: Tensor) -> tuple[Tensor, ...]:
        """Which of a pair's entries are within an agent's block, and where; and the same across."""
        if k not in self._patterns:
            size, states, meetings = self.size, self.states, self.meetings[k]
            is_state = (rows < (1 + k) * size) & (columns < 2 * size)
            within = (is_state & (rows // size == columns // size)).nonzero()[:, 0]
            across = (is_state & (rows // size != columns // size)).nonzero()[:, 0]
            i, j = meetings[:, rows[within]], meetings[:, columns[within]]
            targets = (i // states * self.own + i % states) * self.primals + j % states
            places = (meetings[:, x[across]].flatten().int() for x in (rows, columns))
            self._patterns[k] = within, targets.flatten(), across, *places
        return self._patterns[k]


def _entries(part: Part, z: Tensor) -> Tensor:
    """An undefined one counts as zero here: F tells of it."""
    return part.evaluator.jacobian(z, part.inputs).nan_to_num_(0, 0, 0)
