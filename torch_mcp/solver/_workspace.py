"""What a backend holds for the solver, and the verbs that it performs.

The problem is `lower <= z <= upper ⟂ F(z)`. Every matrix is F's Jacobian J plus a diagonal.
"""

from ._arithmetic import Value, Vector
from ._records import (
    Bounds,
    Count,
    Indices,
    Number,
    Numbers,
    Output,
    PerInstance,
    Record,
    Variables,
)
from ._smooth import Smooth


class Options(Record):
    """Of the attempt in progress."""

    tol: Number
    precision: Number  # the relative rounding of the caller's data
    smoothing: Number
    max_iterations: Number
    goal: Number  # the residual at which the interior point loop hands over to the polish
    deadline: Count  # on the monotonic clock, in nanoseconds, or 0. Then `max_iterations` becomes 0
    has_start: Count  # whether `z` arrives with a start, in which NaN asks for the guess
    scaled: Count  # whether `Units` are in use; otherwise each is 1


class Facts(Record):
    """Of the problem."""

    n: Count  # variables
    m: Count  # bounds that may be finite
    bound_row: Indices  # the variable of each bound
    bound_side: Numbers  # 1 for a lower bound, -1 for an upper
    hard_count: Count  # inequalities whose multipliers have no cap
    hard_bound: Indices  # the bound of each one's multiplier
    hard_row: Indices  # and that multiplier
    primal: Numbers  # 1 for a variable that someone minimises over, 0 for a multiplier
    on_primal: Numbers  # the same for each bound's variable
    helper: Numbers  # 1 for a multiplier that belongs to a corner, and not to a constraint
    follower: Numbers  # 1 for a variable that starts at 0, and then moves by minus its row of F
    boxed: Numbers  # 1 for a variable of the user's that may have room between two bounds
    has_followers: Count
    has_jumps: Count  # whether some operation may make F jump
    has_spectra: Count  # whether some corners are of eigenvalues or singular values
    player: Numbers  # who owns each variable, with -1 for a shared multiplier
    players: Count
    leader: Count  # the one whose cost counts, or -1 if all do
    noise: Numbers  # a fixed direction that shares no problem's symmetry, with entries near ±1
    length: Numbers  # how many entries each row of J has
    affine: Count
    symmetric: Count
    quadratic: Count  # whether this is a `QP`, whose cost is not evaluated with F
    elastic: Count  # whether some constraint's multiplier has two bounds
    has_potential: Count  # one cost that all players act as if they shared
    sums_costs: Count  # whether F is the optimality conditions of `cost`
    plain_bounds: Count  # whether they are constants that fix no variable


class Values(Record):
    """What the function computes."""

    f: Output
    cost: PerInstance  # the sum over the players, if there are any
    lower: Output
    upper: Output
    guess: Output


class Iterate(Record):
    """F(z) = Σ side * dual, with slack = side * (z - bound) and slack * dual → 0; and its step."""

    z: Variables
    slack: Bounds
    dual: Bounds
    pinned: Variables  # 1 where the steps leave a variable where it is
    diagonal: Variables
    dz: Variables
    d_dual: Bounds


class Units(Record):
    """Natural sizes of z and F, their ratio and, for each bound, their product (0 if absent)."""

    unit_z: Variables
    unit_f: Variables
    stiffness: Variables
    weight: Bounds


class Progress(Record):
    status: PerInstance
    error: PerInstance  # the residual that `tol` bounds
    iterations: PerInstance  # over every attempt
    steps: PerInstance  # in this attempt
    fresh: PerInstance  # 1 where an instance has just been admitted
    start_size: PerInstance  # the largest entry of its start, or 1
    # Of the last step, as `verbose` prints them.
    barrier: PerInstance
    step_length: PerInstance
    regularization: PerInstance
    # Of a solution.
    uneven: PerInstance  # 1 where the Jacobian's rows are far from a size of 1
    suspect: PerInstance  # 1 where some player may not be at a minimum
    objective: PerInstance  # of a `quadratic` problem


class Workspace(Options, Facts, Values, Iterate, Units, Progress):
    """The instances in progress. What only one rule needs is in that rule's own record."""

    corners: Smooth
    ones: PerInstance
    # A function names these for itself. Any other that it calls may overwrite them, but no verb.
    scratch_a: Variables
    scratch_b: Variables
    scratch_c: Variables
    scratch_d: Variables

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

    def next_columns(self, rhs: Vector) -> bool:
        """Hand in `dz` as the last right-hand sides' solution, and load the next."""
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
        """Form J at the z of the last `evaluate`."""
        raise NotImplementedError

    def multiply(self, vector: Vector, result: Vector, transposed: bool, absolute: bool) -> None:
        """Set `result` to J, or J', times `vector`; with `absolute`, to the sum of |terms|."""
        raise NotImplementedError

    def factorize(self, mask: Value, primal: float, equality: float, inequality: float) -> None:
        """Factorize J + `diagonal` + δ `stiffness`, with a regularization δ for each kind of
        variable. Only the instances in `mask` need be done.
        """
        raise NotImplementedError

    def negative_pivots(self, mask: Value) -> Value:
        """For those of `mask`, how many more their last matrix has than a minimum's. A backend that
        only knows that its symmetric part has some says 1.
        """
        raise NotImplementedError

    def has_negative_curvature(self, mask: Value) -> Value:
        """Those of `mask` whose last matrix has it along the constraints, by its inertia."""
        return mask & (self.negative_pivots(mask) > 0.0)

    def keep_factors(self, mask: Value) -> None:
        """Store these instances' factors for a later derivative, if the job asks for that."""
        raise NotImplementedError

    def solve(self, vector: Vector, transposed: bool) -> None:
        """Overwrite `vector` with its solution against the factors."""
        raise NotImplementedError

    def pivot(self, mask: Value) -> None:
        """Move z to a solution by changing one constraint at a time, if the factors can do that."""

    def report(self) -> None:
        """Add a line to the job's iteration table, if it has one."""
        raise NotImplementedError
