"""A front's functions as LLVM IR.

It is written as text, which is many times quicker than llvmlite's builder. It says where a product
is fused, so one instance gets the same bits on a float as in a lane. Loads and stores are volatile,
or LLVM would spend half of its time in seeking another order for them.
"""

import itertools
from collections.abc import Sequence

from ..native._target import HAS_AVX512, TARGET
from ._front_writer import FrontWriter
from ._fronts import Shape

# A front's functions, with their arguments. Tables hold offsets in bytes.
ARGUMENTS = {
    "eliminate": "variables sources targets lower upper all_lower all_upper slots added stiffness "
    "deltas",
    "forward": "variables lower vector",
    "backward": "variables upper vector",
}
_MOST_KEPT = 24 if HAS_AVX512 else 12  # the latest stores, which are not read back


def write_fronts(shapes: Sequence[Shape], lane_count: int) -> str:
    """Shape k has the functions `eliminate{k}`, `forward{k}` and `backward{k}`."""
    lines = []
    for (k, shape), name in itertools.product(enumerate(shapes), ARGUMENTS):
        arguments = ", ".join(f"ptr %{x}" for x in ARGUMENTS[name].split())
        writer = _Writer(shape, lane_count)
        getattr(writer, name)()
        lines += [f"define i64 @{name}{k}({arguments}) nounwind", "{", *writer.lines, "ret i64 0 }"]
    return "\n".join(lines)


class _Writer(FrontWriter[str, str]):
    zero = "zeroinitializer"

    def __init__(self, shape: Shape, lane_count: int) -> None:
        super().__init__(shape)
        self.lines: list[str] = []
        self._row = "double" if lane_count == 1 else f"<{lane_count} x double>"
        self._mask = self._row.replace("double", "i1")
        self._row_bytes = 8 * lane_count
        self._known: dict[str, str] = {}
        self._stored: dict[str, str] = {}  # the latest values, by their addresses

    def _inverse(self, j: int, value: str | None) -> str:
        """`deltas` has each kind's δ, then its floor."""
        kind = self.shape.kinds[j]
        delta, least = (self._load(self._at("deltas", kind + k)) for k in (0, 3))
        added, stiffness = (
            self._load(self._listed(x, "variables", j)) for x in ("added", "stiffness")
        )
        pivot = self._subtract(added, delta, stiffness, -1)
        pivot = self._do("fadd", value, pivot) if value else pivot
        least = self._do("fmul", least, stiffness)
        is_small = self._do("fcmp olt", self._call("fabs", pivot), least)
        row = self._row
        pivot = self._emit(f"select {self._mask} {is_small}, {row} {least}, {row} {pivot}")
        return self._do("fdiv", "1.0" if row == "double" else "splat (double 1.0)", pivot)

    def _subtract(self, total: str | None, a: str, b: str, sign: int = 1) -> str:
        b = self._once(f"fneg {self._row} {b}") if sign > 0 else b
        if total is None:
            return self._do("fmul", a, b)
        if TARGET.has_fma:
            return self._call("fma", a, b, total)
        return self._do("fadd", total, self._do("fmul", a, b))

    def _add(self, a: str, b: str) -> str:
        return self._do("fadd", a, b)

    def _multiply(self, a: str, b: str) -> str:
        return self._do("fmul", a, b)

    def _at(self, rows: str, k: int) -> str:
        return self._once(f"getelementptr i8, ptr %{rows}, i64 {self._row_bytes * k}")

    def _listed(self, rows: str, table: str, k: int) -> str:
        entry = self._once(f"getelementptr i32, ptr %{table}, i64 {k}")
        offset = self._once(f"load i32, ptr {entry}, !invariant.load !{{}}")
        offset = self._once(f"zext i32 {offset} to i64")
        return self._once(f"getelementptr i8, ptr %{rows}, i64 {offset}")

    def _load(self, address: str) -> str:
        return self._stored.get(address) or self._emit(f"load volatile {self._row}, ptr {address}")

    def _store(self, value: str, address: str) -> None:
        self._stored = dict([*self._stored.items(), (address, value)][-_MOST_KEPT:])
        self.lines.append(f"store volatile {self._row} {value}, ptr {address}")

    def _do(self, name: str, a: str, b: str) -> str:
        return self._emit(f"{name} {self._row} {a}, {b}")

    def _call(self, name: str, *operands: str) -> str:
        """LLVM declares its own functions itself."""
        typed = ", ".join(f"{self._row} {x}" for x in operands)
        return self._emit(f"call {self._row} @llvm.{name}({typed})")

    def _once(self, instruction: str) -> str:
        """For one whose result cannot change."""
        if instruction not in self._known:
            self._known[instruction] = self._emit(instruction)
        return self._known[instruction]

    def _emit(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"
