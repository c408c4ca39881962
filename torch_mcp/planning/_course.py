"""Where a trajectory game's variables lie in z.

A *field* is one kind of an agent's variables, with an entry for each scenario, step and component.
Entries that must be equal, as a held control's are along the steps, are one variable. So are a
periodic agent's initial state and its last.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..problems._base import Stepped
from ._step import Step

Field = str | int  # "states", "controls", "initial", "slacks", or whose state it is a copy of
ALL = slice(None)


class Tree(NamedTuple):
    """Scenarios that part ways. A plain game has one."""

    scenarios: int = 1
    branch_at: int = 0
    uncertain: tuple[int, ...] = ()
    varying: tuple[int, ...] = ()  # among the layer's parameters


class Block(NamedTuple):
    field: Field
    steps: slice = ALL
    entries: slice = ALL
    shared: tuple[int, ...] = ()  # the dimensions along which it is one variable


@dataclass(eq=False, repr=False, kw_only=True)
class Course(Step):
    """An agent who can move another's state plans with a copy of it, under that state's dynamics.
    So each agent solves an ordinary program in its own variables.
    """

    horizon: int
    fixed_count: int  # of the users' parameters. The rest have a row for each step
    information: str = "open_loop"
    tree: Tree = Tree()

    @property
    def chooses_start(self) -> bool:
        return any(agent._chooses_start for agent in self.agents)

    def copied(self, i: int) -> list[int]:
        """The agents whose states agent i can move."""
        others = (j for j, size in enumerate(self.state_sizes) if size and j != i)
        return [j for j in others if self.agents[j].dynamics.joint]

    @property
    def has_feedback(self) -> bool:
        """Each step is then a game of its own, in which the state before it is given."""
        return self.information == "feedback"

    def first_repeated(self, i: int) -> int:
        """The step whose control agent i keeps to the end, or the horizon if it keeps none."""
        count = self.agents[i].control_horizon or self.horizon
        return count - 1 if count < self.horizon else self.horizon

    def shapes(self, i: int) -> dict[Field, tuple[int, int, int]]:
        widths: dict[Field, int] = {
            "states": self.state_sizes[i],
            "controls": self.control_sizes[i],
            "initial": self.state_sizes[i] * self.chooses_start,
            "slacks": len(self.softened(i)),
            **{j: self.state_sizes[j] for j in self.copied(i)},
        }
        return {
            field: (self.tree.scenarios, 1 if field == "initial" else self.horizon, width)
            for field, width in widths.items()
        }

    def plan_size(self, i: int) -> int:
        return sum(math.prod(shape) for _, shape in self._blocks(i))

    def plan_sizes(self) -> list[int]:
        return list(map(self.plan_size, range(len(self.agents))))

    def places(self) -> list[dict[Field, Tensor]]:
        """For each agent, the positions in z of each field."""
        found, start = [], 0
        for i in range(len(self.agents)):
            tables = {field: torch.zeros(shape).long() for field, shape in self.shapes(i).items()}
            for block, shape in self._blocks(i):
                positions = torch.arange(start, start := start + math.prod(shape)).view(shape)
                tables[block.field][:, block.steps, block.entries] = positions
            if self.agents[i].periodic:
                tables["initial"] = tables["states"][:, -1:]
            found.append(tables)
        return found

    def pack(
        self, i: int, fields: Mapping[Field, Tensor], missing: float, merge: Callable[..., Tensor]
    ) -> Tensor:
        """Agent i's part of z, from fields with any batch dimensions. `merge` reduces the entries
        that are one variable.
        """
        first, pieces = fields["states"], []
        for block, shape in self._blocks(i):
            if block.field not in fields:
                pieces.append(first.new_full((*first.shape[:-3], math.prod(shape)), missing))
            elif math.prod(shape):
                x = fields[block.field][..., block.steps, block.entries]
                x = merge(x, [dim - 3 for dim in block.shared]) if block.shared else x
                pieces.append(x.reshape(*first.shape[:-3], math.prod(shape)))
        return torch.cat(pieces, -1)

    def by_step(self, count: int) -> range:
        """The positions of the stage parameters, among so many of the layer's."""
        return range(1 + self.fixed_count, count - self.extras)

    def stepped(self, count: int) -> dict[int, Stepped]:
        """Among so many of the layer's parameters. Steps are numbered on through the scenarios."""
        by_step = self.by_step(count)
        return {
            k: Stepped(
                dims=(k in by_step) + (k in self.tree.varying),
                period=1 if k in by_step else self.horizon,
            )
            for k in sorted({*by_step, *self.tree.varying})
        }

    def _blocks(self, i: int) -> Iterator[tuple[Block, tuple[int, ...]]]:
        """In their order in z, with their shapes there."""
        shapes = self.shapes(i)
        agent = self.agents[i]
        unheld = slice(self.control_sizes[i] - agent.held_controls)
        trunk = self.tree.branch_at if i in self.tree.uncertain else 0  # steps before the branch
        before = (0,) if trunk else ()  # what is chosen then is the same in all scenarios
        closing = self.horizon - agent.periodic  # the step that leads to the initial state, if any
        tail = self.first_repeated(i)
        blocks = [
            Block("states", steps=slice(closing)),
            Block("states", steps=slice(closing, None), shared=before),
            Block("controls", slice(min(trunk, tail)), unheld, shared=before),
            Block("controls", slice(trunk, tail), unheld),
            Block("controls", slice(tail, None), unheld, shared=(0, 1) if tail < trunk else (1,)),
            Block("controls", entries=slice(unheld.stop, None), shared=(*before, 1)),
            Block("initial", slice(int(not agent.periodic)), shared=before * agent._chooses_start),
            Block("slacks"),
            *map(Block, self.copied(i)),
        ]
        for block in blocks:
            parts = zip(shapes[block.field], (ALL, block.steps, block.entries), strict=True)
            sizes = [len(range(size)[part]) for size, part in parts]
            yield block, tuple(min(n, 1) if k in block.shared else n for k, n in enumerate(sizes))
