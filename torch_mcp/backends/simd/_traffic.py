"""Moving instances between the job's tensors and the lanes."""

from typing import Any

from ...solver._arithmetic import portable
from ...solver._job import REPORTED
from ...solver._workspace import IDLE, NON_FINITE_INPUT, RUNNING
from ._interpreter import run_stage
from ._lanes import WIDTH, any_lane, fetch_and_add, floats_at, floats_of, lane_of, with_lane
from ._state import State

REPORT_WIDTH = len(REPORTED)
# Starting newcomers takes all eight lanes part of a pass, so lanes idle this long in all first.
_COST_OF_ADMISSION = 5


@portable
def refill(ws: State) -> bool:
    """A finished lane takes the next instance, so a hard instance holds up nobody."""
    ws.fuel -= 1
    if ws.fuel < 0:
        return False
    ws.newcomers = 0
    ws.fresh = 0.0
    for lane in range(WIDTH):
        ws.idle_passes += lane_of(ws.status, lane) != RUNNING
    if ws.idle_passes < _COST_OF_ADMISSION and any_lane(ws.status == RUNNING):
        return True
    ws.idle_passes = 0
    for lane in range(WIDTH):
        status = lane_of(ws.status, lane)
        if status == RUNNING:
            continue
        if status != IDLE:
            _hand_in(ws, lane)
        instance = fetch_and_add(ws.queue, 1) if ws.queue[0] < ws.batch else ws.batch
        _admit(ws, lane, instance)
        if instance < ws.batch:
            ws.fresh = with_lane(ws.fresh, lane, 1.0)
            ws.newcomers += 1
    if ws.newcomers > 0:
        run_stage(ws, 0)
    return any_lane(ws.status != IDLE)


@portable
def next_group(ws: State) -> bool:
    for lane in range(WIDTH):
        if lane_of(ws.status, lane) != IDLE:
            _hand_in(ws, lane)
    ws.status = IDLE
    ws.fuel -= 4 + ws.column_count
    if ws.fuel < 0 and ws.group >= 0:
        ws.group = -1
        return False
    ws.group = fetch_and_add(ws.queue, WIDTH)
    ws.column = 0
    if ws.group >= ws.batch:
        ws.fuel = 0
        return False
    for lane in range(WIDTH):
        _admit(ws, lane, ws.group + lane)
    run_stage(ws, 0)
    return True


@portable
def next_columns(ws: State) -> bool:
    for lane in range(min(WIDTH, ws.batch - ws.group)):
        start = (ws.column * ws.batch + ws.group + lane) * ws.n
        if ws.column > 0:
            _write_lane(ws.job_columns, start - ws.batch * ws.n, ws.dz, lane, ws.n)
        if ws.column < ws.column_count:
            read_lane(ws.job_columns, start, ws.rhs, 0, lane, ws.n)
    ws.column += 1
    return ws.column <= ws.column_count


@portable
def _admit(ws: State, lane: int, instance: int) -> None:
    status = IDLE
    if instance < ws.batch:
        has_nan = load_inputs(ws, lane, instance)
        status = NON_FINITE_INPUT if has_nan else float(ws.job_status[instance])
        if ws.has_start:
            read_lane(ws.job_z, instance * ws.n, ws.z, 0, lane, ws.n)
        ws.instance = with_lane(ws.instance, lane, float(instance))
        ws.iterations = with_lane(ws.iterations, lane, float(ws.job_iterations[instance]))
    ws.status = with_lane(ws.status, lane, status)


@portable
def _hand_in(ws: State, lane: int) -> None:
    instance = int(lane_of(ws.instance, lane))
    ws.job_status[instance] = int(lane_of(ws.status, lane))
    if ws.column_count == 0:
        _write_lane(ws.job_z, instance * ws.n, ws.z, lane, ws.n)
        ws.job_iterations[instance] = int(lane_of(ws.iterations, lane))
        ws.job_residual[instance] = lane_of(ws.error, lane)


@portable
def load_inputs(ws: State, lane: int, instance: int) -> bool:
    """Returns whether any is NaN."""
    has_nan = False
    for j in range(ws.input_count):
        source, stride = floats_at(ws.inputs[4 * j]), ws.inputs[4 * j + 1]
        size, slot = ws.inputs[4 * j + 2], ws.inputs[4 * j + 3]
        has_nan |= read_lane(source, instance * stride, ws.slots, slot, lane, size)
    return has_nan


@portable
def read_lane(source: Any, start: int, rows: Any, first_row: int, lane: int, count: int) -> bool:
    floats = floats_of(rows)
    has_nan = False
    for i in range(count):
        value = source[start + i]
        floats[WIDTH * (first_row + i) + lane] = value
        has_nan |= value != value
    return has_nan


@portable
def _write_lane(destination: Any, start: int, rows: Any, lane: int, count: int) -> None:
    floats = floats_of(rows)
    for i in range(count):
        destination[start + i] = floats[WIDTH * i + lane]


@portable
def report(ws: State) -> None:
    if ws.history_size == 0:
        return
    for lane in range(WIDTH):
        line = int(lane_of(ws.steps, lane)) - 1
        watched = lane_of(ws.instance, lane) == 0.0 and lane_of(ws.status, lane) == RUNNING
        if watched and 0 <= line < ws.history_size:
            values = (ws.iterations, ws.error, ws.barrier, ws.step_length, ws.damping)
            for j in range(REPORT_WIDTH):
                ws.history[REPORT_WIDTH * line + j] = lane_of(values[j], lane)
