"""The SIMD workspace: a table of addresses and numbers, whose entries kernels read as attributes.

A kernel passes one pointer around, which keeps calls cheap and compile times short.
"""

from enum import Enum, auto
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic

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
from ._lanes import (
    DOUBLE,
    GATHERED,
    INT32,
    INT64,
    LANES,
    OFFSET,
    PAIR,
    ROWS,
    VECTOR,
    load,
    represent,
    store,
)


class Extra(Enum):
    ROWS = auto()  # lanes, of a length that the backend knows
    OFFSETS = auto()  # indices of rows, held as `OffsetType`
    INTEGERS = auto()  # int64
    COUNTER = auto()  # a count that kernels may change


Rows = Annotated[Any, Extra.ROWS]
Offsets = Annotated[Any, Extra.OFFSETS]
Integers = Annotated[Any, Extra.INTEGERS]
Counter = Annotated[int, Extra.COUNTER]


class State(Workspace):
    """The solver's fields, and the backend's own."""

    # The tape. z is its first slots.
    slots: Rows
    instructions: Offsets
    term_ranges: Indices  # the same words unscaled, which `dot` and `map` read as plain numbers
    runs: Indices
    stages: Indices
    terms: Offsets
    cost_count: Count
    costs: Output
    # Its maps: see `_maps`.
    maps: Integers
    map_reads: Offsets
    map_numbers: Indices  # the same reads, counted in floats
    map_work: Rows
    pool: Count  # an address
    first_store: Count  # in `inputs`
    own_matrices: Count  # whether some matrix differs between instances
    matrices: Integers  # the addresses of the pool and of each store, for the instance at hand
    live: PerInstance  # the lanes whose results are wanted
    # The Jacobian, by rows.
    jacobian_slots: Offsets
    row_starts: Indices
    columns: Offsets
    varying_count: Count
    varying_slots: Indices
    shift_kind: Offsets
    # The factorization: see `Elimination`.
    sides: Count
    side_stride: Count
    factor_size: Count
    run_count: Count
    order: Indices
    column_starts: Indices
    entry_rows: Offsets
    schedule: Indices
    targets: Offsets
    signs: Numbers  # -1 for a row that is negated
    inertia_signs: Numbers  # -1 for a multiplier
    sources: Offsets  # the slot that each entry starts from,
    source_signs: Numbers  # and its row's sign, or 0 for fill
    factors: Rows
    scratch: Rows
    shifts: Rows  # one for each `shift_kind`
    cursor: Counter  # in `targets`
    negative: PerInstance  # negative primal pivots so far, less the multipliers' negative ones
    kept: Rows  # every group's factors, where a derivative is wanted
    writes_kept: Count
    reads_kept: Count
    # The job.
    batch: Count
    job_size: Count  # of its z, which is longer than ours if the problem is folded
    job_rows: Indices  # where our variables are in it
    whole: Output  # and all of it, which stage 3 then computes
    queue: Integers  # the next instance, shared between threads
    input_count: Count
    inputs: Integers  # of each: address, stride, first slot
    loaded_starts: Indices  # for each input, its part of `loaded_slots`
    loaded_slots: Indices
    job_z: Count  # an address, as are the columns and their solutions
    job_units: Count  # or 0
    job_status: Integers
    job_iterations: Integers
    job_residual: Numbers
    job_uneven: Numbers
    job_bent: Numbers
    column_count: Count
    job_columns: Count
    job_solutions: Count
    history_size: Count
    history: Numbers
    output: Output  # of a bare tape run: all the tape's outputs, end to end
    outputs: Integers  # of each one wanted: address, size, first position in `output`
    # Progress.
    instance: PerInstance
    group: Counter  # the first instance held
    column: Counter
    newcomers: Counter
    idle_passes: Counter
    fuel: Counter  # passes left before returning to Python, which may be wanting to stop


FIELDS: dict[str, Any] = fields(State)
POSITIONS = {name: position for position, name in enumerate(FIELDS)}

_POINTERS = {
    Kind.VARIABLES: ROWS,
    Kind.BOUNDS: ROWS,
    Extra.ROWS: ROWS,
    Kind.INDICES: types.CPointer(types.int32),
    Kind.NUMBERS: types.CPointer(types.float64),
    Extra.OFFSETS: types.CPointer(OFFSET),
    Extra.INTEGERS: types.CPointer(types.int64),
}
_TYPES = {
    **_POINTERS,
    Kind.OUTPUT: GATHERED,
    Kind.INSTANCE: LANES,
    Kind.NUMBER: types.float64,
    Kind.COUNT: types.int64,
    Extra.COUNTER: types.int64,
}


class StateType(types.Type):
    pass


STATE = StateType("State")
represent(StateType, INT64.as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StateType

    def generic_resolve(self, _: Any, name: str) -> Any:
        return _TYPES[FIELDS[name]] if name in FIELDS else None


def _entry(builder: Any, table: Any, name: str) -> Any:
    word = builder.load(builder.gep(table, [INT64(POSITIONS[name])]))
    if FIELDS[name] is not Extra.COUNTER:  # lets LLVM hoist it out of loops that store
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


def _rows(builder: Any, table: Any, name: str) -> Any:
    return builder.inttoptr(_entry(builder, table, name), VECTOR.as_pointer())


@lower_getattr_generic(StateType)
def _read(context: Any, builder: Any, _: Any, table: Any, name: str) -> Any:
    kind = FIELDS[name]
    if name == "ones":
        return VECTOR([1.0] * VECTOR.count)
    if kind is Kind.INSTANCE:
        return load(builder, _rows(builder, table, name), INT64(0))
    word = _entry(builder, table, name)
    if kind is Kind.OUTPUT:
        pair = builder.insert_value(PAIR(ir.Undefined), _rows(builder, table, "slots"), 0)
        return builder.insert_value(pair, builder.inttoptr(word, INT32.as_pointer()), 1)
    if kind in _POINTERS:
        return builder.inttoptr(word, context.get_value_type(_POINTERS[kind]))
    return builder.bitcast(word, DOUBLE) if kind is Kind.NUMBER else word


@lower_setattr_generic(StateType)
def _write(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    table, kind = values[0], FIELDS[name]
    assert kind in (Kind.INSTANCE, Extra.COUNTER), f"{name} cannot be assigned"
    value = context.cast(builder, values[1], signature.args[1], _TYPES[kind])
    if kind is Kind.INSTANCE:
        store(builder, _rows(builder, table, name), INT64(0), value)
    else:
        builder.store(value, builder.gep(table, [INT64(POSITIONS[name])]))


@intrinsic
def state_at(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], INT64.as_pointer())

    return STATE(types.int64), emit
