"""Moving instances between the job's tensors and the lanes."""

from typing import Any

from ...solver._arithmetic import Value, portable, where
from ...solver._job import REPORTED
from ...solver._workspace import IDLE, RUNNING
from ._across import read_across, read_eight, write_across, write_eight
from ._lanes import WIDTH, any_lane, fetch_and_add, lane_of, rows_from, with_lane
from ._parts import ADMIT, COMPLETE, perform
from ._state import State

REPORT_WIDTH = len(REPORTED)
_MANY, _MOST_CLAIMED = 64, 32  # groups


@portable
def refill(ws: State) -> bool:
    """A finished lane takes the next instance, so a hard instance holds up nobody."""
    ws.fuel -= 1
    if ws.fuel < 0:
        return False
    ws.newcomers = 0
    ws.fresh = 0.0
    ws.live = where(ws.status == RUNNING, 1.0, 0.0)
    for lane in range(ws.lane_count):
        ws.idle_passes += lane_of(ws.status, lane) != RUNNING
    if ws.idle_passes < ws.admission_cost and any_lane(ws.status == RUNNING):
        return True
    ws.idle_passes = 0
    free = ws.status != RUNNING
    _hand_in(ws, free & (ws.status != IDLE))
    for lane in range(ws.lane_count):
        if lane_of(ws.status, lane) != RUNNING:
            ws.instance = with_lane(ws.instance, lane, float(fetch_and_add(ws.queue, 1)))
    ws.status = where(free, IDLE, ws.status)
    fresh = free & (ws.instance < ws.batch)
    if any_lane(fresh):
        ws.fresh, ws.newcomers = where(fresh, 1.0, 0.0), 1
        _admit(ws, fresh)
        ws.live = where(fresh | (ws.status == RUNNING), 1.0, 0.0)
    return any_lane(ws.status != IDLE)


@portable
def next_group(ws: State) -> bool:
    _hand_in(ws, ws.status != IDLE)
    ws.status = IDLE
    if ws.fuel <= 0:
        ws.fuel = -1
        return False
    ws.fuel = max(ws.fuel - 4 - ws.column_count, 0)
    ws.column = 0
    if not take_group(ws):
        return False
    _admit(ws, ws.instance < ws.batch)
    return True


@portable
def take_group(ws: State) -> bool:
    """Number the lanes with the next eight instances. Returns whether there are any."""
    ws.group += ws.lane_count
    if ws.group >= ws.claimed:  # while many are left, threads keep to their own stretch of memory
        groups = min(max((ws.batch - ws.queue[0]) // (_MANY * ws.lane_count), 1), _MOST_CLAIMED)
        ws.group = fetch_and_add(ws.queue, groups * ws.lane_count)
        ws.claimed = ws.group + groups * ws.lane_count
    for lane in range(ws.lane_count):
        ws.instance = with_lane(ws.instance, lane, float(ws.group + lane))
    return ws.group < ws.batch


@portable
def next_columns(ws: State) -> bool:
    held, column_bytes = ws.instance < ws.batch, 8 * ws.batch * ws.n
    if ws.column > 0:
        _write_rows(ws, ws.job_solutions + (ws.column - 1) * column_bytes, ws.dz, held)
    if ws.column < ws.column_count:
        _read_rows(ws, ws.job_columns + ws.column * column_bytes, ws.rhs, held)
    ws.column += 1
    return ws.column <= ws.column_count


@portable
def _admit(ws: State, mask: Value) -> None:
    for lane in range(ws.lane_count):
        if lane_of(where(mask, 1.0, 0.0), lane):
            instance = int(lane_of(ws.instance, lane))
            ws.status = with_lane(ws.status, lane, float(ws.job_status[instance]))
            ws.iterations = with_lane(ws.iterations, lane, float(ws.job_iterations[instance]))
    if ws.has_start:
        _read_rows(ws, ws.job_z, ws.z, mask)
    if ws.job_units:
        _read_rows(ws, ws.job_units, ws.unit_z, mask)
        _read_rows(ws, ws.job_units + 8 * ws.batch * ws.job_size, ws.unit_f, mask)
    elif ws.scaled:
        for i in range(ws.n):
            ws.unit_z[i] = where(mask, 1.0, ws.unit_z[i])
            ws.unit_f[i] = where(mask, 1.0, ws.unit_f[i])
    ws.live = ws.chosen = where(mask, 1.0, 0.0)
    perform(ws, ws.function, ADMIT, ws.z, ws.z, 0)
    perform(ws, ws.algebra, ADMIT, ws.z, ws.z, 0)


@portable
def _hand_in(ws: State, mask: Value) -> None:
    mask = mask & (ws.instance < ws.batch)  # whatever status a rule has given an empty lane
    for lane in range(ws.lane_count):
        if lane_of(where(mask, 1.0, 0.0), lane):
            instance = int(lane_of(ws.instance, lane))
            ws.job_status[instance] = int(lane_of(ws.status, lane))
            if ws.column_count == 0:
                ws.job_iterations[instance] = int(lane_of(ws.iterations, lane))
                ws.job_residual[instance] = lane_of(ws.error, lane)
                ws.job_uneven[instance] = lane_of(ws.uneven, lane)
                ws.job_bent[instance] = lane_of(ws.bent, lane)
    if ws.column_count == 0 and any_lane(mask):
        for k in range(ws.objective_count):
            value = ws.objective if ws.quadratic else ws.costs[k]
            write_across(ws.job_objectives + 8 * k, ws.objective_count * ws.instance, mask, value)
        if ws.job_size > ws.n:
            perform(ws, ws.function, COMPLETE, ws.z, ws.z, 0)
        _write_rows(ws, ws.job_z, ws.whole, mask)


@portable
def _read_rows(ws: State, address: int, rows: Any, mask: Value) -> None:
    offsets = ws.job_size * ws.instance
    in_blocks = ws.n // WIDTH * WIDTH if ws.job_size == ws.n else 0
    for i in range(0, in_blocks, WIDTH):
        read_eight(address + 8 * i, offsets, mask, rows_from(rows, i))
    for i in range(in_blocks, ws.n):
        rows[i] = read_across(address + 8 * ws.job_rows[i], offsets, mask, rows[i])


@portable
def _write_rows(ws: State, address: int, rows: Any, mask: Value) -> None:
    offsets, in_blocks = ws.job_size * ws.instance, ws.job_size // WIDTH * WIDTH
    for i in range(0, in_blocks, WIDTH):
        for k in range(WIDTH):
            ws.block[k] = rows[i + k]
        write_eight(address + 8 * i, offsets, mask, ws.block)
    for i in range(in_blocks, ws.job_size):
        write_across(address + 8 * i, offsets, mask, rows[i])


@portable
def report(ws: State) -> None:
    if ws.history_size == 0:
        return
    for lane in range(ws.lane_count):
        line = int(lane_of(ws.steps, lane)) - 1
        watched = lane_of(ws.instance, lane) == 0.0 and lane_of(ws.status, lane) == RUNNING
        if watched and 0 <= line < ws.history_size:
            values = (ws.iterations, ws.error, ws.barrier, ws.step_length, ws.damping)
            for j in range(REPORT_WIDTH):
                ws.history[REPORT_WIDTH * line + j] = lane_of(values[j], lane)
