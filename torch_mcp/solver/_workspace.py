"""What a backend holds for the solver, and the verbs that it performs."""

import typing
from enum import Enum, auto
from typing import Annotated, Any

from ..compiler._roles import Role
from ..results._status import Status
from ._arithmetic import Value


class Kind(Enum):
    VARIABLES = auto()  # a value for each variable of each instance
    BOUNDS = auto()  # a value for each finite bound of each instance
    OUTPUT = auto()  # as VARIABLES, but written by the backend
    INSTANCE = auto()  # one value for each instance
    INDICES = auto()  # integers that all instances share
    NUMBERS = auto()  # floats that all instances share
    COUNT = auto()
    NUMBER = auto()


Variables = Annotated[Any, Kind.VARIABLES]
Bounds = Annotated[Any, Kind.BOUNDS]
Output = Annotated[Any, Kind.OUTPUT]
PerInstance = Annotated[Any, Kind.INSTANCE]
Indices = Annotated[Any, Kind.INDICES]
Numbers = Annotated[Any, Kind.NUMBERS]
Count = Annotated[int, Kind.COUNT]
Number = Annotated[float, Kind.NUMBER]

# A status is held as a float, like all else.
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
UNSUITED = 107.0  # this backend cannot factorize its matrix, and another must
IDLE = 103.0  # a SIMD lane with no instance

SLOPE, DIRECTION, LENGTH, WIDTH = map(float, (Role.SLOPE, Role.DIRECTION, Role.LENGTH, Role.WIDTH))

# A diagonal entry this large holds its variable still, and is harmless to any elimination order.
PIN = 2.0**200


class Workspace:
    """The state of the instances in progress. Every matrix is the Jacobian plus a diagonal."""

    # The problem and the call.
    n: Count  # variables
    m: Count  # bounds that may be finite
    bound_row: Indices  # the variable of each bound
    bound_side: Numbers  # 1 for a lower bound, -1 for an upper
    primal: Numbers  # 1 for a variable that someone minimises over, 0 for a multiplier
    on_primal: Numbers  # the same for each bound's variable
    player: Numbers  # who owns each variable, with -1 for a shared multiplier
    players: Count
    noise: Numbers  # a fixed direction that shares no problem's symmetry, with entries near ±1
    corners: Count  # that were lifted. Their helpers count as multipliers
    role: Numbers  # each variable's `Role`
    centre: Indices  # a direction's length, and any other variable itself
    affine: Count
    symmetric: Count
    quadratic: Count  # whether this is a `QP`, whose cost is not evaluated with F
    elastic: Count  # whether some constraint's multiplier has two bounds
    sums_costs: Count  # whether F is the optimality conditions of `cost`
    plain_bounds: Count  # whether they are constants that fix no variable
    has_start: Count  # whether `z` arrives with a start, in which NaN asks for the guess
    scaled: Count  # whether the units below are in use; otherwise each is 1
    weighted: Count  # likewise for `weight`
    tol: Number
    goal: Number  # the residual at which the interior point loop hands over to the polish
    precision: Number  # the relative rounding of the caller's data
    smoothing: Number
    max_iterations: Number

    f: Output
    lower: Output
    upper: Output
    guess: Output
    cost: PerInstance  # the sum over the players, if there are any

    # The iterate: F(z) = Σ side * dual, with slack = side * (z - bound) and slack * dual → 0.
    z: Variables
    slack: Bounds
    dual: Bounds
    pinned: Variables  # 1 where the steps leave a variable where it is
    # A step.
    diagonal: Variables
    dz: Variables
    d_dual: Bounds
    # Natural sizes of z and F, their ratio and, for each bound, their product (0 if it is absent).
    unit_z: Variables
    unit_f: Variables
    stiffness: Variables
    weight: Bounds
    row_terms: Variables  # the size of each row's terms
    # For corners.
    offset: Variables
    squares: Variables
    foreseen: Variables  # the slopes that the last step predicted
    # Spare vectors.
    previous: Variables
    best: Variables
    rhs: Variables
    work: Variables
    spare: Variables

    ones: PerInstance
    fresh: PerInstance  # 1 where an instance has just been admitted
    status: PerInstance
    error: PerInstance  # the residual that `tol` bounds
    iterations: PerInstance  # over every attempt
    steps: PerInstance  # in this attempt
    # For the polish.
    defect: PerInstance
    best_defect: PerInstance
    at_best: PerInstance  # 1 where z is the best point so far, and 0 where `best` is
    uneven: PerInstance  # 1 where the Jacobian's rows are far from a size of 1
    bent: PerInstance  # 1 where some player may not be at a minimum
    objective: PerInstance  # of a `quadratic` problem
    # For step rules.
    barrier: PerInstance
    damping: PerInstance
    step_length: PerInstance
    merit: PerInstance
    best_merit: PerInstance
    last_merit: PerInstance
    best_error: PerInstance
    patience: PerInstance
    rounds: PerInstance
    inner_steps: PerInstance
    start_size: PerInstance
    # For descent.
    force: PerInstance  # the mean size of the cost's gradient at the start
    violation: PerInstance  # the sum over the constraints, with their slacks
    ceiling: PerInstance  # on the violation
    corner_violation: PerInstance  # the filter's corner
    corner_cost: PerInstance  # less the iterate's
    credit: PerInstance  # recent gains, which a step may give back
    last_damping: PerInstance
    damped_steps: PerInstance  # in a row
    restoring: PerInstance  # positive during restoration
    radius: PerInstance
    width: PerInstance  # over which corners are rounded
    travel: PerInstance  # the mean change of their arguments in a whole step

    def refill(self) -> bool:
        """Hand in the instances that are no longer RUNNING, and admit waiting ones in their place.

        Admission loads the parameters, `iterations`, `status` (NON_FINITE_INPUT for a NaN
        parameter), any start, and the job's units or ones. Returns whether any instance is held.
        """
        raise NotImplementedError

    def admitted(self) -> bool:
        """Whether the last `refill` admitted anyone."""
        raise NotImplementedError

    def next_group(self) -> bool:
        """Hand in every instance held and admit the next ones, whatever their status."""
        raise NotImplementedError

    def next_columns(self) -> bool:
        """Hand in `dz` as the last right-hand sides' solution, and load the next into `rhs`."""
        raise NotImplementedError

    def any(self, mask: Value) -> bool:
        """False only if `mask` is false everywhere. It just skips work: a GPU always says True."""
        raise NotImplementedError

    def surely(self, mask: Value) -> bool:
        """Whether `mask` is true anywhere. A GPU is waited for, so this is for ending loops."""
        raise NotImplementedError

    def evaluate(self) -> None:
        """Set `f` and `cost` from z."""
        raise NotImplementedError

    def differentiate(self) -> None:
        """Form the Jacobian J at the z of the last `evaluate`."""
        raise NotImplementedError

    def multiply(self, vector: Any, result: Any, transposed: bool, absolute: bool) -> None:
        """Set `result` to J, or J', times `vector`; with `absolute`, to the sum of |terms|."""
        raise NotImplementedError

    def factorize(self, mask: Value, primal: float, equality: float, inequality: float) -> None:
        """Factorize J + `diagonal` + shift * `stiffness`, with a shift for each kind of variable.

        Only the instances in `mask` need be done.
        """
        raise NotImplementedError

    def is_bent(self, mask: Value) -> Value:
        """Those of `mask` whose last matrix has negative curvature along the constraints."""
        raise NotImplementedError

    def keep_factors(self, mask: Value) -> None:
        """Store these instances' factors for a later derivative, if the job asks for that."""
        raise NotImplementedError

    def solve(self, vector: Any, transposed: bool) -> None:
        """Overwrite `vector` with its solution against the factors."""
        raise NotImplementedError

    def report(self) -> None:
        """Add a line to the job's iteration table, if it has one."""
        raise NotImplementedError


def fields(*classes: type) -> dict[str, Kind]:
    """The fields that these classes declare."""
    hints = [typing.get_type_hints(cls, include_extras=True) for cls in classes]
    return {name: hint.__metadata__[0] for table in hints for name, hint in table.items()}
