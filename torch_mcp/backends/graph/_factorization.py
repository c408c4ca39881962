"""A group's Newton equations by GMRES, as one more factorization.

With the agents' other variables and the pairs' loose ones eliminated, the states y that pairs read
and the stiff variables w solve

    y + G (C y + U w) = y₀          V y + D w = e

The preconditioner leaves out the coupling C, and solves the rest with the factors of S. It acts on
the left, and w is counted by how far it moves the states, so a residual has the states' units.
Nothing here depends on the graph beyond lists of pairs, so a new graph needs no analysis.
"""

import math

from ...solver._arithmetic import Value, inlined, where
from ...solver._constants import EPSILON, PIN
from ...solver._records import Variables
from ..native._job import is_stopping
from ..native._lanes import Pointer, rows_from
from ..native._llvm import Effort
from ..native._protocols import Factorization, added_diagonal
from ..native._records import Counter, Floats, viewer
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace
from ._arrangement import Arrangement, padded
from ._blocks import (
    Blocks,
    count_curved,
    factorize_blocks,
    find_awake,
    solve_records,
    weigh_compliance,
    yield_to,
)
from ._coupling import Coupling, couple, exchange, subtract_coupling
from ._function import GraphFunction, function_at
from ._gmres import RESTART, Gmres
from ._rows import as_rows, clear, finite_or_zero, lane_sum, zero_row
from ._schur import Schur, factorize_schur, solve_schur, subtract_pushes, subtract_rows

# The share of its residual that a solve leaves, and its most steps. Refinement does the rest.
_FINE, _MOST_STEPS = 1e-7, 240
_ROUGH, _ROUGH_STEPS = 0.03, 12  # the same for the local rule, whose next step does the rest


class Krylov(Factorization):
    effort = Effort.LEAN
    calls_blas = False
    exchanges_rows = True  # there is no backend that could do more
    blocks: Blocks
    paid: Coupling
    shared: Coupling
    schur: Schur
    gmres: Gmres
    is_weighed: Counter  # the blocks have this instance's compliance
    is_local: Counter  # blocks are made convex, and solves are rough
    rough_steps: Counter  # the most in such a solve. It grows while they fall short
    added: Variables  # to the diagonal
    given: Variables  # a right-hand side
    unknowns: Floats  # y, and then the scaled w
    free: Floats  # y₀
    stiff_rhs: Floats  # e
    pushes: Floats  # forces, and then the states' answer
    w: Floats
    change: Floats  # of w

    def __init__(self, arrangement: Arrangement, function: GraphFunction) -> None:
        self.blocks = Blocks(arrangement, function.agents)
        self.paid = Coupling(function.paid)
        self.shared = Coupling(function.shared)
        self.schur = Schur(arrangement)
        self.free = self.pushes = padded(arrangement.capacity.agents) * self.blocks.size
        self.stiff_rhs = self.w = self.change = self.schur.capacity
        self.unknowns = self.free + self.schur.capacity
        self.gmres = Gmres(self.unknowns)
        self.work = 20 * function.work

    def admit(self, ws: NativeWorkspace, mask: Value) -> None:
        self.is_weighed = False
        self.is_local = False
        self.rough_steps = _ROUGH_STEPS

    def weigh(self, function: GraphFunction) -> None:
        if not self.is_weighed:
            weigh_compliance(self.blocks, function)
        self.is_weighed = True

    def factorize(self, ws: NativeWorkspace, mask: Value) -> None:
        function = function_at(ws.function_state)
        self.weigh(function)
        diagonal = ws.diagonal if self.is_local else self.added
        for i in range(0 if self.is_local else ws.n):
            self.added[i] = added_diagonal(ws, i)
        self.paid.weakest[0] = self.shared.weakest[0] = _ROUGH**2 if self.is_local else 0.01 * _FINE
        schur = self.schur
        room = 0 if self.is_local else schur.most_links
        while True:  # some of the strong couplings, or rough factors of all, are worse than none
            find_awake(self.blocks, function, diagonal)
            schur.count = schur.is_cramped = 0
            schur.link_room = room
            couple(self.paid, function.paid, self.blocks, schur, diagonal)
            couple(self.shared, function.shared, self.blocks, schur, diagonal)
            has_links = schur.link_room < room
            if not (has_links and schur.is_cramped):
                factorize_blocks(self.blocks, function, diagonal, self.is_local != 0)
                factorize_schur(schur, self.blocks, function.agents, ws.job)
            if not (has_links and schur.is_cramped):
                break
            room = 0

    def negative_pivots(self, ws: NativeWorkspace, mask: Value) -> Value:
        """Of each agent's own block. What all could gain together does not matter in a game."""
        return count_curved(self.blocks, function_at(ws.function_state), self.added) * ws.ones

    def solve(self, ws: NativeWorkspace, vector: Pointer, transposed: bool) -> None:
        function = function_at(ws.function_state)
        agents = function.agents
        blocks = self.blocks
        schur = self.schur
        _take_rhs(self, function, vector)
        for r in range(0 if self.is_local else ws.n // WIDTH):  # the rule's is zero where pinned
            is_pinned = as_rows(self.added)[r] >= PIN
            as_rows(vector)[r] = where(is_pinned, as_rows(vector)[r] * (1.0 / PIN), 0.0)
        exchange(self.paid, function.paid, self.given, vector, transposed, False)
        exchange(self.shared, function.shared, self.given, vector, transposed, False)
        solve_records(blocks, agents, self.given, vector, transposed)
        rows = blocks.size // WIDTH
        for slot in range(blocks.count):
            record = rows_from(as_rows(vector), blocks.awake[slot] * agents.record // WIDTH)
            for r in range(rows):
                as_rows(self.free)[slot * rows + r] = finite_or_zero(record[r])
        for k in range(schur.count):
            entry = schur.variable(k).entry
            self.stiff_rhs[k] = self.given[entry] if entry >= 0 else 0.0
        _iterate(self, ws, transposed)
        _find_forces(self, function, self.unknowns, self.pushes, transposed)
        for slot in range(blocks.count):
            record = rows_from(as_rows(self.given), blocks.awake[slot] * agents.record // WIDTH)
            for r in range(rows):
                record[r] += as_rows(self.pushes)[slot * rows + r]
        solve_records(blocks, agents, self.given, vector, transposed)
        for k in range(schur.count):
            if schur.variable(k).entry >= 0:
                vector[schur.variable(k).entry] = self.w[k]
        exchange(self.paid, function.paid, self.given, vector, transposed, True)
        exchange(self.shared, function.shared, self.given, vector, transposed, True)


krylov_at = viewer(Krylov)


def _take_rhs(own: Krylov, function: GraphFunction, vector: Pointer) -> None:
    """Copy it to `given`, for the agents and pairs that take part."""
    source = as_rows(vector)
    target = as_rows(own.given)
    rows = function.agents.record // WIDTH
    for slot in range(own.blocks.count):
        for r in range(own.blocks.awake[slot] * rows, (own.blocks.awake[slot] + 1) * rows):
            target[r] = source[r]
    for coupling, pairs in (own.paid, function.paid), (own.shared, function.shared):
        for k in range(coupling.count):
            pair = coupling.pairs[k]
            for r in range(pairs.own_row(pair, 0), pairs.own_row(pair + 1, 0)):
                target[r] = source[r]


@inlined
def _states_size(own: Krylov) -> int:
    return own.blocks.count * own.blocks.size


def _iterate(own: Krylov, ws: NativeWorkspace, transposed: bool) -> None:
    """Set the `unknowns`."""
    function = function_at(ws.function_state)
    gmres = own.gmres
    states = _states_size(own)
    gmres.rows = (states + own.schur.count + WIDTH - 1) // WIDTH
    clear(as_rows(own.unknowns), gmres.rows)
    most = own.rough_steps if own.is_local else _MOST_STEPS
    least = (
        0.0 if ws.job.column_count or own.is_local else EPSILON * _states_norm(own, ws, function)
    )
    steps = 0
    goal = 0.0
    left = 1.0
    while steps < most and left > goal and not is_stopping(ws.job):
        _correct(own, function, own.unknowns, gmres.vector(0), 1.0, transposed)
        left = gmres.start()
        goal = goal if steps else max((_ROUGH if own.is_local else _FINE) * left, least)
        while steps < most and left > goal and gmres.count < RESTART:
            k = gmres.count
            _correct(own, function, gmres.vector(k), gmres.vector(k + 1), 0.0, transposed)
            left = gmres.extend()
            steps += 1
        gmres.add_solution(own.unknowns)
    if own.is_local:
        own.rough_steps = min(2 * most, _MOST_STEPS) if left > goal else max(steps, _ROUGH_STEPS)
    if own.schur.count:  # the final states then meet the stiff rows, however rough y is
        _correct(own, function, own.unknowns, gmres.vector(0), 1.0, transposed)
        for i in range(states, states + own.schur.count):
            own.unknowns[i] += gmres.vector(0)[i]


def _states_norm(own: Krylov, ws: NativeWorkspace, function: GraphFunction) -> float:
    """The norm of the awake agents' tracks of z. Newton's step need not beat their rounding."""
    squares = zero_row()
    for slot in range(own.blocks.count):
        record = rows_from(as_rows(ws.z), own.blocks.awake[slot] * function.agents.record // WIDTH)
        for r in range(own.blocks.size // WIDTH):
            squares = squares + record[r] * record[r]
    return math.sqrt(lane_sum(squares))


def _find_forces(
    own: Krylov, function: GraphFunction, x: Pointer, forces: Pointer, transposed: bool
) -> None:
    """-(C y + U w). It sets `w`."""
    states = _states_size(own)
    clear(as_rows(forces), states // WIDTH)
    subtract_coupling(own.paid, function.paid, x, forces, transposed)
    subtract_coupling(own.shared, function.shared, x, forces, transposed)
    for k in range(own.schur.count):
        own.w[k] = x[states + k] / own.schur.scales[k]
    subtract_pushes(own.schur, own.w, forces, transposed)


def _correct(
    own: Krylov, function: GraphFunction, x: Pointer, result: Pointer, share: float,
    transposed: bool,
) -> None:  # fmt: skip
    """The preconditioned residual of x. With no `share` of the right-hand sides it is negated, and
    so is the preconditioned matrix times x.
    """
    schur = own.schur
    states = _states_size(own)
    rows = states // WIDTH
    moved = as_rows(result)
    pushes = as_rows(own.pushes)
    _find_forces(own, function, x, own.pushes, transposed)
    yield_to(own.blocks, function.agents, own.pushes, transposed)
    for r in range(rows):
        moved[r] = pushes[r] + share * as_rows(own.free)[r]
    sign = 2.0 * share - 1.0
    if schur.count:
        for k in range(schur.count):
            own.change[k] = share * own.stiff_rhs[k]
        subtract_rows(schur, result, own.w, own.change, transposed)
        solve_schur(schur, own.change, transposed)
        clear(pushes, rows)
        subtract_pushes(schur, own.change, own.pushes, transposed)
        yield_to(own.blocks, function.agents, own.pushes, transposed)
        for r in range(rows):
            moved[r] += pushes[r]
        moved[own.gmres.rows - 1] = 0.0
        for k in range(schur.count):
            result[states + k] = sign * schur.scales[k] * own.change[k]
    for r in range(rows):
        moved[r] = sign * (moved[r] - as_rows(x)[r])
