"""Each experiment is a module with `PROBLEM`, a `Settings` dataclass and `run`."""

from . import intersection, inverse_game, lane_change, learned_planner, market, pedestrians

EXPERIMENTS = {
    module.__name__.rpartition(".")[2]: module
    for module in (lane_change, inverse_game, learned_planner, market, intersection, pedestrians)
}
