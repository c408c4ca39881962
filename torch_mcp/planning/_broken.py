"""The constraints that a trajectory game's initial state already breaks."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..compat._pytorch import as_list
from ._stages import Stages


def broken_at_start(stages: Stages, params: Sequence[Tensor]) -> str:
    """In the first scenario."""
    names = [name for name, rows in _margins(stages, params) if as_list((rows < 0).any())]
    return f"initial_state already breaks {', '.join(names)}" if names else ""


def _margins(stages: Stages, params: Sequence[Tensor]) -> Iterator[tuple[str, Tensor]]:
    """What the agents choose is NaN, so a row that depends on it is not negative."""
    current = stages.at_step(params, 0)
    given = stages.by_agent(params[0][0] if 0 in stages.tree.varying else params[0])
    pairs = zip(stages.agents, given, strict=True)
    states = [torch.nan * x if agent._chooses_start else x for agent, x in pairs]
    controls = [params[0].new_full((size,), torch.nan) for size in stages.control_sizes]
    present = current[-stages.extras] if stages.maskable else torch.ones(len(states))
    for i, agent in enumerate(stages.agents):
        lower, upper = (stages.limit(i, "state", side, current) for side in range(2))
        room = torch.cat([states[i] - lower, upper - states[i]])
        yield f"agent {i}'s state_bounds", present[i] * room
        if agent.constraints is not None:
            rows = stages.rows(i, "constraints", current, states, controls)
            yield f"agent {i}'s constraints", rows.flat
    if stages.shared_constraints is not None:
        yield "shared_constraints", stages.shared_rows(states, controls, current).flat
    for i, j in itertools.chain(*stages.pairs()) if stages.pair_constraints else ():
        rows = stages.of_pair("pair_constraints", states[i], states[j], present[[i, j]], current)
        yield f"pair_constraints of agents {i} and {j}", rows.flat
