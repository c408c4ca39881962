"""Moving instances between the job's tensors and the lanes."""

from typing import Any, NamedTuple

from ...solver._arithmetic import Value, Vector, inlined, where
from ...solver._constants import IDLE, RUNNING
from ...solver._records import Count, Output, PerInstance, Record
from ...solver._workspace import Workspace
from ._across import read_across, read_block, write_across, write_block
from ._job import REPORTED, Job
from ._lanes import any_lane, fetch_and_add, lane_of, rows_from, with_lane
from ._pointers import call, words_at
from ._records import Counter, Entry, Positions, Rows
from ._target import WIDTH

# What a function and a factorization are asked for. The first four are the stages of a tape.
ADMIT, EVALUATE, DIFFERENTIATE, COMPLETE, MULTIPLY, FACTORIZE, COUNT, KEEP, SOLVE, PIVOT = range(10)
_STATUS, _ITERATIONS, _ERROR, _UNEVEN, _SUSPECT, _OBJECTIVES = range(0, 8 * 6, 8)  # in an `Outcome`
_REPORT_WIDTH = len(REPORTED)
_MANY, _MOST_CLAIMED = 64, 32  # groups


class Transfers(Workspace):
    job: Job
    lane_count: Count
    # The address of each one's code, and of its record.
    function: Entry
    function_state: Count
    factorization: Entry
    factorization_state: Count
    slots: Rows  # the function's values, with z first
    whole: Output  # what the job receives: all of z, which is longer than ours if that is folded
    whole_size: Count
    own_rows: Positions  # where our variables are in it
    costs: Output
    cost_count: Count
    block: Rows  # `WIDTH` of them, on their way out
    instance: PerInstance  # or the batch's size, for none
    live: PerInstance  # the lanes whose results are wanted
    group: Counter  # the first member held
    claimed: Counter  # where this thread's share of the queue ends
    column: Counter
    newcomers: Counter
    idle_passes: Counter
    admission_cost: Count  # starting newcomers occupies every lane, so lanes idle this long first

    def refill(self) -> bool:
        """A finished lane takes the next instance, so a hard instance holds up nobody."""
        self.job.passes_left -= 1
        if self.job.passes_left < 0:
            return False
        self.newcomers = 0
        self.fresh = 0.0 * self.ones
        self.live = where(self.status == RUNNING, 1.0, 0.0)
        for lane in range(self.lane_count):
            self.idle_passes += lane_of(self.status, lane) != RUNNING
        if self.idle_passes < self.admission_cost and any_lane(self.status == RUNNING):
            return True
        self.idle_passes = 0
        free = self.status != RUNNING
        _hand_in(self, free & (self.status != IDLE))
        for lane in range(self.lane_count):
            if lane_of(self.status, lane) != RUNNING:
                _place(self, lane, fetch_and_add(self.job.queue, 1))
        self.status = where(free, IDLE, self.status)
        fresh = free & (self.instance < self.job.batch)
        if any_lane(fresh):
            self.fresh = where(fresh, 1.0, 0.0)
            self.newcomers = 1
            _admit(self, fresh)
            self.live = where(fresh | (self.status == RUNNING), 1.0, 0.0)
        return any_lane(self.status != IDLE)

    def admitted(self) -> bool:
        return self.newcomers > 0

    def next_group(self) -> bool:
        _hand_in(self, self.status != IDLE)
        self.status = IDLE * self.ones
        self.column = 0
        if not _take_group(self):
            return False
        _admit(self, self.instance < self.job.batch)
        return True

    def next_columns(self, rhs: Vector) -> bool:
        job = self.job
        held = self.instance < job.batch
        column_bytes = 8 * job.batch * self.n
        if self.column > 0:
            _write_rows(
                self, job.solutions + (self.column - 1) * column_bytes, self.dz, 0, self.n, held
            )
        if self.column < job.column_count:
            _read_rows(self, job.columns + self.column * column_bytes, rhs, held)
        self.column += 1
        return self.column <= job.column_count

    def report(self) -> None:
        for lane in range(self.lane_count if self.job.history_size else 0):
            line = int(lane_of(self.steps, lane)) - 1
            first = words_at(self.job.members)[0]
            watched = (
                lane_of(self.instance, lane) == first and lane_of(self.status, lane) == RUNNING
            )
            if watched and 0 <= line < self.job.history_size:
                values = (
                    self.iterations,
                    self.error,
                    self.barrier,
                    self.step_length,
                    self.regularization,
                )
                for j in range(_REPORT_WIDTH):
                    self.job.history[_REPORT_WIDTH * line + j] = lane_of(values[j], lane)


class Evaluation(NamedTuple):
    """The program that runs a bare tape."""

    stage_count: int
    output_count: int
    scaled: bool = False

    @property
    def state_class(self) -> type[Record]:
        return Record

    def run(self, ws: Any) -> None:
        wanted = ws.job.outputs
        while _take_group(ws):
            held = ws.instance < ws.job.batch
            ws.live = where(held, 1.0, 0.0)
            for stage in range(self.stage_count):
                ask_function(ws, stage, ws.z, ws.z, 0)
            for j in range(0, 3 * self.output_count, 3):
                _write_rows(ws, wanted[j], ws.whole, wanted[j + 2], wanted[j + 1], held)


@inlined
def ask_function(ws: Transfers, verb: int, vector: Vector, result: Vector, options: int) -> None:
    call(ws.function, (ws.function_state, ws, verb, vector, result, options))


@inlined
def ask_factorization(ws: Transfers, verb: int, vector: Vector, options: int) -> None:
    call(ws.factorization, (ws.factorization_state, ws, verb, vector, options))


@inlined
def _place(ws: Transfers, lane: int, member: int) -> None:
    instance = member if member < ws.job.count else ws.job.batch
    if ws.job.members and member < ws.job.count:
        instance = words_at(ws.job.members)[member]
    ws.instance = with_lane(ws.instance, lane, float(instance))


def _take_group(ws: Transfers) -> bool:
    """Put the next members in the lanes. Returns whether there are any, unless it must pause."""
    job = ws.job
    if job.passes_left <= 0:
        job.passes_left = -1
        return False
    job.passes_left = max(job.passes_left - 4 - job.column_count, 0)
    ws.group += ws.lane_count
    if ws.group >= ws.claimed:  # while many are left, threads keep to their own stretch of memory
        groups = min(max((job.count - job.queue[0]) // (_MANY * ws.lane_count), 1), _MOST_CLAIMED)
        ws.group = fetch_and_add(job.queue, groups * ws.lane_count)
        ws.claimed = ws.group + groups * ws.lane_count
    for lane in range(ws.lane_count):
        _place(ws, lane, ws.group + lane)
    if ws.group >= job.count:
        ws.claimed = 0
    return ws.group < job.count


def _admit(ws: Transfers, mask: Value) -> None:
    job = ws.job
    offsets = ws.job.stride * ws.instance
    ws.status = read_across(job.outcomes + _STATUS, offsets, mask, ws.status)
    ws.iterations = read_across(job.outcomes + _ITERATIONS, offsets, mask, ws.iterations)
    if ws.has_start:
        _read_rows(ws, job.source, ws.z, mask)
    if job.units:
        _read_rows(ws, job.units, ws.unit_z, mask)
        _read_rows(ws, job.units + 8 * job.batch * ws.whole_size, ws.unit_f, mask)
    elif ws.scaled:
        for i in range(ws.n):
            ws.unit_z[i] = where(mask, 1.0, ws.unit_z[i])
            ws.unit_f[i] = where(mask, 1.0, ws.unit_f[i])
    ws.live = where(mask, 1.0, 0.0)
    ask_function(ws, ADMIT, ws.z, ws.z, 0)
    ask_factorization(ws, ADMIT, ws.z, 0)


def _hand_in(ws: Transfers, mask: Value) -> None:
    mask = mask & (ws.instance < ws.job.batch)  # whatever status a rule has given an empty lane
    at = ws.job.outcomes
    offsets = ws.job.stride * ws.instance
    write_across(at + _STATUS, offsets, mask, ws.status)
    if ws.job.column_count == 0 and any_lane(mask):
        write_across(at + _ITERATIONS, offsets, mask, ws.iterations)
        write_across(at + _ERROR, offsets, mask, ws.error)
        write_across(at + _UNEVEN, offsets, mask, ws.uneven)
        write_across(at + _SUSPECT, offsets, mask, ws.suspect)
        for k in range(1 if ws.quadratic else ws.cost_count):
            value = ws.objective if ws.quadratic else ws.costs[k]
            write_across(at + _OBJECTIVES + 8 * k, offsets, mask, value)
        if ws.whole_size > ws.n:
            ask_function(ws, COMPLETE, ws.z, ws.z, 0)
        _write_rows(ws, ws.job.target, ws.whole, 0, ws.whole_size, mask)


def _read_rows(ws: Transfers, address: int, rows: Vector, mask: Value) -> None:
    offsets = ws.whole_size * ws.instance
    in_blocks = ws.n // WIDTH * WIDTH if ws.whole_size == ws.n else 0
    for i in range(0, in_blocks, WIDTH):
        read_block(address + 8 * i, offsets, mask, rows_from(rows, i))
    for i in range(in_blocks, ws.n):
        rows[i] = read_across(address + 8 * ws.own_rows[i], offsets, mask, rows[i])


def _write_rows(
    ws: Transfers, address: int, rows: Vector, first: int, size: int, mask: Value
) -> None:
    offsets = size * ws.instance
    in_blocks = size // WIDTH * WIDTH
    for i in range(0, in_blocks, WIDTH):
        for k in range(WIDTH):
            ws.block[k] = rows[first + i + k]
        write_block(address + 8 * i, offsets, mask, ws.block)
    for i in range(in_blocks, size):
        write_across(address + 8 * i, offsets, mask, rows[first + i])
