"""The statuses inside the solver, and the tolerances that its parts share."""

from ..results._status import Status

# A status is held as a float, like all else in a lane.
SOLVED = float(Status.SOLVED)
SOLVED_TO_ROUNDING = float(Status.SOLVED_TO_ROUNDING)
ITERATION_LIMIT = float(Status.ITERATION_LIMIT)
STALLED = float(Status.STALLED)
DIVERGED = float(Status.DIVERGED)
NON_FINITE_INPUT = float(Status.NON_FINITE_INPUT)
CROSSED_BOUNDS = float(Status.CROSSED_BOUNDS)
# These never reach the user.
NO_SOLUTION = 100.0  # diverging along a ray that rules out a solution: no attempt can help
INFEASIBLE = 105.0  # the same, and the ray rules out even meeting the constraints
FEASIBLE_ONLY = 106.0  # the same, and z meets them
UNDEFINED_START = 101.0  # F is not finite at this start, but may be at another
RUNNING = 102.0
INEXACT = 104.0  # within `tol` or rounding, but not shown to be accurate
UNSUITED = 107.0  # this factorization declines the matrix, and another must take it
JUMPING = 108.0  # stalled, on steps back and forth over a jump of F
IDLE = 103.0  # no instance, or none that is wanted

EPSILON = 2.0**-52
ACCURATE = 1e-10  # the largest backward error of a point that counts as accurate
NEGLIGIBLE = 1e-16  # a variable this small, beside one unit and the largest, may be rounding error
# A variable leaves its bound only if F pulls harder than this, or than `tol`.
RELEASE_FORCE = 1e-13
FAR = 1e8  # units, beyond which a limit is taken to be none
NO_LIMIT = 1e19  # a larger constant, beside terms of ordinary size, says nothing about them
ABSENT = 1e150  # the slack of a bound that an instance lacks. With a zero dual, it drops out
PIN = 2.0**200  # a diagonal entry this large holds its variable still, in any order of elimination
