"""The elimination of a front, and its two substitutions, as straight-line LLVM IR.

    A = (D + L) D⁻¹ (D + U)

L is stored by columns, each after its entry of D⁻¹, and U by rows in the same way. Where A is
symmetric but for the signs of rows, U is read from L. Each entry is summed in a register, and
stored once. The IR is written as text, which is many times quicker than llvmlite's builder. It says
where a product is fused, so one instance gets the same bits on a float as in a lane. Loads and
stores are volatile, or LLVM would spend half of its time in seeking another order for them.
"""

import itertools
from collections.abc import Iterable, Sequence

from ..native._target import HAS_AVX512, TARGET
from ._fronts import Place, Shape

# A front's functions, with their arguments. Tables hold offsets in bytes. `lower` and `upper` start
# at the front's first column, and `all_lower` and `all_upper` at the factor's.
ARGUMENTS = {
    "eliminate": "variables sources targets lower upper all_lower all_upper slots added stiffness "
    "deltas",
    "forward": "variables lower vector",
    "backward": "variables upper vector",
}
_MOST_SUMS = 10  # in registers at once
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


class _Writer:
    def __init__(self, shape: Shape, lane_count: int) -> None:
        self.shape = shape
        self.lines: list[str] = []
        self._row = "double" if lane_count == 1 else f"<{lane_count} x double>"
        self._mask = self._row.replace("double", "i1")
        self._row_bytes = 8 * lane_count
        self._known: dict[str, str] = {}
        self._stored: dict[str, str] = {}  # the latest values, by their addresses
        self._places: dict[Place, int] = {}
        for j, rows in enumerate(shape.below):
            for i in (j, *rows):
                self._places[i, j] = len(self._places)
        self._reached = {place: k for k, place in enumerate(shape.reached)}
        self._given = {x: k for k, x in enumerate(shape.given)}
        self._begun = set(shape.begun)

    def eliminate(self) -> None:
        shape = self.shape
        columns: list[list[int]] = [[] for _ in range(shape.size)]
        for i, j in (*self._places, *shape.reached):
            columns[j].append(i)
        for j, rows in enumerate(columns):
            earlier = [k for k, others in enumerate(shape.below) if j in others]
            for is_upper in (False, True) if shape.signs is None else (False,):
                own = rows[is_upper:]
                for start in range(0, len(own), _MOST_SUMS):
                    self._update(j, own[start : start + _MOST_SUMS], earlier, is_upper)

    def _update(self, j: int, rows: list[int], earlier: list[int], is_upper: bool) -> None:
        """These entries of column j of L, or of row j of U, less the earlier pivots' products."""
        own, other = ("upper", "lower") if is_upper else ("lower", "upper")
        other = other if self.shape.signs is None else own
        sums = {i: self._start(i, j, own) for i in rows}
        for k in earlier:
            if meeting := [i for i in rows if (i, k) in self._places]:
                factor = self._do("fmul", self._entry(other, j, k), self._entry("lower", k, k))
                for i in meeting:
                    product = self._entry(own, i, k), factor
                    sums[i] = self._subtract(sums[i], *product, self._sign(j, k))
        for i, value in sums.items():
            if i == j < len(self.shape.below):
                value = self._inverse(j, value)
                if self.shape.signs is None:
                    self._store(value, self._address("upper", j, j))
            self._store(value or "zeroinitializer", self._address(own, i, j))

    def _start(self, i: int, j: int, side: str) -> str | None:
        """The Jacobian's entry plus what earlier fronts left. None is zero."""
        terms = [self._entry(side, i, j)] if (i, j) in self._begun else []
        if (k := self._given.get((j, i) if side == "upper" else (i, j))) is not None:
            terms.append(self._load(self._listed("slots", "sources", k)))
        return self._do("fadd", *terms) if len(terms) == 2 else next(iter(terms), None)

    def _inverse(self, j: int, value: str | None) -> str:
        """See `added_diagonal` and `least_pivot`. `deltas` has each kind's δ, then its floor."""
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

    def forward(self) -> None:
        """Solve with (D + L) D⁻¹."""
        below = self.shape.below
        x: dict[int, str] = {}
        for j, rows in enumerate(below):
            self._fetch(x, (j, *rows))
            self._store(x[j], self._listed("vector", "variables", j))
            scaled = self._do("fmul", x[j], self._entry("lower", j, j))
            for i in rows:
                x[i] = self._subtract(x[i], self._entry("lower", i, j), scaled)
        for i in range(len(below), self.shape.size):
            self._store(x[i], self._listed("vector", "variables", i))

    def backward(self) -> None:
        """Solve with D + U. The nearest row, solved a moment ago, is needed last."""
        x: dict[int, str] = {}
        for j, rows in reversed(list(enumerate(self.shape.below))):
            self._fetch(x, (j, *rows))
            for i in reversed(rows):
                x[j] = self._subtract(x[j], self._entry("upper", i, j), x[i], self._sign(i, j))
            x[j] = self._do("fmul", x[j], self._entry("upper", j, j))
            self._store(x[j], self._listed("vector", "variables", j))

    def _fetch(self, x: dict[int, str], rows: Iterable[int]) -> None:
        x |= {i: self._load(self._listed("vector", "variables", i)) for i in rows if i not in x}

    def _sign(self, i: int, j: int) -> int:
        return 1 if self.shape.signs is None else self.shape.signs[i] * self.shape.signs[j]

    def _subtract(self, total: str | None, a: str, b: str, sign: int = 1) -> str:
        """total - sign a b"""
        b = self._once(f"fneg {self._row} {b}") if sign > 0 else b
        if total is None:
            return self._do("fmul", a, b)
        if TARGET.has_fma:
            return self._call("fma", a, b, total)
        return self._do("fadd", total, self._do("fmul", a, b))

    def _entry(self, side: str, i: int, j: int) -> str:
        return self._load(self._address(side, i, j))

    def _address(self, side: str, i: int, j: int) -> str:
        if (i, j) in self._places:
            return self._at(side, self._places[i, j])
        return self._listed(f"all_{side}", "targets", self._reached[i, j])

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
