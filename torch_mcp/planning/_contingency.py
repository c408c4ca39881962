"""Planning for several scenarios at once, until it is known which holds."""

import copy
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from .. import _checks
from ..compat._pytorch import is_batched, is_traced
from ._course import Tree
from ._trajectory import TrajectoryGame

# Beside the largest. Below it a scenario's multipliers would be lost in the others' rounding.
_LEAST_BELIEF = 1e-11


class ContingencyGame(TrajectoryGame):
    """`game`, played in each scenario. Each agent minimises its expected cost, and constraints hold
    in every scenario. States and controls get a dimension of scenarios before the horizon.

    The layer takes the game's parameters and then `belief`, the scenarios' positive probabilities.

    Args:
        game: a `TrajectoryGame`.
        scenarios: how many there are.
        branch_at: the number of steps after which everyone knows the scenario.
        uncertain: the agents who do not know it before, and so have the same controls in all.
        varying: the names of the parameters that get a leading dimension of scenarios.
    """

    def __init__(
        self, game: TrajectoryGame, scenarios: int, *, branch_at: int, uncertain: Sequence[int],
        varying: Sequence[str],
    ) -> None:  # fmt: skip
        if not isinstance(game, TrajectoryGame) or isinstance(game, ContingencyGame):
            raise TypeError(f"game must be a TrajectoryGame, got {type(game).__name__}.")
        scenarios = _checks.count("scenarios", scenarios, least=1)
        names = list(game.params)
        if _checks.count("branch_at", branch_at) > game.horizon:
            raise ValueError(
                f"branch_at must be at most the horizon, {game.horizon}, got {branch_at}."
            )
        for name, given, known in (
            ("uncertain", uncertain, range(len(game.players))),
            ("varying", varying, names),
        ):
            if isinstance(given, str) or not isinstance(given, Sequence):
                raise TypeError(f"{name} must be a list, got {given!r}.")
            if unknown := [item for item in given if item not in known]:
                raise ValueError(f"{name} has {unknown[0]!r}. Choose from {list(known)}.")
        if "belief" in names:
            raise ValueError("The parameter name 'belief' is taken twice. Rename the game's.")
        if game._stages.has_feedback:
            raise ValueError(
                "A ContingencyGame cannot have information='feedback', whose policies know the "
                "scenario. Use an open-loop game."
            )
        stages = copy.copy(game._stages)
        varied = [k for k, name in enumerate([*names, "belief"]) if name in (*varying, "belief")]
        stages.tree = Tree(scenarios, branch_at, tuple(map(int, uncertain)), tuple(varied))
        stages.is_weighted = True
        params = {x: (scenarios,) * (x in varying) + shape for x, shape in game.params.items()}
        self._set_up(stages, params | {"belief": scenarios}, game.leader)

    def _filled(self, params: list[Tensor], sparse: Collection[str]) -> list[Tensor]:
        *rest, belief = super()._filled(params, sparse)
        floor = _LEAST_BELIEF * belief.amax(-1, keepdim=True)
        belief = belief + (floor - belief).clamp(min=0).where(belief > 0, 0.0).detach()
        return [*rest, belief.where(~self._is_presence_mixed(params), torch.nan)]

    def _is_presence_mixed(self, params: list[Tensor]) -> Tensor:
        """Whether an agent's controls would have to be zero, and the same as where it is present.
        That raises, unless the values cannot be read. Then the instance fails.
        """
        stages, tree = self._stages, self._stages.tree
        position = len(params) - stages.extras
        if not (stages.maskable and position in tree.varying and tree.branch_at):
            return params[-1].new_zeros((), dtype=torch.bool)
        present = params[position].unflatten(-1, (tree.scenarios, len(stages.agents)))
        own = present[..., list(tree.uncertain)] != 0
        differs = (own != own[..., :1, :]).flatten(-2).any(-1, keepdim=True)
        if not (is_traced() or is_batched(differs)) and differs.any():
            raise ValueError(
                "An uncertain agent must be present in all scenarios or in none, since it cannot "
                "tell them apart. Change present, or take that agent out of uncertain."
            )
        return differs

    def _refuse_closed_loop(self) -> None:
        for name in "initial_state", "previous_control":
            if name in self.params and list(self.params).index(name) in self._stages.tree.varying:
                raise ValueError(
                    f"RecedingHorizon has one {name}, so that cannot be among the varying "
                    "parameters. Let the scenarios differ in another."
                )
