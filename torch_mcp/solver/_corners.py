"""The helpers of lifted corners, wherever the solver treats them apart from other variables.

    |d| ≈ r = sqrt(d² + width²)      slope s = d / r      curvature (1 - s²) / r

A norm's direction has the same closed form. Helpers that are *settled* there make F the gradient
of the rounded problem.
"""

import math

from ..compiler.tracing._roles import Role
from ._arithmetic import (
    Row,
    Value,
    Vector,
    add_at,
    clamp,
    is_finite,
    largest,
    maximum,
    minimum,
    span,
    sqrt,
    total,
    where,
)
from ._constants import NEGLIGIBLE, PIN
from ._records import Count, Indices, Numbers, PerInstance, Variables
from ._scaling import in_solution_units, unit_z
from ._smooth import Smooth
from ._workspace import Workspace

SLOPE, DIRECTION, LENGTH, WIDTH = map(float, (Role.SLOPE, Role.DIRECTION, Role.LENGTH, Role.WIDTH))
MATRIX, LEVEL, EXCESS = map(float, (Role.MATRIX, Role.LEVEL, Role.EXCESS))
_FIRST_WIDTH, _LAST_WIDTH = 0.3, 1e-7
_SHARP = 1e-12  # a width that rounds nothing but rounding error
_CONCAVE = 1e-3  # the width over which a concave corner is taken to bend
_ON_CORNER = 1e-8
_FASTEST = 0.1  # the least share of the width that one step keeps
_STAYING = 1e-5  # a start with no more room than this must keep to its side of each corner
_CALM = 0.2  # a slope this near to the foreseen one is no surprise


class Corners(Smooth):
    count: Count
    role: Numbers  # each variable's `Role`
    centre: Indices  # a direction's length, and any other variable itself
    width: PerInstance
    travel: PerInstance  # the mean change of the arguments in a whole step
    argument: Variables  # of each slope
    squares: Variables  # the sum over each corner's arguments
    foreseen: Variables  # the slopes that the last step predicted
    weight: Variables  # of each slope in one player's Lagrangian; negative if it is concave
    saved: Variables  # z, while it is moved for a moment

    def are_present(self) -> bool:
        return True

    def has_slope(self, i: Row) -> Value:
        return (self.role[i] == SLOPE) | (self.role[i] == DIRECTION)

    def is_spectral(self, i: Row) -> Value:
        """1 for these helpers, which have no closed form. Descent moves them as it does slacks."""
        return 1.0 * ((self.role[i] == MATRIX) | (self.role[i] == LEVEL))

    def share_sizes(self, ws: Workspace, sizes: Vector) -> None:
        """Each entry of a function of a matrix has the rounding error of the whole."""
        for i in span(ws.n):
            self.squares[i] = 0.0 * ws.ones
        for i in span(ws.n):
            add_at(self.squares, self.centre[i], ws.z[i] * ws.z[i])
        for i in span(ws.n):
            sizes[i] = where(
                self.is_spectral(i) > 0.0, sqrt(self.squares[self.centre[i]]), sizes[i]
            )

    def last_width(self, ws: Workspace, room: float) -> float:
        """Where the polish takes over. Below it, rounding errors unsettle the slopes. Smoothing's
        barrier holds the width at twice its own size.
        """
        return max(_LAST_WIDTH * math.sqrt(room), 2.0 * ws.smoothing)

    def measure(self, ws: Workspace) -> None:
        for i in span(ws.n):
            held = where(self.role[i] == DIRECTION, ws.z[self.centre[i]] * ws.z[i], 0.0)
            self.argument[i] = where(self.has_slope(i), held - ws.f[i], 0.0)
            self.squares[i] = 0.0 * ws.ones
        for i in span(ws.n):
            add_at(self.squares, self.centre[i], self.argument[i] * self.argument[i])

    def start(self, ws: Workspace, mask: Value, room: float) -> None:
        """The width is a share of the corners' usual distance, in which a remote one has no say."""
        self.measure(ws)
        nearness = 0.0 * ws.ones
        for i in span(ws.n):
            is_corner = (self.role[i] == SLOPE) | (self.role[i] == LENGTH) | (self.role[i] == LEVEL)
            nearness = total(nearness, where(is_corner, 1.0 / (1.0 + sqrt(self.squares[i])), 0.0))
            self.foreseen[i] = where(mask, 0.0, self.foreseen[i])
        width = room * _FIRST_WIDTH * clamp(self.count / nearness, 1.0, 1e6)
        self.width = where(mask, width, self.width)
        self.evaluate(ws, mask)

    def evaluate(self, ws: Workspace, mask: Value) -> None:
        """With these instances' helpers settled."""
        for i in span(ws.n):
            ws.z[i] = where(mask & (self.role[i] == WIDTH), self.width, ws.z[i])
        ws.evaluate()
        self.measure(ws)
        for i in span(ws.n):
            length = sqrt(self.squares[self.centre[i]] + self.width * self.width)
            z = where(self.role[i] == LENGTH, length, ws.z[i])
            z = where(self.role[i] == EXCESS, maximum(0.0, z - ws.f[i]), z)
            ws.z[i] = where(mask, where(self.has_slope(i), self.argument[i] / length, z), ws.z[i])
        ws.evaluate()

    def set_diagonal(self, ws: Workspace) -> None:
        """The true curvature is all but nothing beside a corner, and Newton's step would leap
        across. With the foreseen slope in place of one s, it stops there (Chan, Golub and Mulet,
        1999). A concave corner keeps its slope, whose tangent lies above it; regularizing its
        curvature away would slow every other direction.
        """
        self.measure(ws)
        bend = ws.scratch_a
        for i in span(ws.n):
            bend[i] = ws.ones
        for i in span(ws.n):
            add_at(bend, self.centre[i], where(self.has_slope(i), -self.foreseen[i] * ws.z[i], 0.0))
        for i in span(ws.n):
            squares = self.squares[i] + self.width * self.width
            length, room = sqrt(squares), clamp(bend[i], self.width * self.width / squares, 2.0)
            diagonal = where(self.role[i] == DIRECTION, 0.0, ws.diagonal[i])
            along = (room * self.squares[i] / squares + 1e-9) / clamp(1.0 - room, 1e-9, 1.0)
            diagonal = where(self.role[i] == LENGTH, along / length, diagonal)
            ws.diagonal[i] = where(self.role[i] == SLOPE, length / room, diagonal)
        for player in range(ws.players):
            self.weigh(ws, player)
            for i in span(ws.n):
                is_concave = (self.role[i] == SLOPE) & (self.weight[i] < 0.0)
                ws.diagonal[i] = where(is_concave, PIN, ws.diagonal[i])

    def foresee(self, ws: Workspace, mask: Value, origin: Vector) -> None:
        """Take the helpers out of `dz`: where it leads the slopes, and how far the arguments."""
        travel = 0.0 * ws.ones
        for i in span(ws.n):
            dz = ws.dz[i]
            lever = where(self.role[i] == DIRECTION, origin[self.centre[i]], ws.diagonal[i])
            lever = where(
                (self.role[i] == LENGTH) | (self.role[i] == MATRIX),
                1.0,
                where(self.has_slope(i), lever, 0.0),
            )
            travel = total(travel, where(lever < PIN, abs(lever * dz), 0.0))
            self.foreseen[i] = where(mask, clamp(origin[i] + dz, -1.0, 1.0), self.foreseen[i])
            ws.dz[i] = where(ws.helper[i] > self.is_spectral(i), 0.0, dz)
        self.travel = where(mask, travel / self.count, self.travel)

    def limit_barrier(self, barrier: Value) -> Value:
        """It must not lag the width: the error leaps whenever that falls."""
        return minimum(barrier, self.width)

    def sharpen(self, ws: Workspace, mask: Value, room: float) -> Value:
        """The width follows the arguments' travel down, in clear steps, and only while the slopes
        turn out as foreseen. After the first step it may rise, since a warm start cannot know how
        far it has to go. Returns who has a new width.
        """
        least, surprise = self.last_width(ws, room), 0.0 * ws.ones
        width = maximum(maximum(_FASTEST * self.width, self.travel), least * ws.ones)
        for i in span(ws.n):
            is_free = self.has_slope(i) & (ws.diagonal[i] < PIN)
            surprise = largest(surprise, where(is_free, abs(ws.z[i] - self.foreseen[i]), 0.0))
        is_narrower = (width < 0.5 * self.width) | ((width == least) & (width < self.width))
        is_wider = (ws.steps == 0.0) & (width > 2.0 * self.width) & (width < _FIRST_WIDTH)
        is_wider = is_wider & (room > _STAYING)
        mask = mask & (is_wider | (is_narrower & (surprise < _CALM)))
        if ws.any(mask):
            self.width = where(mask, width, self.width)
            self.evaluate(ws, mask)
        return mask

    def are_sharp(self, ws: Workspace, room: float) -> Value:
        """Whether descent has done all that it can."""
        least = self.last_width(ws, room)
        return (self.width <= least) & (ws.error <= (1.0 if ws.smoothing > 0.0 else 100.0) * least)

    def are_lacking(self, ws: Workspace) -> Value:
        """From a start, as they are from a caller's `init`."""
        lacking = 0.0 * ws.ones
        if ws.has_start:
            for i in span(ws.n):
                lacking = largest(lacking, where(is_finite(ws.z[i]), 0.0, self.role[i] * ws.ones))
        return lacking > 0.0

    def end_rounding(self, ws: Workspace, lacking: Value) -> None:
        """It would make the equations of corners that coincide contradict each other."""
        if ws.any(lacking):
            self.width = max(_SHARP, 1e2 * ws.precision, 2.0 * ws.smoothing) * ws.ones
            self.evaluate(ws, lacking)
        for i in span(ws.n):
            ws.z[i] = where(self.role[i] == WIDTH, 2.0 * ws.smoothing * ws.ones, ws.z[i])
        if ws.smoothing > 0.0:  # a barrier keeps slopes further from their bounds than settling
            ws.evaluate()
            for i in span(ws.n):
                f, k = ws.f[i], ws.smoothing
                is_far = (self.role[i] == SLOPE) & (abs(f) > 4.0 * k)
                ws.z[i] = where(is_far, -f / (k + sqrt(f * f + k * k)), ws.z[i])

    def visit_bounds(self, ws: Workspace, side: Vector) -> None:
        """Take the Jacobian where the held multipliers are going. A corner of a slack constraint
        then has no weight at all; with the barrier's small one it would hold its argument still.
        """
        for i in span(ws.n):
            self.saved[i], bound = ws.z[i], where(side[i] > 0.0, ws.lower[i], ws.upper[i])
            ws.z[i] = where((side[i] == 0.0) | (ws.primal[i] > 0.0), ws.z[i], bound)
        ws.evaluate()
        ws.differentiate()

    def come_back(self, ws: Workspace) -> None:
        for i in span(ws.n):
            ws.z[i] = self.saved[i]
        ws.evaluate()

    def snap(self, ws: Workspace, i: Row, z: Value, size: Value) -> Value:
        """Corners hold variables at exactly zero, which no bound does for them."""
        share = max(2.0 * NEGLIGIBLE, 1e2 * ws.precision**2)
        return where(abs(z) <= ws.primal[i] * (share * unit_z(ws, i) * minimum(1.0, size)), 0.0, z)

    def without_helpers(self, ws: Workspace, size: Value) -> Value:
        """A size of z, no larger than the user's variables: a slope is about 1 in any units."""
        own = 0.0 * ws.ones
        for i in span(ws.n):
            own = largest(own, where(self.role[i] > 0.0, 0.0, abs(ws.z[i]) / unit_z(ws, i)))
        return minimum(size, own)

    def drop_remnants(
        self, ws: Workspace, mask: Value, change: Vector, size: Value, share: float, left: bool
    ) -> None:
        """A variable that a corner holds has a derivative of exactly zero, which refinement only
        tends to. It shows as an entry of `dz` below a `share` of its `size`, which the last
        `change` all but cancelled. `left` is for a solve with the transpose.
        """
        for i in span(ws.n):
            limit = where(abs(ws.dz[i]) <= 1e-2 * abs(change[i]), share, 1e-20) * size
            is_remnant = mask & (in_solution_units(ws, i, ws.dz[i], left) <= limit)
            ws.dz[i] = where(is_remnant & (ws.diagonal[i] != PIN), 0.0, ws.dz[i])

    def weigh(self, ws: Workspace, player: int) -> None:
        """Set `weight`. A slope's column is minus its row times that."""
        probe, rows, columns = ws.scratch_a, ws.scratch_b, ws.scratch_c
        for i in span(ws.n):
            probe[i] = where(ws.player[i] == player, ws.primal[i] * ws.noise[i] * ws.ones, 0.0)
        ws.multiply(probe, rows, False, False)
        ws.multiply(probe, columns, True, False)
        for i in span(ws.n):
            ratio = -rows[i] * columns[i] / (rows[i] * rows[i] + 1e-300)
            self.weight[i] = where(self.has_slope(i), ratio, 0.0)

    def concavity(self, i: Row) -> Value:
        """For the diagonal, when testing the curvature of the player who was last weighed. A
        spectrum has no `weight`, and is taken to bend in either case.
        """
        return where(self.weight[i] < self.is_spectral(i), _CONCAVE, 0.0)

    def are_concave(self, ws: Workspace) -> Value:
        """Whether z is on a concave corner. It is then a minimum only if a convex one coincides and
        outweighs it. Even that can deceive: the slopes of `relu(x).abs()` at zero may disagree.
        """
        found, near = 0.0 * ws.ones, min(ws.tol, _ON_CORNER)
        for player in range(ws.players):
            self.weigh(ws, player)
            for i in span(ws.n):
                distance = where(self.role[i] == DIRECTION, ws.z[self.centre[i]], abs(ws.f[i]))
                found = largest(found, where(distance <= near, -self.weight[i], 0.0))
        return found > 0.0

    def has_pieces(self, ws: Workspace, mask: Value) -> bool:
        """Whether any of these instances is worth `choose_piece`."""
        return ws.any(mask)

    def choose_piece(self, ws: Workspace, mask: Value, piece: int) -> None:
        """Pin the concave corners that z is on, for the player last weighed. Each pair of pieces
        has opposite slopes: all alike in the first, and mixed in the others.
        """
        for i in span(ws.n):
            is_on = (self.role[i] == SLOPE) & (abs(ws.f[i]) <= min(ws.tol, _ON_CORNER))
            is_chosen = mask & is_on & (self.weight[i] < 0.0)
            coin = ws.ones * (ws.noise[i] if piece < 4 else abs(ws.noise[i]) - 0.75)
            slope = (1 - 2 * (piece % 2)) * (ws.ones if piece < 2 else where(coin < 0.0, -1.0, 1.0))
            ws.z[i] = where(is_chosen, slope, ws.z[i])
            ws.diagonal[i] = where(is_chosen, PIN, ws.diagonal[i])

    def settle(self, ws: Workspace, mask: Value) -> None:
        """Give each helper its true slope."""
        self.width = max(_SHARP, 2.0 * ws.smoothing) * ws.ones
        self.evaluate(ws, mask)

    def turn(self, ws: Workspace, mask: Value, side: Vector, origin: Vector) -> None:
        """Settle the helpers after a move, but for the convex corners that it keeps to."""
        self.settle(ws, mask)
        for i in span(ws.n):
            at_apex = abs(side[self.centre[i]])  # where the length is held at zero
            is_on = where(self.role[i] == DIRECTION, at_apex, 1.0 - abs(side[i]))
            ws.z[i] = where((self.weight[i] > 0.0) & (is_on > 0.0), origin[i], ws.z[i])
