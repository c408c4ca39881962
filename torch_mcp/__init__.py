"""Solve batches of mixed complementarity problems, and differentiate their solutions."""

from . import cuda, dynamics, families
from ._layer import MCPLayer
from ._solution import Solution, SolveError, SolveWarning
from ._sparse import SparseValues
from ._status import Status
from .planning._nash import check_local_nash
from .planning._receding import RecedingHorizon
from .planning._trajectory import Agent, TrajectoryGame
from .problems._affine import LCP, QP
from .problems._game import Game, Player
from .problems._mcp import MCP
from .solver._methods import Homotopy

__version__ = "0.1.0"
__all__ = [
    "LCP",
    "MCP",
    "QP",
    "Agent",
    "Game",
    "Homotopy",
    "MCPLayer",
    "Player",
    "RecedingHorizon",
    "Solution",
    "SolveError",
    "SolveWarning",
    "SparseValues",
    "Status",
    "TrajectoryGame",
    "check_local_nash",
    "cuda",
    "dynamics",
    "families",
]
