"""Natural units for a large group, which has no pattern to fit them to."""

import numpy as np
import torch
from torch import Tensor

from ..backends.graph._arrangement import COUNTS, Arrangement
from ..runtime._points import Points

_SAMPLE = 8  # agents


class GroupPoints(Points):
    """All agents get the mean of a few agents' own. Equilibration goes on from there."""

    def __init__(self, arrangement: Arrangement, of_agents: Points) -> None:
        self._arrangement = arrangement
        self._of_agents = of_agents

    def prepare(self, what: str) -> None:
        self._of_agents.prepare(what)

    def units(self, z: Tensor, inputs: list[Tensor]) -> Tensor:
        found = [self._of_group(own, [x[k % len(x)] for x in inputs]) for k, own in enumerate(z)]
        return torch.stack(found, 1)

    def _of_group(self, z: Tensor, inputs: list[Tensor]) -> Tensor:
        arrangement = self._arrangement
        sample = torch.linspace(0, inputs[COUNTS][0] - 1, _SAMPLE).long()
        records = z[: arrangement.starts[1]].view(-1, arrangement.record)
        pairs = arrangement.strided_inputs(0)
        own = [inputs[k].view(-1, step)[sample] if step else inputs[k][None] for k, step in pairs]
        fitted = self._of_agents.units(records[sample][:, arrangement.places], own)
        of_z, of_f = fitted.log().nanmean(1).exp().numpy()
        of_costs = np.median((of_z * of_f)[~arrangement.agent.is_multiplier])
        # A pair's constraint counts as a pure number, and so its multiplier as a cost.
        others = arrangement.problems[1:]
        for_z = [np.where(x.is_multiplier, of_costs, 1.0) if x else None for x in others]
        for_f = [None if x is None else of_costs / x for x in for_z]
        both = arrangement.spread([of_z, *for_z], 1.0), arrangement.spread([of_f, *for_f], 1.0)
        return torch.from_numpy(np.stack(both))
