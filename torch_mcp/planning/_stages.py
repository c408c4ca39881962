"""A trajectory game's functions of whole plans, for one instance."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..problems._base import Index
from ..problems._bounds import NO_BOUND
from ..problems._sums import Sums
from ._clauses import Tables
from ._course import Course, Field
from ._layout import StagedLayout, lay_out
from ._step import Params, Vectors
from ._terms import list_terms, step_numbers


class Stages(Course):
    """Their `params` are all the layer's. Pickles name these methods, which the game's `Player`s
    hold.
    """

    def cost(self, i: int, plans: Vectors, *params: Tensor) -> Tensor:
        return self._total("costs", plans, params)[0][i]

    def defects(self, i: int, plans: Vectors, *params: Tensor) -> Tensor:
        return self._rows("equality_multipliers", i, plans, params)

    def private(self, i: int, plans: Vectors, *params: Tensor) -> Tensor:
        return self._rows("inequality_multipliers", i, plans, params)

    def shared(self, plans: Vectors, *params: Tensor) -> Tensor:
        return self._rows("shared_inequality_multipliers", 0, plans, params)

    def bound(self, i: int, side: int, *params: Tensor) -> Tensor:
        limits = {
            kind: self.along(functools.partial(self.limit, i, kind, side), params)
            for kind in ("state", "control")
        }
        tightest = torch.amin if side else torch.amax
        slacks = limits["state"].new_full(self.shapes(i)["slacks"], math.inf if side else 0.0)
        return self.pack(i, self._fields(i, limits, slacks), NO_BOUND[side], tightest)

    def may_be_bounded(self, i: int, side: int) -> Tensor:
        limits = {
            kind: self.may_be_limited(i, kind, side).expand(self.shapes(i)[f"{kind}s"])
            for kind in ("state", "control")
        }
        slacks = torch.full(self.shapes(i)["slacks"], not side)
        return self.pack(i, self._fields(i, limits, slacks), False, torch.amax)

    def rollout(self, *params: Tensor) -> Vectors:
        """The guess."""
        sizes = self.plan_sizes()
        guess, _ = self._total("guess", [params[0].new_zeros(size) for size in sizes], params)
        return guess[: sum(sizes)].split(sizes)

    def layout(self, params: Sequence[Tensor]) -> StagedLayout:
        return lay_out(Tables(self, len(params)), self.at_step(params, 0))

    def at_step(self, params: Sequence[Tensor], step: Index) -> Params:
        """What the functions of one step take. Steps are numbered on through the scenarios."""
        found = list(params)
        for k, stepped in self.stepped(len(params)).items():
            found[k] = params[k].flatten(0, stepped.dims - 1)[stepped.rows(step, params[k].shape)]
        return tuple(found[1:])

    def along(self, function: Callable[[Params], Tensor], params: Sequence[Tensor]) -> Tensor:
        """`(scenarios, horizon, ...)`, from a function of one step's parameters."""
        steps = step_numbers(self)
        if not (stepped := [k - 1 for k in self.stepped(len(params)) if k]):
            return function(tuple(params[1:])).expand(*steps.shape[:2], -1)
        rows = self.at_step(params, steps.flatten())

        def one(*current: Tensor) -> Tensor:
            own = dict(zip(stepped, current, strict=True))
            return function(tuple(own.get(k, x) for k, x in enumerate(rows)))

        return torch.func.vmap(one)(*(rows[k] for k in stepped)).unflatten(0, steps.shape[:2])

    def idle_controls(self, *params: Tensor) -> list[Tensor]:
        """`(horizon, size)` for each agent, in the first scenario."""
        agents = range(len(self.agents))
        found = (self.along(functools.partial(self.idle_control, i), params)[0] for i in agents)
        return [x.where(x.isfinite(), 0.0) for x in found]

    def control_limits(self, *params: Tensor) -> Tensor:
        """`(2, scenarios, horizon, size)`: the lower and the upper, with all agents in a row."""

        def of_step(side: int, current: Params) -> Tensor:
            agents = range(len(self.agents))
            return torch.cat([self.limit(i, "control", side, current) for i in agents])

        return torch.stack([self.along(functools.partial(of_step, k), params) for k in range(2)])

    def _fields(self, i: int, limits: dict[str, Tensor], slacks: Tensor) -> dict[Field, Tensor]:
        fields: dict[Field, Tensor] = {f"{kind}s": x for kind, x in limits.items()}
        if self.agents[i].initial_cost is not None:
            fields["initial"] = limits["state"][:, :1]
        return fields | {"slacks": slacks}

    def _total(self, output: str, plans: Vectors, params: Params) -> tuple[Tensor, StagedLayout]:
        """With zero multipliers, and no agent reacting to another."""
        layout = self.layout(params)
        terms = list(list_terms(Tables(self, len(params)), layout))
        z = torch.cat([*plans, plans[0].new_zeros(layout.size - sum(map(len, plans)))])
        sums = Sums(terms, [x.shape for x in params], self.stepped(len(params)))
        return sums.total(output, z, params), layout

    def _rows(self, name: str, i: int, plans: Vectors, params: Params) -> Tensor:
        f, layout = self._total("f", plans, params)
        part = [part for part in layout.parts if part.name == name][i]
        return f[part.start : part.stop].reshape(part.shape)
