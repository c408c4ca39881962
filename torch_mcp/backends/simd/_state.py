"""The native workspace: a table of addresses and numbers, whose entries kernels read as attributes.

A kernel passes one pointer around, which keeps calls cheap and compile times short.
"""

import functools
from enum import Enum, auto
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import NativeValue, unbox

from ...compat._numba import (
    AttributeTemplate,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
)
from ...solver._workspace import (
    Count,
    Indices,
    Kind,
    Numbers,
    Output,
    PerInstance,
    Workspace,
    fields,
)
from .._structure import JOB_FIELDS
from ._lanes import (
    DOUBLE,
    FLOATS,
    GATHERED,
    INT32,
    INT64,
    LANES,
    OFFSET,
    PAIR,
    ROWS,
    WIDTH,
    represent,
)


class Extra(Enum):
    ROWS = auto()  # lanes, of a length that the backend knows
    FLOATS = auto()  # the same, without lanes
    WORDS = auto()  # the same, of int64
    OFFSETS = auto()  # indices of rows, held as `OffsetType`
    INTEGERS = auto()  # int64, which all threads share
    COUNTER = auto()  # a count that kernels may change


Rows = Annotated[Any, Extra.ROWS]
Floats = Annotated[Any, Extra.FLOATS]
Words = Annotated[Any, Extra.WORDS]
Offsets = Annotated[Any, Extra.OFFSETS]
Integers = Annotated[Any, Extra.INTEGERS]
Counter = Annotated[int, Extra.COUNTER]


class Memory(NamedTuple):
    """Where a job lies. All but the counts are addresses, and 0 means that there is none."""

    job_z: Count = 0
    job_units: Count = 0
    job_status: Integers = 0
    job_iterations: Integers = 0
    job_residual: Numbers = 0
    job_uneven: Numbers = 0
    job_bent: Numbers = 0
    objective_count: Count = 0
    job_objectives: Count = 0
    column_count: Count = 0
    job_columns: Count = 0
    job_solutions: Count = 0
    history_size: Count = 0
    history: Numbers = 0
    kept: Rows = 0  # every group's factors, where a derivative is wanted
    writes_kept: Count = 0
    reads_kept: Count = 0
    outputs: Integers = 0  # of a bare tape run: each one's address, size and place in `output`


class _Tape:
    instructions: Offsets
    term_ranges: Indices  # the same words unscaled, which `dot` and `map` read as plain numbers
    runs: Indices
    stages: Indices
    terms: Offsets
    cost_count: Count
    costs: Output
    input_count: Count
    input_slots: Indices  # the first of each
    loaded_starts: Indices  # for each input, its part of `loaded_slots`
    loaded_slots: Indices
    output: Output  # of a bare tape run: all the tape's outputs, end to end
    # Its maps: see `_maps`.
    maps: Integers
    map_reads: Offsets
    map_numbers: Indices  # the same reads, counted in floats
    map_work: Rows
    pool: Count  # an address
    first_store: Count  # in `inputs`
    store_count: Count
    stores: Indices  # the inputs that hold matrices
    own_matrices: Counter  # whether one of them differs between instances
    matrices: Words  # the addresses of the pool and of each store, for the instance at hand
    # The Jacobian, by rows.
    jacobian_slots: Offsets
    row_starts: Indices
    columns: Offsets
    varying_count: Count
    varying_slots: Indices


class _Lu:
    """See `Elimination`."""

    sides: Count
    side_stride: Count
    run_count: Count
    order: Indices
    column_starts: Indices
    entry_rows: Offsets
    schedule: Indices
    targets: Offsets
    sources: Offsets  # the slot that each entry starts from,
    source_signs: Numbers  # and its row's sign, or 0 for fill
    cursor: Counter  # in `targets`


class _Assembled:
    """See `algebra/_assembled.py`."""

    term_count: Count
    term_places: Indices  # of each: its input, its position there, and its entry
    term_factors: Numbers
    entry_count: Count
    entry_columns: Indices
    entries: Floats  # the Jacobian's, by rows


class _Dense:
    """See `algebra/_dense.py` and `algebra/_condensed.py`."""

    free_count: Count
    stack_count: Count
    stacks: Indices  # of each matrix of constraints: its input, first row and number of rows
    dense: Rows
    dense_work: Rows
    dense_height: Count  # between columns, as are the next two
    complement_height: Count
    schur_height: Count
    schur_factors: Rows
    loaded: Counter  # whether the matrices that all share are in place
    condensed: Counter  # and their factors


class _Ldl:
    """See `Supernodes`."""

    ldl: Count  # the address of its entry
    node_count: Count
    node_columns: Indices
    node_starts: Indices
    node_offsets: Integers
    node_rows: Indices
    node_of: Indices
    node_places: Indices
    pivot_order: Indices
    source_count: Count
    source_places: Integers  # of each: an entry of the Jacobian, and where it goes in `panels`
    source_weights: Numbers
    panels: Floats
    pivot_added: Floats  # to the diagonal, by column
    pivot_floors: Floats
    ldl_work: Floats
    ldl_buffer: Floats
    negative_pivots: Counter


class _Klu:
    """See `algebra/_klu.py`."""

    klu: Integers
    klu_common: Words
    klu_handles: Words
    klu_vector: Floats
    matrix_size: Count
    jacobian_targets: Indices
    diagonal_targets: Indices


class State(Workspace, _Tape, _Lu, _Assembled, _Dense, _Ldl, _Klu):
    """The solver's fields, the backend's own, those of each part, and those of `Memory`."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    lane_count: Count
    batch: Count
    queue: Integers  # the next instance, and whether to stop: threads share both
    inputs: Integers  # of each: address, stride
    function: Count  # the address of a part's entry, as is the next
    algebra: Count
    slots: Rows  # z comes first
    job_size: Count  # of the job's z, which is longer than ours if the problem is folded
    job_rows: Indices  # where our variables are in it
    whole: Output  # and all of it
    block: Rows  # eight, on their way out
    live: PerInstance  # the lanes whose results are wanted
    # For any algebra.
    chosen: PerInstance  # the lanes that a verb is for
    shifts: Rows  # one for each `shift_kind`
    shift_kind: Indices
    signs: Numbers  # -1 for a row that is negated
    inertia_signs: Numbers  # -1 for a multiplier
    negative: PerInstance  # negative primal pivots, less the multipliers' negative ones
    factor_size: Count
    factors: Rows
    scratch: Rows
    dgemm: Count  # an address
    # Progress.
    instance: PerInstance
    group: Counter  # the first instance held
    claimed: Counter  # where this thread's share of the queue ends
    column: Counter
    newcomers: Counter
    idle_passes: Counter
    admission_cost: Count  # starting newcomers occupies every lane, so lanes idle this long first
    fuel: Counter  # passes left before returning to Python, which may be wanting to stop


FIELDS: dict[str, Any] = fields(State, Memory)
# These are set for each job, in one stroke, so they lead the table.
CLEARED = "claimed", "loaded", "condensed"
PER_JOB = (*JOB_FIELDS, *Memory._fields, "batch", "queue", "inputs", "fuel", *CLEARED)
POSITIONS = {name: position for position, name in enumerate(dict.fromkeys([*PER_JOB, *FIELDS]))}
_PLAIN = {
    Kind.INDICES: types.CPointer(types.int32),
    Kind.NUMBERS: FLOATS,
    Extra.FLOATS: FLOATS,
    Extra.OFFSETS: types.CPointer(OFFSET),
    Extra.INTEGERS: types.CPointer(types.int64),
    Extra.WORDS: types.CPointer(types.int64),
    Kind.NUMBER: types.float64,
    Kind.COUNT: types.int64,
    Extra.COUNTER: types.int64,
}


class StateType(types.Type):
    """Python passes the table's address for it. With one lane, an `Output`'s slots are adjacent."""

    def __init__(self, lane_count: int) -> None:
        self.lane_count = lane_count
        super().__init__(f"State{lane_count}")

    @property
    def rows(self) -> Any:
        return ROWS if self.lane_count == WIDTH else FLOATS

    def type_of(self, name: str) -> Any:
        kind, is_wide = FIELDS[name], self.lane_count == WIDTH
        if kind is Kind.INSTANCE:
            return LANES if is_wide else types.float64
        return GATHERED if is_wide and kind is Kind.OUTPUT else _PLAIN.get(kind, self.rows)


represent(StateType, INT64.as_pointer())


@unbox(StateType)
def _from_address(_: Any, address: Any, c: Any) -> Any:
    return NativeValue(c.builder.bitcast(c.pyapi.long_as_voidptr(address), INT64.as_pointer()))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StateType

    def generic_resolve(self, state: StateType, name: str) -> Any:
        return state.type_of(name) if name in FIELDS else None


def _fixed(builder: Any, address: Any) -> Any:
    """A load that LLVM may hoist out of loops that store."""
    value = builder.load(address)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _word(builder: Any, table: Any, name: str, kind: Any = None) -> Any:
    """An entry of the table, or with `kind`, the pointer that it holds."""
    address = builder.gep(table, [INT64(POSITIONS[name])])
    word = builder.load(address) if FIELDS[name] is Extra.COUNTER else _fixed(builder, address)
    return word if kind is None else builder.inttoptr(word, kind)


@lower_getattr_generic(StateType)
def _read(context: Any, builder: Any, state: StateType, table: Any, name: str) -> Any:
    kind, word = FIELDS[name], functools.partial(_word, builder, table)
    rows, result = map(context.get_value_type, (state.rows, state.type_of(name)))
    if name == "lane_count":
        return INT64(state.lane_count)
    if name == "ones":
        return context.cast(builder, DOUBLE(1.0), types.float64, state.type_of(name))
    if kind is Kind.INSTANCE:
        return builder.load(word(name, rows))
    if kind is Kind.OUTPUT and state.lane_count == 1:
        offset = builder.zext(_fixed(builder, word(name, INT32.as_pointer())), INT64)
        return builder.gep(word("slots", rows), [builder.lshr(offset, INT64(3))])
    if kind is Kind.OUTPUT:
        pair = builder.insert_value(PAIR(ir.Undefined), word("slots", rows), 0)
        return builder.insert_value(pair, word(name, INT32.as_pointer()), 1)
    return word(name, result) if result.is_pointer else builder.bitcast(word(name), result)


@lower_setattr_generic(StateType)
def _write(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    (state, given), table, kind = signature.args, values[0], FIELDS[name]
    assert kind in (Kind.INSTANCE, Extra.COUNTER), f"{name} cannot be assigned"
    value = context.cast(builder, values[1], given, state.type_of(name))
    if kind is Kind.INSTANCE:
        builder.store(value, _word(builder, table, name, context.get_value_type(state.rows)))
    else:
        builder.store(value, builder.gep(table, [INT64(POSITIONS[name])]))
