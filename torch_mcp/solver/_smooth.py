"""Where corners enter the solver. This is the component for a problem that has none."""

from typing import TYPE_CHECKING

from ._arithmetic import Row, Value, Vector
from ._records import Record

if TYPE_CHECKING:
    from ._workspace import Workspace


class Smooth(Record):
    """`Corners` overrides each method, and says what it is for."""

    def are_present(self) -> bool:
        return False

    def start(self, ws: "Workspace", mask: Value, room: float) -> None:
        pass

    def evaluate(self, ws: "Workspace", mask: Value) -> None:
        ws.evaluate()

    def is_spectral(self, i: Row) -> Value | float:
        return 0.0

    def share_sizes(self, ws: "Workspace", sizes: Vector) -> None:
        pass

    def set_diagonal(self, ws: "Workspace") -> None:
        pass

    def foresee(self, ws: "Workspace", mask: Value, origin: Vector) -> None:
        pass

    def limit_barrier(self, barrier: Value) -> Value:
        return barrier

    def sharpen(self, ws: "Workspace", mask: Value, room: float) -> Value:
        return mask & ~mask

    def are_sharp(self, ws: "Workspace", room: float) -> Value:
        return ws.ones < 0.0

    def are_lacking(self, ws: "Workspace") -> Value:
        return ws.ones < 0.0

    def end_rounding(self, ws: "Workspace", lacking: Value) -> None:
        pass

    def visit_bounds(self, ws: "Workspace", side: Vector) -> None:
        pass

    def come_back(self, ws: "Workspace") -> None:
        pass

    def snap(self, ws: "Workspace", i: Row, z: Value, size: Value) -> Value:
        return z

    def without_helpers(self, ws: "Workspace", size: Value) -> Value:
        return size

    def drop_remnants(
        self, ws: "Workspace", mask: Value, change: Vector, size: Value, share: float, left: bool
    ) -> None:
        pass

    def weigh(self, ws: "Workspace", player: int) -> None:
        pass

    def concavity(self, i: Row) -> Value | float:
        return 0.0

    def are_concave(self, ws: "Workspace") -> Value:
        return ws.ones < 0.0

    def has_pieces(self, ws: "Workspace", mask: Value) -> bool:
        return False

    def choose_piece(self, ws: "Workspace", mask: Value, piece: int) -> None:
        pass

    def settle(self, ws: "Workspace", mask: Value) -> None:
        pass

    def turn(self, ws: "Workspace", mask: Value, side: Vector, origin: Vector) -> None:
        pass
