"""The names under which pickles hold our classes, so that files can move and pickles still open."""

import sys
import types

import torch

from .crowds._layer import CrowdLayer
from .crowds._rules import Rules
from .crowds._solution import CrowdSolution
from .layer._layer import MCPLayer
from .planning._agent import Agent
from .planning._contingency import ContingencyGame
from .planning._course import Tree
from .planning._nash import NashCheck
from .planning._plan import Plan
from .planning._receding import RecedingHorizon, Rollout
from .planning._stages import Stages
from .planning._trajectory import TrajectoryGame
from .problems._affine import LCP, QP
from .problems._game import Game, Player
from .problems._mcp import MCP, PrimalDual
from .problems._program import Program
from .problems._sparse import SparseValues
from .results._solution import Solution, SolveError, SolveWarning
from .results._status import Status
from .runtime._methods import Homotopy

# A pickle names the module that held each class. Every name that a release has written stays here,
# wherever the class has gone. Those that name the package itself find its exports.
PATHS: dict[str, tuple[type, ...]] = {
    "_layer": (MCPLayer,),
    "_names": (PrimalDual, Stages, Plan, Rollout, NashCheck),
    "_solution": (Solution, SolveError, SolveWarning),
    "_sparse": (SparseValues,),
    "_status": (Status,),
    "crowds._layer": (CrowdLayer, CrowdSolution),
    "crowds._parts": (Rules,),
    "crowds._rules": (Rules,),
    "crowds._solution": (CrowdSolution,),
    "layer._layer": (MCPLayer,),
    "planning._agent": (Agent,),
    "planning._contingency": (ContingencyGame,),
    "planning._course": (Tree,),
    "planning._nash": (NashCheck,),
    "planning._plan": (Plan,),
    "planning._receding": (Plan, RecedingHorizon, Rollout),
    "planning._stages": (Stages,),
    "planning._trajectory": (Agent, Stages, TrajectoryGame),
    "problems._affine": (LCP, QP),
    "problems._game": (Game, Player),
    "problems._mcp": (MCP, PrimalDual),
    "problems._program": (Program,),
    "problems._sparse": (SparseValues,),
    "results._solution": (Solution, SolveError, SolveWarning),
    "results._status": (Status,),
    "runtime._methods": (Homotopy,),
    "solver._methods": (Homotopy,),
}


def register() -> None:
    for name, classes in PATHS.items():
        path = f"{__package__}.{name}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        vars(module).update({item.__name__: item for item in classes})
    earlier = [(Solution, f"torch_mcp{home}.Solution") for home in ("", "._solution")]
    torch.serialization.add_safe_globals([Solution, *earlier])
