"""Running a tape in a kernel, on inputs that are read where they lie."""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol, cast

import numpy as np

from ...compiler.ir._kernels import Indices
from ...compiler.tapes._tape import Tape
from ...kernels import _ir as ir
from ...kernels._language import Memory, alone, largest, scheduled, span
from ...kernels._memory import Array, LevelSchedule, Owner, Scalar
from ...kernels._operators import binary, constant
from ..codegen._instructions import operate
from ..native._pointers import floats_at
from ._lane_map import LaneMap
from ._routines import MapProgram
from ._tape_plan import PlacedMap, TapePlan

_OPERANDS = tuple(ir.Variable(name, Scalar.FLOAT) for name in "abc")


class Segment(Protocol):
    def run(self) -> None: ...


class Inputs:
    """Tensors with a row of floats for each instance. One that all share has a stride of 0."""

    def __init__(self, count: int, owner: Owner = ()) -> None:
        self.count = count
        self.owner = owner
        self.starts: Memory = Array("starts", count, owner, Scalar.WORD, is_hot=True)
        self.strides: Memory = Array("strides", count, owner, Scalar.WORD, is_hot=True)
        self.addresses: Memory = Array("addresses", count, owner, Scalar.WORD, is_hot=True)

    @property
    def parameters(self) -> tuple[tuple[ir.Variable, ...], ...]:
        """Of a kernel, for `receive`."""
        return ((ir.Variable("", Scalar.WORD),) * 2,) * self.count

    def receive(self, given: Sequence[tuple[int, int]]) -> None:
        with alone():
            for j, (start, stride) in enumerate(given):
                self.starts[j] = start
                self.strides[j] = stride

    def select(self, instance: int) -> None:
        for j in span(self.count):
            self.addresses[j] = self.starts[j] + 8 * self.strides[j] * instance

    def entry(self, j: int, position: int) -> float:
        return floats_at(self.addresses[j])[position]

    def store(self, j: int) -> Memory:
        """Input j as a vector."""
        return Store(self, j)


class Store:
    """One input, as a vector."""

    def __init__(self, inputs: Inputs, number: int) -> None:
        self.inputs = inputs
        self.number = number

    def __getitem__(self, position: int) -> float:
        return self.inputs.entry(self.number, position)


class Gathered:
    """Some slots, as a vector."""

    def __init__(self, slots: Memory, places: Indices) -> None:
        self.slots = slots
        self.places = places

    def __getitem__(self, position: int) -> float:
        return self.slots[self.places[position]]


class TapeProgram:
    def __init__(
        self, tape: Tape, plan: TapePlan, inputs: Inputs, owner: Owner = (),
        checked: Indices | None = None, has_lanes: bool = False,
    ) -> None:  # fmt: skip
        """`inputs` are the tape's last ones. `checked` has its slots of any to look for NaN in.
        With `has_lanes`, one thread takes a map's places several at a time.
        """
        self.inputs = inputs
        self.slots: Memory = Array("slots", plan.slot_count, owner)
        skipped = len(tape.input_sizes) - inputs.count
        starts = np.cumsum([0, *tape.input_sizes])[skipped:]
        is_input = plan.loaded < tape.first_constant
        self.constants = tape.constants[plan.loaded[~is_input] - tape.first_constant]
        read = plan.loaded[is_input]
        checked = read[:0] if checked is None else checked
        read = np.concatenate([read, np.setdiff1d(checked, read)])
        self.is_checked = np.diff(np.searchsorted(checked, starts)).clip(max=1)  # for each input
        self.loaded_count = int(is_input.sum())
        self.first_loaded = int(plan.loaded_slots[0]) if len(plan.loaded) else 0
        self.read_inputs = np.searchsorted(starts, read, "right") - 1
        self.read_positions = read - starts[self.read_inputs]
        self.outputs = {name: Gathered(self.slots, x) for name, x in plan.outputs.items()}

        maps = [x for stage in plan.stages for x in stage if isinstance(x, PlacedMap)]
        kind = LaneMap if has_lanes else MapProgram
        scratch = Array("scratch", max(map(kind.scratch_size, maps), default=0), owner)
        stores = [
            *(inputs.store(j) for j in range(tape.first_store - skipped, inputs.count)),
            tape.pool,
        ]
        perform = _dispatch(plan.names)

        def program(segment: LevelSchedule | PlacedMap) -> Segment:
            if isinstance(segment, PlacedMap):
                return kind(segment, self.slots, scratch, stores)
            if plan.is_serial:
                return _Runs(segment, self.slots, plan.names)
            return _Instructions(segment, self.slots, perform)

        self.stages = [list(map(program, stage)) for stage in plan.stages]

    def load(self) -> bool:
        """The constants and the selected instance's inputs. Returns if a checked one is NaN."""
        for k in span(len(self.constants)):
            self.slots[self.first_loaded + self.loaded_count + k] = self.constants[k]
        undefined = 0.0
        for k in span(len(self.read_inputs)):
            value = self.inputs.entry(self.read_inputs[k], self.read_positions[k])
            is_refused = value != value and self.is_checked[self.read_inputs[k]] > 0
            undefined = largest(undefined, float(is_refused))
            if k < self.loaded_count:
                self.slots[self.first_loaded + k] = value
        return undefined > 0.0

    def compute(self) -> None:
        self.load()
        for stage in self.stages:
            run_stage(stage)


class _Instructions:
    def __init__(self, schedule: LevelSchedule, slots: Memory, perform: ir.Function) -> None:
        self.schedule = schedule
        self.slots = slots
        self.perform = cast(Callable[[int, float, float, float], float], perform)

    def run(self) -> None:
        slots = self.slots
        for code, result, a, b, c in scheduled(self.schedule):
            slots[result] = self.perform(code, slots[a], slots[b], slots[c])


class _Runs:
    """The same for one thread, which takes each run of like instructions in a loop of its own."""

    def __init__(self, schedule: LevelSchedule, slots: Memory, names: Sequence[str]) -> None:
        codes = schedule.fields[:, 0]
        # The terms of a level's sums take turns, so that none waits for the one before it.
        is_first = np.diff(schedule.levels, prepend=-1) | np.diff(schedule.chains, prepend=-1) != 0
        turns = np.arange(len(codes)) - np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
        order = np.lexsort((turns, codes, schedule.levels))
        codes, self.results, self.a, self.b, self.c = schedule.fields[order].T
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        self.codes = codes[starts]
        self.starts = np.append(starts, len(codes))
        self.slots = slots
        self.operations = [(code, _operation(names[code])) for code in np.unique(codes)]

    def run(self) -> None:
        slots = self.slots
        for run in range(len(self.codes)):
            for code, perform in self.operations:
                if self.codes[run] == code:
                    for k in range(self.starts[run], self.starts[run + 1]):
                        value = perform(slots[self.a[k]], slots[self.b[k]], slots[self.c[k]])
                        slots[self.results[k]] = value


def run_stage(segments: Sequence[Segment]) -> None:
    for segment in segments:
        segment.run()


@functools.cache
def _operation(name: str) -> Callable[[float, float, float], float]:
    body: ir.Body = [ir.Return((operate(name, _OPERANDS),))]
    return cast(Callable[..., float], ir.Function(name, _OPERANDS, (Scalar.FLOAT,), body))


def _dispatch(names: Sequence[str]) -> ir.Function:
    """The function of a position in `names` and three operands."""
    code = ir.Variable("code", Scalar.INT)
    results = [ir.Return((operate(name, _OPERANDS),)) for name in names]
    body: ir.Body = [
        ir.If(binary("eq", code, constant(k)), [result], [])
        for k, result in enumerate(results[:-1])
    ]
    return ir.Function("perform", (code, *_OPERANDS), (Scalar.FLOAT,), [*body, *results[-1:]])
