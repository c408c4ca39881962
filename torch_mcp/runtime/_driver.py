"""The driver, which takes each instance of a batch through a table of strategies.

It is one kernel, for every backend. It calls the solver's kernels itself, and returns to Python
only for a step that needs more: compiling, new threads, tensors, or a look at Ctrl-C.
"""

import functools
import math
from collections.abc import Callable
from enum import IntEnum

from ..backends.native._clock import read_clock
from ..backends.native._compile import callable_kernel, compile_kernel
from ..backends.native._job import FINISHED, Job, Outcome
from ..backends.native._pointers import address_of, call, floats_at, words_at
from ..backends.native._records import viewer
from ..results._status import Doubt, Status
from ..solver._arithmetic import inlined
from ..solver._constants import (
    DIVERGED,
    INEXACT,
    ITERATION_LIMIT,
    JUMPING,
    NON_FINITE_INPUT,
    RUNNING,
    SOLVED,
    SOLVED_TO_ROUNDING,
    STALLED,
    UNDEFINED_START,
    UNSUITED,
)
from ..solver._records import Count, Number, Record
from ..solver._residual import has_ray


class Need(IntEnum):
    """The instances that a row is for."""

    UNSOLVED = 1
    INEXACT = 2
    SUSPECT = 3  # some player may not be at a minimum
    SADDLE = 4  # that has been confirmed, and there are iterations left
    EVERYONE = 5
    REJECTED = 6  # its derivative failed the check
    LATE = 7  # the deadline passed before its turn


DONE, HELP, PAUSE = range(1, 4)  # what `drive` returns
WAITING, BEGUN, ENDED = range(3)  # the phases of a step
NONE, GIVEN, BEST, OWN = range(4)  # where a step reads z. The last is where its row writes
ALL, EVEN, UNEVEN, SUITED = range(4)  # which of the instances with a need a row takes
ATTEMPT, POLISH, EXAMINATION, ESCAPE, CHECK = range(1, 6)  # how a row's outcome counts
FAILED = STALLED, DIVERGED, UNDEFINED_START  # and another row may do better
_UNSOLVED, _INEXACT, _SUSPECT, _SADDLE, _EVERYONE, _REJECTED, _LATE = map(int, Need)
_SHARE, _ALLOWANCE = 3.0, 100.0  # that budget is a multiple of the steps to `tol`, and some more
_MOST_FLIPPING = 80.0  # steps, after which an instance that a jump has held up gets no more rows
_IS_INEXACT, _IS_SADDLE = map(int, Doubt)
_TIME_LIMIT = float(Status.TIME_LIMIT)


class Step(Record):
    """One program of a row. The first has the row's `need`, and the last its `verdict`."""

    is_mutable = True
    need: Count
    among: Count
    escapes: Count
    source: Count
    natural: Count
    scaled: Count
    goal_share: Number
    reopens: Count  # the step before solved another problem, so its status does not count
    keeps: Count  # the factors, if this row is the first for everyone
    verdict: Count
    competes: Count  # with like rows, for the lowest cost
    wins: Count  # the instances whose rank its row has raised, for `suite=strategies`
    # Once its kernel is compiled: the function that launches that, and with what.
    entry: Count
    launch: Count


class Standing(Record):
    """An instance's line of the ledger. Its best outcome follows, and then that of a trial."""

    is_mutable = True
    escapes: Number
    budget: Number  # the iterations after which no more rows sharpen it
    polishes: Number  # steps that rows without a rule took past `tol`, which are not reported
    is_contested: Number  # its best point is from a row that competes
    is_stale: Number  # the kept factors are not those of the best point
    is_rejected: Number
    is_pending: Number  # a better z is still to be copied, on a device


STANDING_SIZE, OUTCOME_SIZE, _STEP_SIZE = (len(x.fields) for x in (Standing, Outcome, Step))
step_at, standing_at, outcome_at = viewer(Step), viewer(Standing), viewer(Outcome)


def line_length(players: int) -> int:
    return STANDING_SIZE + 2 * (OUTCOME_SIZE + players)


class Driver(Job):
    is_mutable = True
    steps: Count
    step_count: Count
    ledger: Count
    results: Count  # statuses, iterations, certificates and doubts; then residuals and objectives
    size: Count  # of z
    players: Count
    given: Count  # each of these three is a z for every instance
    best: Count
    trial: Count
    copies: Count  # a better point into `best` itself. Otherwise it marks that as pending
    call_goal: Number
    has_init: Count
    wants_factors: Count
    factors: Count
    time_limit: Count  # nanoseconds
    most_iterations: Number  # `max_iterations`, before any deadline
    keeps_latest: Count  # of an unfinished instance's points, and not the best
    # The instances in progress. With a deadline they go a few at a time, so that some finish, and
    # from any one on, round to the one before it.
    least_window: Count
    first: Count
    last: Count
    served: Count  # how many have had their turn
    patience: Count  # nanoseconds, after which `drive` returns
    fitted: Count  # natural units, for the rows that ask
    factors_step: Count  # the step that `factors` has room for
    is_resumed: Count  # the ledger has the outcomes of another schedule's steps
    position: Count
    phase: Count
    is_first: Count  # no instance has been tried, so this row writes the best outcome itself
    is_keeping: Count
    unsettled: Count  # instances that may need more
    settled: Count  # of those served

    def present_step(self) -> Step:
        return step_at(self.steps + 8 * _STEP_SIZE * self.position)

    def needs_help(self, step: Step) -> bool:
        """Whether the driver cannot call this step's kernel itself."""
        lacks_room = self.is_keeping > 0 and self.position > self.factors_step
        return not step.entry or lacks_room


def _drive(self: Driver) -> int:
    until = read_clock(self) + self.patience * (self.clock != 0)  # or Python reads the time
    while self.served < self.batch:
        if self.last == self.first:
            self.last = min(self.batch, self.first + min(_window(self), self.batch - self.served))
        code = take_rows(self, until)
        if code != DONE:
            return code
        if self.results:
            finish(self)
        self.settled += self.last - self.first - self.unsettled
        self.served += self.last - self.first
        self.first = self.last = self.last % self.batch
        self.position = 0
        self.phase = WAITING
    self.unsettled = self.batch - self.settled
    return DONE


def _window(self: Driver) -> int:
    """As many as should finish in half of the time that is left."""
    left = self.deadline - read_clock(self)
    if left <= 0:
        return self.batch
    expected = 0.5 * self.served * left / max(self.time_limit - left, 1)
    return self.least_window * int(1 + min(expected, self.batch) / self.least_window)


def take_rows(self: Driver, until: int) -> int:
    while self.position < self.step_count:
        step = self.present_step()
        if self.phase == WAITING:
            if step.need:
                _select(self, step)
            _begin(self, step)
        while self.phase == BEGUN:
            if self.needs_help(step):
                return HELP
            result = call(step.entry, (self, step.launch))
            if result < 0:  # more threads must be started, or given memory
                return HELP
            self.phase = ENDED if result == FINISHED else BEGUN
            if read_clock(self) >= until:
                return PAUSE
        if self.deadline:
            read_clock(self)
        self.position = self.position + 1
        self.phase = WAITING
        if step.verdict and self.count and not _judge(self, step):
            break
    return DONE


@inlined
def line(self: Driver, i: int) -> tuple[Standing, Outcome, Outcome]:
    at = self.ledger + 8 * self.stride * i
    best = at + 8 * STANDING_SIZE
    width = 8 * (OUTCOME_SIZE + self.players)
    return standing_at(at), outcome_at(best), outcome_at(best + width)


@inlined
def _rank(status: float) -> int:
    """2 for an accurate point, 1 for one that only meets `tol`, and 0 for a failure."""
    return 2 if status in (SOLVED, SOLVED_TO_ROUNDING) else int(status == INEXACT)


def _needs(self: Driver, step: Step, standing: Standing, best: Outcome) -> bool:
    status = best.status
    has_steps = best.iterations < self.max_iterations
    is_declined = step.among == SUITED and status == UNSUITED
    if is_declined or step.among == (EVEN if best.uneven else UNEVEN):
        return False
    if step.need == _LATE:
        return self.max_iterations == 0
    if step.need == _UNSOLVED:
        has_failed = status in FAILED
        if status == JUMPING:  # only another start can help, and seldom does
            has_failed = step.source != BEST and best.iterations < _MOST_FLIPPING
        is_contested = step.competes * standing.is_contested > 0
        return status in (RUNNING, UNSUITED) or ((has_failed or is_contested) and has_steps)
    if step.need == _EVERYONE or step.need == _REJECTED:
        return step.need == _EVERYONE or standing.is_rejected > 0
    is_suspect = best.suspect > 0 and (step.need == _SUSPECT or has_steps)
    is_inexact = status == INEXACT and best.iterations < min(self.max_iterations, standing.budget)
    has_need = is_inexact if step.need == _INEXACT else is_suspect
    return has_need and standing.escapes == step.escapes


def _select(self: Driver, step: Step) -> None:
    """List the row's members, and open an outcome for each."""
    members = words_at(self.members)
    count = 0
    untried = 0
    for i in range(self.first, self.last):
        standing, best, trial = line(self, i)
        if self.results and self.position == 0 and not self.is_resumed:
            standing.escapes = standing.is_pending = best.iterations = best.uneven = 0.0
            standing.is_contested = 0.0
            standing.polishes = 0.0
            best.status = RUNNING
        if _needs(self, step, standing, best):
            members[count] = i
            count = count + 1
            untried += best.status == RUNNING or best.status == UNSUITED
            trial.status = best.status if self.column_count else RUNNING
            trial.iterations = best.iterations
    self.count = count
    self.is_first = untried == self.last - self.first
    for i in range(self.first, self.last if self.is_first else 0):
        line(self, i)[1].status = RUNNING
    _, best, trial = line(self, 0)
    self.outcomes = address_of(best if self.is_first else trial)
    self.target = self.best if self.is_first else self.trial


def _begin(self: Driver, step: Step) -> None:
    self.source = (0, self.given, self.best, self.target)[step.source]
    self.has_start = step.source > GIVEN or (step.source == GIVEN and self.has_init > 0)
    self.scaled = step.scaled
    self.goal = step.goal_share * self.call_goal
    self.is_keeping = step.keeps * self.wants_factors * (self.is_first + self.column_count)
    self.units = self.fitted * step.natural
    self.kept = self.factors if self.is_keeping else 0
    for k in range(self.count * step.reopens):
        outcome_at(self.outcomes + 8 * self.stride * words_at(self.members)[k]).status = RUNNING
    self.queue[0] = 0
    self.phase = BEGUN if self.count else ENDED


def _judge(self: Driver, step: Step) -> bool:
    """Enter the row's outcomes in the ledger. Returns whether any instance may need more."""
    for k in range(self.count):
        i = words_at(self.members)[k]
        standing, best, trial = line(self, i)
        if step.verdict == CHECK:
            is_doubtful = step.keeps * (standing.is_stale + best.uneven) > 0
            standing.is_rejected = _rank(best.status) and (trial.status != SOLVED or is_doubtful)
        elif step.verdict == EXAMINATION:
            best.suspect = trial.suspect
        elif self.is_first:
            step.wins += _rank(best.status) > 0
            standing.budget = _SHARE * best.iterations + _ALLOWANCE
            standing.is_stale = _rank(best.status) < 2 and step.among != SUITED
        else:
            _merge(self, step, i)
    self.unsettled = 0
    for i in range(self.first, self.last):
        standing, best, _ = line(self, i)
        is_open = best.status != SOLVED or best.suspect + standing.is_contested > 0
        self.unsettled += standing.is_rejected > 0 if self.column_count else is_open
    return self.unsettled > 0 and step.need != _LATE


def _merge(self: Driver, step: Step, i: int) -> None:
    """Keep the better point. A failure's status counts if it tells why, as a polish's does not."""
    standing, best, trial = line(self, i)
    before = _rank(best.status) * (step.verdict != ESCAPE)
    after = _rank(trial.status)
    is_closer = after == before and trial.error < best.error and step.verdict != ESCAPE
    if self.keeps_latest and trial.status == ITERATION_LIMIT and step.verdict == ATTEMPT:
        is_closer = before == 0 and trial.error < math.inf and _rank(best.status) == 0
    costs = 8 * OUTCOME_SIZE
    wins = after > before
    if step.competes and before:
        old = floats_at(address_of(best) + costs)[0]
        new = floats_at(address_of(trial) + costs)[0]
        wins = after >= before and new < old - 1e-6 * abs(old)
        is_closer = False
    is_news = trial.status != UNDEFINED_START or best.error == math.inf
    is_unexplained = _rank(best.status) == 0 and best.status != JUMPING
    tells_why = is_unexplained and is_news and step.verdict == ATTEMPT
    if step.verdict == POLISH and best.status == INEXACT:
        standing.polishes += trial.iterations - best.iterations
    best.iterations = trial.iterations
    if wins or tells_why or best.status == UNSUITED:
        best.status = trial.status
    if wins:
        step.wins += 1
        standing.is_contested = step.competes and self.players == 1
        standing.escapes += step.verdict == ESCAPE
        standing.budget = _SHARE * best.iterations + _ALLOWANCE
    if wins or is_closer:
        best.error = trial.error
        best.suspect = trial.suspect
        best.uneven = max(trial.uneven, step.natural)
        standing.is_stale = step.among != SUITED
        standing.is_pending = not self.copies
        _copy(address_of(trial) + costs, address_of(best) + costs, self.players)
        if self.copies:
            _copy(self.trial + 8 * self.size * i, self.best + 8 * self.size * i, self.size)


@inlined
def _copy(source: int, target: int, count: int) -> None:
    for k in range(count):
        floats_at(target)[k] = floats_at(source)[k]


def finish(self: Driver) -> None:
    """Write what the caller sees."""
    words = words_at(self.results)
    numbers = floats_at(self.results)
    batch = self.batch
    for i in range(self.first, self.last):
        standing, best, _ = line(self, i)
        status = DIVERGED if has_ray(best.status) else best.status
        is_open = best.status in (RUNNING, ITERATION_LIMIT, STALLED, DIVERGED, UNDEFINED_START)
        if is_open and self.max_iterations == 0 and best.iterations < self.most_iterations:
            status = _TIME_LIMIT
        status = NON_FINITE_INPUT if status == UNDEFINED_START else status
        status = STALLED if status == JUMPING else status
        words[i] = SOLVED_TO_ROUNDING if status == INEXACT else status
        words[batch + i] = best.iterations - standing.polishes
        words[2 * batch + i] = 0
        words[3 * batch + i] = _IS_INEXACT * (status == INEXACT) + _IS_SADDLE * (best.suspect > 0)
        numbers[4 * batch + i] = best.error
        for k in range(self.players):
            cost = floats_at(address_of(best))[OUTCOME_SIZE + k]
            numbers[5 * batch + self.players * i + k] = cost if abs(cost) < math.inf else 0.0


def start_compiling_driver() -> None:
    compile_kernel(_drive, (Driver,))


@functools.cache
def driver() -> Callable[[int], int]:
    return callable_kernel(_drive, Driver)
