"""Planning for several scenarios at once, until it is known which holds."""

import copy
from collections.abc import Sequence

from .. import _checks
from ._course import Tree
from ._trajectory import TrajectoryGame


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
        scenarios, names = _checks.count("scenarios", scenarios, least=1), list(game.params)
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
        stages, positions = copy.copy(game._stages), sorted({names.index(x) for x in varying})
        stages.tree = Tree(
            scenarios, branch_at, tuple(map(int, uncertain)), (*positions, len(names))
        )
        stages.is_weighted = True
        params = {x: (scenarios,) * (x in varying) + shape for x, shape in game.params.items()}
        self._set_up(stages, params | {"belief": scenarios}, game.leader)

    def _refuse_closed_loop(self) -> None:
        for name in "initial_state", "previous_control":
            if name in self.params and list(self.params).index(name) in self._stages.tree.varying:
                raise ValueError(
                    f"RecedingHorizon has one {name}, so that cannot be among the varying "
                    "parameters. Let the scenarios differ in another."
                )
