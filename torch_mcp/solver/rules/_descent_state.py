"""What `Descent` remembers between steps."""

from .._records import Bounds, PerInstance, Record, Variables


class Filter(Record):
    """Its one entry, and what else limits a step."""

    violation: PerInstance
    cost: PerInstance  # less the iterate's
    ceiling: PerInstance  # on the violation
    credit: PerInstance  # recent gains, which a step may give back


class Restoration(Record):
    is_on: PerInstance
    count: PerInstance
    first_shortfall: PerInstance  # squared. It is infinite until the first step
    radius: PerInstance  # of a step, beside each variable's own size


class Flipping(Record):
    idle_steps: PerInstance  # since the residual's last record
    count: PerInstance  # of those that crossed the same jump
    size: PerInstance  # of the last jump


class Pricing(Record):
    """From when the worst violation last halved."""

    violation: PerInstance
    multiplier: PerInstance  # the largest of a hard inequality


class Step(Record):
    dz: Variables
    d_dual: Bounds


class DescentState(Record):
    origin: Variables  # of the step
    origin_f: Variables
    gives: PerInstance  # 1 where hard inequalities give way in this step
    force: PerInstance  # the mean size of the cost's gradient at the start
    softness: PerInstance  # of the equalities: their give, for a unit of the barrier
    barrier_give: PerInstance  # that, times the last barrier
    violation: PerInstance  # the sum over the constraints, with their slacks
    first_gap: PerInstance
    least_violation: PerInstance
    least_error: PerInstance
    patience: PerInstance
    last_regularization: PerInstance  # that was not zero
    least_delta: PerInstance  # that is always added to the primal diagonal
    regularized_steps: PerInstance  # in a row
    short_steps: PerInstance  # in a row
    setbacks: PerInstance  # which only a game with no potential counts
    filter: Filter
    restoration: Restoration
    flipping: Flipping
    pricing: Pricing
    straight: Step  # while it is being bent
