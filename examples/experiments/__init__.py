"""Each experiment is a module with `PROBLEM`, a `Settings` dataclass and `run`."""

from . import (
    counterflow,
    highway,
    intent,
    intersection,
    inverse_game,
    lane_change,
    learned_planner,
    market,
    pedestrians,
    policy,
    racing,
)

_MODULES = (
    *(lane_change, inverse_game, learned_planner, market, intersection),
    *(pedestrians, counterflow, highway, racing, intent, policy),
)
EXPERIMENTS = {module.__name__.rpartition(".")[2]: module for module in _MODULES}
