"""F and its Jacobian from a tape: as a native backend's function, and by themselves."""

import array
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...compat._team import TEAM
from ...compiler._problem import LIMITS
from ...compiler.ir._kernels import Indices, distinct
from ...compiler.tapes._tape import Tape
from ...solver._arithmetic import Value, inlined, where
from ...solver._constants import NON_FINITE_INPUT
from ...solver._records import Count
from .._structure import STEEPEST, Structure
from ..native._across import read_across
from ..native._job import Job
from ..native._lanes import Pointer
from ..native._llvm import Effort
from ..native._machine import Machine
from ..native._records import Offsets, Positions, Rows, Weights
from ..native._tables import Context, new_tensor, places, take_context
from ..native._target import WIDTH
from ..native._transfers import ADMIT, COMPLETE, DIFFERENTIATE, EVALUATE, Evaluation
from ..native._workspace import NativeWorkspace
from ._interpreter import Interpreter, run_stage

_MOST_UNREAD = 4096
_OUTPUTS_BY_STAGE = LIMITS, ("f", "costs"), (), ("whole",)


class TapedFunction(Interpreter):
    effort = Effort.LEAN
    input_slots: Positions  # the first of each
    loaded_starts: Positions  # for each input, its part of `loaded_slots`
    loaded_slots: Positions
    is_checked: Positions  # for each input, whether a NaN in it fails the instance
    store_count: Count
    stores: Positions  # the inputs that hold matrices
    # The Jacobian, by rows.
    jacobian_slots: Offsets
    row_starts: Positions
    columns: Offsets
    steep_count: Count
    steep_slots: Positions  # its entries that may be infinite
    # Of each hidden unknown: the row that defines it, and its entry there.
    definitions: Positions
    definition_signs: Weights
    extended: Rows  # a product's vector or result, with those unknowns

    # With one lane each output must be adjacent, so every stage copies its own to further slots.
    copy_starts: Positions  # for each stage, its part of `copied`
    copied: Offsets
    first_copy: Count

    def __init__(self, tape: Tape, first_input: int, checked: Indices, lane_count: int) -> None:
        """`checked` has the slots to look for NaN in."""
        super().__init__(tape, first_input, lane_count)
        self.slot_count = tape.slot_count
        self.outputs = tape.outputs
        self.work = tape.work
        self.constants = tape.first_constant, tape.constants
        self.input_slots = np.cumsum([0, *tape.input_sizes])[first_input:]
        loaded = distinct(np.r_[tape.inputs_read(), checked])
        self.loaded_slots = loaded[loaded >= self.input_slots[0]]
        self.loaded_starts = np.searchsorted(self.loaded_slots, self.input_slots)
        self.is_checked = np.diff(np.searchsorted(checked, self.input_slots)).clip(max=1)
        self.stores = [self.first_store + store for store in tape.stores()]
        self.store_count = len(self.stores)

    def make_outputs_adjacent(self) -> None:
        self.outputs = outputs = dict(self.outputs)
        self.first_copy = self.slot_count
        self.copy_starts = [0]
        self.copied = []
        for names in _OUTPUTS_BY_STAGE:
            for name in filter(outputs.__contains__, names):
                self.copied.extend(outputs[name].tolist())
                outputs[name] = self.slot_count + np.arange(len(outputs[name]))
                self.slot_count += len(outputs[name])
            self.copy_starts.append(len(self.copied))

    def run(self, ws: NativeWorkspace, stage: int) -> None:
        run_stage(self, ws, stage)
        if ws.lane_count == 1:
            for k in range(self.copy_starts[stage], self.copy_starts[stage + 1]):
                ws.slots[self.first_copy + k] = ws.slots[self.copied[k]]

    def admit(self, ws: NativeWorkspace) -> None:
        """Load what the tape reads into the live lanes, and fail those with a checked NaN."""
        mask = ws.live > 0.0
        inputs = ws.job.inputs
        has_nan = mask & ~mask
        for j in range(self.input_count):
            start = inputs[2 * j] - 8 * self.input_slots[j]
            offsets = inputs[2 * j + 1] * ws.instance
            for k in range(self.loaded_starts[j], self.loaded_starts[j + 1]):
                slot = self.loaded_slots[k]
                ws.slots[slot] = value = read_across(
                    start + 8 * slot, offsets, mask, ws.slots[slot]
                )
                if self.is_checked[j]:
                    has_nan = has_nan | (value != value)
        ws.status = where(mask & has_nan, NON_FINITE_INPUT, ws.status)
        self.own_matrices = 0
        for k in range(self.store_count):
            self.own_matrices |= inputs[2 * self.stores[k] + 1]
        self.run(ws, ADMIT)

    def evaluate(self, ws: NativeWorkspace) -> None:
        self.run(ws, EVALUATE)
        ws.cost = 0.0 * ws.ones
        for player in range(ws.cost_count):
            if ws.leader < 0 or ws.leader == player:
                ws.cost += ws.costs[player]

    def differentiate(self, ws: NativeWorkspace) -> None:
        self.run(ws, DIFFERENTIATE)
        for e in range(self.steep_count):
            slope = ws.slots[self.steep_slots[e]]
            slope = where(slope == math.inf, STEEPEST, where(slope == -math.inf, -STEEPEST, slope))
            ws.slots[self.steep_slots[e]] = slope

    def multiply(
        self,
        ws: NativeWorkspace,
        vector: Pointer,
        result: Pointer,
        transposed: bool,
        absolute: bool,
    ) -> None:
        if absolute:
            _multiply(self, ws, vector, result, transposed, True)
        else:
            _multiply(self, ws, vector, result, transposed, False)

    def complete(self, ws: NativeWorkspace) -> None:
        self.run(ws, COMPLETE)


def checked_inputs(tape: Tape, may_be_nan: Sequence[int]) -> Indices:
    """The slots in which a NaN is reported: all that are read, and small inputs'."""
    is_whole = np.array(tape.input_sizes) <= _MOST_UNREAD
    is_whole[[1 + store for store in tape.stores()]] = False
    is_checked = np.repeat(is_whole, tape.input_sizes)
    is_checked[tape.inputs_read()] = True
    is_exempt = [True, *(i in may_be_nan for i in range(len(tape.input_sizes) - 1))]  # z is first
    return np.flatnonzero(is_checked & ~np.repeat(is_exempt, tape.input_sizes))


def taped_function(structure: Structure, lane_count: int = WIDTH) -> TapedFunction:
    problem = structure.compiled
    order = structure.extended.n
    n = problem.size
    tape = problem.tape
    assert tape is not None and problem.pattern is not None
    own = TapedFunction(tape, 1, checked_inputs(tape, problem.may_be_nan), lane_count)
    if lane_count == 1:
        own.make_outputs_adjacent()
    rows, own.columns = problem.pattern
    slots = tape.outputs["jacobian"]
    own.jacobian_slots = slots
    own.row_starts = np.searchsorted(rows, np.arange(order + 1))
    own.definitions = structure.definitions
    own.definition_signs = structure.definition_signs
    own.extended = order * (order > n)
    own.steep_slots = (
        slots[np.isin(slots, tape.written(2), kind="table")] if tape.is_steep else slots[:0]
    )
    own.steep_count = len(own.steep_slots)
    return own


@inlined
def _multiply(
    own: TapedFunction,
    ws: NativeWorkspace,
    vector: Pointer,
    result: Pointer,
    transposed: bool,
    absolute: bool,
) -> None:
    """Hidden unknowns are solved for by substitution, which gives the true Jacobian's product."""
    n = ws.n
    hidden = ws.order - ws.n
    if transposed:
        sums = own.extended if hidden else result
        for i in range(ws.order):
            sums[i] = 0.0
        for i in range(n):
            _add_row(own, ws, i, vector[i], sums, absolute)
        for k in range(hidden - 1, -1, -1):
            weight = -own.definition_signs[k] * sums[n + k]
            _add_row(own, ws, own.definitions[k], weight, sums, absolute)
        for i in range(n if hidden else 0):
            result[i] = sums[i]
    else:
        given = own.extended if hidden else vector
        for i in range(n if hidden else 0):
            given[i] = vector[i]
        for k in range(hidden):
            given[n + k] = 0.0
            value = _row_times(own, ws, own.definitions[k], given, absolute)
            given[n + k] = -own.definition_signs[k] * value
        for i in range(n):
            result[i] = _row_times(own, ws, i, given, absolute)


@inlined
def _add_row(
    own: TapedFunction, ws: NativeWorkspace, i: int, weight: Value, sums: Pointer, absolute: bool
) -> None:
    for e in range(own.row_starts[i], own.row_starts[i + 1]):
        term = ws.slots[own.jacobian_slots[e]] * weight
        sums[own.columns[e]] += abs(term) if absolute else term


@inlined
def _row_times(
    own: TapedFunction, ws: NativeWorkspace, i: int, x: Pointer, absolute: bool
) -> Value:
    value = 0.0 * ws.ones
    for e in range(own.row_starts[i], own.row_starts[i + 1]):
        term = ws.slots[own.jacobian_slots[e]] * x[own.columns[e]]
        value += abs(term) if absolute else term
    return value


class TapeRunner:
    """Evaluates a tape on a batch of CPU tensors."""

    bytes_per_instance = 0  # its slots belong to the threads

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._contexts: list[Context] = []
        sizes = [len(slots) for slots in tape.outputs.values()]
        stretches = zip(np.cumsum([0, *sizes]).tolist(), sizes, strict=False)
        self._outputs = dict(zip(tape.outputs, stretches, strict=True))
        slots = np.concatenate([[], *tape.outputs.values()])
        loaded = tape.inputs_read()
        function = TapedFunction(tape, 0, loaded[:0], WIDTH)
        ws = NativeWorkspace()
        function.outputs = {"whole": slots}
        ws.lane_count = WIDTH
        ws.order = ws.n = ws.m = 0
        self._machine = Machine(ws, function, None, WIDTH * (len(loaded) + len(slots)))
        self._machine.kernel(Evaluation(0, 0))

    def prepare(self, names: Sequence[str]) -> None:
        """One kernel serves all outputs."""

    def __call__(
        self, inputs: Sequence[Tensor], names: Sequence[str], stages: int = 3
    ) -> list[Tensor]:
        """The named outputs, after `stages` stages. Inputs may have any shape."""
        batch = inputs[0].numel() // self.tape.input_sizes[0]
        words = array.array("q", (0, 0, *places(batch, inputs, self.tape.input_sizes)))
        first_output = len(words)
        results = []
        for start, size in map(self._outputs.__getitem__, names):
            results.append(new_tensor((batch, size)))
            words.extend((results[-1].data_ptr(), size, start))
        queue = words.buffer_info()[0]
        context = take_context(Job, self._contexts)
        context.job.fill(
            batch=batch,
            count=batch,
            threads=torch.get_num_threads(),
            team=TEAM.entry(inputs[0].numel()),
            queue=queue,
            inputs=queue + 16,
            outputs=queue + 8 * first_output,
        )
        self._machine.launcher(Evaluation(stages, len(names)), context).run(context)
        self._contexts.append(context)
        return results
