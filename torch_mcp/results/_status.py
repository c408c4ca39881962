"""How a solve can end."""

from enum import IntEnum, IntFlag


class Status(IntEnum):
    """The outcome of one instance. The numbers are stored in solutions, so they never change."""

    SOLVED = 0
    SOLVED_TO_ROUNDING = 1
    ITERATION_LIMIT = 2
    STALLED = 3
    DIVERGED = 4
    NON_FINITE_INPUT = 5
    CROSSED_BOUNDS = 6
    TIME_LIMIT = 7

    @property
    def message(self) -> str:
        """What this status means, and what to try."""
        return _MESSAGES[self]


class Certificate(IntEnum):
    """What is proved of an unsolved instance. These numbers are stored too."""

    NONE = 0
    INFEASIBLE = 1
    UNBOUNDED = 2


_MESSAGES = {
    Status.SOLVED: "The residual is at most tol.",
    Status.SOLVED_TO_ROUNDING: (
        "The residual is above tol only because float64 cannot do better at this scale."
    ),
    Status.ITERATION_LIMIT: "It ran out of steps. Raise max_iterations, or pass a closer init.",
    Status.STALLED: (
        "The residual stopped falling. Check that the constraints can all hold, "
        "then try a closer init or a looser tol."
    ),
    Status.DIVERGED: (
        "The iterates grew without limit, as they do on an infeasible or unbounded problem. "
        "Check the constraints, or add bounds or a strictly convex cost."
    ),
    Status.NON_FINITE_INPUT: (
        "A parameter or bound is NaN, or F is not finite at the start. "
        "Check the parameters, or give bounds or an init where F is defined."
    ),
    Status.CROSSED_BOUNDS: "A lower bound is above its upper bound. Check what sets the bounds.",
    Status.TIME_LIMIT: "It ran out of time. Pass the solution as init to go on from there.",
}


class Doubt(IntFlag):
    """What a call's warning says of a solved instance."""

    INEXACT = 1
    SADDLE = 2
