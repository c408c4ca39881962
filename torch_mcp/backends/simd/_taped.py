"""F and its Jacobian from a tape: as a native backend's function, and by themselves."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ...compiler._folding import Folded
from ...compiler._form import LIMITS, Form
from ...compiler._routine import Indices
from ...compiler._tape import Tape
from ...solver._arithmetic import portable, where
from ...solver._workspace import NON_FINITE_INPUT
from .._structure import JOB_FIELDS, STEEPEST
from ._across import read_across, write_across
from ._interpreter import run_stage
from ._kernels import kernel
from ._lanes import WIDTH
from ._linker import link
from ._machine import Machine
from ._maps import describe_maps
from ._parts import (
    ABSOLUTE,
    ADMIT,
    DIFFERENTIATE,
    EVALUATE,
    MULTIPLY,
    TRANSPOSED,
    Part,
    inlined,
    perform,
)
from ._state import Memory, State
from ._traffic import take_group

_NO_OPTIONS = (0,) * len(JOB_FIELDS)


def taped_function(form: Form) -> Part:
    n, tape = form.size, form.tape
    assert tape is not None and form.pattern is not None
    (rows, columns), slots = form.pattern, tape.outputs["jacobian"]
    varying = np.intersect1d(slots, tape.written(2)) if tape.is_steep else slots[:0]
    constants: dict[str, Any] = {
        **{name: tape.outputs[name] for name in ("f", "costs", *LIMITS)},
        "cost_count": len(tape.outputs["costs"]),
        "jacobian_slots": slots,
        "row_starts": np.searchsorted(rows, np.arange(n + 1)),
        "columns": columns,
        "varying_slots": varying,
        "varying_count": len(varying),
    }
    if isinstance(form, Folded):
        whole = tape.outputs["whole"]
        constants |= {"whole": whole, "job_size": len(whole), "job_rows": form.kept}
    # Every other entry is loaded, read or not, so that a NaN in it is reported.
    in_matrices = np.isin(np.arange(-1, len(tape.input_sizes) - 1), list(tape.stores()))
    loaded = np.flatnonzero(np.repeat(~in_matrices, tape.input_sizes))
    if tape.maps:
        loaded = np.union1d(loaded, tape.inputs_read())
    return _tape_part(tape, 1, loaded[n:], constants)


def _tape_part(tape: Tape, first_input: int, loaded: Indices, constants: dict[str, Any]) -> Part:
    """A call brings the tape's inputs from `first_input` on, for the `loaded` slots."""
    starts = np.cumsum([0, *tape.input_sizes])[first_input:]
    code, first_store = [link(m.routine) for m in tape.maps], tape.first_store - first_input
    constants = {
        **constants,
        **{name: getattr(tape, name) for name in ("instructions", "runs", "stages", "terms")},
        **describe_maps(tape.maps, [routine.address for routine in code]),
        "pool": tape.pool.ctypes.data,
        "first_store": first_store,
        "store_count": len(tape.stores()),
        "stores": [first_store + store for store in tape.stores()],
        "term_ranges": tape.instructions,
        "input_count": len(starts) - 1,
        "input_slots": starts,
        "loaded_slots": loaded,
        "loaded_starts": np.searchsorted(loaded, starts),
    }
    work = max((sum(m.routine.sizes) for m in tape.maps), default=0)
    lengths = {"slots": tape.slot_count, "map_work": work, "matrices": len(starts)}
    first_slots = tape.first_constant, tape.constants
    return Part(
        tape_run, constants, lengths, tape.work, first_slots=first_slots, holds=(tape, code)
    )


def tape_run(ws: State, verb: int, vector: Any, result: Any, options: int) -> None:
    if verb == MULTIPLY:
        if options & ABSOLUTE:
            _multiply(ws, vector, result, options & TRANSPOSED, True)
        else:
            _multiply(ws, vector, result, options & TRANSPOSED, False)
        return
    if verb == ADMIT:
        _load_inputs(ws)
    run_stage(ws, verb)
    if verb == EVALUATE:
        cost = 0.0 * ws.ones
        for player in range(ws.cost_count):
            cost += ws.costs[player]
        ws.cost = cost
    elif verb == DIFFERENTIATE:
        for e in range(ws.varying_count):
            slope = ws.slots[ws.varying_slots[e]]
            slope = where(slope == math.inf, STEEPEST, where(slope == -math.inf, -STEEPEST, slope))
            ws.slots[ws.varying_slots[e]] = slope


@portable
def _load_inputs(ws: State) -> None:
    """Load what the tape reads into the live lanes, and fail those where an entry is NaN."""
    mask = ws.live > 0.0
    has_nan = mask & ~mask
    for j in range(ws.input_count):
        address, offsets = (
            ws.inputs[2 * j] - 8 * ws.input_slots[j],
            ws.inputs[2 * j + 1] * ws.instance,
        )
        for k in range(ws.loaded_starts[j], ws.loaded_starts[j + 1]):
            slot = ws.loaded_slots[k]
            value = read_across(address + 8 * slot, offsets, mask, ws.slots[slot])
            ws.slots[slot] = value
            has_nan = has_nan | (value != value)
    ws.status = where(mask & has_nan, NON_FINITE_INPUT, ws.status)
    ws.own_matrices = 0
    for k in range(ws.store_count):
        ws.own_matrices |= ws.inputs[2 * ws.stores[k] + 1]


@inlined
def _multiply(ws: State, vector: Any, result: Any, transposed: int, absolute: bool) -> None:
    slots, entries, starts, columns = ws.slots, ws.jacobian_slots, ws.row_starts, ws.columns
    if transposed:
        for i in range(ws.n):
            result[i] = 0.0
        for i in range(ws.n):
            value = vector[i]
            for e in range(starts[i], starts[i + 1]):
                term = slots[entries[e]] * value
                result[columns[e]] += abs(term) if absolute else term
    else:
        for i in range(ws.n):
            value = 0.0 * ws.ones
            for e in range(starts[i], starts[i + 1]):
                term = slots[entries[e]] * vector[columns[e]]
                value += abs(term) if absolute else term
            result[i] = value


class TapeRunner:
    """Evaluates a tape on a batch of CPU tensors."""

    bytes_per_instance = 0  # its slots belong to the threads

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        sizes = [len(slots) for slots in tape.outputs.values()]
        self._starts = dict(zip(tape.outputs, np.cumsum([0, *sizes]).tolist(), strict=False))
        slots = np.concatenate([np.zeros(0), *tape.outputs.values()])
        loaded = tape.inputs_read()
        part, traffic = _tape_part(tape, 0, loaded, {"output": slots}), len(loaded) + len(slots)
        self._machine = Machine(WIDTH, tape.input_sizes, [part], {}, {}, WIDTH * traffic)

    def __call__(
        self, inputs: Sequence[Tensor], names: Sequence[str], stages: int = 3
    ) -> list[Tensor]:
        """The named outputs, after `stages` stages. The first input sets the batch size."""
        batch = inputs[0].shape[0]
        results = [inputs[0].new_empty(batch, len(self.tape.outputs[name])) for name in names]
        table = [
            (r.data_ptr(), r.shape[1], self._starts[n]) for r, n in zip(results, names, strict=True)
        ]
        outputs = np.array(table, dtype=np.int64)
        request, memory = (stages, len(names)), Memory(outputs=outputs.ctypes.data)
        entry = kernel(_evaluation, request, WIDTH)
        places = self._machine.places(batch, inputs)
        self._machine.run(entry, request, _NO_OPTIONS, batch, places, memory)
        return results


def _evaluation(ws: State, request: tuple[int, int]) -> bool:
    (stage_count, output_count), wanted = request, ws.outputs
    for _ in range(ws.fuel):
        if not take_group(ws):
            return True
        held = ws.instance < ws.batch
        ws.live = where(held, 1.0, 0.0)
        for stage in range(stage_count):
            perform(ws, ws.function, stage, ws.z, ws.z, 0)
        for j in range(output_count):
            address, size, first = wanted[3 * j], wanted[3 * j + 1], wanted[3 * j + 2]
            for i in range(size):
                write_across(address + 8 * i, size * ws.instance, held, ws.output[first + i])
    return False
