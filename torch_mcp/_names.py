"""The names under which pickles hold our classes, so that files can move and pickles still open."""

import inspect
import sys
import types

import torch

from .layer._layer import MCPLayer
from .planning._agent import Agent
from .planning._nash import NashCheck, check_local_nash
from .planning._receding import Plan, RecedingHorizon, Rollout
from .planning._stages import Stages
from .planning._trajectory import TrajectoryGame
from .problems._affine import LCP, QP
from .problems._game import Game, Player
from .problems._mcp import MCP, PrimalDual
from .problems._sparse import SparseValues
from .results._solution import Solution, SolveError, SolveWarning
from .results._status import Status
from .solver._methods import Homotopy

_PUBLIC = (
    *(MCP, QP, LCP, Game, Player, Agent, TrajectoryGame, SparseValues),
    *(MCPLayer, Homotopy, RecedingHorizon, check_local_nash),
    *(Solution, Status, SolveError, SolveWarning),
)
# Not exported, but parts of what users store. They are named as attributes of this module.
_PRIVATE = (PrimalDual, Stages, Plan, Rollout, NashCheck)

# Earlier pickles name the file that held each class. These names stay, wherever it has gone.
_OLD_PATHS: dict[str, tuple[type, ...]] = {
    "_layer": (MCPLayer,),
    "_solution": (Solution, SolveError, SolveWarning),
    "_sparse": (SparseValues,),
    "_status": (Status,),
    "planning._agent": (Agent,),
    "planning._nash": (NashCheck,),
    "planning._receding": (Plan, RecedingHorizon, Rollout),
    "planning._stages": (Stages,),
    "planning._trajectory": (Agent, Stages, TrajectoryGame),
    "problems._affine": (LCP, QP),
    "problems._game": (Game, Player),
    "problems._mcp": (MCP, PrimalDual),
    "solver._methods": (Homotopy,),
}


def register() -> None:
    for items, home in ((_PUBLIC, __package__), (_PRIVATE, __name__)):
        for item in items:
            item.__module__ = home
    for method in filter(inspect.isfunction, vars(Stages).values()):  # a game's players hold these
        method.__module__ = __name__
    for name, classes in _OLD_PATHS.items():
        path = f"{__package__}.{name}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        vars(module).update({item.__name__: item for item in classes})
    torch.serialization.add_safe_globals([Solution, (Solution, "torch_mcp._solution.Solution")])
