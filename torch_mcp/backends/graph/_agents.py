"""An agent's own problem, on a backend of its own whose lanes hold a *bundle* of agents.

That backend's tape gives F and its Jacobian, and its factorization takes an agent's *block*: that
Jacobian, with room for what the pairs add between the states of one step.
"""

from dataclasses import replace

import numpy as np

from ...compiler._problem import CompiledProblem
from ...solver._arithmetic import Value, inlined
from ...solver._records import Count, Record
from ..native._across import read_block, write_block
from ..native._backend import NativeBackend
from ..native._job import Job
from ..native._lanes import Pointer, rows_from
from ..native._pointers import address_of, floats_at
from ..native._records import Floats, Positions, Words, viewer
from ..native._tables import Context, Table
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace
from ._arrangement import Arrangement, padded
from ._rows import as_rows, lanes_at

_workspace_at = viewer(NativeWorkspace)
_BY_ADDRESS = "instance", "live", "status", "negative", "chosen"


def with_blocks(arrangement: Arrangement) -> CompiledProblem:
    """The agent's problem, with further slots for a block's entries as its Jacobian."""
    agent = arrangement.agent
    tape = agent.tape
    assert tape is not None and agent.pattern is not None
    own = agent.pattern[0] * agent.size + agent.pattern[1]
    keys = np.union1d(own, _block_keys(arrangement))
    outputs = {**tape.outputs, "jacobian": tape.slot_count + np.arange(len(keys))}
    tape = replace(tape, slot_count=tape.slot_count + padded(len(keys)), outputs=outputs)
    return replace(agent, source=tape, pattern=np.divmod(keys, agent.size), symmetric=False)


def _block_keys(arrangement: Arrangement) -> np.ndarray:
    """`(seen, seen, horizon)`: positions in the agent's matrix, counted row by row."""
    rows = arrangement.seen_rows
    return rows[:, None] * arrangement.agent.size + rows


class Agents(Record):
    size: Count  # of an agent's own z
    record: Count  # floats
    places: Positions  # in the record, for each entry of that z
    # The block's entries. Each has a row and a column of the record.
    entry_count: Count
    entry_size: Count  # padded
    entry_rows: Positions
    entry_columns: Positions
    first_entry: Count  # a slot
    hessian_count: Count
    hessian_entries: Positions  # those between primal variables
    own_count: Count
    own_entries: Positions  # of each that the tape gives: its slot, and the block's entry
    block_size: Count  # floats: a track for each two states that pairs read
    block_entries: Positions  # for each of those, the entry that it adds to, or -1
    outputs: Positions  # the slots of F, of the lower and the upper bounds, and of the guess
    cost: Count  # a slot
    first_input: Count  # among the job's
    input_count: Count
    strides: Positions
    inputs: Words  # the inner job's
    buffer: Floats  # rows, on their way between the lanes and the records
    numbers: Floats  # a row, with the number of each lane
    # Addresses: of the inner workspace, and of some of its fields.
    workspace: Count
    instance: Count
    live: Count
    status: Count
    negative: Count
    chosen: Count

    def __init__(self, arrangement: Arrangement, backend: NativeBackend) -> None:
        agent = arrangement.agent
        whole = backend.structure.compiled
        assert agent.tape and agent.pattern and whole.pattern
        self.backend = backend
        self.size = agent.size
        self.record = arrangement.record
        self.places = arrangement.places
        rows, columns = whole.pattern
        keys = rows * agent.size + columns
        self.entry_count = len(keys)
        self.entry_size = padded(len(keys))
        self.entry_rows = self.places[rows]
        self.entry_columns = self.places[columns]
        self.first_entry = agent.tape.slot_count
        is_primal = ~agent.is_multiplier
        self.hessian_entries = np.flatnonzero(is_primal[rows] & is_primal[columns])
        self.hessian_count = len(self.hessian_entries)
        own = np.searchsorted(keys, agent.pattern[0] * agent.size + agent.pattern[1])
        self.own_entries = np.stack([agent.tape.outputs["jacobian"], own], 1)
        self.own_count = len(own)
        blocks = np.searchsorted(keys, _block_keys(arrangement))
        spare = (0, 0), (0, 0), (0, arrangement.track - arrangement.horizon)
        self.block_entries = np.pad(blocks, spare, constant_values=-1)
        self.block_size = self.block_entries.size
        self.outputs = [agent.tape.outputs[x] for x in ("f", "lower", "upper", "guess")]
        self.cost = agent.tape.outputs["costs"][0]
        self.first_input = arrangement.inputs[0].start
        self.input_count = len(agent.sizes)
        self.strides = arrangement.strides(0)
        self.inputs = 2 * self.input_count
        self.numbers = WIDTH
        self.buffer = WIDTH * max(self.record, self.block_size)

    def set_up(self, table: Table) -> Context:
        """Give a thread's copy its inner workspace, which lives as long as the result does."""
        context = Context(Job())
        inner = context.tables[Agents] = self.backend.allocate(context)
        context.job.fill(inputs=table["inputs"], column_count=1)  # so a solve reads kept factors
        table.memory["numbers"][:] = np.arange(WIDTH)
        inner.memory["chosen"][:] = 1.0
        table.fill(workspace=inner.address, **{name: inner[name] for name in _BY_ADDRESS})
        return context

    @inlined
    def inner(self) -> NativeWorkspace:
        """Only its words can be read here, since its numbers are lanes."""
        return _workspace_at(self.workspace)

    @inlined
    def slots(self) -> Pointer:
        return as_rows(self.inner().slots)

    @inlined
    def are_live(self) -> Value:
        return lanes_at(self.live)[0] > 0.0

    def take(self, agents: Pointer, count: int) -> None:
        """Make the first of these agents the bundle."""
        for lane in range(WIDTH):
            floats_at(self.instance)[lane] = float(agents[lane if lane < count else 0])
            floats_at(self.live)[lane] = float(lane < count)

    def read(self, memory: Pointer, size: int, rows: Pointer) -> None:
        """The bundle's stretches of that size. Spare lanes repeat the first."""
        offsets = size * lanes_at(self.instance)[0]
        for i in range(0, size, WIDTH):
            read_block(address_of(memory) + 8 * i, offsets, offsets >= 0.0, rows_from(rows, i))

    def write(self, rows: Pointer, size: int, memory: Pointer) -> None:
        offsets = size * lanes_at(self.instance)[0]
        for i in range(0, size, WIDTH):
            write_block(address_of(memory) + 8 * i, offsets, self.are_live(), rows_from(rows, i))

    def read_records(self, vector: Pointer, rows: Pointer) -> None:
        """In the order of an agent's own z."""
        buffer = as_rows(self.buffer)
        self.read(vector, self.record, buffer)
        for i in range(self.size):
            rows[i] = buffer[self.places[i]]

    def write_output(self, output: int, vector: Pointer) -> None:
        """One of the tape's, with zeros for the padding."""
        buffer = as_rows(self.buffer)
        slots = self.slots()
        for i in range(self.record):
            buffer[i] = 0.0
        for i in range(self.size):
            buffer[self.places[i]] = slots[self.outputs[output * self.size + i]]
        self.write(buffer, self.record, vector)
