"""Solve batches of mixed complementarity problems, and differentiate their solutions."""

from . import cuda, families
from ._layer import MCPLayer
from ._solution import Solution, SolveError, SolveWarning
from ._sparse import SparseValues
from ._status import Status
from .problems._affine import LCP, QP
from .problems._game import Game, Player
from .problems._mcp import MCP
from .solver._methods import Homotopy

__version__ = "0.1.0"
__all__ = [
    "LCP",
    "MCP",
    "QP",
    "Game",
    "Homotopy",
    "MCPLayer",
    "Player",
    "Solution",
    "SolveError",
    "SolveWarning",
    "SparseValues",
    "Status",
    "cuda",
    "families",
]
