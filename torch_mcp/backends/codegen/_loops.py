"""A routine's `Loop`s on lanes. Its vectors and results lie in the rows of `scratch`."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ...compiler.ir._kernels import COMPUTED, GaussJordan, Indices, Jacobi, Matrix, Table
from ...compiler.tapes._routine import Loop
from ...kernels import _ir as ir
from ...kernels._frame import Mode
from ...kernels._front_end import FrontEnd
from ...kernels._operators import binary, constant, load, offset, select
from ...solver._arithmetic import where
from ..native._intrinsics import FLOATS, LANES, ROWS, WORD
from ..native._lanes import Pointer, lane_of, with_lane
from ._instructions import translated
from ._matrices import gauss_jordan, jacobi

Stores = Callable[[int], ir.Expression]  # from the number of a store, or `POOL`, to its floats
_ZERO, _ONE = constant(0), constant(1)


class Registers:
    """What a routine is written for."""

    def __init__(self, width: int, sums: int, tile: int) -> None:
        """A product keeps so many `sums` in registers, for at most `tile` vectors."""
        self.lanes = tuple(range(width))  # a loop over a tuple is unrolled
        self.sums = sums
        self.tile = tile

    def read_table(self, entries: Pointer, length: float, source: Pointer, result: Pointer) -> None:
        is_inside = (source[0] >= 0.0) & (source[0] < length)
        found = positions = where(is_inside, source[0], 0.0)
        for lane in self.lanes:
            found = with_lane(found, lane, entries[int(lane_of(positions, lane))])
        result[0] = where(is_inside, found, math.nan)


def write_loop(
    loop: Loop, scratch: ir.Expression, stores: Stores, registers: Registers
) -> Iterator[ir.Call]:
    kernel = loop.kernel
    sources = [offset(scratch, constant(row)) for row in loop.sources]
    results = [offset(scratch, constant(row)) for row in loop.results]
    pairs = zip(sources, results, strict=True)
    if isinstance(kernel, Matrix):
        entries = _entries(kernel, scratch, stores)
        calls = -(-len(sources) // registers.tile)
        for k in range(calls):
            product = _product(kernel._replace(offset=0), len(sources[k::calls]), registers.sums)
            yield ir.Call(product, (entries, *sources[k::calls], *results[k::calls]), ())
    elif isinstance(kernel, Table):
        table = _entries(kernel, scratch, stores), constant(float(kernel.length))
        yield from (_call(registers.read_table, *table, *pair) for pair in pairs)
    elif isinstance(kernel, GaussJordan):
        yield from (_call(gauss_jordan, rows, _ONE, *map(constant, kernel)) for rows in sources)
    elif isinstance(kernel, Jacobi):
        yield from (_call(jacobi, rows, _ONE, constant(kernel.order)) for rows in sources)
    else:
        # A table's index is taken modulo its length, which for a power of two is one instruction.
        positions = np.resize(kernel.positions, 2 ** len(kernel.positions).bit_length())
        count = constant(len(kernel.positions))
        shuffle = FrontEnd().translate(_shuffle, positions, count, *[scratch] * 2, mode=Mode.SERIAL)
        yield from (ir.Call(shuffle, (count, *pair), ()) for pair in pairs)


def _entries(kernel: Matrix | Table, scratch: ir.Expression, stores: Stores) -> ir.Expression:
    first = scratch if kernel.store == COMPUTED else stores(kernel.store)
    return offset(first, constant(kernel.offset))


def _call(function: Callable[..., None], *arguments: ir.Expression) -> ir.Call:
    return ir.Call(translated(function, *(x.type for x in arguments)), arguments, ())


def _shuffle(positions: Indices, count: int, source: Pointer, result: Pointer) -> None:
    for k in range(count):
        result[k] = source[positions[k]]


def _tile_height(matrix: Matrix, count: int, most_sums: int) -> int:
    """As many rows as have registers for their sums, and then no more than tile the matrix."""
    most = most_sums // count
    if abs(matrix.row_stride) > 1:  # rows a power of two apart share the cache's eight ways
        most = min(most, 8)
    return math.ceil(matrix.rows / math.ceil(matrix.rows / most))


@functools.lru_cache(256)
def _product(matrix: Matrix, count: int, most_sums: int) -> ir.Function:
    """A matrix times `count` vectors, in tiles of rows. The last tile may overlap the one before.

    Each sum runs in the order of the columns, whatever the tile, and so rounds the same way.
    """
    entries = ir.Variable("entries", ROWS if matrix.store == COMPUTED else FLOATS)
    sources = [ir.Variable(f"source{k}", ROWS) for k in range(count)]
    results = [ir.Variable(f"result{k}", ROWS) for k in range(count)]
    start, row, column = (ir.Variable(name, WORD) for name in ("start", "row", "column"))
    height = _tile_height(matrix, count, most_sums)
    sums = {(r, k): ir.Variable(f"sum{r}.{k}", LANES) for r, k in np.ndindex(height, count)}

    corner = offset(entries, binary("mul", row, constant(matrix.row_stride)))
    top = ir.Variable("top", entries.type)
    step: ir.Body = [
        ir.Assign(top, offset(corner, binary("mul", column, constant(matrix.column_stride))))
    ]
    for (r, k), total in sums.items():
        term = binary("mul", load(top, constant(r * matrix.row_stride)), load(sources[k], column))
        step.append(ir.Assign(total, binary("add", total, term)))

    last = constant(matrix.rows - height)
    tile: ir.Body = [
        ir.Assign(row, select(binary("lt", start, last), start, last, "where")),
        *(ir.Assign(total, ir.Constant(0.0, LANES)) for total in sums.values()),
        ir.For(column, _ZERO, constant(matrix.columns), _ONE, step),
        *(ir.Store(offset(results[k], row), constant(r), x) for (r, k), x in sums.items()),
    ]
    tiles = ir.For(start, _ZERO, constant(matrix.rows), constant(height), tile)
    return ir.Function("product", (entries, *sources, *results), (), [tiles, ir.Return(())])
