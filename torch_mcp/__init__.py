"""Solve batches of mixed complementarity problems, and differentiate their solutions."""

from . import _names, cuda, dynamics, families, geometry
from .crowds._layer import CrowdLayer
from .export._export import export_c
from .layer import _solvers
from .layer._layer import MCPLayer
from .planning._agent import Agent
from .planning._contingency import ContingencyGame
from .planning._nash import check_local_nash
from .planning._receding import RecedingHorizon
from .planning._several import find_equilibria
from .planning._trajectory import TrajectoryGame
from .problems._affine import LCP, QP
from .problems._game import Game, Player
from .problems._mcp import MCP
from .problems._program import Program
from .problems._sparse import SparseValues
from .problems._spline import interpolate
from .results._solution import SlowWarning, Solution, SolveError, SolveWarning
from .results._status import Status
from .runtime._methods import Homotopy

__version__ = "0.1.0"
__all__ = [
    "LCP",
    "MCP",
    "QP",
    "Agent",
    "ContingencyGame",
    "CrowdLayer",
    "Game",
    "Homotopy",
    "MCPLayer",
    "Player",
    "Program",
    "RecedingHorizon",
    "SlowWarning",
    "Solution",
    "SolveError",
    "SolveWarning",
    "SparseValues",
    "Status",
    "TrajectoryGame",
    "check_local_nash",
    "cuda",
    "dynamics",
    "export_c",
    "families",
    "find_equilibria",
    "geometry",
    "interpolate",
]

_names.register()
_solvers.register()
